"""The records of a text table: its separator, its quoting, and rows that are out of line."""

import csv
import io
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain, islice
from operator import itemgetter

from certsync.errors import InputError
from certsync.io import limits
from certsync.io.tables.cells import is_number
from certsync.io.tables.header import HEADER_ROWS, Block, Header, Layout, Rows, best_header, checked

_CHUNK = 1 << 18  # characters


def find_header(text: str, source: str, layouts: Sequence[Layout]) -> tuple[Header, str]:
    """The header and the separator."""
    if not text or text.isspace():
        raise InputError("the file is empty", source)
    top = list(islice(_lines(text, 0), HEADER_ROWS))
    candidates = []
    for delimiter in ",;\t|":
        lines = ((n, _split(line, delimiter)) for n, line in enumerate(top, 1))
        if found := best_header(lines, layouts):
            candidates.append((len(found.missing), -len(found.positions), delimiter, found))
    *_, delimiter, best = min(candidates, key=itemgetter(0, 1), default=(0, 0, ",", None))
    return checked(best, layouts, source), delimiter


def blocks(text: str, header: Header, delimiter: str, strict: bool, source: str) -> Iterator[Block]:
    """The rows below the header. With `strict`, faulty quoting raises csv.Error."""
    line = header.line or 0
    start = sum(map(len, islice(_lines(text, 0), line)))

    def carefully(lines: Iterable[str], line: int) -> Iterator[Block]:
        records = _records(lines, line, delimiter, strict, source)
        return header.blocks(_aligned(records, header, delimiter, source))

    if text.find('"', start) >= 0:  # a cell may then span lines, and chunks
        yield from carefully(_lines(text, start), line)
        return
    for chunk in _chunks(text, start):
        count = chunk.count("\n")
        if columns := _regular(chunk, header.width, delimiter):
            yield range(line + 1, line + 1 + count), columns
        else:
            yield from carefully(io.StringIO(chunk), line)
        line += count


def _chunks(text: str, start: int) -> Iterator[str]:
    """The text from `start` on, in pieces of whole lines."""
    while start < len(text):
        end = text.find("\n", start + _CHUNK) + 1 or len(text)
        yield text[start:end]
        start = end


def _lines(text: str, start: int) -> Iterator[str]:
    return chain.from_iterable(map(io.StringIO, _chunks(text, start)))


def _regular(chunk: str, width: int, delimiter: str) -> list[list[str]] | None:
    """The columns of unquoted lines, all at once, if each has `width` cells and no padding."""
    lines, marked = chunk.count("\n"), delimiter + chunk.replace("\n", f"{delimiter}\n{delimiter}")
    if len(chunk) > 2 * _CHUNK or f"{delimiter} " in marked or "\n#" in "\n" + chunk:
        return None
    cells = marked.split(delimiter)[1:-1]
    if len(cells) != lines * (width + 1) or cells[width :: width + 1].count("\n") != lines:
        return None
    return [cells[k :: width + 1] for k in range(width)] if chunk.endswith("\n") else None


def _split(line: str, delimiter: str) -> list[str]:
    try:
        return next(csv.reader([line[:100_000]], delimiter=delimiter, skipinitialspace=True))
    except csv.Error:
        return []


def _records(
    lines: Iterable[str], line: int, delimiter: str, strict: bool, source: str
) -> Iterator[tuple[int, list[str]]]:
    """Each record with the line on which it starts; `line` lines precede the first."""
    offset, size = line, 0

    def limited() -> Iterator[str]:
        """Quotes can join any number of short lines into one record."""
        nonlocal size
        for text in lines:
            if (size := size + len(text)) > limits.MAX_LINE_BYTES:
                raise csv.Error
            yield text

    reader = csv.reader(limited(), delimiter=delimiter, skipinitialspace=True, strict=strict)
    try:
        for record in reader:
            size = 0
            if not strict and any("\n" in cell for cell in record):
                raise csv.Error
            if strict and offset + reader.line_num > line + 1 and _holds_row(record, delimiter):
                raise csv.Error
            yield line + 1, record
            line = offset + reader.line_num
    except csv.Error:
        if strict:
            raise
        cause = "a quotation mark is not closed, or a cell is far too long"
        raise InputError(cause, source, line + 1) from None


def _holds_row(record: list[str], delimiter: str) -> bool:
    """Whether a cell with line breaks looks like rows caught between two stray quotes."""
    row = max(len(record) - 1, 2)  # so many separators
    for cell in record:
        _, *lines = cell.split("\n")
        if any(line.count(delimiter) >= row for line in lines):
            return True
        # Ditto marks in one column catch the end of one row and the beginning of the next.
        if lines and cell.count(delimiter) >= row and any(map(is_number, cell.split(delimiter))):
            return True
    return False


def _aligned(
    records: Iterable[tuple[int, list[str]]], header: Header, delimiter: str, source: str
) -> Rows:
    """Pad short rows, and refuse those that a separator inside a cell has shifted."""
    width, named, positions = len(header.names), header.width, header.positions
    after = max(positions[name] for name in header.layout.decimals) + 1
    for line, record in records:
        if len(record) > named and not header.is_comment(record):
            split = delimiter == "," and record[after].strip().isdecimal()
            if split or any(cell.strip() for cell in record[width:]):
                advice = (
                    ": with decimal commas, separate the columns by semicolons" if split else ""
                )
                cause = f"the row has {len(record)} cells, the header {named}{advice}"
                raise InputError(cause, source, line)
        if not any(record):
            continue
        if len(record) < named:
            record += [""] * (named - len(record))
        yield line, record
