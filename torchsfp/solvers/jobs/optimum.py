"""This module has the stages of `project` and `minimize`, their warm starts, and their graph."""

import math
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsfp.linalg import empty_result, epsilon, per_sample
from torchsfp.solvers.derivative import Derivative, Symmetric, inward_direction
from torchsfp.solvers.first_order.splitting import Splitting
from torchsfp.solvers.jobs.feasibility import default_plan
from torchsfp.solvers.polyhedral.active_set import SmallProgram, small_polyhedron, work
from torchsfp.solvers.polyhedral.compiled import AnalysedProgram, sparse_polyhedron, suits
from torchsfp.solvers.polyhedral.cost import newton_cost, polyhedron_size
from torchsfp.solvers.polyhedral.device import DeviceProgram, project_on_device, suits_device
from torchsfp.solvers.polyhedral.form import StandardForm
from torchsfp.solvers.polyhedral.interior_point import interior_point
from torchsfp.solvers.polyhedral.polish import from_estimate
from torchsfp.solvers.recovery.least_l1 import can_pursue, pursue
from torchsfp.solvers.run.driver import Array, Attempt, CheckResult, PlanRow, Run, masked, read, send
from torchsfp.solvers.run.program import Estimate, Program
from torchsfp.solvers.run.solution import Solution, Status
from torchsfp.solvers.run.tolerance import length

TRIAL = 100
"""This many splitting iterations come before a second pursuit.

Where a factorisation is worth more than so many, a mere point is too weak a guess of the face to try first.
"""


def optimize(run: Run, *, warm: bool = False) -> None:
    """Run the stages. A small polyhedron is usually solved before the others have been planned."""
    on_device = run.once(suits_device)
    first = project_on_device if on_device else partial(small_polyhedron, warm=warm)
    run.follow([PlanRow(on_device or run.once(work) < math.inf, first, drops=False, direct=True)])
    if run.pending.any():
        run.follow(_plan(run, warm))


def _plan(run: Run, warm: bool) -> list[PlanRow]:
    cost = run.once(newton_cost)
    newton, trial = cost is not None, 0 if cost is None else cost.iterations
    guessed = warm and newton and (trial <= TRIAL or any(y.any() for y in run.estimate.multipliers))
    pursues = can_pursue(run.program)
    return [
        PlanRow(guessed, from_estimate, drops=False),
        PlanRow(pursues, pursue),
        PlanRow(trial > 0 or pursues, partial(_split, budget=trial or TRIAL)),
        PlanRow(pursues, pursue),
        PlanRow(trial > 0, from_estimate, drops=False),
        PlanRow(run.once(suits), sparse_polyhedron, drops=False, direct=True),
        PlanRow(newton, interior_point, drops=False),
        PlanRow(newton, _ask_whether_feasible),
        PlanRow(True, _split),
        PlanRow(True, _ask_whether_feasible),
        PlanRow(True, _split),
    ]


def reusable(run: Run) -> dict[Any, Any]:
    """Return what is worth keeping for every run that differs from this one only in q.

    On the CPU that is what a compiled stage has derived. On a device, checking the problem again would cost waits too.
    """
    copies = SmallProgram.of, AnalysedProgram.of, DeviceProgram.of
    worth = any(key in run.derived for key in copies) or (not run.x.is_cpu and run.program.blocks.selectable())
    kept = polyhedron_size, newton_cost, work, suits, suits_device, StandardForm.of, *copies
    return {key: run.derived[key] for key in kept if worth and key in run.derived}


def _split(attempt: Attempt, budget: int | None = None) -> None:
    Splitting(attempt, budget).run()


