"""`analyze`: solve a model, or a matrix, exactly."""

from __future__ import annotations

import os
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from numpy.typing import ArrayLike
from rich.console import RenderableType

from stochmodel import limits
from stochmodel.api.loading import ModelLike, Parameters, load
from stochmodel.api.result import Result
from stochmodel.compiler.model import Model
from stochmodel.compiler.schedule import Times
from stochmodel.errors import ModelError, UsageError
from stochmodel.markov import build
from stochmodel.markov.analysis import SECTIONS, Analysis
from stochmodel.markov.chain import Chain
from stochmodel.report.formats import plain
from stochmodel.runners.base import Columns

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from scipy.sparse import csr_array

    from stochmodel.experiments.expectations import Verdict

_FACTS = (
    *("model", "method", "parameters", "discrete", "step", "size", "labels", "chain", "time"),
    *("lost", "error", "residual", "sections", "omitted", "skipped", "notes", "warnings"),
)


class AnalysisResult(Result):
    """Each section of the JSON is an attribute, computed when it is first read.

    So are `size`, `labels`, `time`, `lost`, `error`, `skipped`, `notes` and `warnings`. A section that does
    not apply to the model raises UnsupportedError with the reason.
    """

    def __init__(self, analysis: Analysis, target: str = "") -> None:
        self._analysis, self._target = analysis, target

    def __getattr__(self, name: str) -> Any:
        if name not in (*SECTIONS, *_FACTS):
            raise AttributeError(f"an analysis has no '{name}'", name=name, obj=self)
        return getattr(self._analysis, name)

    def __dir__(self) -> list[str]:
        return [*super().__dir__(), *SECTIONS, *_FACTS]

    def sparse(self) -> csr_array[Any]:
        """P, or the generator Q, as a SciPy sparse array whose rows and columns follow `labels`."""
        return self._analysis.sparse()

    def to_dict(self) -> dict[str, Any]:
        return self._analysis.to_dict() | {"parameters": plain(self._analysis.parameters)}

    def expect(self, *conditions: str) -> list[Verdict]:
        """The verdict on each condition of `--expect`, such as 'mean(extinct) < 0.5'."""
        from stochmodel.experiments.expectations import expectations

        return [e.judge(self.outcomes, self.skipped) for e in expectations(conditions, self.model)]

    def plot(self, path: str | Path | None = None, *, phase: str | Sequence[str] | None = None) -> Figure:
        """Draw the sections, or with `phase` the means in the plane of two series.

        Returns the matplotlib figure, and saves it if `path` names a .png, .svg or .pdf file.
        """
        from stochmodel.report.analysis_plots import analysis_figure, phase_figure

        if phase is None:
            return self._deliver(analysis_figure(self._analysis), path)
        return self._deliver(phase_figure(self._analysis, *self.phase_axes(phase)), path)

    def phase_axes(self, phase: str | Sequence[str]) -> tuple[str, str]:
        """The two series that `phase` names, checked without solving anything."""
        from stochmodel.report.run_plots import phase_axes

        names = list(self.model.series) or self.labels[:2000]
        return phase_axes(phase, names, np.empty(0) if self.time is None else self.time)

    def _columns(self) -> Columns:
        from stochmodel.report.analysis_data import analysis_columns
        from stochmodel.report.run_data import with_axes

        return with_axes(analysis_columns(self._analysis), self.model)

    def _view(self, width: int) -> RenderableType:
        from stochmodel.report.analysis_tables import analysis_view

        return analysis_view(self._analysis, width, self._target)


def analyze(
    model: ModelLike | Chain | ArrayLike,
    *,
    parameters: Parameters | None = None,
    at: Times | None = None,
    until: float | str | None = None,
    every: float | str | None = None,
    target: str | int | Sequence[str | int] | None = None,
    joint: str | Sequence[str] | None = None,
    dt: float | str | None = None,
    show: str | Iterable[str] = (),
    max_states: float | str = limits.DEFAULT_MAX_STATES,
    labels: Sequence[object] | None = None,
    initial: str | Mapping[str, float] | ArrayLike | None = None,
    discrete: bool | None = None,
    normalize: bool = False,
) -> AnalysisResult:
    """Solve a model exactly. The arguments are the options of `stochmodel analyze`; `parameters` is `--set`.

    `model` is anything that `load` takes, or a square matrix (NumPy, SciPy, pandas or a list of rows) of
    probabilities or rates whose rows are the `from` states. The last four arguments describe such a matrix:
    its states are `labels` (by default 0, 1, ...); `initial` is a label or a law (by default the first
    state); without `discrete`, a negative diagonal marks a generator; `normalize` rescales its rows.
    """
    described = labels is not None or initial is not None or discrete is not None or normalize
    subject: Model | Chain
    if isinstance(model, Model | Chain | str | os.PathLike) or (
        isinstance(model, Mapping) and not hasattr(model, "tocoo")  # SciPy's dok_array is a dict
    ):
        if described:
            hint = "A model says these things itself."
            raise UsageError("labels, initial, discrete and normalize are for a matrix", hint=hint)
        subject = model if isinstance(model, Chain) else load(model, parameters)
    else:
        matrix, labels = _labelled(model, labels)
        subject = Chain.from_matrix(
            matrix, discrete=discrete, labels=labels, initial=initial, normalize=normalize
        )
    if parameters and isinstance(subject, Chain):
        raise UsageError(
            "a matrix has no parameters", hint="Write it as a model: {'matrix': [['1 - p', 'p'], ...]}."
        )
    states = None
    if target is not None:
        states = [str(x) for x in target] if isinstance(target, Iterable) else [str(target)]
    text = target if isinstance(target, str) else ", ".join(states or ())
    analysis = build.analyze(
        subject,
        at=at,
        until=until,
        every=every,
        target=target if isinstance(target, str) else states,
        joint=joint,
        dt=dt,
        show=show,
        max_states=max_states,
    )
    return AnalysisResult(analysis, text)


def _labelled(matrix: Any, labels: Sequence[object] | None) -> tuple[Any, Sequence[object] | None]:
    """A data frame's columns are matched to its rows by name, and give the labels."""
    if not hasattr(matrix, "columns"):
        return matrix, labels
    rows, columns = list(matrix.index), list(matrix.columns)
    if rows != list(range(len(rows))):
        by_text = {str(column): column for column in columns}
        if sorted(map(str, rows)) != sorted(by_text):
            hint = "Give both the same labels, or pass frame.to_numpy()."
            raise ModelError("the rows and the columns of the data frame have different labels", hint=hint)
        columns = [by_text[str(row)] for row in rows]
    elif set(columns) == set(rows):
        columns = rows
    return matrix[columns].to_numpy(), columns if labels is None else labels
