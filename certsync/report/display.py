"""How results show themselves in Python: as text, as short reprs and as data frames."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import fields
from enum import Enum
from typing import TYPE_CHECKING, Any, Self, SupportsIndex, TypeVar, overload

import numpy as np

from certsync.errors import InputError
from certsync.report.text import Line

if TYPE_CHECKING:
    import pandas as pd

Item = TypeVar("Item")

_MOST_CHARACTERS = 150  # of one field, or of one item in a listing
_MOST_ITEMS = 10  # of a listing; with two lines each, they fill a screen
_MOST_VALUES = 4  # of a tuple among a record's fields


class Summary(str):
    """Text that a notebook or a prompt shows as `print` would, without quotes or escapes."""

    @classmethod
    def of(cls, lines: Iterable[Line]) -> Self:
        return cls("\n".join(line.text for line in lines))

    def __repr__(self) -> str:
        return str(self)

    def __call__(self) -> Self:
        """`ProofCheck.summary` is an attribute, and can also be called like the other summaries."""
        return self


def clipped(text: object, most: int = _MOST_CHARACTERS) -> str:
    """On one line, and cut to this many characters."""
    line = " ".join(str(text).split())
    return line if len(line) <= most else f"{line[: most - 3]}..."


def named(record: object, *parts: object) -> str:
    """A repr made of the record's class and those parts that are not empty."""
    return f"{type(record).__name__}({', '.join(clipped(part, 240) for part in parts if part)})"


def brief_repr(record: Any) -> str:
    """A dataclass's repr with arrays as their shapes, long values cut, and None left out."""
    values = ((field.name, getattr(record, field.name)) for field in fields(record) if field.repr)
    return named(record, *(f"{name}={_brief(v)}" for name, v in values if v is not None))


def _brief(value: object) -> str:
    if isinstance(value, np.ndarray):
        return f"<array of {' x '.join(map(str, value.shape or (1,)))}>"
    if isinstance(value, tuple | list) and len(value) > _MOST_VALUES:
        return f"<{len(value)} items>"
    if isinstance(value, float):
        return f"{value:.8g}"
    return clipped(repr(value.value if isinstance(value, Enum) else value))


def _listing(items: Sequence[object], opening: str, closing: str) -> str:
    """One item a line. Of many, the first few and the last."""
    hidden = len(items) - _MOST_ITEMS + 1
    shown = items if hidden <= 1 else [*items[: _MOST_ITEMS - 2], items[-1]]
    lines = [clipped(repr(item)) for item in shown]
    if hidden > 1:
        lines.insert(-1, f"... {hidden} more of {len(items)} ...")
    return opening + ",\n ".join(lines) + closing


class BriefTuple(tuple[Item, ...]):
    """A tuple whose repr fits on a screen."""

    def __repr__(self) -> str:
        return _listing(self, "(", ",)" if len(self) == 1 else ")")


class BriefList(list[Item]):
    """A list whose repr fits on a screen. A slice keeps its class and its attributes."""

    def __repr__(self) -> str:
        return _listing(self, "[", "]")

    @overload
    def __getitem__(self, key: SupportsIndex) -> Item: ...
    @overload
    def __getitem__(self, key: slice) -> Self: ...
    def __getitem__(self, key: SupportsIndex | slice) -> Item | Self:
        if not isinstance(key, slice):
            return super().__getitem__(key)
        part = type(self)(super().__getitem__(key))
        vars(part).update(vars(self))
        return part


def require_table(table: object, *tables: str) -> None:
    if not (isinstance(table, str) and table in tables):
        raise InputError(f"table must be one of {', '.join(tables)}; got {clipped(repr(table))}")


def as_frame(columns: Mapping[str, Any], index: int = 1) -> "pd.DataFrame":
    """The first `index` columns become the index."""
    import pandas as pd

    def typed(values: Any) -> Any:
        """None marks a gap, which becomes <NA> among labels, flags and text alike.

        Left to itself, pandas would make floats of the labels and objects of the flags.
        """
        if not isinstance(values, list):
            return values
        known = [value for value in values if value is not None]
        if len(known) < len(values) and known and isinstance(known[0], int | str):
            return pd.array(values)
        return values

    frame = pd.DataFrame({name: typed(values) for name, values in columns.items()})
    return frame.set_index(list(columns)[:index])
