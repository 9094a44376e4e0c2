"""Splits an expression into numbers, names and signs."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterator
from typing import Literal, NamedTuple

KEYWORDS = frozenset({"and", "or", "not", "if", "else", "for", "in"})
RESERVED = KEYWORDS | {"t"}

_SPELLINGS = {"**": "^", "−": "-", "×": "*", "·": "*", "⋅": "*", "≤": "<=", "≥": ">=", "≠": "!="}
_NUMBER = re.compile(r"(?:[0-9]+\.?[0-9]*|\.[0-9]+)(?:[eE][-+−]?[0-9]+)?")
_SIGN = re.compile(r"\*\*|<=|>=|==|!=|[-+*/%^<>()\[\],=−×·⋅≤≥≠]")
_REMEDIES = {
    "&": "Write 'and'.",
    "|": "Write 'or'.",
    "!": "Write 'not', or '!=' for 'differs from'.",
    "~": "Write 'not'.",
    "?": "Write a choice as 'a if condition else b'.",
    "–": "This is a dash. Write '-' to subtract.",
    "—": "This is a dash. Write '-' to subtract.",
    "÷": "Write '/' to divide.",
    "√": "Write sqrt(x).",
    "²": "Write a power as x^2.",
    "³": "Write a power as x^3.",
    "{": "Group with round brackets.",
    "#": "A comment needs a space before the '#'.",
}


class Token(NamedTuple):
    kind: Literal["number", "name", "sign", "stray", "end"]
    text: str
    start: int
    end: int


def _continues_name(character: str) -> bool:
    return character != "·" and f"a{character}".isidentifier()


def is_name(text: str) -> bool:
    """Whether `text` is spelled like a name. It may still be reserved."""
    return text.isidentifier() and "·" not in text


def remedy_for_stray(character: str) -> str:
    if unicodedata.name(character, "").startswith("SUBSCRIPT"):
        return f"Write it on the line: '{unicodedata.normalize('NFKC', character)}'."
    return _REMEDIES.get(
        character, "An expression has numbers, names, + - * / % ^, comparisons and functions."
    )


def tokens(text: str) -> Iterator[Token]:
    position = 0
    while position < len(text):
        start, character = position, text[position]
        position += 1
        if character.isspace():
            continue
        if found := _NUMBER.match(text, start):
            position = found.end()
            yield Token("number", found.group().replace("−", "-"), start, position)
        elif found := _SIGN.match(text, start):
            position = found.end()
            yield Token("sign", _SPELLINGS.get(found.group(), found.group()), start, position)
        elif character.isidentifier():
            while position < len(text) and _continues_name(text[position]):
                position += 1
            word = text[start:position]
            yield Token("sign" if word in KEYWORDS else "name", word, start, position)
        else:
            yield Token("stray", character, start, position)
    yield Token("end", "", len(text), len(text))
