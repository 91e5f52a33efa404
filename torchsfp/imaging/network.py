"""The trainable prior: small U-Nets at half resolution that are told the noise level."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import cast

import torch
from torch import Tensor, nn
from torch.nn.functional import avg_pool2d, conv2d, conv_transpose2d, pad, pixel_shuffle, pixel_unshuffle

CONTRAST = 0.04
"""The size of typical detail in a photo, to which the network's input is scaled along with the noise."""
CARRIED = 0.5
"""The weight of the last U-Net's features in the next."""
MOVE_GAIN, BRIGHTNESS_GAIN = 2.0, 3.0


class Filters(nn.Module):
    """A convolution. It keeps its filters as a matrix, their channels-last layout and the shape that Muon updates."""

    def __init__(self, outputs: int, inputs: int, size: int, gain: float = 1.0) -> None:
        super().__init__()
        self.size = size
        self.weight = nn.Parameter(torch.randn(outputs, size * size * inputs) * gain / (size * math.sqrt(inputs)))

    def filters(self, x: Tensor) -> Tensor:
        weight = self.weight.double() if x.dtype == torch.float64 else self.weight.float()
        return weight.unflatten(1, (self.size, self.size, -1)).permute(0, 3, 1, 2)

    def forward(self, x: Tensor) -> Tensor:
        """Size 3 keeps the resolution, and size 2 halves it."""
        return conv2d(x, self.filters(x), padding=1) if self.size == 3 else conv2d(x, self.filters(x), stride=2)

    def transposed(self, x: Tensor) -> Tensor:
        return conv_transpose2d(x, self.filters(x), stride=2)


class Block(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.first, self.second = Filters(width, width, 3, math.sqrt(2)), Filters(width, width, 3, 0.3)

    def forward(self, x: Tensor) -> Tensor:
        return self.second(self.first(x).relu_()).add_(x)


class UNet(nn.Module):
    """Finds the noise in grey images (N, 1, H, W) of any size. `widths` gives each scale's channels.

    With `feedback` it also sees the brightness, and how far the method has moved x since the last U-Net's result.
    """

    def __init__(self, widths: Sequence[int], feedback: bool) -> None:
        super().__init__()
        self.head, self.tail = Filters(widths[0], 11 if feedback else 6, 3), Filters(4, widths[0], 3, 0.05)
        self.encode = nn.ModuleList(Block(width) for width in widths)
        self.decode = nn.ModuleList(Block(width) for width in widths[:-1])
        self.down = nn.ModuleList(Filters(coarse, fine, 2) for fine, coarse in pairwise(widths))
        self.up = nn.ModuleList(Filters(coarse, fine, 2, 0.5) for fine, coarse in pairwise(widths))

    def forward(
        self, x: Tensor, sigma: Tensor, move: Tensor | None, earlier: Sequence[Tensor]
    ) -> tuple[Tensor, list[Tensor]]:
        """The noise, and the features at each scale, finest first, which are the next U-Net's `earlier`."""
        height, width = x.shape[-2:]
        cells = self._cells(x)
        # Without the local mean, the network loses nothing to half precision.
        mean = avg_pool2d(pad(cells.mean(1, keepdim=True), (2, 2, 2, 2), mode="replicate"), 5, 1)
        scale = (sigma.square() + CONTRAST**2).sqrt()
        levels = torch.cat([sigma / scale, CONTRAST / scale], 1).expand(-1, -1, *cells.shape[-2:])
        seen = [(cells - mean) / scale, levels]
        if move is not None:
            seen += [self._cells(move) * (MOVE_GAIN / sigma), (BRIGHTNESS_GAIN * mean).tanh()]
        h = torch.cat(seen, 1).contiguous(memory_format=torch.channels_last)
        features = []
        for level, (enter, block) in enumerate(zip([self.head, *self.down], self.encode, strict=True)):
            h = block(enter(h).add_(earlier[level], alpha=CARRIED) if earlier else enter(h))
            features.append(h)
        for level in range(len(features) - 2, -1, -1):
            up = cast(Filters, self.up[level])
            h = features[level] = self.decode[level](up.transposed(h).add_(features[level]))
        return sigma * pixel_shuffle(self.tail(h).to(x.dtype), 2)[..., :height, :width], features

    def _cells(self, x: Tensor) -> Tensor:
        (height, width), multiple = x.shape[-2:], 2 ** len(self.encode)
        if height % multiple or width % multiple:
            x = pad(x, (0, -width % multiple, 0, -height % multiple), mode="replicate")
        return pixel_unshuffle(x, 2)


@dataclass
class Relay:
    """What the U-Nets of one restoration hand on: a result and then the features, from iteration n - 1 to n."""

    n: int = 1
    received: Sequence[Tensor] = ()
    sent: Sequence[Tensor] = ()


class Cascade(nn.Module):
    """A U-Net for each iteration, each of which builds on the features of the one before.

    They work on one channel at a time. Colour goes through as one luminance and two chroma images, in which the noise
    is still white and most of the detail is in the first.
    """

    def __init__(self, iterations: int, widths: Sequence[int], feedback: bool = False) -> None:
        super().__init__()
        self.widths, self.feedback = tuple(widths), feedback
        self.stages = nn.ModuleList(UNet(widths, feedback) for _ in range(iterations))

    def forward(self, x: Tensor, sigma: Tensor, relay: Relay | None = None) -> Tensor:
        """Denoise x (B, C, H, W). Of several calls in one iteration, the last is the one that hands on."""
        relay = Relay() if relay is None else relay
        channels = x.shape[1]
        planes = (_turn_colours(x) if channels == 3 else x).flatten(0, 1)[:, None]
        last, *earlier = relay.received or [planes]
        levels = sigma[:, None].expand(-1, channels).reshape(-1, 1, 1, 1)
        noise, features = self.stages[relay.n - 1](planes, levels, planes - last if self.feedback else None, earlier)
        relay.sent = [planes - noise if self.feedback else planes, *features]
        found: Tensor = noise.reshape(x.shape)
        return x - (_turn_colours(found) if channels == 3 else found)


def _turn_colours(x: Tensor) -> Tensor:
    """The three-point Hartley transform over channels: orthonormal, its own inverse, and luminance first."""
    red, green, blue = x.unbind(1)
    a, b = (math.sqrt(3) - 1) / 2, -(math.sqrt(3) + 1) / 2
    return torch.stack([red + green + blue, red + a * green + b * blue, red + b * green + a * blue], 1) / math.sqrt(3)
