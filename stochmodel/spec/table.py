"""Reads a table of numbers as R, pandas or a spreadsheet in any locale saves it, and never guesses."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from stochmodel.errors import ModelError, Place, Problems, did_you_mean, listing
from stochmodel.expr.evaluate import Floats
from stochmodel.expr.text import Text
from stochmodel.spec.document import Document
from stochmodel.spec.table_cells import REST, is_blank, number, split_lines
from stochmodel.spec.table_layout import Layout, layouts

Shape = tuple[int | None, int | None]

_MOST_REPORTS = 10
_WORKBOOKS = (".xlsx", ".xlsm", ".xls", ".ods", ".numbers")
_PLACEHOLDER = re.compile(r"(?:[VX]|\[,?|Var|Column ?)?(\d{1,9})(?:,?\])?")


@dataclass(frozen=True)
class Table:
    """`values` has 0 for the cells that are `blank` or say `rest`."""

    values: Floats
    blank: NDArray[np.bool_]
    rest: NDArray[np.bool_]
    layout: Layout

    @property
    def row_labels(self) -> list[Text] | None:
        return self.layout.row_labels

    @property
    def column_labels(self) -> list[Text] | None:
        return self.layout.column_labels

    def place(self, row: int, column: int | None = None) -> Place:
        return self.layout.body[row].place(None if column is None else self.layout.left + column)


def read_beside(document: Document, name: Text) -> tuple[str, str]:
    """The text of a file that a model names, and its name for messages."""
    path, label = document.folder / name, str(Path(document.label).parent / name)
    if path.suffix.lower() in _WORKBOOKS:
        raise ModelError(f"'{name}' is a workbook", name.place, "Save the sheet as CSV, and name that file.")
    try:
        found = name in document.files or path.is_file()
        nearby = [] if found or not path.parent.is_dir() else [file.name for file in path.parent.iterdir()]
    except (OSError, ValueError):
        found, nearby = False, []
    if not found:
        hint = did_you_mean(path.name, nearby, "A file is looked for in the folder of the model.")
        raise ModelError(f"there is no file '{label}'", name.place, hint)
    return document.read(str(name), label), label


def parse_cells(text: str, file: str) -> tuple[list[list[Text]], bool]:
    """The rows of a table that may hold any text, from its header on; and whether commas are decimal."""
    lines = split_lines(text, file)
    width = max((sum(map(bool, line.cells)) for line in lines), default=0)
    while lines and sum(map(bool, lines[0].cells)) < min(2, width):  # a title
        lines.pop(0)
    used = sorted({j for line in lines for j, cell in enumerate(line.cells) if cell})
    rows = [list(map(Text, line.cells, line.places()))[used[0] : used[-1] + 1] for line in lines]
    commas = (cell for row in rows[1:] for cell in row if "," in cell)
    return rows, any(number(cell, ",") is not None for cell in commas)


def parse_table(
    text: str,
    file: str,
    shape: Shape = (None, None),
    *,
    square: bool = False,
    plausible: Callable[[Table], bool] = lambda table: True,
) -> Table:
    """The table in a file's text, with the numbers of rows and columns that `shape` gives.

    Labels that are numbers may allow two readings. `plausible` then picks one, or else the file is refused.
    """
    readings = layouts(split_lines(text, file), file, square)

    def fits(layout: Layout) -> bool:
        sized = all(wanted in (None, size) for wanted, size in zip(shape, layout.shape, strict=True))
        return sized and (not square or layout.shape[0] == layout.shape[1])

    fitting = list(filter(fits, readings))
    sound = [layout for layout in fitting if not layout.strays]
    if not fitting:
        layout = min(
            readings,
            key=lambda layout: (len(layout.strays), (layout.label is not None) + bool(layout.header)),
        )
        _report_strays(layout)
        rows, columns = (
            size if wanted is None else wanted for wanted, size in zip(shape, layout.shape, strict=True)
        )
        hint = f"It must be {rows} by {columns}, labels aside."
        if square and shape[0] is None:
            hint = "It needs a row and a column for each state. Write 0 in a row that would be empty."
        message = f"the table has {layout.shape[0]} rows and {layout.shape[1]} columns of numbers"
        raise ModelError(message, layout.body[0].place(), hint)
    if not sound:
        _report_strays(min(fitting, key=lambda layout: len(layout.strays)))
    tables = list(map(_numbers, sound))
    likely = list(filter(plausible, tables)) if len(tables) > 1 else tables
    if len(likely) > 1 and likely[0].values.shape != likely[1].values.shape:
        hint = (
            "If they are labels, write a word such as 'from' in the corner. If not, fill empty cells with 0."
        )
        top = likely[0].layout.header or likely[0].layout.body[0]
        raise ModelError("the numbers along the top or the left may be labels or entries", top.place(), hint)
    return (likely or tables)[0]


def _places(layout: Layout, cells: set[str]) -> list[tuple[str, Place]]:
    """The first few of these cells."""
    found = []
    for line, row in zip(layout.body, layout.cells, strict=True):
        for j in (j for j, cell in enumerate(row) if cell in cells):
            found.append((row[j], line.place(layout.left + j)))
            if len(found) == _MOST_REPORTS:
                return found
    return found


def _report_strays(layout: Layout) -> None:
    problems = Problems()
    for cell, place in _places(layout, layout.strays):
        hint = "Write a number such as 0.25, 25% or 1/4. An empty cell is 0."
        if re.fullmatch(r"\d+[-/. ]+([^\W\d]{3,}\.?|\d+[-/.]\d+).*|[^\W\d]{3}-\d+", cell):
            hint = "A spreadsheet may have turned a fraction into a date. Write it as a decimal."
        problems.add(f"'{cell[:40]}' is not a number", place, hint)
    problems.check()


def _numbers(layout: Layout) -> Table:
    numbers, rest = layout.plain, np.zeros(layout.shape, bool)
    if numbers is None or layout.body[0].separator == ";":  # there, a point may separate thousands
        cells = {cell for cell in set().union(*layout.cells) if not is_blank(cell) and cell != REST}
        values = _in_one_locale(layout, cells)
        numbers = np.array([list(map(values.get, row)) for row in layout.cells], float)
        rest[:] = [[cell == REST for cell in row] for row in layout.cells]
    missing = np.isnan(numbers)
    return Table(np.where(missing, 0.0, numbers), missing & ~rest, rest, layout)


def _in_one_locale(layout: Layout, cells: set[str]) -> dict[str, float | None]:
    """The value of each cell, with the one decimal mark that suits them all."""
    point = {cell: number(cell, ".") for cell in cells}
    separator = layout.body[0].separator
    if separator != ";" and not any("," in cell for cell in cells):
        return point
    comma = {cell: number(cell, ",") for cell in cells}
    by_point, by_comma = None not in point.values(), None not in comma.values()
    if by_point and by_comma and (unclear := {cell for cell in cells if point[cell] != comma[cell]}):
        cell, place = _places(layout, unclear)[0]
        low, high = sorted(value or 0.0 for value in (point[cell], comma[cell]))
        hint = "Save the table without thousands separators, or with other than three decimals."
        raise ModelError(f"'{cell}' may mean {low:.12g} or {high:.12g}", place, hint)
    if not (by_point or by_comma):
        odd = ({cell for cell in cells if values[cell] is None} for values in (comma, point))
        cell, place = _places(layout, min(odd, key=len))[0]
        message = f"'{cell}' has another decimal mark than other numbers in the table"
        raise ModelError(message, place, "Use points throughout, or commas throughout.")
    return point if by_point else comma


def is_placeholder(labels: Sequence[str]) -> bool:
    """Whether labels only count, as those do that R and pandas make up: 0, 1, ... or V1, V2, ..."""
    matches = [_PLACEHOLDER.fullmatch(label) for label in labels]
    numbers = [int(match[1]) for match in matches if match]
    return numbers in (list(range(len(labels))), list(range(1, len(labels) + 1)))


def match_labels(given: Sequence[Text] | None, wanted: Sequence[str], what: str) -> list[int]:
    """The position in `wanted` of each label along one side; `what` is 'a state'. The sizes must agree."""
    if given is None:
        return list(range(len(wanted)))
    for spelling in (str, _loosely, _as_r_name):
        positions = {spelling(label): k for k, label in enumerate(wanted)}
        found = [positions.get(spelling(label), -1) for label in given]
        if sorted(found) == list(range(len(wanted))):
            return found
    if is_placeholder(given) and not any(label in wanted for label in given) and _in_order(wanted):
        return list(range(len(wanted)))
    problems, seen = Problems(), set()
    for label in given:
        if label not in wanted:
            hint = did_you_mean(label, set(wanted) - set(given), f"The labels are {listing(wanted)}.")
            problems.add(f"'{label}' is not {what}" if label else "a label is missing", label.place, hint)
        elif label in seen:
            problems.add(f"the label '{label}' comes twice", label.place, "Give each one once.")
        seen.add(label)
    problems.check()
    raise AssertionError("labels that do not match have a problem")


def _in_order(labels: Sequence[str]) -> bool:
    """False for labels such as S2, S1, with which '1' could mean the first or S1."""
    numbers = [int(found[0]) for label in labels if (found := re.search(r"[0-9]{1,18}$", label))]
    return len(numbers) < len(labels) or numbers == sorted(numbers)


def _loosely(label: str) -> str:
    """Without the differences that a reader would not notice, nor the apostrophe that marks text."""
    text = " ".join(unicodedata.normalize("NFKC", label).removeprefix("'").casefold().split())
    return text if (value := number(text, ".")) is None else repr(value)


def _as_r_name(label: str) -> str:
    """As R spells the name of a column: '0-4' is X0.4."""
    name = re.sub(r"\W", ".", unicodedata.normalize("NFC", label))
    return name if name[:1].isalpha() else f"X{name}"
