"""Undoes what word processors and web pages do to the text of a model."""

from __future__ import annotations

import re

from stochmodel.expr.spelling import ODD_SPACES, visible

_ODD_SPACE = re.compile(f"[{ODD_SPACES}]")
_CURLY = r"[“„”]([^“”„\"\\\n]*)[”“]|[‘‚]([^‘’‚\"\\\n]*)[’‘]"
_MARGIN = r"^ *(?:- +){0,9}"
_KEY = r"(?:[^\s#\[{][^:\n]*: +)?"
_WHOLE_KEY = re.compile(rf"({_MARGIN})(?:{_CURLY})(?=:(?: |$))", re.MULTILINE)
_WHOLE_VALUE = re.compile(rf"({_MARGIN}{_KEY})(?:{_CURLY})(?= *$| +#)", re.MULTILINE)
_FLOW_LINE = re.compile(rf"{_MARGIN}{_KEY}[\[{{].*", re.MULTILINE)
_IN_FLOW = re.compile(rf"""([\[{{,:] *)(?:"[^"]*"|'[^']*'|(?:{_CURLY})(?= *[\]}},:]))""")


def with_plain_spaces(source: str) -> str:
    """Without invisible characters, nor the end mark of DOS, and with every kind of space as a plain one."""
    source = source.removesuffix("\x1a")
    return source if source.isascii() else _ODD_SPACE.sub(" ", visible(source))


def with_straight_quotes(source: str) -> str:
    """Curly quotes around a whole key or value are meant as YAML's own. Those within one stay."""
    if source.isascii() or not re.search("[“„”‘‚]", source):
        return source
    source = _WHOLE_VALUE.sub(_straighten, _WHOLE_KEY.sub(_straighten, source))
    return _FLOW_LINE.sub(lambda line: _IN_FLOW.sub(_straighten, line[0]), source)


def _straighten(found: re.Match[str]) -> str:
    inner = found[3] if found[2] is None else found[2]
    return found[0] if inner is None else f'{found[1]}"{inner}"'
