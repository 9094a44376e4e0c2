"""`sojourn`: tabulate duration laws."""

from __future__ import annotations

from collections.abc import Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from rich.console import RenderableType

from stochmodel.api.result import Result
from stochmodel.compiler.namespace import Namespace, Scope
from stochmodel.compiler.resolution import Resolver, lower_setting
from stochmodel.compiler.schedule import Times, read_times
from stochmodel.errors import ModelError, Problems, UsageError, did_you_mean
from stochmodel.expr import distributions, syntax, terms
from stochmodel.expr.evaluate import Floats
from stochmodel.expr.laws import Law, make_law, telling_ages
from stochmodel.expr.parser import parse
from stochmodel.expr.text import Text
from stochmodel.report.formats import plain
from stochmodel.report.sojourn_tables import FUNCTIONS, QUANTILES, remarks, sojourn_view
from stochmodel.runners.base import Columns
from stochmodel.version import __version__

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_NUMBERS = ("mean", "sd", "never")
_EXAMPLES = "Write a law such as 'gamma(shape=3, mean=5)', 'fixed(5)' or 'hazard(0.1 * age)'."


class SojournResult(Result):
    """`laws` maps each text to its law, whose methods take any ages: `law.survival(3.5)`.

    With one law, `mean`, `sd`, `never` and its functions over `time` (`density`, `cdf`, `survival`, `hazard`,
    `remaining`) are attributes too.
    """

    def __init__(self, laws: dict[str, Law], time: Floats, parameters: dict[str, float]) -> None:
        self.laws, self.time, self.parameters = laws, time, parameters

    def __getattr__(self, name: str) -> Any:
        if name not in (*_NUMBERS, *FUNCTIONS):
            raise AttributeError(f"a sojourn result has no '{name}'", name=name, obj=self)
        if len(self.laws) > 1:
            raise AttributeError(f"there are several laws: read '{name}' from each of `laws`")
        value = getattr(next(iter(self.laws.values())), name)
        return value(self.time) if name in FUNCTIONS else value

    def _data(self, law: Law) -> dict[str, Any]:
        atoms = [{"age": age, "probability": p} for age, p in zip(*law.atoms, strict=True) if p > 1e-16]
        extras = {"atoms": atoms, "error": law.error, "notes": list(remarks(law))}
        return {
            **{name: getattr(law, name) for name in _NUMBERS},
            **{name: law.quantile(p) for name, p in QUANTILES.items()},
            "time": self.time,
            **{name: getattr(law, name)(self.time) for name in FUNCTIONS},
            **{name: value for name, value in extras.items() if value},
        }

    def to_dict(self) -> dict[str, Any]:
        head = {"model": "; ".join(self.laws), "method": "sojourn", "version": __version__}
        each = [{"law": name} | self._data(law) for name, law in self.laws.items()]
        body = each[0] if len(each) == 1 else {"time": self.time, "laws": each}
        data: dict[str, Any] = plain(head | {"parameters": self.parameters} | body)
        return data

    def plot(self, path: str | Path | None = None) -> Figure:
        """Draw the laws up to the last time. Saves the figure if `path` names a .png, .svg or .pdf file."""
        from stochmodel.report.sojourn_plots import sojourn_figure

        last = self.time[-1] or telling_ages(list(self.laws.values()))[-1]
        return self._deliver(sojourn_figure(self.laws, float(last)), path)

    def _columns(self) -> Columns:
        laws = self.laws.values()
        return [
            ("law", np.repeat(np.array(list(self.laws), dtype=object), len(self.time))),
            ("time", np.tile(self.time, len(laws))),
            *((f, np.concatenate([getattr(law, f)(self.time) for law in laws])) for f in FUNCTIONS),
        ]

    def _view(self, width: int) -> RenderableType:
        return sojourn_view(self.laws, self.time)


def sojourn(
    *laws: str, at: Times | None = None, parameters: Mapping[str, float | str] | None = None
) -> SojournResult:
    """Tabulate duration laws, written as after `after:` in a model, at the ages `at`.

    `parameters` gives values to the names that they use. By default the ages span the laws.
    """
    if not laws or not all(isinstance(law, str) for law in laws):
        raise UsageError("sojourn takes one or more laws, each as text", hint=_EXAMPLES)
    names = Namespace(Problems())
    values = _define(names, parameters or {})
    found = {}
    for law in laws:
        with names.problems.catch():
            text = Text.given(law, "sojourn")
            if distribution := _Reader(names, text, "the law", Scope.SETTING, {}).law():
                found[distribution.text] = make_law(distribution)
    names.problems.check()
    ages = telling_ages(list(found.values())) if at is None else read_times(None, at, "--at")
    return SojournResult(found, ages, values)


def _define(names: Namespace, parameters: Mapping[str, float | str]) -> dict[str, float]:
    def as_text(value: float | str) -> Text:
        return value if isinstance(value, Text) else Text.given(str(value), "--set")

    for name, text in parameters.items():
        value = lower_setting(names, as_text(text), f"the parameter '{name}'")
        if names.declare(as_text(name), "a parameter") and value is not None:
            names.start[name] = terms.number(value)
    return {str(name): term.value for name, term in names.start.items()}


class _Reader(Resolver):
    def law(self) -> distributions.Distribution | None:
        node = parse(self.text)
        if isinstance(node, syntax.Call) and distributions.is_distribution(node):
            return self.distribution(node, duration=True)
        word = node.function.name if isinstance(node, syntax.Call) else self.source(node)
        hint = f"{did_you_mean(word, distributions.NAMES)} {_EXAMPLES}".strip()
        raise ModelError(f"'{self.source(node)[:60]}' is not a duration law", self.place(node), hint)

    def remedy_for_name(self, name: str) -> str:
        if name in ("time", "a", "x") and "age" in self.local:
            return "The time already spent is 'age'."
        return did_you_mean(
            name, [*self.local, *self.names.declared], f"Give it a value with --set {name}=..."
        )

    def name(self, node: syntax.Name) -> terms.Term:
        if node.name == "t":
            hint = "Inside survival(...) and hazard(...), the time already spent is 'age'."
            raise self.error("'t' has no meaning", node, hint)
        return super().name(node)
