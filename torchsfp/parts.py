"""Every piece of a problem is a `Part`: a module that holds tensors and knows which of them have a batch."""

import difflib
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import contextmanager
from itertools import zip_longest
from numbers import Real
from typing import Any, Generic, Self, TypeVar, cast

import numpy as np
import torch
from torch import Tensor, nn

from torchsfp.linalg import Scalar, as_tensor, match_precision, per_sample
from torchsfp.runtime import has_float64, readable
from torchsfp.transfers import beside

T = TypeVar("T")
Data = Any  # A tensor, an nn.Parameter, a NumPy array, a nested list or a number.
BEHAVIOUR = (
    "forward",
    "adjoint",
    "nearest",
    "onto_cone",
    "project",
    "prox",
    "of",
    "relax",
    "bind",
    "value",
    "kernel_for",
    "remember",
)


def to_tensor(value: Data, name: str) -> Tensor:
    if isinstance(value, Tensor):
        return value
    try:
        # The copy frees arrays of negative strides and read-only flags, neither of which PyTorch accepts.
        return torch.from_numpy(value.copy()) if isinstance(value, np.ndarray) else torch.as_tensor(value)
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(f"{name} must be a tensor, an array or numbers, but is {type(value).__name__}") from error


def is_literal(value: Data) -> bool:
    return isinstance(value, (int, float, complex, list, tuple))


