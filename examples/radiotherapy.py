"""Plan beam intensities for a generated phantom. This is an illustration, and not a clinical tool."""

import math

import torch
from common import arguments, save
from matplotlib import pyplot as plt

import torchsfp as sfp
from torchsfp import operators, sets

LIMITS = {"target": (57.0, 65.0), "cord": (0.0, 30.0), "gland": (0.0, 45.0), "other tissue": (0.0, 63.0)}
"""The least and the greatest dose, in Gy."""


def phantom(size=192, beams=9, beamlets=48):
    """The sparse dose of each beamlet to each voxel of a slice, each structure's voxels, and the body's outline."""
    y, x = torch.meshgrid(*[torch.linspace(-1, 1, size)] * 2, indexing="ij")
    body = x**2 + y**2 <= 0.95**2
    y, x = y[body], x[body]
    around_cord = torch.hypot(y - 0.1, x)
    structures = {
        "target": (around_cord > 0.2) & (around_cord < 0.42) & (y < 0.15),
        "cord": around_cord < 0.09,
        "gland": torch.hypot(y - 0.2, x - 0.64) < 0.14,
    }
    structures["other tissue"] = ~torch.stack(list(structures.values())).any(0)
    offsets, blocks = torch.linspace(-0.6, 0.6, beamlets), []
    for angle in torch.arange(beams) * 2 * math.pi / beams:
        across, along = x * angle.cos() + y * angle.sin(), y * angle.cos() - x * angle.sin()
        depth = along + (0.95**2 - across**2).relu().sqrt()
        spread = (across[:, None] - offsets) / (0.025 + 0.012 * depth[:, None])
        blocks.append(((-0.5 * depth[:, None] - spread**2 / 2).exp() * (spread.abs() < 3.5)).to_sparse())
    return torch.cat(blocks, 1), structures, body


def dose_bounds(structures):
    return [sum(voxels * LIMITS[name][side] for name, voxels in structures.items()) for side in (0, 1)]


def main():
    options = arguments(__doc__)
    matrix, structures, body = phantom(64 if options.quick else 192)
    A = operators.Sparse(matrix)
    print(f"{matrix.shape[0]} voxels, {matrix.shape[1]} beamlets, {len(A.values)} non-zeros")
    bounds = sets.Box(*dose_bounds(structures))
    simple = sfp.solve(sfp.Problem(A, sets.Box(lower=0), bounds), rtol=1e-4)
    print("dose bounds alone:", simple)

    cord, gland = (matrix.index_select(0, structures[name].nonzero()[:, 0]) for name in ("cord", "gland"))
    # The dose-volume set is not convex, so no theorem promises a solution. A start from the convex plan helps.
    Q = [bounds, sets.EquivalentUniformDose(22.0, exponent=8), sets.DoseVolume(15.0, fraction=0.3)]
    full = sfp.solve(sfp.Problem([A, cord, gland], sets.Box(lower=0), Q), x0=simple.x, rtol=1e-4)
    print("with a cord EUD of 22 Gy, and at most 30% of the gland above 15 Gy:", full)

    _, (left, right) = plt.subplots(1, 2, figsize=(10, 4))
    before, after = A(torch.stack([simple.x, full.x]))
    plt.colorbar(left.imshow(torch.full(body.shape, torch.nan).masked_scatter(body, after), cmap="turbo"), label="Gy")
    levels = torch.linspace(0, 70, 281)
    for i, (name, voxels) in enumerate(structures.items()):
        left.contour(torch.zeros(body.shape).masked_scatter(body, voxels.float()), [0.5], colors="w", linewidths=0.7)
        for dose, style, label in ((before, ":", None), (after, "-", name)):
            right.plot(levels, 100 * (dose[voxels, None] >= levels).float().mean(0), f"C{i}{style}", label=label)
    left.axis("off")
    right.set(xlabel="dose, Gy", ylabel="volume, %", title="Dose-volume histogram (dotted: bounds alone)")
    right.legend()
    save(options, "radiotherapy")


if __name__ == "__main__":
    main()
