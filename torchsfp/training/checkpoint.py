"""A checkpoint holds a run's whole state in one model file."""

from dataclasses import asdict
from pathlib import Path

import torch
from torch.optim import Optimizer

from torchsfp.imaging import Restorer
from torchsfp.imaging.models.file import MODEL_FILE, TRAINING_PREFIX, read_model_file
from torchsfp.training.data import TrainingData
from torchsfp.training.operators import same_signature
from torchsfp.training.settings import Settings

OPERATOR_PREFIX = f"{TRAINING_PREFIX}operator."


def save_checkpoint(path: Path, model: Restorer, optimizers: list[Optimizer], step: int, data: TrainingData) -> None:
    """Write a checkpoint.

    Batches and learning rates follow from the step, so no generator or scheduler needs saving.
    """
    tensors = dict(model.state_dict())
    tensors |= {OPERATOR_PREFIX + name: weight for name, weight in data.operators.learned().items()}
    for i, optimizer in enumerate(optimizers):
        for index, values in optimizer.state_dict()["state"].items():
            tensors |= {f"{TRAINING_PREFIX}{i}.{index}.{name}": value for name, value in values.items()}
    run = {
        "step": step,
        "settings": asdict(data.settings),
        "data": data.images.fingerprint,
        "operators": data.signature(),
    }
    MODEL_FILE.write(path, tensors, {"config": model.config(), "run": run})


def saved_settings(path: Path) -> Settings:
    description = read_model_file(path)[1]
    if "run" not in description:
        raise ValueError(f"{path} is a model without its training state, so the run cannot be resumed")
    return Settings(**Settings.normalized(description["run"]["settings"]))


def load_training_state(path: Path, optimizers: list[Optimizer], data: TrainingData) -> int:
    """Restore the optimisers and the operators' parameters, and return the number of steps done."""
    tensors, description = read_model_file(path)
    run = description["run"]
    if not data.images.has_fingerprint(run["data"]):
        raise ValueError(f"the images differ from those that {path} was trained on: restore them, or start a new run")
    if not same_signature(data.signature(), run.get("operators", [])):
        raise ValueError(
            f"the operators differ from those that {path} was trained under: name the same ones, in the same order, "
            "or start a new run from this model"
        )
    with torch.no_grad():
        for name, weight in data.operators.learned().items():
            weight.copy_(tensors.pop(OPERATOR_PREFIX + name))
    states = [optimizer.state_dict() for optimizer in optimizers]
    for key in [key for key in tensors if key.startswith(TRAINING_PREFIX)]:
        _, i, index, name = key.split(".")
        states[int(i)]["state"].setdefault(int(index), {})[name] = tensors[key]
    for optimizer, state in zip(optimizers, states, strict=True):
        optimizer.load_state_dict(state)
    return int(run["step"])
