"""Builds small SBML files through libsbml, so that no test reads what our own writer wrote by mistake."""

import pytest

libsbml = pytest.importorskip("libsbml")


class Builder:
    """Keywords are SBML's attributes; formulas are in libsbml's infix syntax."""

    def __init__(self, path, level, version):
        self.path, self.level = path, level
        self.document = libsbml.SBMLDocument(level, version)
        self.model = self.document.createModel()
        self.model.setId("example")

    def _fill(self, element, math=None, **attributes):
        for key, value in attributes.items():
            if value is not None:
                getattr(element, f"set{key[0].upper()}{key[1:]}")(value)
        if math is not None:
            element.setMath(libsbml.parseL3FormulaWithModel(str(math), self.model))
        return element

    def compartment(self, id="cell", size=1, constant=True):
        return self._fill(self.model.createCompartment(), id=id, size=size, constant=constant)

    def species(self, id, amount=None, **attributes):
        if not self.model.getNumCompartments():
            self.compartment()
        defaults = {"compartment": "cell", "hasOnlySubstanceUnits": True, "boundaryCondition": False}
        attributes = defaults | {"constant": False} | attributes
        return self._fill(self.model.createSpecies(), id=id, initialAmount=amount, **attributes)

    def parameter(self, id, value=None, constant=True):
        return self._fill(self.model.createParameter(), id=id, value=value, constant=constant)

    def reaction(self, id, reactants, products, law, local=None, reversible=False, **attributes):
        reaction = self._fill(self.model.createReaction(), id=id, reversible=reversible, **attributes)
        for create, counts in ((reaction.createReactant, reactants), (reaction.createProduct, products)):
            for species, count in counts.items():
                self._fill(create(), species=species, stoichiometry=count, constant=True)
        if law is not None:
            kinetics = self._fill(reaction.createKineticLaw(), law)
            for name, value in (local or {}).items():
                create = kinetics.createLocalParameter if self.level > 2 else kinetics.createParameter
                self._fill(create(), id=name, value=value)
            for species in self.model.getListOfSpecies():
                if species.getId() in law and species.getId() not in reactants | products:
                    reaction.createModifier().setSpecies(species.getId())
        return reaction

    def function(self, id, math):
        return self._fill(self.model.createFunctionDefinition(), math, id=id)

    def initial(self, symbol, math):
        return self._fill(self.model.createInitialAssignment(), math, symbol=symbol)

    def rule(self, variable, math, kind="Assignment"):
        return self._fill(getattr(self.model, f"create{kind}Rule")(), math, variable=variable)

    def event(
        self, id, trigger, values, initial=True, persistent=True, early=True, priority=None, delay=None
    ):
        event = self._fill(self.model.createEvent(), id=id, useValuesFromTriggerTime=early)
        self._fill(event.createTrigger(), trigger, initialValue=initial, persistent=persistent)
        for variable, math in values.items():
            self._fill(event.createEventAssignment(), math, variable=variable)
        if priority is not None:
            self._fill(event.createPriority(), priority)
        if delay is not None:
            self._fill(event.createDelay(), delay)
        return event

    def clock(self):
        """A species whose amount in the ODE limit is the time."""
        self.species("clock", 0)
        self.reaction("tick", {}, {"clock": 1}, "1")

    def save(self):
        self.path.write_text(libsbml.writeSBMLToString(self.document), encoding="utf-8")
        return self.path


@pytest.fixture
def sbml(tmp_path):
    return lambda level=3, version=2: Builder(tmp_path / "model.xml", level, version)


@pytest.fixture(params=[(2, 4), (3, 2)], ids=["l2v4", "l3v2"])
def either(request, sbml):
    return sbml(*request.param)
