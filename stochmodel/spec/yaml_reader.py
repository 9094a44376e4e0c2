"""Reads YAML into a document. Every scalar stays text, so YAML's own guesses at types never apply."""

from __future__ import annotations

import re
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import yaml

from stochmodel import limits
from stochmodel.errors import ModelError, Place, Problems
from stochmodel.expr.parser import comma_remedy
from stochmodel.expr.text import Faulty, Text
from stochmodel.spec.document import Document, Entries, Item, Items
from stochmodel.spec.files import read_text

_LOADER = getattr(yaml, "CBaseLoader", yaml.BaseLoader)
_LINE_BREAK = re.compile("[\n\x85\u2028\u2029]")
_CONTROL = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\x7f-\x84\x86-\x9f\ufffe\uffff]")
_ODD_SPACE = re.compile("[\xa0\u2000-\u200a\u202f]")
_QUOTE = 'Put the whole value in quotes, "like this", or give each key a line of its own.'


def read_document(path: Path, label: str, problems: Problems) -> Document:
    """Read a model file. Faults that leave the rest readable go to `problems`."""
    root = _Reader(read_text(path, label), label, problems).read()
    if root is None or root == "":
        hint = "'stochmodel init sis' writes a model to start from."
        raise ModelError("the file is empty", Place(label, 1, 1), hint)
    if not isinstance(root, Entries):
        hint = "A model is a mapping, with lines such as 'compartments:'. 'stochmodel init sis' writes one."
        raise ModelError("this is not a model", root.place, hint)
    return Document(root, label, path.parent)


@dataclass
class _Open:
    """A mapping or list whose end is not reached yet."""

    container: Entries | Items
    in_braces: bool
    anchor: str | None
    nodes_before: int
    key: Text | None = None
    previous: Text | None = None


