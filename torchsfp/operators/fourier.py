"""This operator takes undersampled Fourier measurements, as in MRI."""

import torch
from torch import Tensor

from torchsfp.linalg import Scalar, fourier, full_precision
from torchsfp.operators.base import Operator, check_dims, check_image
from torchsfp.operators.blur import last_dims, power_of
from torchsfp.operators.diagonal import Mask
from torchsfp.parts import Data


class Fourier(Operator):
    """This operator is the unitary FFT of complex images (B, C, H, W), times a mask that broadcasts against them.

    Frequency 0 is at index 0, as in `torch.fft`; apply `ifftshift` to a centred mask. Pass `real_input=True` for
    real images.

    Args:
        mask: True where k-space is sampled. The result has the image's shape, and is 0 elsewhere.
        real_input: Whether x is real, so that the adjoint is.
        dims: 3 for the three-dimensional FFT of volumes (B, C, D, H, W).
    """

    dims = 2

    def __init__(self, mask: Data = True, *, real_input: bool = False, dims: int = 2) -> None:
        super().__init__()
        check_dims(dims)
        self.sampling = None if mask is True else Mask(mask)
        self.real_input, self.dims = real_input, dims

    def forward(self, x: Tensor) -> Tensor:
        check_image(self, x, self.dims)
        y = fourier(torch.fft.fftn, full_precision(x), dim=last_dims(self.dims), norm="ortho")
        return y if self.sampling is None else self.sampling.forward(y)

    def adjoint(self, y: Tensor) -> Tensor:
        check_image(self, y, self.dims)
        sampled = y if self.sampling is None else self.sampling.adjoint(y)
        x = fourier(torch.fft.ifftn, sampled, dim=last_dims(self.dims), norm="ortho")
        return x.real if self.real_input else x

    def norm_bound(self, x: Tensor) -> Scalar:
        return 1.0 if self.sampling is None else self.sampling.norm_bound(x)

    def envelope(self, x: Tensor) -> Tensor | None:
        return None if x.ndim == 5 and self.dims == 2 else self.real_gram(x)[..., : x.shape[-1] // 2 + 1]

    def real_gram(self, x: Tensor) -> Tensor:
        """Return A*A at each frequency, for real x, whose opposite frequencies hold conjugate values."""
        ones, dims = torch.ones_like(x.real), last_dims(self.dims)
        power = ones if self.sampling is None else power_of(self.sampling(ones))
        return (power + power.flip(dims).roll([1] * self.dims, dims)) / 2
