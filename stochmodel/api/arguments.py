"""The type of each argument. A name means the same in every public function."""

from __future__ import annotations

import os
import reprlib
from collections.abc import Callable, Iterable, Mapping
from numbers import Number
from typing import Any

from stochmodel.errors import UsageError

_KINDS: list[tuple[str, Any, str]] = [
    ("runs workers max_events max_states points", (Number, str), "a whole number"),
    ("until every dt tau epsilon rtol atol", (Number, str), "a number, or an expression as text"),
    ("at", (Number, Iterable), "a list of times, or text such as '0:50:5'"),
    ("parameters", Mapping, "a mapping such as {'R0': 2}"),
    ("vary", Mapping, "a mapping such as {'R0': [1, 2]}"),
    ("scenarios", (Mapping, str, os.PathLike), "a file, or a mapping from names to parameters"),
    ("method sample", str, "a name"),
    ("paths firings out", (str, os.PathLike), "the name of a file"),
    ("progress", Callable, "a function that takes the share done"),
]
_TEXTS = ("methods", "show", "joint", "expect", "conditions")


def check_arguments(arguments: Mapping[str, Any]) -> None:
    """Refuse a value of the wrong type. The values themselves are checked where they are used."""
    for names, kinds, wanted in _KINDS:
        for name in names.split():
            value = arguments.get(name)
            if value is not None and (not isinstance(value, kinds) or isinstance(value, bytes | complex)):
                raise _wrong(name, value, wanted)
    for name in _TEXTS:
        value = arguments.get(name)
        mixed = isinstance(value, list | tuple | set | dict) and not all(isinstance(x, str) for x in value)
        if mixed or isinstance(value, bytes) or not isinstance(value, Iterable | None):
            raise _wrong(name, value, "text, or a list of texts")


def _wrong(name: str, value: object, wanted: str) -> UsageError:
    return UsageError(f"{name} is {reprlib.repr(value)}, and must be {wanted}")
