"""The values of expressions."""

from collections.abc import Callable

import numpy as np

from certsync.io import limits
from certsync.io.cases.matpower import arrays
from certsync.io.cases.matpower.functions import call
from certsync.io.cases.matpower.nodes import (
    Brackets,
    Chain,
    Colon,
    Literal,
    Node,
    Opaque,
    Reference,
    Step,
    Unary,
)
from certsync.io.cases.matpower.values import (
    Budget,
    Matrix,
    Refusal,
    Unknown,
    Value,
    flags,
    is_true,
    matrix,
    scalar,
)

# The case that a name stands for, or None if there is none
Loader = Callable[[str], Value | None]


class Workspace:
    """Variables, and expressions in them. A result may share its memory with a variable."""

    def __init__(self, budget: Budget, load: Loader) -> None:
        self.variables: dict[str, Value] = {}
        self.budget, self.load = budget, load
        self.loops = 0  # how many are running: outside them, the text's length bounds the steps
        self.end: int | None = None

    def value(self, node: Node) -> Value:
        """Raises Unknown rather than return it."""
        try:
            if self.loops:
                self.budget.spend(limits.WORK_PER_LOOP_STEP)
            return self._value(node)
        except Refusal as refusal:
            refusal.line = refusal.line or node.line
            raise

    def subscripts(self, array: Matrix, nodes: list[Node]) -> list[Matrix | None]:
        outer, subscripts = self.end, []
        try:
            for node, extent in zip(nodes, arrays.extents(array, len(nodes)), strict=True):
                self.end = extent
                subscripts.append(None if isinstance(node, Colon) else self._matrix(node))
        finally:
            self.end = outer
        return subscripts

    def _matrix(self, node: Node) -> Matrix:
        try:
            return matrix(self.value(node))
        except Unknown as unknown:
            unknown.line = unknown.line or node.line
            raise

    def _value(self, node: Node) -> Value:
        match node:
            case Literal(line, value):
                return Matrix.of(value, line) if isinstance(value, float) else value
            case Reference():
                return self._reference(node)
            case Chain():
                return self._chain(node)
            case Unary(line, "~", operand):
                value = self._matrix(operand)
                self.budget.spend(value.data.size)
                return Matrix(~flags(value), value.lines)
            case Unary(line, sign, operand):
                function = np.negative if sign == "-" else np.positive
                return arrays.elementwise(function, [self._matrix(operand)], line, self.budget)
            case Brackets(line, rows):
                parts = [self._row(row) for row in rows]
                return arrays.concatenate(parts, 0, line, self.budget)
            case Opaque(_, what):
                raise Unknown(f"{what} are not evaluated")
        raise Unknown("a colon stands outside a subscript")

    def _row(self, nodes: list[Node]) -> Matrix:
        """A row that is typed number by number belongs to the line on which it starts."""
        line = nodes[0].line
        row = arrays.concatenate([self._matrix(node) for node in nodes], 1, line, self.budget)
        return Matrix.of(row.data, line) if row.data.size == len(nodes) > 1 else row

    def _chain(self, node: Chain) -> Matrix:
        result, line = self._matrix(node.first), node.line
        if node.rest[0][0] == ":":
            bounds = [scalar(self._matrix(bound)) for _, bound in node.rest if bound]
            if len(bounds) > 2:
                raise Unknown("a range has more than three parts")
            step = bounds[0] if len(bounds) == 2 else 1.0
            return arrays.sequence(scalar(result), step, bounds[-1], line, self.budget)
        for operator, operand in node.rest:
            if operand is None:
                result = result.transposed()
            elif operator in ("&&", "||"):
                truth = is_true(result)
                if truth == (operator == "&&"):
                    truth = is_true(self._matrix(operand))
                result = Matrix.of(truth, line)
            else:
                result = arrays.operate(operator, result, self._matrix(operand), line, self.budget)
        return result

    def _reference(self, node: Reference) -> Value:
        name, steps = node.name, node.steps
        if name in self.variables:
            value = self.variables[name]
        elif name == "end" and self.end is not None:
            value = Matrix.of(self.end, node.line)
        elif steps and isinstance(steps[0], list):
            value, steps = self._call(node, steps[0]), steps[1:]
        else:
            value = self._call(node, [])
        for step in steps:
            value = self._step(known(value), step)
        return known(value)

    def _call(self, node: Reference, nodes: list[Node]) -> Value:
        arguments = [self.value(argument) for argument in nodes]
        match node.name, arguments:
            case "loadcase", [str() as name]:
                if (case := self.load(name)) is None:
                    raise Unknown(f"there is no case {name!r} beside this file or in MATPOWER")
                return case
        try:
            return call(node.name, arguments, node.line, self.budget)
        except Unknown:
            if arguments or (case := self.load(node.name + ".m")) is None:
                raise
            return case

    def _step(self, value: Value, step: Step) -> Value:
        if isinstance(step, Opaque):
            return self.value(step)
        if isinstance(step, str):
            if not (isinstance(value, dict) and step in value):
                raise Unknown(f"there is no field {step} yet")
            return value[step]
        array = matrix(value)
        return arrays.select(array, self.subscripts(array, step), self.budget)


def known(value: Value) -> Value:
    if isinstance(value, Unknown):
        raise value.with_traceback(None)
    return value
