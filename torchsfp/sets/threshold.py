"""The ℓ1-like projections all need the level t at which Σ max(vᵢ - t, 0) equals a given total."""

import torch
from torch import Tensor

from torchsfp._kernels.launch import has_kernels, kernel_or
from torchsfp.internals import exporting, in_func_transform
from torchsfp.linalg import Scalar, as_tensor
from torchsfp.runtime import readable, tracked

MAX_NEWTON_STEPS = 100
"""Newton's method ends exactly within a few steps. This bound only guards against NaN."""
LONGEST_ROW = 2**16
"""The kernel gives each row to one multiprocessor, which takes up to so many entries for each row of the batch."""


def find_threshold(values: Tensor, mass: Scalar, guess: Tensor | None = None) -> Tensor:
    """Return the exact, differentiable level for each row of `values` (B, n), as (B, 1).

    `mass` is a number or (B, 1).
    """
    plain, plain_mass = values.detach(), mass.detach() if isinstance(mass, Tensor) else mass
    if has_kernels(values) and not (in_func_transform() or exporting()):
        level = torch.ops.torchsfp.threshold(plain, as_tensor(plain_mass, plain))
    else:
        level = _by_newton(plain, plain_mass, guess) if readable(values) else _by_sorting(plain, plain_mass)
    if not tracked(values, mass):
        return level
    active = (plain > level) | (plain == plain.amax(1, keepdim=True))
    return ((values * active).sum(1, keepdim=True) - mass) / active.sum(1, keepdim=True).clamp(min=1)


def _by_kernel(values: Tensor, mass: Tensor) -> Tensor:
    """Run the kernel, unless the rows are so few and so long that a sort would use more of the GPU."""
    if len(values) == 0 or values.shape[1] > LONGEST_ROW * len(values):
        return _by_sorting(values, mass)
    return kernel_or(_by_sorting, "threshold.find", values, mass)


def _by_sorting(values: Tensor, mass: Scalar) -> Tensor:
    ordered = values.sort(1, descending=True).values
    counts = torch.arange(1, values.shape[1] + 1, device=values.device)
    return ((ordered.cumsum(1) - mass) / counts).amax(1, keepdim=True)


def _by_newton(values: Tensor, mass: Scalar, guess: Tensor | None) -> Tensor:
    """Run Newton's method on a convex piecewise linear function, which ends at the exact root.

    After the first step the level rises and the active entries only leave. When none leaves, the level is final.
    """
    level = values.mean(1, keepdim=True) - mass / values.shape[1] if guess is None else guess
    excess, fewest = torch.empty_like(values), None
    for step in range(MAX_NEWTON_STEPS):
        surplus = torch.sub(values, level, out=excess).relu_().sum(1, keepdim=True).sub_(mass)
        count = excess.sign_().sum(1, keepdim=True)
        if step == 0 and guess is not None and not count.min() > 0:  # The guess lies above every entry.
            return _by_newton(values, mass, None)
        level = torch.addcdiv(level, surplus, count.clamp(min=1))
        if fewest is not None and (torch.equal(count, fewest) or (step > 1 and not (count < fewest).any())):
            return level
        fewest = count if fewest is None or step == 1 else torch.minimum(count, fewest)
    return _by_sorting(values, mass)


# As an operator of its own, the kernel stays one launch in a compiled graph.
_LIBRARY = torch.library.Library("torchsfp", "FRAGMENT")
_LIBRARY.define("threshold(Tensor values, Tensor mass) -> Tensor")
_LIBRARY.impl("threshold", _by_kernel, "CompositeExplicitAutograd")
_LIBRARY.impl("threshold", lambda values, _: values.new_empty(values.shape[0], 1), "Meta")
