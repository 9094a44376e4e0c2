"""An exact analysis as tables for a terminal: in full for a small chain, and in brief for a large one."""

from __future__ import annotations

import math
from collections.abc import Iterator, Mapping
from typing import TypeVar

import numpy as np
from rich.console import Group, RenderableType
from rich.text import Text

from stochmodel.compiler.chain_model import StateModel
from stochmodel.compiler.groups import base_name
from stochmodel.expr.evaluate import Floats
from stochmodel.markov.analysis import Analysis
from stochmodel.markov.results import Law, Summary
from stochmodel.report.analysis_parts import Cells, Part, block, exact, law_table, side_by_side
from stochmodel.report.analysis_states import StateTables, part_of
from stochmodel.report.run_tables import shown_times
from stochmodel.report.style import MOST_ROWS, heading, number, plural, text

T = TypeVar("T")

_SERIES_SHOWN, _LAWS_SHOWN, _LAW_TIMES, _JOINT_SIDE = 12, 4, 6, 25
_ALL_TIMES = 21


def split_states(analysis: Analysis, found: Mapping[str, T]) -> tuple[dict[str, T], dict[str, T]]:
    """The quantities that stand for being in a state, and the others."""
    model = analysis.model
    if not isinstance(model, StateModel) and model.series:
        return {}, dict(found)
    spec = model.source.spec
    others = {str(name): found[name] for name in (*spec.observables, *spec.outcomes) if name in found}
    return {name: value for name, value in found.items() if name not in others}, others


def totals(analysis: Analysis, found: Mapping[str, T]) -> dict[str, T]:
    """Without the elements of groups."""
    return {name: value for name, value in found.items() if name not in analysis.model.labels}


def own_outcomes(analysis: Analysis, found: Mapping[str, T]) -> list[str]:
    """Those that the model defines under `outcomes`."""
    defined = set(map(base_name, analysis.model.source.spec.outcomes))
    return [name for name in found if name in defined]


def analysis_view(analysis: Analysis, width: int = 80, target: str = "") -> RenderableType:
    tables = _Tables(analysis, width)
    clock = "discrete" if analysis.discrete else "continuous"
    solution = "exact analysis" if analysis.error is None else "numerical analysis"
    parts = heading(analysis.model, f"{solution}, {plural(analysis.size, 'state')}, {clock} time")
    for part in (
        *tables.structure(),
        *tables.transitions(),
        *tables.hazards(),
        *tables.stationary(),
        *tables.absorption(),
        *tables.matrices(),
        *tables.quasi_stationary(),
        *tables.long_run(),
        *tables.series(),
        *tables.outcomes(),
        *tables.joint(),
        *tables.passage(target),
    ):
        parts += [Text(), part]
    remarks = list(tables.remarks())
    return Group(*parts, *([Text()] if remarks else []), *map(text, remarks))


