"""Gives one spelling to words of a model that look the same, such as a name typed once and pasted once."""

from __future__ import annotations

import re
from collections.abc import Iterator, Mapping
from dataclasses import replace

from stochmodel.expr.spelling import appearance, visible
from stochmodel.expr.text import Text
from stochmodel.spec.document import Document, Entries, Item, Items, texts_in

_WORD = re.compile(r"[\w\u0300-\u036f\u3099\u309a]+")
_DECLARING = ("parameters", "compartments", "observables", "outcomes", "attributes", "states")


def unify(document: Document) -> Document:
    """The spelling that the model declares wins, or else the first. Two that are both declared stay apart."""
    spellings: dict[str, dict[str, None]] = {}
    for text in texts_in(document.root, keys=True):
        for word in _words(text):
            spellings.setdefault(appearance(word), {})[word] = None
    if not spellings:
        return document
    declared = {word for text in _declarations(document.root) for word in _words(text.partition("[")[0])}
    chosen = {
        look: (own or list(words))[0]
        for look, words in spellings.items()
        if len(own := [word for word in words if word in declared]) < 2
    }
    root = document.root
    if any(len(spellings[look]) > 1 for look in chosen):
        root = _respelled_entries(root, chosen)
    return replace(document, root=root, spellings=chosen)


def respell(text: Text, spellings: Mapping[str, str]) -> Text:
    """Text, such as that of an option, with its words spelled as a document spells them."""
    if text.isascii():
        return text
    new = _WORD.sub(lambda word: spellings.get(appearance(word[0]), word[0]), visible(text))
    return text if new == text else type(text)(new, text.place, text.following)


def _words(text: str) -> list[str]:
    return [] if text.isascii() else [word for word in _WORD.findall(text) if not word.isascii()]


def _declarations(root: Entries) -> Iterator[Text]:
    for key, section in root.items():
        if key in _DECLARING and not isinstance(section, Text):
            yield from (item for item in section if isinstance(item, Text))


def _respelled_entries(entries: Entries, spellings: Mapping[str, str]) -> Entries:
    new = Entries(entries.place)
    for key, item in entries.items():
        twin = respell(key, spellings)
        new[key if twin in entries else twin] = _respelled(item, spellings)
    return new


def _respelled(item: Item, spellings: Mapping[str, str]) -> Item:
    if isinstance(item, Text):
        return respell(item, spellings)
    if isinstance(item, Entries):
        return _respelled_entries(item, spellings)
    items = Items(item.place)
    items.extend(_respelled(part, spellings) for part in item)
    return items
