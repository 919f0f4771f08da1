"""DataFrames, a caller's or those of a Parquet file: their rows' labels, and their cells."""

from collections.abc import Iterable, Iterator
from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from certsync.io.tables.cells import Cell, as_cell
from certsync.io.tables.header import INDEX, TIME_COLUMNS, column_name, is_time


class Labelled(NamedTuple):
    """A DataFrame whose times are all in columns."""

    frame: Any
    word: str  # what its index holds: the source's own "index", or the number of each "row"


def is_frame(source: Any) -> bool:
    return hasattr(source, "columns") and hasattr(source, "iloc")


def labelled(pieces: Iterable[Any], has_index: bool = True) -> Iterator[Labelled]:
    """The consecutive pieces of one table. Rows that have no label are counted from 0."""
    first = 0
    for piece in pieces:
        frame, word = _with_index_times(piece)
        if word != INDEX or not has_index:
            frame, word = frame.set_axis(range(first, first + len(frame))), "row"
        yield Labelled(frame, word)
        first += len(frame)


def frame_cells(values: Any, times: bool) -> list[Cell]:
    if times and values.dtype != object:  # one object per distinct time, not per row
        code, distinct = values.factorize()
        texts = [cell if isinstance(cell, int | float) else str(cell) for cell in distinct.tolist()]
        return np.array([*texts, ""], dtype=object)[code].tolist()
    cells = values.astype(object).where(values.notna().to_numpy(), "").tolist()
    if times:  # as numbers, long ones would lose the digits that tell them apart
        cells = [str(cell) if type(cell) in (int, Decimal) else cell for cell in cells]
    plain = values.dtype.kind in "iuf" or set(map(type, cells)) <= {str}
    return cells if plain else list(map(as_cell, cells))


def _with_index_times(frame: Any) -> tuple[Any, str]:
    """The frame with any times in its index made columns, and the word for its rows' labels."""
    index, taken = frame.index, [column_name(as_cell(title)) for title in frame.columns]
    levels = {}
    for k, title in enumerate(index.names):
        name = column_name(as_cell(title))
        dtype = index.get_level_values(k).dtype
        if not is_time(name) and (dtype.kind in "mM" or dtype.name.startswith("period")):
            name = TIME_COLUMNS[0]
        if is_time(name) and name not in taken:
            levels[name] = k
    if not levels:
        return frame, INDEX
    frame = frame.assign(**{name: index.get_level_values(k) for name, k in levels.items()})
    if len(levels) < index.nlevels:
        return frame.droplevel(list(levels.values())), INDEX
    return frame, "row"
