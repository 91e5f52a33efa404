"""Undersampled Fourier measurements, as in MRI."""

import torch
from torch import Tensor

from torchsfp.linalg import Scalar, fourier, full_precision
from torchsfp.operators.base import Operator, check_image
from torchsfp.operators.diagonal import Mask
from torchsfp.parts import Data


class Fourier(Operator):
    """The unitary two-dimensional FFT of complex images (B, C, H, W), times a mask that broadcasts against them.

    Frequency 0 is at index 0, as in `torch.fft`; apply `ifftshift` to a centred mask. Pass `real_input=True` for
    real images.

    Args:
        mask: True where k-space is sampled. The result has the image's shape, and is 0 elsewhere.
        real_input: Whether x is real, so that the adjoint is.
    """

    def __init__(self, mask: Data = True, *, real_input: bool = False) -> None:
        super().__init__()
        self.sampling = None if mask is True else Mask(mask)
        self.real_input = real_input

    def forward(self, x: Tensor) -> Tensor:
        check_image(self, x)
        y = fourier(torch.fft.fft2, full_precision(x), norm="ortho")
        return y if self.sampling is None else self.sampling.forward(y)

    def adjoint(self, y: Tensor) -> Tensor:
        check_image(self, y)
        x = fourier(torch.fft.ifft2, y if self.sampling is None else self.sampling.adjoint(y), norm="ortho")
        return x.real if self.real_input else x

    def norm_bound(self, x: Tensor) -> Scalar:
        return 1.0 if self.sampling is None else self.sampling.norm_bound(x)

    def envelope(self, x: Tensor) -> Tensor:
        """For real x this is A*A, since opposite frequencies hold conjugate values."""
        ones = torch.ones_like(x.real)
        power = ones if self.sampling is None else self.sampling(ones).abs().square()
        return ((power + power.flip(-2, -1).roll((1, 1), (-2, -1))) / 2)[..., : x.shape[-1] // 2 + 1]
