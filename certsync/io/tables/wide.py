"""A wide table: one row per time, and one column per name in a given list.

It is read once, in pieces. Its rows wait on a shelf, and come back in the order of their times.
"""

import warnings
from array import array
from collections.abc import Callable, Collection, Iterable, Iterator, Sequence
from itertools import islice
from operator import itemgetter
from typing import Any, NamedTuple

import numpy as np

from certsync._arrays import RealArray
from certsync.errors import CertsyncWarning, InputError
from certsync.io.tables import delimited
from certsync.io.tables.cells import Cell, Moment, as_cell, is_number, shown
from certsync.io.tables.frames import Labelled, frame_cells, is_frame, labelled
from certsync.io.tables.header import may_be_label, starts_comment
from certsync.io.tables.instants import scale
from certsync.io.tables.parquet import ParquetFile, is_parquet
from certsync.io.tables.pieces import ONE_SUBJECT
from certsync.io.tables.reading import Table, file_name, is_workbook, large_text, parquet_on_disk
from certsync.io.tables.shelf import Shelf
from certsync.io.tables.skipped import is_blank, says_total
from certsync.io.tables.time_columns import Label, split_by_time
from certsync.io.tables.wide_cells import Numbers
from certsync.io.tables.wide_header import NameFinder, WideHeader
from certsync.io.text import decode, read_bytes

_BATCH_CELLS, _MOST_PLACES = 50_000, 5
_SUMS_UP = "sums up the others"
_TIME_TWICE = (
    "has the time of an earlier one. Each is a snapshot, and all keep the table's order; "
    "if the clocks were set back, a zone such as +01:00 tells them apart"
)


class Row(NamedTuple):
    place: Any  # its line, or its index in a DataFrame
    values: RealArray  # per name; NaN for an empty cell, for a name with no column, and for a word
    words: list[Cell]  # the cells of the names whose columns hold words
    fault: str | None  # why it cannot be used


class Unit(NamedTuple):
    """What the table itself says of a column's unit."""

    name: int
    text: str
    line: int | None


