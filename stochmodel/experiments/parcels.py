"""Work as bytes, for another process or machine. A model travels as its text, and is compiled there."""

from __future__ import annotations

import io
import pickle
import time
from collections.abc import Callable, Mapping, Sequence
from functools import lru_cache
from typing import Any, TypeVar

from stochmodel.compiler.kinds import compile_document
from stochmodel.compiler.model import Model
from stochmodel.errors import Problems
from stochmodel.expr.text import Text
from stochmodel.runners.base import Pulse
from stochmodel.spec.document import Document

T = TypeVar("T")
R = TypeVar("R")


class _Packer(pickle.Pickler):
    def reducer_override(self, value: Any) -> Any:
        if isinstance(value, Model):
            return _compile, (value.source.document, dict(value.source.overrides))
        return NotImplemented


def _compile(document: Document, overrides: Mapping[Text, Text]) -> Model:
    return compile_document(document, overrides, Problems())


def pack(work: Callable[[T, Pulse], R]) -> bytes:
    file = io.BytesIO()
    _Packer(file).dump(work)
    return file.getvalue()


@lru_cache(maxsize=8)
def unpack(parcel: bytes) -> Callable[[Any, Pulse], Any]:
    """Only for parcels of our own making: a pickle can run any code."""
    work: Callable[[Any, Pulse], Any] = pickle.loads(parcel)
    return work


def carry_out(parcel: bytes, tasks: Sequence[Any], pulse: Pulse) -> tuple[list[Any], float]:
    """The result of each task, and the seconds that they took."""
    work, started = unpack(parcel), time.perf_counter()
    return [work(task, pulse) for task in tasks], time.perf_counter() - started


class Pace:
    """How many tasks to send at once, so that they last about `seconds` and the sending does not show."""

    def __init__(self, seconds: float, most: int) -> None:
        self.size, self._seconds, self._most = 1, seconds, most

    def note(self, tasks: int, seconds: float) -> None:
        self.size = max(1, min(int(tasks * self._seconds / max(seconds, 1e-6)), 4 * tasks, self._most))
