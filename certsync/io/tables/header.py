"""Finding a table's header among the first rows of a file."""

import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from itertools import islice

from certsync.errors import InputError
from certsync.io.tables.cells import Cell, Unreadable, is_number, word

HEADER_ROWS = 100  # how far down a header is looked for
MAX_COLUMNS = 1000
INDEX = "index"  # a DataFrame's index, or the nameless first column that it is saved as
TIME_COLUMNS = ("time", "timestamp", "snapshot")
DATE = "date"

Rows = Iterable[tuple[int, Sequence[Cell]]]  # each with its line
Block = tuple[Sequence[int], Sequence[Sequence[Cell]]]  # some lines, and their columns

_BLOCK_ROWS = 500
_TIME = re.compile(
    r"date|(date(_?[/&]?_?|_and_)time|time_?(stamp|step)?|snapshot)s?(_?[(\[].*|_(utc|local|s|id))?"
)
# Not "#12", which may be a label, nor a spreadsheet's error value such as "#N/A" or "####"
_COMMENT = re.compile(r"#+(\s+\S|[A-Z]?[a-z])")


@dataclass(frozen=True)
class Units:
    """The spellings that betray a column of units under another name than `unit`."""

    default: frozenset[str] = frozenset()  # to ignore these changes nothing
    other: frozenset[str] = frozenset()  # a column of these must not go unread
    doubtful: frozenset[str] = frozenset()  # other units, but only beside a default one

    def misread(self, cells: set[Cell]) -> set[Cell]:
        """Those of a column's cells that name another unit than the default."""
        return cells & (
            self.other if cells.isdisjoint(self.default) else self.other | self.doubtful
        )


def _never(column: str, row: Mapping[str, Cell]) -> bool:
    return False


@dataclass(frozen=True)
class Layout:
    """The columns of one kind of table."""

    required: tuple[str, ...]
    optional: tuple[str, ...]
    decimals: tuple[str, ...]
    units: Units = field(default=Units(), compare=False)
    # Whether a row's number in this column is an angle in degrees, and so may bear their sign
    in_degrees: Callable[[str, Mapping[str, Cell]], bool] = field(default=_never, compare=False)
    # Ends the refusal of a table without the first of the `decimals`, which may be of another kind
    hint: str = field(default="", compare=False)

    @property
    def unit_advice(self) -> str:
        names = " and ".join(self.decimals)
        return f"name it 'unit' if it gives the unit of {names}, or else remove it"


@dataclass(frozen=True)
class Header:
    layout: Layout
    names: tuple[str, ...]  # of all columns, read or not
    line: int | None
    above: tuple[tuple[int | None, Sequence[Cell]], ...] = ()  # a title, if all is well

    @cached_property
    def width(self) -> int:
        """The number of columns up to the last that has a name."""
        return max(n for n, name in enumerate(self.names, 1) if name)

    @property
    def missing(self) -> list[str]:
        return [name for name in self.layout.required if name not in self.names]

    @cached_property
    def times(self) -> tuple[str, ...]:
        """The columns that may give a row's time."""
        return tuple(filter(is_time, self.names))

    @cached_property
    def watched(self) -> list[int]:
        """The columns that are not read, if one of them may stand in for a missing `unit`."""
        if "unit" not in self.layout.optional or "unit" in self.names:
            return []
        return [k for k in range(self.width) if k not in self.positions.values()]

    @cached_property
    def positions(self) -> dict[str, int]:
        """Where the columns that are read stand."""
        wanted = self.layout.required + self.layout.optional + self.times
        found = {name: self.names.index(name) for name in wanted if name in self.names}
        if INDEX in wanted and not self.names[0]:
            found.setdefault(INDEX, 0)
        return found

    def is_comment(self, row: Sequence[Cell]) -> bool:
        """A leading # in a column that is not read is data, unless the row has nothing else."""
        first = row[0]
        if not (isinstance(first, str) and first.startswith("#")):
            return False
        if all(cell == "" for cell in row[1:]):
            return True
        if is_time(self.names[0]) and may_be_label(first) and any(self.numbers(row)):
            return False
        return 0 in self.positions.values() and starts_comment(first)

    def numbers(self, row: Sequence[Cell]) -> list[bool]:
        """Which of the layout's decimal columns hold a number in this row."""
        positions = (self.positions[name] for name in self.layout.decimals)
        return [k < len(row) and is_number(row[k]) for k in positions]

    def blocks(self, rows: Rows) -> Iterator[Block]:
        """The rows, less remarks and empty ones, as columns. Each has at least `width` cells.

        A comment that has numbers is kept for now, so that skipping it can raise a warning.
        """
        data = (
            (line, row)
            for line, row in rows
            if row.count("") < len(row) and (not self.is_comment(row) or any(self.numbers(row)))
        )
        while batch := list(islice(data, _BLOCK_ROWS)):
            lines, cells = zip(*batch, strict=True)
            yield lines, list(zip(*cells, strict=False))


