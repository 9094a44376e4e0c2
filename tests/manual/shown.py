"""Compares shown output with real output. A line `...` stands for any number of lines."""

import re
from decimal import Decimal
from difflib import SequenceMatcher

GAP = "..."
_NUMBER = re.compile(r"(\d+\.\d+(?:e[-+]?\d+)?|\d+e-\d+)")
_ESTIMATE = re.compile("residual|error", re.IGNORECASE)


def rounds_to(value, shown):
    """Within a unit of the last digit shown, which may differ between processors."""
    return abs(Decimal(value) - Decimal(shown)) <= Decimal(1).scaleb(Decimal(shown).as_tuple().exponent)


def _same_line(shown, real):
    left, right = (_NUMBER.split(re.sub("─+", "─", " ".join(line.split()))) for line in (shown, real))
    # An error estimate near rounding is itself made of rounding.
    noise = 1e-8 if _ESTIMATE.search(real) else 0
    return left[::2] == right[::2] and all(
        rounds_to(b, a) or max(float(a), float(b)) < noise
        for a, b in zip(left[1::2], right[1::2], strict=True)
    )


def matches(shown, real):
    ends = {0}  # where in the real lines the shown ones so far can end
    for line in shown:
        if line == GAP:
            ends = set(range(min(ends), len(real) + 1))
        elif not (ends := {k + 1 for k in ends if k < len(real) and _same_line(line, real[k])}):
            return False
    return len(real) in ends


def refreshed(shown, real):
    """The real lines, with gaps about where the shown ones have them."""
    if GAP not in shown:
        return real
    lines, position = [], 0
    for k, line in enumerate(shown):
        if line != GAP or position == len(real):
            continue
        if k > 0:
            end = _nearest(shown[k - 1], real, position) + 1
            lines, position = lines + real[position:end], end
        last = k == len(shown) - 1 or position == len(real)
        lines, position = [*lines, GAP], len(real) if last else _nearest(shown[k + 1], real, position)
    return lines + real[position:]


def _nearest(line, lines, start):
    return max(range(start, len(lines)), key=lambda k: SequenceMatcher(None, line, lines[k]).ratio())
