"""What a run measures its patches with: the user's operators, or a family that is drawn anew at each step."""

from collections.abc import Sequence
from itertools import product
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchsfp.imaging.gaps import measured_entries
from torchsfp.linalg import probe
from torchsfp.operators import Operator
from torchsfp.operators.foreign import as_operator
from torchsfp.operators.mosaic import mosaic_as_mask
from torchsfp.training import degradations, sampling
from torchsfp.training.degradations import Batch, Crop
from torchsfp.training.draws import log_uniform, uniform
from torchsfp.training.noises import Noisy
from torchsfp.training.settings import Settings
from torchsfp.training.stated_noise import with_map, with_photons

Shape = tuple[int, ...]
NOISELESS_SHARE = 0.75


class Task(NamedTuple):
    """A degradation of photos."""

    name: str
    channels: int
    noise: str = "white"


def _tasks(settings: Settings) -> list[Task]:
    if settings.real_noise:
        return [Task(*row) for row in degradations.REAL_NOISE_TASKS]
    if settings.colour:
        return [Task(*row) for row in degradations.COLOUR_TASKS]
    return [Task(name, 1) for name in degradations.TASKS]


class Measurements(nn.Module):
    """Draws batches from the global generator, which the caller seeds. Its parameters are the operators'."""

    def __init__(
        self, operators: Sequence[Any], settings: Settings, device: torch.device, noise_map: Tensor | None = None
    ) -> None:
        super().__init__()
        if settings.noise_map is not None and noise_map is None:
            raise ValueError("the run was started with a noise map: pass the same one to resume")
        self.device, self.noise_map = device, noise_map
        self.white = noise_map is None and settings.photons is None
        self.settings, self.given = settings, [as_operator(A) for A in operators]
        self.operators = nn.ModuleList(self.given).to(device)
        if any(A.batch_size() not in (None, 1) for A in self.given):
            raise ValueError("an operator to train under must be the same for every sample: pass a list to draw from")
        self.trials = [_try_shapes(A, settings.patch_size, device, (1, 3)) for A in self.given]
        self.colour_trials = [
            _try_shapes(A, settings.patch_size, device, (3, 1)) for A in self.given if settings.colour
        ]
        self.tasks = _tasks(settings)
        self.grey_tasks = [task for task in self.tasks if task.channels == 1]

    def draw(self, crop: Crop, step: int, colour: bool) -> Batch:
        """With `colour`, some steps take patches of three channels."""
        size, family = self.settings.patch_size, self.settings.operator
        if self.given:
            turn, index = divmod(step, len(self.given))
            shape, like = (self.colour_trials if colour and turn % 3 else self.trials)[index]
            return self._measured(crop(shape), self.given[index], like.cpu())
        if family is None:
            tasks = self.tasks if colour else self.grey_tasks
            task = tasks[step % len(tasks)]
            side = degradations.patch_side(task.name, size)
            return self._degraded(crop((task.channels, side, side)), task)
        clean, A = (sampling.blocks if family == "sensing" else sampling.k_space)(crop, size)
        return self._measured(clean, A, A(clean)[:1])

    def _degraded(self, clean: Tensor, task: Task) -> Batch:
        if not self.white:
            batch = degradations.degrade(clean, task.name, clean.new_zeros(len(clean)))
            return degradations.with_noise(batch, *self._stated(batch.y, batch.operator))
        if self.settings.noise is not None:
            return degradations.degrade(clean, task.name, self._noise(len(clean)))
        if task.noise == "white":
            return degradations.degrade(clean, task.name)
        return degradations.with_real_noise(clean, task.name, task.noise)

    def _stated(self, signal: Tensor, A: Operator) -> Noisy:
        """Measurements on the host, with the user's map or photon noise."""
        there = signal.to(self.device) if self.given or self.settings.operator else signal
        seen = measured_entries(there, mosaic_as_mask(A, there))
        seen = None if seen is None else seen.cpu()
        if self.noise_map is not None:
            return with_map(signal, seen, self.noise_map)
        assert self.settings.photons is not None
        return with_photons(signal, seen, *self.settings.photons[:2])

    def _noise(self, count: int) -> Tensor:
        if self.settings.noise is not None:
            return torch.tensor([uniform(*self.settings.noise) for _ in range(count)])
        return torch.tensor(
            [0.0 if uniform(0, 1) < NOISELESS_SHARE else log_uniform(0.002, 0.05) for _ in range(count)]
        )

    def _measured(self, clean: Tensor, A: Operator, like: Tensor) -> Batch:
        if not self.white:
            with torch.no_grad():
                signal = A.to(self.device)(clean.to(self.device)).cpu()
            y, stated = self._stated(signal, A)
            return Batch(clean, y - signal, A, stated, 0, pending=True)
        noise = self._noise(len(clean))
        errors = torch.randn(len(clean), *like.shape[1:], dtype=like.dtype) * noise.view(-1, *[1] * (like.ndim - 1))
        return Batch(clean, errors, A, noise, 0, pending=True)

    def learned(self) -> dict[str, nn.Parameter]:
        return {name: weight for name, weight in self.operators.named_parameters() if weight.requires_grad}

    def signature(self) -> list[list[float]]:
        """Numbers that tell each operator from any other. One that is learned is known by its shapes alone."""
        found = []
        for A, (shape, y) in zip(self.given, self.trials, strict=True):
            values = (torch.view_as_real(y.resolve_conj()) if y.is_complex() else y).cpu().double().flatten()
            sums = probe(values.new_zeros(1, 3, len(values)))[0] @ values * (3 * len(values)) ** 0.5
            fixed = not any(weight.requires_grad for weight in A.parameters())
            found.append([*shape, *y.shape[1:], *([float(values.norm()), *sums.tolist()] if fixed else [])])
        return found

    def matches(self, saved: list[list[float]]) -> bool:
        own = self.signature()
        if [len(numbers) for numbers in own] != [len(numbers) for numbers in saved]:
            return False
        pairs = (pair for numbers in zip(own, saved, strict=True) for pair in zip(*numbers, strict=True))
        return all(abs(a - b) <= 1e-4 * (abs(a) + abs(b)) + 1e-6 for a, b in pairs)


@torch.no_grad()
def _try_shapes(A: Operator, size: int, device: torch.device, channels: Shape) -> tuple[Shape, Tensor]:
    """The shape of patch that A takes, as near to `size` as it allows, and its image of a fixed probe."""
    known = A.input_shape()
    held = [tuple(t.shape[-2:]) for part in A.parts() for _, t, rank in part.held() if rank is None and t.ndim]
    fixed = [getattr(part, "image") for part in A.parts() if hasattr(part, "image")]  # noqa: B009
    fixed += [tuple(size if side == 1 else side for side in (1, *sides)[-2:]) for sides in held]
    near = [(side, side) for side in sorted(range(16, 2 * size + 64), key=lambda side: abs(side - size))]
    shapes = [known] if known is not None else [(c, *sides) for c, sides in product(channels, [*fixed, *near])]
    errors = []
    for shape in shapes:
        try:
            if len(shape) != 3 or shape[0] not in (1, 3):
                raise ValueError(f"it takes samples of shape {shape}, not images (1 or 3, H, W)")
            x = probe(torch.zeros(1, *shape, device=device))
            return shape, A.bind(x)(x)
        except (ValueError, RuntimeError) as error:
            errors.append(error)
    raise ValueError(
        f"the operator takes no patch of about {size} pixels: set patch_size, or its input_shape ({errors[0]})"
    ) from errors[0]
