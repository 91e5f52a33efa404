"""How `project` and `minimize` give their x its graph."""

from dataclasses import replace

import torch
from torch import Tensor

from torchsfp.linalg import empty_result, epsilon, length, per_sample
from torchsfp.runtime import tracked
from torchsfp.solvers.derivative import Derivative, Symmetric, inward_direction
from torchsfp.solvers.plans import follow_plan
from torchsfp.solvers.polyhedral.cost import newton_cost
from torchsfp.solvers.run.books import read, send
from torchsfp.solvers.run.driver import Run
from torchsfp.solvers.run.program import Estimate, Program
from torchsfp.solvers.run.solution import Status
from torchsfp.solvers.run.stage import Array


def along_faces(run: Run, u: Tensor) -> Tensor | None:
    """Return the run's x as a function of u = -q alone, if the kernel has found every sample's face."""
    faces = run.faces
    return Symmetric.apply(u, faces.tangent, run.x) if faces is not None and faces.regular.all() else None


def with_graph(job: str, run: Run, traced: Program, inputs: list[Tensor], *, only_q: bool = False) -> Tensor:
    """Return the run's x as a function of the `inputs`, from which `traced` was stated."""
    if len(run.x) == 0:
        return empty_result(run.x, inputs)
    regular = run.on_face & False if run.faces is None else run.faces.regular
    by_data = not only_q and tracked(
        *(t for part in (*traced.blocks.operators, *traced.blocks.sets) for t in part.tensors())
    )
    with torch.no_grad():
        cost = newton_cost(run)
        on_face = run.on_face | (cost is not None and cost.iterations == 0)
        estimate = run.estimate if regular.all() else _pushed_inward(run, ~regular)
        regular = regular & run.faces.basic if by_data and run.faces is not None else regular
        derivative = Derivative(job, run, estimate, on_face, regular, by_data=by_data)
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
    share = min(max(100 * run.rtol, epsilon(run.given_start) ** 0.5), 1e-2) / x[0].numel() ** 0.5
    push = share * per_sample(force.masked_fill(force == 0, 1.0), x) * direction
    tilted = replace(program, q=-push if program.q is None else program.q - push)
    again = run.auxiliary(tilted, x + push * program.curvature, chosen)
    again.estimate, again.tolerance, again.kept = run.estimate, run.tolerance, run.kept
    again.examined = again.warm = True
    follow_plan(again)
    return again.estimate.where(send(again.status == Status.SOLVED, x), run.estimate)
