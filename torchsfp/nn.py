"""Layers that enforce constraints."""

import json
import warnings
from typing import Any, Literal

import torch
from torch import Tensor, nn

from torchsfp.linalg import full_precision
from torchsfp.problem import Problem
from torchsfp.runtime import eager
from torchsfp.solvers.call import check_problem
from torchsfp.solvers.nearest.outline import filled, outline
from torchsfp.solvers.nearest.project import project

__all__ = ["Projection"]


class Projection(nn.Module):
    """`project` as a layer: maps u (B, ...) to the nearest x with x in C and Ax in Q, differentiably.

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

    def forward(self, u: Tensor, problem: Problem | None = None) -> Tensor:
        if (chosen := self.problem if problem is None else problem) is None:
            raise ValueError("Projection has no problem: pass one to the constructor, or call layer(u, problem)")
        options = {
            "on_failure": self.on_failure,
            "rtol": self.rtol,
            "atol": self.atol,
            "max_iterations": self.max_iterations,
        }
        if not torch.compiler.is_exporting():
            return _projected(u, chosen, **options)
        text, tensors = outline(chosen)
        return torch.ops.torchsfp.project(full_precision(u), tensors, text, json.dumps(options))


@eager
def _projected(u: Tensor, problem: Problem, on_failure: Any, **options: Any) -> Tensor:
    solution = project(u, problem, **options)
    if failed := [i for i, solved in enumerate(solution.solved.flatten().tolist()) if not solved]:
        shown = ", ".join(map(str, failed[:8])) + (", …" if len(failed) > 8 else "")
        message = f"Projection did not solve the samples {shown}:\n{solution.summary()}"
        if on_failure == "raise":
            raise RuntimeError(message)
        # With no registry, Python shows the warning every time, and not once for each text.
        warnings.warn_explicit(message, RuntimeWarning, __file__, 0, module=__name__)
    return solution.x


def _run_exported(u: Tensor, tensors: list[Tensor], problem: str, options: str) -> Tensor:
    """An exported program holds the layer as one operator, which builds its own graph as the layer does."""
    x = _projected(u, filled(problem, tensors), **json.loads(options))
    if x.shape != u.shape or x.dtype != u.dtype:
        raise ValueError(f"an exported Projection needs u of its result's shape {tuple(x.shape)} and {x.dtype}")
    return x


def _run_or_trace(u: Tensor, *arguments: Any) -> Tensor:
    if u.is_meta or type(u) not in (Tensor, nn.Parameter):
        with torch._C._AutoDispatchBelowAutograd():
            return torch.ops.torchsfp.project(u, *arguments)
    return _run_exported(u, *arguments)


_LIBRARY = torch.library.Library("torchsfp", "DEF")
_LIBRARY.define("project(Tensor u, Tensor[] tensors, str problem, str options) -> Tensor")
_LIBRARY.impl("project", _run_exported, "CompositeExplicitAutograd")
_LIBRARY.impl("project", _run_or_trace, "Autograd")
_LIBRARY.impl("project", lambda u, *_: u.new_empty(u.shape), "Meta")
