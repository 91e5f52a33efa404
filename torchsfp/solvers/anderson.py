"""Anderson's extrapolation of a fixed-point iteration (Anderson 1965)."""

import torch
from torch import Tensor

from torchsfp.linalg import epsilon, safe_divide


def extrapolate(trail: Tensor, roots: Tensor) -> Tensor:
    """The affine combination of successive iterates (B, k, N) whose combined step is shortest, times `roots` (B, N).

    For a linear iteration this is the point that GMRES would reach.
    """
    steps = trail.diff(dim=1) * roots[:, None]
    steps = steps * safe_divide(1.0, torch.linalg.vector_norm(steps[:, :1], dim=2, keepdim=True))
    gram = (steps @ steps.mH).real.double()
    ridge = max(epsilon(steps), 1e-12) * torch.eye(gram.shape[1], dtype=gram.dtype, device=gram.device)
    shares = torch.linalg.solve_ex(gram + ridge, torch.ones_like(gram[..., 0])).result
    shares = (shares / shares.sum(1, keepdim=True)).to(trail.dtype)
    return trail[:, -1] + (shares[:, None] @ (trail[:, 1:] - trail[:, -1:]))[:, 0]
