"""MkDocs hooks that bring the README and the bundled models into the site, so that it has no copies."""

import re
import textwrap
from pathlib import Path

from mkdocs.structure.files import File

ROOT = Path(__file__).resolve().parents[2]
_MODEL_LINK = re.compile(r"^\[.*\]\(\.\./(models/\w+\.yaml)\)$", re.MULTILINE)


def on_files(files, config):
    readme = (ROOT / "README.md").read_text("utf-8")
    files.append(File.generated(config, "index.md", content=readme.replace("](docs/", "](")))
    return files


def on_page_markdown(markdown, **_):
    """A line that only links to a bundled model becomes that file, folded."""

    def folded(link):
        text = (ROOT / link[1]).read_text("utf-8")
        return f'??? example "{link[1]}"\n\n' + textwrap.indent(f"```yaml\n{text}```", "    ")

    return _MODEL_LINK.sub(folded, markdown)
