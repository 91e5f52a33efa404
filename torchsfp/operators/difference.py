"""This is the operator of a split equality problem."""

import math
from typing import Self

import torch
from torch import Tensor

from torchsfp.linalg import Shape, join_pieces, split_pieces
from torchsfp.operators.base import Operator
from torchsfp.operators.diagonal import Identity
from torchsfp.operators.matrix import Matrix
from torchsfp.operators.sparse import BoundSparse, Sparse, csr, row_pointers
from torchsfp.parts import common_batch, known
from torchsfp.precision import is_solving


class Difference(Operator):
    """This maps (x, y) ↦ Ax - By, for x and y joined along the last dimension.

    `shapes` are those of one sample of x and of y. If they differ in more than their last size, both are flattened.
    For a run, two matrices become the one matrix [A, -B], so that every stage for matrices applies.
    """

    def __init__(self, A: Operator, B: Operator, shapes: list[Shape]) -> None:
        super().__init__()
        self.A, self.B, self.shapes, self.real_input = A, B, shapes, A.real_input
        aligned = shapes[0][:-1] == shapes[1][:-1]
        self.leading = shapes[0][:-1] if aligned else ()
        self.pieces = [shape[len(self.leading) :] for shape in shapes]

    def forward(self, x: Tensor) -> Tensor:
        first, second = split_pieces(x, self.pieces)
        left, right = self.A(first), self.B(second)
        check_same_space(tuple(left.shape[1:]), tuple(right.shape[1:]))
        return left - right

    def adjoint(self, y: Tensor) -> Tensor:
        return join_pieces([self.A.adjoint(y), -self.B.adjoint(y)], self.pieces)

    def input_shape(self) -> Shape:
        return (*self.leading, sum(map(math.prod, self.pieces)))

    def output_shape(self) -> Shape | None:
        return self.A.output_shape() or self.B.output_shape()

    def check_fits(self, x: Tensor) -> None:
        if tuple(x.shape[1:]) != self.input_shape():
            raise ValueError(
                f"x of shape {self.shapes[0]} and y of shape {self.shapes[1]} are joined into samples of shape "
                f"{self.input_shape()}, but got a batch of shape {tuple(x.shape)}"
            )

    def bind(self, x: Tensor) -> Operator:
        self.check_fits(x)
        pairs = zip((self.A, self.B), split_pieces(x, self.pieces), strict=True)
        A, B = ((side.prepared_for(piece) if side.portable else side).bind(piece) for side, piece in pairs)
        matrix = _as_matrix(A, B, x)
        return Difference(A, B, self.shapes) if matrix is None else matrix.bind(x)

    def select(self, index: Tensor, ndim: int) -> Self:
        chosen = self.shallow_copy()
        for name, shape in zip("AB", self.shapes, strict=True):
            chosen._modules[name] = getattr(self, name).select(index, len(shape) + 1)
        return chosen

    def absolute(self) -> Operator | None:
        A, B = self.A.absolute(), self.B.absolute()
        return None if A is None or B is None else _Sum(A, B, self.shapes)


class _Sum(Difference):
    """This maps (x, y) ↦ Ax + By."""

    def forward(self, x: Tensor) -> Tensor:
        first, second = split_pieces(x, self.pieces)
        return self.A(first) + self.B(second)

    def adjoint(self, y: Tensor) -> Tensor:
        return join_pieces([self.A.adjoint(y), self.B.adjoint(y)], self.pieces)


def check_same_space(left: Shape | None, right: Shape | None) -> None:
    if left is not None and right is not None and left != right:
        raise ValueError(f"Ax = By needs both of one shape, but Ax has samples of shape {left} and By of shape {right}")


def _as_matrix(A: Operator, B: Operator, x: Tensor) -> Operator | None:
    """Return [A, -B] of two bound operators, if they are matrices, or a matrix and the identity."""
    shape = A.output_shape() or B.output_shape()
    if x.ndim != 2 or shape is None or not all(side.explicit or side.acts_as(Identity) for side in (A, B)):
        return None
    sizes = known([A.batch_size(), B.batch_size()])
    if not any(isinstance(side, BoundSparse) for side in (A, B)):
        first, second = (_dense(side, shape[0], x) for side in (A, B))
        batch = [common_batch(sizes)] if sizes else []
        return Matrix(
            torch.cat([first.expand(*batch, -1, -1), -second.expand(*batch, -1, -1)], -1), real_input=A.real_input
        )
    if sizes or not is_solving():  # Sparse matrices have no batch, and are joined on the host.
        return None
    (rows, columns, values), (more_rows, more_columns, more_values) = (_entries(side, shape[0], x) for side in (A, B))
    rows, order = torch.cat([rows, more_rows]).sort(stable=True)
    columns = torch.cat([columns, more_columns + (A.input_shape() or shape)[0]])[order]
    values = torch.cat([values, -more_values])[order.to(x.device)]
    entries = csr(row_pointers(rows, shape[0]), columns, values.detach().cpu(), (shape[0], x.shape[1]))
    return BoundSparse(Sparse(entries, real_input=A.real_input).to(x.device), values)


def _dense(A: Operator, rows: int, x: Tensor) -> Tensor:
    matrix = A.dense()
    return torch.eye(rows, dtype=x.dtype, device=x.device) if matrix is None else matrix


def _entries(A: Operator, height: int, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return the rows and columns of a matrix's entries, on the host and in row order, and their values."""
    if isinstance(A, BoundSparse):
        rows, columns = A.coordinates(adjoint=True)
        return rows.cpu().long(), columns.cpu().long(), A.values
    rows = torch.arange(height, device="cpu")
    if (matrix := A.dense()) is None:
        return rows, rows, x.new_ones(height)
    width = matrix.shape[1]
    return rows.repeat_interleave(width), torch.arange(width, device="cpu").repeat(height), matrix.flatten()
