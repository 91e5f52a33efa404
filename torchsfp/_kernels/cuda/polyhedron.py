"""The projection onto polyhedra in one launch. `_kernels.polyhedron` explains the method.

A program takes a tile of samples from the first iteration to the last. It reads a shared matrix again for each
product, so that shared memory holds only one at a time. The samples' own matrices are multiplied entry by entry. A
constant stands after the tensor that it multiplies, as Triton's interpreter needs.
"""

import triton
import triton.language as tl
from torch import Tensor

from torchsfp._kernels.cuda.run import run, tile
from torchsfp._kernels.polyhedron import SETTINGS, Polyhedra, krylov_limit, tile_shape

FIRST_ROUND = tl.constexpr(SETTINGS.first_round)
LONGEST_ROUND = tl.constexpr(SETTINGS.longest_round)
MOST_ITERATIONS = tl.constexpr(SETTINGS.most_iterations)
RELAXATION = tl.constexpr(SETTINGS.relaxation)
STEP_CHANGE = tl.constexpr(SETTINGS.step_change)
KRYLOV_RTOL = tl.constexpr(SETTINGS.krylov_rtol)
LEAST_EIGENVALUE = tl.constexpr(SETTINGS.least_eigenvalue)
SIZE_FLOOR = tl.constexpr(SETTINGS.size_floor)
ROUNDING = tl.constexpr(SETTINGS.rounding)
REACH = tl.constexpr(SETTINGS.reach)
WARPS = 8


def project(u: Tensor, P: Polyhedra, running: Tensor, rtol: float) -> Tensor:
    """Return the rows' multipliers (B, m) of the samples that are `running`, as far as they were found."""
    tolerance = u.new_full((1,), rtol)  # A Python number would be rounded to float32.
    return _launch(project_kernel, u, P.A, P.correction, P.weights, P.lower, P.upper, running, tolerance)


def along_face(gradient: Tensor, A: Tensor, active: Tensor) -> Tensor:
    """Return the λ (B, m) for which gradient - Aᵀλ, in the free entries, keeps the `active` (B, n + m) rows at rest."""
    return _launch(face_kernel, gradient, A, active)


def _launch(kernel: object, x: Tensor, A: Tensor, *others: Tensor) -> Tensor:
    (batch, n), m = x.shape, A.shape[1]
    samples, height, width = tile_shape(m, n, shared=len(A) == 1)
    samples = tile(batch, samples, x, 1024 if len(A) == 1 else 64 * samples)
    multipliers = x.new_zeros(batch, m)
    # Flags are float64 too, since Triton cannot compile a product in float64 that depends on a narrower load.
    inputs = [tensor.double().contiguous() for tensor in (x, A, *others)]
    sizes = batch, m, n, krylov_limit(A)
    run(
        kernel,
        triton.cdiv(batch, samples),
        *inputs,
        multipliers,
        *sizes,
        warps=WARPS,
        T=samples,
        M=height,
        N=width,
        SHARED=len(A) == 1,
    )
    return multipliers


@triton.jit
def _places(first, stride, rows, real, count, WIDTH: tl.constexpr):
    """Return the pointers to `count` entries of each of the rows, padded to WIDTH, and which of them exist."""
    columns = tl.arange(0, WIDTH)[None, :]
    return first + rows * stride + columns, real & (columns < count)


@triton.jit
def _load(first, stride, rows, real, count, WIDTH: tl.constexpr):
    pointers, exist = _places(first, stride, rows, real, count, WIDTH)
    return tl.load(pointers, mask=exist, other=0)


@triton.jit
def _each(MATRIX, rows, batch, m, n):
    """Return a pointer to each sample's matrix, (T, 1, 1). Rows past the batch get its last."""
    return MATRIX + tl.minimum(rows, batch - 1)[:, :, None] * m * n


@triton.jit
def _matrix(MATRIX, m, n, M: tl.constexpr, N: tl.constexpr):
    rows = tl.arange(0, M)[:, None]
    pointers, exist = _places(MATRIX, n, rows, rows < m, n, N)
    # Unless they are volatile, the compiler keeps every matrix at once.
    return tl.load(pointers, mask=exist, other=0.0, volatile=len(MATRIX.shape) == 0)


