"""This module restates a problem as a string and a list of tensors, which is what an exported program can hold."""

import json
from importlib import import_module
from typing import Any
from uuid import uuid4

from torch import Tensor, nn

from torchsfp.parts import Part

_OF_EVERY_MODULE = frozenset(vars(nn.Module()))
_OWN_CODE: dict[str, Any] = {}
"""These are users' functions and classes, which only the process that exported them can run."""


def outline(part: Part) -> tuple[str, list[Tensor]]:
    tensors: list[Tensor] = []

    def encode(value: Any) -> Any:
        if value is None or isinstance(value, (bool, int, float, str)):
            return value
        if isinstance(value, Tensor):
            tensors.append(value)
            return {"tensor": len(tensors) - 1}
        if isinstance(value, (list, tuple)):
            return {"list" if isinstance(value, list) else "tuple": [encode(item) for item in value]}
        if isinstance(value, dict):
            return {"dict": {name: encode(item) for name, item in value.items()}}
        if isinstance(value, Part):
            plain = {name: item for name, item in vars(value).items() if name not in _OF_EVERY_MODULE}
            held = {name: getattr(value, name) for name in (*value._parameters, *value._buffers)}
            children = {name: getattr(value, name) for name in value._modules}
            return {"part": [encode(item) for item in (type(value), plain, held, children)]}
        if isinstance(value, type) and value.__module__.startswith("torchsfp."):
            return {"class": [value.__module__, value.__name__]}
        _OWN_CODE[key := uuid4().hex] = value
        return {"own": key}

    return json.dumps(encode(part)), tensors


def filled(text: str, tensors: list[Tensor]) -> Any:
    """Rebuild the part that `outline` describes, around these tensors."""

    def decode(value: Any) -> Any:
        if not isinstance(value, dict):
            return value
        ((kind, content),) = value.items()
        if kind == "tensor":
            return tensors[content]
        if kind == "dict":
            return {name: decode(item) for name, item in content.items()}
        if kind == "class":
            found = getattr(import_module(content[0]), content[1]) if content[0].startswith("torchsfp.") else None
            if not (isinstance(found, type) and issubclass(found, Part)):
                raise ValueError(f"the exported problem names {'.'.join(content)}, which is no part of a problem")
            return found
        if kind == "own":
            if content not in _OWN_CODE:
                raise RuntimeError(
                    "this Projection calls your own code, so it runs only in the process that exported it"
                )
            return _OWN_CODE[content]
        items = [decode(item) for item in content]
        return _assembled(*items) if kind == "part" else items if kind == "list" else tuple(items)

    return decode(json.loads(text))


def _assembled(kind: type[Part], plain: dict[str, Any], held: dict[str, Tensor], children: dict[str, Any]) -> Part:
    part = kind.__new__(kind)
    nn.Module.__init__(part)
    part.__setstate__(plain | {"_buffers": held, "_modules": children})
    return part
