"""The numbers of a wide table, many rows at a time."""

import re
from collections.abc import Sequence
from itertools import chain, compress
from typing import NamedTuple

import numpy as np

from certsync._arrays import RealArray
from certsync.io.tables.cells import Cell, Notation, Unreadable, without_degree_sign, word
from certsync.io.tables.reading import plain_numbers

_SAMPLE_CELLS = 500
# What historians and spreadsheets put where a meter gave no good reading
_BAD_QUALITY = re.compile(
    r"(\[-?\d+\] )?(bad( input| data| quality| value)?|no (good )?data( for calculation)?"
    r"|no sample|no result|i/o timeout|comm fail|shutdown|scan off|intf shut|not connect(ed)?"
    r"|calc failed|pt created|out of serv(ice)?|(over|under) range|invalid|#n/a)"
)


class Converted(NamedTuple):
    values: RealArray  # NaN where there is no number
    flagged: dict[int, Cell]  # by row, its first mark of bad quality
    unreadable: dict[int, tuple[int, str]]  # by row, its first cell that is none of these, and why
    in_degrees: set[int]  # the columns in which a number has a degree sign


class Numbers:
    """Converts rows of cells. The first rows help to settle the notation of later ones."""

    def __init__(self, point_by_default: bool) -> None:
        self._point_by_default = point_by_default
        self._gaps: set[Cell] = {""}  # the spellings met so far
        self._flags: set[Cell] = set()  # those of them that mark bad quality
        self._sample: list[Cell] = []

    def of(self, rows: Sequence[Sequence[Cell]]) -> Converted:
        cells, width = list(chain.from_iterable(rows)), len(rows[0])
        unreadable: dict[int, tuple[int, str]] = {}
        in_degrees: set[int] = set()
        if (values := self._plain(cells)) is None:
            self._learn_gaps(distinct := set(cells))
            if signed := {c: bare for c in distinct if (bare := without_degree_sign(c))}:
                in_degrees = {k % width for k, cell in enumerate(cells) if cell in signed}
                cells = [signed.get(cell, cell) for cell in cells]
            values = self._plain(cells)
        self._sample = self._sample or cells[:_SAMPLE_CELLS]
        if values is None:
            values, causes = self._carefully(cells)
            for k in compress(range(len(cells)), map(causes.__contains__, cells)):
                unreadable.setdefault(k // width, (k % width, causes[cells[k]]))
        flagged = {
            k: next(filter(self._flags.__contains__, row))
            for k, row in enumerate(rows)
            if self._flags and not self._flags.isdisjoint(row)
        }
        return Converted(values.reshape(len(rows), width), flagged, unreadable, in_degrees)

    def _plain(self, cells: list[Cell]) -> RealArray | None:
        if self._gaps.isdisjoint(cells):
            return plain_numbers(cells, self._point_by_default)
        given = ~np.fromiter(map(self._gaps.__contains__, cells), bool, len(cells))
        numbers = plain_numbers(list(compress(cells, given.tolist())), self._point_by_default)
        if numbers is None:
            return None
        values = np.full(len(cells), np.nan)
        values[given] = numbers
        return values

    def _learn_gaps(self, cells: set[Cell]) -> None:
        for cell in cells:
            if isinstance(cell, Unreadable):
                text = "#n/a" if cell.cause.endswith("#N/A") else cell.cause
            elif isinstance(cell, str) and not cell[-1:].isdigit():
                text = word(cell, "")
            else:
                continue
            if _BAD_QUALITY.fullmatch(text):
                self._flags.add(cell)
            elif not text:
                self._gaps.add(cell)
        self._gaps |= self._flags

    def _carefully(self, cells: list[Cell]) -> tuple[RealArray, dict[Cell, str]]:
        """The values, and why each cell that has none is no number."""
        distinct = set(cells) - self._gaps
        notation = Notation.of(distinct.union(self._sample), self._point_by_default)
        known, causes = dict[Cell, float](), dict[Cell, str]()
        for cell in distinct:
            try:
                known[cell] = notation.number(cell, "the reading")
            except ValueError as error:
                causes[cell] = str(error)
        return np.array([known.get(cell, np.nan) for cell in cells]), causes
