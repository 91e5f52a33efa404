"""What a run shows: a progress bar and TensorBoard."""

from pathlib import Path
from typing import cast

import torch
from rich.console import Console
from rich.progress import MofNCompleteColumn, Progress
from torch.nn.functional import interpolate
from torch.utils.tensorboard import SummaryWriter
from torchvision.utils import make_grid

from torchsfp.imaging import Restorer, psnr, ssim
from torchsfp.imaging.plug_and_play import Measurement, PlugAndPlay
from torchsfp.imaging.scene import build_scene
from torchsfp.training.degradations import Batch


class Report:
    def __init__(self, folder: Path, batches: list[Batch], done: int, steps: int, progress: bool) -> None:
        self.batches = batches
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
    def validate(self, step: int, model: Restorer) -> None:
        pairs = [(b.scored(model(b.y, b.operator, b.noise)), b.scored(b.clean)) for b in self.batches]
        score = float(torch.cat([psnr(*pair).clamp(max=60) for pair in pairs]).mean())
        self.writer.add_scalar("validation/psnr", score, step)
        if similarities := [ssim(*pair) for pair in pairs if pair[0].shape[-1] >= 11]:
            self.writer.add_scalar("validation/ssim", torch.cat(similarities).mean(), step)
        rows = [
            [interpolate(t[:1], 96) for t in (b.y, *pair)] for b, pair in zip(self.batches[:8], pairs, strict=False)
        ]
        grid = make_grid(torch.cat([image for column in zip(*rows, strict=True) for image in column]), len(rows))
        self.writer.add_image("validation/measured, restored, clean", grid.clamp(0, 1), step)
        self._log_schedule(step, cast(PlugAndPlay, model.method))
        self.writer.flush()
        self.bar.update(self.task, description=f"training, {score:.2f} dB")

    def _log_schedule(self, step: int, method: PlugAndPlay) -> None:
        """Each iteration's values, for the first validation kernel at a noise of 0.01."""
        batch = self.batches[0]
        target = Measurement(build_scene(batch.y, batch.operator), torch.full_like(batch.noise, 0.01))
        for n in range(1, method.iterations + 1):
            strength, damping = method.levels(target, n)
            inertia = method.learned.term("inertia", n, batch.y)
            self.writer.add_scalar(f"step/{n}", 1 / damping[0], step)
            self.writer.add_scalar(f"strength/{n}", strength[0], step)
            self.writer.add_scalar(f"inertia/{n}", 0.0 if inertia is None else inertia, step)
