"""This module runs Douglas–Rachford splitting between x, Ax and ∇x, with the prior's weights taken from the iterate."""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.fft import irfftn, rfftn

from torchsfp.imaging.priors.roughness.reflection import Reflection
from torchsfp.imaging.priors.roughness.settings import SETTINGS
from torchsfp.imaging.problem import InverseProblem
from torchsfp.linalg import per_sample, safe_divide, total
from torchsfp.operators import Gradient
from torchsfp.operators.blur import Convolution, power_of, spectrum_of
from torchsfp.runtime import numpy_can_view, tracked

SIDES = (2, 3, 4)
SAMPLED_VOXELS = 50_000
"""The background is found from about this many voxels, since sorting all of them would be slow."""
COMPILED_VOXELS = 200_000
"""A smaller volume is done before the compiled loops would have loaded."""


def least_roughness(problem: InverseProblem, iterations: int, every: bool) -> Iterator[Tensor]:
    """Yield the blurred volume restored on its whole canvas, after `every` iteration or after the last.

    The iteration is that of `DouglasRachford`, written out so that its three blocks are never packed together.
    """
    fidelity, A, variance = problem.fidelity, problem.fidelity.operator, problem.variance()
    assert isinstance(A, Convolution)
    assert fidelity.sharpness is not None
    observed = (
        torch.ones_like(fidelity.data) if fidelity.observed is None else fidelity.observed.expand_as(fidelity.data)
    )

    def mean(values: Tensor) -> Tensor:
        return safe_divide(total(observed * values), total(observed), 1.0)

    noise, weights = per_sample(problem.floored(problem.noise.level), observed), observed
    if variance is not None:  # A tile may have more or less noise than the whole.
        share = mean(variance)
        noise, weights = noise * share.sqrt(), observed * (0.99 * variance / share + 0.01) ** -SETTINGS.weighting
    black = 0.0 if problem.exposure.black is None else per_sample(problem.exposure.black, noise)
    y, sharpness, reach = (fidelity.data - black) / noise, per_sample(fidelity.sharpness, noise), A.adjoint(observed)
    signal = (mean((y - mean(y)).square()) - 1).clamp(min=0.1).sqrt()

    def value(law: tuple[float, float, float]) -> Tensor:
        return law[0] * (10 * sharpness) ** law[1] * (signal / 3) ** law[2]

    on_box, on_data, on_gradient = map(value, (SETTINGS.box_weight, SETTINGS.data_weight, SETTINGS.gradient_weight))
    D, x = Gradient("circular", dims=3, spacing=problem.measurement.spacing), (fidelity.start - black) / noise
    inverse = 1 / (on_box + on_data * power_of(A.spectrum) + on_gradient * D.envelope(y))
    from_data, from_others = on_data * A.spectrum.conj() * inverse, on_gradient * inverse
    tent = (2 - torch.arange(-1, 2, device=y.device).abs()).to(y.dtype) / 4
    smoothing = spectrum_of(tent[:, None, None] * tent[:, None] * tent, A.size).real

    kind = Reflection
    if numpy_can_view(y) and not tracked(y, from_data) and y[0].numel() >= COMPILED_VOXELS:
        from torchsfp.imaging.priors.roughness.compiled import CompiledReflection as kind
    assert problem.range is not None
    top = problem.range.upper
    white = torch.where(top.isinf(), top, (top.nan_to_num(posinf=0.0) - black) / noise)
    reflect = kind(
        D=D,
        y=y,
        trust=weights / (weights + on_data),
        sight=safe_divide(reach, reach.amax(SIDES, keepdim=True)).clamp(min=1e-3).sqrt(),
        variation=value(SETTINGS.variation) / on_gradient,
        roughness=value(SETTINGS.roughness) / on_gradient,
        faint=value(SETTINGS.faint),
        box_weight=on_box / on_gradient,
        white=white,
    )
    spectrum = rfftn(x, A.size)
    for n in range(SETTINGS.repeats * iterations):
        if n % SETTINGS.period == 0:
            light = irfftn(smoothing * spectrum, A.size)
            background = _background(fidelity.crop(light))
        data, others = reflect(x, irfftn(A.spectrum * spectrum, A.size), light, background)
        spectrum = rfftn(data, A.size).mul_(from_data).addcmul_(from_others, rfftn(others, A.size))
        x = irfftn(spectrum, A.size)
        if (n + 1) % (SETTINGS.repeats * (1 if every else iterations)) == 0:
            # Clipping what is still negative adds light, so the result is scaled to hold as much as was measured.
            measured, held = ((a * b).sum(SIDES, keepdim=True) for a, b in ((observed, y), (reach, x.relu())))
            yield x.relu() * (noise * safe_divide(measured.relu(), held).clamp(max=2)) + black


def _background(x: Tensor) -> Tensor:
    """Return the level in each channel that a small share of an even sample of the voxels lies below."""
    step = max(1, round((x[0, 0].numel() / SAMPLED_VOXELS) ** (1 / 3)))
    ordered = x[..., ::step, ::step, ::step].flatten(2).sort().values
    return ordered[..., int(SETTINGS.background * ordered.shape[2]), None, None, None].relu()
