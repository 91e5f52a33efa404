"""A `StandardForm` is a polyhedral program as one matrix, with a function of each entry of (x, Ax), in
the user's units.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from importlib import import_module
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsfp.linalg import safe_divide
from torchsfp.objectives.terms import Absolute, Squares, Term
from torchsfp.operators import Identity, Operator
from torchsfp.operators.sparse import BoundSparse, expand_pointers
from torchsfp.problem import BoundProblem
from torchsfp.sets import Box, ConvexSet, Point
from torchsfp.solvers.run.driver import Run, per_problem
from torchsfp.solvers.run.program import Estimate, Program
from torchsfp.solvers.run.stage import Array
from torchsfp.transfers import upload


def has_qdldl() -> bool:
    """Tell whether sparse matrices can be factorised. A dense problem only gains speed from that."""
    try:
        import_module("qdldl")
    except ImportError:
        return False
    return True


def is_shared(problem: BoundProblem) -> bool:
    """Tell whether no matrix and no set's normal differs by sample."""
    held = [entry for S in problem.sets for part in S.parts() for entry in part.held()]
    own = any(t.ndim > (rank or 1) and len(t) > 1 for name, t, rank in held if name in ("normal", "matrix"))
    return not own and all(A.batch_size() is None for A in problem.operators)


@dataclass
class Span:
    """A span is the entries of (x, Ax) that come from the k-th block, whose function is g."""

    k: int
    g: ConvexSet
    entries: slice
    rows: Tensor | None
    """These are the set's own rows, which act on its point, or `None` if the entries are that point's."""


@dataclass
class StandardForm:
    """Each entry v lies within its `bounds` (2, B, n + m), and costs kink·|v| + ½·curvature·v², both (B, n + m)."""

    matrices: list[Tensor | BoundSparse | None]
    """These are the rows of A, in parts. `None` stands for the identity."""
    bounds: Tensor
    kink: Tensor | None
    curvature: Tensor | None
    n: int
    spans: list[Span]
    weights: dict[int, Tensor]
    """These are the weights of each term, by its place among the blocks."""

    @staticmethod
    def of(program: Program, x: Tensor) -> "StandardForm":
        blocks, (batch, end) = program.blocks, x.shape
        n, spans, parts, matrices, free = end, [], [], [], {ConvexSet, Absolute}
        for k, g in enumerate(blocks.sets):
            A, kind = program.operator(k), type(g) if isinstance(g, Term) else ConvexSet
            (size,) = A.output_shape() or (n,)
            for part in g.linear(x if size == n else x[:, :1].expand(batch, size)):
                plain = part.rows is None and A.acts_as(Identity) and (k < len(blocks.C) or kind is not ConvexSet)
                if plain and (kind is Squares or kind in free):  # The entries of x itself take one box and one kink.
                    free, entries = free - {kind}, slice(0, n)
                else:
                    entries = slice(end, end := end + (size if part.rows is None else part.rows.shape[1]))
                    matrices.append(_rows_on_x(A, part.rows))
                spans.append(Span(k, g, entries, part.rows))
                parts.append(part)
        bounds = x.new_full((2, batch, end), math.inf)
        lower, upper = bounds[0].neg_(), bounds[1]
        weights: dict[type, Tensor] = {}
        own = {k: g.weights(x).clone() for k, g in program.terms}
        for span, part in zip(spans, parts, strict=True):
            if isinstance(span.g, Term):
                kind = Absolute if isinstance(span.g, Absolute) else Squares
                weights.setdefault(kind, torch.zeros_like(lower))[:, span.entries] += own[span.k]
            else:
                lower[:, span.entries], upper[:, span.entries] = part.lower, part.upper
        return StandardForm(matrices, bounds, weights.get(Absolute), weights.get(Squares), n, spans, own)

    @cached_property
    def edges(self) -> Array | None:
        """Where x and each set's rows begin, and where the last one's end, if the sets are those entries' bounds."""
        spans = [span for span in self.spans if not isinstance(span.g, Term)]
        if not all(span.g.acts_as(Box) or span.g.acts_as(Point) for span in spans):
            return None
        return np.array(sorted({0, self.n, *(span.entries.stop for span in spans)}))

    def dense(self) -> Tensor:
        """Return A, of shape (1 or B, m, n)."""
        parts = [_dense(A, self.bounds, self.n) for A in self.matrices]
        return parts[0] if len(parts) == 1 else torch.cat([A.expand(max(map(len, parts)), -1, -1) for A in parts], 1)

    def rows(self) -> tuple[Array, Array, Array]:
        """Return the pointers, the columns and the values in float64 of the non-zeros of an A that the
        samples share.
        """
        counts, columns, values = map(np.concatenate, zip(*(_rows(A, self.n) for A in self.matrices), strict=True))
        kept, pointers = values != 0, np.concatenate([[0], counts.cumsum()])
        if kept.all():
            return pointers, columns, values.astype(float)
        return np.concatenate([[0], kept.cumsum()])[pointers], columns[kept], values[kept].astype(float)

    def to_user(self, values: Any) -> Tensor:
        """Convert an array or a tensor to the user's precision and device."""
        like, tensor = self.bounds, values if isinstance(values, Tensor) else torch.from_numpy(values)
        return upload(tensor.to(like.dtype), like.device)

    def estimate(
        self, program: Program, x: Tensor, v: Tensor, multipliers: Tensor, at_kinks: Tensor | None = None
    ) -> Estimate:
        """Return the entries' values and multipliers by block. See `scatter`."""
        found = self.scatter(multipliers, at_kinks)
        points = {span.k: v[:, span.entries] for span in self.spans if span.rows is None}
        for span in self.spans:
            if span.k not in points:
                points[span.k] = program.operator(span.k)(x)
            if isinstance(span.g, Squares) and span.entries.start == 0:
                found[span.k] = self.weights[span.k] * x
        return Estimate.at([points[k] for k in range(len(found))], found)

    def gather(self, vectors: list[Tensor], kind: type = ConvexSet, *, dual: bool = False) -> Tensor:
        """Return the blocks' points, or their multipliers if `dual`, as entries.

        Only the sets count, or one kind of term.
        """
        entries = torch.zeros_like(self.bounds[0])
        for span in self.spans:
            if isinstance(span.g, kind) and (kind is not ConvexSet or not isinstance(span.g, Term)):
                v = vectors[span.k] if span.rows is None else (span.rows @ vectors[span.k][..., None])[..., 0]
                oblique = dual and span.rows is not None
                entries[:, span.entries] = safe_divide(v, span.rows.square().sum(2)) if oblique else v  # type: ignore[union-attr]
        return entries

    def scatter(self, multipliers: Tensor, at_kinks: Tensor | None = None) -> list[Tensor]:
        """Split the entries' multipliers into one for each block. Of those on x, `at_kinks` belong to the ℓ1 norm."""
        found: dict[int, Tensor] = {}
        for span in self.spans:
            y = multipliers[:, span.entries]
            if span.entries.start == 0 and isinstance(span.g, Term):
                y = at_kinks if at_kinks is not None and isinstance(span.g, Absolute) else torch.zeros_like(y)
            y = y if span.rows is None else (y[:, None] @ span.rows)[:, 0]
            found[span.k] = found[span.k] + y if span.k in found else y
        return list(found.values())

    def softness(self, problem: BoundProblem) -> Tensor | None:
        """Return the s (B, m) for which Σ rᵢ²/sᵢ, over the rows' errors r, is Σβⱼ dist(Aⱼx, Qⱼ)².

        It is 0 in the rows of C.

        A set of several oblique rows has none.
        """
        softness = torch.zeros_like(self.bounds[0])
        for span in self.spans:
            if (j := span.k - len(problem.C)) >= 0:
                if span.rows is not None and (span.rows.shape[1] > 1 or sum(s.k == span.k for s in self.spans) > 1):
                    return None
                softness[:, span.entries] = (1 if span.rows is None else span.rows.square().sum(2)) / problem.weights[j]
        return softness[:, self.n :]


