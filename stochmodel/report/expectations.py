"""The verdicts of `--expect`, for people and for a CI server."""

from __future__ import annotations

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from xml.etree import ElementTree

from stochmodel.experiments.expectations import NOISE, Verdict
from stochmodel.expr.printing import show_number
from stochmodel.report.output import replacing
from stochmodel.report.style import plural, text

_MOST_LISTED = 20


@dataclass(frozen=True)
class Case:
    """One result with its verdicts, or with the reason why it has none. `label` names a point of a sweep."""

    label: str
    verdicts: Sequence[Verdict]
    failure: str | None = None


def _evidence(verdict: Verdict) -> str:
    return ", ".join(f"{name} = {show_number(value, 6)}" for name, value in verdict.values.items())


def _some(lines: list[str], noun: str) -> Iterator[str]:
    yield from lines[:_MOST_LISTED]
    if len(lines) > _MOST_LISTED:
        yield f"... and {plural(len(lines) - _MOST_LISTED, f'more {noun}')}."


def findings(cases: Sequence[Case]) -> list[str]:
    """A line for each point that failed, each condition that did not hold, and each that chance decided."""
    broken = [f"point {case.label} failed: {case.failure}" for case in cases if case.failure]
    failed, close = [], []
    for case in cases:
        for verdict in case.verdicts:
            subject = f"'{verdict.condition}'{f' at {case.label}' if case.label else ''}"
            if not verdict.holds:
                failed.append(f"expectation {subject} failed: {_evidence(verdict)}")
            if verdict.noisy:
                close.append(f"warning: the verdict on {subject} is within Monte Carlo noise")
    advice = [f"Such a verdict changes within {NOISE} standard errors; more --runs may settle it."]
    return [
        *_some(broken, "failed point"),
        *_some(failed, "failure"),
        *_some(close, "warning"),
        *(advice if close else []),
    ]


def tally(cases: Sequence[Case]) -> list[str]:
    """A line for each condition."""
    by_condition: dict[str, list[Verdict]] = {}
    for verdict in (verdict for case in cases for verdict in case.verdicts):
        by_condition.setdefault(verdict.condition, []).append(verdict)
    lines = []
    for condition, verdicts in by_condition.items():
        failed, points = sum(not verdict.holds for verdict in verdicts), plural(len(verdicts), "point")
        if cases[0].label:
            where = f"at {failed:,} of {points}" if failed else f"at {'all ' * (len(verdicts) > 1)}{points}"
        else:
            where = f"({_evidence(verdicts[0])})"
        lines.append(f"Expected {condition}: {'FAILS' if failed else 'holds'} {where}.")
    return lines


def exit_code(cases: Sequence[Case]) -> int:
    if any(case.failure for case in cases):
        return 3
    return int(not all(verdict.holds for case in cases for verdict in case.verdicts))


def save_junit(suite: str, cases: Iterable[Case], path: str | Path) -> None:
    """A test for each condition at each point; a point without verdicts is tested for having finished."""
    root = ElementTree.Element("testsuites")
    tests = ElementTree.SubElement(root, "testsuite", name=text(suite).plain)

    def add(name: str, label: str, fault: str | None, message: str) -> ElementTree.Element:
        name = f"{name} at {label}" if label else name
        test = ElementTree.SubElement(tests, "testcase", classname=text(suite).plain, name=text(name).plain)
        if fault:
            ElementTree.SubElement(test, fault, message=text(message).plain).text = text(message).plain
        return test

    for case in cases:
        if not case.verdicts:
            add("finishes", case.label, "error" if case.failure else None, case.failure or "")
        for verdict in case.verdicts:
            test = add(
                verdict.condition, case.label, None if verdict.holds else "failure", _evidence(verdict)
            )
            noise = "; within Monte Carlo noise" if verdict.noisy else ""
            ElementTree.SubElement(test, "system-out").text = text(_evidence(verdict) + noise).plain
    for key, found in (("tests", "testcase"), ("failures", "*/failure"), ("errors", "*/error")):
        for element in (root, tests):
            element.set(key, str(len(tests.findall(found))))
    ElementTree.indent(root)
    with replacing(path, binary=True) as file:
        file.write(ElementTree.tostring(root, "utf-8", xml_declaration=True) + b"\n")
