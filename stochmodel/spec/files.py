"""Finds a model file or a bundled model, and the files that a model names."""

from __future__ import annotations

from contextlib import suppress
from pathlib import Path

from stochmodel.errors import ModelError, Place, UsageError, did_you_mean, listing, nearest, reason
from stochmodel.expr.spelling import appearance
from stochmodel.expr.text import Text

_WORKBOOKS = (".xlsx", ".xlsm", ".xls", ".ods", ".numbers")
_PACKAGE = Path(__file__).resolve().parent.parent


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
        raise UsageError(f"cannot be read: {reason(error)}", Place(str(model))) from None
    raise UsageError("no such file", Place(str(model)), _remedy_for_missing(path, nearby, bundled))


def _models_in(folder: Path) -> list[str]:
    return sorted(str(file) for file in folder.glob("*.*ml"))  # YAML, XML and SBML


def _remedy_for_missing(path: Path, nearby: list[str], bundled: dict[str, Path]) -> str:
    by_stem = {Path(file).stem: file for file in nearby}
    hints = []
    if stem := path.stem if path.stem in by_stem else nearest(path.stem, by_stem):
        hints.append(f"Did you mean '{by_stem[stem]}'?")
    if path.stem in bundled:
        name = path.stem
        hints.append(f"For the bundled model write '{name}', or copy it here with 'stochmodel init {name}'.")
    elif not hints and (near := did_you_mean(path.stem, bundled)):
        hints.append(f"{near} That is a bundled model.")
    return " ".join(hints) or "'stochmodel init' lists the bundled models."


def locate_beside(folder: Path, name: Text, label: str) -> Path:
    """A file that a model in `folder` names."""
    path, nearby = folder / name, []
    if path.suffix.lower() in _WORKBOOKS:
        raise ModelError(f"'{name}' is a workbook", name.place, "Save the sheet as CSV, and name that file.")
    with suppress(OSError, ValueError):
        if path.is_file():
            return path
        if path.exists():
            kind = "a folder" if path.is_dir() else "a device or a pipe"
            raise ModelError(f"'{label}' is {kind}, not a file", name.place, "Name a CSV file.")
        nearby = sorted(file.name for file in path.parent.iterdir() if file.is_file())
    for other in nearby:  # macOS and Linux compose accents in different ways
        if appearance(other) == appearance(path.name):
            return path.with_name(other)
    hint = did_you_mean(path.name, nearby, "A file is looked for in the folder of the model.")
    raise ModelError(f"there is no file '{label}'", name.place, hint)
