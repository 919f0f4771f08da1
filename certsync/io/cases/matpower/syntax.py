"""From tokens to a syntax tree, with MATLAB's precedence."""

from collections.abc import Iterator
from contextlib import contextmanager

from certsync.io import limits
from certsync.io.cases.matpower.nodes import (
    Assignment,
    Block,
    Brackets,
    Chain,
    Colon,
    Command,
    Literal,
    Node,
    Opaque,
    Reference,
    Step,
    Unary,
)
from certsync.io.cases.matpower.tokens import BLOCKS, Token
from certsync.io.cases.matpower.values import Refusal

_BINARY = ("||", "&&", "|", "&", "< <= > >= == ~=", ":", "+ -", "* / \\ .* ./ .\\")
_LEVEL = {operator: level for level, group in enumerate(_BINARY) for operator in group.split()}
_SIGNS = ("+", "-", "~")
_PARTS = {"if": ("elseif", "else"), "switch": ("case", "otherwise"), "try": ("catch",)}
_STOPS = {"end", "end of file", "function"}.union(*_PARTS.values())
# These can set variables from inside an expression, and so can a function nested in the case's.
_MEDDLING = ("eval", "evalc", "evalin", "assignin", "feval", "builtin", "run")
_WORDING = {"rows": "a row of numbers", "number": "a number", "text": "text in quotes"}


def parse(tokens: list[Token]) -> tuple[Token | None, list[Node]]:
    """The header of the file's main function, or None for a script, and its statements."""
    parser = _Parser(tokens)
    parser.skip_separators()
    header = parser.accept("function")
    body: list[Node] = []
    functions, depth = set(_MEDDLING), 0  # depth 0 is the main function, -1 is after its end
    closed = False
    while True:
        parser.in_main = depth == 0 and not closed
        statements = parser.statements()
        if parser.in_main:
            body += statements
        elif statements and depth < 0:
            raise Refusal("this code stands after the end of the function", statements[0].line)
        if function := parser.accept("function"):
            functions.add(function.value[0])
            depth += 1
        elif depth >= (0 if header else 1) and parser.accept("end"):
            depth -= 1
            closed |= depth < 0
        else:
            parser.expect("end of file")
            break
    for name, line in parser.used.items():
        if name in functions and name not in parser.assigned:
            raise Refusal(f"{name} is not run here, and it could change the network", line)
    return header, body


