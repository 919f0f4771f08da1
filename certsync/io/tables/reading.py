"""Reading named columns from a text file, a workbook or a DataFrame."""

import csv
import os
import re
from collections.abc import Callable, Hashable, Iterable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain, compress
from typing import Any, TypeVar

import numpy as np

from certsync._arrays import Array, BoolArray, IntArray, RealArray
from certsync.errors import InputError
from certsync.io.tables import delimited
from certsync.io.tables.cells import Cell, Notation, Unreadable, as_cell, shown
from certsync.io.tables.header import (
    INDEX,
    TIME_COLUMNS,
    UNIT_ADVICE,
    Block,
    Header,
    Layout,
    best_header,
    checked,
    column_name,
    is_time,
)
from certsync.io.text import decode, read_bytes

MAX_ROWS = 10_000_000

T = TypeVar("T")

_DEFAULT_UNITS = frozenset(("pu", "p.u.", "kV", "MW", "Mvar", "MVAr", "MVAR", "kA", "deg"))
_GAPS: dict[Cell, float] = {  # the usual spellings; `Notation` knows the others
    **dict.fromkeys(("", "-", "nan", "NaN", "NA", "null", "NULL"), np.nan),
    **dict.fromkeys(("inf", "Inf"), np.inf),
}
_PLAIN = re.compile(r"[0-9eE+\-.,\n ]*")
_CLEAR_DECIMAL = r"(?:(?<![0-9])0|[0-9]{{4}})[{0}]|[{0}](?![0-9]{{3}}(?![0-9eE]))"


@dataclass(frozen=True, eq=False)
class Table:
    """The columns that a layout asks for, with each row's place in its source."""

    source: str
    header: Header
    columns: dict[str, list[Cell]]
    word: str  # what `places` holds: "line" or "index"
    places: Array
    point_by_default: bool  # 1.234 is a decimal unless other numbers say otherwise

    def __len__(self) -> int:
        return len(self.places)

    @property
    def layout(self) -> Layout:
        return self.header.layout

    def place(self, row: int) -> str:
        return f"{self.word} {self.places[row]}"

    def error(self, row: int, cause: str) -> InputError:
        if self.word == "line":
            return InputError(cause, self.source, int(self.places[row]))
        return InputError(cause, f"{self.source}, {self.place(row)}")

    def require(self, good: BoolArray, cause: Callable[[int], str]) -> None:
        """Refuse the first row that is not good."""
        if not good.all():
            row = int(np.argmin(good))
            raise self.error(row, cause(row))

    def column(self, name: str) -> list[Cell]:
        return self.columns[name] if name in self.columns else [""] * len(self)

    def quote(self, name: str, row: int) -> str:
        return f"{name} {shown(self.columns[name][row])}"

    def select(self, keep: BoolArray) -> "Table":
        if keep.all():
            return self
        if not keep.any():
            return replace(
                self, columns={name: [] for name in self.columns}, places=self.places[:0]
            )
        flags = keep.tolist()
        columns = {name: list(compress(cells, flags)) for name, cells in self.columns.items()}
        return replace(self, columns=columns, places=self.places[keep])

    def take(self, rows: IntArray) -> "Table":
        """The given rows, which ascend, at a cost that does not grow with the others."""
        start, stop, chosen = rows[0], rows[-1] + 1, rows.tolist()
        columns = {
            name: cells[start:stop] if stop - start == len(rows) else [cells[k] for k in chosen]
            for name, cells in self.columns.items()
        }
        return replace(self, columns=columns, places=self.places[rows])

    def map(
        self, parse: Callable[..., T], *names: str, known: dict[Hashable, T] | None = None
    ) -> list[T]:
        """`parse` of each row's cells in the named columns, called once per distinct content.

        `known` carries the results from one call to the next.
        """
        known = {} if known is None else known
        with suppress(KeyError):
            return list(map(known.__getitem__, zip(*map(self.column, names), strict=True)))
        results: list[T] = []
        for cells in zip(*map(self.column, names), strict=True):
            if cells not in known:
                try:
                    known[cells] = parse(*cells)
                except ValueError as error:
                    raise self.error(len(results), str(error)) from None
            results.append(known[cells])
        return results

    def decimals(self, unbounded: str = "") -> list[RealArray]:
        """The layout's decimal columns, with NaN for empty cells. `unbounded` may hold infinity."""
        names = self.layout.decimals
        cells = list(chain.from_iterable(self.columns[name] for name in names))
        values = _plain_numbers(cells, self.point_by_default)
        if values is None:
            values = self._numbers_with_gaps(cells, unbounded)
        if values is None:
            notation = Notation.of(set(cells), self.point_by_default)
            values = np.array(
                [self.map(lambda c, n=n: notation.number(c, n, n == unbounded), n) for n in names]
            )
        columns = list(values.reshape(len(names), len(self)))
        for name, column in zip(names, columns, strict=True):
            if name != unbounded and np.isinf(column).any():
                row = int(np.argmax(np.isinf(column)))
                raise self.error(row, f"{self.quote(name, row)} is not a finite number")
        return columns

    def _numbers_with_gaps(self, cells: list[Cell], unbounded: str) -> RealArray | None:
        """As `_plain_numbers`, so that a few meters that are off do not slow a large table."""
        values = np.zeros(len(cells))
        for k in compress(range(len(cells)), map(_GAPS.__contains__, cells)):
            values[k] = _GAPS[cells[k]]
            if values[k] == np.inf and self.layout.decimals[k // len(self)] != unbounded:
                return None
        given = values == 0
        numbers = _plain_numbers(list(compress(cells, given.tolist())), self.point_by_default)
        if numbers is None:
            return None
        values[given] = numbers
        return values


def read_table(source: Any, layouts: Sequence[Layout], sheet: str | None = None) -> Table:
    """The table in a file or a DataFrame, in the first layout that fits its header."""
    if hasattr(source, "columns") and hasattr(source, "iloc"):
        return frame_table(source, layouts, "DataFrame")
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"expected a path or a DataFrame, got {type(source).__name__}")
    name, data = os.fspath(source), read_bytes(source)
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("this is an .xls or an encrypted workbook: save it as .xlsx or CSV", name)
    if data.startswith(b"PK\x03\x04"):
        from certsync.io.tables.workbook import read_sheet

        header, rows = read_sheet(data, name, layouts, sheet)
        return _gather(header.blocks(rows), header, name, point_by_default=False)
    if sheet is not None:
        raise InputError(f"cannot read the sheet {sheet!r}: this is not a workbook", name)
    return _text_table(decode(data, name), name, layouts)


