"""These parts state a split equality problem as a plain one, on x and y joined."""

from collections.abc import Sequence
from contextlib import suppress
from itertools import zip_longest

import torch
from torch import Tensor

from torchsfp.linalg import Shape
from torchsfp.operators import Operator
from torchsfp.operators.difference import Difference, check_same_space
from torchsfp.parts import common_batch, common_shape, known
from torchsfp.sets import ConvexSet, Product
from torchsfp.sets.boxes import Everywhere
from torchsfp.sets.product import as_shape


class _Free(Everywhere):
    """This stands for a side with no set, which keeps a box on the other side separable."""

    separable = True


def joined_sets(C: list[ConvexSet], Q: list[ConvexSet], pieces: list[Shape]) -> list[ConvexSet]:
    """Return C × Q. With lists, there is one product for each set of the longer list."""
    return [Product([_Free() if S is None else S for S in pair], pieces) for pair in zip_longest(C, Q)]


def joined_operator(
    A: Operator, B: Operator, C: list[ConvexSet], Q: list[ConvexSet], shapes: Sequence[int | Sequence[int]] | None
) -> Difference:
    """Return [A, -B]. Unless they are given, the shapes of x and y come from the operators, or else from the sets."""
    check_same_space(A.output_shape(), B.output_shape())
    if A.real_input != B.real_input:
        raise ValueError(
            "x and y are joined in one tensor, so both are real or both complex, but only "
            f"{'A' if A.real_input else 'B'} has real_input=True"
        )
    x, y = A.input_shape(), B.input_shape()
    if shapes is not None:
        if not isinstance(shapes, Sequence) or len(shapes) != 2:
            raise ValueError(f"shapes must be two, one for x and one for y, but is {shapes!r}")
        given = [as_shape(shape, "shapes") for shape in shapes]
        if given != [x or given[0], y or given[1]]:
            raise ValueError(f"shapes is {shapes}, but A and B take samples of shapes {x} and {y}")
        return Difference(A, B, given)
    if x is None and y is None:
        x, y = _sample_shape(C), _sample_shape(Q)
    tensors = [t for part in (A, B, *C, *Q) for t in part.tensors()]
    x = x or _pulled_shape(B, y, A, tensors) or _sample_shape(C)
    y = y or _pulled_shape(A, x, B, tensors) or _sample_shape(Q)
    if x is None or y is None:
        raise ValueError(
            f"pass shapes=, those of one sample of x and of y: neither the operators nor the sets' tensors settle that "
            f"of {'x' if x is None else 'y'}"
        )
    return Difference(A, B, [x, y])


def _sample_shape(sets: list[ConvexSet]) -> Shape | None:
    """Return the shape of a sample of these sets. As everywhere, the first of several dimensions is the batch."""
    shape = common_shape([S.point_shape() for S in sets], "the sets' tensors")
    return (shape[1:] if len(shape) > 1 else shape) or None


def _pulled_shape(A: Operator, shape: Shape | None, B: Operator, tensors: list[Tensor]) -> Shape | None:
    """Return the shape of B*Ax, for an x of this shape, with the device and the precision of the
    problem's `tensors`.
    """
    if shape is None:
        return None
    masks = [t for part in A.parts() + B.parts() for _, t, rank in part.held() if rank is None and t.ndim > len(shape)]
    batch = common_batch([1, *known([A.batch_size(), B.batch_size()]), *map(len, masks)])
    x = torch.zeros(batch, *shape, device=next((t.device for t in tensors if not t.is_cpu), "cpu"))
    x = x.double() if any(t.dtype == torch.float64 for t in tensors) and x.is_cpu else x
    # Some adjoints need the shape themselves, and a user's function may need another dtype.
    with torch.no_grad(), suppress(ValueError, RuntimeError):
        return tuple(B.adjoint(A.bind(x)(x)).shape[1:])
    return None
