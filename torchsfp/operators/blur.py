"""These operators convolve, and may then downsample."""

from collections.abc import Callable, Iterable
from typing import Literal

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsfp.linalg import Scalar, fourier, full_precision, match_precision
from torchsfp.operators.base import Gram, Operator, check_dims, check_image
from torchsfp.parts import Data, is_literal, to_tensor
from torchsfp.runtime import readable, warn

Border = Literal["circular", "valid", "reflect"]
Size = tuple[int, ...]


def fast_size(size: int) -> int:
    """Return the next even length whose prime factors are 2, 3 and 5, for which FFTs are fastest."""
    while True:
        rest = size
        for prime in (2, 3, 5):
            while rest % prime == 0:
                rest //= prime
        if rest == 1 and size % 2 == 0:
            return size
        size += 1


def last_dims(count: int) -> tuple[int, ...]:
    return tuple(range(-count, 0))


def padding(margins: Iterable[tuple[int, int]]) -> list[int]:
    """Return the argument of `pad`, from what goes before and after along each of the last dimensions,
    in their order.
    """
    return [width for pair in list(margins)[::-1] for width in pair]


def shape_text(size: Iterable[int]) -> str:
    return "×".join(map(str, size))


def spectrum_of(kernel: Tensor, size: Size) -> Tensor:
    """Return the `rfftn` of a kernel centred on pixel 0 of a periodic image or volume, around which a larger kernel
    wraps.
    """
    dims = last_dims(len(size))
    shifts = [-(kernel.shape[d] // 2) for d in dims]
    wrapped = pad(kernel, padding((0, -kernel.shape[d] % size[d]) for d in dims))
    for d in dims:
        wrapped = torch.unflatten(wrapped, d, (-1, size[d])).sum(d - 1)
    return fourier(torch.fft.rfftn, wrapped.roll(shifts, dims), dim=dims)


def convolve(x: Tensor, spectrum: Tensor) -> Tensor:
    """Multiply the `rfftn` of x by a spectrum: over depth too if x holds volumes and the spectrum varies with depth."""
    if x.is_complex():
        return torch.complex(convolve(x.real, spectrum), convolve(x.imag, spectrum))
    dims = last_dims(3 if x.ndim == 5 and spectrum.ndim > 2 and spectrum.shape[-3] > 1 else 2)
    transform = fourier(torch.fft.rfftn, full_precision(x), dim=dims)
    return fourier(torch.fft.irfftn, transform * spectrum, s=x.shape[dims[0] :], dim=dims)


def power_of(spectrum: Tensor) -> Tensor:
    return spectrum.real.square() + spectrum.imag.square() if spectrum.is_complex() else spectrum.square()


class Blur(Operator):
    """A blur convolves images (B, C, H, W) or volumes (B, C, D, H, W) with a kernel that is centred on index `size //
    2`.

    It is true convolution, not correlation.

    Args:
        kernel: (h, w), one per sample (B, h, w), or per sample and channel (B or 1, C or 1, h, w).
        border: "circular" wraps around, and "reflect" mirrors about the edge pixels; both keep the size. "valid" keeps
            only the pixels that the border does not affect, (H - h + 1, W - w + 1).
        dims: 3 for volumes, whose kernels have (d, h, w) in the place of (h, w).

    Raises:
        ValueError: If the kernel is complex, does not fit the batch, or is too large for the image.

    Example:
        >>> operators.Blur(torch.ones(5, 5) / 25, "valid")(torch.rand(1, 3, 32, 32)).shape
        torch.Size([1, 3, 28, 28])
    """

    kernel: Tensor
    factor, dims = 1, 2

    def __init__(self, kernel: Data, border: Border = "circular", *, dims: int = 2) -> None:
        super().__init__()
        check_dims(dims)
        kernel, literal, one = to_tensor(kernel, "kernel"), is_literal(kernel), "h, w" if dims == 2 else "d, h, w"
        if not dims <= kernel.ndim <= dims + 2 or 0 in kernel.shape[kernel.ndim > dims :] or kernel.is_complex():
            raise ValueError(
                f"kernel must be real, of shape ({one}), (B, {one}) or (B, C, {one}), but has {tuple(kernel.shape)}"
            )
        if border not in ("circular", "valid", "reflect"):
            raise ValueError(f"border must be 'circular', 'valid' or 'reflect', but is {border!r}")
        if dims == 2 and readable(kernel):
            warn_if_one_volume(kernel)
        self.hold("kernel", kernel, rank=dims, portable=literal)
        self.border, self.dims = border, dims

    def forward(self, x: Tensor) -> Tensor:
        check_image(self, x, self.dims)
        return self._bound(x, tuple(x.shape[-self.dims :])).forward(x)

    def adjoint(self, y: Tensor) -> Tensor:
        check_image(self, y, self.dims)
        return self._bound(y, self.scene_size(y)).adjoint(y)

    def _lost(self) -> Size:
        """Count the pixels along each side that the blurred image has fewer than the scene."""
        return tuple(side - 1 if self.border == "valid" else 0 for side in self.kernel.shape[-self.dims :])

    def scene_size(self, y: Tensor) -> Size:
        """Return the size of the x that y was taken from."""
        return tuple(side * self.factor + lost for side, lost in zip(y.shape[-self.dims :], self._lost(), strict=True))

    def kernel_for(self, x: Tensor) -> Tensor:
        """Return the kernel, shaped to broadcast against the leading dimensions of x."""
        check_image(self, x, self.dims)
        self.check_fits(x)
        kernel = match_precision(self.kernel, full_precision(x))
        if kernel.ndim == self.dims + 2 and (x.ndim != kernel.ndim or kernel.shape[1] not in (1, x.shape[1])):
            raise ValueError(f"the kernel has shape {tuple(kernel.shape)}, which does not fit images {tuple(x.shape)}")
        return kernel[(slice(None), *[None] * (x.ndim - kernel.ndim))] if kernel.ndim > self.dims else kernel

    def bind(self, x: Tensor) -> Operator:
        check_image(self, x, self.dims)
        return self if self.customized else self._bound(x, tuple(x.shape[-self.dims :]))

    def _bound(self, x: Tensor, size: Size) -> "Convolution":
        kernel = self.kernel_for(x)
        extent, limit = kernel.shape[-self.dims :], size if self.border == "valid" else [2 * n - 1 for n in size]
        if self.border == "circular":
            bound = Convolution(spectrum_of(kernel, size), size)
        elif any(side > most for side, most in zip(extent, limit, strict=True)):
            raise ValueError(
                f"a {shape_text(extent)} kernel is too large for a {shape_text(size)} image with {self.border} borders"
            )
        else:
            bound = _Bordered(kernel, size, self.border == "reflect")
        if self.factor == 1:
            return bound
        seen = [side - lost for side, lost in zip(size, self._lost(), strict=True)]
        if any(side % self.factor for side in seen):
            raise ValueError(f"the blurred image is {shape_text(seen)}, which the factor {self.factor} does not divide")
        bound.factor = self.factor
        return bound


@torch.no_grad()
def warn_if_one_volume(kernel: Tensor) -> None:
    """Warn of kernels (B, h, w) that are plainly the slices of one 3-D kernel, since they rise to a peak and fall.

    The slices of a confocal kernel do so by their sums. Those of a widefield one all hold about the same light, but do
    so by their brightest pixel.
    """
    if kernel.ndim != 3 or len(kernel) < 3 or min(kernel.shape[1:]) < 3:
        return
    sums, tops = kernel.sum((1, 2), dtype=torch.float64), kernel.amax((1, 2)).double()
    if (sums - 1).abs().max() < 1e-3:  # Each was made to stand alone.
        return
    alike = torch.cosine_similarity(kernel[1:].flatten(1).double(), kernel[:-1].flatten(1).double()).min() > 0.95
    if _peaks(sums, 1.2 if alike else 3.0) or _peaks(tops, 3.0):
        warn(
            f"the kernel {tuple(kernel.shape)} is taken as one 2-D kernel for each of {len(kernel)} images, but its "
            "slices rise to a peak, as those of one 3-D kernel do: for a volume, pass dims=3"
        )


def _peaks(profile: Tensor, rise: float) -> bool:
    """Tell whether a profile climbs steadily to so many times the height of both its ends."""
    top = int(profile.argmax())
    flanks = torch.cat([profile[: top + 1].diff(), -profile[top:].diff()])
    return bool(profile[top] > rise * profile[[0, -1]].abs().max() and flanks.min() > -0.05 * profile[top])


class Downsample(Blur):
    """This operator blurs, and then keeps every `factor`-th pixel from the first.

    The factor must divide the blurred image's size.

    The default kernel averages each block of factor × factor pixels. Otherwise as `Blur`.

    Args:
        factor: Images (B, C, H, W) become (B, C, H/factor, W/factor), less what "valid" borders lose.
        kernel: As for `Blur`, like `border`.

    Raises:
        ValueError: If the factor is not a positive integer, or does not divide the size.
    """

    def __init__(self, factor: int, kernel: Data = None, border: Border = "circular") -> None:
        if not isinstance(factor, int) or factor < 1:
            raise ValueError(f"factor must be a positive integer, but is {factor!r}")
        block = kernel is None
        if block:
            # Convolution flips the kernel, so the block that starts at the centre lies before it.
            after = 0 if border == "valid" else factor - 1
            kernel = pad(
                torch.ones(factor, factor, dtype=torch.float64, device="cpu") / factor**2, (0, after, 0, after)
            )
        super().__init__(kernel, border)
        self.factor, self.portable = factor, ("kernel",) if block else self.portable


class Convolution(Operator):
    """This convolves images or volumes of one size circularly by a spectrum, and then subsamples by `factor`."""

    spectrum: Tensor
    factor = 1
    real_input = True

    def __init__(self, spectrum: Tensor, size: Size) -> None:
        super().__init__()
        self.hold("spectrum", spectrum, rank=len(size))
        self.size = size

    def blur(self, x: Tensor) -> Tensor:
        return convolve(x, self.spectrum)

    def correlate(self, y: Tensor) -> Tensor:
        return convolve(y, self.spectrum.conj())

    def forward(self, x: Tensor) -> Tensor:
        y = self.blur(x)
        return y if self.factor == 1 else y[..., :: self.factor, :: self.factor]

    def adjoint(self, y: Tensor) -> Tensor:
        return self.correlate(spread(y, self.factor))

    def norm_bound(self, x: Tensor) -> Scalar:
        if self.factor > 1:
            return super().norm_bound(x)
        sizes = self.spectrum.abs()
        return sizes.flatten(1).amax(1) if sizes.ndim > len(self.size) else sizes.amax()

    def gram(self, x: Tensor) -> Gram | None:
        return Gram("fourier", power_of(self.spectrum)) if self.factor == 1 else None


def spread(y: Tensor, factor: int) -> Tensor:
    """Apply the adjoint of keeping every factor-th pixel."""
    if factor == 1:
        return y
    return pad(y[..., :, None, :, None], (0, factor - 1, 0, 0, 0, factor - 1)).flatten(-2).flatten(-3, -2)


class _Bordered(Convolution):
    """This takes the valid convolution, of the image or of its mirrored extension, inside a periodic canvas of a fast
    size.
    """

    def __init__(self, kernel: Tensor, size: Size, reflect: bool) -> None:
        sides = kernel.shape[-len(size) :]
        extent = [length + (side - 1 if reflect else 0) for length, side in zip(size, sides, strict=True)]
        canvas = tuple(fast_size(length) for length in extent)
        super().__init__(spectrum_of(kernel, canvas), size)
        self.reflect, self.margins = reflect, [((side - 1) // 2, side // 2) for side in sides]
        self.spare = padding((0, room - length) for room, length in zip(canvas, extent, strict=True))
        self.unseen = [a + b for a, b in zip(padding(self.margins), self.spare, strict=True)]

    def _along_each_side(self, function: Callable[[Tensor, int, int], Tensor], x: Tensor) -> Tensor:
        for dim, margins in zip(last_dims(len(self.size)), self.margins, strict=True):
            x = function(x.transpose(dim, -1), *margins).transpose(dim, -1)
        return x

    def blur(self, x: Tensor) -> Tensor:
        x = self._along_each_side(_mirror, x) if self.reflect else x
        return _cropped(super().blur(pad(x, self.spare)), self.unseen)

    def correlate(self, y: Tensor) -> Tensor:
        x = _cropped(super().correlate(pad(y, self.unseen)), self.spare)
        return self._along_each_side(_fold, x) if self.reflect else x

    def gram(self, x: Tensor) -> None:
        return None

    def norm_bound(self, x: Tensor) -> Scalar:
        return Operator.norm_bound(self, x) if self.reflect else super().norm_bound(x)


def _cropped(x: Tensor, widths: list[int]) -> Tensor:
    """Apply the adjoint of `pad`, as a view."""
    for i, (before, after) in enumerate(zip(widths[::2], widths[1::2], strict=True)):
        x = x.narrow(-1 - i, before, x.shape[-1 - i] - before - after)
    return x


def _mirror(x: Tensor, before: int, after: int) -> Tensor:
    end = x.shape[-1] - 1
    return torch.cat([x[..., 1 : before + 1].flip(-1), x, x[..., end - after : end].flip(-1)], -1)


def _fold(x: Tensor, before: int, after: int) -> Tensor:
    """Apply the adjoint of `_mirror`."""
    size = x.shape[-1] - before - after
    head, body, tail = x.split([before, size, after], -1)
    return body + pad(head.flip(-1), (1, size - 1 - before)) + pad(tail.flip(-1), (size - 1 - after, 1))
