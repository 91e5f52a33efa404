"""The threshold of the ℓ1 ball and the simplex, by Michelot's method (1986), in one launch."""

import triton
import triton.language as tl
from torch import Tensor

from torchsfp._kernels.cuda.run import run, tile

ENTRIES = 2048
"""A program reads this many entries at a time, from one row or from several short ones."""


def find(values: Tensor, mass: Tensor) -> Tensor:
    """Return the level t (B, 1) with Σ max(v - t, 0) = mass, for values (B, n) and a mass that broadcasts to (B, 1)."""
    (batch, n), level = values.shape, values.new_empty(len(values), 1)
    width = min(triton.next_power_of_2(n), ENTRIES)
    rows = tile(batch, ENTRIES // width, values, 2**20 // ENTRIES)
    masses = mass.to(values.dtype).expand(batch, 1).contiguous()
    run(
        threshold_kernel, triton.cdiv(batch, rows), values.contiguous(), masses, level, batch, n, ROWS=rows, WIDTH=width
    )
    return level


@triton.jit
def _above(start, real, n, level, WIDTH: tl.constexpr):
    """Return each row's sum and count of the entries that are above the level, and their largest. NaN counts."""
    total, count, top = tl.zeros_like(level), tl.zeros(level.shape, tl.int32), tl.zeros_like(level) - float("inf")
    first = 0
    while first < n:
        columns = first + tl.arange(0, WIDTH)[None, :]
        v = tl.load(start + columns, mask=real & (columns < n), other=-float("inf"))
        kept = ~(v <= level)
        total += tl.sum(tl.where(kept, v, 0.0), 1, keep_dims=True)
        count += tl.sum(kept.to(tl.int32), 1, keep_dims=True)
        top = tl.maximum(top, tl.max(v, 1, keep_dims=True))
        first += WIDTH
    return total, count, top


@triton.jit(do_not_specialize=["batch", "n"])
def threshold_kernel(VALUES, MASS, LEVEL, batch, n, ROWS: tl.constexpr, WIDTH: tl.constexpr):
    rows = tl.program_id(0).to(tl.int64) * ROWS + tl.arange(0, ROWS)[:, None]
    real, start = rows < batch, VALUES + rows * n
    mass = tl.load(MASS + rows, mask=real, other=0.0)
    total, count, top = _above(start, real, n, tl.zeros_like(mass) - float("inf"), WIDTH)
    spoilt = (total != total) | (mass != mass)
    # Both are below the answer. From there the level only rises, and is final when no entry leaves.
    level = tl.maximum((total - mass) / tl.maximum(count, 1), top - mass)
    falling = real & ~spoilt
    count += 1
    while tl.max(falling.to(tl.int32)) > 0:
        total, left, top = _above(start, real, n, level, WIDTH)
        falling = falling & (left > 0)
        level = tl.where(falling, tl.maximum(level, (total - mass) / tl.maximum(left, 1)), level)
        falling = falling & (left < count)
        count = left
    tl.store(LEVEL + rows, tl.where(spoilt, float("nan"), level), mask=real)
