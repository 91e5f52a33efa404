"""Joseph's line integrals and their adjoint, with no stored weights. See `operators.rays`."""

import triton
import triton.language as tl
from torch import Tensor

from torchsfp._kernels.cuda.run import run, tile

RAYS, LINES = 64, 16
"""A program follows so many neighbouring rays, over so many lines at a time."""


def product(v: Tensor, rays: Tensor, size: tuple[int, int], unit: float, adjoint: bool) -> Tensor:
    """Apply the matrix or its adjoint to real rows v."""
    count, lines = rays.shape[1], tile(max(size), LINES, v, 256)
    result = v.new_zeros(len(v), size[0] * size[1] if adjoint else count)
    images, sums = (result, v.contiguous()) if adjoint else (v.contiguous(), result)
    at_once = tile(count, RAYS, v, 2048)
    programs = len(v) * triton.cdiv(count, at_once)
    run(ray_kernel, programs, images, sums, rays.contiguous(), count, *size, ADJOINT=adjoint, RAYS=at_once, LINES=lines)
    return result.mul_(unit)


@triton.jit(do_not_specialize=["count", "height", "width"])
def ray_kernel(
    IMAGES, SUMS, COURSES, count, height, width, ADJOINT: tl.constexpr, RAYS: tl.constexpr, LINES: tl.constexpr
):
    groups = tl.cdiv(count, RAYS)
    sample = (tl.program_id(0) // groups).to(tl.int64)
    ray = (tl.program_id(0) % groups) * RAYS + tl.arange(0, RAYS)[:, None]
    real, image, sums = ray < count, IMAGES + sample * height * width, SUMS + sample * count + ray
    cos = tl.load(COURSES + ray, mask=real, other=1.0)
    sin = tl.load(COURSES + count + ray, mask=real, other=0.0)
    offset = tl.load(COURSES + count + count + ray, mask=real, other=0.0)
    by_rows = tl.abs(cos) >= tl.abs(sin)
    along, across = tl.where(by_rows, sin, cos), tl.where(by_rows, cos, sin)
    lines, places = tl.where(by_rows, height, width), tl.where(by_rows, width, height)
    line_stride, place_stride = tl.where(by_rows, width, 1), tl.where(by_rows, 1, width)
    middle_line, middle_place = (lines - 1).to(cos.dtype) / 2, (places - 1).to(cos.dtype) / 2
    inverse = 1 / across
    total = tl.load(sums, mask=real, other=0.0) * tl.abs(inverse) if ADJOINT else tl.zeros_like(cos)
    first = 0
    while first < tl.maximum(height, width):
        line = first + tl.arange(0, LINES)[None, :]
        position = (offset - (line.to(cos.dtype) - middle_line) * along) * inverse + middle_place
        below = tl.floor(position)
        share, place, crossed = position - below, below.to(tl.int32), real & (line < lines)
        left = image + line * line_stride + place * place_stride
        has_left = crossed & (place >= 0) & (place < places)
        has_right = crossed & (place >= -1) & (place < places - 1)
        if ADJOINT:
            tl.atomic_add(left, (1 - share) * total, mask=has_left, sem="relaxed")
            tl.atomic_add(left + place_stride, share * total, mask=has_right, sem="relaxed")
        else:
            terms = (1 - share) * tl.load(left, mask=has_left, other=0.0)
            terms += share * tl.load(left + place_stride, mask=has_right, other=0.0)
            total += tl.sum(terms, 1, keep_dims=True)
        first += LINES
    if not ADJOINT:
        tl.store(sums, total * tl.abs(inverse), mask=real)
