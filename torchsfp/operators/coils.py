"""This operator models the receiver coils of an MRI scanner."""

import torch
from torch import Tensor

from torchsfp.linalg import Scalar, full_precision, match_precision
from torchsfp.operators.base import Gram, Operator
from torchsfp.operators.blur import power_of
from torchsfp.parts import Data, is_literal, to_tensor


class Coils(Operator):
    """This operator gives an image as each coil sees it, from (B, 1, H, W) to (B, coils, H, W).

    `Fourier(mask) @ Coils(maps)` is a scan.

    Args:
        maps: The coils' sensitivities, (coils, H, W) or (B or 1, coils, H, W), such as `imaging.coil_maps` finds.

    Raises:
        ValueError: If the images do not have one channel and the maps' size.
    """

    maps: Tensor

    def __init__(self, maps: Data) -> None:
        super().__init__()
        maps, literal = to_tensor(maps, "maps"), is_literal(maps)
        if maps.ndim not in (3, 4) or maps.numel() == 0:
            raise ValueError(f"maps must have shape (coils, H, W) or (B, coils, H, W), but has {tuple(maps.shape)}")
        self.hold("maps", maps, rank=3, portable=literal)

    def _maps_for(self, v: Tensor, channels: int) -> Tensor:
        expected = (channels, *self.maps.shape[-2:])
        if v.ndim != 4 or tuple(v.shape[1:]) != expected:
            raise ValueError(f"Coils expected shape (B, {', '.join(map(str, expected))}), but got {tuple(v.shape)}")
        self.check_fits(v)
        return match_precision(self.maps, full_precision(v))

    def forward(self, x: Tensor) -> Tensor:
        return self._maps_for(x, 1) * x

    def adjoint(self, y: Tensor) -> Tensor:
        return (self._maps_for(y, self.maps.shape[-3]).conj() * y).sum(1, keepdim=True)

    def gram(self, x: Tensor) -> Gram | None:
        return None if self.customized else Gram("entries", power_of(self._maps_for(x, 1)).sum(-3, keepdim=True))

    def norm_bound(self, x: Tensor) -> Scalar:
        return torch.linalg.vector_norm(self._maps_for(x, 1), dim=-3).amax((-2, -1))

    def input_shape(self) -> tuple[int, ...]:
        return (1, *self.maps.shape[-2:])
