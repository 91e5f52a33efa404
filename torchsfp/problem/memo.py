"""A memo keeps what a job has prepared for a problem, for as long as nothing in the problem changes."""

from collections import OrderedDict
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, field
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from torchsfp.cache import unchanged
from torchsfp.flags import checkable
from torchsfp.parts import Part
from torchsfp.runtime import interpreting

_PLAIN = (float, int, str, type(None))
_NEVER_PLAIN = {dict, OrderedDict, set, list}
"""Most of a module's attributes have these types, which are quick to rule out."""
_MEMOS: WeakKeyDictionary[Part, "Memo"] = WeakKeyDictionary()


def _is_plain(value: object) -> bool:
    """Tell whether this is a number, a text or a tuple of them, which a user may have set anew between calls."""
    return isinstance(value, _PLAIN) or (type(value) is tuple and all(map(_is_plain, value)))


@dataclass
class Memo:
    """A memo is checked against copies of the tensors, since `_version` misses some changes."""

    state: list[Any]
    tensors: list[Tensor]
    """These are all the tensors of the problem and of the objective's terms."""
    repeated: bool = False
    """This says whether the last call had the same parts. A problem that is built for one call is not worth copying."""
    value: Any = None
    copies: list[Tensor] = field(default_factory=list)

    @staticmethod
    def of(job: Hashable, problem: Part, points: Sequence[Tensor], terms: Sequence[Part] = ()) -> "Memo":
        """Return the memo of a call with tensors like these `points`, and with these `terms` of an objective.

        Its `value` is `None` unless one was kept, and still holds.
        """
        parts, tensors = problem.parts(), problem.tensors()
        for term in terms:
            parts, tensors = parts + term.parts(), tensors + term.tensors()
        if not all(map(checkable, (*points, *tensors))):
            return Memo([], tensors)
        state = [
            job,
            [(x.shape, x.dtype, x.device) for x in points],
            interpreting(),
            torch.is_inference_mode_enabled(),
            *parts[1:],
            *map(id, tensors),
        ]
        state += [v for part in parts for v in vars(part).values() if type(v) not in _NEVER_PLAIN and _is_plain(v)]
        last = _MEMOS.get(problem)
        same = last is not None and last.state == state
        if same and last is not None and last.value is not None:
            if unchanged(last.copies, tensors):
                return last
            same = False
        _MEMOS[problem] = memo = Memo(state, tensors, same)
        return memo

    def keep(self, value: Any) -> None:
        """Keep a value for the next call. It must not refer to the problem itself."""
        if self.repeated:
            self.copies = [tensor.detach().clone() for tensor in self.tensors]
            self.value = value
