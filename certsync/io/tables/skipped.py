"""The rows that are not read. One that may hold data is never skipped without a warning."""

from collections.abc import Iterable, Mapping, Sequence

from certsync.io.tables.cells import Cell, Unreadable, is_number
from certsync.io.tables.header import (
    INDEX,
    Header,
    column_name,
    is_time,
    may_be_label,
    starts_comment,
)

Columns = Mapping[str, Sequence[Cell]]


def blank_rows(header: Header, columns: Columns) -> list[int]:
    """The rows that are empty in every column that is read, their time and index apart."""
    return _rows_reading(dict.fromkeys(_content(columns), ""), header, columns)


def repeated_headers(header: Header, columns: Columns) -> list[int]:
    return _rows_reading({name: name for name in _content(columns)}, header, columns)


def commented_rows(header: Header, columns: Columns) -> list[int]:
    """The rows of data with a # before them.

    In a column of times, `#peak` is a label like any other, unless there is also `peak`.
    """
    name = header.names[0]
    distinct = set(columns.get(name, ()))
    marked = {cell for cell in distinct if isinstance(cell, str) and starts_comment(cell)}
    if is_time(name):
        marked = {cell for cell in marked if not may_be_label(cell) or cell[1:] in distinct}
    return [row for row, cell in enumerate(columns[name]) if cell in marked] if marked else []


def holds_text(cells: Iterable[Cell]) -> bool:
    """Whether a blank row has more than an index or figures: it may be data in the wrong place."""
    return any(
        isinstance(cell, str) and column_name(cell) and not is_number(cell) for cell in cells
    )


def _content(columns: Columns) -> list[str]:
    return [name for name in columns if name != INDEX and not is_time(name)]


def _rows_reading(wanted: dict[str, str], header: Header, columns: Columns) -> list[int]:
    """The rows whose cells, read as titles, are these. One column rules out nearly all."""

    def fits(name: str, cell: Cell) -> bool:
        return not isinstance(cell, Unreadable) and column_name(cell) == wanted[name]

    lead = header.layout.required[0]
    words = (c for c in set(columns[lead]) if isinstance(c, str) and not c[-1:].isdigit())
    if not (suspects := {cell for cell in words if fits(lead, cell)}):
        return []
    rows = (row for row, cell in enumerate(columns[lead]) if cell in suspects)
    return [row for row in rows if all(fits(name, columns[name][row]) for name in wanted)]
