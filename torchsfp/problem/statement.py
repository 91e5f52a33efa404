"""`Problem` states the split feasibility problem."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchsfp.linalg import norm
from torchsfp.operators import Identity, Operator
from torchsfp.operators.difference import Difference
from torchsfp.operators.foreign import HostOperator, as_operator
from torchsfp.parts import Data, Part, Parts, forbid, is_literal, known, to_tensor
from torchsfp.problem.bound import BoundProblem, warn_of_column
from torchsfp.problem.equality import joined_operator, joined_sets
from torchsfp.problem.start import starting_point
from torchsfp.problem.whitening import whiten
from torchsfp.sets import ConvexSet, Point


def _listed(value: Any) -> list[Any]:
    return [] if value is None else list(value) if isinstance(value, (list, tuple, Parts)) else [value]


def listed_sets(value: Any, name: str) -> Parts[ConvexSet]:
    listed = _listed(value)
    for item in listed:
        if not isinstance(item, ConvexSet):
            raise TypeError(
                f"{name} must be a set or a list of sets, such as sets.Point(b), but has a {type(item).__name__}"
            )
    return Parts(listed)


def _operator(A: Any, C: Parts[ConvexSet], Q: Parts[ConvexSet]) -> Operator:
    """Convert A. One of NumPy's takes its shapes from the sets, and real points if C has only those."""
    operator = as_operator(A)
    if operator is A or not isinstance(operator, HostOperator):
        return operator
    real = not all(constraint.accepts_complex for constraint in C)
    return operator.fitted([S.point_shape() for S in C], [S.point_shape() for S in Q], real)


