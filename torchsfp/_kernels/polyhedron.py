"""The projection of a batch onto polyhedra lower ≤ (x, Ax) ≤ upper, in tensors. `cuda.polyhedron` is its twin.

Rounds of relaxed Douglas–Rachford splitting between the bounds and the graph y = Ax guess the active set. After each,
conjugate residuals solve the KKT system of that set, and a sample stops if the result meets the KKT conditions. The
projection onto the graph does not depend on the step size t, so each sample adapts its own (Applegate et al. 2021).

All tensors are float64, and the rows of A have length 1.
"""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchsfp.linalg import inner, norm, select_samples, squared_norm


@dataclass(frozen=True)
class Settings:
    """The tuning that both versions share."""

    first_round: int = 30
    """Each round is a third longer than the last. Shorter rounds stop sooner, and solve more KKT systems."""
    longest_round: int = 200
    most_iterations: int = 4000
    """After so many, a sample is left to the next stage."""
    relaxation: float = 1.7
    step_change: float = 4.0
    """A round changes the step size by at most this factor."""
    krylov_rtol: float = 1e-14
    least_eigenvalue: float = 1e-12
    """A residual along which AAᵀ is smaller than this comes from dependent rows, and is left as it is."""
    size_floor: float = 1e-3
    """An entry of x counts as at least this share of the mean one."""
    rounding: float = 1e-14
    """x = u - Aᵀλ is uncertain by this share of u's largest entry."""
    reach: float = 1e4
    """A sample is given up once its multipliers rule out all points up to so many times as long as x."""


SETTINGS = Settings()
TILE, LONGEST_SIDE = 16, 256
"""A program of the kernel takes so many samples, whose vectors would not fit its registers beyond this side."""
OWN_ENTRIES, MOST_OWN_ENTRIES = 1024, 8192
"""Of samples with their own matrices it takes about so many entries. A matrix with more would not fit its registers."""


