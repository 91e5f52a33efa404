"""These are eight kinds of polyhedron that people project onto inside a network.

Each case asks for the x nearest to u with x_lower ≤ x ≤ x_upper and y_lower ≤ Ax ≤ y_upper. Every sample is feasible.
"""

from typing import NamedTuple

import numpy as np


class Case(NamedTuple):
    u: np.ndarray
    """(B, n)."""
    A: np.ndarray
    """(m, n), or (B, m, n)."""
    y_lower: np.ndarray
    """(B, m), like `y_upper`."""
    y_upper: np.ndarray
    x_lower: float = -np.inf
    x_upper: float = np.inf


def families(batch: int = 128, seed: int = 0, size: float = 1.0) -> dict[str, Case]:
    """The cases by name, in float64. `size` multiplies the number of variables."""
    rng = np.random.default_rng(seed)
    n, side, steps = round(100 * size), round(10 * size**0.5), round(30 * size)

    def normal(*shape: int) -> np.ndarray:
        return rng.standard_normal(shape)

    def case(u: np.ndarray, A: np.ndarray, lower, upper, *box: float) -> Case:
        shape = (batch, A.shape[-2])
        return Case(u, A, np.full(shape, lower, float), np.full(shape, upper, float), *box)

    barriers, safe = normal(batch, 6, 4), rng.uniform(-0.8, 0.8, (batch, 4))
    limits = np.einsum("bmn,bn->bm", barriers, safe) + rng.uniform(0.01, 0.5, (batch, 6))

    exposures = np.vstack([np.ones(n), np.arange(n) % 10 == np.arange(10)[:, None], normal(3, n)])
    exposures[-3:] -= exposures[-3:].mean(1, keepdims=True)
    least, most = [1] + [0.05] * 10 + [-0.05] * 3, [1] + [0.15] * 10 + [0.05] * 3

    sums = np.vstack([np.kron(np.eye(side), np.ones(side)), np.kron(np.ones(side), np.eye(side))])
    grid = np.linspace(-1, 1, round(60 * size))

    # Position and speed after each step, then the forces. The first two rows hold the start.
    motion, push = np.array([[1, 0.1], [0, 1]]), np.array([[0.005], [0.1]])
    dynamics = np.hstack([np.eye(2 * steps) - np.kron(np.eye(steps, k=-1), motion), -np.kron(np.eye(steps), push)])
    start = np.pad(rng.uniform(-0.5, 0.5, (batch, 2)) @ motion.T, ((0, 0), (0, 2 * steps - 2)))

    equal, below = normal(n // 2, n), normal(n // 2, n)
    ceiling = np.tile(np.abs(below @ np.linalg.pinv(equal)).sum(1), (batch, 1))
    b = rng.uniform(-1, 1, (batch, n // 2))
    polytope = np.vstack([equal, below]), np.hstack([b, -np.inf + ceiling]), np.hstack([b, ceiling]), -2.0, 2.0

    return {
        "safety filter": case(2 * normal(batch, 4), barriers, -np.inf, limits, -1.0, 1.0),
        "portfolio": case(normal(batch, n), exposures, least, most, 0.0, 10 / n),
        "doubly stochastic": case(normal(batch, side**2), sums, 1, 1, 0.0),
        "monotone": case(np.linspace(0, 3, n) + normal(batch, n), np.diff(np.eye(n), axis=0), 0, np.inf),
        "convex fit": case(grid**2 + 0.3 * normal(batch, len(grid)), np.diff(np.eye(len(grid)), 2, axis=0), 0, np.inf),
        "trajectory": case(2 * normal(batch, 3 * steps), dynamics, start, start, -1.0, 1.0),
        "polytope": case(3 * normal(batch, n), *polytope),
        "polytope, from afar": case(300 * normal(batch, n), *polytope),
    }
