"""The `stochmodel` command: its subcommands, and how it ends."""

from __future__ import annotations

import gc
import io
import logging
import os
import signal
import sys
from contextlib import suppress
from typing import Annotated, Any, NoReturn

import typer
from typer.core import TyperGroup

from stochmodel.cli import (
    analyze,
    check,
    compare,
    convert,
    init,
    merge,
    run,
    schema,
    sojourn,
    sweep,
    terminal,
)
from stochmodel.errors import StochmodelError
from stochmodel.version import __version__


def _leave_at_once() -> NoReturn:
    """After Ctrl-C has unwound the work. A normal exit would wait for any thread that is compiling."""
    with suppress(OSError):
        sys.stdout.flush()
    os._exit(130)


class _Commands(TyperGroup):
    def invoke(self, ctx: Any) -> Any:
        try:
            return super().invoke(ctx)
        except BrokenPipeError:  # the reader has seen enough; exit 1 would mean a failed check
            terminal.discard_output()
            return None
        except KeyboardInterrupt:
            _leave_at_once()


app = typer.Typer(
    name="stochmodel",
    cls=_Commands,
    epilog="Example: stochmodel run sis",
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    context_settings={"help_option_names": ["--help", "-h"]},
)
for module in (run, analyze, sweep, merge, compare, sojourn, check, init, schema, convert):
    app.command(module.__name__.rpartition(".")[2], epilog=f"Example: {module.EXAMPLE}")(module.command)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"stochmodel {__version__}")
        raise typer.Exit


@app.callback()
def _top(
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """Stochastic population models from one YAML file."""


def _terminate(number: int, frame: object) -> NoReturn:
    sys.exit(128 + number)  # unwinds, so that no half-written file stays behind


def main() -> NoReturn:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="backslashreplace")
    logging.basicConfig(format="%(message)s")
    signal.signal(signal.SIGTERM, _terminate)
    # Our threads do the work; idle ones of the linear algebra library would only spin beside them.
    os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
    os.environ.setdefault("PYDANTIC_DISABLE_PLUGINS", "__all__")  # spares a search of all installed packages
    # Imports make many objects that live on, and collecting among them is a tenth of a short command.
    gc.set_threshold(200_000)
    # Typer builds the options of every command that it knows, which takes a millisecond or two each.
    if named := [command for command in app.registered_commands if [command.name] == sys.argv[1:2]]:
        app.registered_commands = named
    try:
        try:
            app(prog_name="stochmodel")
        finally:
            gc.freeze()
            sys.stdout.flush()
    except StochmodelError as error:
        terminal.say(error)
        sys.exit(error.exit_code)
    except KeyboardInterrupt:
        _leave_at_once()
    except MemoryError:
        terminal.say("out of memory\nAsk for fewer output times, workers or states.")
        sys.exit(3)
    except OSError as error:
        terminal.discard_output()
        if not isinstance(error, BrokenPipeError):
            terminal.say(f"{error.filename or 'standard output'}: {(error.strerror or str(error)).lower()}")
            sys.exit(3)
    sys.exit(0)
