"""The cells of a table: words, whole numbers, and decimals in any common spelling.

Functions of one cell raise ValueError with a cause; the table adds the file and the line.
"""

import math
import numbers
import re
from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal


@dataclass(frozen=True)
class Unreadable:
    """A cell that is neither text nor a number. It is an error only in a column that is read."""

    cause: str


@dataclass(frozen=True)
class Moment(Unreadable):
    """A date, a time of day or a duration, which only a time column can use."""

    text: str


Cell = str | int | float | Unreadable

_INFINITE = frozenset(sign + name for sign in ("", "+") for name in ("inf", "infinity", "\u221e"))
_EMPTY = frozenset(
    ("", "-", "\u2013", "\u2014", "na", "n/a", "nan", "-nan", "<na>", "none", "null")
)
# Invisible marks, the minus sign and full-width forms. NFKC would also flatten exponents.
_TO_ASCII = {
    **dict.fromkeys((0x1A, 0x200B, 0x200E, 0x200F, 0x2060, 0xFEFF)),
    0x2212: "-",
    **{code + 0xFEE0: chr(code) for code in range(0x21, 0x7F)},
}
_SPACED = re.compile(r"[+-]?[1-9]\d{0,2}(?:[ \u00a0\u2009\u202f'\u2019]\d{3})+(?:[.,]\d*)?")
_DECIMAL = {
    mark: re.compile(rf"[+-]?(?:\d+(?:[{mark}]\d*)?|[{mark}]\d+)(?:e[+-]?\d+)?") for mark in ".,"
}
_GROUPED = {  # by decimal mark
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(?:[{other}]\d{{3}})+(?:[{mark}]\d*)?")
    for mark, other in (".,", ",.")
}
_DATE = re.compile(r"\d{1,4}[./-]\d{1,2}[./-]\d{1,4}.*|\d{1,2}[. -]+\w{3,4}\.?|\w{3}[ -]\d{1,4}")
_DEGREE_SIGNS = "\u00b0", "\u00ba", "\u02da"  # the sign, and two that are typed for it
_OTHER = {".": ",", ",": "."}
_DATE_ADVICE = "a spreadsheet may have made it from a number; format the column and enter it again"


def as_cell(value: object) -> Cell:
    """A cell from whatever a workbook or a DataFrame holds."""
    if value is None or isinstance(value, str | Unreadable):
        return "" if value is None else value
    if isinstance(value, numbers.Real | Decimal) and not isinstance(value, bool):
        if isinstance(value, numbers.Integral):
            return int(value) if abs(int(value)) < 2**63 else math.inf
        return float(value)
    if hasattr(value, "isoformat") or hasattr(value, "total_seconds"):
        return Moment(f"is the date or time {value}: {_DATE_ADVICE}", str(value))
    return Unreadable(f"is {shown(value)}, which is neither text nor a number")


def shown(cell: object) -> str:
    """A cell as a message quotes it."""
    quoted = repr(cell.strip() if isinstance(cell, str) else cell)
    return quoted if len(quoted) <= 40 else quoted[:37] + "..."


def word(cell: Cell, column: str) -> str:
    """The cell in lower case without padding; "" if it is empty or marks a missing value."""
    if isinstance(cell, str) and (not cell or (cell.isascii() and cell.isdecimal())):
        return cell
    if isinstance(cell, Unreadable):
        raise ValueError(f"{column} {cell.cause}")
    text = str(cell)
    if not (text.isascii() and text.isprintable()):
        text = text.translate(_TO_ASCII)
    text = text.strip().lower()
    if text.startswith(("'", '"', '="')):  # spreadsheets' ways to keep a cell as text
        text = text.removeprefix("=").strip("'\"").strip()
    return "" if text in _EMPTY else text


def is_number(cell: Cell) -> bool:
    return bool(_readings(cell))


def without_degree_sign(cell: Cell) -> str | None:
    """The number in a cell such as 12.5°. None for any other cell."""
    if isinstance(cell, str) and not cell.isascii():
        text = word(cell, "")
        if text.endswith(_DEGREE_SIGNS) and is_number(bare := text[:-1].rstrip()):
            return bare
    return None


def whole_number(cell: Cell, column: str) -> int | None:
    """A label, which may have been saved as 12.0 or 1,234. None if the cell is empty."""
    text = word(cell, column)
    if not text:
        return None
    if text.isdecimal() and len(text) < 19:
        return int(text)
    found = {x for x in _readings(cell).values() if x.is_integer() and abs(x) < 2**53}
    if len(found) > 1:
        raise ValueError(
            f"{column} {shown(cell)} could be {min(found):.0f} or {max(found):.0f}: "
            "write it with digits only"
        )
    if not found:
        raise ValueError(f"{column} {shown(cell)} is not a whole number")
    return int(found.pop())


@dataclass(frozen=True)
class Notation:
    """What the unambiguous numbers of a table show about the others."""

    marks: frozenset[str]  # decimal marks
    grouped: bool  # some number has thousands separators

    @classmethod
    def of(cls, cells: Iterable[Cell], point_by_default: bool) -> "Notation":
        marks, grouped = set(), False
        for cell in cells:
            if isinstance(cell, str) and len(readings := _readings(cell)) == 1:
                (mark,) = readings
                marks.add(mark)
                grouped |= _OTHER[mark] in cell
        return cls(frozenset(marks or ("." if point_by_default else "")), grouped)

    def number(self, cell: Cell, column: str, unbounded: bool = False) -> float:
        """The cell's value, or NaN if it is empty."""
        text = word(cell, column)
        if not text:
            return math.nan
        if unbounded and text in _INFINITE:
            return math.inf
        readings = _readings(cell)
        if not readings:
            advice = f": it looks like a date, and {_DATE_ADVICE}" if _DATE.fullmatch(text) else ""
            raise ValueError(f"{column} {shown(cell)} is not a number{advice}")
        values = set(readings.values())
        if len(values) == 1:
            return values.pop()
        if len(self.marks) == 1:
            (mark,) = self.marks
            if mark in text or self.grouped:
                return readings[mark]
        small, large = sorted(values, key=abs)
        raise ValueError(
            f"{column} {shown(cell)} could be the decimal {small:g} or the whole number "
            f"{large:.0f}: use one decimal mark throughout and no thousands separators, and "
            "give a decimal a fourth digit"
        )


def _readings(cell: Cell) -> dict[str, float]:
    """The cell's value under each decimal mark for which it is well formed."""
    if isinstance(cell, Unreadable):
        return {}
    if not isinstance(cell, str):
        return dict.fromkeys(".,", float(cell))
    text = word(cell, "")
    if spaced := _SPACED.fullmatch(text):
        text = re.sub(r"[^\d.,+-]", "", text)
    return {
        mark: float(text.replace(other, "").replace(",", "."))
        for mark, other in _OTHER.items()
        if _DECIMAL[mark].fullmatch(text) or (not spaced and _GROUPED[mark].fullmatch(text))
    }
