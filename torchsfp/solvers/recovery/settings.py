"""The tuning of the methods for sparse vectors and matrices of low rank."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    # The pursuit of the least ℓ1 norm, for m equations.
    rounds: int = 20
    fitting_rounds: int = 9
    """A later stage takes over after `rounds` for the least ℓ1 norm, and after these for any point of an ℓ1 ball."""
    first_share: float = 0.1
    growth: float = 0.03
    most_share: float = 0.9
    """In round n the support has at most (first_share + growth·n)·m entries, and never more than this share of m."""
    pinned: float = 0.85
    """Off the support, a dual entry that is larger than this is held at it. Each round takes it half way to 1."""
    most_pinned: float = 0.995
    """That level stops here, short of 1, so that the dual point stays strictly feasible."""
    exact_misfit: float = 30
    """A misfit of this many rounding errors counts as none. With fewer, rounding would hide exact fits."""
    largest_homotopy: int = 2**19
    """For a matrix with more entries, rounds of least squares are faster than changing one entry at a time."""

    # Subspace pursuit, for k non-zeros.
    growths: tuple[float, ...] = (1 / 3, 1, 1 / 32)
    """In each attempt the support grows by this share of k a round: quickest, for equal entries, for unequal ones."""
    swapped: float = 1 / 3
    """A round tries this share of k in the place of a full support's weakest entries."""
    progress: float = 0.999
    """A round that does not bring the squared misfit below this share has found nothing."""
    most_rounds: int = 100
    """An attempt, or the Gauss–Newton method, ends after this many rounds."""
    clear_margin: float = 4.0
    clear_share: float = 0.75
    """A fit outside the ball is final if this share of its entries exceed the noise threshold by `clear_margin`."""
    most_coherence: float = 0.6
    """No other column may then have a larger cosine with one of theirs. Less sends more samples to slow stages."""

    # The Gauss–Newton method for a low rank.
    rounds_per_rank: int = 2
    rank_growth: float = 1.5
    """The rank grows from 1, by at least 1 at a time. Growing slowly finds small singular values beside large ones."""
    damping: float = 0.3
    """The damping over ‖A‖² and the relative misfit. More slows the first rounds, and needs fewer measurements."""
    cg_iterations: int = 30
    cg_rtol: float = 0.03
    """The conjugate gradients of a round. A rough step is cheaper, and the next round corrects it."""


SETTINGS = Settings()
