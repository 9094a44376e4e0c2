"""An SBML file: parsed and validated by libsbml, with the place of each element."""

from __future__ import annotations

import re
from dataclasses import replace
from typing import Any, TypeAlias
from xml.parsers import expat

import libsbml

from stochmodel import limits
from stochmodel.errors import ModelError, Place, Problems, UnsupportedError
from stochmodel.expr.text import Text

Element: TypeAlias = Any  # an object of libsbml, which has no type hints

DECLARATION = '<?xml version="1.0" encoding="UTF-8"?>\n'
_OWN_DECLARATION = re.compile(r"\s*<\?xml\s[^>]*\?>")
_PACKAGE = re.compile(r"http://www\.sbml\.org/sbml/level3/version\d+/(\w+)/version\d+")
_DRAWINGS = ("layout", "render")
_WIDEST_LINE = 1000
# These cannot change a result, and many published models fail them.
_SKIPPED_CHECKS = (
    libsbml.LIBSBML_CAT_UNITS_CONSISTENCY,
    libsbml.LIBSBML_CAT_MODELING_PRACTICE,
    libsbml.LIBSBML_CAT_SBO_CONSISTENCY,
    libsbml.LIBSBML_CAT_OVERDETERMINED_MODEL,
)


class Derived(Text):
    """Text made from an XML element. It is not in the file as such, so every part points to the element."""

    def span(self, start: int, end: int) -> Place:
        return self.place


class SbmlFile:
    """Raises ModelError unless `text` is valid SBML of Level 2 or 3, without packages."""

    def __init__(self, text: str, label: str) -> None:
        self.label, self.lines = label, text.split("\n")
        # The text is decoded already, whatever its declaration says. Blanks keep every place as it was.
        if found := _OWN_DECLARATION.match(text):
            text = re.sub(".", " ", found.group()) + text[found.end() :]
        self._scan(text)
        self.document = libsbml.readSBMLFromString(DECLARATION + text)
        self._check_log()
        for category in _SKIPPED_CHECKS:
            self.document.setConsistencyChecks(category, False)
        self.document.checkConsistency()
        self._check_log()
        self.model = self.document.getModel()
        if self.model is None:
            raise ModelError("this SBML file has no <model>", self.place(self.document))

    def at(self, line: int, column: int) -> Place:
        """The tag that starts there. `column` counts from 0."""
        if not 1 <= line <= len(self.lines):
            return Place(self.label, 1, 1)
        text = self.lines[line - 1]
        length = max(text.find(">", column, column + _WIDEST_LINE) + 1 - column, 1)
        return Place(self.label, line, column + 1, length, text)

    def place(self, element: Element) -> Place:
        return self.at(element.getLine() - 1, element.getColumn())

    def text(self, value: str, element: Element) -> Text:
        return Derived(value, self.place(element))

    def unsupported(self, what: str, element: Element, hint: str = "") -> UnsupportedError:
        return UnsupportedError(f"{what} is not supported", self.place(element), hint)

    def _scan(self, text: str) -> None:
        """Refuse what libsbml would explain badly, skip in silence, or crash on."""
        if not text.strip():
            raise ModelError("the file is empty", Place(self.label, 1, 1))
        parser = expat.ParserCreate(namespace_separator=" ")
        open_tags: list[str] = []
        children, heights = [0], [0]

        def here() -> Place:
            return self.at(parser.CurrentLineNumber, parser.CurrentColumnNumber)

        def start(tag: str, attributes: dict[str, str]) -> None:
            if not open_tags:
                _check_root(tag, attributes, here())
            elif "annotation" not in open_tags:
                for name in (tag, *attributes):
                    if name.startswith("http") and (package := _package(name)):
                        raise _package_refusal(package, here())
            children[-1] += 1
            if len(open_tags) >= limits.XML_NESTING:
                raise ModelError(f"nesting deeper than {limits.XML_NESTING:,} levels", here())
            open_tags.append(tag.rpartition(" ")[2])
            children.append(0)
            heights.append(0)

        def end(tag: str) -> None:
            operands, height = children.pop(), heights.pop()
            if open_tags.pop() == "apply":  # libsbml makes nested pairs of its operands
                height += max(operands - 2, 0)
            if height > limits.SBML_CHAIN:
                hint = "Give parts of it assignment rules of their own."
                raise ModelError(f"a chain of more than {limits.SBML_CHAIN:,} operations", here(), hint)
            heights[-1] = max(heights[-1], height)

        def doctype(*parts: object) -> None:
            raise ModelError("a DOCTYPE has no place in SBML", replace(here(), column=1), "Remove it.")

        parser.StartElementHandler, parser.EndElementHandler = start, end
        parser.StartDoctypeDeclHandler = doctype
        try:
            parser.Parse(text, True)
        except expat.ExpatError as error:
            hint = "SBML starts with <sbml>. Name a YAML model .yaml."
            if open_tags:
                hint = f"The last element still open here is <{open_tags[-1]}>."
            cause = f"not well-formed XML: {expat.ErrorString(error.code)}"
            raise ModelError(cause, self.at(error.lineno, error.offset), hint) from None

    def _check_log(self) -> None:
        problems = Problems()
        for error in errors_of(self.document):
            problems.add(f"invalid SBML: {_cause(error)}", self.place(error), _rule(error))
        problems.check()


def errors_of(document: Element) -> list[Element]:
    """What libsbml has logged, warnings aside."""
    logged = map(document.getError, range(document.getNumErrors()))
    return [error for error in logged if error.isError() or error.isFatal()]


def _cause(error: Element) -> str:
    # A message is the general rule, a reference to the specification, then what broke it, if that is known.
    lines = [line.strip() for line in error.getMessage().strip().split("\n")]
    cause = lines[-1] if len(lines) > 1 and not lines[-1].startswith("Reference:") else lines[0]
    return str(cause[:400])


def _rule(error: Element) -> str:
    return f"This breaks validation rule {error.getErrorId()}: {error.getShortMessage().rstrip('.')}."


def _package(name: str) -> str | None:
    found = _PACKAGE.match(name)
    return found[1] if found and found[1] not in _DRAWINGS else None


def _package_refusal(package: str, place: Place) -> UnsupportedError:
    hint = "Flatten the model first, as libsbml can." if package == "comp" else "Only SBML Core can be read."
    return UnsupportedError(f"the SBML package '{package}' is not supported", place, hint)


def _check_root(tag: str, attributes: dict[str, str], place: Place) -> None:
    if (name := tag.rpartition(" ")[2]) != "sbml":
        hint = "Export the model as SBML from the program that wrote this file."
        raise ModelError(f"this is not SBML: it starts with <{name}>, not <sbml>", place, hint)
    if attributes.get("level", "").strip() == "1":
        raise UnsupportedError("SBML Level 1 is not supported", place, "Convert it to Level 2 or 3.")
    for name, value in attributes.items():
        if (package := _package(name)) and value.strip() in ("true", "1"):
            raise _package_refusal(package, place)
