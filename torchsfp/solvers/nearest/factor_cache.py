"""Factorisations that outlive a call, for as long as their matrix exists and keeps its values."""

from collections.abc import Sequence

import torch
from torch import Tensor
from torch.utils.weak import WeakIdKeyDictionary

from torchsfp.linalg import Scalar, as_tensor
from torchsfp.methods.graph import Graph
from torchsfp.problem import BoundProblem, Problem

_FACTORS = WeakIdKeyDictionary()
"""From a matrix's tensor to its last factorisation, with copies of everything that went into it."""


def cached_graph(source: Problem, problem: BoundProblem, x: Tensor, weights: Sequence[Scalar]) -> Graph:
    """`Graph.factorized` for `source`, bound as `problem`. Other operators than matrices have no costly set-up."""
    if not all(A.explicit for A in source.operators):
        return Graph.factorized(problem, x, weights)
    entries = source.operators.tensors()
    inputs = [*entries, x.new_zeros(len(problem.C), x.shape[1]), *(as_tensor(weight, x) for weight in weights)]
    known, inverse = _FACTORS.get(entries[0], ([], None))
    if len(known) == len(inputs) and all(map(_same, known, inputs)):
        return Graph(problem.points(x), weights, inverse)
    graph = Graph.factorized(problem, x, weights)
    _FACTORS[entries[0]] = [tensor.clone() for tensor in inputs], graph.inverse
    return graph


def _same(a: Tensor, b: Tensor) -> bool:
    return a.device == b.device and a.dtype == b.dtype and torch.equal(a, b)
