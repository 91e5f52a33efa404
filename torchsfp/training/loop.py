"""This is the training loop."""

import time
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import torch
import torch.distributed as dist
from safetensors.torch import save
from torch import Tensor, nn
from torch.optim import Optimizer
from torch.utils.data import Dataset

from torchsfp.atomic import check_can_write, write_atomically
from torchsfp.capture import can_capture
from torchsfp.imaging import Poisson, Restorer
from torchsfp.imaging.models.architecture import name_of
from torchsfp.imaging.models.file import MODEL_FILE
from torchsfp.imaging.priors.denoiser import Denoiser
from torchsfp.imaging.priors.unet import Cascade
from torchsfp.methods import Method
from torchsfp.ranks import choose_device, process_group
from torchsfp.runtime import default_device
from torchsfp.training import own_denoiser
from torchsfp.training.checkpoint import load_training_state, save_checkpoint, saved_settings
from torchsfp.training.data import TrainingData
from torchsfp.training.draws import seeded
from torchsfp.training.images import Preview
from torchsfp.training.loss_log import LossLog
from torchsfp.training.operators import Operators
from torchsfp.training.plan import planned, resumed
from torchsfp.training.replay import ReplayedSteps, Step
from torchsfp.training.report import Report
from torchsfp.training.settings import Settings
from torchsfp.training.simulation import Simulation
from torchsfp.training.sources import Files, Source, open_source
from torchsfp.training.start import continued, merged_settings, model_for
from torchsfp.training.stated_noise import noise_settings
from torchsfp.training.steps import Loss, log_error, optimizers_for, set_learning_rates, take_step

CHECKPOINT, MODEL, OPERATOR = "checkpoint.safetensors", "model.safetensors", "operator.safetensors"
Folder = str | Path