def frame_table(frame: Any, layouts: Sequence[Layout], source: str) -> Table:
    frame, word = _with_index_times(frame)
    titles = [(None, [as_cell(title) for title in frame.columns])]
    header = checked(best_header(titles, layouts), layouts, source)
    _check_size(len(frame), source)
    series = {name: frame.iloc[:, position] for name, position in header.positions.items()}
    if INDEX in header.layout.optional and word == INDEX:
        series.setdefault(INDEX, frame.index.to_series())
    for k in header.watched:
        if frame.iloc[:, k].dtype.kind == "O":
            _check_units(list(map(str, frame.iloc[:, k])), header, k, source, None)
    columns = {name: _cells(values, name in header.times) for name, values in series.items()}
    places = frame.index.to_numpy()
    if places.dtype.kind not in "iu":
        places = np.array([str(label) for label in places], dtype=object)
    return _without_blanks(Table(source, header, columns, word, places, True))


def _with_index_times(frame: Any) -> tuple[Any, str]:
    """The frame with any times in its index made columns, and the word for its rows' labels."""
    index, taken = frame.index, [column_name(as_cell(title)) for title in frame.columns]
    levels = {}
    for k, title in enumerate(index.names):
        name = column_name(as_cell(title))
        if not is_time(name) and index.get_level_values(k).dtype.kind in "mM":
            name = TIME_COLUMNS[0]
        if is_time(name) and name not in taken:
            levels[name] = k
    if not levels:
        return frame, INDEX
    frame = frame.assign(**{name: index.get_level_values(k) for name, k in levels.items()})
    if len(levels) < index.nlevels:
        return frame.droplevel(list(levels.values())), INDEX
    return frame.reset_index(drop=True), "row"


