"""Excel workbooks (.xlsx), through openpyxl."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from pathlib import Path
from typing import Any

from certsync.errors import InputError
from certsync.io.cells import Cell, Unreadable, as_cell
from certsync.io.header import HEADER_ROWS, Header, Layout, best_header, checked

MAX_SHEET_ROWS = 1_048_576  # the format's own limit
MAX_UNPACKED_BYTES = 1 << 29

_FORMULA = Unreadable(
    "is a formula with no saved result: open the workbook in a spreadsheet program, "
    "recalculate it and save it"
)
_MERGED = re.compile(rb'mergeCell ref="([A-Z]{1,3})(\d{1,7}):\1(\d{1,7})"')


def read_sheet(
    data: bytes, source: str, layouts: Sequence[Layout], name: str | None
) -> tuple[Header, list[tuple[int, list[Cell]]]]:
    """The header and the numbered rows of the named sheet, or of the only one that fits."""
    try:
        with warnings.catch_warnings(), zipfile.ZipFile(io.BytesIO(data)) as archive:
            warnings.simplefilter("ignore")  # openpyxl's notes on styles and extensions
            if "[Content_Types].xml" not in archive.namelist():
                raise InputError("this archive is not an .xlsx workbook: save it as one", source)
            if sum(entry.file_size for entry in archive.infolist()) > MAX_UNPACKED_BYTES:
                limit = MAX_UNPACKED_BYTES >> 20
                raise InputError(f"the workbook unpacks to more than {limit} MiB", source)
            return _read(data, archive, source, layouts, name)
    except InputError:
        raise
    except Exception as error:  # zipfile, zlib, the XML parser and openpyxl share no base class
        raise InputError(f"cannot read the workbook: {error}", source) from error


def write_sheet(path: Path, rows: Iterable[Sequence[Any]]) -> None:
    from openpyxl import Workbook
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell

    book = Workbook(write_only=True)
    sheet = book.create_sheet()

    def typed(value: Any) -> Any:
        # Left to itself, openpyxl keeps 16 digits of a float and makes a formula of "=text".
        if not isinstance(value, str | float):
            return value
        cell = WriteOnlyCell(sheet, ILLEGAL_CHARACTERS_RE.sub("\ufffd", str(value)))
        cell.data_type = "s" if isinstance(value, str) else "n"
        return cell

    for row in rows:
        sheet.append([typed(value) for value in row])
    book.save(path)


def _read(
    data: bytes, archive: zipfile.ZipFile, source: str, layouts: Sequence[Layout], name: str | None
) -> tuple[Header, list[tuple[int, list[Cell]]]]:
    from openpyxl import load_workbook
    from openpyxl.utils import column_index_from_string

    book = load_workbook(io.BytesIO(data), read_only=True, data_only=True)
    sheet, header = _choose(book.worksheets, source, layouts, name)
    first, width = (header.line or 0) + 1, len(header.names)
    markup = archive.read(sheet._worksheet_path)
    rows = [list(map(_cell, row)) for row in _rows(sheet, first, width, source)]

    if re.search(rb"<(\w+:)?f[ >/]", markup):
        # Libraries that cannot calculate save no result, or a 0 and a request to recalculate.
        stale = re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml"))
        formulas = load_workbook(io.BytesIO(data), read_only=True)[sheet.title]
        pairs = zip(*(_rows(s, first, width, source) for s in (formulas, sheet)), strict=True)
        for row, (written, saved) in zip(rows, pairs, strict=True):
            for k, (formula, result) in enumerate(zip(written, saved, strict=True)):
                absent = result.value is None and result.data_type != "str"
                if formula.data_type == "f" and (absent or (stale and result.value == 0)):
                    row[k] = _FORMULA

    filled = 0  # cells merged down a column all show the top one's value
    for letters, top, bottom in _MERGED.findall(markup):
        k, start = column_index_from_string(letters.decode()) - 1, int(top) - first
        if k < width and start >= 0 and filled <= len(rows) * width:
            for row in rows[start + 1 : max(int(bottom) - first + 1, 0)]:
                row[k], filled = rows[start][k], filled + 1
    return header, list(enumerate(rows, first))


def _choose(
    sheets: list[Any], source: str, layouts: Sequence[Layout], name: str | None
) -> tuple[Any, Header]:
    chosen = [s for s in sheets if (s.title == name if name else s.sheet_state == "visible")]
    if not chosen:
        titles = ", ".join(repr(sheet.title) for sheet in sheets)
        wanted = f"sheet {name!r}" if name else "visible sheet"
        raise InputError(f"the workbook has no {wanted}; it has {titles}", source)
    found = []
    for sheet in chosen:
        sheet.reset_dimensions()  # some programs declare too few
        top = islice(sheet.iter_rows(values_only=True), HEADER_ROWS)
        if header := best_header(enumerate(([*map(as_cell, row)] for row in top), 1), layouts):
            found.append((sheet, header))
    if len(full := [sheet.title for sheet, header in found if not header.missing]) > 1:
        cause = f"the sheets {', '.join(map(repr, full))} each hold such a table: save one alone"
        raise InputError(cause + ", or in Python name it with sheet=", source)
    sheet, best = min(found, key=lambda pair: len(pair[1].missing), default=(None, None))
    return sheet, checked(best, layouts, source)


def _rows(sheet: Any, first: int, width: int, source: str) -> Iterator[Sequence[Any]]:
    sheet.reset_dimensions()
    for line, row in enumerate(sheet.iter_rows(min_row=first, max_col=width), first):
        if line > MAX_SHEET_ROWS:
            raise InputError(f"a sheet cannot have more than {MAX_SHEET_ROWS:,} rows", source)
        yield row


def _cell(cell: Any) -> Cell:
    if cell.value is None:
        return ""
    if cell.data_type == "e":
        return Unreadable(f"is the spreadsheet error {cell.value}")
    if cell.data_type == "n" and re.search(r"[0#] ?%", cell.number_format or ""):
        return Unreadable(f"is the percentage {cell.value:.2%}: give a plain number in its unit")
    return as_cell(cell.value)
