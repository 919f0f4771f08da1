"""What a case calls its elements: one table of labels, the same for every format."""

import re
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from certsync._arrays import Array, IntArray
from certsync._caching import cached_property
from certsync._frozen import Frozen

Label = int | str

_PART = re.compile(r"\d+|[^\W\d_]+|[^\w\s:#]")


@dataclass(frozen=True, eq=False, repr=False)
class Names(Frozen):
    """The labels of one sort of element, by position: all whole numbers, or all text.

    The parts of one element share its label, as a transformer's three windings do. Results show
    the label; a table may also give an alias. An element that no row can name has the label "".
    """

    labels: Array = field(default_factory=lambda: np.zeros(0, dtype=str))
    aliases: Mapping[str, tuple[Label, ...]] = field(default_factory=dict)  # to all who bear one
    hint: str = ""  # how to name one, for a row that fails to

    def __len__(self) -> int:
        return len(self.labels)

    @property
    def numbered(self) -> bool:
        return self.labels.dtype.kind in "iu"

    def find(self, name: Label) -> list[int]:
        """The positions of the element with this label or alias; none if there is no such element.

        Text need not agree in case, blanks, underscores or leading zeros, unless elements differ
        in no more than that. Raises ValueError for a name that fits several elements.
        """
        if self.numbered and isinstance(name, str) and name.isdecimal():
            name = int(name)
        if name in self._positions:
            return self._positions[name]
        if not isinstance(name, str):
            return []
        fitting = self.aliases.get(name) or self._spellings.get(_spelling(name), ())
        if len(fitting) > 1:
            shown = " and ".join(repr(label) for label in fitting[:2])
            raise ValueError(f"the name {name!r} fits both {shown}: give one of these labels")
        return self._positions.get(fitting[0], []) if fitting else []

    @cached_property
    def _positions(self) -> dict[Label, list[int]]:
        positions: dict[Label, list[int]] = {}
        for position, label in enumerate(self.labels.tolist()):
            positions.setdefault(label, []).append(position)
        positions.pop("", None)
        return positions

    @cached_property
    def _spellings(self) -> dict[tuple[str, ...], tuple[Label, ...]]:
        own = [(label, (label,)) for label in self._positions if isinstance(label, str)]
        found: dict[tuple[str, ...], tuple[Label, ...]] = {}
        for name, labels in (*own, *self.aliases.items()):
            if key := _spelling(name):
                found[key] = tuple(dict.fromkeys((*found.get(key, ()), *labels)))
        return found


def _spelling(name: str) -> tuple[str, ...]:
    """The words, numbers and marks of a name: "Line_03" and "line 3" have the same."""
    return tuple(part.lstrip("0") or "0" for part in _PART.findall(name.casefold()))


@dataclass(frozen=True, eq=False, repr=False)
class Labels(Frozen):
    """The names of a case's elements, and the words that its format has for them."""

    buses: Names
    branches: Names
    switches: Names = field(default_factory=Names)
    devices: Names = field(default_factory=Names)  # unique at a bus; "load" may recur at others
    sides: Array | None = None  # (2, branches): the names of the ends. None: "from" and "to"
    side_by_bus: bool = False  # a row may also name an end by the label of its bus
    by_row: bool = False  # a branch's label is its row, which deleting another row would change
    branch_noun: str = "branch"  # goes before a label in a sentence; "" if labels say what they are
    tap_position: str = "tap position"  # the format's word
    format: str = ""  # for a reader to know its own; nothing else asks

    @classmethod
    def of_rows(cls, bus_labels: Array, n_branches: int, **others: Any) -> "Labels":
        """For branches that go by their row, counted from 1. `others` are further fields."""
        hint = f"branches are the rows of the case's branch table, from 1 to {n_branches}"
        rows = Names(np.arange(1, n_branches + 1), hint=hint)
        return cls(Names(bus_labels), rows, by_row=True, **others)

    def side_names(self) -> Array:
        """The name of each branch's from end, and in a second row that of its to end."""
        if self.sides is not None:
            return self.sides
        return np.broadcast_to(np.array([["from"], ["to"]]), (2, len(self.branches)))

    def branch_in_words(self, branch: int) -> str:
        """Such as "branch 4" or "trafo 2", for a branch counted from 0."""
        return f"{self.branch_noun} {self.branches.labels[branch]}".lstrip()

    def with_branches(self, kept: IntArray) -> "Labels":
        branches = replace(self.branches, labels=self.branches.labels[kept])
        sides = None if self.sides is None else self.sides[:, kept]
        return replace(self, branches=branches, sides=sides)
