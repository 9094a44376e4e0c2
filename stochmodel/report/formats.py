"""Strict JSON, and CSV that is safe to open in a spreadsheet."""

from __future__ import annotations

import csv
import json
import math
from collections.abc import Mapping
from typing import IO, TYPE_CHECKING, Any

import numpy as np
from numpy.typing import NDArray

from stochmodel.errors import UsageError
from stochmodel.runners.base import Columns

if TYPE_CHECKING:
    import pandas

_ROWS_AT_ONCE = 8192


def plain(value: Any) -> Any:
    """Plain Python for JSON: infinity is "inf", undefined is None, and whole numbers are integers."""
    if isinstance(value, np.ndarray) and value.ndim == 1 and value.dtype.kind == "f":
        if _all_whole(value):
            return value.astype(np.int64).tolist()
        if np.all(np.abs(value) <= 2**53):
            return [int(item) if item.is_integer() else item for item in value.tolist()]
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, Mapping):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, float):
        if not math.isfinite(value):
            return None if math.isnan(value) else str(value)
        return int(value) if value.is_integer() and abs(value) <= 2**53 else value
    return value


def _all_whole(values: NDArray[Any]) -> bool:
    return bool(np.all(np.abs(values) <= 2**53)) and np.array_equal(values, np.floor(values))


def write_json(data: Any, file: IO[str]) -> None:
    """Mappings are indented, and a list of plain values stays on one line."""
    file.write(_json(data, "") + "\n")


def _json(value: Any, indent: str) -> str:
    inner = indent + "  "
    if isinstance(value, dict) and value:
        items = [f"{inner}{json.dumps(key)}: {_json(item, inner)}" for key, item in value.items()]
        return "{\n" + ",\n".join(items) + f"\n{indent}}}"
    if isinstance(value, list) and value and isinstance(value[0], dict | list):
        return "[\n" + ",\n".join(inner + _json(item, inner) for item in value) + f"\n{indent}]"
    return json.dumps(value, allow_nan=False)


def as_text_cell(label: str) -> str:
    """A spreadsheet would run a label such as '=1+1' as a formula, unless an apostrophe leads it."""
    if not label.startswith(("=", "+", "-", "@", "\t", "\r")):
        return label
    return label if label[0] == "-" and label[1:].replace(".", "", 1).isdigit() else f"'{label}"


class CsvWriter:
    """Writes a table piece by piece; the first piece gives the header. Undefined values are empty."""

    def __init__(self, file: IO[str]) -> None:
        self._writer = csv.writer(file, lineterminator="\n")
        self._started = False

    def write(self, columns: Columns) -> None:
        if not self._started:
            self._writer.writerow(map(as_text_cell, headers(columns)))
            self._started = True
        for start in range(0, len(columns[0][1]), _ROWS_AT_ONCE):
            cells = [_cells(values[start : start + _ROWS_AT_ONCE]) for _, values in columns]
            self._writer.writerows(zip(*cells, strict=True))


def headers(columns: Columns) -> list[str]:
    """Where a user's name is also one of ours, such as 'time', ours gets an underscore."""
    names: list[str] = []
    for name, _ in reversed(columns):
        while name in names:
            name += "_"
        names.append(name)
    return names[::-1]


def _cells(values: NDArray[Any]) -> list[Any]:
    if values.dtype.kind != "f":
        return [as_text_cell(item) if isinstance(item, str) else plain(item) for item in values.tolist()]
    return list(plain(values))


def data_frame(columns: Columns) -> pandas.DataFrame:
    try:
        import pandas
    except ImportError:
        raise UsageError("to_pandas() needs pandas", hint="Install it with: pip install pandas") from None
    return pandas.DataFrame(dict(zip(headers(columns), (values for _, values in columns), strict=True)))
