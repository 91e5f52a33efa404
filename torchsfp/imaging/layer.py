"""`RestorationLayer` is a restorer that holds its operator and its noise."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchsfp.imaging.noise import NoiseLike, Poisson
from torchsfp.imaging.request import Sets
from torchsfp.imaging.restorer import Restorer
from torchsfp.operators.foreign import as_operator
from torchsfp.parts import Data, Part, to_tensor
from torchsfp.problem.statement import listed_sets

POISSON = ("gain", "read_noise", "offset")


class RestorationLayer(nn.Module):
    """A restorer with its operator, noise and constraints, which takes only y and so fits in `nn.Sequential`.

    The result has the dtype and the memory format of a floating-point y. All that it holds moves and is saved with it,
    and any of it that is an `nn.Parameter` is learned.

    Args:
        restorer: Any `Restorer`.
        operator: A, by default the identity.
        noise: As for the restorer. By default it is found from each y.
        mean: With `std`, a number or one for each channel. The layer then takes and returns (image - mean) / std, as
            torchvision's models do. The operator, the noise and C are for the images before that.
        std: See `mean`.
        C: A set, or a list of sets, in which the images lie.
        clip: As for the restorer. `True` saves the work of testing the range.

    Raises:
        ValueError: If `std` is not positive, or it or `mean` does not fit the channels.

    Example:
        >>> layer = imaging.RestorationLayer(imaging.Restorer(), operators.Downsample(2), noise=0.01, mean=0.5, std=0.2)
        >>> torch.nn.Sequential(layer, torch.nn.Conv2d(3, 8, 1))(torch.randn(1, 3, 8, 8)).shape
        torch.Size([1, 8, 16, 16])
    """

    mean: Tensor | None
    std: Tensor | None

    def __init__(
        self,
        restorer: Restorer,
        operator: Any = None,
        noise: NoiseLike = None,
        *,
        mean: float | Sequence[float] | Tensor | None = None,
        std: float | Sequence[float] | Tensor | None = None,
        C: Sets = None,
        clip: bool | None = None,
    ) -> None:
        super().__init__()
        if not isinstance(restorer, Restorer):
            raise TypeError(f"restorer must be a Restorer, but is {type(restorer).__name__}")
        self.restorer, self.clip = restorer, clip
        self.operator = None if operator is None else as_operator(operator)
        self.noise = None if noise is None else _HeldNoise(noise)
        self.C = listed_sets(C, "C")
        self.register_buffer("mean", _per_channel(mean, "mean"))
        self.register_buffer("std", _per_channel(std, "std"))
        if self.std is not None and not (self.std > 0).all():
            raise ValueError(f"std must be positive, but is {self.std.tolist()}")

    def forward(self, y: Tensor) -> Tensor:
        """Restore a batch of measurements."""
        noise = None if self.noise is None else self.noise.stated()
        x = self.restorer(self._plain(y), self.operator, noise, C=list(self.C), clip=self.clip)
        x = x if self.mean is None else x - _fitted(self.mean, x, "mean")
        x = x if self.std is None else x / _fitted(self.std, x, "std")
        x = x.to(y.dtype) if y.is_floating_point() and x.is_floating_point() else x
        return _laid_out_as(x, y)

    def _plain(self, y: Tensor) -> Tensor:
        """Undo the normalisation, in at least float32."""
        if self.mean is not None or self.std is not None:
            y = y.to(torch.promote_types(y.dtype, torch.float32))
        y = y if self.std is None else y * _fitted(self.std, y, "std")
        return y if self.mean is None else y + _fitted(self.mean, y, "mean")


class _HeldNoise(Part):
    """What `noise=` takes, with its tensors as buffers or parameters."""

    def __init__(self, noise: NoiseLike) -> None:
        super().__init__()
        self.counts_photons = isinstance(noise, Poisson)
        values = {name: getattr(noise, name) for name in POISSON} if self.counts_photons else {"level": noise}
        for name, value in values.items():
            self.hold(name, value)
        if isinstance(noise, (int, float)) and not noise >= 0:
            raise ValueError(f"noise must be finite and not negative, but is {noise}")

    def stated(self) -> NoiseLike:
        return Poisson(*(getattr(self, name) for name in POISSON)) if self.counts_photons else self.level


def _per_channel(value: Data, name: str) -> Tensor | None:
    if value is None:
        return None
    values = to_tensor(value, name).detach().flatten()
    values = values if values.is_floating_point() else values.float()
    if not values.isfinite().all():
        raise ValueError(f"{name} must be finite, but is {values.tolist()}")
    return values


def _fitted(values: Tensor, image: Tensor, name: str) -> Tensor:
    if image.ndim < 4 or values.shape[0] not in (1, image.shape[1]):
        raise ValueError(f"{name} has {len(values)} values, which do not fit the channels of {tuple(image.shape)}")
    return values.to(image.real.dtype).reshape(-1, *[1] * (image.ndim - 2))


def _laid_out_as(x: Tensor, y: Tensor) -> Tensor:
    layout = {4: torch.channels_last, 5: torch.channels_last_3d}.get(y.ndim)
    if layout is not None and x.ndim == y.ndim and y.is_contiguous(memory_format=layout) and not y.is_contiguous():
        return x.contiguous(memory_format=layout)
    return x.contiguous()
