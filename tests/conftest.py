import os
import subprocess
import sys
import textwrap

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    max_examples=50,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")

# The generated models compile every runner. Meanwhile other workers take tests that need few of them.
FIRST = ("test_generated_models.py", "markov", "limit", "laws", "inputs", "platforms", "core", "chains")


def pytest_configure(config):
    config.option.loadscopereorder = False  # xdist would put the longest files first


def pytest_collection_modifyitems(items):
    def turn(item):
        return next((k for k, name in enumerate(FIRST) if name in item.path.parts[-2:]), len(FIRST))

    items.sort(key=turn)


@pytest.fixture
def model_file(tmp_path, monkeypatch):
    """Writes a model into the working directory, which is a scratch folder, and returns its name."""
    monkeypatch.chdir(tmp_path)

    def write(text, name="model.yaml"):
        (tmp_path / name).write_text(textwrap.dedent(text).lstrip("\n"), encoding="utf-8")
        return name

    return write


@pytest.fixture
def command(tmp_path):
    """Runs the real command in a scratch folder."""

    def run(*arguments, env=None):
        return subprocess.run(
            [sys.executable, "-m", "stochmodel", *map(str, arguments)],
            cwd=tmp_path,
            env={**os.environ, "COLUMNS": "80", "NO_COLOR": "1", "PYTHONIOENCODING": "utf-8", **(env or {})},
            capture_output=True,
            encoding="utf-8",
            timeout=300,
            check=False,
        )

    return run
