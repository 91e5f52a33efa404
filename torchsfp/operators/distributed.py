"""This operator's rows are spread over processes."""

from typing import Any

import torch
import torch.distributed as dist
from torch import Tensor
from torch.nn.functional import pad

from torchsfp.operators.base import ByAdjoint, Operator
from torchsfp.operators.foreign import as_operator
from torchsfp.runtime import tracked


class ShardedRows(Operator):
    """This is one operator, of which each rank of a `torch.distributed` group holds a block of rows, in rank order.

    Only the operator is split. Every rank holds the whole of x, of Ax (B, m) and of the sets, makes the same calls
    and gets the same answer. Gradients reach x, and not the rows.

    Args:
        rows: This rank's block: a matrix or operator with outputs (B, rows). Blocks may differ in height.
        group: The process group; by default all ranks.

    Raises:
        RuntimeError: If there is no process group.
        ValueError: If the blocks differ in width.
    """

    capturable = False

    def __init__(self, rows: Any, *, group: Any = None) -> None:
        super().__init__()
        if not dist.is_initialized():
            raise RuntimeError("ShardedRows needs torch.distributed.init_process_group() first; run under torchrun")
        self.local, self.group = as_operator(rows), group
        self.real_input = self.local.real_input
        shapes: list[Any] = [None] * dist.get_world_size(group)
        dist.all_gather_object(shapes, (self.local.output_shape(), self.local.input_shape()), group=group)
        if any(output is None or len(output) != 1 or given != shapes[0][1] for output, given in shapes):
            raise ValueError(f"the ranks' blocks must be matrices of one width, but their (rows, columns) are {shapes}")
        self.heights = [output[0] for output, _ in shapes]

    def forward(self, x: Tensor) -> Tensor:
        return self._product(x, False)

    def adjoint(self, y: Tensor) -> Tensor:
        return self._product(y, True)

    def _product(self, v: Tensor, adjoint: bool) -> Tensor:
        if tracked(v):
            return ByAdjoint.apply(v, self._product, adjoint)
        with torch.no_grad():
            if adjoint:
                x = self.local.adjoint(v.split(self.heights, 1)[dist.get_rank(self.group)]).contiguous()
                dist.all_reduce(x, group=self.group)
                return x
            own = self.local(v)
            own = pad(own, (0, max(self.heights) - own.shape[1])).contiguous()
            blocks = [torch.empty_like(own) for _ in self.heights]
            dist.all_gather(blocks, own, group=self.group)
            return torch.cat([block[:, :height] for block, height in zip(blocks, self.heights, strict=True)], 1)

    def bind(self, x: Tensor) -> Operator:
        bound = self.shallow_copy()
        bound.local = self.local.bind(x)
        return bound

    def input_shape(self) -> tuple[int, ...] | None:
        return self.local.input_shape()

    def output_shape(self) -> tuple[int, ...]:
        return (sum(self.heights),)
