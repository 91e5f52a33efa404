"""The tuning of the first-order stages."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    # How long a stage runs.
    least_trial: int = 50
    """An easy dense problem, or a warm start, gets this many iterations of splitting before Newton's method."""
    least_whitened_trial: int = 200
    """Whitened equations get this many gradient steps."""
    pursuit_trial: int = 100
    """This many iterations of splitting give the pursuit of least ℓ1 a second guess."""
    float32_trial: int = 1000
    """An optimum under matrices is sought in float32 for this many iterations, and then in float64."""
    dear_factorization: int = 20
    """If a factorisation costs more gradient steps than this, as many as it costs are tried first."""
    rows_per_iteration: int = 12
    """A dense factorisation costs about a gradient step for so many rows."""
    large_sparse: int = 100_000
    large_sparse_cost: int = 300
    """From `large_sparse` non-zeros on, a sparse factorisation is taken to cost this many gradient steps."""
    search_budget: int = 1000
    """The iterations of a stage on sparsity or rank. More find more solutions, and delay giving up."""
    iterative_search_budget: int = 250
    """The same, if its linear systems need conjugate gradients."""
    first_window: int = 20
    """Progress is judged over at least this many iterations. A shorter window gives up sooner, and more often wrongly."""
    open_share: float = 0.9
    """Finished samples are dropped once no more than this share is open, since dropping copies the rest."""
    block: int = 10
    """A captured method is checked once in so many iterations. More spare checks, and overshoot the end by more."""

    # The stages of `solve`.
    relaxation: float = 1.6
    """Over-relaxation speeds Douglas–Rachford splitting up. At 2 it would no longer converge."""
    cautious_mixing: float = 0.09
    """The last stage takes this share of T at a time. Less converges for more maps, and more slowly."""
    fit_weight: float = 10.0
    """The misfit has this weight against C in the splitting for the best fit. It sets the speed, not the limit."""
    diverging: float = 30.0
    """Inertia is given up on a map once the residual has grown so much. Its usual ripples must stay below that."""


SETTINGS = Settings()
