"""The process of the `stochmodel` command: what must happen before its imports and after its work."""

import atexit
import gc
import os
import sys
from contextlib import suppress


def start() -> None:
    # Imports make many objects that live on, and collecting among them is a tenth of a short command.
    gc.set_threshold(700_000)
    codes: list[int] = []
    atexit.register(_leave, codes)  # first, so that it runs last
    try:
        from stochmodel.cli.app import main

        main()
    except KeyboardInterrupt:  # during the imports
        sys.exit(130)
    except SystemExit as end:
        codes += [end.code] if isinstance(end.code, int) else []
        raise


def _leave(codes: list[int]) -> None:
    """Every file is closed by now, and freeing each module in turn would take another tenth."""
    for code in codes:
        with suppress(AttributeError, OSError, ValueError):  # a stream may be missing or closed
            sys.stdout.flush()
            sys.stderr.flush()
        os._exit(code)


if __name__ == "__main__":
    start()
