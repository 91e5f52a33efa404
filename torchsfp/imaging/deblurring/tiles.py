"""A large photo or volume is restored in overlapping tiles, which fade into one another."""

import math
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from itertools import product
from typing import Any

import torch
from torch import Tensor

from torchsfp.imaging.windows import taken

SIDE = 640
"""A photo's tile has this side in restored pixels, before its overlap.

Larger tiles waste less, and take more memory.
"""
VOXELS = 7_000_000
"""A volume's tile has at most this many voxels, with its overlap and its margins. That sets the memory."""
BLEND = {2: 16, 3: 8}
"""A seam has twice this width, for each number of dimensions. A wider one hides more, and costs more overlap."""
MOST_REACH = 12
"""A volume's tiles overlap by the seam and the kernel's reach, up to this. Light from further off is mere haze."""
Track = Callable[[Sequence[Any]], Iterable[Any]]
"""A tracker goes through some parts, as `iter` and `with_progress_bar` do."""


@dataclass
class Tile:
    """A tile is one part of a large image, with the seams at which it fades into its neighbours."""

    spans: tuple[slice, ...]
    """These are its measured pixels along each side. In a scene that wraps around, they may run past the ends."""
    seams: tuple[tuple[float, float], ...]
    """Along each side, it hands over to its two neighbours at these places."""
    scale: int

    def add(self, x: Tensor, result: Tensor) -> None:
        """Add the restored tile to the result, with weights that sum to 1 over all tiles."""
        blend, place = BLEND[len(self.spans)], []
        for dim, (span, (first, last)) in enumerate(zip(self.spans, self.seams, strict=True), 2):
            start, stop = max(self.scale * span.start, 0), min(self.scale * span.stop, result.shape[dim])
            centres = torch.arange(start, stop, dtype=x.dtype, device=x.device) + 0.5
            inside = torch.minimum(centres - self.scale * first, self.scale * last - centres)
            weights = (0.5 + inside / (2 * blend)).clamp(0, 1).reshape(-1, *[1] * (x.ndim - 1 - dim))
            x = weights * x.narrow(dim, start - self.scale * span.start, stop - start)
            place.append(slice(start, stop))
        taken(result, place).add_(x)


def tiles_of(size: Sequence[int], kernel: Sequence[int], scale: int, circular: bool) -> list[Tile]:
    """List the tiles of a photo or a volume, under a kernel of this extent."""
    if len(size) == 2:
        overlaps = [math.ceil((side + 2 * BLEND[2]) / scale) for side in kernel]
        counts = [math.ceil(scale * length / max(SIDE, 8 * side)) for length, side in zip(size, kernel, strict=True)]
    else:
        overlaps = [BLEND[3] + min(side // 2, MOST_REACH) for side in kernel]
        counts = [1, 1, 1] if circular and math.prod(size) <= VOXELS else _counts(size, kernel, overlaps)
    wraps = circular and max(counts) > 1
    sides = [_along(*side, wraps) for side in zip(size, counts, overlaps, strict=True)]
    return [Tile(tuple(span for span, _ in one), tuple(seams for _, seams in one), scale) for one in product(*sides)]


def _counts(size: Sequence[int], kernel: Sequence[int], overlaps: Sequence[int]) -> list[int]:
    """Cut the longest side once more, until a tile is small enough."""
    counts = [1, 1, 1]
    while True:
        lengths = [length / count for length, count in zip(size, counts, strict=True)]
        parts = zip(lengths, counts, overlaps, kernel, strict=True)
        voxels = math.prod(
            length + min(count - 1, 2) * overlap + side // 2 + 8 for length, count, overlap, side in parts
        )
        if voxels <= VOXELS or max(lengths) <= 8 * BLEND[3]:
            return counts
        counts[lengths.index(max(lengths))] += 1


def _along(length: int, count: int, overlap: int, wraps: bool) -> list[tuple[slice, tuple[float, float]]]:
    cuts = [length * i // count for i in range(count + 1)]
    seams, beyond = [-math.inf, *cuts[1:-1], math.inf], overlap * (wraps and length > 1)
    return [
        (slice(max(cuts[i] - overlap, -beyond), min(cuts[i + 1] + overlap, length + beyond)), (seams[i], seams[i + 1]))
        for i in range(count)
    ]


def with_progress_bar(parts: Sequence[Any]) -> Iterable[Any]:
    from rich.console import Console
    from rich.progress import track

    return track(parts, "restoring", console=Console(stderr=True))
