"""This module has the operator of a sparse matrix, whose memory follows the non-zeros in the backward pass too."""

import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsfp.operators.base import Operator
from torchsfp.operators.matrix import Explicit, common_dtype
from torchsfp.parts import Data
from torchsfp.runtime import has_values, no_autocast, readable, tracked, transformed

GATHERED_AT_ONCE = 2**22
"""So many terms are gathered at once. More take fewer launches, and more memory."""
RADIX_SORTED = 4000
"""Up to so many non-zeros, NumPy transposes a matrix in less time than SciPy takes to build one."""


@contextmanager
def _quietly() -> Iterator[None]:
    """Hide PyTorch's notices on sparse tensors. Release 2.11 gives the second even if its checks were declined."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sparse CSR tensor support is in beta|Sparse invariant checks are implicitly")
        yield


def csr(pointers: Tensor, columns: Tensor, values: Tensor, size: tuple[int, int]) -> Tensor:
    with _quietly():
        return torch.sparse_csr_tensor(pointers, columns, values, size, device=values.device, check_invariants=False)


def is_scipy_sparse(value: object) -> bool:
    return type(value).__module__.startswith("scipy.sparse") and hasattr(value, "tocsr")


def _three_arrays(matrix: Any) -> tuple[Tensor, Tensor, Tensor]:
    """Return the matrix in CSR form, with each row's columns in order and its duplicates summed."""
    if is_scipy_sparse(matrix):
        return _scipy_arrays(matrix)
    if has_values(matrix):
        _check_indices(matrix)
    if matrix.layout == torch.sparse_csr:
        # Copies, since the compiler cannot trace a view of a sparse tensor.
        pointers, columns, values = matrix.crow_indices().clone(), matrix.col_indices().clone(), matrix.values().clone()
        if not has_values(matrix):
            return pointers, columns, values
        rows = expand_pointers(pointers, len(columns))
        if ((rows.diff() > 0) | (columns.diff() > 0)).all():
            return pointers, columns, values
        places = torch.stack([rows, columns]).long()
    else:
        entries = matrix.to_sparse_coo().coalesce()
        places, values = entries.indices(), entries.values()
    # A conversion from another compressed layout marks its result as coalesced, whether or not it is.
    with _quietly():
        entries = torch.sparse_coo_tensor(places, values, matrix.shape, device=values.device, check_invariants=False)
    entries = entries.coalesce()
    rows, columns = entries.indices()
    return row_pointers(rows, matrix.shape[0]), columns.clone(), entries.values().clone()


def _scipy_arrays(matrix: Any) -> tuple[Tensor, Tensor, Tensor]:
    if matrix.format in ("csr", "csc", "bsr"):  # SciPy checks the other formats when it builds them.
        blocks = getattr(matrix, "blocksize", (1, 1))
        width = matrix.shape[0] if matrix.format == "csc" else matrix.shape[1] // blocks[1]
        _check_compressed(matrix.indptr, matrix.indices[: matrix.indptr[-1]], width)
    if not (as_given := matrix.format == "csr" and matrix.has_canonical_format):
        matrix = matrix.tocsr(copy=True)
        matrix.sum_duplicates()
    arrays = matrix.indptr, matrix.indices[: matrix.nnz], matrix.data[: matrix.nnz]
    pointers, columns, values = (torch.from_numpy(array.copy() if as_given else array) for array in arrays)
    return pointers, columns, values


