"""A second device that computes on the CPU, but is as strict as a GPU.

It refuses to mix with CPU tensors, counts the host's waits, refuses what CUDA cannot do deterministically, and can lack
float64. Like Apple's it has no sparse layouts, and no safe copy that does not block. Registering it cannot be undone,
so these tests have a process of their own.
"""

from contextlib import contextmanager
from types import SimpleNamespace

import torch
from torch.overrides import TorchFunctionMode
from torch.utils import backend_registration
from torch.utils._python_dispatch import TorchDispatchMode, return_and_correct_aliasing

WAITING = {"_local_scalar_dense", "nonzero", "equal", "allclose", "_unique2", "masked_select", "bincount"}
WAITING |= {"_linalg_svd", "_linalg_eigh", "_linalg_check_errors", "cholesky_inverse", "cholesky_solve"}
NOT_DETERMINISTIC = {"nanmedian", "median", "kthvalue", "histc", "put_", "grid_sampler_2d_backward"}
NOT_DETERMINISTIC |= {f"{name}_backward" for name in ("upsample_bilinear2d", "upsample_bicubic2d", "reflection_pad2d")}
NOT_DETERMINISTIC |= {"_adaptive_avg_pool2d_backward", "adaptive_max_pool2d_backward", "avg_pool3d_backward"}
MAY_MIX = {"copy_", "_to_copy", "index", "index_put_", "_index_put_impl_"}
state = SimpleNamespace(float64=True, waits=0)


class _Backend(backend_registration._DummyBackendModule):
    def get_amp_supported_dtype(self):
        return [torch.bfloat16]


backend_registration._setup_privateuseone_for_python_backend("standin", _Backend())
DEVICE = torch.device("standin", 0)


class Remote(torch.Tensor):
    """Reports the stand-in device, and keeps its values in `local`."""

    __torch_function__ = torch._C._disabled_torch_function_impl

    def __new__(cls, local):
        if not state.float64 and local.dtype in (torch.float64, torch.complex128):
            raise TypeError("this device has no float64")
        if local.layout != torch.strided:
            raise NotImplementedError("this device has no sparse layouts")
        layout = {"strides": local.stride(), "storage_offset": local.storage_offset()}
        self = torch.Tensor._make_wrapper_subclass(cls, local.shape, dtype=local.dtype, device=DEVICE, **layout)
        torch._C._set_conj(self, local.is_conj())
        torch._C._set_neg(self, local.is_neg())
        self.local = local
        return self

    def __repr__(self):
        return f"Remote({self.local})"

    def tolist(self):
        return self.cpu().tolist()

    def numpy(self, *, force=False):
        if not force:
            raise TypeError("copy the tensor to the host first")
        return self.detach().cpu().numpy(force=True)

    @classmethod
    def __torch_dispatch__(cls, function, types, args=(), kwargs=None):
        return _compute(function, args, kwargs or {})


def _local(value):
    return value.local if isinstance(value, Remote) else value


def tree_leaves(value):
    """Several times as fast as PyTorch's, as is `tree_map`."""
    items = value.values() if type(value) is dict else value if type(value) in (list, tuple) else None
    return [value] if items is None else [leaf for item in items for leaf in tree_leaves(item)]


def tree_map(function, value):
    if type(value) is dict:
        return {key: tree_map(function, item) for key, item in value.items()}
    return type(value)(tree_map(function, item) for item in value) if type(value) in (list, tuple) else function(value)


def _is_here(device):
    return device is not None and torch.device(device).type == DEVICE.type


def _compute(function, args, kwargs):
    name, target = function.overloadpacket.__name__, kwargs.get("device")
    tensors = [t for t in tree_leaves((args, kwargs)) if isinstance(t, torch.Tensor)]
    remote = [t for t in tensors if isinstance(t, Remote)]
    if not remote and not _is_here(target):
        return function(*args, **kwargs)
    strays = remote and any(t.ndim for t in tensors if not isinstance(t, Remote))
    if strays and (name not in MAY_MIX or ("index" in name and not isinstance(args[0], Remote))):
        raise RuntimeError(f"{name} got tensors on two devices")
    if name in NOT_DETERMINISTIC and torch.are_deterministic_algorithms_enabled():
        raise RuntimeError(f"{name} has no deterministic implementation")
    leaves = (target is not None and not _is_here(target)) or (name == "copy_" and not isinstance(args[0], Remote))
    masked = "index" in name and any(t.dtype == torch.bool for t in tree_leaves(args[1]) if isinstance(t, Remote))
    if kwargs.get("non_blocking") or (name == "copy_" and args[2:] == (True,)):
        raise RuntimeError("as on MPS, nothing makes this copy end before its tensors are used or freed")
    state.operations += 1
    state.waits += name in WAITING or leaves or masked
    function = torch.ops.aten.zeros.default if name == "_efficientzerotensor" else function
    with _lazy_bits():
        result = function(
            *tree_map(_local, args), **tree_map(_local, kwargs) | ({} if target is None else {"device": "cpu"})
        )
    if leaves:
        return result
    if function._schema.is_mutable and name[-1] == "_" and torch.Tag.inplace_view in function.tags:
        return return_and_correct_aliasing(function, args, kwargs, args[0])
    given = {id(t.local): t for t in remote} if function._schema.is_mutable else {}
    return tree_map(
        lambda t: given.get(id(t)) if id(t) in given else Remote(t) if isinstance(t, torch.Tensor) else t, result
    )


@contextmanager
def _lazy_bits():
    """Python's dispatch has switched off the keys that apply a pending conjugation or negation."""
    keys, guard = torch._C.DispatchKey, torch._C._SetExcludeDispatchKeyGuard
    with guard(keys.Conjugate, False), guard(keys.Negative, False):
        yield


class _Creation(TorchDispatchMode):
    def __torch_dispatch__(self, function, types, args=(), kwargs=None):
        return _compute(function, args, kwargs or {})


class _Constructors(TorchFunctionMode):
    """These build their result below the dispatcher."""

    def __torch_function__(self, function, types, args=(), kwargs=None):
        kwargs = kwargs or {}
        if function in (torch.tensor, torch.as_tensor) and _is_here(kwargs.get("device")):
            return function(*args, **kwargs | {"device": "cpu"}).to(DEVICE)
        return function(*args, **kwargs)


def _fill(source, target, non_blocking=False):
    _local(target).copy_(_local(source))
    return target


_kernels = torch.library.Library("aten", "IMPL", "PrivateUse1")  # For the Python numbers that C++ turns into tensors.
_kernels.impl("empty.memory_format", lambda size, dtype=None, **_: Remote(torch.empty(size, dtype=dtype)))
_kernels.impl(
    "empty_strided", lambda size, stride, dtype=None, **_: Remote(torch.empty_strided(size, stride, dtype=dtype))
)
_kernels.impl("_copy_from", _fill)


@contextmanager
def stand_in(*, float64=True):
    state.float64, state.waits, state.operations = float64, 0, 0
    with torch.autograd.set_multithreading_enabled(False), _Creation(), _Constructors():
        yield DEVICE
