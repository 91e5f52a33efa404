"""This is the operator of block compressed sensing."""

import math

import torch
from torch import Tensor

from torchsfp.linalg import Scalar, full_precision
from torchsfp.operators.base import Operator, check_image
from torchsfp.operators.matrix import Matrix
from torchsfp.parts import Data, is_literal, to_tensor
from torchsfp.transfers import beside


class Blockwise(Operator):
    """This operator measures every p × p block of an image with one matrix, from (B, C, H, W) to (B, C, H/p, W/p, m).

    Args:
        phi: A real matrix (m, p²), whose columns are a block's pixels in row order. An `nn.Parameter` is learned.

    Raises:
        ValueError: If the block does not divide the image's sides. The message says how to pad.

    Example:
        >>> operators.Blockwise(torch.randn(16, 8 * 8))(torch.rand(1, 1, 32, 24)).shape
        torch.Size([1, 1, 4, 3, 16])
    """

    phi: Tensor

    def __init__(self, phi: Data) -> None:
        super().__init__()
        phi, literal = to_tensor(phi, "phi"), is_literal(phi)
        if phi.ndim != 2 or phi.numel() == 0 or phi.is_complex() or math.isqrt(phi.shape[1]) ** 2 != phi.shape[1]:
            raise ValueError(
                f"phi must be real, of shape (m, p²) for blocks of p × p pixels, but has {tuple(phi.shape)} and "
                f"{phi.dtype}"
            )
        self.hold("phi", phi, rank=2, portable=literal)
        self.block = math.isqrt(phi.shape[1])

    def forward(self, x: Tensor) -> Tensor:
        self.check_fits(x)
        p = self.block
        blocks = torch.unflatten(torch.unflatten(full_precision(x), -1, (-1, p)), -3, (-1, p)).transpose(-3, -2)
        return torch.unflatten(Matrix.product(blocks.reshape(-1, p * p), beside(self.phi, x)), 0, blocks.shape[:-2])

    def adjoint(self, y: Tensor) -> Tensor:
        self.check_measurements(y)
        p = self.block
        blocks = Matrix.product(full_precision(y).reshape(-1, y.shape[-1]), beside(self.phi, y).T).reshape(
            *y.shape[:-1], p, p
        )
        return blocks.transpose(-3, -2).flatten(-2).flatten(-3, -2)

    def check_fits(self, x: Tensor) -> None:
        check_image(self, x)
        super().check_fits(x)
        (height, width), p = x.shape[-2:], self.block
        if height % p or width % p:
            raise ValueError(
                f"the image is {height}×{width}, but its sides must be multiples of the block, {p}: pad it with "
                f"torch.nn.functional.pad(x, (0, {-width % p}, 0, {-height % p})), and crop the result"
            )

    def check_measurements(self, y: Tensor) -> None:
        super().check_fits(y)
        if y.ndim < 4 or y.shape[-1] != self.phi.shape[0]:
            raise ValueError(
                f"Blockwise measurements have shape (B, C, H/p, W/p, {self.phi.shape[0]}), but got {tuple(y.shape)}"
            )

    def norm_bound(self, x: Tensor) -> Scalar:
        block = x.new_zeros(1, self.phi.shape[1])
        return Matrix(beside(self.phi, x)).bind(block).norm_bound(block)
