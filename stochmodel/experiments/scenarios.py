"""The table of `--scenarios`: a header of parameters, and a named row for each scenario."""

from __future__ import annotations

import os
from collections.abc import Collection, Sequence
from pathlib import Path

from stochmodel.errors import Place, UsageError
from stochmodel.expr.text import Text
from stochmodel.spec.decoding import read_text
from stochmodel.spec.table import parse_cells
from stochmodel.spec.table_cells import number

_LAYOUT = "Write a header such as 'scenario,R0,N', and below it a row such as 'mild,1.2,500'."


def read_scenarios(path: str | os.PathLike[str], parameters: Collection[str]) -> dict[str, dict[str, Text]]:
    """An empty cell leaves a parameter as it is. If the first column is a parameter, rows are numbered."""
    label = os.fspath(path)
    table, _ = parse_cells(read_text(Path(path), label), label)
    if len(table) < 2:
        raise UsageError("there are no scenarios in it", Place(label), _LAYOUT)
    header, *rows = table
    # R and pandas may put row numbers before the names.
    numbered = len(header) > 1 and not header[0] and all(row[0].isdigit() for row in rows)
    first = 0 if header[0] in parameters else 2 if numbered and header[1] not in parameters else 1
    names = [name for name in header[first:] if name]
    for position, name in enumerate(names):
        if name in names[:position]:
            raise UsageError(f"there are two columns for '{name}'", name.place, "Keep one of them.")
    mark = _decimal_mark([cell for row in rows for cell in row[first:]])
    scenarios: dict[str, dict[str, Text]] = {}
    for count, row in enumerate(rows, 1):
        title = row[min(first, len(row)) - 1] if first else Text(str(count), row[0].place)
        if not title or title in scenarios:
            cause = f"two scenarios are named '{title}'" if title else "this scenario has no name"
            raise UsageError(cause, title.place, "Give each row a name of its own.")
        values = scenarios[str(title)] = {}
        for column, cell in enumerate(row):
            if column >= first and cell and cell != "NA":
                if column >= len(header) or not header[column]:
                    hint = "Name its parameter in the first row. Put a cell that has commas in quotes."
                    raise UsageError("this value has no heading", cell.place, hint)
                value = number(cell, mark)
                values[header[column]] = cell if value is None else Text(repr(value), cell.place)
    return scenarios


def _decimal_mark(cells: Sequence[Text]) -> str:
    readings = [(cell, number(cell, "."), number(cell, ",")) for cell in cells]
    by_point = [cell for cell, point, comma in readings if point is not None and comma is None]
    by_comma = [cell for cell, point, comma in readings if point is None and comma is not None]
    unclear = [cell for cell, point, comma in readings if "," in cell and point != comma]
    if (by_point and by_comma) or (unclear and not (by_point or by_comma)):
        cell = (by_comma or unclear)[0]
        hint = "Use decimal points throughout, without thousands separators."
        raise UsageError(f"the comma in '{cell}' may mean two things", cell.place, hint)
    return "," if by_comma else "."
