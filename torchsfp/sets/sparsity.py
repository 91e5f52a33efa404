"""These sets hold vectors with few non-zero entries, and matrices with few non-zero singular values.

Neither set is convex.
"""

import torch
from torch import Tensor

from torchsfp.linalg import Scalar, per_sample, widened
from torchsfp.parts import Data, forbid
from torchsfp.runtime import differentiable_once
from torchsfp.sets.base import Unbounded
from torchsfp.sets.nuclear import map_singular_values
from torchsfp.transfers import beside


class Thresholded(Unbounded):
    """This is a set whose projection keeps the `count` largest of some magnitudes, and sets the others to 0.

    Its convex hull is the whole space, so a proof of infeasibility cannot rest on it.
    """

    convex = False
    count: Scalar

    def __init__(self, count: Data) -> None:
        super().__init__()
        self.hold("count", count, rank=0)
        self.check_if_readable()

    def check_values(self) -> None:
        fault = f"{type(self).__name__} needs a whole number, 0 or more, but got {{value}}{{where}}"
        forbid((self.count < 0) | (self.count % 1 != 0), fault, 0, self.count)

    def kept(self, sizes: Tensor) -> Tensor:
        """Return which of the magnitudes (B, ..., n) are among the largest."""
        if isinstance(self.count, Tensor):
            return sizes.argsort(dim=-1, descending=True).argsort(-1) < per_sample(beside(self.count, sizes), sizes)
        places = sizes.topk(min(int(self.count), sizes.shape[-1]), sorted=False).indices
        return torch.zeros_like(sizes, dtype=torch.bool).scatter(-1, places, True)


class Sparsity(Thresholded):
    """This set holds the points with at most k non-zero entries in each sample. k is a number or has shape (B,).

    **This set is not convex.** Its projection keeps the k entries of largest modulus, which is hard thresholding.
    `solve` may miss a solution that exists, and `project` and `minimize` refuse the set.

    Raises:
        ValueError: If k is negative or not a whole number.

    Example:
        >>> sets.Sparsity(2).project(torch.tensor([[3.0, 1.0, -2.0]]))
        tensor([[ 3.,  0., -2.]])
    """

    def __init__(self, k: Data) -> None:
        super().__init__(k)

    def nearest(self, x: Tensor) -> Tensor:
        return torch.where(self.kept(x.detach().flatten(1).abs()).reshape(x.shape) | x.isnan(), x, 0)


class Rank(Thresholded):
    """This set holds the matrices (B, ..., m, n) whose rank is at most r. r is a number or has shape (B,).

    **This set is not convex.** Its projection keeps the r largest singular values, by an SVD, which synchronises a
    GPU. `solve` may miss a solution that exists, and `project` and `minimize` refuse the set.

    Raises:
        ValueError: If r is negative or not a whole number, or the samples are not matrices.

    Example:
        >>> sets.Rank(1).project(torch.tensor([[[2.0, 0.0], [0.0, 1.0]]]))
        tensor([[[2., 0.],
                 [0., 0.]]])
    """

    capturable = False

    def __init__(self, r: Data) -> None:
        super().__init__(r)

    def check_fits(self, x: Tensor) -> None:
        super().check_fits(x)
        if x.ndim < 3:
            raise ValueError(f"Rank needs matrices of shape (B, m, n), but got shape {tuple(x.shape)}")

    def nearest(self, x: Tensor) -> Tensor:
        # An SVD in float32 is off by more than `solve` allows the small entries of a matrix.
        result = map_singular_values(widened(x), lambda values: values * self.kept(values.detach()))
        return differentiable_once(result.to(x.dtype).to(x.device), "Rank's projection", x)
