"""One call of Clarabel on one sample: its scaling, its relaxations, and its settings."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from scipy import linalg, sparse

from torchsfp.solvers.conic.form import ConicForm, Kind
from torchsfp.solvers.conic.settings import SETTINGS, Round
from torchsfp.solvers.run.driver import Run
from torchsfp.solvers.run.entries import LARGEST_NOISY, NOISE
from torchsfp.solvers.run.stage import Array
from torchsfp.solvers.scaling import SWEEPS, Layout, reciprocal, typical


@dataclass
class Result:
    """What Clarabel has found, in the user's units. It may be a ray or a certificate in the place of an optimum."""

    z: Array
    duals: Array
    steps: int
    converged: bool
    moderate: bool
    """Whether z and the dual variables are of about the size that the data suggests."""
    stiffness: Array
    """For each row, the ratio of a typical dual variable to a typical slack."""
    gain: float = 0.0
    """How much the objective fell because the constraints were relaxed."""


@np.errstate(all="ignore")
def balanced(form: ConicForm) -> tuple[Array, Array]:
    """Return the factors of G's rows and columns, which also give h a typical size of 1.

    The objective counts as one more row, and h as one more column, since some unknowns show their units only there.
    """
    G, groups, n = form.G, form.groups(), len(form.c)
    count, slopes = groups.max(initial=-1) + 1, np.sqrt(form.P.diagonal()) if form.P.nnz else form.c
    places = np.r_[groups[G.row], groups, np.full(n, count)], np.r_[G.col, np.full(len(groups), n), :n]
    layout, entries = Layout.sparse(*places, (count + 1, n + 1)), np.r_[G.data, form.h, slopes]
    columns = layout.balance(entries, np.ones((1, n + 1)), SWEEPS, geometric=True)[1][0, :n]
    squares = np.bincount(groups[G.row], (G.data * columns[G.col]) ** 2, count) / np.bincount(groups)
    bounds = abs(np.r_[0.0, form.h * (squares > 0)[groups] * reciprocal(squares)[groups] ** 0.5])
    size = typical(bounds[None], NOISE * min(bounds.max(), LARGEST_NOISY)).item() or 1.0
    lengths = np.where(squares > 0, size * squares**0.5, np.bincount(groups, abs(form.h)))
    return reciprocal(lengths)[groups], columns * size


def _rescaled(form: ConicForm, columns: Array, z: Array) -> tuple[Array, Array]:
    """Return factors that go half way to the size that the smallest bounds allow each unknown near z.

    Going all the way would lose as many digits of the multipliers as it gains of z.
    """
    G, groups, sizes = form.G, form.groups(), abs(form.G.data)
    terms = np.bincount(groups, abs(form.h) + abs(G) @ abs(z))[groups]
    bounded = (np.bincount(groups, abs(form.h))[groups] > 0)[G.row] & (sizes > 0)
    columns = columns * (abs(z / columns).max() or 1.0)
    least = columns.copy()
    np.minimum.at(least, G.col[bounded], terms[G.row[bounded]] / sizes[bounded])
    columns, largest = np.sqrt(columns * least), np.zeros(groups.max(initial=0) + 1)
    np.maximum.at(largest, groups[G.row], sizes * columns[G.col])
    return reciprocal(largest)[groups], columns


def _independent(G: Any, equations: Array, rounding: float) -> Array:
    """Return 0 for the equations that follow from others but for rounding, and 1 for all other rows."""
    kept, places = np.ones(len(equations)), np.flatnonzero(equations)
    if 0 < len(places) * G.shape[1] <= SETTINGS.most_examined:
        rows = G.tocsr()[places].toarray()
        R, order = linalg.qr(rows.T * reciprocal(np.linalg.norm(rows, axis=1)), mode="r", pivoting=True)
        kept[places[order[np.count_nonzero(abs(R.diagonal()) > 10 * rounding) :]]] = 0.0
    return kept


def _scaled(matrix: Any, rows: Array, columns: Array) -> Any:
    return sparse.coo_array((matrix.data * rows[matrix.row] * columns[matrix.col], matrix.coords), matrix.shape)