class _Tables(StateTables):
    """Adds the tables of quantities."""

    def _summaries(self, found: Mapping[str, Summary], section: str) -> Part:
        if len(found) > MOST_ROWS:  # the model's own outcomes come last, and matter most
            self.cut.append(section)
            found = dict(list(totals(self.analysis, found).items())[-MOST_ROWS:])
        columns: list[tuple[str, Cells]] = [
            ("mean", [exact(s.mean, 7) for s in found.values()]),
            ("sd", [exact(s.sd) for s in found.values()]),
        ]
        if any(s.law for s in found.values()):
            for header, q in (("5%", 0.05), ("median", 0.5), ("95%", 0.95)):
                columns.append(
                    (header, [exact(s.law.quantile(q), 4) if s.law else "" for s in found.values()])
                )
        return side_by_side("", list(found), columns, self.width)

    def _states(self, found: Mapping[str, Summary], section: str, title: str, meaning: str) -> Part:
        labels, chances = list(found), [summary.mean for summary in found.values()]
        kept = self.likeliest(chances, section)
        if section not in self.analysis.show:
            kept = [k for k in kept if chances[k] > 0]
            title += part_of(len(kept), int(np.count_nonzero(chances)))
        else:
            title += part_of(len(kept), len(labels))
        column = "probability", [exact(chances[k]) for k in kept]
        return block(title, meaning, side_by_side("state", [labels[k] for k in kept], [column], self.width))

    def _laws(self, laws: Mapping[str, Mapping[str, Law]], section: str, title: str) -> Iterator[Part]:
        """The laws that say more than their means do, and that are short unless they were asked for."""
        asked = section in self.analysis.show
        seen: list[Floats] = []
        for name, by_header in laws.items():
            if len(seen) == (3 * _LAWS_SHOWN if asked else _LAWS_SHOWN):
                break
            if all(set(law.support[:3].tolist()) <= {0, 1} for law in by_header.values()):
                continue
            shape = np.sort(np.concatenate([law.probabilities for law in by_header.values()]))
            if any(len(shape) == len(other) and np.allclose(shape, other, 1e-9, 0) for other in seen):
                continue  # the same law on other values, as that of S = N - I is
            if content := law_table(name, by_header, self.width, binned=asked):
                seen.append(shape)
                yield block(title.format(name), "", content)

    def _own_laws(self, found: Mapping[str, Summary]) -> dict[str, dict[str, Law]]:
        """Those of the model's own outcomes, if it has any; else the last quantities first."""
        own = own_outcomes(self.analysis, found)
        laws = {name: found[name].law for name in own or [*totals(self.analysis, found)][::-1]}
        return {name: {"probability": law} for name, law in laws.items() if law}

    def hazards(self) -> Iterator[Part]:
        if "hazards" in self.has:
            from stochmodel.report.kernel_tables import hazard_view

            yield hazard_view(self.analysis.hazards, self.width)

    def quasi_stationary(self) -> Iterator[Part]:
        if "quasi_stationary" not in self.has:
            return
        result = self.analysis.quasi_stationary
        law, unit = result.law, "step" if self.analysis.discrete else "unit of time"
        kept = self.likeliest(law.array, "quasi_stationary")
        if "quasi_stationary" not in self.analysis.show:
            kept = [k for k in kept if law.array[k] > 0]
        column = "probability", [exact(law.at(k)) for k in kept]
        parts = [side_by_side("state", [law.states[k] for k in kept], [column], self.width)]
        if result.quantities and len(kept) > 1:
            parts += [Text(), self._summaries(result.quantities, "quasi_stationary")]
        rate = f"Decay rate: {exact(result.decay_rate)} per {unit}. Survival ends up as exp(-rate t)."
        title = "Quasi-stationary law" + part_of(len(kept), len(law))
        yield block(
            title, "Where the process is after a long time, if it is not yet absorbed.", *parts, text(rate)
        )

    def long_run(self) -> Iterator[Part]:
        if "long_run" not in self.has:
            return
        a = self.analysis
        states, others = split_states(a, a.long_run)
        repeats = "stationary" in self.has and len(a.stationary) == 1 and "long_run" not in a.show
        if states and not repeats:
            meaning = "The share of time in each state, from the initial state."
            yield self._states(states, "long_run", "Long run", meaning)
        if others and ("long_run" in a.show or not self._ends_as(others)):
            meaning = "Averaged over a very long time, from the initial state."
            yield block("Long run", meaning, self._summaries(others, "long_run"))
            yield from self._laws(self._own_laws(others), "long_run", "Long-run law of {}")

    def _ends_as(self, found: Mapping[str, Summary]) -> bool:
        """Whether the outcomes say the same, as they do when every run goes on until it is absorbed."""
        a = self.analysis
        if "outcomes" not in self.has or a.time is not None:
            return False
        return all(
            name in a.outcomes and math.isclose(s.mean, a.outcomes[name].mean) for name, s in found.items()
        )

    def _times(self, section: str) -> tuple[list[int], str, list[str]]:
        time = self.analysis.time
        assert time is not None
        rows = shown_times(len(time))
        if len(time) <= max(self.most(section), _ALL_TIMES):
            rows = list(range(len(time)))
        elif self.analysis.discrete:  # even steps alone would hide a period
            rows = sorted({*rows, 1, 2, len(time) - 2})
        return rows, "step" if self.analysis.discrete else "t", [f"{time[k]:.10g}" for k in rows]

    def series(self) -> Iterator[Part]:
        if "series" not in self.has:
            return
        a = self.analysis
        states, others = split_states(a, a.series)
        rows, clock, times = self._times("series")
        columns: list[tuple[str, Cells]]
        if states:
            labels = list(states)
            kept = self.likeliest([series.mean[rows[-2:]].sum() for series in states.values()], "series")
            columns = [(labels[k], [exact(states[labels[k]].mean[i], 4) for i in rows]) for k in kept]
            title = f"Probability of each state, p({'n' if a.discrete else 't'})" + part_of(
                len(kept), len(labels)
            )
            yield block(title, "", side_by_side(clock, times, columns, self.width, left=False))
        if not others:
            return
        if len(others) > _SERIES_SHOWN:
            self.cut.append("series")
            others = totals(a, others)
        columns = []
        for name, series in list(others.items())[:_SERIES_SHOWN]:
            spreads = [f"({number(series.sd[i], 4)})" for i in rows]
            longest = max(map(len, spreads))
            cells = [f"{exact(series.mean[i])} {sd:>{longest}}" for i, sd in zip(rows, spreads, strict=True)]
            columns.append((name, cells))
        yield block("Series: mean (sd)", "", side_by_side(clock, times, columns, self.width, left=False))
        if len(rows) <= _LAW_TIMES or "series" in a.show:
            laws = {
                name: {f"{clock} = {time}": series.laws[i] for i, time in zip(rows, times, strict=True)}
                for name, series in reversed(totals(a, others).items())
                if series.laws
            }
            yield from self._laws(laws, "series", "Law of {}")

    def outcomes(self) -> Iterator[Part]:
        if "outcomes" not in self.has:
            return
        a = self.analysis
        states, others = split_states(a, a.outcomes)
        asked, last = "outcomes" in a.show, "series" in self.has
        if states and (asked or not (last or ("long_run" in self.has and self._ends_as(states)))):
            yield self._states(states, "outcomes", "The state in which a run ends", "")
        if last and not asked and not a.model.source.spec.outcomes and a.series and self._has_laws():
            return  # the last time of the series has said it all
        if others:
            until = a.study.until if hasattr(a, "study") else math.inf
            latest = f" ({'step' if a.discrete else 't ='} {until:.10g} at the latest)" * (until < math.inf)
            yield block(f"Outcomes, at the end of a run{latest}", "", self._summaries(others, "outcomes"))
            yield from self._laws(self._own_laws(others), "outcomes", "Law of {} at the end")

    def _has_laws(self) -> bool:
        a = self.analysis
        until = a.model.until or 0
        return a.time is not None and a.time[-1] >= until and next(iter(a.series.values())).laws is not None

    def joint(self) -> Iterator[Part]:
        if "joint" not in self.has:
            return
        joint = self.analysis.joint
        first, second = joint.names
        title = f"Joint law of {first} and {second}"
        (down, row), (across, column) = (
            np.unique(v, return_inverse=True) for v in (joint.first, joint.second)
        )
        if not len(down):
            yield block(title, "", text("They are never both defined."))
            return
        if max(len(down), len(across)) <= _JOINT_SIDE:
            cells = np.full((len(across), len(down)), "0", dtype=object)
            cells[column, row] = [exact(p, 3) for p in joint.probabilities]
            columns = [(exact(value), list(cells[k])) for k, value in enumerate(across)]
            corner = f"{first} \\ {second}"
            yield block(
                title, "", side_by_side(corner, list(map(exact, down)), columns, self.width, left=False)
            )
            return
        self.cut.append("joint")
        top = np.argsort(-joint.probabilities, kind="stable")[:10]
        columns = [(second, [exact(x) for x in joint.second[top]])]
        columns.append(("probability", [exact(p) for p in joint.probabilities[top]]))
        content = side_by_side(first, [exact(x) for x in joint.first[top]], columns, self.width, left=False)
        yield block(f"{title}: the {len(top)} likeliest of {len(joint.first):,} pairs", "", content)

    def passage(self, target: str) -> Iterator[Part]:
        if "passage" not in self.has:
            return
        a, passage = self.analysis, self.analysis.passage
        facts = {
            "Probability of ever getting there": passage.probability,
            f"Mean {self.time}": passage.mean,
            "Standard deviation": passage.sd,
        }
        if passage.probability and passage.mean != passage.conditional_mean:
            del facts["Standard deviation"]
            facts[f"Mean {self.time}, given that it gets there"] = passage.conditional_mean
        longest = max(map(len, facts))
        lines = [f"{name:<{longest}}  {exact(x, 10)}" for name, x in facts.items() if not math.isnan(x)]
        parts: list[Part] = list(map(text, lines))
        if passage.survival is not None and passage.density is not None:
            rows, clock, times = self._times("passage")
            density = "arrives at this step" if a.discrete else "density"
            columns = [
                ("survival: not there yet", [exact(passage.survival[i]) for i in rows]),
                (density, [exact(passage.density[i]) for i in rows]),
            ]
            parts += [Text()] * bool(lines) + [side_by_side(clock, times, columns, self.width, left=False)]
        yield block(f"First passage to {target or 'the target'}, from the initial state", "", *parts)

    def remarks(self) -> Iterator[str]:
        a = self.analysis
        yield from a.notes
        if a.lost:
            yield f"Probability lost by truncation: {number(a.lost, 2)}."
        if a.error is not None:
            yield f"Time was discretised. Estimated error of a probability: {number(a.error, 2)}."
        outcomes = split_states(a, a.outcomes)[1] if "outcomes" in self.has else {}
        for name, outcome in list(outcomes.items())[-MOST_ROWS:]:
            defined = outcome.law.probabilities.sum() if outcome.law is not None else 1
            if 0 < defined < 1 - 1e-6 - 10 * (a.lost + (a.error or 0)):
                yield f"'{name}' is defined with probability {exact(defined)}, and is summarised where it is."
        for name, reason in a.skipped.items():
            yield f"Not solved, {name}: {reason}"
        if cut := list(dict.fromkeys(self.cut)):
            more = "" if set(cut) <= set(a.show) or a.size > 200 else "--show NAME prints more, and "
            yield f"Not shown in full: {', '.join(cut)}. {more}--out FILE.csv writes every value."
        if a.omitted:
            yield f"Left out at this size, unless --show names them: {', '.join(a.omitted)}."