class _Parser:
    def __init__(self, tokens: list[Token]) -> None:
        self.tokens, self.position, self.depth = tokens, 0, 0
        self.in_main = True
        self.used: dict[str, int] = {}  # the main function's names, with the line of first use
        self.assigned: set[str] = set()

    @property
    def next(self) -> Token:
        return self.tokens[self.position]

    def accept(self, *kinds: str) -> Token | None:
        token = self.tokens[self.position]
        if token.kind not in kinds:
            return None
        self.position += 1
        return token

    def expect(self, *kinds: str) -> Token:
        if token := self.accept(*kinds):
            return token
        kind, line, value = self.next
        if kind in _WORDING:
            found = _WORDING[kind]
        elif value == "\n" or kind == "end of file":
            found = "the end of the line"
        else:
            found = repr(value[:40] if isinstance(value, str) else kind)
        raise Refusal(f"syntax error: {found} is not expected here", line)

    def skip_separators(self) -> None:
        while self.accept(";", ","):
            pass

    @contextmanager
    def nested(self) -> Iterator[None]:
        self.depth += 1
        if self.depth > limits.MAX_NESTING:
            cause = f"the code is nested deeper than the limit of {limits.MAX_NESTING} levels"
            raise Refusal(cause, self.next.line)
        yield
        self.depth -= 1

    def statements(self) -> list[Node]:
        body = []
        self.skip_separators()
        while self.next.kind not in _STOPS:
            body.append(self.statement())
            if self.next.kind not in _STOPS:
                self.expect(";", ",")
            self.skip_separators()
        return body

    def statement(self) -> Node:
        if token := self.accept(*BLOCKS):
            with self.nested():
                return self.block(token)
        if token := self.accept("return", "break", "continue"):
            return Command(token.line, token.kind, [])
        if token := self.accept("command"):
            return Command(token.line, *token.value)
        left = self.expression()
        if token := self.accept("=", "+=", "-=", "*=", "/="):
            value = self.expression()
            if token.kind != "=":
                value = Chain(token.line, left, [(token.kind[0], value)])
            return self.assignment(left, value)
        if not isinstance(left, Reference):
            if self.next.kind not in (";", ",", *_STOPS) and isinstance(left, Chain | Brackets):
                self.expect()
            cause = "this value is assigned to nothing: is a '[', an '=' or a '...' missing?"
            raise Refusal(cause, left.line)
        arguments = [node for step in left.steps if isinstance(step, list) for node in step]
        words = [str(node.value) if isinstance(node, Literal) else "?" for node in arguments]
        return Command(left.line, left.name, words)

    def assignment(self, left: Node, value: Node) -> Assignment:
        nodes = left.rows[0] if isinstance(left, Brackets) and len(left.rows) == 1 else [left]
        targets = [node for node in nodes if isinstance(node, Reference)]
        if len(targets) < len(nodes):
            raise Refusal("syntax error: what stands left of '=' is not a variable", left.line)
        for target in targets:
            if target.name in ("Inf", "inf", "NaN", "nan", "end"):
                raise Refusal(f"{target.name} cannot be given a value", target.line)
            if self.in_main:
                self.assigned.add(target.name)
        return Assignment(left.line, targets, value)

    def block(self, opening: Token) -> Block:
        parts: list[tuple[Node | None, list[Node]]] = []
        token: Token | None = opening
        while token:
            header: Node | None = None
            if token.kind == "for":
                header = self.loop_header()
            elif token.kind == "catch":
                self.accept("name")
            elif token.kind not in ("else", "otherwise", "try"):
                header = self.expression()
            parts.append((header, self.statements()))
            token = None if token.kind == "else" else self.accept(*_PARTS.get(opening.kind, ()))
        if self.next.kind in ("end of file", "function"):
            raise Refusal(f"this '{opening.kind}' has no 'end'", opening.line)
        self.expect("end")
        return Block(opening.line, opening.kind, parts)

    def loop_header(self) -> Assignment:
        bracket, name = self.accept("("), self.expect("name")
        self.expect("=")
        header = self.assignment(Reference(name.line, name.value, []), self.expression())
        if bracket:
            self.expect(")")
        return header

    def expression(self, lowest: int = 0) -> Node:
        node = self.signed()
        while (level := _LEVEL.get(self.next.kind, -1)) >= lowest:
            node = Chain(node.line, node, [])
            while _LEVEL.get(self.next.kind) == level:
                node.rest.append((self.expect(self.next.kind).kind, self.expression(level + 1)))
        return node

    def signed(self, exponent: bool = False) -> Node:
        """-2^2 is -4, 2^-1 is 0.5, and 2^3^2 is 64."""
        if token := self.accept(*_SIGNS):
            with self.nested():
                return Unary(token.line, token.kind, self.signed(exponent))
        node = self.atom()
        rest: list[tuple[str, Node | None]] = []
        while not exponent and (token := self.accept("^", ".^", "'")):
            if token.kind != "'" and rest and isinstance(rest[-1][1], Unary):
                raise Refusal("a^-b^c is ambiguous: add parentheses", token.line)
            rest.append((token.kind, None if token.kind == "'" else self.signed(exponent=True)))
        return Chain(node.line, node, rest) if rest else node

    def atom(self) -> Node:
        kind, line, value = self.expect("number", "name", "rows", "text", "opaque", *"([{@")
        if kind in ("number", "rows", "text"):
            return Literal(line, value)
        if kind == "opaque":
            return Opaque(line, value)
        with self.nested():
            if kind == "name":
                if self.in_main:
                    self.used.setdefault(value, line)
                return Reference(line, value, self.steps())
            if kind == "(":
                node = self.expression()
                self.expect(")")
                return node
            if kind == "[":
                return Brackets(line, self.rows("]"))
            if kind == "{":
                self.rows("}")
                return Opaque(line, "cell arrays")
            if self.accept("("):
                self.rows(")")
                self.accept(",")
            self.expression()
            return Opaque(line, "function handles")

    def steps(self) -> list[Step]:
        steps: list[Step] = []
        while token := self.accept("field", "(", "{", "."):
            if token.kind == "field":
                steps.append(token.value)
            elif token.kind == "(":
                steps.append([] if self.next.kind == ")" else self.elements(")"))
                self.expect(")")
            elif token.kind == "{":
                self.rows("}")
                steps.append(Opaque(token.line, "cell arrays"))
            else:
                self.expect("(")
                self.rows(")")
                steps.append(Opaque(token.line, "computed field names"))
        return steps

    def rows(self, closing: str) -> list[list[Node]]:
        rows = []
        while not self.accept(closing):
            if not self.accept(";"):
                rows.append(self.elements(closing))
                if self.next.kind != closing:
                    self.expect(";")
        return rows

    def elements(self, closing: str) -> list[Node]:
        """Expressions between commas, which may end in one."""
        elements: list[Node] = []
        while True:
            kind, line, _ = self.next
            if kind in (":", "~") and self.tokens[self.position + 1].kind in (",", closing):
                self.position += 1
                elements.append(Colon(line) if kind == ":" else Reference(line, "~", []))
            else:
                elements.append(self.expression())
            if not self.accept(",") or self.next.kind in (";", closing):
                return elements
