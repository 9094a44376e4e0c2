"""Words the faults of YAML syntax for someone who does not know YAML."""

from __future__ import annotations

from collections.abc import Callable

import yaml

from stochmodel import limits
from stochmodel.errors import ModelError, Place

TOO_DEEP = f"nesting deeper than {limits.NESTING} levels", "Check the brackets."
QUOTE = 'Put the whole value in quotes, "like this", or give each key a line of its own.'


def explain(error: yaml.MarkedYAMLError, locate: Callable[[int, int], Place]) -> ModelError:
    """`locate` takes a line and a column from 0."""
    mark = error.problem_mark or error.context_mark
    assert mark is not None
    place, context = locate(mark.line, mark.column), error.context or ""
    opening = locate(error.context_mark.line, error.context_mark.column) if error.context_mark else place
    problem = error.problem or ""
    if "nesting" in problem or "maximum" in problem:  # libyaml's own limit, met while it reads ahead
        return ModelError(TOO_DEEP[0], place, TOO_DEEP[1])
    if "\t" in place.text[: place.column] and not place.text[: place.column].strip():
        return ModelError(
            "a tab is used for indentation", place, "YAML needs spaces: replace each tab by two."
        )
    if place.text.lstrip().startswith("```"):
        return ModelError("a Markdown fence is not part of a model", place, "Delete the lines with ```.")
    if "escape" in problem:
        return ModelError("a backslash in double quotes starts an escape", place, "Use single quotes.")
    if "quoted scalar" in context:
        return ModelError("this quote is never closed", opening, "Add the closing quote.")
    if "flow" in context:
        if place.text[place.column - 1 : place.column] == "[":
            return ModelError("inside { } or [ ], a '[' ends the value", place, QUOTE)
        if (opening.line != place.line or place.column > len(place.text)) and "node" not in context:
            bracket = "}" if "mapping" in context else "]"
            hint = f"Add '{bracket}', or a comma if the next line belongs to it."
            return ModelError("this bracket is never closed", opening, hint)
        return ModelError(
            "a comma or a closing bracket is missing", place, "Put a comma between the entries."
        )
    if "simple key" in context:
        return ModelError("this line is not 'key: value'", opening, "Put a colon and a space after the key.")
    if "mapping values" in problem:
        hint = "Check the indentation, and the colon and space in the line above. Quote text with ': '."
        return ModelError("a key cannot start here", place, hint)
    if "block" in context:
        hint = "Indent the keys of one mapping alike. Quote a value that starts with a sign or a quote."
        return ModelError("this does not line up with the lines above", place, hint)
    return ModelError(f"not valid YAML: {problem}", place, "Put a value that starts with a sign in quotes.")
