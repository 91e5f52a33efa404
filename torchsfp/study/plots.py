"""This module draws the convergence plots and the performance profiles of a study."""

import io
from collections.abc import Iterator

from matplotlib.axes import Axes
from matplotlib.figure import Figure

from torchsfp.study.choices import DEFAULT
from torchsfp.study.comparison import COSTS, Comparison
from torchsfp.study.trials import Trial, common_trials

FORMATS = ("png", "pdf")
STYLES = ("-", "--", ":", "-.")
LEGEND_ROWS = 30
"""A legend starts a new column after this many entries."""
DIVERGED = 1e3
"""A convergence plot ends at this many times the first residual, so that one method's overflow flattens no other."""


def file_names(problems: list[str]) -> list[str]:
    """List all files that `draw` may yield."""
    stems = [*(f"convergence-{name}" for name in problems), *(f"profile-{cost}" for cost in COSTS)]
    return [f"{stem}.{kind}" for stem in stems for kind in FORMATS]


def draw(trials: list[Trial], labels: list[str], own: list[str]) -> Iterator[tuple[str, bytes]]:
    """Yield each file's name and content. The `own` methods stand out."""
    for name, trial in {trial.problem: trial for trial in reversed(trials) if trial.outcomes}.items():
        ax = trial.comparison.plot_convergence(_axes())
        first = next(iter(trial.comparison.solutions.values()))[0].history
        assert first is not None
        if ax.get_ylim()[1] > (top := DIVERGED * float(first[0].max())) > 0:
            ax.set_ylim(min(outcome.residual or top for outcome in trial.outcomes.values()) / 10, top)
        ax.set_xscale("symlog", linthresh=10)
        ax.set(title=name, xlim=(0, None))
        yield from _saved(ax, f"convergence-{name}", labels, own)
    common = common_trials(trials)
    for cost in COSTS if common else ():
        # The default method factorises, which no count shows, so only its time ranks beside the others'.
        ranked = [label for label in labels if label != DEFAULT or cost == "seconds"] or labels
        solutions = {label: [trial.comparison.solutions[label][0] for trial in common] for label in ranked}
        seconds = {label: [trial.comparison.seconds[label][0] for trial in common] for label in ranked}
        ax = Comparison(solutions, seconds, {}).plot_profiles(cost, _axes())
        ax.set(title=f"{len(common)} cases" if len(common) > 1 else common[0].problem)
        yield from _saved(ax, f"profile-{cost}", labels, own)


def _axes() -> Axes:
    return Figure(figsize=(8, 4.8), layout="constrained").subplots()


def _saved(ax: Axes, stem: str, labels: list[str], own: list[str]) -> Iterator[tuple[str, bytes]]:
    """Style a plot and render it. A method has the same line in every plot."""
    for line in ax.lines:
        label = str(line.get_label())
        place = labels.index(label)
        line.set(color=f"C{place % 10}", linestyle=STYLES[place // 10 % len(STYLES)], linewidth=1.2)
        if label in own:
            line.set(color="black", linestyle=STYLES[own.index(label) % len(STYLES)], linewidth=2.2, zorder=3)
    columns = -(-len(ax.lines) // LEGEND_ROWS)
    ax.legend(
        loc="upper left", bbox_to_anchor=(1, 1), fontsize="x-small", frameon=False, labelspacing=0.3, ncols=columns
    )
    for kind in FORMATS:
        ax.figure.savefig(content := io.BytesIO(), format=kind, dpi=130)  # type: ignore[union-attr]
        yield f"{stem}.{kind}", content.getvalue()
