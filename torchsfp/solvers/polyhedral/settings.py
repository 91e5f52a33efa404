"""The tuning of the methods for polyhedra. The kernels get theirs from here too."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Settings:
    """Sizes are in balanced units, in which rows and columns have norm 1 and multipliers are as large as x."""

    # Which method a problem gets.
    most_work: float = 4e7
    """Above this many multiplications a sample, batched tensor code is faster than the active-set kernel."""
    most_work_elsewhere: float = 4e6
    """The same, on a device that the data would have to leave."""
    work_before_splitting: float = 3e5
    work_before_newton: float = 4e6
    """In `solve`, the kernel comes before splitting and before the interior-point method up to this much work."""
    large_batch: int = 512
    """From this many samples on, a device's many launches take less time than the host's loop over the samples."""
    most_device_entries: int = 2**16
    """With a larger matrix, Newton's factorisations are cheaper on a device than its kernel's conjugate residuals."""
    small_matrix: int = 2000
    """A dense matrix with up to this many entries is better treated as a sparse one."""
    small_side: int = 40
    """Below this side a dense factorisation is cheap."""
    small_sparse_side: int = 600
    """Below this side a sparse factorisation is cheap, whatever its pattern."""
    largest_dense_side: int = 3000
    """A larger dense factorisation costs more than it saves."""
    most_densified: int = 300_000
    """A sparse matrix is made dense, for a device or for normals that differ by sample, up to this many entries."""
    cheap_flops: float = 2e8
    """A sparse factorisation comes first up to this cost."""
    most_flops: float = 1e11
    """It is not tried beyond this cost."""
    most_pairs: float = 1e8
    """Nor is it if the non-zeros make more pairs than this in the normal equations, which are then slow to inspect."""
    sparse_trial: int = 200
    """First-order iterations before a costly sparse factorisation. More spare easy problems, and delay hard ones."""

    # Mehrotra's method.
    most_steps: int = 120
    """A sample is given up after this many steps. Sound problems need far fewer."""
    to_boundary: float = 0.995
    """A step goes this share of the way to the nearest bound. More converges faster, and can stick at a bound."""
    primal_regularization: float = 1e-8
    """The weight of a proximal term in x. It keeps the KKT system regular, and does not move the limit."""
    dual_regularization: float = 1e-9
    """The same for the multipliers."""
    regularization_growth: float = 10.0
    """Both grow by this factor after a step that rounding spoilt."""
    regularization_decay: float = 0.7
    """They fall by this factor after a sound step towards a minimum."""
    least_regularization: float = 1e-3
    """They fall to no less than this share of their first size."""
    inconsistency: float = 10.0
    """Dependent equations may disagree by about so many rounding errors of the data."""
    feasible_goal: float = 0.5
    """Without an objective, the first goal is this share of rtol."""
    reach: float = 10.0
    """It counts the terms of an x of at most this many times the start's size, so that running away gains nothing."""
    first_gap: float = 1e-7
    """With an objective, the first goal is this share of the start's duality gap."""
    tightening: float = 1e-4
    """The goal falls by this factor whenever its result fails the verdict."""
    last_feasible_goal: float = 1e-5
    last_gap: float = 1e-32
    """The method gives up below these goals."""
    best_fit_gap: float = 1e-15
    """The best fit aims at this gap."""
    fair_fit_gap: float = 1e-11
    """This will do where rounding stops it earlier."""
    long_step: float = 1e5
    """A step of so many times the size of x is worth proposing as a ray."""
    far: float = 1e3
    """Under a rounded matrix, an x of so many times the start's size may owe its existence to that rounding."""

    # The polish, which solves exactly on the face that an iterate suggests.
    face_primal_regularization: float = 1e-6
    face_dual_regularization: float = 1e-8
    """These keep a face's KKT system regular. Larger ones are safer, and need more refinements."""
    least_share: float = 1e-4
    """The dual regularisation of a small equation is no less than this share of the others'."""
    share: float = 0.1
    """A face's solution must be accurate to this share of rtol, which leaves room for rounding."""
    floor: float = 1e-3
    """An entry's terms count as at least this share of their typical size."""
    exchanges: int = 3
    """The polish may change its guess of the active set this many times. Each costs a factorisation."""
    warm_exchanges: int = 5
    """A warm start gets this many."""
    small_exchanges: int = 10
    few: int = 4
    """Any guess gets `small_exchanges`, while each moves no more than `few` entries."""
    kept_faces: int = 16
    """More than so many chunks of samples are factorised again in the backward pass, to bound the memory."""

    # The crossover at a degenerate corner.
    most_pivots: int = 500
    """It stops after so many, each of which costs a factorisation."""
    crossover_regularization: float = 1e-10
    """Rows count as dependent if their Gram matrix has an eigenvalue far below this."""
    loosening: float = 1e-3
    """The inequalities loosen by this share of what the equations' bounds shrink by."""
    least_dependence: float = 1e-6
    """A smaller share of that is rounding."""
    nudge: float = 1e-9
    """This share of their size moves a freed entry off its bound, and keeps a held one's multiplier from 0."""

    # The dual active-set method.
    active_set_share: float = 0.01
    """The kernel aims at this share of rtol, since further digits cost it next to nothing."""
    least_pivot: float = 1e-5
    """It takes a P whose Cholesky factor, for a unit diagonal, has pivots of this size."""

    # The projection on a device.
    row_weight: float = 9.0
    equation_weight: float = 900.0
    """A row of length 1 has these weights against an entry of x. An equation is always active, so it can be heavy."""
    kkt_rtol: float = 1e-11
    kkt_roundings: int = 2
    """The KKT conditions must hold to `kkt_rtol` of their terms, or to so many rounding errors of the user's data."""
    check_slack: float = 2.0
    """The check allows this multiple of the kernel's tolerance, since it rounds differently."""
    motionless: float = 1e-7
    """An entry is fixed by a face if it takes less than this share of a move along it."""

    # Row generation.
    tall: int = 5
    least_tall_flops: float = 1e10
    """Leaving rows out pays from `tall` rows for each unknown, and this cost of a Newton step on all of them."""
    first_rows: float = 1.0
    more_rows: float = 0.5
    """For each unknown, the first round takes `first_rows` and each later one adds these. More make fewer rounds."""
    most_rounds: int = 40
    round_goal: float = 0.1
    """A round meets its rows within this share of rtol."""
    round_gap: float = 1e-9
    """A round's best fit stops at this gap."""
    fit_slack: float = 1.02
    """It is accepted if the whole system's misfit is within this factor of its own."""


SETTINGS = Settings()
