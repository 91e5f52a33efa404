"""This module wraps `project` and `minimize` as PyTorch modules."""

import json
import warnings
from typing import Any, Literal

import torch
from torch import Tensor, nn

from torchsfp.internals import below_autograd, exporting
from torchsfp.linalg import full_precision
from torchsfp.nn.outline import filled, outline
from torchsfp.objectives import Linear, Objective
from torchsfp.problem import Problem
from torchsfp.runtime import eager
from torchsfp.solvers.jobs.call import check_problem
from torchsfp.solvers.jobs.minimize import minimize
from torchsfp.solvers.jobs.project import project
from torchsfp.solvers.run.solution import Solution


class _Layer(nn.Module):
    """A layer holds a problem, if it is given one, and the options of its job."""

    def __init__(
        self,
        problem: Problem | None = None,
        *,
        on_failure: Literal["warn", "raise"] = "warn",
        rtol: float | None = None,
        atol: float | None = None,
        max_iterations: int = 10_000,
    ) -> None:
        super().__init__()
        if problem is not None:
            check_problem(problem)
        if on_failure not in ("warn", "raise"):
            raise ValueError(f"on_failure must be 'warn' or 'raise', but is {on_failure!r}")
        self.problem, self.on_failure = problem, on_failure
        self.rtol, self.atol, self.max_iterations = rtol, atol, max_iterations

    def _options(self) -> dict[str, Any]:
        return {name: getattr(self, name) for name in ("on_failure", "rtol", "atol", "max_iterations")}


class Projection(_Layer):
    """This layer maps u (B, ...) to the nearest x with x in C and Ax in Q, differentiably, by `project`.

    Args:
        problem: Held as a submodule, so that the layer fits in `nn.Sequential`. Or pass one with each call.
        on_failure: Whether to "warn" or to "raise" a `RuntimeError` if a sample is not solved.
        rtol: As in `project`, like `atol` and `max_iterations`.

    Raises:
        ValueError: As `project` does, and if there is no problem.

    Example:
        >>> shares = sfp.Problem(torch.ones(1, 10), C=sets.Box(0, 0.3), Q=sets.Point(1.0))
        >>> torch.nn.Sequential(torch.nn.Linear(4, 10), sfp.nn.Projection(shares))(torch.randn(32, 4)).shape
        torch.Size([32, 10])
    """

    def forward(self, u: Tensor, problem: Problem | None = None) -> Tensor:
        if (chosen := self.problem if problem is None else problem) is None:
            raise ValueError("Projection has no problem: pass one to the constructor, or call layer(u, problem)")
        if not exporting():
            return _projected(u, chosen, **self._options())
        text, tensors = outline(chosen)
        return torch.ops.torchsfp.project(full_precision(u), tensors, text, json.dumps(self._options()))


