"""Names that are free, and that both SBML and a model file can spell."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Iterable

from stochmodel.expr.tokens import RESERVED


class Names:
    def __init__(self, taken: Iterable[str] = ()) -> None:
        self.taken = {*taken, *RESERVED}

    def fresh(self, wish: str) -> str:
        """`wish`, or the nearest name that nothing has yet."""
        name, number = f"{wish}_" if wish in RESERVED else wish, 1
        while name in self.taken:
            number += 1
            name = f"{wish}_{number}"
        self.taken.add(name)
        return name


def identifier(name: str) -> str:
    """The name in the letters that SBML allows: β is beta, and S[child] is S_child."""
    letters = "".join(map(_ascii, unicodedata.normalize("NFKD", name)))
    if re.fullmatch(r"[A-Za-z_]\w*", letters):
        return letters
    letters = re.sub(r"\W+", "_", letters).strip("_")
    return letters if letters[:1].isalpha() else f"x{letters}"


def _ascii(character: str) -> str:
    if character.isascii():
        return character
    if unicodedata.combining(character):
        return ""
    words = unicodedata.name(character, "").replace("LAMDA", "LAMBDA").split()
    if words[:1] == ["GREEK"]:
        return words[-1].title() if "CAPITAL" in words else words[-1].lower()
    return " "


def printable(text: str) -> str:
    """The text on one line, without the characters that XML or YAML forbids."""
    return "".join(character if character.isprintable() else " " for character in text)