class Finder:
    """Finds the header of a table that has one of these layouts."""

    longest_line = 100_000  # characters that are looked at

    def __init__(self, layouts: Sequence[Layout]) -> None:
        self._layouts = layouts

    def best(self, rows: Iterable[tuple[int | None, Sequence[Cell]]]) -> Header | None:
        return best_header(rows, self._layouts)

    def checked(self, header: Header | None, source: str) -> Header:
        return checked(header, self._layouts, source)


def starts_comment(text: str) -> bool:
    return bool(_COMMENT.match(text))


def may_be_label(comment: str) -> bool:
    """`#peak` may be a label, and `# peak` or `##peak` may not."""
    return comment[1:2].isalpha()


def is_time(name: str) -> bool:
    return bool(_TIME.fullmatch(name))


def column_name(cell: Cell) -> str:
    text = "" if isinstance(cell, Unreadable) else word(cell, "")
    name = re.sub(r"[\s_-]+", "_", text.lstrip("# "))
    return {"units": "unit", "unnamed:_0": ""}.get(name, name)  # the latter is pandas's


def best_header(
    rows: Iterable[tuple[int | None, Sequence[Cell]]], layouts: Sequence[Layout]
) -> Header | None:
    """The first row that has all of a layout's required columns, else the row nearest to that."""
    best, most = None, 0
    above: list[tuple[int | None, Sequence[Cell]]] = []
    for line, row in rows:
        names = tuple(map(column_name, row[: MAX_COLUMNS + 1]))
        for layout in layouts:
            header = Header(layout, names, line, tuple(above))
            if not header.missing:
                return header
            if (count := len({*layout.required, *layout.optional} & {*names})) > most:
                best, most = header, count
        above.append((line, row))
    return best


def checked(header: Header | None, layouts: Sequence[Layout], source: str) -> Header:
    """The header, if the table can be read by it with nothing lost."""
    if header is None:
        raise InputError(
            f"found no header with the columns {', '.join(layouts[0].required)} "
            f"(in a text file, separate them by commas, semicolons or tabs){layouts[0].hint}",
            source,
            1 if source != "DataFrame" else None,
        )
    if header.missing:
        found = ", ".join(repr(name[:30]) for name in header.names[:12] if name)
        cause = f"the header has no column {' or '.join(map(repr, header.missing))}; it has {found}"
        if any(name in header.missing for name in header.layout.decimals[:1]):
            cause += header.layout.hint
        raise InputError(cause, source, header.line)
    if header.width > MAX_COLUMNS:
        cause = f"the table has more than {MAX_COLUMNS:,} columns, which is the limit"
        raise InputError(cause, source, header.line)
    for name in header.positions:
        if header.names.count(name) > 1:
            raise InputError(f"the header has two columns {name[:30]!r}", source, header.line)
    decimals = "|".join(name for layout in layouts for name in layout.decimals)
    unit_column = re.compile(rf"({decimals})_units?|units?_?\(.*\)|units?_({decimals})|uom")
    for name in header.names:  # taken for an extra column, it could lose a factor of 1000
        if "unit" in header.layout.optional and unit_column.fullmatch(name):
            cause = f"the column {name[:30]!r} would be ignored: {header.layout.unit_advice}"
            raise InputError(cause, source, header.line)
    for line, row in header.above:  # sorting a sheet can move its header down among the rows
        if all(header.numbers(row)) and not header.is_comment(row):
            cause = f"this row of numbers stands above the header (line {header.line}): move it"
            raise InputError(cause + " below, or remove it", source, line)
    return header