def _check_indices(matrix: Tensor) -> None:
    """Raise if an index is out of range. PyTorch does not look, and a product would read outside its memory."""
    if matrix.layout == torch.sparse_coo:
        for indices, size in zip(matrix._indices(), matrix.shape, strict=False):
            _check_range(indices, size)
    elif matrix.layout != torch.strided:
        by_rows, values = matrix.layout in (torch.sparse_csr, torch.sparse_bsr), matrix.values()
        pointers = matrix.crow_indices() if by_rows else matrix.ccol_indices()
        indices = matrix.col_indices() if by_rows else matrix.row_indices()
        blocks = values.shape[1:] or (1, 1)
        height, width = (side // block for side, block in zip(matrix.shape, blocks, strict=True))
        if len(pointers) != 1 + (height if by_rows else width) or len(values) != len(indices):
            raise ValueError(f"the arrays of a sparse A do not fit each other and its shape {tuple(matrix.shape)}")
        _check_compressed(pointers, indices, width if by_rows else height)


def _check_compressed(pointers: Any, indices: Any, size: int) -> None:
    if (pointers[0] != 0) | (pointers[-1] != len(indices)) | (pointers[1:] < pointers[:-1]).any():
        raise ValueError(
            f"the pointers of a sparse A must rise from 0 to its {len(indices)} stored entries, but do not"
        )
    _check_range(indices, size)


def _check_range(indices: Any, size: int) -> None:
    if len(indices) and (indices.min() < 0) | (indices.max() >= size):
        found = int(indices.min() if indices.min() < 0 else indices.max())
        raise ValueError(f"a sparse A has the index {found}, but its shape allows only 0 to {size - 1}")


def row_pointers(rows: Tensor, count: int) -> Tensor:
    """Return where each of `count` rows begins among the non-zeros, from the row of each."""
    return torch.nn.functional.pad(torch.bincount(rows, minlength=count).cumsum(0), (1, 0))


def _transposed(pointers: Any, columns: Any, size: tuple[int, int]) -> list[Any]:
    """Find the pointers and the rows of the transpose, and the place of each of its entries, by a counting sort."""
    if size[1] < 2**16 and len(columns) < RADIX_SORTED:
        order, rows = columns.astype(np.uint16).argsort(kind="stable"), np.arange(size[0]).repeat(np.diff(pointers))
        arrays = columns[order].searchsorted(np.arange(size[1] + 1)), rows[order], order
        return [array.astype(columns.dtype) for array in arrays]
    from scipy.sparse import csr_array

    flipped = csr_array((np.arange(len(columns), dtype=columns.dtype), columns, pointers), shape=size).tocsc()
    return [flipped.indptr, flipped.indices, flipped.data]


def expand_pointers(pointers: Tensor, count: int) -> Tensor:
    """Return the row of each non-zero."""
    return torch.repeat_interleave(pointers.diff(), output_size=count) if count else pointers[:0]


class Sparse(Explicit):
    """This operator applies a sparse matrix (m, n), a tensor of any layout or a SciPy matrix, from (B, n) to (B, m).

    The non-zeros are `values`, in row order and with duplicates summed; `learnable=True` makes them a parameter.
    `norm` and `real_input` are as for `Matrix`.

    Raises:
        TypeError: If the matrix is not sparse.
        ValueError: If it or x has another shape, or an index is out of range.
    """

    pointers: Tensor
    columns: Tensor
    values: Tensor
    column_pointers: Tensor
    column_rows: Tensor
    column_order: Tensor

    def __init__(self, matrix: Data, norm: Data = None, *, learnable: bool = False, real_input: bool = False) -> None:
        super().__init__(norm, real_input)
        if not (isinstance(matrix, Tensor) or is_scipy_sparse(matrix)):
            raise TypeError(f"Sparse takes a tensor or a SciPy sparse matrix, but got {type(matrix).__name__}")
        if matrix.ndim != 2 or matrix.shape[1] == 0:
            raise ValueError(f"a sparse A must have shape (m, n) with n > 0, but has {tuple(matrix.shape)}")
        self.size = (int(matrix.shape[0]), int(matrix.shape[1]))
        pointers, columns, values = _three_arrays(matrix)
        index = torch.int32 if max(len(values), *self.size) < 2**31 else torch.int64
        pointers, columns = pointers.to(index), columns.to(index)
        learnable = learnable or isinstance(matrix, torch.nn.Parameter)
        self.hold("values", torch.nn.Parameter(values.detach().clone()) if learnable else values, rank=1)
        # A product with the transposed view of a CSR matrix is a hundred times slower than with a stored transpose.
        arrays = (pointers, columns, *self._transpose(pointers, columns))
        for name, array in zip(
            ("pointers", "columns", "column_pointers", "column_rows", "column_order"), arrays, strict=True
        ):
            self.fix(name, array.to(index))

    def _transpose(self, pointers: Tensor, columns: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        if readable(columns):
            first, second, third = map(torch.from_numpy, _transposed(pointers.numpy(), columns.numpy(), self.size))
            return first, second, third
        order = columns.argsort(stable=True)
        return row_pointers(columns, self.size[1]), expand_pointers(pointers, len(columns))[order], order

    def forward(self, x: Tensor) -> Tensor:
        self.check_fits(x)
        return self._bound(x).forward(x)

    def adjoint(self, y: Tensor) -> Tensor:
        self.check_rows(y, 0)
        return self._bound(y).adjoint(y)

    def bind(self, x: Tensor) -> Operator:
        self.check_fits(x)
        return self if self.customized else self._bound(x)

    def nonzeros(self) -> Tensor | None:
        return None if self.customized else self.values

    def _bound(self, x: Tensor) -> "BoundSparse":
        return BoundSparse(self, self.values.to(common_dtype(self.values, x)))


class BoundSparse(Explicit):
    """This is a sparsity pattern with values, assembled for products in each direction when first needed."""

    def __init__(self, pattern: Sparse, values: Tensor) -> None:
        super().__init__(pattern.given_norm(), pattern.real_input)
        self.size, self.pattern, self.values = pattern.size, pattern, values
        self._assembled: dict[bool, Tensor] = {}

    def forward(self, x: Tensor) -> Tensor:
        return self._multiply(x, False)

    def adjoint(self, y: Tensor) -> Tensor:
        x = self._multiply(y, True)
        return x.real if self.real_input else x

    def nonzeros(self) -> Tensor:
        return self.values

    def absolute(self) -> Operator:
        return BoundSparse(self.pattern, self.values.abs())

    def _multiply(self, x: Tensor, adjoint: bool) -> Tensor:
        x = x.to(self.values.dtype)
        if transformed() or x.is_meta or len(self.values) == 0:  # Sparse layouts cannot be traced.
            return self._scattered(x, adjoint, max(len(self.values), 1))
        if tracked(x, self.values):
            return _Product.apply(self.values, x, self, adjoint)
        return self.product(x, adjoint)

    def _scattered(self, x: Tensor, adjoint: bool, at_once: int) -> Tensor:
        """Multiply without a sparse layout, by gathering and adding the terms of so many non-zeros at once."""
        arrays = *self.coordinates(adjoint), self.values.conj() if adjoint else self.values
        result = x.new_zeros(x.shape[0], self.size[int(adjoint)])
        for source, target, values in zip(*(array.split(at_once) for array in arrays), strict=True):
            result = result.index_add(1, target, x[:, source] * values)
        return result

    def coordinates(self, adjoint: bool) -> tuple[Tensor, Tensor]:
        """Return, for each non-zero, the entry of the input that it reads and the entry of the output
        that it adds to.
        """
        rows, columns = expand_pointers(self.pattern.pointers, len(self.values)), self.pattern.columns
        return (rows, columns) if adjoint else (columns, rows)

    def assembled(self, adjoint: bool) -> Tensor:
        if adjoint not in self._assembled:
            p, values = self.pattern, self.values.detach()
            if adjoint:
                values = values.index_select(0, p.column_order).conj().resolve_conj()
                self._assembled[True] = csr(p.column_pointers, p.column_rows, values, self.size[::-1])
            else:
                self._assembled[False] = csr(p.pointers, p.columns, values, self.size)
        return self._assembled[adjoint]

    def product(self, x: Tensor, adjoint: bool) -> Tensor:
        if not (x.is_cpu or x.is_cuda):  # Other devices, such as Apple's, have no CSR product.
            return self._scattered(x, adjoint, max(1, GATHERED_AT_ONCE // max(len(x), 1)))
        matrix, x = self.assembled(adjoint), x.resolve_conj()
        with no_autocast(x):
            return (matrix @ x[0].contiguous())[None] if len(x) == 1 else (matrix @ x.T.contiguous()).T.contiguous()


class _Product(torch.autograd.Function):
    @staticmethod
    def forward(ctx: Any, values: Tensor, x: Tensor, operator: BoundSparse, adjoint: bool) -> Tensor:
        ctx.operator, ctx.adjoint = operator, adjoint
        ctx.save_for_backward(x if values.requires_grad else None, values)  # So that a change of the values raises.
        return operator.product(x, adjoint).clone()

    @staticmethod
    def backward(ctx: Any, grad: Tensor) -> tuple[Tensor | None, ...]:
        (x, _), of_values = ctx.saved_tensors, None
        if ctx.needs_input_grad[0]:
            size = max(1, GATHERED_AT_ONCE // len(x))
            source, target = (index.split(size) for index in ctx.operator.coordinates(ctx.adjoint))
            of_values = torch.cat([(grad[:, t] * x[:, s].conj()).sum(0) for s, t in zip(source, target, strict=True)])
            of_values = of_values.conj() if ctx.adjoint else of_values
        return of_values, ctx.operator._multiply(grad, not ctx.adjoint), None, None
