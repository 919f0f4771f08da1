"""Writing tables, in the format that the file's suffix asks for."""

import csv
import math
import os
import re
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from certsync._arrays import BoolArray, RealArray
from certsync.errors import InputError
from certsync.io.atomic import atomic_path
from certsync.io.tables.parquet import write_parquet

Columns = dict[str, list[Any]]

_OTHER_FORMATS = (".xls", ".xlsm", ".xlsb", ".ods", ".json", ".mat", ".m", ".gz")
_FORMULA_STARTS = tuple("=+-@\t\r\uff1d\uff0b\uff0d\uff20")  # the last four are full-width
# As in -0.50, +1e-3, -15min, -00:15 or "-1 days +23:45:00": no call, and no operator but a sign
_SIGNED_AMOUNT = re.compile(r"[+-]([.,]?\d([eE][+-]\d| days \+\d|[\w .,:%\u00b0])*+)?")


def write_table(path: str | os.PathLike[str], columns: Mapping[str, list[Any]]) -> None:
    """Write a workbook (.xlsx), Parquet (.parquet), .tsv or else CSV. None is an empty cell."""
    _write(path, [columns])


def write_series(path: str | os.PathLike[str], parts: Iterable[tuple[Any, Columns]]) -> None:
    """Write the tables of several times as one, with `time` first. They are taken one by one."""

    def timed() -> Iterator[Columns]:
        empty = True
        for time, columns in parts:
            empty = False
            yield {"time": [time] * len(next(iter(columns.values()))), **columns}
        if empty:
            yield {"time": []}

    _write(path, timed())


def add_columns(columns: Columns, extra: Mapping[str, Any] | None, row: str) -> Columns:
    """The table with further columns, in which None stands for what is not finite."""
    columns, length = dict(columns), len(next(iter(columns.values())))
    for name, values in ({} if extra is None else extra).items():
        array = np.asarray(values, dtype=object)
        if name in columns or array.shape != (length,):
            raise InputError(f"the extra column {name!r} needs a new name and one entry per {row}")
        columns[name] = [_plain(cell) for cell in array.tolist()]
    return columns


def as_rows(columns: Mapping[str, list[Any]]) -> list[dict[str, Any]]:
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def shortened(values: RealArray, equivalent: Callable[[RealArray], BoolArray]) -> RealArray:
    """Each value rounded to 13 digits where that is equivalent: 88.8, not 88.80000000000001."""
    short = np.array([float(f"{value:.13g}") for value in values.tolist()])
    return np.where(equivalent(short), short, values) + 0.0


def table_suffix(path: str | os.PathLike[str]) -> str:
    """The suffix of a table to write. One that names another format is refused."""
    name, suffix = os.fspath(path), Path(path).suffix.lower()
    if suffix in _OTHER_FORMATS:
        raise InputError(
            f"cannot write a table as {suffix}: use .csv, .tsv, .xlsx or .parquet", name
        )
    return suffix


def _write(path: str | os.PathLike[str], parts: Iterable[Mapping[str, list[Any]]]) -> None:
    name, suffix = os.fspath(path), table_suffix(path)
    with atomic_path(path) as temporary:
        if suffix == ".xlsx":
            from certsync.io.tables.workbook import write_sheet

            write_sheet(temporary, _rows(parts, list), name)
        elif suffix == ".parquet":
            write_parquet(temporary, _rows(parts, list), name)
        else:
            with open(temporary, "w", encoding="utf-8", errors="replace", newline="") as file:
                delimiter = "\t" if suffix == ".tsv" else ","
                writer = csv.writer(file, delimiter=delimiter, lineterminator="\n")
                writer.writerows(_rows(parts, _inert))


def _rows(
    parts: Iterable[Mapping[str, list[Any]]], prepare: Callable[[list[Any]], list[Any]]
) -> Iterator[Sequence[Any]]:
    titles = None
    for columns in parts:
        if titles is None:
            yield prepare(titles := list(columns))
        if list(columns) != titles:
            raise InputError("the snapshots of one table must have the same columns")
        yield from zip(*map(prepare, columns.values()), strict=True)


def _plain(cell: Any) -> Any:
    cell = cell.item() if isinstance(cell, np.generic) else cell
    if isinstance(cell, float):
        return cell if math.isfinite(cell) else None
    return cell if cell is None or isinstance(cell, int | str) else str(cell)


def _inert(cells: list[Any]) -> list[Any]:
    return [_inert_text(cell) if isinstance(cell, str) else cell for cell in cells]


def _inert_text(text: str) -> str:
    """Keep a spreadsheet from running text as a formula."""
    if text.startswith(_FORMULA_STARTS) and not _SIGNED_AMOUNT.fullmatch(text):
        text = f"'{text}"
    return text.replace("\r\n", "\n").replace("\r", "\n")  # csv would leave a lone "\r" unquoted
