"""What all plots share. matplotlib is imported only when one is drawn."""

from __future__ import annotations

import io
import math
import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from stochmodel.expr.evaluate import Floats
from stochmodel.report.output import check_target, replacing

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

PLOT_SUFFIXES = (".png", ".svg", ".pdf")
MOST_PANELS = 12
# Okabe and Ito's palette, which readers with any common colour blindness can tell apart.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")


def literal(label: str) -> str:
    """A user's label, safe from being read as math text."""
    return "".join(c if c.isprintable() else " " for c in label).replace("$", r"\$")


def finite(values: Floats) -> Floats:
    """The values, with gaps where they are infinite."""
    return np.where(np.isfinite(values), values, np.nan)


def panels(title: str, count: int) -> tuple[Figure, list[Axes]]:
    """A figure with `count` panels. It belongs to no window, so no display is needed."""
    from matplotlib.figure import Figure

    columns = 1 if count == 1 else 2 if count in (2, 4) else 4 if count in (7, 8) or count > 12 else 3
    rows = math.ceil(count / columns)
    figure = Figure(figsize=(max(6.5, 4.4 * columns), 3.2 * rows + 0.9), layout="constrained")
    figure.suptitle(literal(title))
    axes = [figure.add_subplot(rows, columns, i + 1) for i in range(count)]
    for panel in axes:
        panel.spines[["top", "right"]].set_visible(False)
    return figure, axes


def save(figure: Figure, path: str | Path) -> None:
    suffix = check_target(path, "--plot", PLOT_SUFFIXES)
    with replacing(path, binary=True) as file, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")
        figure.savefig(file, format=suffix[1:], dpi=150)


def displayable(figure: Figure) -> Figure:
    """The figure, able to show itself in a notebook that has not imported pyplot."""

    def as_png() -> bytes:
        file = io.BytesIO()
        figure.savefig(file, format="png")
        return file.getvalue()

    vars(figure)["_repr_png_"] = as_png
    return figure