def _ask_whether_feasible(attempt: Attempt) -> None:
    """Hand the samples to `solve`, whose verdict stands unless it finds a solution. With a ray, that is `UNBOUNDED`."""
    whole, problem, given = attempt.run, attempt.problem, attempt.tolerance
    left, descending = whole.max_iterations - attempt.spent, whole.descending[attempt.places]
    x = masked(attempt.x, ~descending)
    run = Run(Program(problem, problem), x, whole.rtol, whole.atol, int(left[attempt.running].max()))
    run.pending &= attempt.running
    run.given = whole.given
    run.follow(default_plan(run, warm=False))
    whole.names += run.names
    attempt.prove_infeasible(attempt.running & (run.status == Status.INFEASIBLE), run.certificate)
    unbounded = attempt.running & descending & (run.status == Status.SOLVED)
    whole.status[attempt.places[unbounded]] = Status.UNBOUNDED
    ended, steps = (
        unbounded | np.isin(run.status, [Status.INFEASIBLE, Status.STALLED]),
        np.minimum(run.iterations, left),
    )
    measure = given.measure(problem, run.x)
    attempt.note_through(0, steps, measure.residual, attempt.running & ended)
    attempt.finish(ended, steps, CheckResult(run.x, measure, ended & False, ended & False, ended))


def start_warm(run: Run, x: Tensor, earlier: Solution | None) -> None:
    """Start from x, or from an earlier solution. A sample starts cold if that is not finite, or had failed."""
    warm, trusted = Estimate.at(run.program.blocks.points(x)), send(run.pending, x)
    if earlier is not None:
        trusted &= (earlier.solved | (earlier.status == Status.MAX_ITERATIONS)).to(x.device)
        left = earlier._warm.tensors if isinstance(earlier._warm, Estimate) else []
        if [t.shape for t in left] == [t.shape for t in warm.tensors]:
            warm = Estimate.of([old.to(new) for old, new in zip(left, warm.tensors, strict=True)])
    for tensor in warm.tensors:
        trusted &= tensor.flatten(1).isfinite().all(1)
    run.estimate = warm.where(trusted, run.estimate)


def along_faces(run: Run, u: Tensor) -> Tensor | None:
    """Return the run's x as a function of u = -q alone, if the kernel has found every sample's face."""
    faces = run.faces
    return Symmetric.apply(u, faces.tangent, run.x) if faces is not None and faces.regular.all() else None


def with_graph(job: str, run: Run, traced: Program, inputs: list[Tensor], *, only_q: bool = False) -> Tensor:
    """Return the run's x as a function of the `inputs`, from which `traced` was stated."""
    if len(run.x) == 0:
        return empty_result(run.x, inputs)
    regular = run.on_face & False if run.faces is None else run.faces.regular
    with torch.no_grad():
        cost = run.once(newton_cost)
        on_face = run.on_face | (cost is not None and cost.iterations == 0)
        derivative = Derivative(
            job, run, run.estimate if regular.all() else _pushed_inward(run, ~regular), on_face, regular
        )
    return derivative.attach(traced, only_q)


def _pushed_inward(run: Run, doubtful: Array) -> Estimate:
    """Return the run's estimate, or where that is degenerate, the one of a program whose q is a little different."""
    if (direction := inward_direction(run)) is None:
        return run.estimate
    x, program = run.x, run.program
    if not (chosen := read(direction.flatten(1).any(1))[0] & doubtful & (run.status == Status.SOLVED)).any():
        return run.estimate
    forces = [program.operator(k).adjoint(run.estimate.multipliers[k]) for k, _ in program.terms]
    force = torch.stack([length(f) for f in (*forces, 0 * x if program.q is None else program.q)]).amax(0)
    share = min(max(100 * run.rtol, epsilon(x) ** 0.5), 1e-2) / x[0].numel() ** 0.5
    push = share * per_sample(force.masked_fill(force == 0, 1.0), x) * direction
    tilted = replace(program, q=-push if program.q is None else program.q - push)
    again = Run(tilted, x + push * program.curvature, run.rtol, run.atol, run.max_iterations)
    again.pending &= chosen
    again.given = run.given
    again.estimate, again.tolerance, again.examined = run.estimate, run.tolerance, True
    optimize(again, warm=True)
    return again.estimate.where(send(again.status == Status.SOLVED, x), run.estimate)