class _Reader:
    def __init__(self, source: str, label: str, problems: Problems) -> None:
        # Spaces pasted from a paper or a web page look like plain ones, and are meant as such.
        self.source = _ODD_SPACE.sub(" ", source)
        self.lines = _LINE_BREAK.split(self.source)
        self.label, self.problems = label, problems
        self.open: list[_Open] = []
        self.anchors: dict[str, tuple[Item, int]] = {}
        self.nodes = 0
        self.root: Item | None = None

    def place(self, line: int, column: int, length: int = 1) -> Place:
        """`line` and `column` count from 0, as YAML's marks do."""
        if line >= len(self.lines):
            line, column = len(self.lines) - 1, len(self.lines[-1])
        return Place(self.label, line + 1, column + 1, length, self.lines[line])

    def read(self) -> Item | None:
        for number, line in enumerate(self.lines):
            if found := _CONTROL.search(line):
                message = f"the control character U+{ord(found.group()):04X} cannot be in a model"
                raise ModelError(message, self.place(number, found.start()), "Delete it.")
        try:
            for event in yaml.parse(self.source, Loader=_LOADER):
                self.handle(event)
        except yaml.MarkedYAMLError as error:
            raise self.explain(error) from None
        return self.root

    def handle(self, event: Any) -> None:
        start = event.start_mark
        if isinstance(event, yaml.ScalarEvent):
            self.nodes += 1
            text = self.scalar(event)
            if event.anchor:
                self.anchors[event.anchor] = text, 1
            self.add(text)
        elif isinstance(event, yaml.CollectionStartEvent):
            self.begin(event, self.place(start.line, start.column))
        elif isinstance(event, yaml.CollectionEndEvent):
            done = self.open.pop()
            if isinstance(done.container, Entries):
                _merge(done.container)
            if done.anchor:
                self.anchors[done.anchor] = done.container, self.nodes - done.nodes_before
            self.add(done.container)
        elif isinstance(event, yaml.AliasEvent):
            if event.anchor not in self.anchors:
                hint = "A value that starts with '*' refers to an earlier '&name'. Else put it in quotes."
                raise ModelError(
                    f"unknown alias '*{event.anchor}'", self.place(start.line, start.column), hint
                )
            item, size = self.anchors[event.anchor]
            self.nodes += size
            self.add(item)
        if self.nodes > limits.YAML_NODES:
            message = (
                f"the file has more than {limits.YAML_NODES:,} values, counting those that aliases repeat"
            )
            raise ModelError(message, self.place(start.line, start.column))

    def begin(self, event: Any, place: Place) -> None:
        if len(self.open) >= limits.NESTING:
            raise ModelError(f"nesting deeper than {limits.NESTING} levels", place, "Check the brackets.")
        self.refuse_tag(event, place)
        if self.open and self.open[-1].key is not None:
            place = self.open[-1].key.place
        container = Entries(place) if isinstance(event, yaml.MappingStartEvent) else Items(place)
        self.open.append(_Open(container, bool(event.flow_style), event.anchor, self.nodes))
        self.nodes += 1

    def refuse_tag(self, event: Any, place: Place) -> None:
        # YAML would drop the '!' of '! (I > 0)' without a word.
        if event.tag and event.tag.removeprefix("tag:yaml.org,2002:") not in ("str", "int", "float"):
            hint = "A model has no YAML tags. For negation write 'not'; put other text in quotes."
            raise ModelError("a value cannot start with '!'", place, hint)

    def scalar(self, event: Any) -> Text:
        start, end = event.start_mark, event.end_mark
        place = self.place(
            start.line, start.column, end.column - start.column if end.line == start.line else 1
        )
        self.refuse_tag(event, place)
        return Text(event.value.strip(), place, tuple(self.lines[start.line + 1 : end.line + 1]))

    def add(self, item: Item) -> None:
        if not self.open:
            if self.root not in (None, "") and item != "":
                raise ModelError("a second YAML document", item.place, "Keep one model in each file.")
            self.root = item if self.root in (None, "") else self.root
            return
        parent = self.open[-1]
        if isinstance(parent.container, Items):
            if parent.in_braces and isinstance(item, Text) and _is_cut(item):
                raise ModelError("a comma splits this expression in two", item.place, _QUOTE)
            parent.container.append(item)
        elif parent.key is not None:
            self.add_entry(parent, parent.container, parent.key, item)
            parent.key = None
        elif isinstance(item, Text):
            parent.key = item
        else:
            raise ModelError("a key must be a name, not a list or mapping", item.place, "Check the brackets.")

    def add_entry(self, parent: _Open, entries: Entries, key: Text, value: Item) -> None:
        has_colon = key.place.text[key.place.column - 1 + key.place.length :].lstrip().startswith(":")
        if parent.in_braces and value == "" and not has_colon:
            self.mend_bare_key(parent, entries, key)
        elif key in entries:
            hint = f"It is also on line {entries.key(key).place.line}. Keep one, or rename one."
            self.problems.add(f"duplicate key '{key}'", key.place, hint)
        else:
            entries[key], parent.previous = value, key

    def mend_bare_key(self, parent: _Open, entries: Entries, key: Text) -> None:
        """Report a key without a colon in braces: mostly the tail of a value that a comma cut."""
        before = entries[parent.previous] if parent.previous else None
        if isinstance(before, Faulty):
            return
        if parent.previous and isinstance(before, Text) and _is_cut(before):
            self.problems.add(
                "inside { }, a comma ends the value, so this one is cut short", before.place, _QUOTE
            )
        elif parent.previous and isinstance(before, Text) and before[-1:].isdigit() and key[:1].isdigit():
            digits = re.split(r"\D", before)[-1]
            self.problems.add(
                "inside { }, a comma ends the value", key.place, comma_remedy(f"{digits},{key}")
            )
        else:
            name, *rest = re.split(r"\s*[:=]\s*", key, maxsplit=1)
            hint = f"Write '{name}: {rest[0] if rest else 'VALUE'}', with a colon and a space."
            self.problems.add(f"'{key}' has no value", key.place, hint)
            parent.previous = None
            entries.setdefault(Text(name, key.place), Faulty("", key.place))
            return
        entries[parent.previous] = Faulty("", before.place)

    def explain(self, error: yaml.MarkedYAMLError) -> ModelError:
        mark = error.problem_mark or error.context_mark
        assert mark is not None
        place, context = self.place(mark.line, mark.column), error.context or ""
        opening = (
            self.place(error.context_mark.line, error.context_mark.column) if error.context_mark else place
        )
        problem = error.problem or ""
        if "\t" in place.text[: place.column] and not place.text[: place.column].strip():
            return ModelError(
                "a tab is used for indentation", place, "YAML needs spaces: replace each tab by two."
            )
        if place.text.lstrip().startswith("```"):
            return ModelError("a Markdown fence is not part of a model", place, "Delete the lines with ```.")
        if "escape" in problem:
            return ModelError("a backslash in double quotes starts an escape", place, "Use single quotes.")
        if "quoted scalar" in context:
            return ModelError("this quote is never closed", opening, "Add the closing quote.")
        if "flow" in context:
            if place.text[place.column - 1 : place.column] == "[":
                return ModelError("inside { } or [ ], a '[' ends the value", place, _QUOTE)
            if (opening.line != place.line or place.column > len(place.text)) and "node" not in context:
                bracket = "}" if "mapping" in context else "]"
                hint = f"Add '{bracket}', or a comma if the next line belongs to it."
                return ModelError("this bracket is never closed", opening, hint)
            return ModelError(
                "a comma or a closing bracket is missing", place, "Put a comma between the entries."
            )
        if "simple key" in context:
            return ModelError(
                "this line is not 'key: value'", opening, "Put a colon and a space after the key."
            )
        if "mapping values" in problem:
            hint = "Check the indentation, and the colon and space in the line above. Quote text with ': '."
            return ModelError("a key cannot start here", place, hint)
        if "block" in context:
            hint = "Indent the keys of one mapping alike. Quote a value that starts with a sign or a quote."
            return ModelError("this does not line up with the lines above", place, hint)
        return ModelError(
            f"not valid YAML: {problem}", place, "Put a value that starts with a sign in quotes."
        )


def _is_cut(text: Text) -> bool:
    quoted = text.place.text[text.place.column - 1 : text.place.column] in ("'", '"')
    return not quoted and text.count("(") > text.count(")")


def _merge(entries: Entries) -> None:
    """Expand YAML's merge key, `<<: *defaults`."""
    if "<<" in entries:
        key = entries.key("<<")
        merged = entries.pop(key)
        for source in merged if isinstance(merged, Items) else [merged]:
            if not isinstance(source, Entries):
                raise ModelError("'<<' takes a mapping", key.place, "Write '<<: *name'.")
            for name, value in source.items():
                entries.setdefault(name, value)
