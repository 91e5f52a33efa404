"""These functions do linear algebra on each sample of a batch.

Reductions keep their dimensions, so results broadcast against their inputs.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import fields, is_dataclass, replace
from functools import reduce
from operator import add
from typing import Any, TypeVar, cast

import torch
from torch import Tensor

from torchsfp.runtime import has_float64, has_values, tracked
from torchsfp.transfers import beside

Scalar = float | Tensor
Shape = tuple[int, ...]
S = TypeVar("S", bound=Scalar)
_REAL = {torch.complex64: torch.float32, torch.complex128: torch.float64}
SVD_ON_HOST = range(33, 257)
"""CUDA takes smaller matrices all at once, and larger ones faster than a CPU. These it takes slowly, one by one."""


def sample_dims(x: Tensor) -> tuple[int, ...] | int:
    return 1 if x.ndim == 2 else tuple(range(1, x.ndim))


def total(x: Tensor) -> Tensor:
    """Sum each sample's entries."""
    return x.sum(sample_dims(x), True)


def inner(a: Tensor, b: Tensor) -> Tensor:
    """Return the real inner product of each pair of samples."""
    product = a.conj() * b if a.dtype.is_complex else a * b
    return total(product.real if product.dtype.is_complex else product)


def squared_norm(x: Tensor) -> Tensor:
    return inner(x, x)


def norm(x: Tensor) -> Tensor:
    """Return each sample's Euclidean norm. Its gradient at 0 is 0."""
    return torch.linalg.vector_norm(as_real(x), 2, sample_dims(x), True)


def as_real(x: Tensor) -> Tensor:
    """Put real and imaginary parts side by side. Norms of complex tensors take several times as long."""
    return torch.view_as_real(x.resolve_conj()).flatten(-2) if x.dtype.is_complex and x.ndim > 1 else x


def peak(x: Tensor) -> Tensor:
    """Return each sample's largest magnitude, as a constant that is safe to divide by."""
    largest = x.detach().abs().amax(sample_dims(x), keepdim=True)
    return largest.clamp(min=torch.finfo(largest.dtype).tiny)


def wide_norm(x: Tensor) -> Tensor:
    """Return `norm` of entries whose squares would overflow or underflow."""
    x = as_real(x)
    scale = peak(x)
    return scale * norm(x / scale)


def length(x: Tensor) -> Tensor:
    """Return each sample's norm, of shape (B,), rescaled where the squares leave the range of the dtype."""
    if not x.is_cpu:  # Looking first would cost a read on the host.
        return wide_norm(x).flatten()
    plain = norm(x).flatten()
    sizes = plain.numpy(force=True)
    safe = (sizes < math.inf) & (sizes > (1e-15 if sizes.itemsize == 4 else 1e-140))
    if safe.all() or not x.numpy(force=True)[~safe].any():
        return plain
    return torch.where(torch.from_numpy(safe), plain, wide_norm(x).flatten())


def safe_divide(a: Scalar, b: Tensor, otherwise: float = 0.0, *, vanishes: Tensor | None = None) -> Tensor:
    """Return a / b for b > 0, and `otherwise` where b vanishes, with finite gradients in both cases."""
    vanishes = b < torch.finfo(b.dtype).tiny if vanishes is None else vanishes
    if tracked(a, b):
        return (a / b.masked_fill(vanishes, 1.0)).masked_fill(vanishes, otherwise)
    return (a / b).masked_fill_(vanishes, otherwise)


def per_sample(value: Tensor, x: Tensor) -> Tensor:
    """View one number per sample so that it broadcasts against x."""
    return value.reshape(-1, *[1] * (x.ndim - 1))


def per_sample_zeros(x: Tensor) -> Tensor:
    """Return a real 0 for each sample, shaped as `norm(x)` is."""
    return x.new_zeros(x.shape[0], *[1] * (x.ndim - 1), dtype=real_dtype(x.dtype))


def split_pieces(x: Tensor, shapes: list[Shape]) -> list[Tensor]:
    """Cut the last dimension into consecutive pieces, and give each its shape."""
    flat = x.split([math.prod(shape) for shape in shapes], -1) if len(shapes) > 1 else [x]
    return [torch.unflatten(piece, -1, shape) for piece, shape in zip(flat, shapes, strict=True)]


def join_pieces(pieces: list[Tensor], shapes: list[Shape]) -> Tensor:
    """Undo `split_pieces`."""
    flat = [piece.flatten(-len(shape)) for piece, shape in zip(pieces, shapes, strict=True)]
    return torch.cat(flat, -1) if len(flat) > 1 else flat[0]


def select_samples(value: Any, index: Tensor, batch: int, ndim: int) -> Any:
    """Index the tensors that have this `batch`, also within dataclasses, tuples, lists and parts for x of `ndim`."""
    if isinstance(value, Tensor):
        return value[index] if value.ndim and len(value) == batch else value
    if hasattr(value, "select"):
        return value.select(index, ndim)
    if is_dataclass(value) and not isinstance(value, type):
        return replace(
            value, **{f.name: select_samples(getattr(value, f.name), index, batch, ndim) for f in fields(value)}
        )
    if isinstance(value, (tuple, list)):
        return type(value)([select_samples(item, index, batch, ndim) for item in value])
    return value


