"""The records of a text table: its separator, its quoting, and rows that are out of line."""

import csv
import io
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from operator import itemgetter

from certsync.errors import InputError
from certsync.io import limits
from certsync.io.tables.cells import is_number
from certsync.io.tables.header import HEADER_ROWS, Block, Finder, Header, Rows

_CHUNK = 1 << 18  # characters

Text = Iterable[str]  # in chunks of whole lines; it may be gone through several times


def in_chunks(text: str) -> Text:
    chunks, start = [], 0
    while start < len(text):
        end = text.find("\n", start + _CHUNK) + 1 or len(text)
        chunks.append(text[start:end])
        start = end
    return chunks


def find_header(text: Text, source: str, finder: Finder) -> tuple[Header, str]:
    """The header and the separator."""
    if not any(chunk.strip() for chunk in text):
        raise InputError("the file is empty", source)
    top = [line[: finder.longest_line] for line in islice(_lines(text, 0), HEADER_ROWS)]
    candidates = []
    for delimiter in ",;\t|":
        lines = ((n, _split(line, delimiter)) for n, line in enumerate(top, 1))
        if found := finder.best(lines):
            candidates.append((len(found.missing), -len(found.positions), delimiter, found))
    *_, delimiter, best = min(candidates, key=itemgetter(0, 1), default=(0, 0, ",", None))
    return finder.checked(best, source), delimiter


def blocks(text: Text, header: Header, delimiter: str, source: str) -> Iterator[Block]:
    """The rows below the header."""

    def carefully(rows: Iterable[tuple[int, list[str]]]) -> Iterator[Block]:
        return header.blocks(_aligned(rows, header, delimiter, source))

    line = header.line or 0
    for chunk in _below(text, line):
        if '"' in chunk:  # a cell may then span lines, and chunks
            yield from carefully(records(text, line, delimiter, source))
            return
        count = chunk.count("\n")
        if columns := _regular(chunk, header.width, delimiter):
            yield range(line + 1, line + 1 + count), columns
        else:
            yield from carefully(_records(io.StringIO(chunk), line, delimiter, False, source))
        line += count


def records(text: Text, line: int, delimiter: str, source: str) -> Iterator[tuple[int, list[str]]]:
    """Each record below a line, with the line on which it starts.

    Strict quoting allows line breaks in a cell. From where it fails, loose quoting allows spaces
    after a closing quote.
    """
    try:
        yield from _records(_lines(text, line), line, delimiter, True, source)
    except _QuotingError as error:
        yield from _records(_lines(text, error.line), error.line, delimiter, False, source)


class _QuotingError(Exception):
    def __init__(self, line: int) -> None:
        self.line = line  # the last before the faulty record


def _below(text: Text, line: int) -> Iterator[str]:
    """The chunks, less so many lines."""
    for chunk in text:
        if line and (count := chunk.count("\n")) < line:
            line -= count
            continue
        rest, line = chunk.split("\n", line)[-1], 0
        if rest:
            yield rest


def _lines(text: Text, line: int) -> Iterator[str]:
    return chain.from_iterable(map(io.StringIO, _below(text, line)))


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
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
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
            raise _QuotingError(line) from None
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