def train(
    folder: Folder | Dataset[Any],
    output: Folder,
    *,
    degraded: Folder | None = None,
    validation: Folder | tuple[Folder, Folder] | Dataset[Any] | None = None,
    method: str | Method | None = None,
    denoiser: Denoiser | None = None,
    loss: Loss | None = None,
    operator: Any = None,
    noise: float | tuple[float, float] | Tensor | Poisson | None = None,
    resume: bool = False,
    start_from: Restorer | None = None,
    device: str | torch.device | None = None,
    workers: int | None = None,
    save_every: int = 500,
    progress: bool = True,
    **settings: Any,
) -> Restorer:
    """Train a restorer on random patches of images, or of pairs, and return it. Images are measured on the fly.

    `output` gets model.safetensors, checkpoint.safetensors and TensorBoard's events, from rank 0 under `torchrun`.

    Args:
        folder: Clean images, .npy and .npz arrays among them, in subfolders too. Or a `Dataset` that yields an image
            (C, H, W), a tuple of one, or a pair (clean, measured). Any of them may be complex.
        output: The run's folder.
        degraded: A folder with the measurement of each clean image, under the same name.
        validation: A folder, a pair of folders (clean, degraded), or a `Dataset`, in the place of held-out images.
        method: The name of a preset, or a `Method`, which is left as it is. By default half-quadratic splitting.
        denoiser: A module `denoiser(x, sigma)` in the place of the U-Nets. A copy is trained, by Adam.
        loss: `loss(found, truth)` gives one number. By default it is the logarithm of each patch's squared error.
        operator: An operator, or a list to take in turn; "sensing" for random `Blockwise` matrices; "mri" for random
            k-space masks; or by default the blurs, holes and downsampling of photos. An operator's parameters are
            learned too, in place, and written to operator.safetensors. Patches take a size that the operator accepts.
            For pairs it is the one that made them, by default the identity, or "mri" for a scanner's k-space.
        noise: The noise's standard deviation, a range (low, high) to draw it from, a map of it, or a `Poisson`. By
            default it varies widely. If a map has not the measurements' shape, each patch gets a random window of it.
            For pairs it is what their measurements hold, and by default is found from them.
        resume: Go on from the checkpoint in `output`, with its settings, to the result of an unbroken run. On
            CUDA that is exact only under `torch.use_deterministic_algorithms(True)`.
        start_from: A trained restorer to fine-tune, which is left as it is. The run takes its architecture, to which it
            may add `colour`, `real_noise`, `complex`, larger `widths`, or a `method` if it has none.
        device: By default a GPU if there is one.
        workers: Processes that draw batches ahead; any number gives the same batches. Where processes are forked, the
            default is up to four for a GPU, and one for a CPU unless the images fit in memory. Elsewhere it is none.
            A `Dataset` whose tensors are on a GPU is read by the main process alone.
        save_every: Steps between validations and checkpoints.
        progress: Show a bar with the time left.
        **settings: `steps`; `batch_size`, over all ranks; `patch_size`; `learning_rate`; `iterations`, `widths`,
            `colour`, `real_noise` and `complex`, as for `Restorer.untrained`; `inertia`, whether to learn it;
            `mixed_precision`, bfloat16 where the hardware has it; `validation_share` of the images; and `seed`. With
            `real_noise`, the degradations of photos include simulated cameras, photon counts and noise maps. With
            `complex`, which complex data turns on, "mri" is a simulated scanner with phases and coils.

    Raises:
        FileExistsError: If `output` holds a run and `resume` is not set.
        ValueError: If fewer than two images are usable, or a resumed run has other images, operators or settings.
        FloatingPointError: If ten steps in a row have no finite gradient. The last checkpoint is kept.
    """
    run, where = Path(output), choose_device(device)
    _check_arguments(save_every, workers, loss, denoiser is not None and start_from is not None)
    operators = Operators([] if operator is None or isinstance(operator, str) else _listed(operator), where)
    if start_from is not None and "denoiser" in start_from.config():
        denoiser = start_from.denoiser
    denoiser = None if denoiser is None else own_denoiser.copy_of(denoiser, where)
    recorded, noise_map = noise_settings(noise)
    named = recorded | {
        "method": getattr(method, "name", method),
        "operator": None if operators.given else operator,
        "denoiser": None if denoiser is None else name_of(denoiser),
        "loss": None if loss is None else name_of(loss),
        "validation": None if validation is None else True,
    }
    given = Settings.normalized(settings | {name: value for name, value in named.items() if value is not None})
    if isinstance(method, Method):
        given = merged_settings(given, {"iterations": method.iterations}, "the method")
    checkpoint = run / CHECKPOINT if resume and (run / CHECKPOINT).exists() else None
    if start_from is not None:
        given = continued(start_from, given, None if checkpoint is None else saved_settings(checkpoint))
    chosen = _settle(run, given) if checkpoint is None else resumed(checkpoint, given)
    users_default = torch.get_default_device()
    # Data and first weights are drawn on the host, so that a seed means the same on every device.
    with default_device("cpu"):
        source = open_source(folder, degraded, "folder")
        preview = Preview.of(source)
        if checkpoint is None:
            chosen = planned(given, set(settings), preview, operators, isinstance(source, Files))
        channels = None
        if denoiser is not None and preview.samples:
            stored = 1 if settings.get("colour") is False else max(len(sample.clean) for sample in preview.samples)
            channels = own_denoiser.channels_of(denoiser, stored, chosen, where)
        photos = operator is None and chosen.operator is None and not preview.complex
        model = model_for(chosen, method, denoiser, start_from, checkpoint, photos)
        data = TrainingData(
            source, preview, _validation_source(validation), Simulation(chosen, noise_map, channels), operators
        )
        del preview
        if checkpoint is None:
            model.misfit = data.misfit
        if isinstance(model.denoiser, Cascade) and photos and data.has_jpeg():
            model.denoiser.jpeg = True
        model.to(where).eval()
        loss = log_error if loss is None else loss.to(where) if isinstance(loss, nn.Module) else loss
        optimizers = optimizers_for(model, operators.learned().values(), chosen)
        done = 0 if checkpoint is None else load_training_state(checkpoint, optimizers, data)
        _run(run, model, optimizers, loss, data, done, workers, save_every, progress, users_default)
    return model.train(denoiser is None)


