"""This module runs several methods on the same problems."""

import time
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Literal, get_args

import torch
from torch import Tensor

from torchsfp.methods import Method
from torchsfp.methods.presets import preset
from torchsfp.parts import Data
from torchsfp.problem import Problem
from torchsfp.solvers.jobs.solve import run_to_tolerance
from torchsfp.solvers.run.driver import Run
from torchsfp.solvers.run.solution import Solution

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Choice = Method | str | None
Cost = Literal["iterations", "products", "projections", "seconds"]
COSTS: tuple[Cost, ...] = get_args(Cost)


@dataclass(repr=False)
class Comparison:
    """This holds what `compare` found. Printed, it is a table."""

    solutions: dict[str, list[Solution]]
    """For each method, this has a solution of each problem."""
    seconds: dict[str, list[float]]
    """For each method, this has the time of each problem's whole batch, set-up included."""
    _reruns: dict[str, Callable[..., Run]]

    def __repr__(self) -> str:
        rows: list[tuple[str, ...]] = [("method", "solved", *COSTS, "residual")]
        for name, found in self.solutions.items():
            solved, iterations, residual = (_joined(found, field) for field in ("solved", "iterations", "residual"))
            counts = (str(sum(getattr(s, cost) for s in found)) for cost in ("products", "projections"))
            costs = f"{iterations.median():.0f}", *counts, f"{sum(self.seconds[name]):.3g}"
            rows.append((name, f"{solved.sum():.0f}/{len(solved)}", *costs, f"{residual.max():.2e}"))
        first, *others = (max(map(len, column)) for column in zip(*rows, strict=True))
        return "\n".join("  ".join([name.ljust(first), *map(str.rjust, cells, others)]) for name, *cells in rows)

    def ratios(self, cost: Cost = "iterations") -> dict[str, Tensor]:
        """Return each method's cost over the least of any method, (cases,), and infinite where it failed.

        For iterations each sample is a case. The other costs belong to a batch, so for them each problem is one.
        """
        if cost not in COSTS:
            raise ValueError(f"cost must be one of {', '.join(map(repr, COSTS))}, but is {cost!r}")
        rows = []
        for name, found in self.solutions.items():
            if cost == "iterations":
                spent, solved = _joined(found, "iterations").clamp(min=1), _joined(found, "solved") > 0
            else:
                values = self.seconds[name] if cost == "seconds" else [max(getattr(s, cost), 1) for s in found]
                spent, solved = (torch.tensor(v, device="cpu") for v in (values, [bool(s.solved.all()) for s in found]))
            rows.append(spent.double().masked_fill(~solved, torch.inf))
        least = torch.stack(rows).amin(0).nan_to_num(posinf=1.0)
        return {name: row / least for name, row in zip(self.solutions, rows, strict=True)}

    def plot_profiles(self, cost: Cost = "iterations", ax: "Axes | None" = None) -> "Axes":
        """Plot Dolan and Moré's profiles: the share of cases that a method solves within τ times the least cost."""
        ratios, ax = self.ratios(cost), _axes(ax)
        end = 1.2 * max(float(row.nan_to_num(posinf=1.0).max()) for row in ratios.values())
        for i, (name, row) in enumerate(ratios.items()):
            taus = [1.0, *row[row.isfinite()].sort().values.tolist(), end]
            ax.step(taus, [float((row <= tau).double().mean()) for tau in taus], _style(i), where="post", label=name)
        ax.set_xscale("log", base=2)
        ax.set(xlabel=f"τ: {cost} over the least", ylabel="share solved", xlim=(1, end), ylim=(-0.02, 1.02))
        ax.legend(fontsize="small")
        return ax

    def plot_convergence(self, ax: "Axes | None" = None) -> "Axes":
        """Plot the first problem's median residual at each iteration.

        It is solved again, unless it was run stepwise.
        """
        ax = _axes(ax)
        for i, (name, rerun) in enumerate(self._reruns.items()):
            if (history := self.solutions[name][0].history) is None:
                with torch.no_grad():
                    history = rerun(history=True).solution().history
            assert history is not None
            ax.semilogy(history.reshape(len(history), -1).nanmedian(1).values.cpu(), _style(i), label=name)
        ax.set(xlabel="iteration", ylabel="residual")
        ax.legend(fontsize="small")
        return ax


def _joined(solutions: list[Solution], field: str) -> Tensor:
    return torch.cat([getattr(solution, field).flatten().cpu().double() for solution in solutions])


def _style(index: int) -> str:
    """Choose a line style that changes after every ten curves, since Matplotlib has ten colours."""
    return ("-", "--", ":")[index // 10 % 3]


def _axes(given: "Axes | None") -> "Axes":
    from matplotlib import pyplot

    return pyplot.subplots()[1] if given is None else given


def _named(methods: Sequence[Choice] | Mapping[str, Choice]) -> dict[str, Method | None]:
    if isinstance(methods, (str, Method)) or not methods:
        raise ValueError(f"methods must be a list or a dict of methods, presets' names and None, but is {methods!r}")
    named: dict[str, Method | None] = {}
    for label, choice in methods.items() if isinstance(methods, Mapping) else [("", choice) for choice in methods]:
        method = preset(choice) if isinstance(choice, str) else choice
        name = label or getattr(method, "name", "default")
        named[f"{name} ({len(named) + 1})" if name in named else name] = method
    return named


def compare(
    problem: Problem | Sequence[Problem],
    methods: Sequence[Choice] | Mapping[str, Choice],
    *,
    x0: Data = None,
    rtol: float | None = None,
    atol: float | None = None,
    max_iterations: int = 10_000,
    x1: Data = None,
    stepwise: bool = False,
) -> Comparison:
    """Solve a problem, or each of a list, with each method, to one tolerance.

    The table has the median iterations of the samples, the total products, projections and seconds, and the largest
    residual.

    Args:
        problem: A problem, or a list of them.
        methods: Methods, presets' names, and `None` for the default of `solve`; as a dict, with your own labels.
        x0: As in `solve`, like `rtol`, `atol` and `max_iterations`.
        x1: A second start, for methods with inertia. The default method starts from it.
        stepwise: Test every iterate, and leave the tests out of the counts and the time, as a paper's table would.
            Otherwise the figures are those of `solve`, which tests every 5 to 25 iterations and counts that work.

    Returns:
        A `Comparison`, which prints as the table and draws the plots.

    Raises:
        ValueError: If there is no problem or no method.
    """
    problems = list(problem) if isinstance(problem, Sequence) else [problem]
    if not problems:
        raise ValueError("problem must be a Problem or a list of them, but is an empty list")
    runs = {
        name: [partial(run_to_tolerance, p, method, x0, x1, rtol=rtol, atol=atol) for p in problems]
        for name, method in _named(methods).items()
    }
    result = Comparison(
        {}, {}, {name: partial(calls[0], max_iterations=max_iterations) for name, calls in runs.items()}
    )
    with torch.no_grad():
        for calls in runs.values():  # A method that refuses the problem does so now, and none pays for a cold start.
            calls[0](max_iterations=2)
        for name, calls in runs.items():
            for call in calls:
                start = time.perf_counter()
                run = call(max_iterations=max_iterations, history=stepwise, stepwise=stepwise)
                result.solutions.setdefault(name, []).append(run.solution())
                result.seconds.setdefault(name, []).append(time.perf_counter() - start - run.checking_seconds)
    return result
