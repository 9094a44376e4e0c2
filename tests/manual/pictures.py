"""The pictures of the manual. Each is the plot that a command on its page writes under the same name."""

import re

from PIL import Image

_SCALE, _WIDEST, _COLOURS = 0.6, 1100, 96


def shown_on(page):
    return [page.parent / link for link in re.findall(r"!\[[^]]*\]\((.+?)\)", page.read_text("utf-8"))]


def shrink(plot, picture):
    """Fewer pixels and colours, since the repository keeps every version."""
    with Image.open(plot) as full:
        scale = min(_SCALE, _WIDEST / full.width)
        size = round(full.width * scale), round(full.height * scale)
        small = full.convert("RGB").resize(size, Image.Resampling.BOX)
    small.quantize(_COLOURS, Image.Quantize.MAXCOVERAGE, kmeans=1).save(picture, optimize=True)
