"""The training loop."""

from contextlib import ExitStack
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from safetensors.torch import save
from torch import Tensor, nn
from torch.optim import Optimizer

from torchsfp.atomic import write_atomically
from torchsfp.imaging import Poisson, Restorer
from torchsfp.imaging.exposure import Exposure
from torchsfp.imaging.model_file import write_model_file
from torchsfp.methods import Method
from torchsfp.ranks import choose_device, process_group
from torchsfp.training.checkpoint import load_training_state, save_checkpoint, saved_settings
from torchsfp.training.data import Patches
from torchsfp.training.degradations import Batch
from torchsfp.training.measurements import Measurements
from torchsfp.training.muon import Muon
from torchsfp.training.report import Report
from torchsfp.training.settings import Settings
from torchsfp.training.start import agreed, continued, model_for
from torchsfp.training.stated_noise import noise_settings

CHECKPOINT, MODEL, OPERATOR = "checkpoint.safetensors", "model.safetensors", "operator.safetensors"
MOST_BAD_STEPS = 10
LOSS_FLOOR = 3e-5
"""Added to the squared error, so that patches already at 45 dB stop drawing effort."""


def train(
    folder: str | Path,
    output: str | Path,
    *,
    method: str | Method | None = None,
    operator: Any = None,
    noise: float | tuple[float, float] | Tensor | Poisson | None = None,
    resume: bool = False,
    start_from: Restorer | None = None,
    device: str | torch.device | None = None,
    save_every: int = 500,
    progress: bool = True,
    **settings: Any,
) -> Restorer:
    """Train a restorer on random patches of the images under `folder`, measured on the fly, and return it.

    `output` gets model.safetensors, checkpoint.safetensors and TensorBoard's events, from rank 0 under `torchrun`.

    Args:
        folder: Clean images, in subfolders too.
        output: The run's folder.
        method: The name of a preset, or a `Method`, which is left as it is. By default half-quadratic splitting.
        operator: An operator, or a list to take in turn; "sensing" for random `Blockwise` matrices; "mri" for random
            k-space masks; or by default the blurs, holes and downsampling of photos. An operator's parameters are
            learned too, in place, and written to operator.safetensors. Patches take a size that the operator accepts.
        noise: The noise's standard deviation, a range (low, high) to draw it from, a map of it, or a `Poisson`. By
            default it varies widely. If a map has not the measurements' shape, each patch gets a random window of it.
        resume: Go on from the checkpoint in `output`, with its settings, to the result of an unbroken run.
        start_from: A trained restorer to fine-tune, which is left as it is. The run takes its architecture, to which it
            may add `colour`, larger `widths`, or a `method` if it has none.
        device: By default a GPU if there is one.
        save_every: Steps between validations and checkpoints.
        progress: Show a bar with the time left.
        **settings: `steps`; `batch_size`, over all ranks; `patch_size`; `learning_rate`; `iterations`, `widths`,
            `colour` and `real_noise`, as for `Restorer.untrained`; `inertia`, whether to learn it; `mixed_precision`,
            bfloat16 where the hardware has it; `validation_share` of the images; and `seed`. With `real_noise`, the
            degradations of photos include simulated cameras, photon counts and noise maps.

    Raises:
        FileExistsError: If `output` holds a run and `resume` is not set.
        ValueError: If fewer than two images are usable, or a resumed run has other images, operators or settings.
        FloatingPointError: If ten steps in a row have no finite gradient. The last checkpoint is kept.
    """
    run, where = Path(output), choose_device(device)
    if save_every < 1:
        raise ValueError(f"save_every must be 1 or more, but is {save_every}")
    operators = [] if operator is None or isinstance(operator, str) else _listed(operator)
    named = {"method": getattr(method, "name", method), "operator": None if operators else operator}
    recorded, noise_map = noise_settings(noise)
    named |= recorded
    given = Settings.normalized(settings | {name: value for name, value in named.items() if value is not None})
    if isinstance(method, Method):
        given = agreed(given, {"iterations": method.iterations}, "the method")
    checkpoint = run / CHECKPOINT if resume and (run / CHECKPOINT).exists() else None
    if start_from is not None:
        given = continued(start_from, given, checkpoint is not None)
    chosen = _settle(run, resume, given) if checkpoint is None else _resumed(checkpoint, given)
    model = model_for(chosen, method, start_from, checkpoint, operator is None).to(where)
    patches = Patches(Path(folder), chosen, Measurements(operators, chosen, where, noise_map))
    optimizers = _optimizers(model, patches.measurements)
    done = 0 if checkpoint is None else load_training_state(checkpoint, optimizers, patches)
    with ExitStack() as stack:
        rank, ranks = stack.enter_context(process_group(where))
        _check_ranks(chosen, done, ranks)
        # A method need not use all that it could learn: one iteration has no inertia to apply.
        network = model if ranks == 1 else nn.parallel.DistributedDataParallel(model, find_unused_parameters=True)
        report = None
        if rank == 0:
            validation, report = patches.validation_batches(), Report(run, done, chosen.steps, progress)
            stack.callback(report.close)
            if checkpoint is not None:
                _publish(run, model, patches.measurements)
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
                with torch.no_grad():
                    batches = [batch.share(0, 1, where) for batch in validation]
                _save(run, model, optimizers, step, patches, report, batches)
        del network  # It must go before its process group does.
    return model


