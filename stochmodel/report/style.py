"""The look that all tables share. Every cell is rich Text, so that a user's label is never markup."""

from __future__ import annotations

import io
import math
from collections.abc import Iterable, Sequence
from html import escape

import numpy as np
from rich import box
from rich.console import Console, ConsoleOptions, RenderableType, RenderResult
from rich.measure import Measurement
from rich.table import Table
from rich.text import Text

from stochmodel.compiler.model import Model
from stochmodel.expr.evaluate import Floats

UNDEFINED = "n/a"
MOST_ROWS = 40
_BARS, _ASCII_BARS = "▁▂▃▄▅▆▇█", "_.-:=+*#"


def text(label: object, style: str = "") -> Text:
    """A label with its control characters made harmless."""
    return Text("".join(c if c.isprintable() or c == "\n" else " " for c in str(label)), style=style)


def number(value: float, digits: int = 4) -> str:
    """About `digits` significant digits; every digit before the point, up to a billion."""
    if math.isnan(value):
        return UNDEFINED
    if 10 ** (digits - 1) <= abs(value) < 1e9:
        return f"{value:.0f}"
    return f"{value + 0:.{digits}g}".replace("e+0", "e").replace("e+", "e").replace("e-0", "e-")


def table(title: str, headers: Sequence[str], rows: Iterable[Sequence[object]], labels: int = 1) -> Table:
    """The first `labels` columns are text on the left; the others are numbers on the right."""
    result = Table(
        title=text(title, "bold") if title else None,
        title_justify="left",
        min_width=len(title),
        box=box.SIMPLE_HEAD,
        show_edge=False,
        pad_edge=False,
        padding=(0, 1, 0, 0),
    )
    for position, header in enumerate(headers):
        result.add_column(text(header), justify="left" if position < labels else "right", overflow="fold")
    for row in rows:
        result.add_row(*(cell if isinstance(cell, Sparkline | Text) else text(cell) for cell in row))
    return result


def heading(model: Model, subtitle: str) -> list[RenderableType]:
    lines: list[RenderableType] = [Text.assemble(text(model.name, "bold"), text(f": {subtitle}"))]
    return [*lines, text(model.description, "dim")] if model.description else lines


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


class Sparkline:
    """The course of a series, from its lowest value to its highest, in a few characters."""

    def __init__(self, times: Floats, values: Floats, width: int) -> None:
        in_force = np.searchsorted(times, np.linspace(times[0], times[-1], width), side="right") - 1
        self.values = values[in_force]

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        bars = _ASCII_BARS if options.ascii_only else _BARS
        finite = self.values[np.isfinite(self.values)] / 2  # halved, so that the range cannot overflow
        low, span = (finite.min(), np.ptp(finite) or 1) if finite.size else (0, 1)
        heights = [
            round((v / 2 - low) / span * (len(bars) - 1)) if math.isfinite(v) else None for v in self.values
        ]
        yield Text("".join(" " if height is None else bars[height] for height in heights), style="cyan")

    def __rich_measure__(self, console: Console, options: ConsoleOptions) -> Measurement:
        return Measurement(len(self.values), len(self.values))


def as_text(renderable: RenderableType, width: int = 80) -> str:
    file = io.StringIO()
    Console(file=file, width=width, color_system=None, force_jupyter=False, legacy_windows=False).print(
        renderable
    )
    return "\n".join(line.rstrip() for line in file.getvalue().splitlines())


def as_html(renderable: RenderableType) -> str:
    return f'<pre style="line-height:1.25">{escape(as_text(renderable, 100))}</pre>'