class Minimization(_Layer):
    """This layer returns the solution x (B, ...) of least objective, differentiably, by `minimize`.

    The objective and the problem are each given here, or with each call, in either order. What is given here is held
    as a submodule, so its parameters are learned. A call may also give a tensor q, which adds `Linear(q)` to the
    objective; with that the layer fits in `nn.Sequential`.

    Args:
        objective: One of `torchsfp.objectives`.
        problem: The constraints.
        on_failure: As in `Projection`, like `rtol`, `atol` and `max_iterations`.

    Raises:
        ValueError: As `minimize` does, and if there is no objective or no problem.
        TypeError: If an argument is none of these.
        RuntimeError: Under `torch.export`.

    Example:
        >>> shares = sfp.Problem(torch.ones(1, 3), C=sets.Box(0), Q=sets.Point(1.0))
        >>> sfp.nn.Minimization(objectives.Quadratic(torch.eye(3)), shares)(torch.tensor([[-1.0, -0.5, 1.0]]))
        tensor([[0.7500, 0.2500, 0.0000]])
    """

    def __init__(
        self,
        objective: Objective | Problem | None = None,
        problem: Objective | Problem | None = None,
        *,
        on_failure: Literal["warn", "raise"] = "warn",
        rtol: float | None = None,
        atol: float | None = None,
        max_iterations: int = 10_000,
    ) -> None:
        own, constraints = _by_kind(objective, problem)
        if isinstance(own, Tensor):
            raise TypeError("Minimization holds an objective, not a tensor: wrap it in objectives.Linear")
        super().__init__(constraints, on_failure=on_failure, rtol=rtol, atol=atol, max_iterations=max_iterations)
        self.objective = own

    def forward(self, objective: Objective | Tensor | Problem | None = None, problem: Any = None) -> Tensor:
        if exporting():
            raise RuntimeError("Minimization cannot be exported: export the network before it, or use Projection")
        return self._minimized(*_by_kind(objective, problem))

    @eager
    def _minimized(self, given: Objective | Tensor | None, problem: Problem | None) -> Tensor:
        if isinstance(given, Tensor):
            given = Linear(full_precision(given)) + self.objective if self.objective else Linear(full_precision(given))
        objective, problem, options = given or self.objective, problem or self.problem, self._options()
        if objective is None or problem is None:
            missing = "objective" if objective is None else "problem"
            raise ValueError(f"Minimization has no {missing}: pass one to the constructor, or with the call")
        del options["on_failure"]
        return _checked("Minimization", minimize(objective, problem, differentiable=True, **options), self.on_failure)


def _by_kind(first: Any, second: Any) -> tuple[Objective | Tensor | None, Problem | None]:
    objective, problem = (second, first) if isinstance(first, Problem) else (first, second)
    if not (isinstance(objective, Objective | Tensor | None) and isinstance(problem, Problem | None)):
        found = f"{type(first).__name__} and {type(second).__name__}"
        raise TypeError(f"Minimization takes an objective and a Problem, but got {found}")
    return objective, problem


def _checked(layer: str, solution: Solution, on_failure: str) -> Tensor:
    if not (solved := solution.solved).all():
        failed = (~solved).flatten().nonzero()[:, 0].tolist()
        shown = ", ".join(map(str, failed[:8])) + (", …" if len(failed) > 8 else "")
        message = f"{layer} did not solve the samples {shown}:\n{solution.summary()}"
        if on_failure == "raise":
            raise RuntimeError(message)
        # With no registry, Python shows the warning every time, and not once for each text.
        warnings.warn_explicit(message, RuntimeWarning, __file__, 0, module="torchsfp.nn")
    return solution.x


@eager
def _projected(u: Tensor, problem: Problem, on_failure: str, **options: Any) -> Tensor:
    return _checked("Projection", project(u, problem, **options), on_failure)


def _run_exported(u: Tensor, tensors: list[Tensor], problem: str, options: str) -> Tensor:
    """Run the one operator that stands for the layer in an exported program.

    It builds its own graph, as the layer does.
    """
    x = _projected(u, filled(problem, tensors), **json.loads(options))
    if x.shape != u.shape or x.dtype != u.dtype:
        raise ValueError(f"an exported Projection needs u of its result's shape {tuple(x.shape)} and {x.dtype}")
    return x


def _run_or_trace(u: Tensor, *arguments: Any) -> Tensor:
    if u.is_meta or type(u) not in (Tensor, nn.Parameter):
        with below_autograd():
            x = torch.ops.torchsfp.project(u, *arguments)
        return x.clone() if x.is_inference() else x  # As the fallback of `below_autograd` leaves it.
    return _run_exported(u, *arguments)


_LIBRARY = torch.library.Library("torchsfp", "DEF")
_LIBRARY.define("project(Tensor u, Tensor[] tensors, str problem, str options) -> Tensor")
_LIBRARY.impl("project", _run_exported, "CompositeExplicitAutograd")
_LIBRARY.impl("project", _run_or_trace, "Autograd")
_LIBRARY.impl("project", lambda u, *_: u.new_empty(u.shape), "Meta")
