"""Splits a table file into cells, and reads numbers as any locale writes them."""

from __future__ import annotations

import csv
import re
import unicodedata
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

from stochmodel.errors import ModelError, Place

# In order of preference. A space stands for any run of white space.
_SEPARATORS = ("\t", ";", "|", ",", " ")
_SAMPLE_ROWS, _SAMPLE_CELLS = 30, 200
_SPELLINGS = str.maketrans(
    {"−": "-", "–": "-", "’": "'", "％": "%", "，": ",", "．": ".", "٫": ","}
    | dict.fromkeys("\xa0\u2007\u2009\u202f", " ")
)
_INVISIBLE = re.compile("[\u200b\u200e\u200f\u2060\ufeff\x1a]")
_BY_MARK = {
    ".": re.compile(r"[-+]?(?:(?:[1-9]\d{0,2}(?:[, ']\d{3})+|\d+)(?:\.\d*)?|\.\d+)(?:[eE][-+]?\d+)?"),
    ",": re.compile(r"[-+]?(?:(?:[1-9]\d{0,2}(?:[. ']\d{3})+|\d+)(?:,\d+)?|,\d+)(?:[eE][-+]?\d+)?"),
}
_PLAIN = re.compile(r"-?[0-9]+(?:\.[0-9]+)?(?:[eE][-+]?[0-9]+)?")
_UNUSUAL = re.compile(r"[^-+.0-9eE]")
_FRACTION = re.compile(r"([-+]?\d{1,18}) ?/ ?(\d{1,18})")
_WORD = re.compile(r'"((?:[^"]|"")*)"|(\S+)')
_RULE = re.compile(r"[-=+|: \t]*[-=]{3}[-=+|: \t]*")
_BLANKS = ("", "-", "–", "—", ".")  # for zero, as spreadsheets and R's sparse matrices print it
REST = "rest"


@dataclass(frozen=True)
class Line:
    """A row of the file."""

    file: str
    number: int
    text: str
    cells: Sequence[str]
    separator: str
    indent: int = 0  # the leading cells that are not in the file

    def place(self, cell: int | None = None) -> Place:
        if cell is None:
            return Place(self.file, self.number, 1, len(self.text.rstrip()), self.text)
        return next(islice(self.places(), cell, None))

    def places(self) -> Iterator[Place]:
        position = 0
        for k, cell in enumerate(self.cells):
            start = max(self.text.find(cell, position), position)
            yield Place(self.file, self.number, min(start + 1, len(self.text)), len(cell), self.text)
            position = start + len(cell)
            if self.separator != " " and k >= self.indent:
                position = max(self.text.find(self.separator, position), position) + 1


def is_blank(cell: str) -> bool:
    return cell in _BLANKS


def is_entry(cell: str) -> bool:
    """Whether a cell could be an entry of the table, in some locale."""
    return cell in _BLANKS or cell == REST or number(cell, ".") is not None or number(cell, ",") is not None


def plain_numbers(cells: Sequence[str]) -> list[float] | None:
    """The values of a row that needs no interpretation, as in most large files. An empty cell is NaN."""
    if _UNUSUAL.search("".join(cells)):
        return None
    try:
        return [float(cell or "nan") for cell in cells]
    except ValueError:
        return None


def number(cell: str, mark: str) -> float | None:
    """The value of a number, percentage or fraction whose decimal mark is `mark`."""
    if mark == "." and _PLAIN.fullmatch(cell):
        return float(cell)
    text = cell.translate(_SPELLINGS)
    if text.startswith("(") and text.endswith(")"):  # as accounts write a negative number
        text = f"-{text[1:-1]}"
    if fraction := _FRACTION.fullmatch(text):
        return int(fraction[1]) / int(fraction[2]) if int(fraction[2]) else None
    digits = text.removesuffix("%").rstrip()
    if not _BY_MARK[mark].fullmatch(digits):
        return None
    plain = re.sub("[ ',]" if mark == "." else "[ '.]", "", digits).replace(",", ".")
    if digits == text:
        return float(plain)
    return float(plain) / 100 if "e" in plain.lower() else float(f"{plain}e-2")


def split_lines(text: str, file: str) -> list[Line]:
    """The rows that are not empty, split at the separator that makes the most of them rows of numbers."""
    lines = unicodedata.normalize("NFC", _INVISIBLE.sub("", text)).split("\n")
    if declared := re.fullmatch(r'"?sep=(.)"?\s*', lines[0]):  # Excel's own hint
        return list(_split(["", *lines[1:]], declared[1], file))

    def fitness(separator: str) -> int:
        rows = zip(range(_SAMPLE_ROWS), _split(lines, separator, file), strict=False)
        try:
            return sum(_is_numeric(line.cells[1:_SAMPLE_CELLS]) for _, line in rows)
        except ModelError:
            return -1

    scores = {separator: fitness(separator) for separator in _SEPARATORS}
    best = max(scores, key=scores.__getitem__)
    if scores[best] <= 0:  # one column, or no numbers at all
        best = max(_SEPARATORS[:-1], key=text.count)
    return list(_split(lines, best, file))


def _is_numeric(cells: Sequence[str]) -> bool:
    return any(cells) and all(map(is_entry, cells))


def _split(lines: Sequence[str], separator: str, file: str) -> Iterator[Line]:
    for start, cells in _records(lines, separator, file):
        remark = lines[start].lstrip().startswith(("#", "%", "//")) and not _is_numeric(cells[1:])
        if any(cells) and not _RULE.fullmatch(lines[start]) and not (remark and separator == " "):
            yield Line(file, start + 1, lines[start], cells, separator)


def _records(lines: Sequence[str], separator: str, file: str) -> Iterable[tuple[int, list[str]]]:
    if separator == " ":
        for start, line in enumerate(lines):
            words = _WORD.findall(line.replace("\xa0%", "%").replace(" %", "%"))
            yield start, [bare or quoted.replace('""', '"').strip() for quoted, bare in words]
        return
    reader, start = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True), 0
    try:
        for cells in reader:
            yield start, list(map(str.strip, cells))
            start = reader.line_num
    except csv.Error:
        place = Place(file, start + 1, 1, 1, lines[start])
        raise ModelError("a cell that starts in this row never ends", place, "Close its quote.") from None
