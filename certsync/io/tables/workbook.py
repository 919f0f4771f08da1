"""Excel workbooks (.xlsx), through openpyxl."""

import copy
import io
import re
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from contextlib import suppress
from itertools import pairwise
from pathlib import Path
from typing import Any

from certsync.errors import InputError
from certsync.io.quiet import without_warnings
from certsync.io.tables import skipped, strict
from certsync.io.tables.cells import Cell, Unreadable, as_cell
from certsync.io.tables.header import HEADER_ROWS, Finder, Header

MAX_SHEET_ROWS = 1_048_576  # the format's own limit
MAX_UNPACKED_BYTES = 512 << 20
MAX_CELLS = 50_000_000
_MAX_RATIO = 100  # real sheets shrink about tenfold
_SMALL_BYTES = 8 << 20  # so little may be packed at any ratio

_FORMULA = Unreadable(
    "is a formula with no saved result: open the workbook in a spreadsheet program, "
    "recalculate it and save it"
)
_ROW = re.compile(rb'<(?:\w+:)?row\b[^>]{0,400}? r="(\d{1,9})"')
_COLUMN = re.compile(rb'<(?:\w+:)?c(?: r="([A-Z]{1,3})|[ >])')
_MERGED = re.compile(rb'mergeCell ref="([A-Z]{1,3})(\d{1,7}):\1(\d{1,7})"')
# What XML cannot hold is spelled as in _x001B_, and so is the underscore that begins such a text.
_TO_ESCAPE = re.compile(r"[\x00-\x08\x0b-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")
_ESCAPED = re.compile(r"_x(00[01][0-9A-F]|FFF[EF]|005F)_")
_LONG = 10**15  # spreadsheets keep 15 digits of a number

NumberedRows = dict[int, list[Cell]]


def read_sheet(
    data: bytes, source: str, finder: Finder, name: str | None
) -> tuple[Header, list[tuple[int, list[Cell]]]]:
    """The header and the numbered rows of the named sheet, or of the only one that fits."""
    try:
        with without_warnings():  # openpyxl's notes on styles and extensions
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                _check_archive(archive, len(data), source)
                data = strict.as_ordinary(archive) if strict.is_strict(archive) else data
            header, rows, stray = _read(data, source, finder, name)
    except InputError:
        raise
    except Exception as error:  # zipfile, zlib, the XML parser and openpyxl share no base class
        reason = str(error).partition("\n")[0][:200]
        raise InputError(f"the workbook is damaged ({reason})", source) from error
    skipped.warn(source, "line", stray, "its cells all lie right of the last column with a title")
    return header, list(rows.items())


def write_sheet(path: Path, rows: Iterable[Sequence[Any]], name: str) -> None:
    from openpyxl import Workbook
    from openpyxl.cell.cell import WriteOnlyCell

    book = Workbook(write_only=True)
    sheet = book.create_sheet()

    def typed(value: Any) -> Any:
        # Left to itself, openpyxl keeps 16 digits of a number and makes a formula of "=text".
        if isinstance(value, str) or (isinstance(value, int) and abs(value) >= _LONG):
            cell = WriteOnlyCell(sheet, _escaped(str(value)))
            cell.data_type = "s"
        elif isinstance(value, float):
            cell = WriteOnlyCell(sheet, str(value))
            cell.data_type = "n"
        else:
            return value
        return cell

    try:
        for line, row in enumerate(rows, 1):
            if line > MAX_SHEET_ROWS:
                cause = "the table has more rows than a sheet holds: use .csv or .parquet"
                raise InputError(cause, name)
            sheet.append([typed(value) for value in row])
        book.save(packed := io.BytesIO())  # an archive that meets a full disk is left open
    except BaseException:
        _abandon(sheet)
        raise
    path.write_bytes(packed.getbuffer())


def _abandon(sheet: Any) -> None:
    """End a sheet's temporary file. Left to the garbage collector, it prints a traceback."""
    for part, step in ("_rows", "close"), ("_writer", "close"), ("_writer", "cleanup"):
        with suppress(Exception):
            getattr(getattr(sheet, part), step)()


def _escaped(text: str) -> str:
    whole = text.encode(errors="replace").decode()  # half of a surrogate pair is no character
    return _TO_ESCAPE.sub(lambda found: f"_x{ord(found[0]):04X}_", whole)


def _value(value: object) -> Cell:
    if isinstance(value, str) and "_x" in value:
        return _ESCAPED.sub(lambda found: chr(int(found[1], 16)), value)
    return as_cell(value)


def _check_archive(archive: zipfile.ZipFile, size: int, source: str) -> None:
    """Refuse a decompression bomb before any of it is parsed."""
    entries = archive.infolist()
    usual = all(e.compress_type in (zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED) for e in entries)
    if not usual or "[Content_Types].xml" not in archive.namelist():
        raise InputError("this archive is not an .xlsx workbook: save it as one", source)
    limit = min(MAX_UNPACKED_BYTES, max(_MAX_RATIO * size, _SMALL_BYTES))
    declared, unpacked = sum(entry.file_size for entry in entries), 0
    for entry in map(copy.copy, entries):
        entry.file_size = limit + 1  # the declared size may be false
        with archive.open(entry) as part:
            while max(declared, unpacked) <= limit and (chunk := part.read(1 << 20)):
                unpacked += len(chunk)
    if max(declared, unpacked) > limit:
        cause = f"the workbook unpacks to more than {limit >> 20} MiB, the limit for its size"
        raise InputError(cause + ": save the table as CSV", source)


