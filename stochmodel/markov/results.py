"""The values of an analysis. Labels are made on demand, so a million states cost nothing until read."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Generic, TypeVar, overload

import numpy as np
from numpy.typing import ArrayLike

from stochmodel.errors import UnsupportedError
from stochmodel.markov.wide import Beyond, Floats, Ints, Mask, Wide

T = TypeVar("T")


class Unsolved(UnsupportedError):
    """A section or an outcome does not apply, or has no exact answer. The message is the reason."""


class NotApplicable(Unsolved):
    """The question has no meaning for this model, so its absence needs no excuse."""


def key(value: float) -> str:
    """A value as it is spelled in a law: '3', '0.25'."""
    return str(int(value)) if float(value).is_integer() and abs(value) < 1e16 else format(value, ".15g")


def plain(value: Any) -> Any:
    """A result as strict JSON: inf is "inf", NaN is None, and a value past the float range is its digits."""
    if isinstance(value, float):
        if isinstance(value, Beyond) or math.isinf(value):
            return str(value)
        return None if math.isnan(value) else float(value)
    if hasattr(value, "to_dict"):
        return value.to_dict()
    if isinstance(value, np.ndarray):
        return value.tolist() if np.isfinite(value).all() else plain(value.tolist())
    if isinstance(value, Mapping):
        return {name: plain(item) for name, item in value.items()}
    if isinstance(value, Sequence) and not isinstance(value, str):
        return [plain(item) for item in value]
    return value


class Lazy(Sequence[T], Generic[T]):
    """A list whose items are made when they are read."""

    def __init__(self, length: int, item: Callable[[int], T]) -> None:
        self._length, self._item = length, item

    def __len__(self) -> int:
        return self._length

    @overload
    def __getitem__(self, k: int) -> T: ...
    @overload
    def __getitem__(self, k: slice) -> list[T]: ...
    def __getitem__(self, k: int | slice) -> T | list[T]:
        if isinstance(k, slice):
            return [self._item(j) for j in range(self._length)[k]]
        return self._item(range(self._length)[k])

    def __iter__(self) -> Iterator[T]:
        return map(self._item, range(self._length))

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Lazy | list | tuple) and list(self) == list(other)

    def __repr__(self) -> str:
        return repr(list(self)) if len(self) <= 20 else f"{repr(self[:20])[:-1]}, ... {len(self):,} in all]"


class States(Lazy[str]):
    """Some of the states of a chain, as labels. `indices` are their numbers."""

    def __init__(self, labels: Sequence[str], indices: Ints) -> None:
        super().__init__(len(indices), lambda k: labels[int(indices[k])])
        self.labels, self.indices = labels, indices

    def __iter__(self) -> Iterator[str]:
        return iter(self._listed) if len(self) <= 5000 else super().__iter__()

    @cached_property
    def _listed(self) -> list[str]:
        """Every row of a table reads these."""
        return self[:]

    def position(self, label: str) -> int:
        """Where a label stands in this list; KeyError if it is not there."""
        try:
            return int(np.flatnonzero(self.indices == self.labels.index(label))[0])
        except (ValueError, IndexError):
            raise KeyError(label) from None


class Vector(Mapping[str, float]):
    """A number for each of some states."""

    def __init__(self, states: States, values: Wide | Floats) -> None:
        self.states, self.wide = states, Wide.of(values)

    @cached_property
    def array(self) -> Floats:
        return self.wide.floats()

    def at(self, k: int) -> float:
        value = float(self.array[k])
        return self.wide[k].number() if math.isinf(value) else value

    def largest(self, count: int) -> list[tuple[str, float]]:
        top = np.argsort(-self.wide.log2(), kind="stable")[:count]
        return [(self.states[k], self.at(k)) for k in top.tolist()]

    def __getitem__(self, label: str) -> float:
        return self.at(self.states.position(label))

    def __iter__(self) -> Iterator[str]:
        return iter(self.states)

    def __len__(self) -> int:
        return len(self.states)

    def items(self) -> Any:
        return self._as_dict().items()

    def values(self) -> Any:
        return self._numbers()

    def _numbers(self) -> list[float]:
        numbers: list[float] = self.array.tolist()
        for k in np.flatnonzero(np.isinf(self.array) & np.isfinite(self.wide.packed)).tolist():
            numbers[k] = self.at(k)
        return numbers

    def _as_dict(self) -> dict[str, float]:
        return dict(zip(self.states, self._numbers(), strict=True))

    def __repr__(self) -> str:
        return repr(self._as_dict()) if len(self) <= 200 else f"<a number for each of {len(self):,} states>"


class Table(Mapping[str, Vector]):
    """A number for each pair of states, by rows. A row may leave out its zeros."""

    def __init__(self, rows: States, columns: States, row: Callable[[int], Vector]) -> None:
        self.rows, self.columns, self.row = rows, columns, row

    @staticmethod
    def full(rows: States, columns: States, values: Wide) -> Table:
        return Table(rows, columns, lambda k: Vector(columns, values[k]))

    def dense(self) -> Floats:
        place = np.zeros(len(self.columns.labels), int)
        place[self.columns.indices] = np.arange(len(self.columns))
        table = np.zeros((len(self.rows), len(self.columns)))
        for k, row in enumerate(self.values()):
            table[k, place[row.states.indices]] = row.array
        return table

    def __getitem__(self, label: str) -> Vector:
        return self.row(self.rows.position(label))

    def __iter__(self) -> Iterator[str]:
        return iter(self.rows)

    def __len__(self) -> int:
        return len(self.rows)

    def items(self) -> Any:
        return Lazy(len(self), lambda k: (self.rows[k], self.row(k)))

    def values(self) -> Any:
        return Lazy(len(self), self.row)

    def __repr__(self) -> str:
        return f"<a table of {len(self.rows):,} by {len(self.columns):,} states>"


@dataclass(frozen=True)
class StateClass:
    states: States
    recurrent: bool
    period: int | None
    """None in continuous time, and for a state that cannot return to itself."""

    def to_dict(self) -> dict[str, Any]:
        return {"states": list(self.states), "recurrent": self.recurrent, "period": self.period}


class Classes(Lazy[StateClass]):
    """The communicating classes, in the order of their first states."""

    def __init__(
        self, item: Callable[[int], StateClass], of_state: Ints, sizes: Ints, recurrent: Mask
    ) -> None:
        super().__init__(len(sizes), item)
        self.of_state, self.sizes, self.recurrent = of_state, sizes, recurrent


class Law(Mapping[float, float]):
    """The probability of each value of a quantity. The total is below 1 by what was lost or is undefined."""

    def __init__(self, support: Floats, probabilities: Floats) -> None:
        possible = probabilities > 1e-300
        self.support, self.probabilities = support[possible], probabilities[possible]

    @property
    def mean(self) -> float:
        return moments(self.support, self.probabilities)[0]

    @property
    def sd(self) -> float:
        return moments(self.support, self.probabilities)[1]

    def quantile(self, q: float) -> float:
        """The least value at which the distribution function reaches q."""
        if not len(self):
            return math.nan
        total = np.cumsum(self.probabilities)
        return float(
            self.support[min(int(np.searchsorted(total, q * total[-1] * (1 - 1e-14))), len(self) - 1)]
        )

    def pgf(self, s: ArrayLike) -> Any:
        """The probability generating function E[s^X], at a number or at each element of an array."""
        return (np.asarray(s)[..., None] ** self.support) @ self.probabilities

    def __getitem__(self, value: float) -> float:
        found = np.flatnonzero(np.isclose(self.support, float(value), rtol=1e-14, atol=0))
        if not len(found):
            raise KeyError(value)
        return float(self.probabilities[found[0]])

    def __iter__(self) -> Iterator[float]:
        return map(float, self.support)

    def __len__(self) -> int:
        return len(self.support)

    def items(self) -> Any:
        return dict(zip(self, self.probabilities.tolist(), strict=True)).items()

    def values(self) -> Any:
        return self.probabilities.tolist()

    def to_dict(self) -> dict[str, float]:
        return {key(value): probability for value, probability in self.items()}

    def __repr__(self) -> str:
        return f"<a law on {len(self):,} values with mean {self.mean:.6g}>"


def moments(values: Floats, weights: Floats) -> tuple[float, float]:
    """The mean and standard deviation under weights that need not sum to 1."""
    total = float(weights.sum())
    if not total > 0:
        return math.nan, math.nan
    if np.isinf(values).any():
        values, weights = values[weights > 0], weights[weights > 0]
    with np.errstate(invalid="ignore", over="ignore"):
        # Measured from the likeliest value, a constant has exactly its own mean and no spread.
        centre = float(values[weights.argmax()])
        if not math.isfinite(centre):
            centre = 0.0
        shift = float((values - centre) @ weights) / total
        return centre + shift, math.sqrt(float((values - centre - shift) ** 2 @ weights) / total)


class Quantity:
    """A function of the state. Where it is NaN it is undefined, and those states are left out."""

    def __init__(self, values: Floats) -> None:
        self.values = values

    @cached_property
    def _groups(self) -> tuple[Floats, Ints]:
        return distinct(self.values)

    def law(self, weights: Floats) -> Law:
        support, group = self._groups
        mass = np.bincount(group, weights, len(support)).astype(float)
        return Law(support, np.where(np.isnan(support), 0.0, mass))

    def summary(self, weights: Floats) -> Summary:
        law = self.law(weights)
        return Summary(law.mean, law.sd, law)


def distinct(values: Floats | Ints) -> tuple[Floats, Ints]:
    """Sorted values that include all that occur, and the place of each. Rounding errors do not count."""
    whole = values.dtype.kind == "i"
    if len(values):
        low, high = values.min().item(), values.max().item()
        if high - low <= 2 * len(values):  # never so with NaN or inf
            places = (values - low).astype(np.intp, copy=False)
            if whole or (low.is_integer() and (places + low == values).all()):
                return np.arange(high - low + 1) + float(low), places
    support, group = np.unique(values, return_inverse=True)
    if whole or (support == np.floor(support)).all():
        return np.add(support, 0.0, dtype=np.float64), group
    new = np.ones(len(support), bool)
    new[1:] = ~np.isclose(support[1:], support[:-1], rtol=2e-14, atol=0)
    return np.add(support[new], 0.0, dtype=np.float64), (np.cumsum(new) - 1)[group]


class _Record:
    def to_dict(self) -> dict[str, Any]:
        return {name: plain(value) for name, value in vars(self).items() if value is not None}


@dataclass(frozen=True)
class Summary(_Record):
    mean: float
    sd: float
    law: Law | None = None


@dataclass(frozen=True)
class Series:
    mean: Floats
    sd: Floats
    laws: list[Law] | None = None

    @staticmethod
    def of(summaries: Sequence[Summary]) -> Series:
        laws = [summary.law for summary in summaries if summary.law is not None]
        return Series(
            np.array([s.mean for s in summaries]), np.array([s.sd for s in summaries]), laws or None
        )

    def to_dict(self) -> dict[str, Any]:
        laws = {} if self.laws is None else {"law": plain(self.laws)}
        return {"mean": plain(self.mean), "sd": plain(self.sd), **laws}


@dataclass(frozen=True)
class QuasiStationary(_Record):
    law: Vector
    decay_rate: float
    quantities: dict[str, Summary] = field(default_factory=dict)


@dataclass(frozen=True)
class Passage(_Record):
    probability: float
    mean: float
    sd: float
    conditional_mean: float
    survival: Floats | None = None
    density: Floats | None = None
    """In discrete time, the probability of arriving at that very step."""


@dataclass(frozen=True)
class JointLaw:
    names: tuple[str, str]
    first: Floats
    second: Floats
    probabilities: Floats

    @staticmethod
    def of(names: tuple[str, str], first: Floats, second: Floats, weights: Floats) -> JointLaw:
        keep = (weights > 0) & ~np.isnan(first) & ~np.isnan(second)
        (rows, row), (columns, column) = distinct(first[keep]), distinct(second[keep])
        pairs, pair = np.unique(row * len(columns) + column, return_inverse=True)
        mass = np.bincount(pair, weights[keep], len(pairs)).astype(float)
        width = max(1, len(columns))
        return JointLaw(names, rows[pairs // width], columns[pairs % width], mass)

    def to_dict(self) -> dict[str, float]:
        cells = zip(self.first.tolist(), self.second.tolist(), self.probabilities.tolist(), strict=True)
        return {f"{key(a)},{key(b)}": probability for a, b, probability in cells}
