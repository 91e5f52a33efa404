"""A measurement, rewritten so that FFTs can invert it."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import avg_pool2d, interpolate, pad

from torchsfp.linalg import as_tensor, match_precision, per_sample, safe_divide
from torchsfp.operators import Blur, Compose, Downsample, Identity, Mask, Operator
from torchsfp.operators.blur import Convolution, fast_size, spectrum_of

LEAST_MARGIN = 8
"""Unobserved pixels between opposite edges of the canvas, so that they do not bleed into each other."""


@dataclass
class Scene:
    """data = observed · operator(x) + noise, on a canvas of which `window` is the image that the user asked for.

    For blurs, masks and downsampling the operator is a circular convolution. Unknown borders become unobserved pixels
    of a canvas larger than the photo, which is what keeps them from ringing.
    """

    operator: Operator
    data: Tensor
    observed: Tensor | None
    start: Tensor
    gain: Tensor
    """What the user's data was divided by, (B or 1, 1, 1, 1), to give the operator a norm of about 1."""
    window: tuple[slice, slice]
    sharpness: Tensor
    """The kernel's Euclidean norm: 1 for no blur, and smaller for more."""
    density: Tensor
    """Measurements for each pixel."""
    blurred: bool = True

    def crop(self, x: Tensor) -> Tensor:
        return x[..., self.window[0], self.window[1]]


def take_apart(operator: Operator) -> tuple[Mask | None, Blur | None] | None:
    """The operator as mask ∘ blur, or `None` if it is something else."""
    factors = [A for A in (operator.factors if type(operator) is Compose else [operator]) if type(A) is not Identity]
    mask = factors.pop(0) if factors and type(factors[0]) is Mask else None
    blur = factors.pop(0) if factors and type(factors[0]) in (Blur, Downsample) else None
    return None if factors else (mask, blur)  # type: ignore[return-value]


def build_scene(y: Tensor, operator: Operator) -> Scene:
    parts = take_apart(operator)
    if parts is None:
        return _general_scene(y, operator)
    if y.ndim != 4 or y.is_complex():
        raise ValueError(f"y must be real images of shape (B, C, H, W), but has shape {tuple(y.shape)} and {y.dtype}")
    mask, blur = parts
    observed = None
    if mask is not None:
        mask.check_fits(y)
        weights = match_precision(mask.mask, y)
        observed = (weights != 0).to(y.dtype).expand_as(y)
        y = torch.where(weights != 0, y, 0.0) / weights.masked_fill(weights == 0, 1.0)
    kernel = y.new_ones(1, 1) if blur is None else blur.kernel_for(y)
    kernel = kernel.reshape(*[1] * (4 - kernel.ndim), *kernel.shape)
    gain = kernel.sum((-2, -1), keepdim=True).mean(1, keepdim=True)
    gain = torch.where(gain.abs() > 1e-3 * kernel.abs().amax((1, 2, 3), keepdim=True), gain, 1.0)
    kernel, y = kernel / gain, y / gain
    factor, border = (1, "valid") if blur is None else (blur.factor, blur.border)
    start = y if observed is None else fill_holes(y, observed)
    density = y.new_ones(1) if observed is None else observed.mean((1, 2, 3))
    window = (slice(None), slice(None))
    if border != "circular":
        rows, columns = (_Axis(y.shape[d], kernel.shape[d], factor, border == "valid") for d in (-2, -1))
        margins, window = (*columns.margins, *rows.margins), (rows.window, columns.window)
        observed = pad(torch.ones_like(y[:1, :1]) if observed is None else observed, margins)
        y, start = pad(y, margins), pad(start, margins, mode="replicate")
    if factor > 1:
        start = interpolate(start, scale_factor=factor, mode="bilinear")
    canvas = (start.shape[-2], start.shape[-1])
    convolution = Convolution(spectrum_of(kernel, canvas), canvas)
    convolution.factor = factor
    sharpness = kernel.square().sum((-2, -1)).mean(1).sqrt()
    return Scene(convolution, y, observed, start, gain.abs(), window, sharpness, density / factor**2, blur is not None)


class _Axis:
    """Where the measured pixels and the wanted image lie along one side of the canvas."""

    def __init__(self, measured: int, kernel: int, factor: int, whole_scene: bool) -> None:
        reach = (kernel - 1) // 2
        before = -(-max(reach, LEAST_MARGIN // 2) // factor)
        after = -(-max(kernel // 2, LEAST_MARGIN // 2) // factor)
        self.margins = (before, fast_size(before + measured + after) - before - measured)
        first, end = before * factor, (before + measured) * factor
        self.window = slice(first - reach, end + kernel // 2) if whole_scene else slice(first, end)


def _general_scene(y: Tensor, operator: Operator) -> Scene:
    back = operator.adjoint(y)
    if back.ndim != 4 or back.is_complex():
        raise ValueError(
            f"the operator must act on real images (B, C, H, W), but its adjoint gave {tuple(back.shape)} {back.dtype}"
        )
    bound = operator.bind(back)
    gain = per_sample(as_tensor(bound.norm_bound(back), back).detach(), back)
    gain = gain.masked_fill(gain == 0, 1.0)
    shrink = Mask(per_sample(1 / gain, y))
    one = back.new_ones(1)
    density = one * min(1.0, y[0].numel() / back[0].numel())
    return Scene(
        Compose(shrink, bound), shrink(y), None, back / gain**2, gain, (slice(None), slice(None)), one / 4, density
    )


def fill_holes(image: Tensor, observed: Tensor) -> Tensor:
    """Give each unobserved pixel the mean of the observed ones around it, at the finest scale that has any."""
    if max(image.shape[-2:]) == 1:
        return image
    window = (min(2, image.shape[-2]), min(2, image.shape[-1]))
    share = avg_pool2d(observed, window, ceil_mode=True)
    coarse = safe_divide(avg_pool2d(image * observed, window, ceil_mode=True), share)
    filled = interpolate(fill_holes(coarse, (share > 0).to(share.dtype)), size=image.shape[-2:], mode="bilinear")
    return torch.where(observed > 0, image, filled)
