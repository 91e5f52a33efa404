"""A run's whole state in one model file."""

from dataclasses import asdict
from pathlib import Path

from torch.optim import Optimizer

from torchsfp.imaging import Restorer
from torchsfp.imaging.model_file import read_model_file, write_model_file
from torchsfp.imaging.restorer import TRAINING_PREFIX
from torchsfp.training.settings import Settings


def save_checkpoint(
    path: Path, model: Restorer, optimizers: list[Optimizer], step: int, settings: Settings, data: str
) -> None:
    """Batches and learning rates follow from the step, so no generator or scheduler needs saving."""
    tensors = dict(model.state_dict())
    for i, optimizer in enumerate(optimizers):
        for index, values in optimizer.state_dict()["state"].items():
            tensors |= {f"{TRAINING_PREFIX}{i}.{index}.{name}": value for name, value in values.items()}
    run = {"step": step, "settings": asdict(settings), "data": data}
    write_model_file(path, tensors, {"config": model.config(), "run": run})


def saved_settings(path: Path) -> Settings:
    description = read_model_file(path)[1]
    if "run" not in description:
        raise ValueError(f"{path} is a model without its training state, so the run cannot be resumed")
    values = description["run"]["settings"]
    return Settings(**values | {"widths": tuple(values["widths"])})


def load_checkpoint(path: Path, model: Restorer, optimizers: list[Optimizer], data: str) -> int:
    """Restore the model and optimisers, and return the number of steps done."""
    tensors, description = read_model_file(path)
    if description["run"]["data"] != data:
        raise ValueError(f"the images differ from those that {path} was trained on: restore them, or start a new run")
    states = [optimizer.state_dict() for optimizer in optimizers]
    for key in [key for key in tensors if key.startswith(TRAINING_PREFIX)]:
        _, i, index, name = key.split(".")
        states[int(i)]["state"].setdefault(int(index), {})[name] = tensors.pop(key)
    model.load_state_dict(tensors)
    for optimizer, state in zip(optimizers, states, strict=True):
        optimizer.load_state_dict(state)
    return int(description["run"]["step"])