def map_tensors(function: Callable[[Tensor], Any], value: Any) -> Any:
    """Rebuild a value with a function of each tensor, also within dataclasses, tuples, lists and dicts."""
    if isinstance(value, Tensor):
        return function(value)
    if is_dataclass(value) and not isinstance(value, type):
        return replace(value, **{f.name: map_tensors(function, getattr(value, f.name)) for f in fields(value)})
    if type(value) in (tuple, list):
        return type(value)([map_tensors(function, item) for item in value])
    if type(value) is dict:
        return {key: map_tensors(function, item) for key, item in value.items()}
    return value


def as_tensor(value: Scalar, x: Tensor) -> Tensor:
    """Return a number as a real tensor beside x, made without a copy from the host."""
    return value if isinstance(value, Tensor) else x.new_full((), value, dtype=real_dtype(x.dtype))


def add_scaled(x: Tensor, factor: Scalar, direction: Tensor, times: Scalar = 1.0) -> Tensor:
    """Return x + times · factor · direction in one pass."""
    if isinstance(times, Tensor):
        return torch.addcmul(x, times * factor, direction)
    if isinstance(factor, Tensor):
        return torch.addcmul(x, factor, direction, value=times)
    if torch.compiler.is_compiling():  # Inductor drops `alpha` where it fuses the sum with a matrix product.
        return x + times * factor * direction
    return torch.add(x, direction, alpha=times * factor)


def scaled(factor: Scalar, x: S) -> S | Tensor:
    """Return factor · x, which costs nothing for the number 1."""
    return x if not isinstance(factor, Tensor) and factor == 1 else cast("S | Tensor", factor * x)


def blend(a: Tensor, b: Tensor, weight: Scalar) -> Tensor:
    """Return (1 - weight) a + weight b."""
    if isinstance(weight, Tensor):
        return torch.lerp(a, b.to(a.dtype), weight.to(a.dtype))
    return b if weight == 1 else torch.lerp(a, b.to(a.dtype), weight)


def add_all(terms: Iterable[Tensor]) -> Tensor:
    return reduce(add, terms)


def fourier(transform: Callable[..., Tensor], x: Tensor, **options: Any) -> Tensor:
    """Apply one of `torch.fft`'s transforms, also to the empty batch that they refuse."""
    if x.numel():
        return transform(x, **options)
    return transform(torch.cat([x, x.new_zeros(1, *x.shape[1:])]), **options)[:0]


def empty_result(x: Tensor, inputs: Iterable[Tensor]) -> Tensor:
    """Return the batch x of no samples, as a result whose gradient by each input is 0, as that of
    PyTorch's layers is.
    """
    return x + sum(t.flatten()[:0].real.sum().to(x.real) for t in inputs if t.requires_grad)


def real_dtype(dtype: torch.dtype) -> torch.dtype:
    return _REAL.get(dtype, dtype)


def complex_dtype(dtype: torch.dtype) -> torch.dtype:
    return torch.promote_types(dtype, torch.complex64)


def epsilon(x: Tensor) -> float:
    return torch.finfo(real_dtype(x.dtype)).eps


def full_precision(x: Tensor) -> Tensor:
    """Lift integers and half precision to float32."""
    return x if x.dtype in (torch.float32, torch.float64) or x.is_complex() else x.float()


def match_precision(value: Tensor, x: Tensor) -> Tensor:
    """Give `value` the precision and device of x. A real value stays real, and a complex one complex."""
    dtype = complex_dtype(x.dtype) if value.is_complex() else real_dtype(x.dtype)
    value = value if value.dtype == dtype else value.to(dtype)
    return beside(value, x) if value.is_cpu and not x.is_cpu else value


def widened(x: Tensor) -> Tensor:
    """Return x in double precision: on its device if that has it, and else on the host."""
    return (x if has_float64(x) else x.cpu()).to(torch.promote_types(x.dtype, torch.float64))


def for_decomposition(x: Tensor) -> Tensor:
    """Return x in the precision in which to take its SVD or its eigenvalues.

    CUDA finds both by Jacobi's method, whose error in float32 is beyond the solvers' tolerances.
    """
    return x if x.is_cpu or not has_float64(x) else widened(x)


def for_svd(x: Tensor) -> Tensor:
    """Return x as `for_decomposition` does, but on the host if its matrices have a size that is faster there."""
    return for_decomposition(x.cpu() if x.is_cuda and has_values(x) and max(x.shape[-2:]) in SVD_ON_HOST else x)


def cholesky_solve(lower: Tensor, rhs: Tensor) -> Tensor:
    """Return (LL*)⁻¹ rhs. On a GPU, `torch.cholesky_solve` and `torch.cholesky_inverse` may make the host wait."""
    return torch.linalg.solve_triangular(lower.mH, torch.linalg.solve_triangular(lower, rhs, upper=False), upper=True)


def probe(x: Tensor, which: int = 0) -> Tensor:
    """Return one of many fixed noise-like real points of unit norm, shaped like x and the same in every sample.

    It comes from an integer hash, so it touches no random generator and can be compiled.
    """
    count = math.prod(x.shape[1:])
    state = torch.arange(which * count + 1, (which + 1) * count + 1, device=x.device)
    for multiplier in (1103515245, 1664525, 214013):
        state = (state * multiplier + 12345) % 2147483647
        state = state ^ (state >> 15)
    values = (state.to(real_dtype(x.dtype)) / 2147483647 - 0.5).reshape(1, *x.shape[1:])
    return (values / norm(values)).to(x.dtype).expand(x.shape)
