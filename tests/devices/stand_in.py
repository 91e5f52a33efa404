"""A second device that computes on the CPU, but is as strict as a GPU.

It refuses to mix with CPU tensors, counts the host's waits, refuses what CUDA cannot do deterministically, and can lack
float64. Like Apple's it has no sparse layouts, and no safe copy that does not block. Registering it cannot be undone,
so these tests have a process of their own.
"""

from contextlib import contextmanager
from functools import partial
from types import SimpleNamespace

import torch
from torch._C import _SetExcludeDispatchKeyGuard as _Exclude
from torch.utils import backend_registration
from torch.utils._python_dispatch import return_and_correct_aliasing

WAITING = {"_local_scalar_dense", "nonzero", "equal", "allclose", "_unique2", "masked_select", "bincount"}
WAITING |= {"_linalg_svd", "_linalg_eigh", "_linalg_check_errors", "cholesky_inverse", "cholesky_solve"}
NOT_DETERMINISTIC = {"nanmedian", "median", "kthvalue", "histc", "put_", "grid_sampler_2d_backward"}
NOT_DETERMINISTIC |= {f"{name}_backward" for name in ("upsample_bilinear2d", "upsample_bicubic2d", "reflection_pad2d")}
NOT_DETERMINISTIC |= {"_adaptive_avg_pool2d_backward", "adaptive_max_pool2d_backward", "avg_pool3d_backward"}
MAY_MIX = {"copy_", "_to_copy", "index", "index_put_", "_index_put_impl_"}
state = SimpleNamespace(float64=True, refused_float64=False, waits=0, operations=0, uploads=0, downloaded=0, tape=None)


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
            state.refused_float64 = True
            raise TypeError("this device has no float64")
        if local.layout != torch.strided:
            raise NotImplementedError("this device has no sparse layouts")
        layout = local.shape, local.stride(), local.storage_offset()
        self = torch.Tensor._make_wrapper_subclass(cls, *layout, dtype=local.dtype, device=DEVICE)
        if local.is_conj() or local.is_neg():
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
    return value.local if type(value) is Remote else value


def _localized(values, tensors):
    """The values with local tensors for remote ones. All tensors among them are added to `tensors`."""
    found = []
    for value in values:
        if isinstance(value, torch.Tensor):
            tensors.append(value)
        found.append(type(value)(_localized(value, tensors)) if type(value) in (list, tuple) else _local(value))
    return found


def _remote(result, given):
    """The result on the device. A tensor that was changed in place is the one that was `given`."""
    if isinstance(result, torch.Tensor):
        return given[id(result)] if id(result) in given else Remote(result)
    return type(result)(_remote(item, given) for item in result) if type(result) in (list, tuple) else result


def _is_here(device):
    return device is not None and torch.device(device).type == DEVICE.type


def _refuse_what_a_gpu_would(name, args, kwargs, tensors):
    strays = any(t.ndim for t in tensors if type(t) is not Remote)
    if strays and (name not in MAY_MIX or ("index" in name and type(args[0]) is not Remote)):
        raise RuntimeError(f"{name} got tensors on two devices")
    if name in NOT_DETERMINISTIC and torch.are_deterministic_algorithms_enabled():
        raise RuntimeError(f"{name} has no deterministic implementation")
    if kwargs.get("non_blocking") or (name == "copy_" and args[2:] == (True,)):
        raise RuntimeError("as on MPS, nothing makes this copy end before its tensors are used or freed")


def _compute(function, args, kwargs):
    name, target, tensors = function.overloadpacket.__name__, kwargs.get("device"), []
    local, options = _localized(args, tensors), dict(zip(kwargs, _localized(kwargs.values(), tensors), strict=True))
    _refuse_what_a_gpu_would(name, args, kwargs, tensors)
    leaves = (target is not None and not _is_here(target)) or (name == "copy_" and type(args[0]) is not Remote)
    masked = "index" in name and any(t.dtype == torch.bool for t in _listed(args[1]) if type(t) is Remote)
    state.operations += 1
    waits = name in WAITING or leaves or masked
    uploads = not leaves and any(t.ndim for t in tensors if type(t) is not Remote)
    state.waits += waits
    state.uploads += uploads
    state.downloaded += sum(t.nbytes for t in tensors if type(t) is Remote and leaves)
    function = torch.ops.aten.zeros.default if name == "_efficientzerotensor" else function
    # Python's dispatch has switched off the keys that apply a pending conjugation or negation.
    with _Exclude(torch.DispatchKey.Conjugate, False), _Exclude(torch.DispatchKey.Negative, False):
        call = partial(function, *local, **(options | {"device": "cpu"} if _is_here(target) else options))
        result = call() if state.tape is None else state.tape.record(call, synchronises=waits or uploads)
    if leaves:
        return result
    if not function._schema.is_mutable:
        return _remote(result, {})
    if name[-1] == "_" and torch.Tag.inplace_view in function.tags:
        return return_and_correct_aliasing(function, args, kwargs, args[0])
    return _remote(result, {id(t.local): t for t in tensors if type(t) is Remote})


def _listed(value):
    return value if type(value) in (list, tuple) else [value]


def _fill(source, target, non_blocking=False):
    state.uploads += type(source) is not Remote and source.ndim > 0
    if state.tape is not None:
        raise RuntimeError("a copy from the host is not permitted while a stream is capturing")
    _local(target).copy_(_local(source))
    return target


def _factories():
    """The operations that take a device and no tensor, and so never reach `Remote`."""
    for schema in torch._C._jit_get_all_schemas():
        library, _, name = schema.name.partition("::")
        takes = {argument.name: str(argument.type) for argument in schema.arguments}
        if library == "aten" and "pin_memory" in takes and not any("Tensor" in kind for kind in takes.values()):
            yield getattr(getattr(torch.ops.aten, name), schema.overload_name or "default")


_kernels = torch.library.Library("aten", "IMPL", "PrivateUse1")
_kernels.impl("_copy_from", _fill)  # For the Python numbers that C++ turns into tensors.
for _factory in _factories():
    _kernels.impl(_factory, lambda *args, _function=_factory, **kwargs: _compute(_function, args, kwargs))


def reset_counts():
    """Of operations, the host's waits, copies from the host, and bytes that go to it."""
    state.operations = state.waits = state.uploads = state.downloaded = 0


@contextmanager
def stand_in(*, float64=True):
    state.float64, state.refused_float64 = float64, False
    reset_counts()
    with torch.autograd.set_multithreading_enabled(False):
        yield DEVICE
