"""The header of a wide table, which is known by the names that a list gives."""

import re
import warnings
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any
from unicodedata import normalize

from certsync.errors import CertsyncWarning, InputError
from certsync.io import limits
from certsync.io.tables.cells import Cell, Unreadable, shown, word
from certsync.io.tables.header import Finder, Header, Layout, column_name, is_time

_LAYOUT = Layout((), (), ())
_WITH_UNIT = re.compile(r"(.{0,400}\S) ?[(\[]([^()\[\]]{1,12})[)\]]")
_SHOWN = 5


def as_name(cell: Cell) -> str:
    """A name as it was typed, less padding. A workbook may have made a number of it."""
    if isinstance(cell, Unreadable):
        return ""
    return str(int(cell)) if isinstance(cell, float) and cell.is_integer() else str(cell).strip()


@dataclass(frozen=True, kw_only=True)
class WideHeader(Header):
    """Its `names` are those of the time columns, and "-" for the others that have a title."""

    titles: Sequence[Cell]
    found: tuple[tuple[int, int], ...]  # each name that it has, by position, with its column
    units: dict[int, str] = field(default_factory=dict)  # by name, as in "P1 [MW]"
    wanted: int  # how many names the list has
    is_guessed: bool = False  # no title says "time", so the first column must prove to hold times

    @cached_property
    def columns(self) -> dict[int, int]:
        return dict(self.found)

    @property
    def missing(self) -> list[str]:
        """One name is too few: so a row of the list itself is no header."""
        return ["name"] * max(min(self.wanted, 2) - len(self.found), 0)

    @property
    def time_titles(self) -> list[Cell]:
        return [self.titles[k] for k in self.positions.values()]


class NameFinder(Finder):
    """The header is the row with the most names. They need not agree in case or in spacing."""

    longest_line = limits.MAX_LINE_BYTES

    def __init__(self, names: Sequence[str], is_unit: Callable[[str], bool], lenient: bool) -> None:
        self._names, self._is_unit, self._lenient = names, is_unit, lenient
        self._exact = {name: k for k, name in enumerate(names)}
        alike = Counter(map(_loosely, names))
        self._loose = {key: k for k, name in enumerate(names) if alike[key := _loosely(name)] == 1}
        self._loose.pop("", None)

    def best(self, rows: Iterable[tuple[int | None, Sequence[Cell]]]) -> WideHeader | None:
        best, most = None, 0
        for line, row in rows:
            header = self._header(line, row)
            if len(header.columns) > most:
                best, most = header, len(header.columns)
            if 2 * most > len(self._names):
                break
        return best

    def checked(self, header: Any, source: str) -> WideHeader:
        if header is None or header.missing:
            cause = f"found no header with the names of the list, such as {_some(self._names)}"
            raise InputError(cause, source)
        twice = [self._names[n] for n, column in header.found if header.columns[n] != column]
        twice += (name for name in header.positions if header.names.count(name) > 1)
        if twice:
            raise InputError(f"the header has two columns {shown(twice[0])}", source, header.line)
        if not header.times:
            raise InputError("the header has no column 'time'", source, header.line)
        read = {*header.columns.values(), *header.positions.values()}
        unread = [as_name(t) for k, t in enumerate(header.titles) if k not in read and as_name(t)]
        absent = [name for k, name in enumerate(self._names) if k not in header.columns]
        if absent and unread and not self._lenient:
            cause = (
                f"the header has no column for {_some(absent)}, and the list has no name for "
                f"{_some(unread)}: spell them alike. If they are others, skip_unusable=True "
                "(--skip-unusable) leaves them out"
            )
            raise InputError(cause, source, header.line)
        for names, what in (
            (absent, "no column, and so no reading, for"),
            (unread, "not in the list, and so not read:"),
        ):
            if names:
                warnings.warn(f"{source}: {what} {_some(names)}", CertsyncWarning, stacklevel=2)
        return header

    def is_repeat(self, header: WideHeader, row: Sequence[Cell], source: str, line: int) -> bool:
        """Whether a row repeats the header. Another header, as of a second export, is refused."""
        other = self._header(line, row)
        if other.missing:
            return False
        if (other.found, other.units) != (header.found, header.units):
            cause = f"this header has other columns than that of line {header.line}"
            raise InputError(f"{cause}: give all the rows the same columns", source, line)
        return True

    def _header(self, line: int | None, row: Sequence[Cell]) -> WideHeader:
        names, found, units = [], [], {}
        for column, cell in enumerate(row):
            title = as_name(cell)
            name, unit = self._find(title), ""
            if name is None and (parts := _WITH_UNIT.fullmatch(title)) and self._is_unit(parts[2]):
                name, unit = self._find(parts[1]), parts[2]
            if name is not None:
                found.append((name, column))
                units.update({name: unit} if unit else {})
            if name is None and is_time(column_name(cell)):
                names.append(column_name(cell))
            else:
                names.append("-" if title else "")
        is_free = bool(found) and found[0][1] > 0 and not any(map(is_time, names))
        if is_free:
            names[0] = "time"
        return WideHeader(
            _LAYOUT,
            tuple(names),
            line,
            titles=row,
            found=tuple(found),
            units=units,
            wanted=len(self._names),
            is_guessed=is_free and bool(column_name(row[0])),
        )

    def _find(self, title: str) -> int | None:
        return self._exact[title] if title in self._exact else self._loose.get(_loosely(title))


def _loosely(name: str) -> str:
    return " ".join(normalize("NFC", word(name, "")).split())


def _some(names: Sequence[str]) -> str:
    more = f" and {len(names) - _SHOWN} more" if len(names) > _SHOWN else ""
    return ", ".join(map(shown, names[:_SHOWN])) + more
