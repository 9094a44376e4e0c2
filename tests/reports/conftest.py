import gc
import io
import logging
import re
import signal
import sys
from types import SimpleNamespace

import pytest

from stochmodel.cli.app import main


@pytest.fixture
def call(tmp_path, monkeypatch):
    """The real entry point in this process, in a scratch folder, with streams of any encoding and width."""
    monkeypatch.chdir(tmp_path)
    for name in ("freeze", "set_threshold", "disable"):  # it tunes a process that it takes for its own
        monkeypatch.setattr(gc, name, lambda *_: None)
    monkeypatch.setattr(signal, "signal", lambda *_: None)
    monkeypatch.delenv("FORCE_COLOR", raising=False)

    def run(*arguments, encoding="utf-8", columns=80):
        out, err = (io.TextIOWrapper(io.BytesIO(), encoding, newline="", write_through=True) for _ in "12")
        with monkeypatch.context() as patch, pytest.raises(SystemExit) as end:
            patch.setenv("COLUMNS", str(columns))
            patch.setattr(logging.root, "handlers", [])
            patch.setattr(sys, "argv", ["stochmodel", *map(str, arguments)])
            patch.setattr(sys, "stdout", out)
            patch.setattr(sys, "stderr", err)
            main()
        return SimpleNamespace(
            code=end.value.code or 0,
            out=out.buffer.getvalue().decode(out.encoding),
            err=re.sub("Compiling, .*\n", "", err.buffer.getvalue().decode(encoding)),  # on a cold cache
        )

    return run
