"""These operators act on each entry by itself."""

import torch
from torch import Tensor

from torchsfp.linalg import Scalar, match_precision, sample_dims
from torchsfp.operators.base import Gram, Operator
from torchsfp.parts import Data, is_literal, to_tensor


class Identity(Operator):
    """The identity has Ax = x."""

    def forward(self, x: Tensor) -> Tensor:
        return x

    def adjoint(self, y: Tensor) -> Tensor:
        return y

    def norm(self, shape: object = None) -> Tensor:
        return torch.ones(())

    def norm_bound(self, x: Tensor) -> Scalar:
        return 1.0

    def gram(self, x: Tensor) -> Gram | None:
        return None if self.customized else Gram("any", 1.0)

    def absolute(self) -> Operator | None:
        return None if self.customized else self


class Mask(Operator):
    """A mask has Ax = mask · x, for a mask that broadcasts against x: Boolean, or any real or complex weights."""

    mask: Tensor

    def __init__(self, mask: Data) -> None:
        super().__init__()
        self.hold("mask", to_tensor(mask, "mask"), portable=is_literal(mask))

    def _weights(self, x: Tensor) -> Tensor:
        self.check_fits(x)
        return match_precision(self.mask, x if x.is_floating_point() or x.is_complex() else x.float())

    def forward(self, x: Tensor) -> Tensor:
        return self._weights(x) * x

    def adjoint(self, y: Tensor) -> Tensor:
        return self._weights(y).conj() * y

    def bind(self, x: Tensor) -> Operator:
        weights = self._weights(x)
        return self if weights is self.mask or self.customized else Mask(weights)

    def norm_bound(self, x: Tensor) -> Scalar:
        sizes = self._weights(x).abs()
        return sizes.amax(sample_dims(x)) if sizes.ndim == x.ndim else sizes.amax()

    def gram(self, x: Tensor) -> Gram | None:
        return None if self.customized else Gram("entries", self._weights(x).abs().square())

    def absolute(self) -> Operator | None:
        return None if self.customized else Mask(self.mask.abs())
