"""This operator models a camera's colour filter array."""

from functools import reduce

import torch
from torch import Tensor

from torchsfp.operators.base import Compose, Gram, Operator, factors_of
from torchsfp.operators.diagonal import Mask

PATTERNS = ("RGGB", "BGGR", "GRBG", "GBRG")


class Bayer(Operator):
    """A Bayer mosaic keeps one colour of each pixel of an image (B, 3, H, W), and sets the other two to 0.

    A sensor's raw frame (B, 1, H, W) becomes such a measurement as `Bayer(pattern)(raw.expand(-1, 3, -1, -1))`.

    Args:
        pattern: The colours of the top left 2 × 2 pixels, row by row: "RGGB", "BGGR", "GRBG" or "GBRG".

    Raises:
        ValueError: For another pattern, or images that do not have three channels.

    Example:
        >>> operators.Bayer("RGGB")(torch.ones(1, 3, 2, 2)).argmax(1).tolist()
        [[[0, 1], [1, 2]]]
    """

    def __init__(self, pattern: str = "RGGB") -> None:
        super().__init__()
        if not isinstance(pattern, str) or pattern.upper() not in PATTERNS:
            raise ValueError(f"pattern must be one of {', '.join(PATTERNS)}, but is {pattern!r}")
        self.pattern = pattern.upper()

    def mask_for(self, x: Tensor) -> Mask:
        """Return the same operator as a mask for images of x's size."""
        if x.ndim < 3 or x.shape[-3] != 3:
            raise ValueError(
                f"Bayer takes images (B, 3, H, W), but got {tuple(x.shape)}: expand a raw frame to three channels"
            )
        row, column = divmod(self.pattern.index("R"), 2)
        down, across = (torch.arange(side, device=x.device) for side in x.shape[-2:])
        colour = (down[:, None] + row) % 2 + (across + column) % 2
        return Mask(colour == torch.arange(3, device=x.device)[:, None, None])

    def forward(self, x: Tensor) -> Tensor:
        return self.mask_for(x)(x)

    def adjoint(self, y: Tensor) -> Tensor:
        return self.mask_for(y)(y)

    def bind(self, x: Tensor) -> Operator:
        return self if self.customized else self.mask_for(x).bind(x)

    def norm_bound(self, x: Tensor) -> float:
        return 1.0

    def gram(self, x: Tensor) -> Gram | None:
        return None if self.customized else self.mask_for(x).gram(x)

    def absolute(self) -> Operator | None:
        return None if self.customized else self

    def extra_repr(self) -> str:
        return self.pattern


def mosaic_as_mask(A: Operator, y: Tensor) -> Operator:
    """Return A with the mosaic, and the masks that it ends on, as one `Mask` for measurements like y."""
    factors = factors_of(A)
    outer = factors[: [*(part.acts_as(Bayer) or part.acts_as(Mask) for part in factors), False].index(False)]
    if not any(isinstance(part, Bayer) for part in outer):
        return A
    weights = reduce(lambda v, part: part(v), outer, torch.ones_like(y))
    return reduce(Compose, [Mask(weights), *factors[len(outer) :]])
