"""The time columns of a table, and the rows that belong to each time."""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass
from math import isfinite

import numpy as np

from certsync._arrays import IntArray
from certsync.errors import InputError
from certsync.io.tables.cells import Cell, Moment, shown, word
from certsync.io.tables.header import DATE, TIME_COLUMNS
from certsync.io.tables.instants import ranks, scale
from certsync.io.tables.reading import Table

Time = str | int | float | None


@dataclass(frozen=True, eq=False)
class _Column:
    name: str
    texts: list[str]  # "" is no time
    code: IntArray  # per row, which of them it has


def split_by_time(table: Table, subject: Sequence[str]) -> list[tuple[Time, IntArray]]:
    """Each time, in order, with its rows. The columns in `subject` say what a row is about."""
    column = _time_column(table, subject)
    if column is None:
        return [(None, np.arange(len(table)))]
    rows = np.split(np.argsort(column.code, kind="stable"), np.cumsum(np.bincount(column.code)))
    return list(zip(map(_label, column.texts), rows[:-1], strict=True))


def require_one_time(table: Table, subject: Sequence[str], advice: str) -> None:
    if (column := _time_column(table, subject)) is not None:
        first = column.code[0]
        table.require(
            column.code == first,
            lambda row: (
                f"{column.name[:30]} {shown(column.texts[column.code[row]])} differs from "
                f"{shown(column.texts[first])} at {table.place(0)}, and the table has "
                f"{len(column.texts)} times: {advice}"
            ),
        )


def _time_column(table: Table, subject: Sequence[str]) -> _Column | None:
    """The one column that tells the snapshots apart, with its texts distinct and in time order."""
    names = [name for name in table.columns if name in TIME_COLUMNS]
    others = [name for name in table.header.times if name not in TIME_COLUMNS]
    if others and repeats(table, subject):  # else nothing is averaged, whatever they mean
        names += others
    found = {c.name: c for name in names if any((c := _read(table, name)).texts)}
    if len(found) > 1 and DATE in found:
        date = found.pop(DATE)
        found = {name: _dated(column, date) for name, column in found.items()}
    columns = [_in_order(table, column) for column in found.values()]
    if not columns:
        return None
    chosen = max(columns, key=lambda c: (len(c.texts), scale(c.texts[0]) not in ("", "number")))
    for other in columns:
        if other is not chosen and len(other.texts) > 1 and not _alike(chosen, other):
            raise InputError(
                f"the columns {chosen.name[:30]!r} and {other.name[:30]!r} divide the rows into "
                "snapshots in different ways: rename or remove the one that should not count",
                table.source,
                table.header.line,
            )
    return chosen


def repeats(table: Table, subject: Sequence[str]) -> bool:
    """Whether two rows are about the same thing."""
    seen = set()
    for cells in zip(*map(table.column, subject), strict=True):
        if cells in seen:
            return True
        seen.add(cells)
    return False


def _read(table: Table, name: str) -> _Column:
    texts: list[str] = []

    def add(cell: Cell) -> int:
        if isinstance(cell, Moment):
            texts.append(cell.text)
        elif not word(cell, name):
            texts.append("")
        elif isinstance(cell, float) and cell.is_integer():
            texts.append(str(int(cell)))
        else:
            texts.append(" ".join(str(cell).split()))
        return len(texts) - 1

    cells = table.columns[name]
    known = {}
    for cell in dict.fromkeys(cells):
        try:
            known[cell] = add(cell)
        except ValueError as error:
            raise table.error(cells.index(cell), str(error)) from None
    return _Column(name, texts, np.fromiter(map(known.__getitem__, cells), np.int64, len(cells)))


def _dated(column: _Column, date: _Column) -> _Column:
    """A column of clock times or counts, with each row's date put before them."""
    given = scale(next(filter(None, column.texts)))
    if given.startswith("date") or (len(date.texts) == 1 and not given.startswith("clock")):
        return column
    pairs, code = np.unique(date.code * len(column.texts) + column.code, return_inverse=True)
    texts = [
        f"{date.texts[day].removesuffix(' 00:00:00')} {column.texts[time]}"
        if date.texts[day] and column.texts[time]
        else ""
        for day, time in zip(*np.divmod(pairs, len(column.texts)), strict=True)
    ]
    return _Column(f"{DATE} and {column.name}", texts, code)


def _in_order(table: Table, column: _Column) -> _Column:
    first_row = np.unique(column.code, return_index=True)[1]
    given = [k for k in np.argsort(first_row).tolist() if column.texts[k]]
    rank = np.full(len(column.texts), -1)
    rank[given] = ranks([column.texts[k] for k in given], table.point_by_default)
    if rank.max() > 0:
        table.require(
            rank[column.code] >= 0,
            lambda _: (
                f"the row gives no {column.name[:30]}, so its snapshot is unknown: "
                "every row needs one where a table has several"
            ),
        )
    spelled = {rank[k]: column.texts[k] for k in reversed(given)}
    texts = [spelled[n] for n in range(len(spelled))] or [""]
    return _Column(column.name, texts, np.maximum(rank, 0)[column.code])


def _alike(one: _Column, other: _Column) -> bool:
    """Whether two columns group the rows in the same way."""
    partner = np.zeros(len(one.texts), dtype=np.int64)
    partner[one.code] = other.code
    return len(one.texts) == len(other.texts) and bool((partner[one.code] == other.code).all())


def _label(text: str) -> Time:
    """A number if that loses nothing of the text, else the text."""
    for convert in (int, float):
        with suppress(ValueError, OverflowError):
            if str(number := convert(text)) == text and isfinite(number):
                return number
    return text or None
