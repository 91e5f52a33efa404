"""This module makes a run's batches.

They depend on the seed and the step alone, whatever the workers, the ranks and the breaks.
"""

from collections.abc import Generator
from dataclasses import replace
from statistics import median

import torch
from torch import Tensor

from torchsfp.imaging import Poisson
from torchsfp.imaging.measurement.structure import with_input_shape
from torchsfp.imaging.noise import NoiseLike
from torchsfp.operators import Identity, Operator
from torchsfp.runtime import warn
from torchsfp.training.ahead import StepBlocks, usual_workers
from torchsfp.training.batch_sampler import BatchSampler, HostBatch, Unmeasured
from torchsfp.training.degradations import Batch
from torchsfp.training.draws import seeded
from torchsfp.training.images import Images, Pool, Preview, Reader
from torchsfp.training.operators import Operators
from torchsfp.training.pairs import LocalPairs, is_local
from torchsfp.training.simulation import Simulation
from torchsfp.training.sources import Items, Source
from torchsfp.training.whole_pairs import check_pairs, whole_batch
from torchsfp.transfers import upload

VALIDATION_BATCHES = 16
"""Validation takes this many batches. More give a steadier score, and take longer at each checkpoint."""


class TrainingData:
    """This holds the images for training and for validation, and the way from them to batches."""

    def __init__(
        self, source: Source, preview: Preview, held_out: Source | None, simulation: Simulation, operators: Operators
    ) -> None:
        self.simulation, self.operators, self.settings = simulation, operators, simulation.settings
        self.reported: set[str] = set()
        self.sampler = self._sampler(source, preview, least=2 if held_out is None else 1)
        self.images = self.sampler.images
        self._report([] if self.images.cache is not None else preview.faults)
        if held_out is None:
            with seeded(self.settings.seed, "split"):
                self.validation_indices, self.indices = self.images.split(self.settings.validation_share)
            self.validator = self.sampler
        else:
            self.validator = self._sampler(held_out, Preview.of(held_out), least=1)
            self.validation_indices, self.indices = self.validator.images.indices, self.images.indices
            if self.images.read.paired and not self.validator.images.read.paired:
                raise ValueError(
                    "a run on pairs is validated on pairs: pass validation=(clean, degraded), or a Dataset"
                )
        self.misfit = self._examine_pairs() if self.images.read.paired else None

    def batches(self, done: int, workers: int | None) -> Generator[Batch, None, None]:
        """Yield the batches of the steps after `done`."""
        if workers is None:
            workers = usual_workers(self.operators.device, self.images.cache is not None)
        if self.images.cache is None and isinstance(source := self.images.read.source, Items) and source.on_device:
            workers = 0  # A forked process cannot use CUDA.
        for drawn, faults in StepBlocks(self.sampler, self.indices, done).ahead(workers):
            self._report(faults)
            yield from map(self._finished, drawn)

    def validation_batches(self) -> list[Batch]:
        with seeded(self.settings.seed, "validate"):
            pool = self._pool(self.validator.images, self.validation_indices)
            if pool.samples[0].measured is not None and pool.samples[0].noise is None:
                return [self._finished([sample]) for sample in pool.samples[:VALIDATION_BATCHES]]
            photos = not (self.operators.given or self.settings.operator or self.validator.images.read.paired)
            count = max(VALIDATION_BATCHES, len(self.simulation.tasks) * photos)
            return [self._finished(self.validator(pool, i, 4)) for i in range(count)]

    def has_jpeg(self) -> bool:
        """Tell whether the degradations of photos, if the run draws them, include compression."""
        simulated = self.simulation.white and self.settings.noise is None and not self.images.read.paired
        return simulated and any(task.noise == "jpeg" for task in self.simulation.tasks)

    def signature(self) -> list[list[float]]:
        return self.operators.signature(self.sampler.trials)

    def _sampler(self, source: Source, preview: Preview, least: int) -> BatchSampler:
        settings, only = self.settings, self.simulation.channels
        first = preview.samples[0] if preview.samples else None
        read = Reader(source, settings.colour or only == 3, settings.patch_size, paired=preview.paired)
        if first is None or not preview.paired:
            trials = self.operators.trials(settings.patch_size, (1, 3) if only is None else (only,))
            coloured = self.operators.trials(settings.patch_size, (3, 1)) if settings.colour and not only else trials
            return BatchSampler(Images(read, preview, least), self.simulation, trials, coloured)
        A, channels = self._operator_of_pairs(), (len(first.clean), 3, 1)
        local = A is not None and is_local(A) and not preview.complex
        trials = self.operators.trials(settings.patch_size, channels, None if local else first.clean.shape[-2:])
        if A is not None and local:
            shape = trials[0].shape if trials else (1, settings.patch_size, settings.patch_size)
            read.local = LocalPairs(A, shape, self._stated(), by_contrast=settings.denoiser is None)
        return BatchSampler(Images(read, preview, least), self.simulation, trials, trials)

    def _operator_of_pairs(self) -> Operator | None:
        """Return the operator that made the pairs. `None` stands for a scanner."""
        given, family = self.operators.given, self.settings.operator
        if len(given) > 1 or family == "sensing":
            raise ValueError("pairs have the one operator that made their measurements: pass it, or none for images")
        return given[0] if given else None if family == "mri" else Identity()

    def _stated(self) -> NoiseLike:
        """Return what the user says of the noise in pairs."""
        levels, photons = self.settings.noise, self.settings.photons
        if levels is not None and levels[0] != levels[1]:
            raise ValueError("for pairs, noise says what their measurements hold: pass one number, or leave it out")
        return levels[0] if levels is not None else self.simulation.noise_map if photons is None else Poisson(*photons)

    def _examine_pairs(self) -> Tensor | None:
        """Check whole pairs. Of the others, return the usual error beyond their noise."""
        with seeded(self.settings.seed, "examine"):
            samples = self._pool(self.images, self.images.indices).samples
        if (local := self.images.read.local) is None:
            check_pairs(samples, self._operator_of_pairs(), self._stated(), self.operators.device)
            return None
        return torch.tensor(median(map(local.misfit, samples)))

    def _pool(self, images: Images, indices: list[int]) -> Pool:
        faults: list[str] = []
        pool = images.pool(indices, images.pool_size(), faults)
        self._report(faults)
        return pool

    def _report(self, faults: list[str]) -> None:
        for fault in faults:
            if fault not in self.reported:
                self.reported.add(fault)
                warn(f"left out of training: {fault}")

    def _finished(self, drawn: HostBatch) -> Batch:
        """Do what is left to do with the user's own operators, on their device and as they are now."""
        given, device = self.operators.given, self.operators.device
        if isinstance(drawn, Unmeasured):
            clean = drawn.clean
            A = with_input_shape(given[drawn.operator], upload(clean, device))
            saved = torch.get_rng_state()
            torch.set_rng_state(drawn.state)
            try:
                return self.simulation.measured(clean, A, drawn.trial.y, device)
            finally:
                torch.set_rng_state(saved)
        if isinstance(drawn, list):
            return whole_batch(drawn, self._operator_of_pairs(), self._stated(), device)
        return replace(drawn, operator=given[0]) if given else drawn
