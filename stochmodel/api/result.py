"""What the results of all commands can do."""

from __future__ import annotations

from abc import ABC, abstractmethod
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

from rich.console import Console, ConsoleOptions, RenderableType, RenderResult

from stochmodel.report import figures, formats, markdown, parquet, style
from stochmodel.report.output import check_target, replacing
from stochmodel.runners.base import Columns

if TYPE_CHECKING:
    import pandas
    from matplotlib.figure import Figure

DATA_SUFFIXES = (".csv", ".json", ".parquet", ".md")


def check_data_file(path: str | Path) -> str:
    """Refuse, before any work, a file that `Result.save` could not write. Returns its suffix."""
    suffix = check_target(path, "--out", DATA_SUFFIXES)
    if suffix == ".parquet":
        parquet.require_pyarrow()
    return suffix


class Result(ABC):
    """Prints as the command's tables, in a terminal or a notebook."""

    @abstractmethod
    def to_dict(self) -> dict[str, Any]:
        """The content of `--format json`, as plain Python."""

    @abstractmethod
    def _columns(self) -> Columns: ...

    @abstractmethod
    def _view(self, width: int) -> RenderableType: ...

    def _metadata(self) -> dict[str, Any]:
        """What a Parquet file says about its table."""
        data = self.to_dict()
        return {k: v for k, v in data.items() if k == "parameters" or not isinstance(v, dict | list)}

    def to_pandas(self) -> pandas.DataFrame:
        """The tidy table of `--format csv`."""
        return formats.data_frame(self._columns())

    def write(self, file: IO[str], format: str) -> None:
        """Write 'json', 'csv' or 'markdown' to an open text file."""
        if format == "json":
            formats.write_json(self.to_dict(), file)
        elif format in ("markdown", "md"):
            file.write(markdown.markdown(self._view(markdown.WIDTH)))
        else:
            formats.CsvWriter(file).write(self._columns())

    def save(self, path: str | Path) -> None:
        """Write .json, .csv, .parquet or .md. An earlier file is replaced only once the new one is whole."""
        suffix = check_data_file(path)
        with replacing(path, binary=suffix == ".parquet") as file:
            if suffix == ".parquet":
                parquet.write_parquet(self._columns(), self._metadata(), file)
            else:
                self.write(file, suffix[1:])

    @staticmethod
    def _deliver(figure: Figure, path: str | Path | None) -> Figure:
        if path is not None:
            figures.save(figure, path)
        return figures.displayable(figure)

    def __rich_console__(self, console: Console, options: ConsoleOptions) -> RenderResult:
        yield self._view(options.max_width)

    def __repr__(self) -> str:
        return style.as_text(self)

    def _repr_html_(self) -> str:
        return style.as_html(self)
