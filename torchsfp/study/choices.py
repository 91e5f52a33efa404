"""This module finds the methods and problems that a command names: by name, or as what a Python file of the user's
defines.
"""

import inspect
import runpy
import sys
import traceback
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchsfp import collection
from torchsfp.collection import Case
from torchsfp.methods import ConvergenceWarning, Method
from torchsfp.methods.presets import preset, presets
from torchsfp.parts import check_name
from torchsfp.problem import Problem

DEFAULT, ALL = "default", "all"


class OwnFiles:
    """This runs each of the user's files once, and finds what they define."""

    def __init__(self) -> None:
        self.namespaces: dict[Path, dict[str, Any]] = {}

    @contextmanager
    def reporting_errors(self, what: str) -> Iterator[None]:
        """Report any error in the block with the last line of the user's that it passed through."""
        try:
            yield
        except Exception as error:
            frames = [f for f in traceback.extract_tb(error.__traceback__) if Path(f.filename) in self.namespaces]
            place = f" at {frames[-1].filename}, line {frames[-1].lineno}" if frames else ""
            raise ValueError(f"{what} failed{place}: {type(error).__name__}: {error}") from error

    def defined(self, path: Path) -> dict[str, Any]:
        """Return a file's public names. It may import its neighbours, and its `__main__` block does not run."""
        if path not in self.namespaces:
            path.stat()
            self.namespaces[path] = {}
            sys.path.append(str(path.resolve().parent))
            with self.reporting_errors(f"running {path}"):
                self.namespaces[path] = runpy.run_path(str(path), run_name=_module_name(path))
        return {name: value for name, value in self.namespaces[path].items() if not name.startswith("_")}

    def methods(self, path: Path, wanted: str) -> dict[str, Method]:
        """Return each method that a file builds, and each of its own classes of which it builds none."""
        defined = self.defined(path)
        built = {type(value) for value in defined.values() if isinstance(value, Method)}
        found = {
            name: value
            for name, value in defined.items()
            if isinstance(value, Method)
            or (_is_method_class(value, path) and (name == wanted or not any(issubclass(t, value) for t in built)))
        }
        found = _picked(found, wanted, path, "method", "a subclass of torchsfp.methods.Method, or an instance of one")
        with self.reporting_errors(f"building a method of {path}"):
            return {name: value if isinstance(value, Method) else value() for name, value in found.items()}

    def cases(self, path: Path, wanted: str) -> dict[str, Case]:
        """Return each `Case` of a file, and each `Problem` that is in none."""
        defined = self.defined(path)
        held = [value.problem for value in defined.values() if isinstance(value, Case)]
        found = {
            name: value if isinstance(value, Case) else Case(value)
            for name, value in defined.items()
            if isinstance(value, Case) or (isinstance(value, Problem) and (name == wanted or value not in held))
        }
        found = _picked(found, wanted, path, "problem", "a torchsfp.Problem or a torchsfp.collection.Case")
        return {name: replace(case, name=name) for name, case in found.items()}


def _module_name(path: Path) -> str:
    return f"_compared_{path.stem}"


def _is_method_class(value: Any, path: Path) -> bool:
    return inspect.isclass(value) and issubclass(value, Method) and value.__module__ == _module_name(path)


def _picked(found: dict[str, Any], wanted: str, path: Path, kind: str, expected: str) -> dict[str, Any]:
    if not found:
        raise ValueError(f"{path} defines no {kind}: it needs {expected} at its top level")
    if wanted:
        check_name(wanted, found, kind)
    return {wanted: found[wanted]} if wanted else found


def _file_of(choice: str) -> tuple[Path, str] | None:
    """Return the path and the name in FILE.py or FILE.py:NAME."""
    path, _, name = (choice, "", "") if choice.endswith(".py") else choice.rpartition(":")
    return (Path(path), name) if path.endswith(".py") else None


def _each(choices: Sequence[str]) -> list[str]:
    """List the choices once each. Names may stand between commas."""
    parts = (part for choice in choices for part in ([choice] if Path(choice).is_file() else choice.split(",")))
    return list(dict.fromkeys(part.strip() for part in parts if part.strip()))


def _add(chosen: dict[str, Any], found: dict[str, Any], path: Path, taken: Sequence[str]) -> None:
    """Add what a file defines. A name that is taken gets the file's name before it."""
    for name, value in found.items():
        label = f"{path.stem}.{name}" if name in chosen or name in taken else name
        if label in chosen:
            raise ValueError(f"the name {name} of {path} is in use already: rename it, or name the file only once")
        chosen[label] = value


def choose_methods(choices: Sequence[str], files: OwnFiles) -> tuple[dict[str, Method | None], list[str]]:
    """Return the methods by label, and the labels of the user's own.

    If no other is named, these meet all the others.
    """
    known, own, named = [*presets(), DEFAULT], dict[str, Method](), list[str]()
    for choice in _each(choices):
        if (source := _file_of(choice)) is not None:
            _add(own, files.methods(*source), source[0], known)
        else:
            check_name(choice, [*known, ALL], "method")
            named += known if choice == ALL else [choice]
    with warnings.catch_warnings():  # Published values are taken as they are.
        warnings.simplefilter("ignore", ConvergenceWarning)
        return {**own, **{name: None if name == DEFAULT else preset(name) for name in named or known}}, list(own)


def choose_cases(
    choices: Sequence[str], files: OwnFiles, size: int | None, seeds: range, batch: int
) -> dict[str, dict[int | None, Case]]:
    """Return each problem's cases by seed. One of the user's has no seed."""
    chosen: dict[str, dict[int | None, Case]] = {}
    for choice in _each(choices) or [ALL]:
        if (source := _file_of(choice)) is not None:
            found = {name: {None: case} for name, case in files.cases(*source).items()}
            _add(chosen, found, source[0], collection.names())
        else:
            for name in collection.names() if choice == ALL else [choice]:
                chosen[name] = {seed: collection.load(name, size, seed, batch) for seed in seeds}
    return chosen
