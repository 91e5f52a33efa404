"""This module runs Douglas–Rachford splitting between x, Ax and ∇x, with the prior's weights taken from the iterate."""

import torch
from torch import Tensor
from torch.fft import irfftn, rfftn

from torchsfp.imaging.observation import Observation
from torchsfp.imaging.roughness.reflection import Reflection
from torchsfp.imaging.roughness.settings import SETTINGS
from torchsfp.linalg import per_sample, safe_divide, total
from torchsfp.operators import Gradient
from torchsfp.operators.blur import Convolution, power_of, spectrum_of
from torchsfp.runtime import numpy_can_view, tracked

SIDES = (2, 3, 4)
SAMPLED_VOXELS = 50_000
"""The background is found from about this many voxels, since sorting all of them would be slow."""
COMPILED_VOXELS = 200_000
"""A smaller volume is done before the compiled loops would have loaded."""


def least_roughness(observation: Observation, iterations: int) -> Tensor:
    """Restore the volume on the whole canvas of a blurred scene.

    The iteration is that of `DouglasRachford`, written out so that its three blocks are never packed together.
    """
    scene, A, variance = observation.scene, observation.scene.operator, observation.variance()
    assert isinstance(A, Convolution)
    assert scene.sharpness is not None
    observed = torch.ones_like(scene.data) if scene.observed is None else scene.observed.expand_as(scene.data)

    def mean(values: Tensor) -> Tensor:
        return safe_divide(total(observed * values), total(observed), 1.0)

    noise, weights = per_sample(observation.floored(observation.noise.level), observed), observed
    if variance is not None:  # A tile may have more or less noise than the whole.
        share = mean(variance)
        noise, weights = noise * share.sqrt(), observed * (0.99 * variance / share + 0.01) ** -SETTINGS.weighting
    y, sharpness, reach = scene.data / noise, per_sample(scene.sharpness, noise), A.adjoint(observed)
    signal = (mean((y - mean(y)).square()) - 1).clamp(min=0.1).sqrt()

    def value(law: tuple[float, float, float]) -> Tensor:
        return law[0] * (10 * sharpness) ** law[1] * (signal / 3) ** law[2]

    on_box, on_data, on_gradient = map(value, (SETTINGS.box_weight, SETTINGS.data_weight, SETTINGS.gradient_weight))
    D, x = Gradient("circular", dims=3, spacing=observation.measurement.spacing), scene.start / noise
    inverse = 1 / (on_box + on_data * power_of(A.spectrum) + on_gradient * D.envelope(y))
    from_data, from_others = on_data * A.spectrum.conj() * inverse, on_gradient * inverse
    tent = (2 - torch.arange(-1, 2, device=y.device).abs()).to(y.dtype) / 4
    smoothing = spectrum_of(tent[:, None, None] * tent[:, None] * tent, A.size).real

    kind = Reflection
    if numpy_can_view(y) and not tracked(y, from_data) and y[0].numel() >= COMPILED_VOXELS:
        from torchsfp.imaging.roughness.compiled import CompiledReflection as kind
    white = (
        per_sample(observation.exposure.white, y) / noise
        if observation.exposure.clips
        else torch.full_like(noise, torch.inf)
    )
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
            background = _background(scene.crop(light))
        data, others = reflect(x, irfftn(A.spectrum * spectrum, A.size), light, background)
        spectrum = rfftn(data, A.size).mul_(from_data).addcmul_(from_others, rfftn(others, A.size))
        x = irfftn(spectrum, A.size)
    # Clipping what is still negative adds light, so the result is scaled to hold as much as was measured.
    measured, held = ((a * b).sum(SIDES, keepdim=True) for a, b in ((observed, y), (reach, x.relu())))
    return x.relu() * (noise * safe_divide(measured.relu(), held).clamp(max=2))


def _background(x: Tensor) -> Tensor:
    """Return the level in each channel that a small share of an even sample of the voxels lies below."""
    step = max(1, round((x[0, 0].numel() / SAMPLED_VOXELS) ** (1 / 3)))
    ordered = x[..., ::step, ::step, ::step].flatten(2).sort().values
    return ordered[..., int(SETTINGS.background * ordered.shape[2]), None, None, None].relu()
