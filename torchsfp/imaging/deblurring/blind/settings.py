"""These settings tune the search for a kernel. They were chosen on simulated blurs of the training photos."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """Lengths are in the pixels of the current scale, and values in units in which the photo has `contrast`."""

    contrast: float = 0.2
    """The grey photo is scaled to this standard deviation."""
    coarsest: int = 36
    """The shorter side has this length at the first scale.

    A smaller one reaches longer blurs, but has too few edges.
    """
    ratio: float = 2**0.5
    """Each scale is this many times as fine as the last. Smaller steps are safer and slower."""
    largest: tuple[int, float] = (201, 0.25)
    """With no size given, the kernel's side is at most this, and at most this share of the photo's shorter side."""
    margin: tuple[int, float] = (3, 0.3)
    """At each scale the kernel may outgrow its radius by the larger of so many pixels and this share."""
    window: int = 512
    """This is the side of the part of a large photo that is used, unless the kernel is large too. It sets the time."""
    rounds: int = 14
    """Edges and kernel alternate this many times at each scale. More rounds are slower, and find fainter edges."""
    prices: tuple[float, float] = (1.25, 0.06)
    """These are the price of an edge in the first round and the last, over the gradient's energy to the power
    `adaptation`.
    """
    adaptation: float = 0.8
    """Textured photos need dearer edges, or else the photo explains itself with no blur."""
    stiffest: float = 10.0
    """The splitting for the edges stops at this stiffness. Less is faster, and leaves them softer."""
    ridge: tuple[float, float] = (0.05, 0.01)
    """These are the weights of ‖k‖² and ‖∇k‖², over the edges' energy. The second also grows with the noise."""
    iterations: int = 12
    """One fit takes this many iterations. Few suffice, since it starts from the last kernel."""
    total: float = 0.99
    """This is the simplex's total, over the one that fits best. Above 1, weight would spread over the background."""
    faint: tuple[float, float] = (0.035, 0.1)
    """Entries below this share of a typical one are dropped: during the search, and at its end."""
    speck: float = 0.02
    """A piece of the kernel that holds less of the weight, and lies apart, is dropped."""
    softness: float = 0.55
    """A sharp photo has a Gaussian blur of this standard deviation too. It is left out of the kernel."""
    saturated: float = 0.05
    """Up to this share of saturated pixels are lamps, and are left out. More are a white background."""
    lamp: float = 1.2
    """Beside them, what is so many times as bright as nearly all else is a lamp's streak too."""
    least_evidence: tuple[float, float] = (-0.1, -0.04)
    """A kernel with less evidence than this is given up, and the next scale starts afresh.

    The second is for the last but one.
    """
    runaway: tuple[float, float] = (0.8, 0.3)
    """A kernel that fills this share of the largest size, with this share of pixels as edges, mimics the scene."""
    even: float = 0.868
    """A photo whose gradients are this even has no edges. Gaussian noise has 0.886, and dense texture about 0.84."""
    fewest_edges: float = 10.0
    """Each pixel of the kernel needs this many edge pixels across the direction that has the fewest."""
    steepness_weight: float = 4.0
    sharp: float = 1.88
    """A photo looks sharp if the weight of its kernel's core and `steepness_weight` × its steepness sum to more."""
    largest_core: float = 0.68
    steepest: float = 0.43
    """One that looks sharp is so, if its core or its steepness exceeds these. Otherwise a trial decides."""
    steep: float = 0.3
    """A photo that no kernel suits is sharp if it is this steep. Otherwise there is no telling."""
    trial_iterations: int = 20
    trial_error: float = 0.15
    """A trial counts this share of the photo's gradient as noise, for the kernel's errors."""
    most_misfit: float = 5.0
    most_spread: float = 1.05
    """A trial with more misfit or spread refutes the kernel."""
    sure_spread: float = 1.0
    sure_change: float = 0.6
    """A trial with less of both confirms it, even in a photo that looks sharp, as one that was sharpened does."""


SETTINGS = Settings()
