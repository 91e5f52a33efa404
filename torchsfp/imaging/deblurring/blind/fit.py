"""The kernel that best takes one image to another is found as a best fit over a simplex."""

import torch
from torch import Tensor
from torch.fft import irfft2, rfft2

from torchsfp.imaging.deblurring.blind.settings import SETTINGS
from torchsfp.linalg import Scalar, inner, safe_divide
from torchsfp.methods import CQ, Restarted
from torchsfp.operators import Gradient, Operator
from torchsfp.operators.blur import fast_size, power_of, spectrum_of
from torchsfp.problem import Problem
from torchsfp.sets import Point, Simplex


class _Root(Operator):
    """This convolves kernels (1, n, n), padded with zeros to a square of this side, by a spectrum ≥ 0."""

    def __init__(self, spectrum: Tensor, side: int, n: int) -> None:
        super().__init__()
        self.spectrum, self.size, self.n = spectrum, (side, side), n

    def forward(self, kernel: Tensor) -> Tensor:
        return irfft2(self.spectrum * rfft2(kernel, self.size), self.size)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.forward(y)[:, : self.n, : self.n]

    def norm_bound(self, x: Tensor) -> Scalar:
        return self.spectrum.amax()


def fitted_kernel(sharp: Tensor, blurred: Tensor, size: tuple[int, int], start: Tensor, noise: float = 0.0) -> Tensor:
    """Find the k ≥ 0 with the least Σ‖k ∗ sharpᵢ - blurredᵢ‖² + a‖k‖² + b‖∇k‖², and divide it by its sum.

    Both are the `rfft2` of some images of this `size`, and `noise` is the share of their energy that is noise. The
    misfit depends only on their correlations over the kernel's extent. So it is restated on a square twice as large as
    the kernel, where an iteration costs next to nothing.
    """
    n, side = len(start), fast_size(2 * len(start))
    power, (a, b) = power_of(sharp).sum(0), SETTINGS.ridge
    ridge = power.mean() * (a + (b + noise) * Gradient().envelope(start.new_empty(1, side, side))) + 1e-12
    gram = spectrum_of(_lags(irfft2(power, size), n - 1), (side, side)).real
    A = _Root((gram.relu() + ridge).sqrt(), side, n)
    y = _Root(1 / A.spectrum, side, n)(_lags(irfft2((sharp.conj() * blurred).sum(0), size), n // 2)[None])
    # Edges that are found lack some of the scene's contrast, so the simplex has the total that suits the start best.
    image = A(start[None])
    total = SETTINGS.total * safe_divide(inner(image, y), inner(image, image), 1.0).flatten().clamp(0.1, 10)
    method = CQ(iterations=SETTINGS.iterations, inertia=Restarted())
    kernel: Tensor = method(Problem(A, Simplex(total), Point(y)), total * start[None])[0]
    return kernel / kernel.sum()


def _lags(correlation: Tensor, reach: int) -> Tensor:
    """Cut out the square around lag 0 of a periodic correlation."""
    lags = torch.arange(-reach, reach + 1, device=correlation.device)
    return correlation[lags[:, None] % correlation.shape[0], lags % correlation.shape[1]]
