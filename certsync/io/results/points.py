"""The points that several methods found: one table with a column `method`, or one array each."""

import os
from collections.abc import Callable, Mapping

import numpy as np

from certsync._arrays import ComplexArray
from certsync.io.atomic import atomic_path
from certsync.io.tables.writing import Columns, write_table


def phasor_columns(x: ComplexArray) -> Columns:
    return {"phasor": list(range(len(x))), "angle_degree": np.angle(x, deg=True).tolist()}


def write_points(
    path: str, points: Mapping[str, ComplexArray], describe: Callable[[ComplexArray], Columns]
) -> None:
    """Write an .npz file of the points by method, or else the rows that `describe` each."""
    if os.path.splitext(path)[1].lower() == ".npz":
        with atomic_path(path) as temporary, open(temporary, "wb") as file:
            np.savez(file, **points)  # type: ignore[arg-type]
        return
    table: Columns = {"method": []}
    for method, x in points.items():
        columns = describe(x)
        table["method"] += [method] * len(x)
        for name, cells in columns.items():
            table.setdefault(name, []).extend(cells)
    write_table(path, table)
