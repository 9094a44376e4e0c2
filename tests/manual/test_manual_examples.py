"""Every command, model and Python example of the manual runs, and prints what the page shows.

After a change in the output, rewrite it with: REWRITE=1 pytest tests/manual -k PAGE.md
After a change in the plots, redraw them with: REDRAW=1 pytest tests/manual
"""

import os
import shutil

import pytest
from manual import pictures
from manual.pages import PAGES, ROOT, blocks
from manual.reader import Reader, difference


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    shutil.copytree(ROOT / "models", tmp_path / "models")
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("COLUMNS", "80")
    monkeypatch.setenv("NO_COLOR", "1")
    monkeypatch.delenv("FORCE_COLOR", raising=False)
    # Workers change no result, and a second process would take longer to start than an example takes.
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: {0}, raising=False)


def faults_of(page, rewrite=False):
    reader, faults = Reader(), []
    for block in blocks(page.read_text("utf-8")):
        try:
            reader.follow(block)
        except Exception as error:
            faults.append(f"{page.name}:{block.line}: {type(error).__name__}: {error}")
    for block, text in reader.stale:
        now = page.read_text("utf-8")
        if rewrite and block.text in now:
            page.write_text(now.replace(block.text, text, 1), encoding="utf-8")
        else:
            remedy = f"REWRITE=1 pytest tests/manual -k {page.name}"
            faults.append(f"{page.name}:{block.line}: other output; {remedy}\n{difference(block, text)}")
    return faults


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_page(page):
    if faults := faults_of(page, rewrite="REWRITE" in os.environ):
        pytest.fail("\n\n".join(faults), pytrace=False)
    for picture in pictures.shown_on(page):
        assert os.path.exists(picture.name), f"no command on the page plots {picture.name}"
        if "REDRAW" in os.environ:
            pictures.shrink(picture.name, picture)
        assert picture.exists(), f"draw it with: REDRAW=1 pytest tests/manual -k {page.name}"


@pytest.mark.parametrize(
    ("text", "fault"),
    [
        ("```sh\nstochmodel run sis --runz 1\n```", "exits with 2"),
        ("```sh\nstochmodel check sis  # exit 2\n```", "exits with 0"),
        ("```sh\nstochmodel run sis --scheduler x --runz 1\n```", "--runz"),
        ("```sh\nmake all\n```", "cannot run 'make'"),
        ("```console\n$ stochmodel --version\nstochmodel 0\n```", "other output"),
        ("```yaml\nuntil: 10\n```", "ModelError"),
        ("<!-- in sis transitions -->\n```yaml\nx: {from: I, per_capita: gama}\n```", "gama"),
        ("<!-- from sis -->\n```yaml\nuntil: 99\n```", "not what sis has"),
        ("```python\n1 / 3  # 0.35: a third\n```", "the comment says 0.35"),
        ("<!--\n```python\n1 / 0\n```\n-->", "ZeroDivisionError"),
        ("    stochmodel run sis", "give this block a fence"),
        ("```text\nstochmodel run sis\n```", "console block"),
        ("Use `stochmodel check --runs 3`.", "no option --runs"),
    ],
)
def test_a_fault_is_noticed(tmp_path, text, fault):
    (tmp_path / "page.md").write_text(text)
    [found] = faults_of(tmp_path / "page.md")
    assert fault in found


def test_rewriting_keeps_the_gaps(tmp_path):
    page = tmp_path / "page.md"
    start = "<!-- file a.txt -->\n```text\none\ntwo 2\nthree\nfour\n```\n\n```console\n$ cat a.txt\n"
    page.write_text(f"{start}...\ntwo 7\nthree\n...\n```\n")
    assert faults_of(page, rewrite=True) == []
    assert page.read_text() == f"{start}...\ntwo 2\nthree\n...\n```\n"