class Problem(Part):
    """A problem asks for an x in every C with Aⱼx in every Qⱼ, for a whole batch.

    Args:
        A: A dense or sparse matrix, an operator, a SciPy or PyLops `LinearOperator` or a deepinv physics; or a list
            with one of these for each Q. A problem with no Q needs none.
        C: A set or a list of sets. By default the whole space.
        Q: A set or a list of sets.
        weights: The positive βⱼ in f(x) = ½ Σ βⱼ dist(Aⱼx, Qⱼ)², one for each Q. By default 1 / their count.
        fixed_point: A map T of batches, to ask for Tx = x as well.

    Raises:
        ValueError: If shapes do not fit, tensors are on different devices, or a weight is not positive.
        TypeError: If C or Q holds something that is not a set.

    Example:
        >>> problem = sfp.Problem(torch.ones(1, 3), C=sets.Box(0, 1), Q=sets.Point(1.5))
        >>> sfp.solve(problem).x.round(decimals=3)
        tensor([0.5000, 0.5000, 0.5000])
    """

    weights: Tensor | list[float]

    def __init__(
        self,
        A: Any = None,
        C: ConvexSet | Sequence[ConvexSet] | None = None,
        Q: ConvexSet | Sequence[ConvexSet] | None = None,
        *,
        weights: Data = None,
        fixed_point: Callable[..., Tensor] | None = None,
    ) -> None:
        super().__init__()
        within, targets = listed_sets(C, "C"), listed_sets(Q, "Q")
        self.operators: Parts[Operator] = Parts([_operator(item, within, targets) for item in _listed(A)])
        self.C, self.Q = within, targets
        count = len(self.Q)
        if count == 0 and len(self.operators):
            raise ValueError("Q must be a set or a list of sets, but none was given: without Q, leave out A too")
        if count and not len(self.operators):
            raise ValueError("A must be given if Q is: for sets on x itself, pass them as C")
        if len(self.operators) != 1 and len(self.operators) != count:
            raise ValueError(
                f"A must be one operator or one for each Q, but has {len(self.operators)} for {count} sets"
            )
        if fixed_point is not None and not callable(fixed_point):
            raise TypeError(f"fixed_point must be a function, but is {type(fixed_point).__name__}")
        self.fixed_point = fixed_point
        if isinstance(weights, Tensor):
            self.hold("weights", weights, rank=1)
        else:
            self.weights = [1 / count for _ in self.Q] if weights is None else [float(w) for w in weights]
        if len(self.weights) != count or (isinstance(weights, Tensor) and weights.ndim != 1):
            raise ValueError(f"weights must have one entry for each of the {count} Q, but has {len(self.weights)}")
        self.check_if_readable()
        self._check_agreement()

    @staticmethod
    def split_equality(
        A: Any,
        B: Any,
        C: ConvexSet | Sequence[ConvexSet] | None = None,
        Q: ConvexSet | Sequence[ConvexSet] | None = None,
        *,
        shapes: Sequence[int | Sequence[int]] | None = None,
    ) -> "Problem":
        """Find x in C and y in Q with Ax = By, the split equality problem (Moudafi 2013).

        It is stated as a plain problem, whose unknown is x and y joined along the last dimension: that unknown lies in
        C × Q, and [A, -B] maps it to 0. If x and y differ in another dimension too, each sample is flattened first.

        Args:
            A: A matrix or an operator, as for `Problem`, which acts on x.
            B: The same for y.
            C: A set or a list of sets for x. By default the whole space.
            Q: The same for y.
            shapes: Those of one sample of x and of y, if neither the operators nor the sets' tensors settle them.

        Raises:
            ValueError: If Ax and By differ in shape, or the shapes of x and y are not known or do not fit their sets.

        Example:
            >>> A, B = torch.tensor([[1.0, 1.0]]), torch.tensor([[2.0]])
            >>> problem = sfp.Problem.split_equality(A, B, sets.Box(0, 1), sets.Box(1, 5))
            >>> sfp.solve(problem).x.split([2, 1], -1)
            (tensor([1., 1.]), tensor([1.]))
        """
        first, second = list(listed_sets(C, "C")), list(listed_sets(Q, "Q"))
        difference = joined_operator(as_operator(A), as_operator(B), first, second, shapes)
        for sets, shape, name, point in zip((first, second), difference.shapes, "CQ", "xy", strict=True):
            for constraint in sets:
                _check_sample(constraint, shape, name, point)
        return Problem(difference, joined_sets(first, second, difference.pieces), Point(0.0))

    def check_values(self) -> None:
        for weight in self.weights:
            forbid(not 0 < weight < math.inf, "weights must be positive and finite, but one is not")

    def _check_agreement(self) -> None:
        # A tensor that a part made for itself follows x to its device.
        tensors = [t for part in self.parts() for name, t, _ in part.held() if not (t.is_cpu and name in part.portable)]
        for tensor in tensors:
            if tensor.device != tensors[0].device:
                raise ValueError(
                    f"a problem's tensors must share one device, but are on {tensors[0].device} and {tensor.device}"
                )
        shapes = known([A.input_shape() for A in self.operators])
        if any(shape != shapes[0] for shape in shapes):
            raise ValueError(f"the operators in A must take the same x, but take samples of shapes {shapes}")
        for A, target in self.pairs():
            _check_sample(target, A.output_shape(), "Q", "Ax")
        for constraint in self.C:
            _check_sample(constraint, shapes[0] if shapes else None, "C", "x")

    def pairs(self) -> list[tuple[Operator, ConvexSet]]:
        """Pair each Q with its operator."""
        return [(self.operators[j % len(self.operators)], target) for j, target in enumerate(self.Q)]

    def placed(self, point: Data, name: str) -> Tensor:
        """Return a point as a tensor. One that is given as numbers goes to the problem's device."""
        tensor = to_tensor(point, name)
        held = self.tensors() if is_literal(point) else []
        return tensor.to(next((t for t in held if not t.is_cpu), held[0]).device) if held else tensor

    def bind(self, x0: Data = None, like: Sequence[ConvexSet] = ()) -> tuple[BoundProblem, Tensor]:
        """Return the problem made ready for one run, and the batch of starting points.

        The sets in `like` have a say in the shape and dtype of x, as those in C do, but constrain nothing.
        """
        given = None if x0 is None else self.placed(x0, "x0")
        x, batched = starting_point(list(self.C) + list(like), self.pairs(), given)
        bound = self.bind_like(x)
        bound.batched = batched
        return bound, bound.cast(x)

    def bind_like(self, x: Tensor) -> BoundProblem:
        """Return the problem made ready for a run on this whole batch, in its precision."""
        return BoundProblem.build(list(self.operators), list(self.C), list(self.Q), self.weights, self.fixed_point, x)

    def residual(self, x: Data) -> Tensor:
        """Return how far each sample of x (B, ...) is from being a solution, of shape (B,), differentiably.

        It is the largest of the distances from x to each C, from Aⱼx to Qⱼ, and from x to Tx, as in `Solution`.
        No true solution is needed, so it serves as a training loss.

        Example:
            >>> sfp.Problem(torch.eye(2), sets.Box(0, 1), sets.Point(0.0)).residual(torch.tensor([[3.0, 4.0]]))
            tensor([5.])
        """
        problem, points = self.bind(self.placed(x, "x"))
        return problem.unbatch(problem.residual(points))

    def selectable(self) -> bool:
        return self.fixed_point is None and super().selectable()

    def whitened(self) -> "Problem":
        """Return the same equations with orthonormal rows, on which most methods need far fewer iterations.

        It needs one dense matrix and Q a `Point`, and is differentiable. The solutions are the same; if there is
        none, the best fit changes.
        """
        if len(self.Q) != 1:
            raise ValueError(f"whitening needs one Q, but the problem has {len(self.Q)}")
        A = self.operators[0]
        A, target = whiten(self.bind()[0].operators[0] if isinstance(A, Difference) else A, self.Q[0])
        return Problem(A, list(self.C), target, weights=self.weights, fixed_point=self.fixed_point)

    def separation(self, certificate: Tensor | Sequence[Tensor]) -> tuple[Tensor, Tensor]:
        """Check a `Solution.certificate`. Returns `gap` and `leak`, each of shape (B,).

        Every solution x would obey leak·‖x‖ ≥ gap. So a positive gap with no leak proves that there is none, and with
        a leak of rounding size that any solution is longer than gap / leak.
        """
        multipliers = _listed(certificate)
        expected = len(self.Q) + max(len(self.C) - 1, 0)
        if len(multipliers) != expected:
            raise ValueError(f"certificate must have {expected} tensors, but has {len(multipliers)}")
        multipliers = [y[None] if y.ndim == 1 else y for y in multipliers]
        first, A = multipliers[0], self.operators[0] if len(self.Q) else Identity()
        shape = A.input_shape()
        origin = first.real.new_zeros(len(first), *shape) if shape else torch.zeros_like(A.adjoint(first))
        problem, origin = self.bind(origin)
        multipliers = problem.images(origin)[: problem.placeholders] + multipliers
        gap, leaked = problem.separation(multipliers)
        return gap, norm(leaked).flatten()


def require_problem(problem: object) -> None:
    if not isinstance(problem, Problem):
        raise TypeError(f"problem must be a torchsfp.Problem, but is {type(problem).__name__}")


def _check_sample(constraint: ConvexSet, sample: tuple[int, ...] | None, name: str, point: str) -> None:
    shape = constraint.point_shape()
    if sample is None or isinstance(getattr(constraint, "matrix", None), Tensor):
        return
    warn_of_column(constraint, sample)
    pairs = zip(shape[::-1], sample[::-1], strict=False)
    if len(shape) > len(sample) + 1 or any(own != 1 and own != other for own, other in pairs):
        raise ValueError(
            f"{name} is a {type(constraint).__name__} of shape {shape}, but {point} has samples of shape {sample}"
        )
