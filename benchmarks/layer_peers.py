"""These run other differentiable solvers on a `Case` of `families.py`.

Each function prepares what depends on the matrices' shapes alone, and returns the layer: it takes the case as tensors.
"""

import numpy as np
import torch
from scipy import sparse

TOLERANCE = 1e-8


def moreau_layer(case, method):
    """As its manual advises: sparse rows, equations first, a known batch size, and the solver built once."""
    import moreau
    from moreau.torch import Solver

    (batch, n), eye = case.u.shape, np.eye(case.u.shape[1])
    equal = (case.y_lower == case.y_upper).all(0)
    picks = [
        np.flatnonzero(flags) for flags in (equal, *(np.isfinite(y[0]) & ~equal for y in (case.y_upper, case.y_lower)))
    ]
    box = [(sign * eye, sign * end) for sign, end in ((1, case.x_upper), (-1, case.x_lower)) if np.isfinite(end)]
    A = case.A.reshape(-1, *case.A.shape[-2:])
    parts = [A[:, picks[0]], A[:, picks[1]], -A[:, picks[2]], *(np.tile(rows, (len(A), 1, 1)) for rows, _ in box)]
    rows = np.concatenate(parts, 1)
    pattern = sparse.csr_array(rows.any(0))
    values, ones = (torch.tensor(v).squeeze(0) for v in (rows[:, rows.any(0)], np.ones((len(A), n))))
    ends = torch.tensor([end for _, end in box], dtype=torch.float64).repeat_interleave(n).expand(batch, -1)
    cones = moreau.Cones(num_zero_cones=len(picks[0]), num_nonneg_cones=rows.shape[1] - len(picks[0]))
    exact = moreau.ActiveSetSettings(primal_tol=TOLERANCE) if method == "active_set" else None
    settings = moreau.Settings(
        solver=method, device="cpu", batch_size=batch, enable_grad=True, active_set_settings=exact
    )
    indices = (
        torch.arange(n + 1),
        torch.arange(n),
        *(torch.tensor(v).long() for v in (pattern.indptr, pattern.indices)),
    )
    solver = Solver(n, rows.shape[1], *indices, cones, settings)

    def layer(u, _, lower, upper):
        b = torch.cat([upper[:, picks[0]], upper[:, picks[1]], -lower[:, picks[2]], ends], 1)
        return solver.solve(ones, values, -u, b).x.reshape(u.shape)

    return layer


def proxqp_layer(case):
    """Equations and inequalities go in separately, and the bounds on x as further rows if there are any."""
    from proxsuite.torch.qplayer import QPFunction

    (batch, n), equal = case.u.shape, torch.tensor((case.y_lower == case.y_upper).all(0))
    eye, function = torch.eye(n, dtype=torch.float64), QPFunction(eps=TOLERANCE, omp_parallel=True)

    def layer(u, A, lower, upper):
        rows, low, high = A[..., ~equal, :], lower[:, ~equal], upper[:, ~equal]
        if np.isfinite([case.x_lower, case.x_upper]).any():
            rows = torch.cat([rows, eye.expand(*A.shape[:-2], n, n)], -2)
            low = torch.cat([low, u.new_full((batch, n), case.x_lower)], 1)
            high = torch.cat([high, u.new_full((batch, n), case.x_upper)], 1)
        equations = (A[..., equal, :], lower[:, equal]) if equal.any() else (u.new_empty(0), u.new_empty(0))
        return function(eye, -u, *equations, rows, low.clamp(min=-1e20), high.clamp(max=1e20))[0]

    return layer


def with_daqp(case):
    """An exact active-set solver, in a loop and forward only."""
    import daqp

    n, found = case.u.shape[1], []
    for i, u in enumerate(case.u):
        lower, upper = np.r_[[case.x_lower] * n, case.y_lower[i]], np.r_[[case.x_upper] * n, case.y_upper[i]]
        A, kinds = case.A if case.A.ndim == 2 else case.A[i], np.where(lower == upper, 5, 0).astype(np.intc)
        found.append(daqp.solve(np.eye(n), -u, np.ascontiguousarray(A), upper, lower, kinds, primal_tol=1e-11)[0])
    return torch.from_numpy(np.array(found))
