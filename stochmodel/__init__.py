"""Stochastic population models from one YAML file.

Each command is a function of the same name, whose arguments are its options:

    result = stochmodel.run("sis", runs=10_000, seed=1)
    result.outcomes["extinct"].mean
"""

from __future__ import annotations

import importlib
from typing import TYPE_CHECKING, Any

from stochmodel.errors import LimitError, ModelError, RunError, StochmodelError, UnsupportedError, UsageError
from stochmodel.version import __version__

if TYPE_CHECKING:
    from stochmodel.api.analysis import AnalysisResult, analyze
    from stochmodel.api.checking import CheckResult, check
    from stochmodel.api.comparison import CompareResult, compare
    from stochmodel.api.conversion import convert
    from stochmodel.api.equilibria import EquilibriaResult, equilibria
    from stochmodel.api.loading import load
    from stochmodel.api.result import Result
    from stochmodel.api.simulation import RunResult, run
    from stochmodel.api.sojourn import SojournResult, sojourn
    from stochmodel.api.sweeping import SweepResult, merge, sweep
    from stochmodel.compiler.model import Model
    from stochmodel.experiments.statistics import Statistics

# Loaded on first use, so that each command imports only what it needs.
_LAZY = {
    "AnalysisResult": "api.analysis",
    "CheckResult": "api.checking",
    "CompareResult": "api.comparison",
    "EquilibriaResult": "api.equilibria",
    "Model": "compiler.model",
    "Result": "api.result",
    "RunResult": "api.simulation",
    "SojournResult": "api.sojourn",
    "Statistics": "experiments.statistics",
    "SweepResult": "api.sweeping",
    "analyze": "api.analysis",
    "check": "api.checking",
    "compare": "api.comparison",
    "convert": "api.conversion",
    "equilibria": "api.equilibria",
    "load": "api.loading",
    "merge": "api.sweeping",
    "run": "api.simulation",
    "sojourn": "api.sojourn",
    "sweep": "api.sweeping",
}

__all__ = [
    "AnalysisResult",
    "CheckResult",
    "CompareResult",
    "EquilibriaResult",
    "LimitError",
    "Model",
    "ModelError",
    "Result",
    "RunError",
    "RunResult",
    "SojournResult",
    "Statistics",
    "StochmodelError",
    "SweepResult",
    "UnsupportedError",
    "UsageError",
    "__version__",
    "analyze",
    "check",
    "compare",
    "convert",
    "equilibria",
    "load",
    "merge",
    "run",
    "sojourn",
    "sweep",
]


def __getattr__(name: str) -> Any:
    if name not in _LAZY:
        raise AttributeError(f"module '{__name__}' has no attribute '{name}'")
    return getattr(importlib.import_module(f"{__name__}.{_LAZY[name]}"), name)


def __dir__() -> list[str]:
    return __all__
