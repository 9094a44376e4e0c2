"""Fonts for the characters that matplotlib's own lacks, such as Chinese ones."""

from __future__ import annotations

import logging
from typing import TYPE_CHECKING

from stochmodel.errors import listing

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def choose_fonts(figure: Figure) -> None:
    """Add fallback fonts to the labels that need them, and warn once of what no installed font has."""
    from matplotlib import font_manager
    from matplotlib.text import Text

    texts = [text for text in figure.findobj(Text) if not text.get_text().isascii()]
    missing = {c for text in texts for c in text.get_text() if c.isprintable() and not c.isspace()}
    missing -= _covered(font_manager.findfont(font_manager.FontProperties()), missing)
    if not missing:
        return
    families = _fallbacks(missing)
    if missing:  # matplotlib lists the fonts once, and does not see one that was installed since
        known = {font.fname for font in font_manager.fontManager.ttflist}
        for path in font_manager.findSystemFonts():
            if path not in known and _covered(path, missing):
                try:
                    font_manager.fontManager.addfont(path)
                except (OSError, RuntimeError, ValueError):  # such as a font of bitmaps
                    continue
        families += _fallbacks(missing)
    for text in texts:
        text.set_fontfamily([*text.get_fontfamily(), *families])
    if missing:
        logging.getLogger("stochmodel").warning(
            "warning: no installed font has %s, so the plot shows boxes for them. "
            "Install one that does, such as Noto Sans CJK for Chinese, Japanese and Korean.",
            listing(sorted(missing)),
        )


def _fallbacks(missing: set[str]) -> list[str]:
    """Families that have some of the characters, which are taken out of `missing`."""
    from matplotlib.font_manager import fontManager

    families = []
    upright = [font for font in fontManager.ttflist if font.style == "normal"]
    for font in sorted(upright, key=lambda font: ("Sans" not in font.name, font.name, font.fname)):
        placeholder = font.name.replace(" ", "").startswith(("LastResort", ".LastResort"))
        if missing and not placeholder and (found := _covered(font.fname, missing)):
            families.append(font.name)
            missing -= found
    return families


def _covered(path: str, characters: set[str]) -> set[str]:
    from matplotlib.font_manager import get_font

    try:
        font = get_font(path)
    except (OSError, RuntimeError):
        return set()
    return {c for c in characters if font.get_char_index(ord(c))}
