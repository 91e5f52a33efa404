"""Douglas–Rachford splitting for the solution nearest to a point."""

from dataclasses import replace

import torch
from torch import Tensor

from torchsfp.linalg import add_all, as_tensor, epsilon, inner, per_sample, safe_divide, scaled
from torchsfp.methods import DouglasRachford
from torchsfp.methods.graph import Graph
from torchsfp.methods.iteration import Iteration, State
from torchsfp.problem import BoundProblem
from torchsfp.solvers.anderson import extrapolate
from torchsfp.solvers.driver import Run, Stage
from torchsfp.solvers.scaling import EQUALITY
from torchsfp.solvers.stopping import Tolerance, length

RELAXATION = 1.4
CYCLE = 10
FURTHEST = 1e4
"""The longest extrapolation, in steps."""
PENALTY_RANGE = (1e-3, 1e8)
ENTRY_SLACK = 100
"""How many times its tolerance an entry may still be moving, once the whole point has settled."""


def prox_arguments(graph: Graph, blocks: list[Tensor], u: Tensor, penalty: Tensor) -> tuple[list[Tensor], list[Tensor]]:
    """The point s that each set projects, and the stiffness k for which k(s - Ps) is the set's multiplier.

    The objective ½‖x - u‖² joins the first set, whose point it draws towards u.
    """
    stiffness = [weight * per_sample(penalty, block) for weight, block in zip(graph.weights, blocks, strict=True)]
    stiffness[0] = stiffness[0] + 1
    return [torch.addcdiv(blocks[0], u - blocks[0], stiffness[0]), *blocks[1:]], stiffness


class NearestPoint(DouglasRachford):
    """Minimises ½‖x - u‖² over the solutions of a problem that has a set C, from the packed point `w`.

    Each sample's metric is the graph's times a penalty ρ. The projection onto the graph does not depend on ρ, so ρ
    adapts without a new factorisation, ever more rarely, to the ratio of how far multipliers and points have moved.
    The last iteration of each cycle starts from Anderson's extrapolation of the others.
    """

    def __init__(self, graph: Graph, w: Tensor, penalty: Tensor) -> None:
        super().__init__(graph=lambda *_: graph, relaxation=RELAXATION)
        self.w, self.penalty = w, penalty
        self.name = "Douglas–Rachford splitting for the nearest point"

    @classmethod
    def attempt(cls, run: Run, graph: Graph) -> None:
        """Solve the run's pending samples from the "w" and "penalty" in its state, which get the final ones."""

        def stage(part: BoundProblem, x: Tensor, index: Tensor) -> Stage:
            w, penalty = run.state["w"][index], run.state["penalty"][index]
            return NearestStage(cls(graph.select(index, x.ndim), w, penalty), part)

        run.attempt(stage)

    def start(self, problem: BoundProblem, x0: Tensor, x1: Tensor) -> State:
        memory = super().start(problem, x0, x1).memory | {"u": x0, "penalty": self.penalty}
        return State(1, self.w, self.w, memory)

    def project(self, problem: BoundProblem, blocks: list[Tensor], it: Iteration) -> list[Tensor]:
        arguments, _ = prox_arguments(it.memory["graph"], blocks, it.memory["u"], it.memory["penalty"])
        return super().project(problem, arguments, it)

    def advance(self, problem: BoundProblem, state: State) -> State:
        n = state.n
        if n % (10 if n <= 100 else 2 ** (n.bit_length() - 2)) == 0:
            state = self.rebalanced(problem, state)
        turn = n % CYCLE
        state.memory[f"trail {turn}"] = state.x
        return (
            self._extrapolated(problem, state) if turn == CYCLE - 1 and n > CYCLE else super().advance(problem, state)
        )

    def _extrapolated(self, problem: BoundProblem, state: State) -> State:
        """An iteration from Anderson's point of the cycle, undone in the samples where it moves more than the last."""
        graph = state.memory["graph"]
        trail = [state.memory.pop(f"trail {turn}") for turn in range(CYCLE)]
        roots = graph.pack(graph.weighted(graph.unpack(torch.ones_like(state.x)))).real.sqrt()
        last = length(roots * (state.x - state.previous))[:, None]
        w = extrapolate(trail, roots)
        w = torch.where(length(roots * (w - state.x))[:, None] <= FURTHEST * last, w, state.x)
        moved = super().advance(problem, replace(state, x=w, previous=w))
        shorter = length(roots * (moved.x - w))[:, None] <= last
        return replace(moved, x=torch.where(shorter, moved.x, state.x))

    def rebalanced(self, problem: BoundProblem, state: State) -> State:
        memory, graph = dict(state.memory), state.memory["graph"]
        y = graph.pack(self.project(problem, graph.unpack(state.x), Iteration(state, 1.0)))
        penalty = memory["penalty"][:, None]
        multiplier = penalty * (state.x - y)
        if "last multiplier" in memory:
            dual, primal = (
                _size(graph, graph.unpack(d)) for d in (multiplier - memory["last multiplier"], y - memory["last y"])
            )
            moving = torch.minimum(primal, dual / penalty) > 100 * epsilon(y) * _size(
                graph, graph.unpack(state.x * 0.1)
            )
            change = torch.where(moving, safe_divide(dual, penalty * primal, 1.0).sqrt().clamp(0.2, 5), 1.0)
            penalty = (penalty * change).clamp(*PENALTY_RANGE)
        memory.update({"last multiplier": multiplier, "last y": y, "penalty": penalty[:, 0]})
        w = y + multiplier / penalty  # The same y and multipliers, in the new metric.
        return replace(state, x=w, previous=w, memory=memory)


