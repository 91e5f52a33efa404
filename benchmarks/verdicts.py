"""Count false and missing verdicts on programs whose status is known, and solve SDPLIB's beside Clarabel alone."""

import math
import time
from collections import Counter, defaultdict
from functools import partial

import numpy as np
import torch
from measure import arguments, interleaved, print_table
from netlib import read_matrix
from programs import build
from scipy import sparse

import torchsfp as sfp
from torchsfp import objectives, sets

PROGRAMS, CONES = 2000, 400


def known_statuses(device):
    counts = defaultdict(Counter)
    for program in map(build, range(PROGRAMS)):
        kind = str(program.dtype).removeprefix("torch."), program.status.name
        counts[kind][program.fault(program.run(device))] += 1
    rows = [(*kind, found.total(), found["false"], found["undecided"]) for kind, found in sorted(counts.items())]
    print_table(["dtype", "true status", "programs", "false", "undecided"], rows)


def semidefinite_program(path):
    """Return the objective, the problem and the published least value."""
    file = np.load(path)
    sides = file["sides"].tolist()
    blocks = [sets.PositiveSemidefinite() if side > 0 else sets.Box(0) for side in sides]
    C = sets.Product(blocks, [(side, side) if side > 0 else -side for side in sides])
    return objectives.Linear(file["q"]), sfp.Problem(read_matrix(file), C, sets.Point(file["b"])), float(file["least"])


def semidefinite(data, device):
    rows = []
    for path in sorted((data / "sdp").glob("*.npz")):
        objective, problem, least = semidefinite_program(path)
        start = time.perf_counter()
        solution = sfp.minimize(objective.to(device), problem.to(device), rtol=1e-6)
        seconds, error = time.perf_counter() - start, abs(float(solution.objective) / least - 1)
        last = solution.method.rpartition("then ")[2]
        rows.append((path.stem, sfp.Status(int(solution.status)).name, error, seconds, last))
    print_table(["program", "status", "relative error of the value", "seconds", "last stage"], rows)


def many_cones(device):
    """Time small second-order cones under six equations. Clarabel's matrices are built beforehand."""
    import clarabel

    torch.manual_seed(0)
    sides, n = torch.randn(2, CONES, 2).double(), 3 * CONES
    inside, dual = torch.cat([sides, sides.norm(dim=2, keepdim=True) + torch.rand(2, CONES, 1)], 2).flatten(1)
    A, u = torch.randn(6, n).double(), torch.randn(n).double()
    b, q = A @ inside, dual + torch.randn(6).double() @ A
    C = sets.Product([sets.SecondOrderCone() for _ in range(CONES)], [3] * CONES)
    order = np.roll(np.arange(n).reshape(-1, 3), 1, 1).ravel()
    G, h = sparse.csc_matrix(sparse.vstack([A.numpy(), -sparse.eye_array(n).tocsr()[order]])), np.r_[b, np.zeros(n)]
    cones, settings = [clarabel.ZeroConeT(6), *[clarabel.SecondOrderConeT(3)] * CONES], clarabel.DefaultSettings()
    settings.verbose = False

    def problem():
        return sfp.Problem(A.to(device, copy=True), C, sets.Point(b.to(device)))

    def peer(P, c):
        return clarabel.DefaultSolver(P, c.numpy(), G, h, cones, settings).solve().obj_val

    jobs = {
        "`project`": (lambda: sfp.project(u.to(device), problem()), 1.0, -u),
        "`minimize`, a linear cost": (lambda: sfp.minimize(objectives.Linear(q.to(device)), problem()), 0.0, q),
    }
    rows = []
    for name, (ours, curvature, c) in jobs.items():
        theirs, x = partial(peer, sparse.csc_matrix(curvature * sparse.eye_array(n)), c), ours().x.cpu()
        assert math.isclose(curvature * x @ x / 2 + c @ x, theirs(), rel_tol=1e-6)
        own, other = interleaved({"ours": ours, "peer": theirs}, 0.2).values()
        rows.append((name, 1e3 * own, 1e3 * other, own / other))
    print_table([f"{CONES} cones", "ms", "Clarabel's", "time over Clarabel's"], rows)


if __name__ == "__main__":
    options = arguments(__doc__, data=True)
    many_cones(options.device)
    semidefinite(options.data, options.device)
    known_statuses(options.device)
