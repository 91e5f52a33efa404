"""The training loop."""

from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from torch import nn
from torch.optim import Optimizer

from torchsfp.imaging import Restorer
from torchsfp.ranks import choose_device, process_group
from torchsfp.training.checkpoint import load_checkpoint, save_checkpoint, saved_settings
from torchsfp.training.data import Patches, seeded
from torchsfp.training.degradations import Batch
from torchsfp.training.muon import Muon
from torchsfp.training.report import Report
from torchsfp.training.settings import Settings

CHECKPOINT, MODEL = "checkpoint.safetensors", "model.safetensors"
MOST_BAD_STEPS = 10
LOSS_FLOOR = 3e-5
"""Added to the squared error, so that patches already at 45 dB stop drawing effort."""


def train(
    folder: str | Path,
    output: str | Path,
    *,
    resume: bool = False,
    start_from: Restorer | None = None,
    device: str | torch.device | None = None,
    save_every: int = 500,
    progress: bool = True,
    **settings: Any,
) -> Restorer:
    """Train a restorer on random patches of the images under `folder`, degraded on the fly, and return it.

    `output` gets model.safetensors, checkpoint.safetensors and TensorBoard's events, from rank 0 under `torchrun`.

    Args:
        resume: Go on from the checkpoint in `output`, with its settings, to the result of an unbroken run.
        start_from: A trained restorer to fine-tune, whose architecture the run takes. It is left as it is.
        device: By default a GPU if there is one.
        save_every: Steps between validations and checkpoints.
        progress: Show a bar with the time left.
        **settings: `steps`; `batch_size`, over all ranks; `patch_size`; `learning_rate`; `iterations` and `widths`, as
            for `Restorer.untrained`; `inertia`, whether to learn it; `mixed_precision`, bfloat16 where the hardware
            has it; `validation_share` of the images; and `seed`.
    """
    run, where = Path(output), choose_device(device)
    if save_every < 1:
        raise ValueError(f"save_every must be 1 or more, but is {save_every}")
    chosen = _settle(run, resume, settings if start_from is None else _with_architecture(settings, start_from))
    resuming = (run / CHECKPOINT).exists()
    patches = Patches(Path(folder), chosen)
    with seeded(chosen.seed, "weights"):
        learnable = ("step", "inertia") if chosen.inertia else ("step",)
        model = Restorer.untrained(iterations=chosen.iterations, widths=chosen.widths, learnable=learnable).to(where)
    if start_from is not None:
        model.load_state_dict(start_from.state_dict())
    optimizers = _optimizers(model)
    done = load_checkpoint(run / CHECKPOINT, model, optimizers, patches.fingerprint) if resuming else 0
    with ExitStack() as stack:
        rank, ranks = stack.enter_context(process_group(where))
        _check_ranks(chosen, done, ranks)
        # One iteration has no inertia to apply.
        network = (
            model
            if ranks == 1
            else nn.parallel.DistributedDataParallel(model, find_unused_parameters=model.iterations == 1)
        )
        report = None
        if rank == 0:
            validation = [batch.share(0, 1, where) for batch in patches.validation_batches()]
            report = Report(run, validation, done, chosen.steps, progress)
            stack.callback(report.close)
            if resuming:
                model.save(run / MODEL)
        bad_steps = 0
        for step in range(done + 1, chosen.steps + 1):
            loss = _take_step(network, optimizers, patches.training_batch(step).share(rank, ranks, where), step, chosen)
            bad_steps = bad_steps + 1 if loss is None else 0
            if bad_steps >= min(MOST_BAD_STEPS, chosen.steps):
                raise FloatingPointError(
                    f"the loss is not finite at step {step}; the last checkpoint is kept: lower the learning rate"
                )
            if report is not None and loss is not None:
                report.step(step, loss)
            if report is not None and (step == chosen.steps or (step % save_every == 0 and loss is not None)):
                _save(run, model, optimizers, step, patches, report)
        del network  # It must go before its process group does.
    return model


def _with_architecture(given: dict[str, Any], model: Restorer) -> dict[str, Any]:
    config = model.config()
    if "widths" not in config or "step" not in config["learnable"]:
        raise ValueError("only a restorer with a CNN and learned steps can be fine-tuned, such as the pretrained one")
    own = {
        "iterations": config["iterations"],
        "widths": tuple(config["widths"]),
        "inertia": "inertia" in config["learnable"],
    }
    for name, value in own.items():
        if name in given and (tuple(given[name]) if name == "widths" else given[name]) != value:
            raise ValueError(f"the model to start from has {name}={value}, not {given[name]}: leave it out")
    return given | own


