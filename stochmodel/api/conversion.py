"""Converting a model to and from SBML."""

from __future__ import annotations

import os
from pathlib import Path

from stochmodel.api.loading import SBML_SUFFIXES, ModelLike, Parameters, find, is_sbml, load
from stochmodel.compiler.kinds import compile_document
from stochmodel.errors import ModelError, Place, Problems, UnsupportedError, UsageError
from stochmodel.report.output import check_target, replacing
from stochmodel.spec.document import Entries


def convert(
    model: ModelLike,
    out: str | os.PathLike[str],
    parameters: Parameters | None = None,
    *,
    force: bool = False,
) -> list[str]:
    """Write an SBML file as YAML (.yaml, .yml), or a model as SBML (.xml, .sbml). Needs the 'sbml' extra.

    Args:
        model: As in `load`.
        out: The file to write. Its suffix says which way to convert.
        parameters: As in `load`.
        force: Replace `out` if it exists.

    Returns:
        Notes on what other programs, or the reader of the YAML, will not see.

    Raises:
        UnsupportedError: With whatever the other format cannot say.
    """
    inputs = [model] if isinstance(model, str | os.PathLike) else []
    check_target(out, "output", [*SBML_SUFFIXES, ".yaml", ".yml"], inputs)
    target = Path(out)
    text, notes = _to_sbml(model, parameters) if is_sbml(target) else _to_yaml(model, parameters, target)
    if target.is_file() and not force:
        hint = "Choose another name, or replace it with --force."
        raise UsageError("this file exists, and was left as it is", Place(str(target)), hint)
    with replacing(target) as file:
        file.write(text)
    return notes


def _to_sbml(source: ModelLike, parameters: Parameters | None) -> tuple[str, list[str]]:
    from stochmodel.sbml.file import SbmlFile
    from stochmodel.sbml.writing import write_sbml

    model = load(source, parameters)
    text, label = write_sbml(model), model.source.document.label
    try:
        SbmlFile(text, label)
    except ModelError as error:
        raise UnsupportedError(
            f"it has no valid form in SBML: {error.problems[0].message}", Place(label)
        ) from None
    note = "'stop' is kept in an annotation. Other programs do not read it, so their runs go on."
    return text, [note] if model.stop else []


def _to_yaml(source: ModelLike, parameters: Parameters | None, target: Path) -> tuple[str, list[str]]:
    from stochmodel.sbml.reading import read_sbml
    from stochmodel.sbml.yaml_text import yaml_text

    path, label = find(source) if isinstance(source, str | os.PathLike) else (Path(), "")
    if not is_sbml(path):
        hint = f"To write SBML, name the output '{target.with_suffix('.xml')}'."
        raise UsageError("only an SBML file (.xml or .sbml) converts to YAML", Place(str(target)), hint)
    reading = read_sbml(path, label)
    model = load(compile_document(reading.document, {}, Problems()), parameters)
    for name, value in model.source.overrides.items():
        section = reading.document.root[reading.document.root.key("parameters")]
        assert isinstance(section, Entries)
        section[name] = value
    return yaml_text(reading), reading.notes
