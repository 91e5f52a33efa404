"""This module solves positive definite systems that are known only by their products."""

from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchsfp.linalg import add_scaled, inner, peak, safe_divide, squared_norm
from torchsfp.runtime import tracked, transformed

Map = Callable[[Tensor], Tensor]


def conjugate_gradients(
    apply: Map,
    rhs: Tensor,
    iterations: int,
    *,
    precondition: Map | None = None,
    rtol: float = 1e-5,
    early_exit: bool = False,
) -> Tensor:
    """Solve a positive definite system from 0. Each sample stops by itself when its residual has shrunk by `rtol`."""
    scale = peak(rhs)
    residual = rhs / scale
    x, direction = torch.zeros_like(rhs), residual if precondition is None else precondition(residual)
    energy, floor = inner(residual, direction), rtol**2 * squared_norm(residual.detach())
    for k in range(iterations):
        running = squared_norm(residual.detach()) > floor
        if early_exit and not running.any():
            break
        image = apply(direction)
        step = safe_divide(energy, torch.where(running, inner(direction, image), 0.0))
        x = add_scaled(x, step, direction)
        if k + 1 < iterations:
            residual = add_scaled(residual, -step, image)
            smoothed = residual if precondition is None else precondition(residual)
            previous, energy = energy, inner(residual, smoothed)
            direction = add_scaled(smoothed, safe_divide(energy, torch.where(running, previous, 0.0)), direction)
    return scale * x


def solve_implicitly(apply: Map, rhs: Tensor, iterations: int, **options: Any) -> Tensor:
    """Solve as `conjugate_gradients` does, but with the derivative of the exact solution, for a run that ends near it.

    The derivative of the iterations themselves amplifies whatever `rhs` happens to lack, and over many solves can
    grow a millionfold. It is kept in double precision, where derivatives are checked against tiny differences, and
    under `torch.compile` and `torch.func`.
    """
    if not tracked(rhs) or transformed() or rhs.real.dtype == torch.float64:
        return conjugate_gradients(apply, rhs, iterations, **options)
    with torch.no_grad():
        x = conjugate_gradients(apply, rhs, iterations, **options).detach()
    for _ in range(2):  # The second step makes second derivatives right too.
        x = x + _NewtonStep.apply(rhs - apply(x), partial(solve_implicitly, apply, iterations=iterations, **options))
    return x


class _NewtonStep(torch.autograd.Function):
    """This returns zero, with the derivative of `solve(residual)`."""

    @staticmethod
    def forward(ctx: Any, residual: Tensor, solve: Map) -> Tensor:
        ctx.solve = solve
        return torch.zeros_like(residual)

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor, None]:
        return ctx.solve(gradient), None

    @staticmethod
    def jvp(ctx: Any, tangent: Tensor, _: None) -> Tensor:
        return ctx.solve(tangent)
