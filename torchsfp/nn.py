"""Layers that enforce constraints."""

import warnings
from typing import Literal

from torch import Tensor, nn

from torchsfp.problem import Problem
from torchsfp.runtime import eager
from torchsfp.solvers.projection import project
from torchsfp.solvers.solve import check_problem

__all__ = ["Projection"]


class Projection(nn.Module):
    """`project` as a layer: maps u (B, ...) to the nearest x with x in C and Ax in Q, differentiably.

    Args:
        problem: Held as a submodule, so that the layer fits in `nn.Sequential`. Or pass one with each call.
        on_failure: Whether to "warn" or to "raise" a `RuntimeError` if a sample is not solved.
        rtol: As in `project`, like `atol` and `max_iterations`.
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

    @eager
    def forward(self, u: Tensor, problem: Problem | None = None) -> Tensor:
        if (chosen := self.problem if problem is None else problem) is None:
            raise ValueError("Projection has no problem: pass one to the constructor, or call layer(u, problem)")
        solution = project(u, chosen, rtol=self.rtol, atol=self.atol, max_iterations=self.max_iterations)
        if failed := (~solution.solved).flatten().nonzero().flatten().tolist():
            shown = ", ".join(map(str, failed[:8])) + (", …" if len(failed) > 8 else "")
            message = f"Projection did not solve the samples {shown}:\n{solution.summary()}"
            if self.on_failure == "raise":
                raise RuntimeError(message)
            # With no registry, Python shows the warning every time, and not once for each text.
            warnings.warn_explicit(message, RuntimeWarning, __file__, 0, module=__name__)
        return solution.x
