"""Finding a table's header among the first rows of a file."""

import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

from certsync.errors import InputError
from certsync.io.cells import Cell, Unreadable, word

HEADER_ROWS = 100  # how far down a header is looked for
INDEX = "index"  # a DataFrame's index, or the nameless first column that it is saved as


@dataclass(frozen=True)
class Layout:
    """The columns of one kind of table."""

    required: tuple[str, ...]
    optional: tuple[str, ...]
    decimals: tuple[str, ...]


@dataclass(frozen=True)
class Header:
    layout: Layout
    names: tuple[str, ...]  # of all columns, read or not
    line: int | None

    @property
    def missing(self) -> list[str]:
        return [name for name in self.layout.required if name not in self.names]

    @property
    def positions(self) -> dict[str, int]:
        """Where the columns that are read stand."""
        wanted = self.layout.required + self.layout.optional
        found = {name: self.names.index(name) for name in wanted if name in self.names}
        if INDEX in wanted and not self.names[0]:
            found.setdefault(INDEX, 0)
        return found


def column_name(cell: Cell) -> str:
    text = "" if isinstance(cell, Unreadable) else word(cell, "")
    name = re.sub(r"[\s_-]+", "_", text.lstrip("# "))
    return "unit" if name == "units" else name


def best_header(
    rows: Iterable[tuple[int | None, Sequence[Cell]]], layouts: Sequence[Layout]
) -> Header | None:
    """The first row that has all of a layout's required columns, else the row nearest to that."""
    best, most = None, 0
    for line, row in rows:
        names = tuple(map(column_name, row))
        for layout in layouts:
            header = Header(layout, names, line)
            if not header.missing:
                return header
            if (count := len({*layout.required, *layout.optional} & {*names})) > most:
                best, most = header, count
    return best


def checked(header: Header | None, layouts: Sequence[Layout], source: str) -> Header:
    if header is None:
        raise InputError(
            f"found no header with the columns {', '.join(layouts[0].required)} "
            "(in a text file, separate them by commas, semicolons or tabs)",
            source,
            1 if source != "DataFrame" else None,
        )
    if header.missing:
        found = ", ".join(repr(name[:30]) for name in header.names[:12] if name)
        cause = f"the header has no column {' or '.join(map(repr, header.missing))}; it has {found}"
        raise InputError(cause, source, header.line)
    for name in header.positions:
        if header.names.count(name) > 1:
            raise InputError(f"the header has two columns {name!r}", source, header.line)
    for name in header.names:  # "unit (P)" taken for an extra column would lose a factor of 1000
        if "unit" in header.layout.optional and re.fullmatch(_UNIT_COLUMN, name):
            cause = f"the column {name!r} would be ignored: name it 'unit' if it gives the unit of "
            raise InputError(cause + "value and sigma, or else remove it", source, header.line)
    return header


_UNIT_COLUMN = r"(value|sigma)_units?|units?_?\(.*\)|units?_(value|sigma)|uom"