def _cells(values: Any, times: bool) -> list[Cell]:
    if times and values.dtype != object:  # one object per distinct time, not per row
        code, distinct = values.factorize()
        texts = [cell if isinstance(cell, int | float) else str(cell) for cell in distinct.tolist()]
        return np.array([*texts, ""], dtype=object)[code].tolist()
    cells = values.astype(object).where(values.notna().to_numpy(), "").tolist()
    plain = values.dtype.kind in "iuf" or set(map(type, cells)) <= {str}
    return cells if plain else list(map(as_cell, cells))


def _text_table(text: str, source: str, layouts: Sequence[Layout]) -> Table:
    header, delimiter = delimited.find_header(text, source, layouts)
    _check_size(text.count("\n", 0, -1) + 1 - (header.line or 0), source)

    def read(strict: bool) -> Table:
        blocks = delimited.blocks(text, header, delimiter, strict, source)
        return _gather(blocks, header, source, point_by_default=delimiter == ",")

    # Strict quoting allows line breaks in a cell; loose quoting, spaces after a closing quote.
    with suppress(csv.Error):
        return read(strict=True)
    return read(strict=False)


def _gather(blocks: Iterable[Block], header: Header, source: str, point_by_default: bool) -> Table:
    columns: dict[str, list[Cell]] = {name: [] for name in header.positions}
    places = [np.zeros(0, dtype=np.int64)]
    shared: dict[Cell, Cell] = {}  # a series repeats its labels: hold each once
    for lines, cells in blocks:
        for k in header.watched:
            _check_units(cells[k], header, k, source, lines)
        for name, k in header.positions.items():
            label = name not in header.layout.decimals
            columns[name] += map(shared.setdefault, cells[k], cells[k]) if label else cells[k]
        places.append(np.fromiter(lines, np.int64, len(lines)))
    table = Table(source, header, columns, "line", np.concatenate(places), point_by_default)
    return _without_blanks(table)


def _without_blanks(table: Table) -> Table:
    """Drop the rows that are empty in every column read, and repeats of the header."""
    names = [name for name in table.columns if name != INDEX and not is_time(name)]
    lead = table.columns[table.layout.required[0]]
    suspects = {
        cell
        for cell in set(lead)
        if isinstance(cell, str) and not cell[-1:].isdigit()
        if column_name(cell) in ("", names[0])
    }
    keep = np.ones(len(table), dtype=bool)
    for row in (row for row, cell in enumerate(lead) if cell in suspects) if suspects else ():
        cells = [table.columns[name][row] for name in names]
        if not any(isinstance(cell, Unreadable) for cell in cells):
            titles = list(map(column_name, cells))
            keep[row] = any(titles) and titles != names
    return table.select(keep)


def _check_units(
    cells: Sequence[Cell], header: Header, column: int, source: str, lines: Sequence[int] | None
) -> None:
    """Refuse a column of units under another name, whose kW would be read as MW."""
    held = set(cells)
    units = held & header.layout.other_units
    if held.isdisjoint(_DEFAULT_UNITS):
        units.discard("A")  # on its own, more likely a phase or a zone
    if units:
        row, name = min(map(cells.index, units)), header.names[column][:30]
        cause = f"the column {name!r} holds {cells[row]!r} but would be ignored: {UNIT_ADVICE}"
        raise InputError(cause, source, lines[row] if lines else None)


def _check_size(rows: int, source: str) -> None:
    if rows > MAX_ROWS:
        raise InputError(f"the table has more than {MAX_ROWS:,} rows, which is the limit", source)


def _plain_numbers(cells: list[Any], point_by_default: bool) -> RealArray | None:
    """All cells at once, if they are numbers or plain decimals with one evident mark."""
    types = set(map(type, cells))
    if types == {str}:
        text = "\n".join(cells)
        mark = "," if "," in text else "."
        if not _PLAIN.fullmatch(text) or (mark == "," and "." in text):
            return None
        if not ((mark == "." and point_by_default) or re.search(_CLEAR_DECIMAL.format(mark), text)):
            return None
        if mark == ",":
            cells = [cell.replace(",", ".") for cell in cells]
    elif not types <= {int, float}:
        return None
    try:
        return np.fromiter(map(float, cells), dtype=np.float64, count=len(cells))
    except ValueError:
        return None
