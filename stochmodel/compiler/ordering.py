"""Takes definitions in the order in which they use each other, and indexed ones element by element."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from graphlib import CycleError, TopologicalSorter

from stochmodel import limits
from stochmodel.compiler.group_values import expressions_in, values_of
from stochmodel.compiler.groups import Axis, Element, Key, base_name, checked_labels, elements
from stochmodel.compiler.namespace import Namespace
from stochmodel.compiler.resolution import lower_setting
from stochmodel.compiler.sizes import check_sizes
from stochmodel.errors import ModelError
from stochmodel.expr import syntax
from stochmodel.expr.parser import parse
from stochmodel.expr.printing import show_cycle, show_number
from stochmodel.expr.terms import Term
from stochmodel.expr.text import Faulty, Text
from stochmodel.spec.document import Document

_AXIS = "the axis "  # axes have names of their own, and are ordered among the parameters


def each_element(
    names: Namespace,
    definitions: Mapping[Text, Text],
    role: str,
    document: Document,
    more: Mapping[Text, Sequence[Text]] | None = None,
) -> Iterator[tuple[str, Text, Mapping[str, Term]]]:
    """The name, the expression and the index variables of each element, after those that it uses.

    `more` has further expressions that a definition depends on. After a fault, the rest of a name is Faulty.
    """
    keys = {base_name(key): key for key in definitions if names.owns(key)}
    texts = {name: [definitions[key], *(more or {}).get(key, [])] for name, key in keys.items()}
    for name, size in names.groups.written.items():
        if name not in names.groups.axes:
            texts[_AXIS + name] = [] if isinstance(size, list) else [size]
    for name in _in_dependency_order(names, texts):
        if name not in keys:
            _define_axis(names, name.removeprefix(_AXIS))
            check_sizes(names.groups)
            continue
        key, value = names.groups.keys.get(name) or Key(keys[name], name, (), ()), definitions[keys[name]]
        faults = len(names.problems)
        for element, text in _expand(names, key, value, role, document):
            yield (
                element.name,
                text if len(names.problems) == faults else Faulty("", text.place),
                element.local,
            )


def axes_of(names: Namespace, key: Key) -> list[Axis] | None:
    """None after a fault."""
    axes = [axis for name in key.axes if (axis := names.axis(name, key.text.place))]
    return axes if len(axes) == len(key.axes) else None


def _expand(
    names: Namespace, key: Key, value: Text, role: str, document: Document
) -> list[tuple[Element, Text]]:
    axes = axes_of(names, key)
    found: list[Element] = []
    with names.problems.catch():
        if axes is not None:
            found += elements(
                key, axes, limits.PARAMETER_ELEMENTS if role == "a parameter" else limits.ELEMENTS
            )
    if key.axes and found:
        names.members[key.name] = [element.name for element in found]
        if role != "a parameter":
            columns = [axis + "'" * key.axes[:k].count(axis) for k, axis in enumerate(key.axes)]
            names.labels |= {
                element.name: dict(zip(columns, element.labels, strict=True)) for element in found
            }
    values: list[Text] = [Faulty("", value.place)] * len(found)
    with names.problems.catch():
        if axes is not None and found:
            values = values_of(key, axes, value, document)
    return list(zip(found, values, strict=True))


def _define_axis(names: Namespace, name: str) -> None:
    written = names.groups.written[name]
    names.groups.axes[name] = None
    with names.problems.catch():
        if isinstance(written, list):
            names.groups.add_axis(name, checked_labels(name, written, names.groups.places[name]))
        elif (size := lower_setting(names, written, f"the size of the axis '{name}'")) is not None:
            if not (1 <= size <= limits.AXIS and abs(size - round(size)) < 1e-9):
                hint = f"It must be a whole number from 1 to {limits.AXIS:,}, or a list of labels."
                raise ModelError(f"the size of the axis '{name}' is {show_number(size)}", written.place, hint)
            names.groups.add_axis(name, [str(label + 1) for label in range(round(size))])


def _in_dependency_order(names: Namespace, texts: Mapping[str, Sequence[Text]]) -> list[str]:
    """A cycle is reported, and its members are left out."""
    # Axes that are lists go first, since any expression may name their labels.
    first = [name for name, own in texts.items() if not own]
    uses = {
        name: [used for used in _uses(names, name, own) if used in texts]
        for name, own in texts.items()
        if own
    }
    while True:
        try:
            return list(dict.fromkeys([*first, *TopologicalSorter(uses).static_order()]))
        except CycleError as error:
            cycle: list[str] = error.args[1][::-1]
            message = f"'{cycle[0]}' is defined in terms of itself: {show_cycle(cycle)}"
            names.problems.add(message, texts[cycle[0]][0].place, "Give one of them a value of its own.")
            names.groups.axes |= {name.removeprefix(_AXIS): None for name in cycle if name.startswith(_AXIS)}
            gone = set(cycle)
            uses = {
                name: [u for u in used if u not in gone] for name, used in uses.items() if name not in gone
            }


def _uses(names: Namespace, name: str, values: Sequence[Text]) -> list[str]:
    key = names.groups.keys.get(name)
    used = [_AXIS + axis for axis in key.axes] if key else []
    for text in (text for value in values for text in expressions_in(value)):
        try:
            nodes = list(syntax.walk(parse(text), opaque=frozenset({"fired"})))
        except ModelError:  # reported when it is lowered
            continue
        loops = [loop for node in nodes if isinstance(node, syntax.Summation) for loop in node.loops]
        used += [_AXIS + axis.name for _, axis in loops]
        # An indexed name may use its own earlier elements.
        local = {variable.name for variable, _ in loops} | ({name, *key.variables} if key else set())
        if any(isinstance(n, syntax.Call) and n.function.name in ("survival", "hazard") for n in nodes):
            local.add("age")
        labels = {label for node in nodes for label in names.literals(node)}
        used += [
            n.name for n in nodes if isinstance(n, syntax.Name) and n not in labels and n.name not in local
        ]
    return used