def _read(
    data: bytes, source: str, finder: Finder, name: str | None
) -> tuple[Header, NumberedRows, list[int]]:
    """The header, the rows below it, and the lines that have cells only beside the table."""
    from openpyxl import load_workbook
    from openpyxl.utils import column_index_from_string

    archive = zipfile.ZipFile(io.BytesIO(data))
    book = load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    sheet, header = _choose(book.worksheets, source, finder, name)
    first, width = (header.line or 0) + 1, header.width
    markup = _markup(archive, sheet)
    numbers = map(int, _ROW.findall(markup))
    if any(below <= above for above, below in pairwise(numbers)):  # openpyxl would skip them
        raise ValueError("its rows are out of order, or numbered twice")
    rows = {line: list(map(_cell, row)) for line, row in _rows(sheet, first, width, source)}

    if re.search(rb"<(\w+:)?f[ >/]", markup):
        # Libraries that cannot calculate save no result, or a 0 and a request to recalculate.
        stale = re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml"))
        formulas = load_workbook(io.BytesIO(data), read_only=True)[sheet.title]
        pairs = zip(*(_rows(s, first, width, source) for s in (formulas, sheet)), strict=True)
        for (line, written), (_, saved) in pairs:
            for k, (formula, result) in enumerate(zip(written, saved, strict=True)):
                absent = result.value is None and result.data_type != "str"
                if formula.data_type == "f" and (absent or (stale and result.value == 0)):
                    rows[line][k] = _FORMULA

    last = max(rows, default=0)
    room = last * width
    for letters, top, bottom in _MERGED.findall(markup):  # their cells all show the top one's value
        k = column_index_from_string(letters.decode()) - 1
        if k < width and int(top) in rows:
            lines = range(int(top) + 1, min(int(bottom), last) + 1)
            if (room := room - len(lines)) < 0:
                raise ValueError("merged ranges overlap")
            for line in filter(rows.__contains__, lines):
                rows[line][k] = rows[int(top)][k]
    columns = set(_COLUMN.findall(markup))  # a cell need not name its column
    if all(letters and column_index_from_string(letters.decode()) <= width for letters in columns):
        return header, rows, []
    return header, rows, _beside(sheet, first, width, rows)


def _beside(sheet: Any, first: int, width: int, rows: NumberedRows) -> list[int]:
    """The lines that are empty under the titles, but not further right."""
    right = sheet.iter_rows(min_row=first, min_col=width + 1, values_only=True)
    return [
        line
        for line, cells in enumerate(right, first)
        if all(map(skipped.is_blank, rows.get(line, ())))
        and not all(skipped.is_blank(as_cell(cell)) for cell in set(cells))
    ]


def _markup(archive: zipfile.ZipFile, sheet: Any) -> bytes:
    """A sheet's XML. In read-only mode openpyxl has no public way to it, or to merged cells."""
    return archive.read(sheet._worksheet_path)


def _choose(sheets: list[Any], source: str, finder: Finder, name: str | None) -> tuple[Any, Header]:
    chosen = [s for s in sheets if (s.title == name if name else s.sheet_state == "visible")]
    if not chosen:
        titles = ", ".join(repr(sheet.title) for sheet in sheets)
        wanted = f"sheet {name!r}" if name else "visible sheet"
        raise InputError(f"the workbook has no {wanted}; it has {titles}", source)
    found = []
    for sheet in chosen:
        sheet.reset_dimensions()  # some programs declare too few
        top = sheet.iter_rows(max_row=HEADER_ROWS, values_only=True)
        if header := finder.best(enumerate(([*map(_value, row)] for row in top), 1)):
            found.append((sheet, header))
    if len(full := [sheet.title for sheet, header in found if not header.missing]) > 1:
        cause = f"the sheets {', '.join(map(repr, full))} each hold such a table: save one alone"
        raise InputError(cause + ", or in Python name it with sheet=", source)
    sheet, best = min(found, key=lambda pair: len(pair[1].missing), default=(None, None))
    return sheet, finder.checked(best, source)


def _rows(sheet: Any, first: int, width: int, source: str) -> Iterator[tuple[int, Sequence[Any]]]:
    """The numbered rows that the file stores; openpyxl also makes up those in between."""
    from openpyxl.cell.read_only import EMPTY_CELL

    sheet.reset_dimensions()
    absent, cells = None, 0
    for line, row in enumerate(sheet.iter_rows(min_row=first, max_col=width), first):
        if line > MAX_SHEET_ROWS:
            raise InputError(f"a sheet cannot have more than {MAX_SHEET_ROWS:,} rows", source)
        if row is absent:
            continue
        if (cells := cells + width) > MAX_CELLS:
            raise InputError(f"the sheet has more than {MAX_CELLS:,} cells, the limit", source)
        if all(cell is EMPTY_CELL for cell in row):
            absent = row  # one tuple stands for every missing row
        else:
            yield line, row


def _cell(cell: Any) -> Cell:
    if cell.value is None:
        return ""
    if cell.data_type == "e":
        return Unreadable(f"is the spreadsheet error {cell.value}")
    if cell.data_type == "n" and re.search(r"[0#] ?%", cell.number_format or ""):
        return Unreadable(f"is the percentage {cell.value:.2%}: give a plain number in its unit")
    return _value(cell.value)
