"""This is Joseph's method on the CPU, compiled, with no stored weights.

A ray is sampled once on each *line*: each row if it runs steeply, and else each column. So images are kept both ways
round, (2, B, side, side + 3), with zeros around each line.
"""

from typing import Any

import numpy as np
from torch import Tensor

from torchsfp._kernels.cpu.compiler import index, kernel


class Rays:
    """For each ray, this holds which way round it reads, the lines on which it meets the image, and its course."""

    def __init__(self, rays: Tensor, size: tuple[int, int], unit: float) -> None:
        (height, width), (cos, sin, offset) = size, rays.numpy(force=True).astype(np.float64)
        steep = abs(cos) >= abs(sin)
        along, across = np.where(steep, sin, cos), np.where(steep, cos, sin)
        lines, places = np.where(steep, height, width), np.where(steep, width, height)
        start, slope = (offset + (lines - 1) / 2 * along) / across + (places + 1) / 2, -along / across
        # Position 0 is the zero before a line, and position places + 1 the first after it.
        ends = np.stack([-start, places + 1 - start]) / np.where(abs(slope) > 1e-30, slope, 1e-30)
        first, last = (np.ceil(end).clip(0, lines) for end in (ends.min(0), ends.max(0)))
        self.size, self.spans = size, np.stack([~steep, first, last], 1).astype(np.int32)
        self.courses = np.stack([start, slope, unit / abs(across)], 1)

    def product(self, v: Tensor, adjoint: bool) -> Tensor:
        (height, width), side, count = self.size, max(self.size), len(self.spans)
        images = v.new_zeros(2, len(v), side, side + 3)
        upright, turned = images[0, :, :height, 1 : width + 1], images[1, :, :width, 1 : height + 1].mT
        if adjoint:
            values = v.contiguous().numpy(force=True)
            _spread(side, len(v) * count, self.spans, self.courses, images.numpy(), values)
            return (upright + turned).flatten(1)
        upright[:] = turned[:] = v.detach().unflatten(1, self.size)
        found = v.new_empty(len(v), count)
        _integrate(count, len(v) * side, self.spans, self.courses, images.numpy(), found.numpy())
        return found


@kernel
def _integrate(first: int, last: int, spans: Any, courses: Any, images: Any, found: Any) -> None:
    """Integrate the images along a range of rays."""
    for b in range(len(found)):
        for ray in range(first, last):
            image, start, slope, total = images[spans[ray, 0], b], courses[ray, 0], courses[ray, 1], 0.0
            for line in range(spans[ray, 1], spans[ray, 2]):
                position = start + slope * line
                place = np.int32(position)
                left, right = image[index(line), index(place)], image[index(line), index(place + 1)]
                total += left + (position - place) * (right - left)
            found[b, ray] = total * courses[ray, 2]


@kernel
def _spread(first: int, last: int, spans: Any, courses: Any, images: Any, values: Any) -> None:
    """Spread the values back over a range of lines, so that no two threads write to one pixel."""
    for b in range(len(values)):
        for ray in range(len(spans)):
            image, start, slope = images[spans[ray, 0], b], courses[ray, 0], courses[ray, 1]
            value = values[b, ray] * courses[ray, 2]
            for line in range(max(spans[ray, 1], first), min(spans[ray, 2], last)):
                position = start + slope * line
                place = np.int32(position)
                share = (position - place) * value
                image[index(line), index(place)] += value - share
                image[index(line), index(place + 1)] += share