def tile_shape(m: int, n: int, *, shared: bool) -> tuple[int, int, int]:
    """Return how many samples a program takes, and a matrix's sides in it, which are powers of two.

    A shared matrix is made wide enough to divide among the warps.
    """
    m, n = (max(32 if shared else 4, 1 << (side - 1).bit_length()) for side in (m, n))
    return TILE if shared else max(1, OWN_ENTRIES // (m * n)), m, n


def fits_kernel(m: int, n: int, shared_memory: int, *, shared: bool = True) -> bool:
    """Tell whether a program has room for its tile, on a card with so many bytes of shared memory."""
    samples, m, n = tile_shape(m, n, shared=shared)
    fits = 8 * (m * n + samples * max(m, n)) <= shared_memory
    return fits and max(m, n) <= LONGEST_SIDE and (shared or m * n <= MOST_OWN_ENTRIES)


class Polyhedra(NamedTuple):
    """The data of a batch. Matrices have shape (1 or B, m, n)."""

    A: Tensor
    correction: Tensor
    """This is (W⁻¹ + AAᵀ)⁻¹A, with which x - (Ax - y)·correction is the x of the graph's point nearest to (x, y)."""
    weights: Tensor
    """These are the rows' weights W in the splitting, (m,)."""
    lower: Tensor
    """This has shape (B, n + m), like `upper`."""
    upper: Tensor

    def select(self, index: Tensor) -> "Polyhedra":
        A, correction = (matrix[index] if len(matrix) > 1 else matrix for matrix in (self.A, self.correction))
        return Polyhedra(A, correction, self.weights, self.lower[index], self.upper[index])


def times(rows: Tensor, matrix: Tensor) -> Tensor:
    """Multiply rows (B, k) by matrices (1 or B, k, l)."""
    return rows @ matrix[0] if len(matrix) == 1 else (rows[:, None] @ matrix)[:, 0]


def krylov_limit(A: Tensor) -> int:
    """Return the most conjugate residuals for one system. Without rounding, its rank would do."""
    return 3 * min(A.shape[1:]) + 10


def conjugate_residuals(A: Tensor, free: Tensor, active: Tensor, residual: Tensor, size: Tensor) -> Tensor:
    """Solve BBᵀλ = residual by least squares, where B has the active rows and the free columns of A."""
    found, direction, image = (torch.zeros_like(residual) for _ in range(3))
    last, going, floor = torch.ones_like(size), size == size, (SETTINGS.krylov_rtol * size).square()
    for k in range(krylov_limit(A)):
        product = times(times(residual, A) * free, A.mT) * active
        energy, square = inner(residual, product), squared_norm(residual)
        going = going & (square > floor) & (energy > SETTINGS.least_eigenvalue * square)
        if k % 8 == 0 and not going.any():  # Each look makes the host wait.
            break
        carried = torch.where(going, energy / last, 0.0)
        direction, image = residual.addcmul(carried, direction), product.addcmul(carried, image)
        step, last = torch.where(going, energy / squared_norm(image), 0.0), energy
        found, residual = found.addcmul(step, direction), residual.addcmul(step, image, value=-1)
    return found


class Conditions(NamedTuple):
    """What the rows' multipliers λ imply. x is the projection of u - Aᵀλ onto its bounds, so only the rows can fail."""

    values: Tensor
    """This is (x, Ax)."""
    pushed: Tensor
    """This is (u - Aᵀλ, Ax + λ), which lies beyond each active bound by its multiplier."""
    nearest: Tensor
    """This is `pushed` within the bounds. It equals `values` at the optimum."""
    allowed: Tensor

    @staticmethod
    def of(u: Tensor, P: Polyhedra, multipliers: Tensor, rtol: float) -> "Conditions":
        n, z = u.shape[1], u - times(multipliers, P.A)
        x = z.clamp(P.lower[:, :n], P.upper[:, :n])
        image, sizes = times(x, P.A.mT), x.abs()
        sizes = sizes + SETTINGS.size_floor * sizes.mean(1, keepdim=True)
        terms = torch.cat([sizes, times(sizes, P.A.abs().mT)], 1)
        allowed = rtol * terms + SETTINGS.rounding * u.abs().amax(1, keepdim=True)
        pushed = torch.cat([z, image + multipliers], 1)
        return Conditions(torch.cat([x, image], 1), pushed, pushed.clamp(P.lower, P.upper), allowed)

    def hold(self, slack: float = 1.0) -> Tensor:
        """Tell whether each sample meets the KKT conditions, (B,)."""
        return ((self.values - self.nearest).abs() <= slack * self.allowed).all(1)


def _separates(P: Polyhedra, change: Tensor, x: Tensor) -> Tensor:
    """Tell whether a change of the rows' multipliers is nearly a Farkas certificate, (B,)."""
    direction = torch.cat([-times(change, P.A), change], 1)
    bound = torch.where(direction > 0, P.upper, P.lower)
    finite = bound.isfinite()
    gap = -inner(direction, torch.where(finite, bound, 0.0))
    return (gap > (SETTINGS.reach * norm(direction * ~finite) + norm(direction) / SETTINGS.reach**2) * norm(x))[:, 0]


def project(u: Tensor, P: Polyhedra, running: Tensor, rtol: float) -> Tensor:
    """Return the rows' multipliers (B, m) of the samples that are `running`, as far as they were found."""
    n, result = u.shape[1], torch.zeros_like(P.lower[:, u.shape[1] :])
    places = running.nonzero()[:, 0]
    u, P = u[places], P.select(places)
    metric = torch.cat([P.weights.new_ones(n), P.weights])
    x = u.clamp(P.lower[:, :n], P.upper[:, :n])
    w = point = torch.cat([x, times(x, P.A.mT)], 1).clamp(P.lower, P.upper)
    t, dual, done, length = torch.ones_like(u[:, :1]), torch.zeros_like(w), 0, SETTINGS.first_round
    while len(places) and done < SETTINGS.most_iterations:
        # The proximal map of ½t‖x - u‖² is affine, and leaves the rows alone.
        slope = torch.cat([(1 / (1 + t)).expand_as(u), torch.ones_like(w[:, n:])], 1)
        offset = torch.cat([u * (t / (1 + t)), torch.zeros_like(w[:, n:])], 1)
        for _ in range(length):
            v = offset.addcmul(slope, w).clamp_(P.lower, P.upper)
            x, y = w.lerp(v, 2.0).split([n, w.shape[1] - n], 1)
            x = x - times(times(x, P.A.mT) - y, P.correction)
            w = w.add(torch.cat([x, times(x, P.A.mT)], 1) - v, alpha=SETTINGS.relaxation)
        done, length = done + length, min(length + length // 3, SETTINGS.longest_round)
        pushed = offset.addcmul(slope, w)
        v = pushed.clamp(P.lower, P.upper)
        force, active = (w - v) / t, (pushed != v) | (P.lower == P.upper)
        multipliers = P.weights * force[:, n:]
        x = torch.where(active[:, :n], v[:, :n], u - times(multipliers, P.A))
        residual = (times(x, P.A.mT) - v[:, n:]) * active[:, n:]
        multipliers += conjugate_residuals(P.A, ~active[:, :n], active[:, n:], residual, norm(x))
        result[places] = multipliers
        moved, turned = inner(v - point, metric * (v - point)), inner(force - dual, metric * (force - dual))
        hopeless = _separates(P, P.weights * (force - dual)[:, n:], v[:, :n]) | ~(moved + turned).isfinite()[:, 0]
        left = (~(Conditions.of(u, P, multipliers, rtol).hold() | hopeless)).nonzero()[:, 0]
        balanced = (t * (moved / turned).sqrt()).sqrt().clamp(t / SETTINGS.step_change, t * SETTINGS.step_change)
        t = torch.where(moved + turned > 0, balanced, t)
        state = places, u, v + t * force, v, force, t
        (places, u, w, point, dual, t), P = select_samples(state, left, len(u), 2), P.select(left)
    return result


def along_face(gradient: Tensor, A: Tensor, active: Tensor) -> Tensor:
    """Return the λ (B, m) for which gradient - Aᵀλ, in the free entries, keeps the `active` (B, n + m) rows at rest."""
    free, rows = ~active[:, : A.shape[2]], active[:, A.shape[2] :]
    return conjugate_residuals(A, free, rows, times(gradient * free, A.mT) * rows, norm(gradient))