class WideTable:
    """The rows of a text file, a workbook, a Parquet file or a DataFrame.

    The columns of the names in `worded`, by position, are not read as numbers. With `lenient`, a
    cell that is missing or no number counts as empty, and does not spoil its row.
    """

    def __init__(
        self,
        source: Any,
        names: Sequence[str],
        worded: Collection[int],
        is_unit: Callable[[str], bool],
        lenient: bool,
    ) -> None:
        self.source = "DataFrame" if is_frame(source) else file_name(source)
        self.units: list[Unit] = []
        self._names, self._worded, self._is_unit = names, sorted(worded), is_unit
        self._finder, self._lenient = NameFinder(names, is_unit, lenient), lenient
        self._shelf, self._shelved, self._places = Shelf(), array("q"), list[Any]()
        self._word, self._doubts = "line", dict[str, tuple[int, list[Any]]]()
        if is_frame(source):
            self._read_frames(labelled([source]))
        elif file := parquet_on_disk(source):
            self._read_frames(labelled(file.pieces(), file.has_index))
        else:
            self._read_file()
        if not self._places:
            raise InputError("the table has no readings below its header", self.source)
        self.times, self._order = self._in_order()
        self._warn()

    def __iter__(self) -> Iterator[Row]:
        return map(self._row, self._order)

    def error(self, place: Any, cause: str) -> InputError:
        if self._word == "line":
            return InputError(cause, self.source, place)
        return InputError(cause, f"{self.source}, {self._word} {place}")

    def _row(self, number: int) -> Row:
        return Row(self._places[number], *self._shelf.get(self._shelved[number]))

    def _read_file(self) -> None:
        name = self.source
        text: delimited.Text | None = large_text(name)
        if text is None:
            if is_workbook(data := read_bytes(name), name):
                from certsync.io.tables.workbook import read_sheet

                header, rows = read_sheet(data, name, self._finder, None)
                self._begin(header, point_by_default=False)
                self._read_rows(rows)
                return
            if is_parquet(data):
                file = ParquetFile(name, data)
                self._read_frames(labelled(file.pieces(), file.has_index))
                return
            text = delimited.in_chunks(decode(data, name))
        header, delimiter = delimited.find_header(text, name, self._finder)
        self._begin(header, point_by_default=delimiter == ",")
        self._read_rows(delimited.records(text, header.line or 0, delimiter, name))

    def _begin(self, header: Any, point_by_default: bool) -> None:
        self._header: WideHeader = header
        self._point_by_default = point_by_default
        self._times: dict[str, list[Cell]] = {name: [] for name in header.positions}
        self._numbered = [name for name in header.columns if name not in self._worded]
        self._first_times: list[Cell] = []
        self._numbers = Numbers(point_by_default)
        self.units += (Unit(name, text, header.line) for name, text in header.units.items())

    def _read_rows(self, rows: Iterable[tuple[int, list[Any]]]) -> None:
        header = self._header
        numbered = _picker([header.columns[name] for name in self._numbered])
        data = self._data(rows)
        while batch := list(islice(data, _BATCH_CELLS // header.width + 1)):
            lines, cells, counts = zip(*batch, strict=True)
            faults: dict[int, str] = {}
            for row, count in enumerate(counts):
                if count < header.width and self._lenient:
                    self._doubt("has too few cells, and the last count as empty", lines[row])
                elif count < header.width:  # cut short, or a cell is lost and the rest have moved
                    faults[row] = (
                        f"the row has {count} cells, the header {header.width}. If only empty ones "
                        "at its end are missing, skip_unusable=True (--skip-unusable) accepts it"
                    )
            values = self._convert(lines, list(map(numbered, cells)), self._numbered, faults)
            self._keep(lines, values, faults, lambda k, rows=cells: [row[k] for row in rows])

    def _data(self, rows: Iterable[tuple[int, list[Any]]]) -> Iterator[tuple[int, list[Cell], int]]:
        """The rows that are snapshots: each line, its cells padded, and how many it had."""
        header = self._header
        for line, given in rows:
            cells = given + [""] * (header.width - len(given))
            if reason := self._reason_to_skip(line, cells):
                self._doubt(f"{reason}, and is skipped", line)
            if reason is not None:
                continue
            if any(str(cell).strip() for cell in cells[len(header.names) :]):
                cause = f"the row has {len(cells)} cells, the header {header.width}"
                raise self.error(line, f"{cause}: with decimal commas, separate by semicolons")
            self._first_times = self._first_times or [cells[k] for k in header.positions.values()]
            yield line, cells, len(given)

    def _reason_to_skip(self, line: int, cells: list[Cell]) -> str | None:
        """None for a snapshot, and "" for a row that surely holds no readings."""
        header, first = self._header, cells[0]
        times = [cells[k] for k in header.positions.values()]
        has_numbers = any(is_number(cells[k]) for k in header.columns.values())
        if isinstance(first, str) and starts_comment(first):
            if not has_numbers:
                return ""
            if not (may_be_label(first) and 0 in header.positions.values()):
                return "begins with #"
        may_be_header = not has_numbers or times == header.time_titles
        if may_be_header and self._finder.is_repeat(header, cells, self.source, line):
            return ""
        if not has_numbers and not any(map(_is_instant, times)):
            is_known = self._gives_units(line, cells) or all(map(is_blank, cells))
            return "" if is_known else "has text but no time and no number"
        return _SUMS_UP if self._is_total([first, *times]) else None

    def _gives_units(self, line: int, cells: list[Cell]) -> bool:
        """Whether it does. They are then added to `units`."""
        texts = ((n, str(cells[k]).strip().strip("[]()")) for n, k in self._header.columns.items())
        units = [Unit(name, text, line) for name, text in texts if text and self._is_unit(text)]
        self.units += units
        return bool(units)

    def _is_total(self, labels: Sequence[Cell]) -> bool:
        """Only among times that are dates or numbers: elsewhere "max" may name a snapshot."""
        return any(map(says_total, labels)) and any(map(_is_instant, self._first_times))

    def _read_frames(self, frames: Iterable[Labelled]) -> None:
        for number, (whole, self._word) in enumerate(frames):
            if not number:
                titles = [as_cell(title) for title in whole.columns]
                header = self._finder.checked(self._finder.best([(None, titles)]), self.source)
                self._begin(header, point_by_default=True)
            step = _BATCH_CELLS // header.width + 1
            for start in range(0, len(whole), step):
                self._read_frame(self._without_totals(whole.iloc[start : start + step]))

    def _without_totals(self, frame: Any) -> Any:
        columns = (frame_cells(frame.iloc[:, k], True) for k in self._header.positions.values())
        times = list(zip(*columns, strict=True))
        self._first_times = self._first_times or list(times[0])
        totals = np.array(list(map(self._is_total, times)))
        for place in frame.index[totals]:
            self._doubt(f"{_SUMS_UP}, and is skipped", place)
        return frame[~totals] if totals.any() else frame

    def _read_frame(self, frame: Any) -> None:
        header, places = self._header, frame.index.tolist()
        names, columns = np.array(self._numbered, dtype=int), header.columns
        position = np.array([columns[name] for name in self._numbered], dtype=int)
        plain = np.array([dtype.kind in "iuf" for dtype in frame.dtypes])[position]
        values, faults = np.empty((len(frame), len(names))), dict[int, str]()
        values[:, plain] = frame.iloc[:, position[plain]].to_numpy(np.float64, na_value=np.nan)
        if len(frame) and not plain.all():
            cells = zip(
                *(frame_cells(frame.iloc[:, k], False) for k in position[~plain]), strict=True
            )
            values[:, ~plain] = self._convert(places, list(cells), names[~plain].tolist(), faults)
        times = header.positions.values()
        self._keep(places, values, faults, lambda k: frame_cells(frame.iloc[:, k], k in times))

    def _convert(
        self,
        places: Sequence[Any],
        rows: Sequence[Sequence[Cell]],
        names: Sequence[int],
        faults: dict[int, str],
    ) -> RealArray:
        """The numbers in these cells of these names. The rows that have others go to `faults`."""
        values, flagged, unreadable, in_degrees = self._numbers.of(rows)
        signed = {Unit(names[column], "\u00b0", None) for column in in_degrees}
        self.units += sorted(signed.difference(self.units))
        for row, mark in flagged.items():
            text = shown(mark) if isinstance(mark, str) else "an error"
            what = f"has {text} for a reading, a mark of bad quality that counts as empty"
            self._doubt(what, places[row])
        for row, (column, cause) in unreadable.items():
            if self._lenient:
                self._doubt("has a cell that is no number, which counts as empty", places[row])
            elif row not in faults:
                faults[row] = (
                    f"in the column {shown(self._names[names[column]])}, {cause}; "
                    "skip_unusable=True (--skip-unusable) takes such a cell for an empty one"
                )
        return values

    def _keep(
        self,
        places: Sequence[Any],
        numbers: RealArray,
        faults: dict[int, str],
        column: Callable[..., list[Cell]],
    ) -> None:
        """Shelve some rows. `column` gives their cells at a position."""
        header, empty = self._header, [""] * len(places)
        times = {name: column(k) for name, k in header.positions.items()}
        words = [column(header.columns[n]) if n in header.columns else empty for n in self._worded]
        values = np.full((len(places), len(self._names)), np.nan)
        values[:, self._numbered] = numbers
        for row, place in enumerate(places):
            if all(is_blank(cells[row]) for cells in times.values()):
                if row in faults or not np.isnan(values[row]).all():
                    raise self.error(place, "the row has readings but no time")
                continue
            for name, cells in times.items():
                self._times[name].append(cells[row])
            self._places.append(place)
            item = values[row], [cells[row] for cells in words], faults.get(row)
            self._shelved.append(self._shelf.put(item))

    def _in_order(self) -> tuple[list[Label], list[int]]:
        """Each snapshot's time and its row."""
        header, places = self._header, np.array(self._places, dtype=object)
        times = Table(
            self.source, header, self._times, self._word, places, self._point_by_default, False
        )
        if header.is_guessed and not _is_instant(first := self._times["time"][0], numbers=False):
            cause = f"the header has no column 'time', and {shown(first)} in the first is no date"
            raise InputError(cause, self.source, header.line)
        found: list[tuple[Label, int]] = []
        twice = False
        for time, rows in split_by_time(times, ONE_SUBJECT):
            kept: dict[Any, int] = {}
            for row in rows.tolist():
                if kept.setdefault(self._content(row) if len(rows) > 1 else None, row) != row:
                    self._doubt("repeats an earlier row, and is skipped", places[row])
            for row in list(kept.values())[1:]:
                twice = True
                self._doubt(_TIME_TWICE, places[row])
            found += ((time, row) for row in kept.values())
        if twice:
            found.sort(key=itemgetter(1))
        return [time for time, _ in found], [row for _, row in found]

    def _content(self, number: int) -> tuple[Any, ...]:
        row = self._row(number)
        return row.values.tobytes(), *row.words, row.fault

    def _doubt(self, what: str, place: Any) -> None:
        """Note what a row does, for a warning."""
        count, first = self._doubts.get(what, (0, []))
        self._doubts[what] = count + 1, [*first, place][:_MOST_PLACES]

    def _warn(self) -> None:
        for what, (count, first) in self._doubts.items():
            more = f" and {count - len(first)} more" if count > len(first) else ""
            where = f"{self._word} {', '.join(map(str, first))}{more}"
            warnings.warn(f"{self.source}, {where}: the row {what}", CertsyncWarning, stacklevel=2)


def _picker(positions: list[int]) -> Callable[[list[Cell]], Sequence[Cell]]:
    if len(positions) > 1:
        return itemgetter(*positions)
    return lambda cells: [cells[k] for k in positions]


def _is_instant(cell: Cell, numbers: bool = True) -> bool:
    found = scale(cell.text if isinstance(cell, Moment) else str(cell))
    return bool(found) and (numbers or found != "number")