@per_problem
def standard_form(run: Run) -> StandardForm:
    return StandardForm.of(run.program, run.x)


def _rows_on_x(A: Operator, rows: Tensor | None) -> Tensor | BoundSparse | None:
    """Return a set's rows, times A, as rows on x. `None` stands for the identity."""
    if (dense := A.dense()) is not None:
        return dense.reshape(-1, *dense.shape[-2:]) if rows is None else rows @ dense
    if not isinstance(A, BoundSparse):
        return rows
    return A if rows is None else A.adjoint(rows.flatten(0, 1)).unflatten(0, rows.shape[:2])


def _rows(A: Tensor | BoundSparse | None, n: int) -> tuple[Array, Array, Array]:
    """Return how many entries each row has, their columns and their values."""
    if isinstance(A, BoundSparse):
        pointers, columns, values = (t.numpy(force=True) for t in (A.pattern.pointers, A.pattern.columns, A.values))
        return pointers[1:] - pointers[:-1], columns, values
    if A is None:
        return np.ones(n, int), np.arange(n), np.ones(n)
    rows, columns = (matrix := A[0].numpy(force=True)).nonzero()
    return np.bincount(rows, minlength=len(matrix)), columns, matrix[rows, columns]


def _dense(A: Tensor | BoundSparse | None, x: Tensor, n: int) -> Tensor:
    if isinstance(A, BoundSparse):
        places = expand_pointers(A.pattern.pointers, len(A.values)), A.pattern.columns
        return x.new_zeros(A.size).index_put_(places, A.values)[None]
    return torch.eye(n, dtype=x.dtype, device=x.device)[None] if A is None else A
