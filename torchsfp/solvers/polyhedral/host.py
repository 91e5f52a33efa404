"""This is what the compiled stages share: a copy of a program on the host, and the way back from their results."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchsfp.linalg import epsilon
from torchsfp.objectives.terms import Term
from torchsfp.sets import Box, Point
from torchsfp.solvers.polyhedral.form import StandardForm
from torchsfp.solvers.run.driver import Array, Attempt, CheckResult, Run
from torchsfp.solvers.run.program import Estimate, Program
from torchsfp.solvers.run.tolerance import Violation


def host_copies(*tensors: Tensor) -> list[Array]:
    """Copy tensors to the host in float64, with one wait."""
    if not tensors[0].is_cpu:
        parts = torch.cat([t.flatten() for t in tensors]).cpu().split([t.numel() for t in tensors])
        tensors = tuple(part.view(t.shape) for part, t in zip(parts, tensors, strict=True))
    return [t.numpy(force=True).astype(np.float64, order="C") for t in tensors]


@dataclass(frozen=True)
class HostCopy:
    """This is a program's copy in NumPy arrays, as a compiled kernel takes it."""

    form: StandardForm
    bounds: Array
    curvature: Array | None
    rounding: float
    edges: Array
    """This says where the entries of each set begin and end."""
    boxes: bool
    """This says whether the sets are those entries' bounds and no more, so that a kernel can measure the distance to
    them.
    """

    @staticmethod
    def of(run: Run, bounds: Array, curvature: Array | None = None) -> "HostCopy":
        form = run.once(StandardForm.of)
        sets = [span for span in form.spans if not isinstance(span.g, Term)]
        edges = np.array([(span.entries.start, span.entries.stop) for span in sets])
        boxes = all(span.g.acts_as(Box) or span.g.acts_as(Point) for span in sets)
        return HostCopy(form, bounds, curvature, epsilon(run.x), edges, boxes)

    def tolerance(self, run: Run) -> tuple[float, float, float]:
        """Return the run's tolerance in the form that `judge` takes."""
        return run.rtol, -1.0 if run.atol is None else float(run.atol), self.rounding

    def estimate(self, program: Program, x: Tensor, v: Array, multipliers: Array) -> Estimate:
        """Build an estimate from the sets' multipliers."""
        if self.curvature is not None:
            multipliers[:, self.form.n :] += (self.curvature * v)[:, self.form.n :]
        return self.form.estimate(program, x, self.form.to_user(v), self.form.to_user(multipliers))

    def conclude(
        self, attempt: Attempt, x: Array, v: Array, y: Array, residuals: Array, verdicts: Array, steps: Array
    ) -> Array:
        """Finish the samples that are solved, and return which. Where `judge` is not sure, the true test decides."""
        solved, point, residual = (verdicts == 2) & self.boxes, self.form.to_user(x), self.form.to_user(residuals)
        if (doubtful := (verdicts > 0) & ~solved).any():
            found = attempt.examine(point)
            solved, residual = solved | (doubtful & found.solved), found.measure.residual
        attempt.note(steps, residual, solved)
        if attempt.program.optimizes:
            attempt.record(solved, self.estimate(attempt.program, point, v, y))
            attempt.run.on_face |= solved
        attempt.finish(solved, steps, CheckResult(point, Violation(residual, residual), solved, solved & False))
        return solved
