"""Douglas–Rachford splitting for the solution nearest to a point."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsfp.linalg import Scalar, as_tensor, epsilon, scaled
from torchsfp.methods.graph import Graph
from torchsfp.methods.iteration import State
from torchsfp.methods.splitting import Split
from torchsfp.proximal import Proximal
from torchsfp.runtime import possibly
from torchsfp.solvers.driver import Array, Attempt
from torchsfp.solvers.iterative import Iterative
from torchsfp.solvers.scaling import EQUALITY
from torchsfp.solvers.splitting import CYCLE, AdaptiveSplitting, Penalty, metric_norm, stiffnesses
from torchsfp.solvers.stopping import length

ENTRY_SLACK = 100
"""How many times its tolerance an entry may still be moving, once the whole point has settled."""


class Drawn(Proximal):
    """g(x) + ½‖x - u‖²."""

    u: Tensor

    def __init__(self, g: Proximal, u: Tensor) -> None:
        super().__init__()
        self.g = g
        self.hold("u", u)

    def prox(self, v: Tensor, stiffness: Scalar) -> Tensor:
        return self.g.prox(*drawn(v, stiffness, self.u))


def drawn(v: Tensor, stiffness: Scalar, u: Tensor) -> tuple[Tensor, Tensor]:
    total = as_tensor(stiffness + 1, v)
    return torch.addcdiv(v, u - v, total), total


@dataclass
class Nearest:
    """A splitting for a whole batch: the packed point and the penalty that it starts from, and then ended at."""

    graph: Graph
    u: Tensor
    w: Tensor
    penalty: Tensor

    def arguments(self) -> tuple[list[Tensor], list[Tensor]]:
        """The point s that each set projects, and the stiffness k for which k(s - Ps) is the set's multiplier."""
        blocks, stiffness = self.graph.unpack(self.w), stiffnesses(self.graph, self.penalty)
        blocks[0], stiffness[0] = drawn(blocks[0], stiffness[0], self.u)
        return blocks, stiffness

    def run(self, attempt: Attempt, budget: int | None = None, maps: Sequence[Proximal] | None = None) -> None:
        """`maps`, for the whole batch, stand in for the sets. The objective joins the first."""
        index, ndim = attempt.index, self.u.ndim
        if maps is None:
            maps = attempt.problem.sets
        elif len(index) < len(self.u):
            maps = [g.select(index, len(shape) + 1) for g, shape in zip(maps, self.graph.shapes, strict=True)]
        u, name = self.u[index], "Douglas–Rachford splitting for the nearest point"
        method = AdaptiveSplitting(
            name, self.graph.select(index, ndim), [Drawn(maps[0], u), *maps[1:]], self.w[index], self.penalty[index]
        )
        attempt.x = u
        _Stage(method, attempt.problem, budget, self).run(attempt)


@dataclass
class _Stage(Iterative):
    """Solved means that the conditions for a minimum hold too."""

    whole: Nearest = None  # type: ignore[assignment]
    waits_for_rest = False

    def is_check(self, n: int) -> bool:
        """Most of a cycle's progress comes at its end."""
        return super().is_check(n) and (n < CYCLE or n % CYCLE == 0)

    def accepts(self, attempt: Attempt, state: State, x: Tensor, feasible: Tensor) -> Tensor:
        """The sets' points y and the graph's points v agree, and x - u + ΣAⱼ*λⱼ, which is ρΣAⱼ*Wⱼ(yⱼ - vⱼ), vanishes.

        An equation's multiplier is free, so its part of that sum, which is mostly magnified rounding, does not count.
        """
        split, problem, tolerance = state.recall(Split), attempt.problem, attempt.tolerance
        graph, x, far = split.graph, split.x, length(attempt.x)
        gaps, points = graph.unpack(split.y - split.v), graph.unpack(split.v)
        equal = [
            as_tensor(S.equalities(gap), gap).to(gap.real.dtype) for S, gap in zip(problem.sets, gaps, strict=True)
        ]
        apart = metric_norm(graph, [(1 - e + e * EQUALITY**-0.5) * gap for e, gap in zip(equal, gaps, strict=True)])
        allowed = tolerance.atol[0] + tolerance.rtol * (length(x) + 0.01 * far) + 10 * epsilon(x) * far
        if not possibly(close := feasible & (apart[:, 0] <= allowed)):
            return close
        slope, scale = (
            state.recall(Penalty).value
            * length(graph.pull(problem, [scaled(1 - e, b) for e, b in zip(equal, blocks, strict=True)]))
            for blocks in (gaps, points)
        )
        close = close & (slope <= allowed + 4 * epsilon(x) * scale)
        for k, (point, gap) in enumerate(zip(points, gaps, strict=True)):
            if possibly(close):  # A large entry of x must not excuse the others from being nearest.
                close = close & (tolerance.excess(problem, k, x, point + gap, -gap, close) <= ENTRY_SLACK)
        return close

    def finished(self, attempt: Attempt, rows: Array, state: State) -> None:
        attempt.store(rows, (self.whole.w, state.x), (self.whole.penalty, state.recall(Penalty).value))