def _size(graph: Graph, blocks: list[Tensor]) -> Tensor:
    """The norm in the graph's metric, (B, 1)."""
    return add_all([inner(a, b).reshape(-1, 1) for a, b in zip(blocks, graph.weighted(blocks), strict=True)]).sqrt()


class NearestStage(Stage):
    """Solved means that the conditions for a minimum hold too."""

    waits_for_rest = False

    def is_check(self, n: int) -> bool:
        """Most of a cycle's progress comes at its end."""
        return super().is_check(n) and (n < CYCLE or n % CYCLE == 0)

    def accepts(self, state: State, tolerance: Tolerance, problem: BoundProblem) -> Tensor:
        """The sets' points y and the graph's points v agree, and x - u + ΣAⱼ*λⱼ, which is ρΣAⱼ*Wⱼ(yⱼ - vⱼ), vanishes.

        An equation's multiplier is free, so its part of that sum, which is mostly magnified rounding, does not count.
        """
        memory = state.memory
        graph, x, far = memory["graph"], memory["x"], length(memory["u"])
        gaps, points = graph.unpack(memory["y"] - memory["v"]), graph.unpack(memory["v"])
        equal = [
            as_tensor(S.equalities(gap), gap).to(gap.real.dtype) for S, gap in zip(problem.sets, gaps, strict=True)
        ]
        apart = _size(graph, [(1 - e + e * EQUALITY**-0.5) * gap for e, gap in zip(equal, gaps, strict=True)])[:, 0]
        allowed = tolerance.atol[0] + tolerance.rtol * (length(x) + 0.01 * far) + 10 * epsilon(x) * far
        if not (close := apart <= allowed).any():
            return close
        slope, scale = (
            memory["penalty"]
            * length(graph.pull(problem, [scaled(1 - e, b) for e, b in zip(equal, blocks, strict=True)]))
            for blocks in (gaps, points)
        )
        close = close & (slope <= allowed + 4 * epsilon(x) * scale)
        for k, (point, gap) in enumerate(zip(points, gaps, strict=True)):
            if close.any():  # A large entry of x must not excuse the others from being nearest.
                close = close & (tolerance.excess(problem, k, x, point + gap, gap) <= ENTRY_SLACK)
        return close

    def kept(self, state: State) -> dict[str, Tensor]:
        return {"w": state.x, "penalty": state.memory["penalty"]}
