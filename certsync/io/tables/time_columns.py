"""The time columns of a table, and the rows that belong to each time."""

import re
import warnings
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from math import isfinite

import numpy as np

from certsync._arrays import IntArray
from certsync.errors import CertsyncWarning, InputError
from certsync.io.tables.cells import Cell, Moment, is_number, shown, word
from certsync.io.tables.header import DATE, TIME_COLUMNS
from certsync.io.tables.instants import ranks, scale
from certsync.io.tables.reading import Table
from certsync.io.tables.skipped import is_blank

Label = str | int | float | None

_ALSO_NAMES = frozenset(("none", "null", "na"))  # which otherwise mark a missing value
_ZERO_FRACTION = re.compile(r"[.,]0+$")


@dataclass(frozen=True, eq=False)
class _Column:
    name: str
    texts: list[str]  # "" is no time
    code: IntArray  # per row, which of them it has


def split_by_time(table: Table, subject: Sequence[str]) -> list[tuple[Label, IntArray]]:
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
        parts = [[column, date] for column in found.values()]
    else:
        parts = [[column] for column in found.values()]
    columns = [_in_order(table, _joined(table, *part), subject) for part in parts]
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
    cells, texts = table.columns[name], []
    known: dict[Cell, int] = {}
    for cell in dict.fromkeys(cells):
        try:
            texts.append(_text(cell, name))
        except ValueError as error:
            raise table.error(cells.index(cell), str(error)) from None
        known[cell] = len(known)
    marks = {k: str(c).strip() for c, k in known.items() if str(c).strip().lower() in _ALSO_NAMES}
    if marks and any(text and not scale(text) for text in texts):  # "none" beside "line 7"
        texts = [marks.get(k, text) for k, text in enumerate(texts)]
    return _Column(name, texts, np.fromiter(map(known.__getitem__, cells), np.int64, len(cells)))


def _text(cell: Cell, name: str) -> str:
    if isinstance(cell, Moment):
        return cell.text
    if not word(cell, name):
        return ""
    if isinstance(cell, float) and cell.is_integer():
        return str(int(cell))
    return " ".join(str(cell).split())


def _joined(table: Table, *parts: _Column) -> _Column:
    """Each row's time, from one column or from a time and a date, which may stand once per block.

    Merged cells are saved so: a time holds until the next. In a table of any other form, an empty
    cell is more likely a slip, and the row above says nothing about it.
    """

    def joined(columns: Sequence[_Column]) -> _Column:
        return _dated(*columns) if len(columns) > 1 else columns[0]

    heads = [_block_heads(table, part) for part in parts]
    held = joined([_held(part, rows) for part, rows in zip(parts, heads, strict=True)])
    if all(rows is None or len(np.unique(held.code[rows])) == len(rows) for rows in heads):
        return held
    return joined(parts)


def _block_heads(table: Table, column: _Column) -> IntArray | None:
    """The rows whose cell is filled, if the first is, and empty cells follow most of them."""
    if all(column.texts):
        return None
    blank = np.fromiter(map(is_blank, table.columns[column.name]), bool, len(table))
    heads = np.flatnonzero(~blank)
    followed = np.diff(heads, append=len(blank)) > 1
    return heads if not blank[0] and followed.mean() > 0.5 else None


def _held(column: _Column, heads: IntArray | None) -> _Column:
    if heads is None:
        return column
    code = np.repeat(column.code[heads], np.diff(heads, append=len(column.code)))
    used, code = np.unique(code, return_inverse=True)
    return replace(column, texts=[column.texts[k] for k in used], code=code)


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


def _in_order(table: Table, column: _Column, subject: Sequence[str]) -> _Column:
    first_row = np.unique(column.code, return_index=True)[1]
    given = [k for k in np.argsort(first_row).tolist() if column.texts[k]]
    rank = np.full(len(column.texts), -1)
    rank[given] = ranks([column.texts[k] for k in given], table.point_by_default)
    if rivals := _rival_numbers(table, column, rank, subject):
        message = (
            f"{table.source}: {column.name[:30]} {rivals} are one number, but repeat each other's "
            "rows, so the times are read as names. If they are one time, spell them alike"
        )
        warnings.warn(message, CertsyncWarning, stacklevel=2)
        names = {text: n for n, text in enumerate(dict.fromkeys(column.texts[k] for k in given))}
        rank[given] = [names[column.texts[k]] for k in given]
    if rank.max() > 0:
        table.require(
            rank[column.code] >= 0,
            lambda _: (
                f"the row gives no {column.name[:30]}, so its snapshot is unknown: "
                "give one in every row, or only in the first row of each snapshot"
            ),
        )
    spelled = {rank[k]: column.texts[k] for k in reversed(given)}
    texts = [spelled[n] for n in range(len(spelled))] or [""]
    return _Column(column.name, texts, np.maximum(rank, 0)[column.code])


def _rival_numbers(
    table: Table, column: _Column, rank: IntArray, subject: Sequence[str]
) -> str | None:
    """Two spellings of a number, such as 1.1 and 1.10, whose rows are about the same thing."""
    texts, ranked = column.texts, rank.tolist()
    spelling = [_ZERO_FRACTION.sub("", text) if is_number(text) else "" for text in texts]
    if len(set(zip(ranked, spelling, strict=True))) == len(set(ranked)):
        return None
    first: dict[tuple[Cell, ...], int] = {}
    for code, *cells in zip(column.code.tolist(), *map(table.column, subject), strict=True):
        other = first.setdefault((ranked[code], *cells), code)
        if spelling[other] != spelling[code]:
            return f"{shown(texts[other])} and {shown(texts[code])}"
    return None


def _alike(one: _Column, other: _Column) -> bool:
    """Whether two columns group the rows in the same way."""
    partner = np.zeros(len(one.texts), dtype=np.int64)
    partner[one.code] = other.code
    return len(one.texts) == len(other.texts) and bool((partner[one.code] == other.code).all())


def _label(text: str) -> Label:
    """A number if that loses nothing of the text, else the text."""
    for convert in (int, float):
        with suppress(ValueError, OverflowError):
            if str(number := convert(text)) == text and isfinite(number):
                return number
    return text or None