@np.errstate(all="ignore")
def call(form: ConicForm, factors: tuple[Array, Array], way: Round, z: Array, run: Run, limit: int) -> Result:
    """Solve the program under these `balanced` factors, in at most `limit` steps. z is the best estimate so far."""
    rows, columns = _rescaled(form, factors[1], z) if way.rescaled else factors
    P, c, G, h = _scaled(form.P, columns, columns), columns * form.c, _scaled(form.G, rows, columns), rows * form.h
    unit = 1 / (max(abs(c).max(), abs(P.data).max(initial=0.0)) or 1.0)
    P, c, cones, (m, n) = unit * P, unit * c, [cone for part in form.rows for cone in part.cones()], G.shape
    twice, room = np.zeros(0, int), 0 * h
    if way.independent and run.uncertainty.rounded:
        kept = _independent(G, form.marks(Kind.ZERO), run.uncertainty.matrices)
        G, h = _scaled(G, kept, np.ones(n)), kept * h
    if way.relaxed or way.elastic:  # An equation becomes two inequalities.
        twice, groups = np.flatnonzero(form.marks(Kind.ZERO)), form.groups()
        terms = np.bincount(groups, abs(h) + abs(G) @ abs(z / columns)) / np.bincount(groups)
        room = way.relaxed * run.uncertainty.margin(run.rtol) * form.centers() * terms[groups]
        G, h = sparse.vstack([G, -G.tocsr()[twice]]), np.r_[h + room, (room - h)[twice]]
        cones = [(Kind.NONNEGATIVE if kind is Kind.ZERO else kind, size) for kind, size in cones]
        cones.append((Kind.NONNEGATIVE, len(twice)))
    if way.elastic:  # Minimise t + leak·r, with ‖z‖ ≤ r, t ≥ 0 and each cone moved outwards by t.
        outwards = np.r_[form.centers(), np.ones(len(twice))]
        G = sparse.vstack(
            [sparse.hstack([G, -np.c_[0 * h, outwards]]), -sparse.eye_array(n + 2).tocsr()[np.r_[n, :n, n + 1]]]
        )
        P, c = sparse.coo_array((n + 2, n + 2)), np.r_[np.zeros(n), run.uncertainty.matrices, 1.0]
        h, cones = np.r_[h, np.zeros(n + 2)], [*cones, (Kind.SECOND_ORDER, n + 1), (Kind.NONNEGATIVE, 1)]
    solution, duals, steps, status = _clarabel((P, c, G, h), cones, run, limit)
    duals[twice] -= duals[m : m + len(twice)]
    duals, gain = duals[:m], room @ abs(duals[:m]) / unit
    if way.elastic:
        sizes = np.bincount(groups := form.groups(), abs(duals))
        duals = duals * (sizes > SETTINGS.least_dual * sizes.max(initial=0.0))[groups]
    moderate = abs(solution).max() < SETTINGS.far and abs(duals).max(initial=0.0) < SETTINGS.far_dual
    return Result(
        columns * solution[:n], rows * duals / unit, steps, "Solved" in status, moderate, rows**2 / unit, gain
    )


def _clarabel(data: tuple[Any, ...], cones: list[tuple[Kind, int]], run: Run, limit: int) -> tuple[Any, ...]:
    """Return the unknowns, the dual variables, the steps and the name of the status."""
    import clarabel

    (P, c, G, h), settings = data, clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, torch.get_num_threads()
    settings.max_iter = min(limit, settings.max_iter)
    tolerance = max(SETTINGS.tolerance * run.rtol, SETTINGS.least_tolerance)
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = tolerance
    settings.tol_infeas_rel = max(tolerance, run.uncertainty.matrices)
    settings.chordal_decomposition_enable = False  # With it, SDPLIB's control1 ends far from its optimum.
    named = [getattr(clarabel, kind.value)(size) for kind, size in cones]
    solver = clarabel.DefaultSolver(sparse.csc_matrix(P), c, sparse.csc_matrix(G), h, named, settings)
    solver.set_termination_callback(lambda info: not SETTINGS.least_mu < min(info.mu, 1 / (1 + info.ktratio)))
    try:
        found = solver.solve()
    except BaseException as error:  # Rust's panic, as when LAPACK meets NaN, has no class that could be imported.
        if type(error).__name__ != "PanicException":
            raise
        return np.nan * c, 0 * h, 0, "Failed"
    return np.array(found.x), np.array(found.z), found.iterations, str(found.status)
