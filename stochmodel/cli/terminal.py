"""Results go to standard output; progress and messages go to standard error."""

from __future__ import annotations

import os
import sys
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from stochmodel.cli.options import Format

if TYPE_CHECKING:
    from rich.console import RenderableType

    from stochmodel.api.result import Result

_QUIET_SECONDS = 0.5


def show(renderable: RenderableType) -> None:
    from rich.console import Console

    console = Console(highlight=False, markup=False, emoji=False)
    with console.capture() as captured:
        console.print(renderable)
    sys.stdout.write("".join(f"{line.rstrip()}\n" for line in captured.get().splitlines()))


def say(message: object) -> None:
    print(message, file=sys.stderr)


def check_outputs(out: Path | None, plot: Path | None, **others: Path | None) -> None:
    """Refuse files that could not be written, before the work starts."""
    from stochmodel.api.result import check_data_file
    from stochmodel.report.figures import PLOT_SUFFIXES
    from stochmodel.report.output import check_distinct, check_target

    check_distinct({"--out": out, "--plot": plot, **{f"--{name}": path for name, path in others.items()}})
    if out is not None:
        check_data_file(out)
    if (junit := others.get("junit")) is not None:
        check_target(junit, "--junit", [".xml"])
    if plot is not None:
        check_target(plot, "--plot", PLOT_SUFFIXES)


def deliver(result: Result, format: Format, out: Path | None, footer: Sequence[str] = ()) -> None:
    """Save the result, then print it: a closed pipe must not cost a file. Draw any plot before this."""
    if out is not None:
        result.save(out)
    if format is Format.TABLE:
        from stochmodel.report.style import text

        show(result)
        for line in footer:
            show(text(line))
    else:
        result.write(sys.stdout, format.value)
    if format is Format.MARKDOWN:
        from stochmodel.report.markdown import paragraph

        sys.stdout.writelines(f"\n{paragraph(line)}\n" for line in footer)


def discard_output() -> None:
    """After a closed pipe: Python flushes standard output once more as it exits, and would complain."""
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())


@contextmanager
def progress_bar(label: str) -> Iterator[Callable[[float], None] | None]:
    """Yields a function that takes the share done. A bar appears only on a terminal, and for long work."""
    if not sys.stderr.isatty():
        yield None
        return
    started = time.monotonic()
    with ExitStack() as stack:
        bars: list[Callable[[float], None]] = []

        def advance(share: float) -> None:
            if not bars and time.monotonic() - started > _QUIET_SECONDS:
                from rich.console import Console
                from rich.progress import Progress

                progress = stack.enter_context(Progress(console=Console(stderr=True), transient=True))
                task = progress.add_task(label, total=1)
                bars.append(lambda done: progress.update(task, completed=done))
            for bar in bars:
                bar(share)

        yield advance
