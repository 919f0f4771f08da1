"""One table of a case file, by column, with a place for each row to name in a message."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from certsync._arrays import Array, BoolArray, IntArray, RealArray
from certsync.errors import InputError

_LARGEST_WHOLE = 2**53
_MOST_COLUMNS = 200  # each costs memory for every row


@dataclass(frozen=True, eq=False)
class Records:
    """Cells are text or numbers. None, like a column that is missing, asks for the default."""

    noun: str  # one row, in a sentence
    columns: Mapping[str, Sequence[Any]]
    count: int
    source: str
    lines: Sequence[int] | None = None  # where each row starts; None if the file has no lines

    def __len__(self) -> int:
        return self.count

    def error(self, row: int, cause: str) -> InputError:
        if self.lines is not None:
            return InputError(f"the {self.noun} {cause}", self.source, self.lines[row])
        return InputError(f"row {row + 1} of the {self.noun} table {cause}", self.source)

    def require(self, good: Any, cause: str | Callable[[int], str]) -> None:
        """Refuse the first row that is not good."""
        if not good.all():
            row = int(np.argmin(good))
            raise self.error(row, cause if isinstance(cause, str) else cause(row))

    def cells(self, name: str) -> Sequence[Any]:
        return self.columns.get(name) or [None] * self.count

    def text(self, name: str, default: str = "") -> Array:
        """Without the blanks that pad it."""
        texts = ("" if cell is None else str(cell).strip() for cell in self.cells(name))
        return np.array([text[:200] or default for text in texts], dtype=str)

    def number(self, name: str, default: Any = None, *, unbounded: bool = False) -> RealArray:
        """Without a default, every row must give the number. A default may be NaN or an array."""
        cells = self.cells(name)
        given = np.array([cell is not None for cell in cells], dtype=bool)
        values = np.array([_as_float(cell) for cell in cells], dtype=float)
        good = np.isfinite(values) | ~given
        if unbounded:
            good |= values == np.inf
        self.require(good, lambda row: f"has {_shown(cells[row])} for {name}, not a finite number")
        if default is None:
            self.require(given, f"gives no {name}")
            return values
        return np.where(given, values, default)

    def positive(self, name: str, default: Any = None) -> RealArray:
        values = self.number(name, default)
        self.require(values > 0, lambda row: f"has {values[row]:g} for {name}: it must be positive")
        return values

    def whole(self, name: str, default: int | None = None) -> IntArray:
        values = self.number(name, default)
        good = (values == np.floor(values)) & (np.abs(values) < _LARGEST_WHOLE)
        self.require(good, lambda row: f"has {values[row]:g} for {name}, not a whole number")
        return values.astype(np.int64)

    def code(self, name: str, known: Sequence[int], default: int | None = None) -> IntArray:
        values = self.whole(name, default)
        choice = f"{', '.join(map(str, known[:-1]))} or {known[-1]}"
        self.require(np.isin(values, known), lambda r: f"has {values[r]} for {name}, not {choice}")
        return values

    def flag(self, name: str, default: int | None = None) -> BoolArray:
        return self.code(name, (0, 1), default) == 1

    def positions(self, labels: Array, among: Mapping[Any, int], what: str) -> IntArray:
        """The position of what each row names by its label."""
        found = np.array([among.get(label, -1) for label in labels.tolist()], dtype=np.int64)
        self.require(found >= 0, lambda row: f"names {what} {labels[row]}, which the file lacks")
        return found

    def require_new(self, labels: Array, seen: set[Any], what: str) -> None:
        """Refuse a label that is in `seen`, to which these are added."""
        for row, label in enumerate(labels.tolist()):
            if label in seen:
                raise self.error(row, f"repeats the {what} {label}")
            seen.add(label)

    def select(self, keep: BoolArray) -> "Records":
        rows = np.flatnonzero(keep).tolist()
        columns = {name: [cells[row] for row in rows] for name, cells in self.columns.items()}
        lines = None if self.lines is None else [self.lines[row] for row in rows]
        return Records(self.noun, columns, len(rows), self.source, lines)


def from_json(noun: str, rows: Any, fields: Any, source: str) -> Records:
    """Each row is an object, or a list of the values of `fields`."""
    if not isinstance(fields, list) or not all(isinstance(name, str) for name in fields):
        raise InputError(f"the names of the {noun} table's columns are not a list of text", source)
    if not isinstance(rows, list):
        raise InputError(f"the {noun} table is not a list of rows", source)
    if len(set(fields)) < len(fields):
        raise InputError(f"the {noun} table names a column twice", source)
    columns: dict[str, list[Any]] = {}
    table = Records(noun, columns, len(rows), source)
    for number, row in enumerate(rows):
        if isinstance(row, list) and len(row) == len(fields):
            row = dict(zip(fields, row, strict=True))
        if not isinstance(row, dict):
            raise table.error(number, f"is not a list of its {len(fields)} columns")
        for name, cell in row.items():
            if name not in columns:
                if len(columns) == _MOST_COLUMNS:
                    raise table.error(number, f"makes more than {_MOST_COLUMNS} columns")
                columns[name] = [None] * len(rows)
            columns[name][number] = cell
    return table


def _as_float(cell: Any) -> float:
    """NaN for what is no number. Fortran may write an exponent with D."""
    if isinstance(cell, str):
        if "_" in cell or not cell.isascii():
            return math.nan
        cell = cell.replace("D", "E").replace("d", "e")
    try:
        return float(cell)
    except (TypeError, ValueError, OverflowError):
        return math.nan


def _shown(cell: Any) -> str:
    return repr(cell)[:40]
