"""Finds the examples of the manual. docs/architecture.md has the conventions for writing them."""

import re
from dataclasses import dataclass
from pathlib import Path

from markdown_it import MarkdownIt

ROOT = Path(__file__).resolve().parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]

_MARKDOWN = MarkdownIt("commonmark").enable("table")
_NOTE = re.compile(r"<!-- *(file|in|edit|from) +(.+?) *-->\s*")


@dataclass(frozen=True)
class Block:
    language: str  # 'indented' and 'inline' for code without a fence
    text: str
    line: int  # the number of its first line of text
    verb: str = ""  # of the comment just above it: file, in, edit or from
    subject: str = ""


def blocks(markdown, offset=0):
    """All code in order, with that which a comment hides from readers."""
    note = ()
    for token in _MARKDOWN.parse(markdown):
        line = offset + (token.map[0] if token.map else 0) + 1
        if token.type == "fence":
            yield Block(token.info.strip(), token.content, line + 1, *note)
        elif token.type == "code_block":
            yield Block("indented", token.content, line)
        elif token.type == "inline":
            spans = (child for child in token.children if child.type == "code_inline")
            yield from (Block("inline", span.content, line) for span in spans)
        elif token.type == "html_block":
            assert "<pre" not in token.content, f"line {line}: use a fence, not <pre>"
            if match := _NOTE.fullmatch(token.content):
                note = match.groups()
                continue
            if "```" in token.content:
                yield from blocks(token.content.replace("<!--", "").replace("-->", ""), line - 1)
        note = ()
