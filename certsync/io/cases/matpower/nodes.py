"""The syntax tree of an .m file. Chains of operators and subscripts are flat lists."""

from dataclasses import dataclass
from typing import TypeAlias

from certsync.io.cases.matpower.values import Matrix


@dataclass(slots=True)
class Node:
    line: int


@dataclass(slots=True)
class Literal(Node):
    value: Matrix | float | str


@dataclass(slots=True)
class Opaque(Node):
    """Valid code that is not evaluated; `what` names it, in the plural."""

    what: str


@dataclass(slots=True)
class Colon(Node):
    """A subscript that takes everything."""


Step: TypeAlias = str | list[Node] | Opaque  # .field, (subscripts), or {...} and .(...)


@dataclass(slots=True)
class Reference(Node):
    """A variable or a call."""

    name: str
    steps: list[Step]


@dataclass(slots=True)
class Unary(Node):
    operator: str
    operand: Node


@dataclass(slots=True)
class Chain(Node):
    """Operators that apply from left to right. A transpose has no operand."""

    first: Node
    rest: list[tuple[str, Node | None]]


@dataclass(slots=True)
class Brackets(Node):
    rows: list[list[Node]]


@dataclass(slots=True)
class Assignment(Node):
    targets: list[Reference]
    value: Node


@dataclass(slots=True)
class Command(Node):
    """A statement that assigns nothing: a call, a script, a keyword or a variable on display."""

    name: str
    words: list[str]


@dataclass(slots=True)
class Block(Node):
    """Each part is a header and its statements. A `for` has an Assignment for its header."""

    keyword: str
    parts: list[tuple[Node | None, list[Node]]]
