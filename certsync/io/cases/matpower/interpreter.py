"""Runs the statements of a case file, as far as they can be run without MATLAB.

Nothing is skipped on trust. An assignment that cannot be evaluated leaves its target Unknown, and
so does every assignment in a block that may or may not run. A statement whose reach cannot be
told at all, such as a script's name, is refused at once.
"""

from itertools import takewhile

import numpy as np

from certsync.io import limits
from certsync.io.cases.matpower import arrays
from certsync.io.cases.matpower.expressions import Loader, Workspace, known
from certsync.io.cases.matpower.functions import INDEX_FUNCTIONS
from certsync.io.cases.matpower.nodes import (
    Assignment,
    Block,
    Brackets,
    Command,
    Node,
    Opaque,
    Reference,
)
from certsync.io.cases.matpower.syntax import parse
from certsync.io.cases.matpower.tokens import Token, tokenize
from certsync.io.cases.matpower.values import (
    Budget,
    Matrix,
    Refusal,
    Unknown,
    Value,
    is_true,
    matrix,
)

# Calls that set no variable
_HARMLESS = {
    *("disp", "display", "fprintf", "printf", "warning", "format", "more", "clc", "close"),
    *("tic", "toc", "assert", "save", "savecase", "runpf", "rundcpf", "runopf", "rundcopf"),
}
_JUMPS = ("return", "break", "continue")


def run(
    text: str, first_line: int, budget: Budget, load: Loader
) -> tuple[Token | None, dict[str, Value]]:
    """The header of the main function, or None for a script, and the variables at its end."""
    header, body = parse(tokenize(text, first_line))
    budget.grant(len(text))
    interpreter = _Interpreter(budget, load)
    with np.errstate(all="ignore"):
        interpreter.execute(body)
    return header, interpreter.variables


