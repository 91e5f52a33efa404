"""The stages of `project`, and whose derivative each sample gets."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchsfp.linalg import per_sample
from torchsfp.parts import Data, to_tensor
from torchsfp.problem import BoundProblem, Problem
from torchsfp.solvers.driver import Attempt, Row, Run, always, send
from torchsfp.solvers.nearest.factor_cache import cached_graph
from torchsfp.solvers.nearest.implicit import Optimum, warn_of_inexact
from torchsfp.solvers.nearest.newton import Newton
from torchsfp.solvers.nearest.splitting import Nearest
from torchsfp.solvers.polyhedra.cost import newton_cost
from torchsfp.solvers.polyhedra.form import Polyhedron
from torchsfp.solvers.scaling import splitting_weights
from torchsfp.solvers.solution import Solution, Status

CHEAP_TRIAL = 100
"""Where a factorisation is worth more iterations than this, a point is too weak a guess of the face to try first."""


@dataclass
class Warm:
    """What a run leaves for the next: the splitting's packed point and penalty, and a polyhedron's multipliers."""

    w: Tensor | None = None
    penalty: Tensor | None = None
    multipliers: Tensor | None = None


class Search:
    """One call of `project`. Each of its two solvers is set up when a sample first needs it."""

    def __init__(
        self, source: Problem, run: Run, u: Tensor, traced: tuple[BoundProblem, Tensor] | None, x0: Solution | Data
    ) -> None:
        """`traced` is the problem and u, bound with a graph."""
        self.source, self.run, self.u, self.traced = source, run, u, traced
        self.cost, self.warm, self.start, self.trusted = newton_cost(run.problem), Warm(), None, None
        if x0 is not None:
            self.start = x0.x if isinstance(x0, Solution) else to_tensor(x0, "x0")
            if self.start.shape not in (u.shape, u.shape[1:]):
                raise ValueError(f"x0 has shape {tuple(self.start.shape)}, but must have u's shape {tuple(u.shape)}")
            self.start = self.start.detach().to(u).expand_as(u)
            # A sample starts cold if u is a solution, or if its warm start had failed.
            self.trusted = send(run.pending, u) & self.start.flatten(1).isfinite().all(1)
        if isinstance(x0, Solution) and self.trusted is not None:
            self.warm = x0._warm if isinstance(x0._warm, Warm) else Warm()
            self.trusted &= (x0.solved | (x0.status == Status.MAX_ITERATIONS)).to(u.device)
        self._splitting: Nearest | None = None
        self._newton: Newton | None = None
        self.by_newton = np.full(len(u), self.cost is not None and self.cost.iterations == 0)

    def plan(self) -> list[Row]:
        cheap, trial = self.cost is not None, 0 if self.cost is None else self.cost.iterations
        return [
            Row(
                lambda _: (
                    cheap and self.start is not None and (trial <= CHEAP_TRIAL or self.warm.multipliers is not None)
                ),
                self._from_warm_start,
            ),
            Row(lambda _: trial > 0, partial(self._split, budget=trial)),
            Row(lambda _: trial > 0, self._from_splitting),
            Row(lambda _: cheap, self._from_inside),
            Row(always, self._split),
        ]

    @property
    def newton(self) -> Newton:
        if self._newton is None:
            with torch.set_grad_enabled(self.traced is not None):
                form = Polyhedron.of(self.run.problem if self.traced is None else self.traced[0], self.u)
            self._newton = Newton(form, self.run.tolerance, self.u)
        return self._newton

    @property
    def splitting(self) -> Nearest:
        if self._splitting is None:
            problem, u, warm = self.run.problem, self.u, self.warm
            graph = cached_graph(self.source, problem, u, splitting_weights(problem, u, scale_columns=False))
            w, penalty = graph.pack(problem.points(u)), u.real.new_ones(len(u))
            if self.start is not None and self.trusted is not None:
                whole = warm.w is not None and warm.w.shape == w.shape
                given = warm.w.to(w) if whole and warm.w is not None else graph.pack(problem.points(self.start))
                trusted = self.trusted & given.isfinite().all(1)
                w = torch.where(trusted[:, None], given, w)
                penalty = (
                    torch.where(trusted, warm.penalty.to(penalty), penalty)
                    if whole and warm.penalty is not None
                    else penalty
                )
            self._splitting = Nearest(graph, u, w, penalty)
        return self._splitting

    def _claim(self, attempt: Attempt, by_newton: bool) -> None:
        self.by_newton[attempt.places[attempt.running]] = by_newton

    def _split(self, attempt: Attempt, budget: int | None = None) -> None:
        self._claim(attempt, False)
        self.splitting.run(attempt, budget)

    def _from_warm_start(self, attempt: Attempt) -> None:
        assert self.start is not None
        assert self.trusted is not None
        self._claim(attempt, True)
        known = self.warm.multipliers
        if known is not None and known.shape == self.newton.form.lower.shape:
            self.newton.guess_from_multipliers(known.to(self.u) * self.trusted[:, None])
        else:
            self.newton.guess_from_points(attempt.places, self.run.problem.points(self.start))
        self.newton.from_guess(attempt)

    def _from_splitting(self, attempt: Attempt) -> None:
        self._claim(attempt, True)
        points = [S.nearest(s) for S, s in zip(self.run.problem.sets, self.splitting.arguments()[0], strict=True)]
        self.newton.guess_from_points(attempt.places, points)
        self.newton.from_guess(attempt)

    def _from_inside(self, attempt: Attempt) -> None:
        self._claim(attempt, True)
        self.newton.from_inside(attempt)

    def result(self) -> Tensor:
        """x, with its graph. A sample that is infeasible or not finite has gradient 0."""
        run, x = self.run, self.run.x
        if self.traced is None:
            return x
        problem, u = self.traced
        lost = (run.status == Status.INFEASIBLE) | (run.status == Status.NOT_FINITE)
        usable = ~(lost | (self.by_newton & (run.status == Status.STALLED)))
        exact, rest = usable & self.by_newton, usable & ~self.by_newton
        if self.by_newton.any():
            warn = partial(warn_of_inexact, exact & (run.status != Status.SOLVED), "which were not solved")
            with torch.no_grad():
                newton = self.newton
            x = newton.differentiable(x, u, exact, warn)
            if not rest.any():
                return x
        with torch.no_grad():
            optimum = Optimum(
                run.problem.snapshot(), self.splitting, run.x, rest, run.tolerance.rtol, run.max_iterations
            )
        split = optimum.differentiable(problem, u)
        return torch.where(per_sample(send(rest, x), x), split, x) if exact.any() else split

    def warm_start(self) -> Warm:
        warm = Warm() if self._splitting is None else Warm(self._splitting.w, self._splitting.penalty)
        if self._newton is not None:
            warm.multipliers = self._newton.user_multipliers(self.u)
        return warm
