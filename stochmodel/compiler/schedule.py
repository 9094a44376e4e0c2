"""The last time and the output times of a run or an analysis."""

from __future__ import annotations

import math
from collections.abc import Iterable
from dataclasses import dataclass
from fractions import Fraction
from typing import TypeAlias

import numpy as np

from stochmodel import limits
from stochmodel.compiler.model import Model
from stochmodel.compiler.queries import option_number
from stochmodel.errors import Place, UsageError
from stochmodel.expr.evaluate import Floats
from stochmodel.expr.printing import show_number

Times: TypeAlias = float | str | Iterable[float]
_DEFAULT_STEPS = 100


@dataclass(frozen=True)
class Schedule:
    """`times` ascends and ends at `until` or before. It is empty if there is no series."""

    times: Floats
    until: float


def make_schedule(
    model: Model,
    until: float | str | None = None,
    every: float | str | None = None,
    at: Times | None = None,
    *,
    discrete: bool | None = None,
) -> Schedule:
    """Options override the file. `discrete` overrides the model's kind of time, as `--dt` does."""
    discrete = model.discrete if discrete is None else discrete
    end = model.until if until is None else _time(model, until, "--until", endless=True)
    if discrete and end is not None:
        _check_steps([end], *_origin(model, "until", until is not None))
    if at is not None:
        if every is not None:
            raise UsageError("--at and --every both set the output times", hint="Keep one of them.")
        times = read_times(model, at, "--at")
        if discrete:
            _check_steps(times, "--at", None)
        return Schedule(times, max(end or 0.0, float(times[-1])))
    if end is None or end == math.inf:
        if every is not None:
            raise UsageError("--every needs a last time", hint="Add --until, or list the times with --at.")
        return Schedule(np.empty(0), math.inf)
    step = model.every if every is None else _time(model, every, "--every")
    name, place = _origin(model, "every", every is not None)
    if step is None and not discrete:
        return Schedule(_ascending(_multiples(0, _exact(end) / _DEFAULT_STEPS, _DEFAULT_STEPS + 1)), end)
    step = 1.0 if step is None else step
    if discrete:
        _check_steps([step], name, place)
    times = time_range(0.0, end, step, name, place)
    return Schedule(np.append(times[times < end], end), end)


def read_times(model: Model | None, at: Times, option: str) -> Floats:
    """The times of '1,2,5', 'FIRST:LAST:STEP' or a list, in ascending order and each once."""
    items: Iterable[float | str] = (
        split_list(at) if isinstance(at, str) else at if isinstance(at, Iterable) else [at]
    )
    parts, count = [], 0
    for item in items:
        if isinstance(item, str) and ":" in item:
            if item.count(":") != 2:
                raise UsageError(
                    f"{option} has the range '{item}'", hint="Write FIRST:LAST:STEP, as in 0:50:5."
                )
            first, last, step = (_time(model, part, option) for part in item.split(":"))
            parts.append(time_range(first, last, step, f"the step of {option}"))
        else:
            parts.append(np.array([_time(model, item, option)]))
        if (count := count + len(parts[-1])) > limits.OUTPUT_TIMES:
            break
    if not 0 < count <= limits.OUTPUT_TIMES:
        raise UsageError(f"{option} must have from 1 to {limits.OUTPUT_TIMES:,} times")
    return _ascending(np.concatenate(parts))


def time_range(first: float, last: float, step: float, name: str, place: Place | None = None) -> Floats:
    """first, first + step, ... up to `last`, without the drift that makes 0.30000000000000004."""
    if step <= 0 or last < first:
        cause = (
            f"{name} is {show_number(step)}" if step <= 0 else f"{name} runs from {first:g} back to {last:g}"
        )
        raise UsageError(cause, place, "Times must increase.")
    count = math.floor((_exact(last) - _exact(first)) / _exact(step) * (1 + Fraction(1, 10**14))) + 1
    if count > limits.OUTPUT_TIMES:
        message = f"{name} is {show_number(step)}, which gives more than {limits.OUTPUT_TIMES:,} output times"
        raise UsageError(message, place, "Take a longer step with --every, or list the times with --at.")
    times = _multiples(_exact(first), _exact(step), count)
    if abs(times[-1] - last) <= 1e-13 * abs(last):
        times[-1] = last
    return times


def _ascending(times: Floats) -> Floats:
    """Each once. np.unique would import numpy.ma, which a short command notices."""
    return np.array(sorted(set(times.tolist())))


def _exact(value: float) -> Fraction:
    """The fraction that a float stands for: 1/10 for 0.1, and 1/3 for 0.333..."""
    simple = Fraction(value).limit_denominator(10**6)
    return simple if float(simple) == value else Fraction(repr(value))


def _multiples(first: Fraction | int, step: Fraction, count: int) -> Floats:
    scale = first.denominator * step.denominator
    start, stride = first.numerator * step.denominator, step.numerator * first.denominator
    return np.array([(start + i * stride) / scale for i in range(count)])


def split_list(text: str) -> Iterable[str]:
    """The items between the commas that no brackets enclose."""
    depth = start = 0
    for position, character in enumerate(text):
        depth += (character == "(") - (character == ")")
        if character == "," and depth == 0:
            yield text[start:position]
            start = position + 1
    yield text[start:]


def _time(model: Model | None, value: float | str, option: str, endless: bool = False) -> float:
    time = option_number(model, value, option)
    if not (0 <= time < math.inf or (endless and time == math.inf)):
        raise UsageError(f"{option} has {show_number(time)}, and a time must be zero or more, and finite")
    return time + 0.0


def _origin(model: Model, key: str, overridden: bool) -> tuple[str, Place | None]:
    written = getattr(model.source.spec, key)
    return (f"--{key}", None) if overridden or written is None else (f"'{key}'", written.place)


def _check_steps(times: Iterable[float], name: str, place: Place | None) -> None:
    for time in times:
        if time != math.inf and time != math.floor(time):
            message = f"{name} has {show_number(time)}, but discrete time is counted in whole steps"
            raise UsageError(message, place, "Use whole numbers.")
