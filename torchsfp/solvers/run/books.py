"""Copies between a run's tensors and its books, which are kept in NumPy so that a check waits for a device once."""

import numpy as np
import torch
from torch import Tensor

from torchsfp.linalg import Scalar, per_sample
from torchsfp.solvers.run.stage import Array
from torchsfp.transfers import upload


def read(*flags: Tensor) -> Array:
    """Copy tensors (B,) of one dtype to the host, as rows, with one wait."""
    return torch.stack(flags).numpy(force=True)


def send(values: Array, like: Tensor) -> Tensor:
    """Copy an array to the device of `like`."""
    copy = torch.from_numpy(np.array(values))
    return copy if like.is_cpu else upload(copy, like.device)


def masked(v: Tensor, samples: Array, other: Scalar = 0.0) -> Tensor:
    """Return v in these samples, and `other` in the rest."""
    return v if samples.all() else torch.where(per_sample(send(samples, v), v), v, other)


def host_copies(*tensors: Tensor) -> list[Array]:
    """Copy tensors to the host in float64, with one wait."""
    if not tensors[0].is_cpu:
        parts = torch.cat([t.flatten() for t in tensors]).cpu().split([t.numel() for t in tensors])
        tensors = tuple(part.view(t.shape) for part, t in zip(parts, tensors, strict=True))
    return [t.numpy(force=True).astype(np.float64, order="C") for t in tensors]
