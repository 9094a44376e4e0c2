"""The lists in the manual are complete. The build of the site checks its links and its menu."""

import re

from manual import pictures
from manual.pages import PAGES, ROOT

import stochmodel
from stochmodel.spec.files import bundled_models


def found(pattern, page):
    return re.findall(pattern, (ROOT / page).read_text("utf-8"), re.MULTILINE)


def test_the_gallery_has_every_bundled_model():
    for pattern in (r"^### `(\w+)`", r"^stochmodel \w+ (\w+)", r"images/(\w+)\.png", r"models/(\w+)\.yaml"):
        assert sorted(found(pattern, "docs/gallery.md")) == sorted(bundled_models())


def test_the_reference_has_every_public_name():
    assert set(found(r"^::: stochmodel\.(\w+)$", "docs/api.md")) == set(stochmodel.__all__) - {"__version__"}


def test_the_readme_links_to_every_page():
    assert set(found(r"docs/([\w-]+\.md)", "README.md")) == {page.name for page in PAGES[1:]}


def test_every_picture_is_shown():
    shown = [picture for page in PAGES for picture in pictures.shown_on(page)]
    assert sorted(shown) == sorted((ROOT / "docs/images").iterdir())
