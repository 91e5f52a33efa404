"""The one preparation of a job: its program, checked and bound, which a held problem keeps between calls."""

from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torchsfp.problem import Problem
from torchsfp.problem.memo import Memo
from torchsfp.solvers.polyhedral.cost import polyhedron_size
from torchsfp.solvers.run.driver import Run
from torchsfp.solvers.run.program import Program

MOST_KEPT = 2**20
"""On the CPU a preparation is kept for up to this many entries, since a larger one would be slow to compare."""


@dataclass
class Prepared:
    """A program in each precision that a run has asked for, with what stages derive from it whatever its q."""

    x: Tensor
    """A start, which has the shape and the dtype of x."""
    programs: dict[torch.dtype, Program]
    corrected: Problem | None = None
    """The problem, if autograd's adjoints have replaced the user's."""
    kept: dict[torch.dtype, dict[Any, Any]] = field(default_factory=lambda: defaultdict(dict))

    def __post_init__(self) -> None:
        self.selectable = self.programs[self.x.dtype].blocks.selectable()

    def run(
        self, x: Tensor, state: Callable[[Tensor], Program], cost: Callable[[Tensor], Tensor | None], *options: Any
    ) -> Run:
        """Begin a run at x. For a start in any precision, `state` gives the program, and `cost` this call's q."""

        def program(start: Tensor) -> Program:
            if start.dtype not in self.programs:
                self.programs[start.dtype] = state(start)
            return replace(self.programs[start.dtype], q=cost(start))

        run = Run(program(x), x, *options)
        run.kept, run.restate = self.kept, program if self.selectable else None
        return run

    def keep(self, memo: Memo, run: Run) -> None:
        """Keep this for the next call, where preparing again would be much of its time."""
        if memo.value or not memo.repeated or run.restate is None:
            return
        if not run.x.is_cpu or (polyhedron_size(run) and sum(t.numel() for t in memo.tensors) <= MOST_KEPT):
            memo.keep(self)
