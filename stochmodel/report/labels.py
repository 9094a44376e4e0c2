"""A user's label stays text. Each medium has one function here that makes it so."""

from __future__ import annotations

import codecs
import re
import unicodedata

# Control characters, line separators, overrides of the writing direction, and what else XML forbids.
_CONTROLS = "[\x00-\x1f\x7f-\x9f\u2028-\u202e\u2066-\u2069\ufffe\uffff]"
_MARKDOWN = (
    r"[\\`*\[\]<>|~$&@]"
    r"|(?<![^\W_])_|_(?![^\W_])"  # but not inside a word, as in per_person
    r"|:(?=//|[a-z_]+:)|(?<=www)\."  # bare links and emoji codes
)
_MARKDOWN_BLOCK = r"^(\d*)([#+=-]|(?<=\d)[.)](?= |$))"
_FORMULA = tuple("=+-@＝＋－＠")
_NEGATIVE_NUMBER = r"-([0-9]+\.?[0-9]*|\.[0-9]+)([eE][-+]?[0-9]+)?"
_SPELLINGS = {"±": "+/-", "≤": "<=", "≥": ">=", "≠": "!=", "→": "->", "√": "sqrt", "∞": "inf", "ß": "ss"}
_SPELLINGS |= dict(zip("−–—‐×·‘’“”⁄", "----**''\"\"/", strict=True))

RESPELL = "stochmodel.respell"  # for the `errors` of a stream


def unicode(label: str) -> str:
    """For files: the label itself, unless it has bytes that the locale left undecoded, as a file name may."""
    try:
        return label.encode("utf-8", "surrogateescape").decode("utf-8", "backslashreplace")
    except UnicodeEncodeError:
        return label.encode("utf-8", "backslashreplace").decode()


def printable(label: str) -> str:
    """For a line of text, and for XML: control characters become spaces."""
    return label if label.isprintable() else re.sub(_CONTROLS, " ", unicode(label))


def for_terminal(label: str, encoding: str) -> str:
    """What the encoding lacks is respelled, as 'beta' or '+/-', or else shown by its code."""
    return printable(label).encode(encoding, RESPELL).decode(encoding)


def for_markdown(label: str, *, starts_line: bool = False) -> str:
    text = re.sub(_MARKDOWN, r"\\\g<0>", " ".join(printable(label).split()))
    return re.sub(_MARKDOWN_BLOCK, r"\1\\\2", text) if starts_line else text


def for_spreadsheet(label: str) -> str:
    """A label such as '=1+1' would be run as a formula, unless an apostrophe leads it."""
    risky = label.startswith(("\t", "\r")) or label.lstrip().startswith(_FORMULA)
    return unicode(f"'{label}" if risky and not re.fullmatch(_NEGATIVE_NUMBER, label) else label)


def for_plot(label: str, most: int = 40) -> str:
    """No math text, and at most `most` characters, so that the label leaves room for the plot."""
    text = printable(label)
    return (text if len(text) <= most else f"{text[: most - 1 - most // 3]}…{text[-(most // 3) :]}").replace(
        "$", r"\$"
    )


def _respelled(character: str) -> str:
    if character in _SPELLINGS:
        return _SPELLINGS[character]
    bare = "".join(c for c in unicodedata.normalize("NFKD", character) if not unicodedata.combining(c))
    if bare != character:
        return "".join(c if c.isascii() else _respelled(c) for c in bare)
    words = unicodedata.name(character, "").replace("LAMDA", "LAMBDA").split()
    if words[:1] == ["GREEK"] and "LETTER" in words:
        return words[-1].title() if "CAPITAL" in words else words[-1].lower()
    return character.encode("ascii", "backslashreplace").decode()


def _respell(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    return "".join(map(_respelled, error.object[error.start : error.end])), error.end


codecs.register_error(RESPELL, _respell)
