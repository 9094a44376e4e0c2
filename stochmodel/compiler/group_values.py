"""The value of each element of an indexed name: from an expression, lists, mappings or a table file."""

from __future__ import annotations

import re
from collections.abc import Sequence
from itertools import repeat

from stochmodel.compiler.groups import Axis, Key
from stochmodel.errors import ModelError, Problems, did_you_mean, listing
from stochmodel.expr import syntax
from stochmodel.expr.parser import parse
from stochmodel.expr.text import Faulty, Text
from stochmodel.spec.base import Nested
from stochmodel.spec.document import Document, Entries, Item, Items

_FILE = re.compile(r".+\.(csv|tsv|txt|tab|dat|xlsx?|xlsm|ods)", re.IGNORECASE)


class Cell(Text):
    """A number from a table file."""

    value: float


def is_file(text: str) -> bool:
    return bool(_FILE.fullmatch(text))


def expressions_in(value: Text) -> list[Text]:
    """Each expression that a value is made of."""
    found, pending = [], [value.item if isinstance(value, Nested) else value]
    while pending:
        item = pending.pop()
        if not isinstance(item, Text):
            pending.extend(item.values() if isinstance(item, Entries) else item)
        elif not is_file(item):
            found.append(item)
    return found


def values_of(key: Key, axes: Sequence[Axis], value: Text, document: Document) -> list[Text]:
    """One for each element, in the order of `groups.elements`."""
    if not axes:
        if isinstance(value, Nested):
            hint = (
                "Check the indentation below it. Several values need an index, as in 'S[age]', and 'groups'."
            )
            raise ModelError(f"'{key.name}' takes one value, not a {value}", value.place, hint)
        return [value]
    return _spread(key, axes, value.item if isinstance(value, Nested) else value, document)


def _spread(key: Key, axes: Sequence[Axis], item: Item, document: Document) -> list[Text]:
    if isinstance(item, Text) and item.startswith("[") and axes:
        item = _as_items(item, parse(item))
    if isinstance(item, Text):
        if axes and is_file(item):
            return _from_file(key, axes, item, document)
        values = [item]
        for axis in axes:
            values *= len(axis)
        return values
    if not axes:
        raise ModelError(
            f"the value is nested deeper than the indices of '{key.text}'", item.place, _shape(key)
        )
    axis = axes[0]
    rows = _by_label(key, axis, item) if isinstance(item, Entries) else item
    if len(rows) != len(axis):
        message = (
            f"this list has {len(rows)} entries, but '{axis.name}' in '{key.text}' has {len(axis)} labels"
        )
        raise ModelError(message, item.place, axis.describe())
    if (
        len(axes) > 1
        and isinstance(item, Items)
        and all(isinstance(r, Text) and not is_file(r) for r in rows)
    ):
        raise ModelError(
            f"this list is flat, but '{key.text}' has {len(key.axes)} indices", item.place, _shape(key)
        )
    return [value for row in rows for value in _spread(key, axes[1:], row, document)]


def _shape(key: Key) -> str:
    return f"Write a list over {' of lists over '.join(repr(axis) for axis in key.axes)}."


def _as_items(text: Text, node: syntax.Node) -> Item:
    """A list that was given as text, as by --set."""
    place = text.span(node.start, node.end)
    if not isinstance(node, syntax.ListOf):
        return Text(text[node.start : node.end], place)
    items = Items(place)
    items.extend(_as_items(text, operand) for operand in node.operands)
    return items


def _by_label(key: Key, axis: Axis, entries: Entries) -> list[Item]:
    problems = Problems()
    missing = [label for label in axis.labels if label not in entries]
    for label in entries:
        if label not in axis.positions:
            hint = did_you_mean(label, missing, axis.describe())
            problems.add(f"'{label}' is not a label of '{axis.name}' in '{key.text}'", label.place, hint)
    if missing and not problems:
        problems.add(
            f"'{key.text}' has no value for {listing(missing)}", entries.place, "Give every label one."
        )
    problems.check()
    by_label = {str(label): item for label, item in entries.items()}
    return [by_label[label] for label in axis.labels]


def _from_file(key: Key, axes: Sequence[Axis], name: Text, document: Document) -> list[Text]:
    from stochmodel.spec.table import match_labels, parse_table, read_beside

    if len(axes) > 2:
        hint = "Give a mapping by the first index, with a file for each label."
        raise ModelError(f"a table has two indices at most, and '{key.text}' has more", name.place, hint)
    text, label = read_beside(document, name)
    wanted = len(axes[0]), len(axes[1]) if len(axes) == 2 else 1
    try:
        table, across = parse_table(text, label, wanted), False
    except ModelError as error:
        try:  # one index may also run along a row
            table, across = parse_table(text, label, wanted if len(axes) == 2 else wanted[::-1]), True
        except ModelError:
            problem = error.problems[0]
            raise ModelError(f"{problem.message}, for '{key.text}'", problem.place, problem.hint) from None
    sides = [table.row_labels, table.column_labels][across:]
    orders = [
        match_labels(side, a.labels, f"a label of '{a.name}'") for side, a in zip(sides, axes, strict=False)
    ]
    values: list[Text] = list(repeat(Faulty("", name.place), wanted[0] * wanted[1]))
    for i, row in enumerate(orders[0]):
        for j, column in enumerate(orders[1] if len(axes) == 2 else [0]):
            at = (j, i) if across else (i, j)
            if table.rest[at]:
                raise ModelError(
                    f"'rest' has no meaning in '{key.text}'", table.place(*at), "Write the number."
                )
            if j == 0:
                place = table.place(at[0])
            value = float(table.values[at])
            cell = values[row * wanted[1] + column] = Cell(repr(value), place)
            cell.value = value
    return values
