"""This simulates microscope stacks, and runs Richardson–Lucy, for the benchmark of volumes."""

import math
from collections.abc import Iterator

import torch
from torch.fft import irfftn, rfftn

from torchsfp.imaging import gaussian_kernel
from torchsfp.operators.blur import fast_size, spectrum_of


def widefield(shape=(25, 33, 33), aperture=0.9, voxel=(0.6, 0.2)):
    """The scalar diffraction pattern of a round pupil. Lengths are in wavelengths, and `voxel` is (deep, wide)."""
    frequencies = torch.fft.fftfreq(128, voxel[1])
    squared = frequencies[:, None] ** 2 + frequencies**2
    depths = voxel[0] * (torch.arange(shape[0]) - shape[0] // 2)[:, None, None]
    pupil = (squared < aperture**2) * (2j * math.pi * depths * (1.33**2 - squared).relu().sqrt()).exp()
    kernel = torch.fft.ifft2(pupil).abs().square().roll((shape[1] // 2, shape[2] // 2), (1, 2))
    return (kernel := kernel[:, : shape[1], : shape[2]]) / kernel.sum()


def smoothed(volume, widths):
    return irfftn(rfftn(volume) * spectrum_of(gaussian_kernel(widths), volume.shape), volume.shape)


def cells(shape, generator):
    """Ellipsoids with a bright membrane, a grainy inside and a few vesicles."""
    places = torch.stack(torch.meshgrid(*map(torch.arange, shape), indexing="ij"), -1)
    grain = smoothed(torch.randn(shape, generator=generator), (1, 2, 2))
    volume = torch.zeros(shape)
    for _ in range(math.prod(shape) // 25000):
        centre, radii, brightness = torch.rand(3, 3, generator=generator)
        radius = ((places - centre * torch.tensor(shape)) / ((1 + radii) * torch.tensor([4, 8, 8]))).norm(dim=-1)
        inside = (radius < 1) * (0.4 + 0.1 * grain / grain.std() + 0.6 * (radius > 0.85))
        volume = torch.maximum(volume, (0.4 + 0.6 * brightness[0]) * inside)
    vesicles = (torch.rand(shape, generator=generator) < 5e-4) * (volume > 0)
    return smoothed(volume + 10 * vesicles, (0.5, 0.6, 0.6)).relu()


def smooth_cells(shape, generator):
    """Cells with no detail that the blur would hide."""
    return smoothed(cells(shape, generator), (1.5, 2.5, 2.5)).relu()


def filaments(shape, generator, widths=(0.6, 0.7, 0.7)):
    """Gently bent lines."""
    volume, sides = torch.zeros(shape), torch.tensor(shape)
    for _ in range(math.prod(shape) // 12000):
        heading = torch.randn(3, generator=generator) + 0.04 * torch.randn(400, 3, generator=generator).cumsum(0)
        heading = heading * torch.tensor([0.3, 1, 1])
        path = torch.rand(3, generator=generator) * sides + (0.3 * heading / heading.norm(dim=1)[:, None]).cumsum(0)
        brightness = (0.5 + torch.rand(1, generator=generator)).expand(400)
        volume.index_put_(tuple((path.long() % sides).T), brightness, accumulate=True)
    return smoothed(volume, widths).relu()


def hairlines(shape, generator):
    """Filaments that are one voxel thin."""
    return filaments(shape, generator, (0.1, 0.1, 0.1))


def photographed(draw, kernel, photons, shape=(24, 64, 64), seed=0):
    """The counts and the truth, cut from a larger scene. The brightest voxel expects `photons`, 2% of it background."""
    generator = torch.Generator().manual_seed(seed)
    scene = draw([side + reach for side, reach in zip(shape, kernel.shape, strict=True)], generator)
    blurred = irfftn(rfftn(scene) * spectrum_of(kernel, scene.shape), scene.shape).relu()
    window = tuple(slice(reach // 2, reach // 2 + side) for side, reach in zip(shape, kernel.shape, strict=True))
    gain = 0.98 * photons / blurred[window].max()
    counts = torch.poisson(gain * blurred[window] + 0.02 * photons, generator)
    return counts, gain * scene[window] + 0.02 * photons


def richardson_lucy(stack, kernel, circular=False) -> Iterator[torch.Tensor]:
    """Its iterates. Unless `circular`, the scene goes on past the faces, as Bertero and Boccacci (2005) allow for."""
    shape = [
        side if circular else fast_size(side + reach) for side, reach in zip(stack.shape, kernel.shape, strict=True)
    ]
    window, blur = tuple(map(slice, stack.shape)), spectrum_of(kernel / kernel.sum(), shape)

    def back(values):
        return irfftn(rfftn(values, shape) * blur.conj(), shape).relu()

    weight = back(torch.ones_like(stack))
    x = stack.mean() * (weight > 1e-3)
    while True:
        x = x * back(stack / irfftn(rfftn(x) * blur, shape)[window].clamp(min=1e-9)) / weight.clamp(min=1e-3)
        yield x[window]


def correlation(found, truth):
    return float(torch.corrcoef(torch.stack([found.flatten(), truth.flatten()]).double())[0, 1])


def decibels(found, truth):
    """The PSNR, with the truth's peak as its range."""
    return float(10 * (truth.max() ** 2 / (found - truth).square().mean()).log10())
