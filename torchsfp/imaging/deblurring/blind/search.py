"""The search for a kernel goes from a coarse copy of the photo to the photo itself."""

import math
from collections.abc import Sequence

from torch import Tensor
from torch.nn.functional import adaptive_avg_pool2d, avg_pool2d, interpolate

from torchsfp.imaging.deblurring.blind.alternation import GRADIENT, alternate
from torchsfp.imaging.deblurring.blind.evidence import evidence, scarcest_edges
from torchsfp.imaging.deblurring.blind.settings import SETTINGS
from torchsfp.imaging.deblurring.blind.support import centred, magnified, pruned, resized

FIRST_SIDE = 5
"""The largest kernel is no smaller than this at the first scale."""


def search(photo: Tensor, seen: Tensor, noise: float, largest: int) -> tuple[Tensor, tuple[slice, ...], Tensor]:
    """Find a kernel of a side up to `largest` for a grey photo (H, W), whose `seen` is 1 where a pixel counts.

    It returns the kernel, the part of the photo that the last scale used, and the edges there. The kernel's size is
    found along the way: each scale allows it a margin around the last one's.
    """
    shrinkage = max(min(min(photo.shape) / SETTINGS.coarsest, largest / FIRST_SIDE), 1)
    kernel, edges = photo.new_ones(1, 1), None
    used: tuple[slice, ...] = (slice(0, None), slice(0, None))
    for level in range(math.ceil(math.log(shrinkage, SETTINGS.ratio)), -1, -1):
        scale, (least, share) = SETTINGS.ratio**-level, SETTINGS.margin
        kernel = centred(pruned(magnified(kernel, SETTINGS.ratio), SETTINGS.faint[0]))
        radius = len(kernel) // 2 + max(least, round(share * (len(kernel) // 2)))
        radius = min(radius, max(int(scale * (largest - 1) / 2), FIRST_SIDE // 2), (largest - 1) // 2)
        side = round(max(SETTINGS.window, 8 * radius) / scale)
        if max(photo.shape) > side:
            part = _richest_part(photo, edges, side)
            photo, seen = photo[part], seen[part]
            used = tuple(
                slice(a.start + b.start, a.start + b.start + n) for a, b, n in zip(used, part, photo.shape, strict=True)
            )
        shape = (round(scale * photo.shape[0]), round(scale * photo.shape[1]))
        small = interpolate(photo[None, None], shape, mode="bicubic", antialias=True)[0, 0]
        counted = adaptive_avg_pool2d(seen[None], shape)[0] > 0.7
        kernel, edges = alternate(small, counted, resized(kernel, 2 * radius + 1), scale * noise)
        if level and evidence(small, kernel) < SETTINGS.least_evidence[level == 1]:
            kernel = photo.new_ones(1, 1)
    assert edges is not None
    return kernel, used, edges


def _richest_part(photo: Tensor, edges: Tensor | None, side: int) -> tuple[slice, ...]:
    """Find the square with the most edges in every direction, by those of the last scale, or else by
    the photo's own.
    """
    if edges is None:
        edges = GRADIENT(avg_pool2d(photo[None], max(1, min(side, *photo.shape) // 256)))[0]
    cell = max(1, min(edges.shape[1:]) // 32)
    cell_size = cell * len(photo) / edges.shape[1]

    def means(values: Tensor) -> Tensor:
        cells = avg_pool2d(values, cell)
        return avg_pool2d(cells, [max(1, min(round(side / cell_size), count)) for count in cells.shape[1:]], 1)

    counts = scarcest_edges(edges, means)
    corner: Sequence[int] = divmod(int(counts.argmax()), counts.shape[1])
    starts = (max(min(round(i * cell_size), n - side), 0) for i, n in zip(corner, photo.shape, strict=True))
    return tuple(slice(start, start + side) for start in starts)
