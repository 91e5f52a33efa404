"""What a run shows: a progress bar and TensorBoard."""

from pathlib import Path

import torch
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress
from torch.nn.functional import interpolate
from torch.utils.tensorboard import SummaryWriter
from torchvision.utils import make_grid

from torchsfp.imaging import Restorer, psnr, ssim
from torchsfp.imaging.exposure import Exposure
from torchsfp.imaging.observation import Measurement, Observation
from torchsfp.imaging.strategies import Unrolled
from torchsfp.training.degradations import Batch


class Report:
    def __init__(self, folder: Path, done: int, steps: int, progress: bool) -> None:
        self.writer = SummaryWriter(folder, purge_step=done + 1 if done else None)
        columns = (*Progress.get_default_columns(), MofNCompleteColumn())
        self.bar = Progress(*columns, console=Console(stderr=True), disable=not progress)
        self.task = self.bar.add_task("training", total=steps, completed=done)
        self.bar.start()

    def close(self) -> None:
        self.bar.stop()
        self.writer.close()

    def step(self, step: int, loss: float) -> None:
        self.writer.add_scalar("train/loss", loss, step)
        self.bar.update(self.task, completed=step)

    @torch.no_grad()
    def validate(self, step: int, model: Restorer, batches: list[Batch]) -> None:
        pairs = [
            (b.scored(model(b.y, b.operator, b.told(), _exposure=Exposure.plain(b.clean))), b.scored(b.clean))
            for b in batches
        ]
        score = float(torch.cat([psnr(*pair).clamp(max=60) for pair in pairs]).mean())
        self.writer.add_scalar("validation/psnr", score, step)
        if similarities := [ssim(*pair) for pair in pairs if min(pair[0].shape[-2:]) >= 11]:
            self.writer.add_scalar("validation/ssim", torch.cat(similarities).mean(), step)
        rows = [
            [interpolate(t[:1].expand(-1, 3, -1, -1), (96, 96)) for t in (_observed(model, b).scene.start, *pair)]
            for b, pair in zip(batches[:8], pairs, strict=False)
        ]
        grid = make_grid(torch.cat([image for column in zip(*rows, strict=True) for image in column]), len(rows))
        self.writer.add_image("validation/start, restored, clean", grid.clamp(0, 1), step)
        self._log_schedule(step, model, batches[0])
        self.writer.flush()
        self.bar.update(self.task, description=f"training, {score:.2f} dB")

    def _log_schedule(self, step: int, model: Restorer, batch: Batch) -> None:
        """Each iteration's values. The prior's strength is for the first validation patch, at a noise of 0.01."""
        strategy = model.strategy
        assert isinstance(strategy, Unrolled)
        levels, learned = strategy.levels(_observed(model, batch, 0.01)), strategy.method.learned
        for n in range(1, model.iterations + 1):
            inertia, damping = learned.term("inertia", n, batch.clean), levels.damping[n - 1, 0]
            values = {
                "step": learned.factor("step", n, batch.clean) if model.has_own_method else 1 / damping,
                "inertia": 0.0 if inertia is None else inertia,
                "relaxation": learned.factor("relaxation", n, batch.clean),
                "strength": levels.strength[n - 1, 0],
                "damping": damping,
            }
            for name, value in values.items():
                self.writer.add_scalar(f"{name}/{n}", value, step)


def _observed(model: Restorer, batch: Batch, noise: float | None = None) -> Observation:
    measurement = Measurement.of(batch.y, batch.operator, batch.told() if noise is None else noise)
    return model.strategy.observe(measurement, Exposure.plain(batch.clean))