@triton.jit
def _dot(a, b):
    return tl.dot(a, b, input_precision="ieee", out_dtype=tl.float64)


@triton.jit
def _times(matrix, x):
    """Multiply by a matrix (M, N), or by one for each sample, (T, M, N)."""
    return _dot(x, tl.trans(matrix)) if len(matrix.shape) == 2 else tl.sum(matrix * x[:, None, :], 2)


@triton.jit
def _forward(x, MATRIX, m, n, M: tl.constexpr):
    return _times(_matrix(MATRIX, m, n, M, x.shape[1]), x)


@triton.jit
def _adjoint(y, MATRIX, m, n, N: tl.constexpr):
    matrix = _matrix(MATRIX, m, n, y.shape[1], N)
    return _dot(y, matrix) if len(matrix.shape) == 2 else tl.sum(matrix * y[:, :, None], 1)


@triton.jit
def _sum(a):
    return tl.sum(a, 1, keep_dims=True)


@triton.jit
def _any(flags):
    return tl.max(flags.to(tl.int32)) > 0


@triton.jit
def _clip(v, lower, upper):
    return tl.minimum(tl.maximum(v, lower), upper)


@triton.jit
def _conjugate_residuals(A, m, n, free, active, residual, squared_size, going, limit):
    found, direction, image = tl.zeros_like(residual), tl.zeros_like(residual), tl.zeros_like(residual)
    last, floor = tl.zeros_like(squared_size) + 1, squared_size * KRYLOV_RTOL * KRYLOV_RTOL
    k = 0
    while _any(going) & (k < limit):
        pulled = tl.where(free, _adjoint(residual, A, m, n, free.shape[1]), 0.0)
        product = tl.where(active, _forward(pulled, A, m, n, active.shape[1]), 0.0)
        energy, square = _sum(residual * product), _sum(residual * residual)
        going = going & (square > floor) & (energy > square * LEAST_EIGENVALUE)
        carried = tl.where(going, energy / last, 0.0)
        direction, image = residual + carried * direction, product + carried * image
        step, last = tl.where(going, energy / _sum(image * image), 0.0), energy
        found, residual = found + step * direction, residual - step * image
        k += 1
    return found


@triton.jit
def _support(direction, lower, upper):
    """Return the largest inner product within the finite bounds, and the square of what points at the others."""
    bound = tl.where(direction > 0, upper, lower)
    finite = tl.abs(bound) < float("inf")
    return _sum(tl.where(finite, direction * bound, 0.0)), _sum(tl.where(finite, 0.0, direction * direction))


