"""This module builds fast inverses of Σ Aⱼ*WⱼAⱼ, for positive diagonal weights Wⱼ, chosen by the
operators' structure.
"""

from collections.abc import Sequence
from typing import cast

import torch
from torch import Tensor

from torchsfp.linalg import Scalar, as_tensor, cholesky_solve, widened
from torchsfp.operators.base import Operator
from torchsfp.operators.blur import convolve
from torchsfp.operators.matrix import Matrix, multiply
from torchsfp.operators.sparse import BoundSparse
from torchsfp.parts import Part
from torchsfp.precision import is_solving
from torchsfp.runtime import no_autocast, readable, tracked

Term = tuple[Operator, Scalar]
"""A term is an operator, and a weight that is a number or has as many dimensions as the operator's output."""

LARGEST_DENSE_SIDE = 5000
"""No dense matrix with a longer side is factorised. The time grows as its cube, and the memory as its square."""


def invert(terms: Sequence[Term], x: Tensor) -> Part | None:
    """Return a module that applies the inverse to points like x, or `None` if the structure offers none.

    One term must be positive definite by itself, such as the identity.
    """
    grams = [A.gram(x) for A, _ in terms]
    diagonal = [gram.values * w for gram, (_, w) in zip(grams, terms, strict=True) if gram and gram.basis != "fourier"]
    if len(diagonal) == len(terms):
        return _Multiplier(1 / as_tensor(sum(diagonal), x), fourier=False)
    uniform = all(not isinstance(w, Tensor) or w.numel() == w.shape[0] for _, w in terms)
    if uniform and all(gram and gram.basis != "entries" for gram in grams):
        weights = [w.reshape(-1, *[1] * (x.ndim - 1)) if isinstance(w, Tensor) else w for _, w in terms]
        spectrum = sum(gram.values * w for gram, w in zip(grams, weights, strict=True) if gram)
        return _Multiplier(1 / as_tensor(spectrum, x), fourier=True)
    others = [term for gram, term in zip(grams, terms, strict=True) if gram is None or gram.basis == "fourier"]
    if x.ndim != 2 or not all(A.explicit for A, _ in others):
        return None
    base = as_tensor(sum(diagonal), x) * torch.ones_like(x[:1].real)
    if all(A.dense() is not None for A, _ in others):
        side = min(x.shape[1], sum(A.size[0] for A, _ in others if isinstance(A, Matrix)))
        return _dense_inverse(base, others, x) if side <= LARGEST_DENSE_SIDE else None
    tensors = [A.values if isinstance(A, BoundSparse) else cast(Matrix, A).tensor for A, _ in others]
    shared = (
        all(A.batch_size() is None and (not isinstance(w, Tensor) or len(w) == 1) for A, w in others) and len(base) == 1
    )
    if (
        not (readable(x) or is_solving())
        or tracked(*tensors)
        or x.is_complex()
        or any(t.is_complex() for t in tensors)
        or not shared
    ):
        return None
    from torchsfp.operators.sparse_inverse import sparse_inverse  # It loads SciPy.

    return sparse_inverse(base, others)


class _Multiplier(Part):
    values: Tensor

    def __init__(self, values: Tensor, fourier: bool) -> None:
        super().__init__()
        self.hold("values", values)
        self.fourier = fourier

    def forward(self, x: Tensor) -> Tensor:
        return convolve(x, self.values) if self.fourier else self.values * x


class _Dense(Part):
    """This applies a stored inverse, or with `diagonal` the form D - U*U that Woodbury's identity gives it."""

    matrix: Tensor
    diagonal: Tensor | None

    def __init__(self, matrix: Tensor, diagonal: Tensor | None = None) -> None:
        super().__init__()
        self.hold("matrix", matrix, rank=2)
        if diagonal is None:
            self.diagonal = None
        else:
            self.hold("diagonal", diagonal)

    def forward(self, x: Tensor) -> Tensor:
        product = multiply(x, self.matrix)
        return product if self.diagonal is None else self.diagonal * x - multiply(product, self.matrix.mH)


def _dense_inverse(base: Tensor, terms: Sequence[Term], x: Tensor) -> Part:
    """Factorise in double precision, on the shorter side of the stacked matrix."""
    blocks = []
    for A, weight in terms:
        matrix = cast(Matrix, A).tensor
        root = widened(as_tensor(weight, x)).sqrt()
        block = widened(matrix) * root.reshape(*(root.shape or (1, 1)), 1)
        blocks += [block.real, block.imag] if block.is_complex() and not x.is_complex() else [block]
    scale = widened(base).rsqrt()[:, None]
    batch = max(len(block) for block in blocks)
    rows = torch.cat([block.expand(batch, -1, -1) for block in blocks], 1) * scale
    wide = 2 * rows.shape[1] < rows.shape[2]
    with no_autocast(x):
        gram = rows @ rows.mH if wide else rows.mH @ rows
        identity = torch.eye(gram.shape[-1], dtype=gram.dtype, device=gram.device)
        lower = torch.linalg.cholesky_ex(gram + identity).L
        if wide:
            factor = torch.linalg.solve_triangular(lower, rows, upper=False) * scale
            return _Dense(factor.squeeze(0).to(x.dtype).to(x.device), 1 / base)
        inverse = torch.cholesky_inverse(lower) if lower.is_cpu else cholesky_solve(lower, identity)
        return _Dense((scale.mT * inverse * scale).squeeze(0).to(x.dtype).to(x.device))
