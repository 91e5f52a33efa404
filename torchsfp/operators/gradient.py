"""The image gradient."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsfp.linalg import Scalar
from torchsfp.operators.base import Gram, Operator, check_image


class Gradient(Operator):
    """Forward differences, down and then across: (B, C, H, W) to (B, 2, C, H, W).

    With `border="replicate"` the last difference is 0; with "circular" it wraps around. Total variation is the
    `GroupBall` norm of the result if isotropic, and its ℓ1 norm if not.

    Raises:
        ValueError: For another border.
    """

    def __init__(self, border: str = "replicate") -> None:
        super().__init__()
        if border not in ("replicate", "circular"):
            raise ValueError(f"border must be 'replicate' or 'circular', but is {border!r}")
        self.circular = border == "circular"

    def forward(self, x: Tensor) -> Tensor:
        check_image(self, x)
        if self.circular:
            return torch.stack([x.roll(-1, -2), x.roll(-1, -1)], 1) - x[:, None]
        return torch.stack([pad(x.diff(dim=-2), (0, 0, 0, 1)), pad(x.diff(dim=-1), (0, 1))], 1)

    def adjoint(self, y: Tensor) -> Tensor:
        if y.ndim < 4 or y.shape[1] != 2:
            raise ValueError(f"Gradient's adjoint needs shape (B, 2, C, H, W), but got {tuple(y.shape)}")
        down, across = y.unbind(1)
        if self.circular:
            return down.roll(1, -2) - down + across.roll(1, -1) - across
        return -pad(down[..., :-1, :], (0, 0, 1, 1)).diff(dim=-2) - pad(across[..., :-1], (1, 1)).diff(dim=-1)

    def norm_bound(self, x: Tensor) -> Scalar:
        return math.sqrt(8)

    def gram(self, x: Tensor) -> Gram | None:
        return Gram("fourier", self.envelope(x)) if self.circular and not self.customized else None

    def envelope(self, x: Tensor) -> Tensor:
        down = torch.fft.fftfreq(x.shape[-2], dtype=x.real.dtype, device=x.device)[:, None]
        across = torch.fft.rfftfreq(x.shape[-1], dtype=x.real.dtype, device=x.device)
        return 4 * (math.pi * down).sin().square() + 4 * (math.pi * across).sin().square()