@triton.jit(do_not_specialize=["batch", "m", "n", "limit"])
def project_kernel(
    U,
    A,
    CORRECTION,
    WEIGHTS,
    LOWER,
    UPPER,
    RUNNING,
    RTOL,
    MULTIPLIERS,
    batch,
    m,
    n,
    limit,
    T: tl.constexpr,
    M: tl.constexpr,
    N: tl.constexpr,
    SHARED: tl.constexpr,
):
    rows = tl.program_id(0).to(tl.int64) * T + tl.arange(0, T)[:, None]
    if not SHARED:
        A, CORRECTION = _each(A, rows, batch, m, n), _each(CORRECTION, rows, batch, m, n)
    running = tl.load(RUNNING + rows, mask=rows < batch, other=0) != 0
    u = _load(U, n, rows, running, n, N)
    x_lower, x_upper = _load(LOWER, n + m, rows, running, n, N), _load(UPPER, n + m, rows, running, n, N)
    y_lower, y_upper = _load(LOWER + n, n + m, rows, running, m, M), _load(UPPER + n, n + m, rows, running, m, M)
    weights = tl.load(WEIGHTS + tl.arange(0, M), mask=tl.arange(0, M) < m, other=0.0)[None, :]
    last_x = _clip(u, x_lower, x_upper)
    last_y = _clip(_forward(last_x, A, m, n, M), y_lower, y_upper)
    wx, wy, last_p, last_q = last_x, last_y, tl.zeros_like(last_x), tl.zeros_like(last_y)
    t = tl.full((T, 1), 1.0, tl.float64)
    done = 0
    length = done + FIRST_ROUND
    while _any(running) & (done < MOST_ITERATIONS):
        slope, end = 1 / (1 + t), done + length
        while done < end:
            x, y = _clip(u + slope * (wx - u), x_lower, x_upper), _clip(wy, y_lower, y_upper)
            reflected = 2 * x - wx
            on_graph = reflected - _adjoint(_forward(reflected, A, m, n, M) - (2 * y - wy), CORRECTION, m, n, N)
            wx += (on_graph - x) * RELAXATION
            wy += (_forward(on_graph, A, m, n, M) - y) * RELAXATION
            done += 1
        length = tl.minimum(length + length // 3, LONGEST_ROUND)

        # The KKT system of the active set.
        pushed = u + slope * (wx - u)
        x, y = _clip(pushed, x_lower, x_upper), _clip(wy, y_lower, y_upper)
        p, q = (wx - x) / t, (wy - y) / t
        free, active = (pushed == x) & (x_lower != x_upper), (wy != y) | (y_lower == y_upper)
        found = tl.where(free, u - _adjoint(weights * q, A, m, n, N), x)
        residual = tl.where(active, _forward(found, A, m, n, M) - y, 0.0)
        multipliers = weights * q + _conjugate_residuals(
            A, m, n, free, active, residual, _sum(found * found), running, limit
        )
        pointers, exist = _places(MULTIPLIERS, m, rows, running, m, M)
        tl.store(pointers, multipliers, mask=exist)

        # The KKT conditions. A comparison with NaN fails.
        found = _clip(u - _adjoint(multipliers, A, m, n, N), x_lower, x_upper)
        image, sizes = _forward(found, A, m, n, M), tl.abs(found)
        terms = _times(tl.abs(_matrix(A, m, n, M, N)), sizes + _sum(sizes) / n * SIZE_FLOOR)
        allowed = tl.load(RTOL) * terms + tl.max(tl.abs(u), 1, keep_dims=True) * ROUNDING
        met = tl.abs(image - _clip(image + multipliers, y_lower, y_upper)) <= allowed
        running = running & (_sum((~met).to(tl.int32)) > 0)

        # The sign of an infeasible sample, and the next step size.
        change = weights * (q - last_q)
        pulled = -_adjoint(change, A, m, n, N)
        x_support, x_leak = _support(pulled, x_lower, x_upper)
        y_support, y_leak = _support(change, y_lower, y_upper)
        length_of_change = tl.sqrt(_sum(pulled * pulled) + _sum(change * change))
        doubt = tl.sqrt(x_leak + y_leak) * REACH + length_of_change / REACH / REACH
        moved = _sum((x - last_x) * (x - last_x)) + _sum(weights * (y - last_y) * (y - last_y))
        turned = _sum((p - last_p) * (p - last_p)) + _sum(change * (q - last_q))
        running = running & ~(-x_support - y_support > doubt * tl.sqrt(_sum(x * x))) & (moved + turned < float("inf"))
        t = tl.where(
            moved + turned > 0, _clip(tl.sqrt(t * tl.sqrt(moved / turned)), t / STEP_CHANGE, t * STEP_CHANGE), t
        )
        wx, wy, last_x, last_y, last_p, last_q = x + t * p, y + t * q, x, y, p, q


@triton.jit(do_not_specialize=["batch", "m", "n", "limit"])
def face_kernel(
    GRADIENT,
    A,
    ACTIVE,
    MULTIPLIERS,
    batch,
    m,
    n,
    limit,
    T: tl.constexpr,
    M: tl.constexpr,
    N: tl.constexpr,
    SHARED: tl.constexpr,
):
    rows = tl.program_id(0).to(tl.int64) * T + tl.arange(0, T)[:, None]
    if not SHARED:
        A = _each(A, rows, batch, m, n)
    real = rows < batch
    gradient = _load(GRADIENT, n, rows, real, n, N)
    free, active = _load(ACTIVE, n + m, rows, real, n, N) == 0, _load(ACTIVE + n, n + m, rows, real, m, M) != 0
    residual = tl.where(active, _forward(tl.where(free, gradient, 0.0), A, m, n, M), 0.0)
    found = _conjugate_residuals(A, m, n, free, active, residual, _sum(gradient * gradient), real, limit)
    pointers, exist = _places(MULTIPLIERS, m, rows, real, m, M)
    tl.store(pointers, found, mask=exist)
