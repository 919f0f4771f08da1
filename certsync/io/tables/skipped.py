"""The rows that are not read. One that may hold data is never skipped without a warning."""

import re
import warnings
from collections.abc import Iterable, Mapping, Sequence
from typing import Any

from certsync.errors import CertsyncWarning
from certsync.io.tables.cells import Cell, Unreadable, is_number, word
from certsync.io.tables.header import (
    INDEX,
    Header,
    column_name,
    is_time,
    may_be_label,
    starts_comment,
)

Columns = Mapping[str, Sequence[Cell]]

_MOST_PLACES = 5  # that a warning lists
_TOTAL = re.compile(
    r"((.{1,60} |sub)?totals?|sum|average|avg|mean|count|min(imum)?|max(imum)?"
    r"|summe|gesamt|(gesamt)?ergebnis|somme|suma|totale|totaal|razem):?"
)


def warn(source: str, noun: str, places: Sequence[Any], reason: str) -> None:
    """Name the rows that were skipped. `noun` says what their `places` are."""
    if len(places):
        first = [str(place) for place in places[:_MOST_PLACES]]
        if len(places) > _MOST_PLACES:
            first.append("...")
        count = "1 row" if len(places) == 1 else f"{len(places)} rows"
        message = f"{source}: skipped {count} ({noun} {', '.join(first)}): {reason}"
        warnings.warn(message, CertsyncWarning, stacklevel=3)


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


def total_rows(header: Header, columns: Columns, others: Iterable[Sequence[Cell]]) -> list[int]:
    """The rows that sum up others: they say "Total" or the like, and name no meter or bus.

    `others` gives the table's other columns, and is gone through only if a row is in doubt.
    """
    labels = [name for name in _content(columns) if name not in header.layout.decimals]
    if not (labels := labels or [name for name in columns if name == INDEX]):
        return []
    lead = columns[labels[0]]
    if not (suspects := set(filter(_names_nothing, set(lead)))):
        return []
    every = [*columns.values(), *others]
    return [
        row
        for row, cell in enumerate(lead)
        if cell in suspects
        and all(_names_nothing(columns[name][row]) for name in labels)
        and any(says_total(column[row]) for column in every)
    ]


def says_total(cell: Cell) -> bool:
    return isinstance(cell, str) and bool(_TOTAL.fullmatch(word(cell, "")))


def is_blank(cell: Cell) -> bool:
    return isinstance(cell, str) and not cell.strip()


def holds_text(cells: Iterable[Cell]) -> bool:
    """Whether a blank row has more than an index or figures: it may be data in the wrong place."""
    return any(
        isinstance(cell, str) and column_name(cell) and not is_number(cell) for cell in cells
    )


def _names_nothing(cell: Cell) -> bool:
    return is_blank(cell) or says_total(cell)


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
