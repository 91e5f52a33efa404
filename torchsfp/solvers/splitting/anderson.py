"""This is Anderson's extrapolation of a fixed-point iteration (Anderson 1965)."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsfp.linalg import epsilon, peak, widened


def extrapolate(trail: Sequence[Tensor], roots: Tensor) -> Tensor:
    """Return the affine combination of successive iterates (B, N) whose combined step, times `roots`, is shortest.

    For a linear iteration this is the point that GMRES would reach.
    """
    scale = roots / peak(roots * (trail[1] - trail[0])).clamp(min=torch.finfo(roots.dtype).tiny ** 0.5)
    steps = trail[0].new_empty(len(roots), len(trail) - 1, roots.shape[1])
    for i, step in enumerate(steps.unbind(1)):
        torch.sub(trail[i + 1], trail[i], out=step).mul_(scale)
    gram = widened((steps @ steps.mH).real)
    ridge = max(epsilon(steps), 1e-12) * (gram[:, :1, :1] + 1e-30) * torch.eye(len(trail) - 1, device=gram.device)
    shares = torch.linalg.solve_ex(gram + ridge, torch.ones_like(gram[..., 0])).result
    undone = (shares.cumsum(1) - shares) / shares.sum(1, keepdim=True)  # How much of each step the combination lacks.
    return trail[-1] - (undone[:, None].to(steps.dtype).to(steps.device) @ steps)[:, 0] / scale
