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
            With several sets of maps, (B or 1, sets, coils, H, W), the image has a channel for each set.

    Raises:
        ValueError: If the images do not have a channel for each set, and the maps' size.
    """

    maps: Tensor

    def __init__(self, maps: Data) -> None:
        super().__init__()
        maps, literal = to_tensor(maps, "maps"), is_literal(maps)
        if maps.ndim not in (3, 4, 5) or maps.numel() == 0:
            raise ValueError(
                "maps must have shape (coils, H, W), (B, coils, H, W) or (B, sets, coils, H, W), but has "
                f"{tuple(maps.shape)}"
            )
        self.hold("maps", maps, rank=max(3, maps.ndim - 1), portable=literal)

    def _sets(self) -> int:
        return self.maps.shape[1] if self.maps.ndim == 5 else 1

    def _maps_for(self, v: Tensor, channels: int) -> Tensor:
        expected = (channels, *self.maps.shape[-2:])
        if v.ndim != 4 or tuple(v.shape[1:]) != expected:
            raise ValueError(f"Coils expected shape (B, {', '.join(map(str, expected))}), but got {tuple(v.shape)}")
        self.check_fits(v)
        return match_precision(self.maps, full_precision(v))

    def forward(self, x: Tensor) -> Tensor:
        maps = self._maps_for(x, self._sets())
        return maps * x if maps.ndim < 5 else (maps * x[:, :, None]).sum(1)

    def adjoint(self, y: Tensor) -> Tensor:
        maps = self._maps_for(y, self.maps.shape[-3]).conj()
        return (maps * y).sum(1, keepdim=True) if maps.ndim < 5 else (maps * y[:, None]).sum(2)

    def gram(self, x: Tensor) -> Gram | None:
        if self.customized or self.maps.ndim == 5:
            return None
        return Gram("entries", power_of(self._maps_for(x, 1)).sum(-3, keepdim=True))

    def norm_bound(self, x: Tensor) -> Scalar:
        maps = self._maps_for(x, self._sets())
        if maps.ndim < 5:
            return torch.linalg.vector_norm(maps, dim=-3).amax((-2, -1))
        overlaps = (maps[:, :, None].conj() * maps[:, None]).sum(3).abs()
        return overlaps.sum(2).amax((1, 2, 3)).sqrt()  # Gershgorin's bound, which is exact for orthogonal sets.

    def input_shape(self) -> tuple[int, ...]:
        return (self._sets(), *self.maps.shape[-2:])
