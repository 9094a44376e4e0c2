"""SBML Levels 2 and 3, in and out. Importing this package needs the 'sbml' extra."""

from stochmodel.errors import UsageError

try:
    import libsbml  # noqa: F401
except ImportError:
    raise UsageError("SBML needs the 'sbml' extra. Install it with: pip install python-libsbml") from None
