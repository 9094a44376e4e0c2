"""Characters that come with pasted text, and the plain ones that they stand for."""

from __future__ import annotations

import re
import unicodedata

INVISIBLE = "\xad\u200b\u200e\u200f\u202a\u202b\u202c\u202d\u202e\u2060\u2061\u2062\ufeff"
ODD_SPACES = "\xa0\u2000\u2001\u2002\u2003\u2004\u2005\u2006\u2007\u2008\u2009\u200a\u202f\u205f\u3000"
MINUS_SIGNS = "−–‐‑‒﹣－"
TIMES_SIGNS = "×·⋅∙∗✕⨯"
SUPERSCRIPTS = dict(zip("⁰¹²³⁴⁵⁶⁷⁸⁹⁻⁺", "0123456789-+", strict=True))

_INVISIBLE = re.compile(f"[{INVISIBLE}]")


def visible(text: str) -> str:
    return text if text.isascii() else _INVISIBLE.sub("", text)


def appearance(text: str) -> str:
    """Equal for texts that look the same: an accent may be composed or not, and µ may be the Greek μ."""
    return text if text.isascii() else unicodedata.normalize("NFC", visible(text)).replace("\xb5", "\u03bc")
