"""The type of each argument. A name means the same in every public function."""

from __future__ import annotations

import os
import reprlib
import sys
from collections.abc import Callable, Collection, Iterable, Mapping
from numbers import Number
from typing import Any

import numpy as np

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
    ("labels", Iterable, "a list"),
    ("keep series independent resume discrete normalize", (int, np.bool_), "True or False"),
    ("progress", Callable, "a function that takes the share done"),
]
_TEXTS = ("methods", "show", "joint", "expect", "conditions")


def check_arguments(arguments: Mapping[str, Any]) -> None:
    """Refuse a value of the wrong type. The values themselves are checked where they are used."""
    for names, kinds, wanted in _KINDS:
        for name in names.split():
            value = arguments.get(name)
            if name in arguments and not (_is_of(value, kinds) if value is not None else name != "method"):
                raise _wrong(name, value, wanted)
    for name in _TEXTS:
        value = arguments.get(name)
        listed = value if isinstance(value, Collection) and _is_of(value, Iterable) else ()
        if not _is_of(value, Iterable | None) or not all(isinstance(item, str) for item in listed):
            raise _wrong(name, value, "text, or a list of texts")
    scenarios = arguments.get("scenarios")
    if isinstance(scenarios, Mapping) and not all(isinstance(row, Mapping) for row in scenarios.values()):
        raise _wrong("scenarios", scenarios, "a mapping such as {'distancing': {'R0': 1.4}}")


def _is_of(value: Any, kinds: Any) -> bool:
    hollow = getattr(value, "ndim", 1) == 0 and isinstance(value, Iterable) and not isinstance(value, str)
    too_large = isinstance(value, int) and abs(value) > sys.float_info.max
    return isinstance(value, kinds) and not (hollow or too_large or isinstance(value, bytes | complex))


def _wrong(name: str, value: object, wanted: str) -> UsageError:
    return UsageError(f"{name} is {reprlib.repr(value)}, and must be {wanted}")
