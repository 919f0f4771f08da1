"""Reading named columns from a text file, a workbook, a Parquet file or a DataFrame."""

import os
import re
from collections.abc import Callable, Hashable, Iterable, Iterator, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from itertools import chain, compress
from typing import Any, TypeVar

import numpy as np

from certsync._arrays import Array, BoolArray, IntArray, RealArray
from certsync.errors import InputError
from certsync.io.tables import delimited, skipped
from certsync.io.tables.cells import Cell, Notation, as_cell, shown, without_degree_sign
from certsync.io.tables.frames import Labelled, frame_cells, is_frame, labelled
from certsync.io.tables.header import (
    INDEX,
    Block,
    Finder,
    Header,
    Layout,
    best_header,
    checked,
)
from certsync.io.tables.parquet import ParquetFile, is_parquet
from certsync.io.text import TextFile, decode, first_bytes, read_bytes

MAX_ROWS = 10_000_000
_LARGE_BYTES, _PIECE_ROWS = 2 << 20, 30_000  # a larger file can be read in pieces of so many rows
_SUMS_UP = "it sums up other rows"

T = TypeVar("T")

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
    word: str  # what `places` holds: "line", "index" or "row"
    places: Array
    point_by_default: bool  # 1.234 is a decimal unless other numbers say otherwise
    # Nothing else in the source could tell two rows apart: no other column, index or heading
    is_whole: bool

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
        values = plain_numbers(cells, self.point_by_default)
        if values is None:
            values = self._numbers_with_gaps(cells, unbounded)
        if values is None:
            distinct = set(cells)
            if signed := {c: bare for c in distinct if (bare := without_degree_sign(c))}:
                return self._in_degrees(signed).decimals(unbounded)
            notation = Notation.of(distinct, self.point_by_default)
            values = np.array(
                [self.map(lambda c, n=n: notation.number(c, n, n == unbounded), n) for n in names]
            )
        columns = list(values.reshape(len(names), len(self)))
        for name, column in zip(names, columns, strict=True):
            if name != unbounded and np.isinf(column).any():
                row = int(np.argmax(np.isinf(column)))
                raise self.error(row, f"{self.quote(name, row)} is not a finite number")
        return columns

    def _in_degrees(self, signed: dict[Cell, str]) -> "Table":
        """The table with these cells less their degree signs, if all of them are angles."""
        columns = dict(self.columns)
        for name in self.layout.decimals:
            for row in compress(range(len(self)), map(signed.__contains__, columns[name])):
                cells = {title: column[row] for title, column in self.columns.items()}
                if not self.layout.in_degrees(name, cells):
                    cause = "has a degree sign, but is not an angle in degrees"
                    raise self.error(row, f"{self.quote(name, row)} {cause}")
            columns[name] = [signed.get(cell, cell) for cell in columns[name]]
        return replace(self, columns=columns)

    def _numbers_with_gaps(self, cells: list[Cell], unbounded: str) -> RealArray | None:
        """As `plain_numbers`, so that a few empty cells do not slow a large table."""
        values = np.zeros(len(cells))
        for k in compress(range(len(cells)), map(_GAPS.__contains__, cells)):
            values[k] = _GAPS[cells[k]]
            if values[k] == np.inf and self.layout.decimals[k // len(self)] != unbounded:
                return None
        given = values == 0
        numbers = plain_numbers(list(compress(cells, given.tolist())), self.point_by_default)
        if numbers is None:
            return None
        values[given] = numbers
        return values


def read_table(source: Any, layouts: Sequence[Layout], sheet: str | None = None) -> Table:
    """The table in a file or a DataFrame, in the first layout that fits its header."""
    if is_frame(source):
        return frame_table(source, layouts, "DataFrame")
    name = file_name(source)
    data = read_bytes(name)
    if is_workbook(data, name):
        from certsync.io.tables.workbook import read_sheet

        header, rows = read_sheet(data, name, Finder(layouts), sheet)
        table = _gather(header.blocks(rows), header, name, point_by_default=False)
        return replace(table, is_whole=False)  # cells without a title, and formats, are not read
    if sheet is not None:
        raise InputError(f"cannot read the sheet {sheet!r}: this is not a workbook", name)
    if is_parquet(data):
        file = ParquetFile(name, data)
        _check_size(file.rows, name)
        return _frame_table(next(labelled([file.whole()], file.has_index)), layouts, name)
    text = decode(data, name)
    chunks = delimited.in_chunks(text)
    header, delimiter = delimited.find_header(chunks, name, Finder(layouts))
    _check_size(text.count("\n", 0, -1) + 1 - (header.line or 0), name)
    blocks = delimited.blocks(chunks, header, delimiter, name)
    return _gather(blocks, header, name, point_by_default=delimiter == ",")


def read_pieces(source: Any, layouts: Sequence[Layout], sheet: str | None) -> Iterator[Table]:
    """The table in pieces of consecutive rows if it has times, and else whole.

    Workbooks, DataFrames, pipes and small texts are always whole.
    """
    if sheet is None and (file := parquet_on_disk(source)):
        name = file_name(source)
        tables = (_frame_table(f, layouts, name) for f in labelled(file.pieces(), file.has_index))
        if (first := next(tables)).header.times:
            yield from chain([first], tables)
            return
    elif sheet is None and (text := large_text(source)):
        name = file_name(source)
        header, delimiter = delimited.find_header(text, name, Finder(layouts))
        if header.times:
            blocks = delimited.blocks(text, header, delimiter, name)
            while piece := _next_piece(blocks):
                yield _gather(piece, header, name, point_by_default=delimiter == ",")
            return
    yield read_table(source, layouts, sheet)


def large_text(source: Any) -> TextFile | None:
    """The text of a source that is a large ordinary file, and no workbook."""
    if not (name := _ordinary_file(source)):
        return None
    if os.path.getsize(name) <= _LARGE_BYTES or is_workbook(first_bytes(name), name):
        return None
    return TextFile(name)


def parquet_on_disk(source: Any) -> ParquetFile | None:
    name = _ordinary_file(source)
    return ParquetFile(name) if name and is_parquet(first_bytes(name)) else None


def _ordinary_file(source: Any) -> str | None:
    """The name of a file that can be read more than once."""
    is_file = isinstance(source, str | os.PathLike) and os.path.isfile(source)
    return os.fspath(source) if is_file else None


def file_name(source: Any) -> str:
    if not isinstance(source, str | os.PathLike):
        raise InputError(f"expected a path or a DataFrame, got {type(source).__name__}")
    return os.fspath(source)


def is_workbook(data: bytes, name: str) -> bool:
    if data.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError("this is an .xls or an encrypted workbook: save it as .xlsx or CSV", name)
    return data.startswith(b"PK\x03\x04")


def _next_piece(blocks: Iterator[Block]) -> list[Block]:
    piece, rows = [], 0
    for block in blocks:
        piece.append(block)
        if (rows := rows + len(block[0])) >= _PIECE_ROWS:
            break
    return piece


def frame_table(frame: Any, layouts: Sequence[Layout], source: str) -> Table:
    return _frame_table(next(labelled([frame])), layouts, source)


def _frame_table(rows: Labelled, layouts: Sequence[Layout], source: str) -> Table:
    frame, word = rows
    titles = [(None, [as_cell(title) for title in frame.columns])]
    header = checked(best_header(titles, layouts), layouts, source)
    _check_size(len(frame), source)
    series = {name: frame.iloc[:, position] for name, position in header.positions.items()}
    if INDEX in header.layout.optional and word == INDEX:
        series.setdefault(INDEX, frame.index.to_series())
    for k in header.watched:
        if frame.iloc[:, k].dtype.kind in "OU":
            _check_units(list(map(str, frame.iloc[:, k])), header, k, source, None)
    columns = {name: frame_cells(values, name in header.times) for name, values in series.items()}
    places = frame.index.to_numpy()
    if places.dtype.kind not in "iu":
        places = np.array([str(label) for label in places], dtype=object)
    plain_index = places.dtype.kind in "iu" and frame.index.is_unique and not frame.index.name
    whole = plain_index and len(header.positions) == len(frame.columns)
    table = Table(source, header, columns, word, places, True, whole)
    unread = (k for k in range(frame.shape[1]) if k not in header.positions.values())
    margin = chain([places.tolist()], (frame.iloc[:, k].tolist() for k in unread))
    totals = skipped.total_rows(header, columns, margin)
    _warn_of(table, totals, _SUMS_UP)
    table, kept = _without(table, totals), np.delete(np.arange(len(frame)), totals)
    table = _without_blanks(table, lambda row: skipped.holds_text(frame.iloc[kept[row]]))
    return _without(table, skipped.repeated_headers(header, table.columns))


def _gather(blocks: Iterable[Block], header: Header, source: str, point_by_default: bool) -> Table:
    columns: dict[str, list[Cell]] = {name: [] for name in header.positions}
    places = [np.zeros(0, dtype=np.int64)]
    shared: dict[Cell, Cell] = {}  # a series repeats its labels: hold each once
    lead, with_text = header.positions[header.layout.required[0]], set()
    totals, count = list[int](), 0
    for lines, cells in blocks:
        read = {name: cells[k] for name, k in header.positions.items()}
        totals += (count + row for row in skipped.total_rows(header, read, cells))
        count += len(lines)
        for k in header.watched:
            _check_units(cells[k], header, k, source, lines)
        if "" in cells[lead]:
            rows = zip(lines, zip(*cells, strict=True), strict=True)
            with_text |= {n for n, row in rows if row[lead] == "" and skipped.holds_text(row)}
        for name, k in header.positions.items():
            label = name not in header.layout.decimals
            columns[name] += map(shared.setdefault, cells[k], cells[k]) if label else cells[k]
        places.append(np.fromiter(lines, np.int64, len(lines)))
    table = Table(source, header, columns, "line", np.concatenate(places), point_by_default, False)
    _warn_of(table, totals, _SUMS_UP)
    table = _without(table, totals)
    table = _without(table, skipped.repeated_headers(header, table.columns))
    commented = skipped.commented_rows(header, table.columns)
    _warn_of(table, commented, "a row that begins with # is a comment, though it holds numbers")
    rest = _without(table, commented)
    table = _without_blanks(rest, lambda row: rest.places[row] in with_text)
    unbroken = bool((np.diff(table.places) == 1).all())
    return replace(table, is_whole=unbroken and len(header.positions) == header.width)


def _without_blanks(table: Table, has_text: Callable[[int], bool]) -> Table:
    """Drop the rows that are empty in every column read. `has_text` looks at all of a row."""
    blank = skipped.blank_rows(table.header, table.columns)
    names = ", ".join(table.layout.required)
    _warn_of(table, list(filter(has_text, blank)), f"there is text, but not in the columns {names}")
    return _without(table, blank)


def _without(table: Table, rows: list[int]) -> Table:
    keep = np.ones(len(table), dtype=bool)
    keep[rows] = False
    return table.select(keep)


def _warn_of(table: Table, rows: list[int], reason: str) -> None:
    skipped.warn(table.source, table.word, table.places[rows].tolist(), reason)


def _check_units(
    cells: Sequence[Cell], header: Header, column: int, source: str, lines: Sequence[int] | None
) -> None:
    """Refuse a column of units under another name, whose numbers would be misread."""
    if units := header.layout.units.misread(set(cells)):
        row, name = min(map(cells.index, units)), header.names[column][:30]
        advice = header.layout.unit_advice
        cause = f"the column {name!r} holds {cells[row]!r} but would be ignored: {advice}"
        raise InputError(cause, source, lines[row] if lines else None)


def _check_size(rows: int, source: str) -> None:
    if rows > MAX_ROWS:
        raise InputError(f"the table has more than {MAX_ROWS:,} rows, which is the limit", source)


def plain_numbers(cells: list[Any], point_by_default: bool) -> RealArray | None:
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
