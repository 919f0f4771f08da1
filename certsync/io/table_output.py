"""Writing tables, in the format that the file's suffix asks for."""

import csv
import os
from collections.abc import Callable, Mapping
from itertools import chain
from pathlib import Path
from typing import Any

import numpy as np

from certsync._arrays import BoolArray, RealArray
from certsync.errors import InputError
from certsync.io.output import atomic_path

_OTHER_FORMATS = (".xls", ".xlsm", ".xlsb", ".ods", ".json", ".mat", ".m", ".parquet", ".gz")


def write_table(path: str | os.PathLike[str], columns: Mapping[str, list[Any]]) -> None:
    """Write a workbook (.xlsx), tab-separated text (.tsv) or CSV. None is an empty cell."""
    name, suffix = os.fspath(path), Path(path).suffix.lower()
    if suffix in _OTHER_FORMATS:
        raise InputError(f"cannot write a table as {suffix}: use .csv, .tsv or .xlsx", name)
    titles, cells = list(columns), list(columns.values())
    if suffix != ".xlsx":
        titles, cells = _inert(titles), list(map(_inert, cells))
    rows = chain([titles], zip(*cells, strict=True))
    with atomic_path(path) as temporary:
        if suffix == ".xlsx":
            from certsync.io.workbook import MAX_SHEET_ROWS, write_sheet

            if max(map(len, columns.values())) >= MAX_SHEET_ROWS:
                raise InputError("the table has more rows than a sheet holds: use .csv", name)
            write_sheet(temporary, rows)
        else:
            with open(temporary, "w", encoding="utf-8", errors="replace", newline="") as file:
                delimiter = "\t" if suffix == ".tsv" else ","
                writer = csv.writer(file, delimiter=delimiter, lineterminator="\n")
                writer.writerows(rows)


def as_rows(columns: Mapping[str, list[Any]]) -> list[dict[str, Any]]:
    return [dict(zip(columns, row, strict=True)) for row in zip(*columns.values(), strict=True)]


def shortened(values: RealArray, equivalent: Callable[[RealArray], BoolArray]) -> RealArray:
    """Each value rounded to 13 digits where that is equivalent: 88.8, not 88.80000000000001."""
    short = np.array([float(f"{value:.13g}") for value in values.tolist()])
    return np.where(equivalent(short), short, values) + 0.0


def _inert(cells: list[Any]) -> list[Any]:
    """Keep a spreadsheet from running text as a formula."""
    risky = ("=", "+", "-", "@", "\t", "\r")
    return [f"'{c}" if isinstance(c, str) and c.startswith(risky) else c for c in cells]