class _Interpreter(Workspace):
    def execute(self, body: list[Node]) -> str | None:
        """Returns the jump that ended the statements early, if one did."""
        for node in body:
            try:
                if jump := self._statement(node):
                    return jump
            except Refusal as refusal:
                refusal.line = refusal.line or node.line
                raise
        return None

    def _statement(self, node: Node) -> str | None:
        if self.loops:
            self.budget.spend(limits.WORK_PER_LOOP_STEP)
        if isinstance(node, Command):
            return self._command(node)
        try:
            match node:
                case Assignment():
                    self._assignment(node)
                case Block(_, "if", parts):
                    for condition, body in parts:
                        if condition is None or is_true(self.value(condition)):
                            return self.execute(body)
                case Block(_, "for", [(Assignment() as header, body)]):
                    return self._loop(header, body)
                case Block(_, keyword):
                    raise Unknown(f"'{keyword}' blocks are not run")
        except Unknown as unknown:
            unknown.line = unknown.line or node.line
            self._doubt(node, unknown.with_traceback(None))  # which would keep our callers' frames
        return None

    def _command(self, node: Command) -> str | None:
        if self._sets_nothing(node):
            return None
        match node.name, node.words:
            case "return", []:
                return node.name
            case "break" | "continue", [] if self.loops:
                return node.name
            case "define_constants", []:
                for constants in INDEX_FUNCTIONS.values():
                    self.budget.spend(len(constants) * limits.WORK_PER_LOOP_STEP)
                    self.variables |= {k: Matrix.of(v, node.line) for k, v in constants.items()}
            case "clear" | "clearvars", [] | ["all"] | ["variables"]:
                self.variables.clear()
            case "clear" | "clearvars", names if all(map(str.isidentifier, names)):
                for name in names:
                    self.variables.pop(name, None)
            case "error", _:
                raise Refusal("the case stops here with an error of its own")
            case _:
                raise _not_run(node)
        return None

    def _sets_nothing(self, node: Command) -> bool:
        return node.name in _HARMLESS or node.name in self.variables

    def _loop(self, header: Assignment, body: list[Node]) -> str | None:
        values = self._own(matrix(self.value(header.value)))
        assert isinstance(values, Matrix)
        name, count = header.targets[0].name, values.data.shape[1] if values.data.size else 0
        self.budget.spend(count * limits.WORK_PER_LOOP_STEP)
        self.variables[name], jump = Unknown("the loop did not run", header.line), None
        self.loops += 1
        for k in range(count):
            self.variables[name] = Matrix(values.data[:, [k]], values.lines[:, [k]])
            if (jump := self.execute(body)) in ("break", "return"):
                break
        self.loops -= 1
        return jump if jump == "return" else None

    def _assignment(self, node: Assignment) -> None:
        targets, source = node.targets, node.value
        name = source.name if isinstance(source, Reference) else ""
        function = "" if name in self.variables else name
        values: list[Value]
        if function in INDEX_FUNCTIONS:
            values = [Matrix.of(n, node.line) for n in INDEX_FUNCTIONS[function].values()]
        elif function == "size" and len(targets) == 2:
            values = [Matrix.of(n, node.line) for n in matrix(self.value(source)).data.flat]
        else:
            values = [self.value(source)]
        if len(values) < len(targets):
            raise Unknown(f"{len(targets)} results of one expression are not evaluated")
        for target, value in zip(targets, values, strict=False):
            if target.name != "~":
                self._store(target, value, isinstance(source, Brackets) and not source.rows)

    def _store(self, target: Reference, value: Value, deleting: bool) -> None:
        path = _path(target)
        rest = target.steps[len(path) - 1 :]
        if not rest:
            value = self._own(value, len(path))  # before the path to it is made
        struct, field = self._struct(path[:-1]), path[-1]
        match rest:
            case []:
                struct[field] = value
            case [list() as nodes]:
                new = Matrix.of(matrix(value).data[:0, :0], target.line)
                array = matrix(known(struct.get(field, new)))
                subscripts = self.subscripts(array, nodes)
                if deleting:
                    struct[field] = arrays.delete(array, subscripts, self.budget)
                else:
                    struct[field] = arrays.assign(array, subscripts, matrix(value), self.budget)
            case [step, *_]:
                what = step.what if isinstance(step, Opaque) else "arrays of structs"
                raise Unknown(f"{what} are not evaluated")

    def _struct(self, path: list[str]) -> dict[str, Value]:
        """The struct at a path of fields, made if it is absent or []."""
        struct = self.variables
        for field in path:
            inner = known(struct.setdefault(field, {}))
            if isinstance(inner, Matrix) and not inner.data.size:
                inner = struct[field] = {}
            if not isinstance(inner, dict):
                raise Unknown(f"{field} is not a struct")
            struct = inner
        return struct

    def _own(self, value: Value, depth: int = 1) -> Value:
        """A copy that shares no memory, so that subscripted assignment can work in place."""
        if depth > limits.MAX_NESTING:
            raise Refusal(f"structs are nested deeper than the limit of {limits.MAX_NESTING}")
        if isinstance(value, dict):
            self.budget.spend(len(value) * limits.WORK_PER_LOOP_STEP)
            return {field: self._own(inner, depth + 1) for field, inner in value.items()}
        if isinstance(value, Matrix):
            self.budget.spend(value.data.size)
            return value.copy()
        return value

    def _doubt(self, node: Node | None, unknown: Unknown) -> None:
        """Mark as unknown whatever a statement that is not run could have set."""
        if self.loops:
            self.budget.spend(limits.WORK_PER_LOOP_STEP)
        match node:
            case Assignment(_, targets):
                for path in (_path(target) for target in targets if target.name != "~"):
                    self._mark(path, unknown)
            case Block(_, _, parts):
                for header, body in parts:
                    for statement in (header, *body):
                        self._doubt(statement, unknown)
            case Command(_, name) if name in _JUMPS:
                raise Refusal(f"{unknown.cause}, and a '{name}' depends on it", unknown.line)
            case Command(_, name) if name != "error" and not self._sets_nothing(node):
                raise _not_run(node)

    def _mark(self, path: list[str], unknown: Unknown) -> None:
        """What is unknown already keeps its first cause."""
        struct = self.variables
        for field in path[:-1]:
            inner = struct.setdefault(field, {})
            if isinstance(inner, Matrix) and not inner.data.size:
                inner = struct[field] = {}
            if not isinstance(inner, dict):
                break
            struct = inner
        else:
            field = path[-1]
        if not isinstance(struct.get(field), Unknown):
            struct[field] = unknown


def _path(target: Reference) -> list[str]:
    """A target's variable and fields, up to its first subscript."""
    path = [target.name, *map(str, takewhile(lambda step: isinstance(step, str), target.steps))]
    if len(path) > limits.MAX_NESTING:
        raise Refusal(f"structs are nested deeper than the limit of {limits.MAX_NESTING}")
    return path


def _not_run(node: Command) -> Refusal:
    cause = f"{node.name[:40]!r} is not a command that is run here, and it could change the network"
    return Refusal(cause, node.line)
