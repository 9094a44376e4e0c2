"""What a command shows in a terminal, as GitHub's Markdown."""

from __future__ import annotations

import re
from collections.abc import Iterator

from rich.console import Group, RenderableType
from rich.table import Table
from rich.text import Text

from stochmodel.report.style import as_text

WIDTH = 160
# An underscore inside a word, as in per_person, is no markup.
_MARKUP = re.compile(r"[\\`*\[\]<>|~$&@]|(?<![^\W_])_|_(?![^\W_])")
_OPENING = re.compile(r"^(\d*)([#+=-]|(?<=\d)[.)](?= ))", re.MULTILINE)


def markdown(view: RenderableType) -> str:
    """The first line becomes a heading."""
    first, *rest = _blocks(view)
    return "\n\n".join([first if "\n" in first else f"### {first}", *rest]) + "\n"


def paragraph(line: Text | str) -> str:
    return _OPENING.sub(r"\1\\\2", _inline(line))


def _blocks(view: RenderableType) -> Iterator[str]:
    if isinstance(view, Group):
        for part in view.renderables:
            yield from _blocks(part)
    elif isinstance(view, Table):
        if view.title:
            yield f"**{_inline(view.title)}**"
        rows = [
            [_inline(column.header) for column in view.columns],
            ["---:" if column.justify == "right" else ":---" for column in view.columns],
            *zip(*(map(_inline, column.cells) for column in view.columns), strict=True),
        ]
        yield "\n".join(f"| {' | '.join(row)} |" for row in rows)
    elif isinstance(view, Text | str):
        if line := paragraph(view):
            yield line
    else:
        yield "\n".join(f"    {line}" for line in as_text(view, WIDTH).splitlines()) + "\n"


def _inline(cell: RenderableType) -> str:
    plain = str(cell) if isinstance(cell, Text | str) else as_text(cell, WIDTH)
    return _MARKUP.sub(r"\\\g<0>", " ".join(plain.split()))
