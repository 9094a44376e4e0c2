"""Lowers what groups add to expressions: `S[a + 1]`, labels, totals and `sum(... for b in age)`."""

from __future__ import annotations

import math
from collections.abc import Mapping, Sequence
from itertools import product
from typing import Self

from stochmodel import limits
from stochmodel.compiler.groups import FEWER_TERMS, Axis, element_name
from stochmodel.compiler.namespace import FAULTY, Namespace, Scope
from stochmodel.errors import did_you_mean
from stochmodel.expr import syntax, terms
from stochmodel.expr.lowering import Lowering
from stochmodel.expr.printing import show_number
from stochmodel.expr.syntax import Name, Node
from stochmodel.expr.terms import Term
from stochmodel.expr.text import Text


class Indexing(Lowering):
    """`local` has the index variables, among other names that mean something only in this expression."""

    def __init__(
        self, names: Namespace, text: Text, where: str, scope: Scope, local: Mapping[str, Term]
    ) -> None:
        super().__init__(text, where)
        self.names, self.scope, self.local = names, scope, local

    def within(self, scope: Scope, local: Mapping[str, Term] | None = None) -> Self:
        return type(self)(self.names, self.text, self.where, scope, {**self.local, **(local or {})})

    def term(self, node: Node) -> Term:
        if isinstance(node, Name):
            return self.name(node)
        if not self.names.groups.written:
            return super().term(node)
        # What an index rules out is never lowered, so `x[p + 1] if p < n else 0` stays in range.
        if isinstance(node, syntax.Conditional):
            return self.choice(node.operands)
        if isinstance(node, syntax.Infix) and node.signs[0] in ("and", "or"):
            return self.connective(node.signs[0], node.operands)
        if isinstance(node, syntax.Comparison) and len(node.signs) == 1:
            return self.comparison(node.signs[0], *node.operands)
        return super().term(node)

    def verdict(self, condition: Term) -> bool | None:
        value = self.names.value(condition)
        return None if value is None or math.isnan(value) else value != 0

    def choice(self, operands: Sequence[Node]) -> Term:
        branches, last = [], operands[-1]
        for value, test in zip(operands[::2], operands[1::2], strict=False):
            verdict = self.verdict(condition := self.term(test))
            if verdict:
                last = value
                break
            if verdict is None:
                branches.append((condition, self.term(value)))
        result = self.term(last)
        for condition, then in reversed(branches):
            result = terms.apply("select", condition, then, result)
        return result

    def connective(self, sign: str, operands: Sequence[Node]) -> Term:
        result = terms.number(sign == "and")
        for operand in operands:
            term = self.term(operand)
            if self.verdict(term) is (sign == "or"):
                return terms.number(sign == "or")
            result = terms.apply(sign, result, term)
        return result

    def comparison(self, sign: str, left: Node, right: Node) -> Term:
        """Next to an index, a word is one of its axis's labels, whatever else it may name."""
        groups, sides = self.names.groups, [left, right]
        axes = [
            groups.axis_of(self.local.get(n.name, FAULTY)) if isinstance(n, Name) else None for n in sides
        ]
        pair = []
        for node, own, other in zip(sides, axes, axes[::-1], strict=True):
            if other and not own and isinstance(node, Name) and node.name in other.positions:
                pair.append(other.indices[other.positions[node.name]])
            else:
                pair.append(self.term(node))
        first, second = map(groups.axis_of, pair)
        if first and second and first is not second and not (first.numeric and second.numeric):
            if sign not in ("==", "!="):
                raise self.error(f"labels of '{first.name}' and '{second.name}' have no order", left)
            return terms.number((pair[0].name == pair[1].name) == (sign == "=="))
        return terms.apply(terms.COMPARISONS[sign], *pair)

    def label(self, node: Name) -> Term | None:
        """The index that a word stands for, if it is a label."""
        indices = self.names.groups.by_label.get(node.name, [])
        if len({index.value for index in indices}) > 1:
            raise self.error(f"'{node.name}' is a label of several axes", node, "Compare it with an index.")
        return indices[0] if indices else None

    def element(self, node: syntax.Index, axes: Sequence[Axis | None]) -> str | None:
        """The name of the element that `node` picks; None after a fault."""
        if len(node.operands) != len(axes):
            name = node.base.name
            names = ", ".join(axis.name if axis else "..." for axis in axes)
            hint = f"It is declared as {name}[{names}]." if axes else f"Write {name} alone."
            raise self.error(
                f"'{name}' takes {len(axes)} {'index' if len(axes) == 1 else 'indices'}", node, hint
            )
        labels = [
            axis and self.label_of(operand, axis) for operand, axis in zip(node.operands, axes, strict=True)
        ]
        return None if None in labels else element_name(node.base.name, list(map(str, labels)))

    def label_of(self, node: Node, axis: Axis) -> str | None:
        if (
            isinstance(node, Name)
            and (index := self.local.get(node.name, FAULTY)).op == "number"
            and index.index == axis.number
        ):
            return index.name
        written = self.source(node)
        if written in axis.positions and written not in self.local:
            return written
        if isinstance(node, Name) and node.name not in self.local and not self.names.role(node.name):
            hint = f"{axis.describe()} An index comes from the key, as in 'name[i in {axis.name}]'."
            hint = did_you_mean(written, [*self.local, *axis.labels], hint)
            raise self.error(f"'{written}' is neither an index nor a label of '{axis.name}'", node, hint)
        term = self.term(node)
        if "faulty" in term.reads:
            return None
        own, value = self.names.groups.axis_of(term), self.names.value(term)
        if value is None:
            hint = "An index is fixed before the run: use index variables, labels and plain parameters."
            raise self.error(f"the index '{written}' can change", node, hint)
        if own and not (own.numeric and axis.numeric):
            if term.name not in axis.positions:
                message = (
                    f"'{written}' is '{term.name}' of '{own.name}', which is not a label of '{axis.name}',"
                )
                raise self.error(message, node, "Check the order of the indices.")
            return term.name
        if value not in axis.by_value:
            hint = f"{axis.describe()} Wrap it around with %, or rule it out with 'when' or 'if'."
            raise self.error(
                f"the index '{written}' is {show_number(value)}, outside '{axis.name}',", node, hint
            )
        return axis.by_value[value]

    def summation(self, node: syntax.Summation) -> Term:
        axes = [self.names.axis(axis.name, self.place(axis)) for _, axis in node.loops]
        known = [axis for axis in axes if axis]
        if len(known) < len(axes):
            return FAULTY
        variables = [variable.name for variable, _ in node.loops]
        outer = [name for name in node.mentioned if name in self.local and name not in variables]
        key = id(self.text), node, self.scope, *(self.local[name] for name in outer)
        if key not in self.names.sums:
            self.check_sum(node, math.prod(map(len, known)), outer)
            parts = []
            for indices in product(*(axis.indices for axis in known)):
                inner = self.within(self.scope, dict(zip(variables, indices, strict=True)))
                condition = terms.all_of(map(inner.term, node.operands[1:]))
                if (verdict := self.verdict(condition)) is not False:
                    part = inner.term(node.operands[0])
                    parts.append(part if verdict else terms.select(condition, part, 0))
                    if "faulty" in part.reads:
                        break
            self.names.sums[key] = terms.balanced_total(parts), self.text
        return self.names.sums[key][0]

    def check_sum(self, node: syntax.Summation, size: int, outer: Sequence[str]) -> None:
        """It will be made again for each value of the `outer` indices."""
        groups = self.names.groups
        total = size * math.prod(len(groups.axis_of(self.local[name]) or "1") for name in outer)
        if total > limits.SUM_TERMS:
            cause = (
                f"over all elements, these sums would have more than the limit of {limits.SUM_TERMS:,} terms,"
            )
        elif total * (node.end - node.start) > limits.WRITTEN_OUT:
            cause = f"written out, this sum would pass the limit of {limits.WRITTEN_OUT:,} characters,"
        elif groups.work + size > limits.MODEL_SUM_TERMS:
            cause = f"the sums would pass the limit of {limits.MODEL_SUM_TERMS:,} terms in all,"
        else:
            groups.work += size
            return
        raise self.error(cause, node, FEWER_TERMS)