def _settle(run: Path, resume: bool, given: dict[str, Any]) -> Settings:
    """The run's settings, once it is clear that nothing in its folder would be lost."""
    given = given | ({"widths": tuple(given["widths"])} if "widths" in given else {})
    if resume and (run / CHECKPOINT).exists():
        saved = saved_settings(run / CHECKPOINT)
        if replace(saved, **given) != saved:
            name = next(name for name, value in given.items() if getattr(saved, name) != value)
            raise ValueError(
                f"{run} was started with {name}={getattr(saved, name)}, not {given[name]}: leave it out to resume"
            )
        return saved
    if (run / CHECKPOINT).exists() or (run / MODEL).exists():
        remedy = "choose another folder" if resume else "pass --resume to go on with it, or choose another folder"
        raise FileExistsError(f"{run} already holds a run: {remedy}")
    return Settings(**given)


def _check_ranks(settings: Settings, done: int, ranks: int) -> None:
    if settings.batch_size % ranks:
        raise ValueError(f"batch_size is {settings.batch_size}, but must be a multiple of the {ranks} ranks")
    if ranks > 1:
        steps: list[Any] = [None] * ranks
        dist.all_gather_object(steps, done)
        if len(set(steps)) > 1:
            raise ValueError(
                f"the ranks found checkpoints of steps {steps}: every machine must see the same run folder"
            )


def _optimizers(model: Restorer) -> list[Optimizer]:
    """Muon for the hidden convolutions, which it trains in far fewer steps than Adam, and Adam for the rest."""
    named = dict(model.named_parameters())
    schedule = [named.pop(name) for name in list(named) if name.startswith("method.")]
    ends = [named.pop(name) for name in list(named) if name.endswith(("head.weight", "tail.weight"))]
    hidden = [{"params": list(named.values()), "pace": 1.0}]
    others = [{"params": ends, "pace": 0.2}, {"params": schedule, "pace": 0.7}]
    return [Muon(hidden), torch.optim.Adam(others, betas=(0.9, 0.99))]


def _has_bfloat16(device: torch.device) -> bool:
    if device.type == "cuda":
        return torch.cuda.is_bf16_supported(including_emulation=False)
    return device.type == "cpu" and bool(torch.cpu._is_avx512_bf16_supported())


def _take_step(
    network: nn.Module, optimizers: list[Optimizer], batch: Batch, step: int, settings: Settings
) -> float | None:
    """Return the loss in dB, or `None` and change nothing if the gradient is not finite, which all ranks agree on."""
    device = batch.y.device
    with torch.autocast(device.type, torch.bfloat16, enabled=settings.mixed_precision and _has_bfloat16(device)):
        x = network(batch.y, batch.operator, batch.noise)
    error = (batch.scored(x) - batch.scored(batch.clean)).square().mean((1, 2, 3))
    loss = 10 * (error + LOSS_FLOOR).log10().mean()
    network.zero_grad()
    loss.backward()
    if not nn.utils.clip_grad_norm_(network.parameters(), 1.0).isfinite():
        return None
    warm_up = min(1.0, step / max(1.0, 0.01 * settings.steps))
    rate = settings.learning_rate * warm_up * (1 - (step - 1) / settings.steps)
    for optimizer in optimizers:
        for group in optimizer.param_groups:
            group["lr"] = group["pace"] * rate
        optimizer.step()
    return float(loss.detach())


def _save(run: Path, model: Restorer, optimizers: list[Optimizer], step: int, patches: Patches, report: Report) -> None:
    """The model is written last, and again by a resumed run, so a kill between the two files loses nothing."""
    batch = report.batches[0]
    with torch.no_grad():
        if not model(batch.y, batch.operator, batch.noise).isfinite().all():
            raise FloatingPointError(f"the model's output is not finite at step {step}; the last checkpoint is kept")
    report.validate(step, model)
    save_checkpoint(run / CHECKPOINT, model, optimizers, step, patches.settings, patches.fingerprint)
    model.save(run / MODEL)
