"""Finds and decodes the text files that a model is made of."""

from __future__ import annotations

import codecs
from pathlib import Path

from stochmodel import limits
from stochmodel.errors import ModelError, Place, UsageError, did_you_mean, listing

_PACKAGE = Path(__file__).resolve().parent.parent
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def bundled_models() -> dict[str, Path]:
    """The bundled models by name. A wheel has them inside the package, a checkout beside it."""
    folder = _PACKAGE / "models" if (_PACKAGE / "models").is_dir() else _PACKAGE.parent / "models"
    return {path.stem: path for path in sorted(folder.glob("*.yaml"))}


def locate(model: str | Path) -> Path:
    """The file that `model` means: itself, or the bundled model of that bare name."""
    path, bundled = Path(model), bundled_models()
    try:
        if path.exists() and not path.is_dir():
            return path
        if isinstance(model, str) and model in bundled:
            return bundled[model]
        if path.is_dir():
            inside = listing(_models_in(path))
            hint = f"Name a file in it: {inside}." if inside else "Name a model file."
            raise UsageError("this is a folder, not a model file", Place(str(model) or "."), hint)
        nearby = _models_in(path.parent)
    except (OSError, ValueError) as error:
        raise UsageError(f"cannot be read: {_reason(error)}", Place(str(model))) from None
    raise UsageError("no such file", Place(str(model)), _remedy_for_missing(path, nearby, bundled))


def _models_in(folder: Path) -> list[str]:
    return sorted(str(file) for file in folder.glob("*.*ml"))  # YAML, XML and SBML


def _remedy_for_missing(path: Path, nearby: list[str], bundled: dict[str, Path]) -> str:
    by_stem = {Path(file).stem: file for file in nearby}
    hints = []
    if path.stem in by_stem:
        hints.append(f"Did you mean '{by_stem[path.stem]}'?")
    elif near := did_you_mean(path.stem, by_stem):
        hints.append(next(f"Did you mean '{file}'?" for stem, file in by_stem.items() if f"'{stem}'" in near))
    if path.stem in bundled:
        name = path.stem
        hints.append(f"For the bundled model write '{name}', or copy it here with 'stochmodel init {name}'.")
    elif not hints and (near := did_you_mean(path.stem, bundled)):
        hints.append(f"{near} That is a bundled model.")
    return " ".join(hints) or "'stochmodel init' lists the bundled models."


def _reason(error: Exception) -> str:
    return (getattr(error, "strerror", None) or str(error)).lower()


def read_text(path: Path, label: str) -> str:
    """The text of a UTF-8, UTF-16 or Windows-1252 file, with its line ends as newlines."""
    try:
        with path.open("rb") as file:
            data = b"".join(file.read(2**20) for _ in range(limits.FILE_BYTES // 2**20 + 1))
    except OSError as error:
        raise ModelError(f"cannot be read: {_reason(error)}", Place(label)) from None
    if len(data) > limits.FILE_BYTES:
        raise ModelError(
            f"the file is larger than the limit of {limits.FILE_BYTES // 2**20} MB", Place(label)
        )
    for encoding in _encodings(data):
        try:
            text = data.decode(encoding)
        except UnicodeDecodeError:
            continue
        if "\0" not in text:
            return text.replace("\r\n", "\n").replace("\r", "\n")
    raise ModelError(
        "this is not text in UTF-8, UTF-16 or Windows-1252", Place(label), "Save it as plain text, in UTF-8."
    )


def _encodings(data: bytes) -> list[str]:
    for mark, encoding in _MARKS:
        if data.startswith(mark):
            return [encoding]
    head = data[:1000]
    if head.count(0) > len(head) / 8:  # UTF-16 without a mark: the high byte of most characters is zero
        return ["utf-16-le" if head[1::2].count(0) > head[::2].count(0) else "utf-16-be"]
    return ["utf-8", "cp1252"]