def with_float32_fallback(move: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """Wrap a move so that float64, which the user did not choose, becomes float32 on a device that has none."""

    def moved(tensor: Tensor) -> Tensor:
        try:
            return move(tensor)
        except (TypeError, RuntimeError):
            single = {torch.float64: torch.float32, torch.complex128: torch.complex64}.get(tensor.dtype)
            if single is None or has_float64(move(tensor.new_empty(0, dtype=single))):  # The cause is another.
                raise
            return move(tensor.to(single))

    return moved


def forbid(violated: Any, message: str, rank: int | None = None, value: Scalar = 0.0) -> None:
    """Raise if a condition holds anywhere. NaN passes, and is reported per sample by `solve`.

    In the message, `{where}` becomes the place of the first fault in a `value` of this `rank`, and `{value}` its entry.
    """
    if bool(violated.any() if isinstance(violated, Tensor) else violated):
        first = float(value.detach()[violated][0] if isinstance(value, Tensor) else value)
        raise ValueError(message.replace("{where}", _first_place(violated, rank)).replace("{value}", f"{first:g}"))


def _first_place(violated: bool | Tensor, rank: int | None) -> str:
    if not isinstance(violated, Tensor) or violated.numel() < 2:
        return ""
    index = tuple(violated.nonzero()[0].tolist())
    if rank == 0:
        return f" in sample {index[0]}"
    return f" at entry {index[0]}" if len(index) == 1 else f" at index {index} (in a batch, sample {index[0]})"


def common_batch(sizes: list[int]) -> int:
    """Return the batch size that these share. Sizes of 1 broadcast, also to 0."""
    return 0 if 0 in sizes else max(sizes)


def check_count(value: Any, name: str, least: int = 0) -> None:
    if isinstance(value, bool) or not hasattr(value, "__index__") or value < least:
        raise ValueError(f"{name} must be an integer, {least} or more, but is {value!r}")


def check_name(name: str, names: Collection[str], kind: str) -> None:
    """Raise for an unknown name, with the nearest known ones."""
    if name not in names:
        close = difflib.get_close_matches(str(name).lower(), names, n=3, cutoff=0.5)
        hint = f"did you mean {' or '.join(map(repr, close))}?" if close else f"the {kind}s are {', '.join(names)}"
        raise ValueError(f"there is no {kind} {name!r}: {hint}")


def common_shape(shapes: list[tuple[int, ...]], what: str) -> tuple[int, ...]:
    """Broadcast shapes. `torch.broadcast_shapes` would import SymPy, which takes a second."""
    common: list[int] = []
    for sizes in zip_longest(*(shape[::-1] for shape in shapes), fillvalue=1):
        wide = [size for size in sizes if size != 1]
        if any(size != wide[0] for size in wide):
            raise ValueError(f"{what} have shapes that do not broadcast: {shapes}")
        common.append(wide[0] if wide else 1)
    return tuple(common[::-1])


def known(values: Iterable[T | None]) -> list[T]:
    return [value for value in values if value is not None]


class Part(nn.Module):
    """A part is a set, an operator, an objective or an anchor."""

    calls_user_code = False
    customized = False
    """This is set if a class outside the package has replaced what the part does. If not, its tensors say it all."""
    untyped: tuple[str, ...] = ()
    """These values were given as Python numbers, and so have no say in a problem's dtype."""
    portable: tuple[str, ...] = ()
    """These tensors follow x to its device, since the part made them itself, or they have no dimension."""
    _fixed: tuple[str, ...] = ()
    # These two are replaced and never changed, so all parts can share their defaults.
    _ranks: Mapping[str, int | None] = {}
    _ready: Mapping[tuple[str, int, torch.dtype], Tensor] = {}

    def __init_subclass__(cls, **kwargs: Any) -> None:
        super().__init_subclass__(**kwargs)
        foreign = [base for base in cls.__mro__ if not base.__module__.startswith(("torchsfp.", "torch."))]
        cls.customized = any(name in vars(base) for base in foreign for name in BEHAVIOUR)

    def acts_as(self, kind: type) -> bool:
        return isinstance(self, kind) and not self.customized

    def hold(
        self, name: str, value: Data, rank: int | None = None, *, portable: bool = False, loose: bool = False
    ) -> None:
        """Keep a value as a parameter, a buffer or a Python number.

        `rank` is the number of dimensions of one sample's value: 0 for a radius, 2 for a matrix. With `None` the
        value broadcasts against the point. A `portable` tensor follows x to its device, as a list does. `loose` is
        another name for that option.
        """
        if isinstance(value, (int, float)) or (not isinstance(value, Tensor) and isinstance(value, Real)):
            setattr(self, name, float(value))
            return
        if isinstance(value, (list, tuple, complex)):
            self.untyped += (name,)
            value, portable = np.array(value), True
        value = to_tensor(value, name)
        if portable or loose or value.ndim == 0:
            self.portable += (name,)
        if rank == 0 and value.ndim > 1 and value.numel() != value.shape[0]:
            raise ValueError(f"{name} must be a number or have shape (B,), but has shape {tuple(value.shape)}")
        self._ranks = {**self._ranks, name: rank}
        if isinstance(value, nn.Parameter):
            self.register_parameter(name, value)
        elif self.survives_averaging(value):
            self.register_buffer(name, value)
        else:
            self.fix(name, value)

    def survives_averaging(self, value: Tensor) -> bool:
        return value.is_floating_point() or value.is_complex() or value.dtype == torch.bool

    def fix(self, name: str, value: Tensor) -> None:
        """Keep a tensor that moves and is saved as a buffer does, but is none.

        Tools such as `AveragedModel` blend buffers with their copies, which truncates integers and turns inf to NaN.
        """
        self._fixed += (name,)
        setattr(self, name, value)

    def __setstate__(self, state: dict[str, Any]) -> None:
        # Pickles and exported programs of earlier releases have `portable` under another name.
        super().__setstate__({"portable" if name == "loose" else name: value for name, value in state.items()})

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        fn = with_float32_fallback(fn) if self.portable else fn
        for name in self._fixed:
            setattr(self, name, fn(getattr(self, name)))
        return super()._apply(fn, recurse)

    @contextmanager
    def _fixed_as_buffers(self) -> Iterator[None]:
        self._buffers.update({name: getattr(self, name) for name in self._fixed})
        try:
            yield
        finally:
            self.__dict__.update({name: self._buffers.pop(name) for name in self._fixed})

    def _save_to_state_dict(self, *args: Any, **kwargs: Any) -> None:
        with self._fixed_as_buffers():
            super()._save_to_state_dict(*args, **kwargs)

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        with self._fixed_as_buffers():
            super()._load_from_state_dict(*args, **kwargs)

    def value(self, name: str, x: Tensor) -> Scalar:
        """Return a held value in the precision of x. One number per sample is shaped to broadcast against x."""
        if self._ready and (ready := self._ready.get((name, x.ndim, x.dtype))) is not None:
            return ready
        value: Scalar = getattr(self, name)
        if not isinstance(value, Tensor):
            return value
        value = match_precision(value, x)
        return per_sample(value, x) if self._ranks[name] == 0 and value.ndim else value

    def prepared_for(self, x: Tensor) -> Self:
        """Return a copy for one run on points like x, whose values are cast, moved and shaped once."""
        if torch.compiler.is_compiling():  # The compiler merges repeated casts itself.
            return self
        strays = [name for name in self.portable if getattr(self, name).device != x.device]
        if not strays and (not self._ranks or self.customized or self.calls_user_code):
            return self
        ready = self.shallow_copy()
        for name in strays:
            tensor = getattr(self, name)
            ready._replace(
                name,
                match_precision(tensor, x) if tensor.is_floating_point() or tensor.is_complex() else beside(tensor, x),
            )
        ready._ready = {(name, x.ndim, x.dtype): as_tensor(ready.value(name, x), x) for name in self._ranks}
        return ready

    def _replace(self, name: str, tensor: Tensor) -> None:
        self._parameters.pop(name, None)
        (self.__dict__ if name in self._fixed else self._buffers)[name] = tensor
        self._ready = {}

    def held(self) -> Iterator[tuple[str, Tensor, int | None]]:
        for name, rank in self._ranks.items():
            yield name, getattr(self, name), rank

    def parts(self) -> list["Part"]:
        """List this part and those within it. Unlike `modules`, it works on a part built inside a compiled function."""
        found: list[Part] = [self]
        for child in self._modules.values():
            if isinstance(child, Part):
                found += child.parts() if child._modules else (child,)
        return found

    def tensors(self, *, of_user_modules: bool = True) -> list[Tensor]:
        """List the parameters and buffers of `parts`, and of the modules that users gave them."""
        found: list[Tensor] = []
        for part in self.parts():
            if part._parameters or part._buffers or part._fixed:
                found += _own_tensors(part) + [getattr(part, name) for name in part._fixed]
            for child in part._modules.values() if of_user_modules else ():
                found += [] if child is None or isinstance(child, Part) else _module_tensors(child)
        return found

    def check_values(self) -> None:
        """Raise if the held values make no sense. It may read them on the host."""

    def check_if_readable(self) -> None:
        if all(readable(tensor) for _, tensor, _ in self.held()):
            self.check_values()

    def check_fits(self, x: Tensor) -> None:
        """Raise unless the held tensors suit the batch x."""
        for name, tensor, rank in self.held():
            label = f"{type(self).__name__}'s {name}"
            if tensor.device != x.device and not (tensor.is_cpu and name in self.portable):
                raise ValueError(f"{label} is on {tensor.device}, but the point it acts on is on {x.device}")
            if rank is None:
                pairs = zip(tensor.shape[::-1], x.shape[::-1], strict=False)
                fits = tensor.ndim <= x.ndim and all(own == 1 or own == other for own, other in pairs)
            else:
                fits = tensor.ndim <= rank or tensor.shape[0] == 1 or tensor.shape[0] == x.shape[0]
            if not fits:
                raise ValueError(
                    f"{label} has shape {tuple(tensor.shape)}, which does not fit points of shape "
                    f"{tuple(x.shape)} (dimension 0 is the batch)"
                )

    def batch_size(self) -> int | None:
        """Return the batch that tensors of a known rank imply, if any."""
        sizes = [
            t.shape[0]
            for part in self.parts()
            if part._ranks
            for _, t, rank in part.held()
            if rank is not None and t.ndim > rank
        ]
        return common_batch(sizes) if sizes else None

    def selectable(self) -> bool:
        """Tell whether samples can be dropped from this part. A user's code always gets the whole batch."""
        if self.customized or self.calls_user_code:
            return False
        children = self._modules.values()
        return not children or all(isinstance(child, Part) and child.selectable() for child in known(children))

    def select(self, index: Tensor, ndim: int) -> Self:
        """Return a shallow copy for the samples in `index`, where points have `ndim` dimensions."""
        chosen = self.shallow_copy()
        for name, tensor, rank in self.held():
            if tensor.ndim > (ndim - 1 if rank is None else rank) and tensor.shape[0] > 1:
                chosen._replace(name, tensor[index])
        for name, child in self._modules.items():
            if isinstance(child, Part):
                chosen._modules[name] = child.select(index, ndim)
        return chosen

    def snapshot(self) -> Self:
        """Return a copy that shares the tensors, and keeps them if this part or one within it is given others."""
        copy = self.shallow_copy()
        copy._modules.update({name: part.snapshot() for name, part in self._modules.items() if isinstance(part, Part)})
        return copy

    def shallow_copy(self) -> Self:
        """Return a copy that shares the tensors, and whose attributes can be replaced freely."""
        copy = object.__new__(type(self))  # The compiler cannot follow copy.copy.
        own = {"_parameters": dict(self._parameters), "_buffers": dict(self._buffers), "_modules": dict(self._modules)}
        copy.__dict__.update(self.__dict__ | own)
        return copy


def _own_tensors(module: nn.Module) -> list[Tensor]:
    return known([*module._parameters.values(), *module._buffers.values()])


def _module_tensors(module: nn.Module) -> list[Tensor]:
    return _own_tensors(module) + [t for child in known(module._modules.values()) for t in _module_tensors(child)]


P = TypeVar("P", bound=Part)


class Parts(Part, Generic[P]):
    """This is a fixed list of parts."""

    def __init__(self, parts: Iterable[P]) -> None:
        super().__init__()
        for i, part in enumerate(parts):
            self.add_module(str(i), part)

    def __iter__(self) -> Iterator[P]:
        return iter(cast(list[P], list(self._modules.values())))

    def __len__(self) -> int:
        return len(self._modules)

    def __getitem__(self, index: int) -> P:
        return list(self)[index]