def _listed(operator: Any) -> list[Any]:
    if isinstance(operator, (list, tuple)) and not operator:
        raise ValueError("operator is an empty list: name at least one")
    return list(operator) if isinstance(operator, (list, tuple)) else [operator]


def _resumed(checkpoint: Path, given: dict[str, Any]) -> Settings:
    saved = saved_settings(checkpoint)
    if replace(saved, **given) != saved:
        name = next(name for name, value in given.items() if getattr(saved, name) != value)
        raise ValueError(
            f"{checkpoint.parent} was started with {name}={getattr(saved, name)}, not {given[name]}: "
            "leave it out to resume"
        )
    return saved


def _settle(run: Path, resume: bool, given: dict[str, Any]) -> Settings:
    """A new run's settings, once it is clear that nothing in its folder would be lost."""
    if (run / CHECKPOINT).exists() or (run / MODEL).exists() or (run / OPERATOR).exists():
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


def _optimizers(model: Restorer, measurements: Measurements) -> list[Optimizer]:
    """Muon for the hidden convolutions, which it trains in far fewer steps than Adam, and Adam for the rest."""
    named = dict(model.named_parameters())
    schedule = [named.pop(name) for name in list(named) if not name.startswith("denoiser.")]
    ends = [named.pop(name) for name in list(named) if name.endswith(("head.weight", "tail.weight", "thresholds"))]
    hidden = [{"params": list(named.values()), "pace": 1.0}]
    others = [{"params": ends, "pace": 0.2}, {"params": schedule, "pace": 0.7}]
    # The entries of a matrix with rows of unit length are about 1/√columns.
    others += [{"params": [w], "pace": 0.5 / (1, *w.shape)[-1] ** 0.5} for w in measurements.learned().values()]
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
    mixed = partial(torch.autocast, device.type, torch.bfloat16, settings.mixed_precision and _has_bfloat16(device))
    with mixed():
        # A dim patch of a bright photo must not be stretched.
        x = network(batch.y, batch.operator, batch.told(), _exposure=Exposure.plain(batch.clean))
    error = (batch.scored(x) - batch.scored(batch.clean)).square().mean((1, 2, 3))
    loss = 10 * (error + LOSS_FLOOR).log10().mean()
    weights = [weight for optimizer in optimizers for group in optimizer.param_groups for weight in group["params"]]
    for optimizer in optimizers:
        optimizer.zero_grad()
    loss.backward()
    if isinstance(network, nn.parallel.DistributedDataParallel):  # It averages its own gradients, not the operator's.
        for weight in batch.operator.parameters():
            if weight.grad is not None:
                dist.all_reduce(weight.grad.div_(dist.get_world_size()))
    if not nn.utils.clip_grad_norm_(weights, 1.0).isfinite():
        return None
    warm_up = min(1.0, step / max(1.0, 0.01 * settings.steps))
    rate = settings.learning_rate * warm_up * (1 - (step - 1) / settings.steps)
    for optimizer in optimizers:
        for group in optimizer.param_groups:
            group["lr"] = group["pace"] * rate
        with mixed():
            optimizer.step()
    return float(loss.detach())


def _save(
    run: Path,
    model: Restorer,
    optimizers: list[Optimizer],
    step: int,
    patches: Patches,
    report: Report,
    validation: list[Batch],
) -> None:
    """The model is written last, and again by a resumed run, so a kill between the two files loses nothing."""
    batch = validation[0]
    with torch.no_grad():
        if not model(batch.y, batch.operator, batch.told()).isfinite().all():
            raise FloatingPointError(f"the model's output is not finite at step {step}; the last checkpoint is kept")
    report.validate(step, model, validation)
    save_checkpoint(run / CHECKPOINT, model, optimizers, step, patches)
    _publish(run, model, patches.measurements)


def _publish(run: Path, model: Restorer, measurements: Measurements) -> None:
    if learned := measurements.learned():
        write_atomically(run / OPERATOR, save({name: w.detach().cpu().contiguous() for name, w in learned.items()}))
    write_model_file(run / MODEL, model.state_dict(), {"config": model.config()})
