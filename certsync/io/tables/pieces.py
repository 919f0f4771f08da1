"""The rows of each time, from a table that comes in pieces and is never whole in memory.

The pieces go to a shelf, while a few rows of each time are kept as a sample. The sample settles
which times there are, and their order. The rows are then dealt into bins of consecutive times.
"""

from array import array
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from itertools import chain, groupby

import numpy as np

from certsync._arrays import IntArray
from certsync.io.tables.cells import Cell, word
from certsync.io.tables.reading import Table
from certsync.io.tables.shelf import Shelf
from certsync.io.tables.time_columns import Label, repeats, split_by_time

_BIN_ROWS = 50_000
ONE_SUBJECT = ("",)  # as `subject`: no table has this column, so all rows are about the same


@dataclass(frozen=True, eq=False)
class Timed:
    """A table's times in order, and the rows of each. Those can be gone through once."""

    times: list[Label]
    tables: Iterator[Table]
    size: int  # the number of rows
    repeats: bool  # whether two rows are about the same thing


def by_time(pieces: Iterator[Table], subject: Sequence[str]) -> Timed:
    """As `split_by_time`. There must be a piece."""
    table = next(pieces)
    for piece in pieces:
        if repeats(table, subject):
            return _from_shelf(chain([table, piece], pieces))
        table = joined([table, piece])  # so far it may be one snapshot
    groups = split_by_time(table, subject)
    tables = (table.take(rows) for _, rows in groups)
    return Timed([time for time, _ in groups], tables, len(table), repeats(table, subject))


def joined(tables: Sequence[Table]) -> Table:
    first = tables[0]
    columns = {
        name: list(chain.from_iterable(table.columns[name] for table in tables))
        for name in first.columns
    }
    places = np.concatenate([table.places for table in tables])
    return replace(first, columns=columns, places=places, is_whole=False)


def _from_shelf(pieces: Iterable[Table]) -> Timed:
    shelf, sample = Shelf(), _Sample()
    places = [shelf.put((piece, sample.add(piece))) for piece in pieces if len(piece)]
    groups = split_by_time(joined(sample.tables), ONE_SUBJECT)
    rank = np.full(len(sample.counts), -1)
    codes = np.concatenate(sample.codes)
    for number, (_, rows) in enumerate(groups):
        rank[codes[rows]] = number
    sizes = np.bincount(rank[rank >= 0], np.array(sample.counts)[rank >= 0]).astype(np.int64)
    bin_of = np.append((np.cumsum(sizes) - sizes) // _BIN_ROWS, -1)

    dealt, bins = Shelf(), dict[int, "array[int]"]()
    for piece, code in map(shelf.get, places):
        for number, rows in _grouped(bin_of[rank[code]]):
            part = piece.take(rows), rank[code[rows]]
            bins.setdefault(number, array("q")).append(dealt.put(part))

    def tables() -> Iterator[Table]:
        for number in sorted(bins.keys() - {-1}):
            parts, ranks = zip(*map(dealt.get, bins[number]), strict=True)
            table = joined(parts)
            yield from (table.take(rows) for _, rows in _grouped(np.concatenate(ranks)))

    return Timed([time for time, _ in groups], tables(), int(sizes.sum()), repeats=True)


def _grouped(keys: IntArray) -> Iterator[tuple[int, IntArray]]:
    """Each key, in ascending order, with its positions."""
    order = np.argsort(keys, kind="stable")
    distinct, starts = np.unique(keys[order], return_index=True)
    return zip(distinct.tolist(), np.split(order, starts[1:]), strict=True)


class _Sample:
    """Gives one code to rows that surely share their time, and keeps the first two of each.

    The time of a row with an empty time cell may depend on the row above, which is kept with it.
    """

    def __init__(self) -> None:
        self.tables: list[Table] = []
        self.codes: list[IntArray] = []  # of those tables' rows
        self.counts: list[int] = []  # of the rows of each code
        self._known: dict[tuple[Cell, ...], int] = {}

    def add(self, piece: Table) -> IntArray:
        """The code of each row."""
        code, kept = np.empty(len(piece), dtype=np.int64), np.zeros(len(piece), dtype=bool)
        start = 0
        for cells, rows in groupby(zip(*map(piece.column, piece.header.times), strict=True)):
            end = start + len(list(rows))
            if (number := self._known.get(cells)) is None:
                number = len(self.counts)
                self.counts.append(0)
                if any(isinstance(cell, str) and not word(cell, "") for cell in cells):
                    kept[start - 1] = True
                else:
                    self._known[cells] = number
            if self.counts[number] < 2:
                kept[start : min(start + 2, end)] = True
            self.counts[number] += end - start
            code[start:end], start = number, end
        kept[-1] = True
        self.tables.append(piece.select(kept))
        self.codes.append(code[kept])
        return code
