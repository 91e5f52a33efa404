"""This module turns a method into plain values that a file can hold, and back."""

import inspect
import warnings
from dataclasses import fields, is_dataclass
from numbers import Integral, Real
from typing import Any

from torchsfp import methods
from torchsfp.methods.anchors import Anchor
from torchsfp.methods.base import Method, Options
from torchsfp.methods.inertia import Inertia
from torchsfp.methods.rule import Rule

CLASSES: dict[str, type] = {name: getattr(methods, name) for name in methods.__all__ if name != "ConvergenceWarning"}


class _ForeignError(Exception):
    """This is raised on meeting a class, function or tensor of the user's."""


def describe(method: Method) -> dict[str, Any]:
    """Return every value that decides the iteration, or only the class's name if the method holds a user's code."""
    try:
        return {"name": method.name, **_encode(method)}
    except _ForeignError:
        return {"name": method.name, "foreign": type(method).__qualname__}


def is_foreign(description: object) -> bool:
    return isinstance(description, dict) and "foreign" in description


def rebuild(description: dict[str, Any]) -> Method:
    values = dict(description)
    name = str(values.pop("name"))
    with warnings.catch_warnings():  # Whoever chose these values was warned then.
        warnings.simplefilter("ignore", methods.ConvergenceWarning)
        method = _decode(values)
    if not isinstance(method, Method):
        raise TypeError(f"{type(method).__name__} is not a method")
    method.name = name
    return method


def _encode(value: Any) -> Any:
    if value is None or isinstance(value, (bool, str)):
        return value
    if isinstance(value, Real):
        return int(value) if isinstance(value, Integral) else float(value)
    if isinstance(value, (tuple, list)):
        return [_encode(item) for item in value]
    if type(value) is Inertia:
        return None
    if CLASSES.get(type(value).__name__) is not type(value):
        raise _ForeignError
    return {"class": type(value).__name__, **{name: _encode(item) for name, item in _arguments(value).items()}}


def _arguments(part: Any) -> dict[str, Any]:
    if isinstance(part, Rule):
        return part.arguments()
    if is_dataclass(part):
        return {field.name: getattr(part, field.name) for field in fields(part)}
    own = inspect.signature(type(part)).parameters
    arguments = {name: getattr(part, name, None) for name in own if name != "options"}
    if isinstance(part, Anchor):
        return arguments
    arguments |= {name: getattr(part, name, None) for name in Options.__annotations__}
    arguments |= {"learnable": part.learned.names, "shared": part.learned.shared}
    if "step" not in part.can_learn:
        del arguments["step"]
    defaults = {name: p.default for name, p in own.items() if inspect.isfunction(p.default)}
    return {name: value for name, value in arguments.items() if name not in defaults or value is not defaults[name]}


def _decode(value: Any) -> Any:
    if isinstance(value, list):
        return tuple(_decode(item) for item in value)
    if not isinstance(value, dict):
        return value
    if value["class"] not in CLASSES:
        raise ValueError(f"this release has no {value['class']}: upgrade torchsfp")
    return CLASSES[value["class"]](**{name: _decode(item) for name, item in value.items() if name != "class"})
