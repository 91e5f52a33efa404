"""Convolution, alone or followed by downsampling."""

from typing import Literal

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsfp.linalg import Scalar, fourier, full_precision, match_precision
from torchsfp.operators.base import Gram, Operator, check_image
from torchsfp.parts import Data, is_literal, to_tensor

Border = Literal["circular", "valid", "reflect"]
Size = tuple[int, int]


def fast_size(size: int) -> int:
    """The next even length whose prime factors are 2, 3 and 5, for which FFTs are fastest."""
    while True:
        rest = size
        for prime in (2, 3, 5):
            while rest % prime == 0:
                rest //= prime
        if rest == 1 and size % 2 == 0:
            return size
        size += 1


def spectrum_of(kernel: Tensor, size: Size) -> Tensor:
    """The `rfft2` of a kernel centred on pixel 0 of a periodic image, around which a larger kernel wraps."""
    (h, w), (height, width) = kernel.shape[-2:], size
    tiled = pad(kernel, (0, -w % width, 0, -h % height))
    wrapped = tiled.unflatten(-1, (-1, width)).sum(-2).unflatten(-2, (-1, height)).sum(-3)
    return fourier(torch.fft.rfft2, wrapped.roll((-(h // 2), -(w // 2)), (-2, -1)))


def convolve(x: Tensor, spectrum: Tensor) -> Tensor:
    """Multiply the `rfft2` of x by a spectrum."""
    if x.is_complex():
        return torch.complex(convolve(x.real, spectrum), convolve(x.imag, spectrum))
    return fourier(torch.fft.irfft2, fourier(torch.fft.rfft2, full_precision(x)) * spectrum, s=x.shape[-2:])


def power_of(spectrum: Tensor) -> Tensor:
    return spectrum.real.square() + spectrum.imag.square() if spectrum.is_complex() else spectrum.square()


class Blur(Operator):
    """True convolution of images (B, C, H, W), centred on index `size // 2` of the kernel.

    Args:
        kernel: (h, w), one per sample (B, h, w), or per sample and channel (B or 1, C or 1, h, w).
        border: "circular" wraps around, and "reflect" mirrors about the edge pixels; both keep the size. "valid" keeps
            only the pixels that the border does not affect, (H - h + 1, W - w + 1).

    Raises:
        ValueError: If the kernel is complex, does not fit the batch, or is too large for the image.

    Example:
        >>> operators.Blur(torch.ones(5, 5) / 25, "valid")(torch.rand(1, 3, 32, 32)).shape
        torch.Size([1, 3, 28, 28])
    """

    kernel: Tensor
    factor = 1

    def __init__(self, kernel: Data, border: Border = "circular") -> None:
        super().__init__()
        kernel, literal = to_tensor(kernel, "kernel"), is_literal(kernel)
        if kernel.ndim not in (2, 3, 4) or 0 in kernel.shape[kernel.ndim > 2 :] or kernel.is_complex():
            raise ValueError(
                f"kernel must be real, of shape (h, w), (B, h, w) or (B, C, h, w), but has {tuple(kernel.shape)}"
            )
        if border not in ("circular", "valid", "reflect"):
            raise ValueError(f"border must be 'circular', 'valid' or 'reflect', but is {border!r}")
        self.hold("kernel", kernel, rank=2, loose=literal)
        self.border = border

    def forward(self, x: Tensor) -> Tensor:
        check_image(self, x)
        return self._bound(x, (x.shape[-2], x.shape[-1])).forward(x)

    def adjoint(self, y: Tensor) -> Tensor:
        check_image(self, y)
        return self._bound(y, self.scene_size(y)).adjoint(y)

    def scene_size(self, y: Tensor) -> Size:
        """The size of the x that y was taken from."""
        h, w = self.kernel.shape[-2:] if self.border == "valid" else (1, 1)
        return y.shape[-2] * self.factor + h - 1, y.shape[-1] * self.factor + w - 1

    def kernel_for(self, x: Tensor) -> Tensor:
        """The kernel, shaped to broadcast against the leading dimensions of x."""
        check_image(self, x)
        self.check_fits(x)
        kernel = match_precision(self.kernel, full_precision(x))
        if kernel.ndim == 4 and (x.ndim != 4 or kernel.shape[1] not in (1, x.shape[1])):
            raise ValueError(f"the kernel has shape {tuple(kernel.shape)}, which does not fit images {tuple(x.shape)}")
        return kernel[:, None] if kernel.ndim == 3 and x.ndim == 4 else kernel

    def bind(self, x: Tensor) -> Operator:
        check_image(self, x)
        return self if self.customized else self._bound(x, (x.shape[-2], x.shape[-1]))

    def _bound(self, x: Tensor, size: Size) -> "Convolution":
        kernel = self.kernel_for(x)
        h, w = kernel.shape[-2:]
        limit = {"circular": (h, w), "valid": size, "reflect": (2 * size[0] - 1, 2 * size[1] - 1)}[self.border]
        if h > limit[0] or w > limit[1]:
            raise ValueError(
                f"a {h}×{w} kernel is too large for a {size[0]}×{size[1]} image with {self.border} borders"
            )
        if self.border == "circular":
            bound = Convolution(spectrum_of(kernel, size), size)
        else:
            bound = _Bordered(kernel, size, self.border == "reflect")
        if self.factor == 1:
            return bound
        seen = (size[0] - h + 1, size[1] - w + 1) if self.border == "valid" else size
        if seen[0] % self.factor or seen[1] % self.factor:
            raise ValueError(
                f"the blurred image is {seen[0]}×{seen[1]}, which the factor {self.factor} does not divide"
            )
        bound.factor = self.factor
        return bound


class Downsample(Blur):
    """Blur, then keep every `factor`-th pixel from the first. The factor must divide the blurred image's size.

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
        self.factor, self.loose = factor, ("kernel",) if block else self.loose


class Convolution(Operator):
    """Circular convolution by a spectrum on images of one size, then subsampling by `factor`."""

    spectrum: Tensor
    factor = 1
    real_input = True

    def __init__(self, spectrum: Tensor, size: Size) -> None:
        super().__init__()
        self.hold("spectrum", spectrum, rank=2)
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
        return sizes.flatten(1).amax(1) if sizes.ndim > 2 else sizes.amax()

    def gram(self, x: Tensor) -> Gram | None:
        return Gram("fourier", power_of(self.spectrum)) if self.factor == 1 else None


def spread(y: Tensor, factor: int) -> Tensor:
    """The adjoint of keeping every factor-th pixel."""
    if factor == 1:
        return y
    return pad(y[..., :, None, :, None], (0, factor - 1, 0, 0, 0, factor - 1)).flatten(-2).flatten(-3, -2)


class _Bordered(Convolution):
    """Valid convolution, of the image or of its mirrored extension, inside a periodic canvas of a fast size."""

    def __init__(self, kernel: Tensor, size: Size, reflect: bool) -> None:
        h, w = kernel.shape[-2:]
        extent = (size[0] + h - 1, size[1] + w - 1) if reflect else size
        canvas = (fast_size(extent[0]), fast_size(extent[1]))
        super().__init__(spectrum_of(kernel, canvas), size)
        self.reflect, self.extent, self.canvas = reflect, extent, canvas
        self.margins = ((h - 1) // 2, h // 2), ((w - 1) // 2, w // 2)

    def blur(self, x: Tensor) -> Tensor:
        (top, bottom), (left, right) = self.margins
        height, width = self.extent
        if self.reflect:
            x = _mirror(_mirror(x, left, right).mT, top, bottom).mT
        blurred = super().blur(pad(x, (0, self.canvas[1] - width, 0, self.canvas[0] - height)))
        return blurred[..., top : height - bottom, left : width - right]

    def correlate(self, y: Tensor) -> Tensor:
        (top, bottom), (left, right) = self.margins
        placed = pad(y, (left, self.canvas[1] - left - y.shape[-1], top, self.canvas[0] - top - y.shape[-2]))
        x = super().correlate(placed)[..., : self.extent[0], : self.extent[1]]
        return _fold(_fold(x, left, right).mT, top, bottom).mT if self.reflect else x

    def gram(self, x: Tensor) -> None:
        return None

    def norm_bound(self, x: Tensor) -> Scalar:
        return Operator.norm_bound(self, x) if self.reflect else super().norm_bound(x)


def _mirror(x: Tensor, before: int, after: int) -> Tensor:
    end = x.shape[-1] - 1
    return torch.cat([x[..., 1 : before + 1].flip(-1), x, x[..., end - after : end].flip(-1)], -1)


def _fold(x: Tensor, before: int, after: int) -> Tensor:
    """The adjoint of `_mirror`."""
    size = x.shape[-1] - before - after
    head, body, tail = x.split([before, size, after], -1)
    return body + pad(head.flip(-1), (1, size - 1 - before)) + pad(tail.flip(-1), (size - 1 - after, 1))