def _run(
    run: Path,
    model: Restorer,
    optimizers: list[Optimizer],
    loss: Loss,
    data: TrainingData,
    done: int,
    workers: int | None,
    save_every: int,
    progress: bool,
    users_default: torch.device,
) -> None:
    settings, where = data.settings, data.operators.device
    with ExitStack() as stack:
        rank, ranks = stack.enter_context(process_group(where))
        _check_ranks(settings, done, ranks)
        # A method need not use all that it could learn: one iteration has no inertia to apply.
        network = model if ranks == 1 else nn.parallel.DistributedDataParallel(model, find_unused_parameters=True)
        batches, report = stack.enter_context(closing(data.batches(done, workers))), None
        if rank == 0:
            check_can_write(run)
            validation, report = data.validation_batches(), Report(run, done, settings.steps, progress)
            stack.callback(report.close)
            if done:
                _publish(run, model, data.operators)
        log = LossLog(report, settings.steps)
        learn_from: Step = partial(take_step, network, optimizers, settings, loss)
        if ranks == 1 and can_capture(model) and (loss is log_error or getattr(loss, "capturable", False)):
            learn_from = stack.enter_context(closing(ReplayedSteps(learn_from)))
        for step in range(done + 1, settings.steps + 1):
            began = time.perf_counter()
            batch = next(batches).share(rank, ranks, where)
            waited = time.perf_counter() - began
            set_learning_rates(optimizers, step, settings, where)
            # A user's module may have dropout, which a resumed run must draw alike.
            with (
                seeded(settings.seed, "step", step, rank, device=where),
                _learning(model),
                default_device(users_default),
            ):
                value = learn_from(batch)
            last, due = step == settings.steps, step % save_every == 0
            log.add(step, value, waited, at_once=last or due)
            if report is not None and (last or (due and not log.bad_steps)):
                batches_here = [batch.share(0, 1, where) for batch in validation]
                with torch.no_grad(), default_device(users_default):
                    report.validate(step, model, batches_here, loss)
                # The model is written last, and again by a resumed run, so a kill between the two files loses nothing.
                save_checkpoint(run / CHECKPOINT, model, optimizers, step, data)
                _publish(run, model, data.operators)
        del network, learn_from  # The network must go before its process group does.


@contextmanager
def _learning(model: Restorer) -> Iterator[None]:
    model.train()
    try:
        yield
    finally:
        model.eval()


def _check_arguments(save_every: int, workers: int | None, loss: Loss | None, two_priors: bool) -> None:
    if save_every < 1:
        raise ValueError(f"save_every must be 1 or more, but is {save_every}")
    if workers is not None and (not isinstance(workers, int) or workers < 0):
        raise ValueError(f"workers must be an integer, 0 or more, but is {workers!r}")
    if loss is not None and (isinstance(loss, type) or not callable(loss)):
        raise ValueError(f"loss must be a function of (found, truth), such as torch.nn.L1Loss(), but is {loss!r}")
    if two_priors:
        raise ValueError("the model to start from has its own denoiser: leave out one of denoiser and start_from")


def _listed(operator: Any) -> list[Any]:
    if isinstance(operator, (list, tuple)) and not operator:
        raise ValueError("operator is an empty list: name at least one")
    return list(operator) if isinstance(operator, (list, tuple)) else [operator]


def _validation_source(validation: Any) -> Source | None:
    if isinstance(validation, (tuple, list)) and len(validation) == 2 and isinstance(validation[0], (str, Path)):
        return open_source(validation[0], validation[1], "validation")
    return None if validation is None else open_source(validation, None, "validation")


def _settle(run: Path, given: dict[str, Any]) -> Settings:
    """Return a new run's settings, once it is clear that nothing in its folder would be lost."""
    if (run / CHECKPOINT).exists() or (run / MODEL).exists() or (run / OPERATOR).exists():
        remedy = "pass resume=True, or --resume, to go on with it, or " * (run / CHECKPOINT).exists()
        raise FileExistsError(f"{run} already holds a run: {remedy}choose another folder")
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


def _publish(run: Path, model: Restorer, operators: Operators) -> None:
    if learned := operators.learned():
        write_atomically(run / OPERATOR, save({name: w.detach().cpu().contiguous() for name, w in learned.items()}))
    MODEL_FILE.write(run / MODEL, model.state_dict(), {"config": model.config()})
