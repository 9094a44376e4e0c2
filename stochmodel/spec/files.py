"""Finds a model file, or a bundled model."""

from __future__ import annotations

from pathlib import Path

from stochmodel.errors import Place, UsageError, did_you_mean, listing, nearest, reason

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
