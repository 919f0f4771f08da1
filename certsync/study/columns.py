"""Reading a table of trials: its columns by name, and the rows that belong to one problem."""

from collections.abc import Iterable

import numpy as np
import pandas as pd

from certsync.errors import InputError

Names = str | Iterable[str]


def column_names(table: pd.DataFrame, given: Names) -> list[str]:
    """One name or several, as a list. Each must be a column."""
    if not isinstance(table, pd.DataFrame):
        raise InputError(f"expected a DataFrame, such as a sweep's, got {type(table).__name__}")
    names = [given] if isinstance(given, str) else list(given)
    for name in names:
        if name not in table.columns:
            known = ", ".join(map(str, table.columns))
            raise InputError(f"the table has no column {name!r}; it has {known}")
    return names


def is_boolean(column: pd.Series) -> bool:
    return pd.api.types.infer_dtype(column, skipna=True) == "boolean"


def numbers(column: pd.Series) -> pd.Series:
    """The column as floats, with NaN where a trial gave no value."""
    try:
        return pd.Series(column.to_numpy(float, na_value=np.nan), column.index, name=column.name)
    except (TypeError, ValueError):
        raise InputError(f"the column {column.name!r} must hold numbers or booleans") from None


def outcomes(column: pd.Series) -> pd.Series:
    """A column of booleans as `numbers`."""
    values = numbers(column)
    if not values.dropna().isin([0, 1]).all():
        raise InputError(f"the column {column.name!r} must hold True and False")
    return values


def groups(table: pd.DataFrame, by: list[str]) -> tuple[pd.DataFrame, pd.Series]:
    """The distinct values of the columns `by` as they first appear, and each row's among them.

    A missing value is a value too, since None may be a setting.
    """
    codes = [pd.factorize(table[name], use_na_sentinel=False)[0] for name in by]
    rows = pd.DataFrame(dict(enumerate([np.zeros(len(table), dtype=int), *codes])))
    number = rows.groupby(list(rows), sort=False).ngroup()
    keys = table[by].iloc[number.drop_duplicates().index].reset_index(drop=True)
    keys.attrs = {}
    return keys, number.set_axis(table.index)


def side_by_side(
    table: pd.DataFrame, values: pd.Series, across: str, on: Names | None, by: Names = ()
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The problems, and their `values` with a column for each value of `across`.

    A problem is a value of the columns `on` and `by`. The default for `on` is a sweep's other
    settings and its repeat. A problem whose trial failed has NaN throughout.
    """
    column_names(table, across)
    sweep = table.attrs.get("grid", {})
    if on is None:
        if not sweep:
            raise InputError("the table is not a sweep's; give `on`, the columns that name a trial")
        on = [name for name in [*sweep, "repeat"] if name != across]
    names = list(dict.fromkeys(column_names(table, on) + column_names(table, by)))
    if across in names:
        raise InputError(f"{across} is what is compared, so leave it out of `by` and `on`")
    problems, problem = groups(table, names)
    # A trial that yields a row for each rival leaves one row, for none of them, if it fails.
    named = table[across].notna().to_numpy() | (across in sweep)
    rivals, rival = groups(table[named], [across])
    place = problem.to_numpy()[named], rival.to_numpy()
    if pd.MultiIndex.from_arrays(place).has_duplicates:
        raise InputError(
            f"several rows have the same {', '.join([*names, across])}; "
            "select rows, or add the column that tells them apart to `on`"
        )
    wide = np.full((len(problems), len(rivals)), np.nan)
    wide[place] = values.to_numpy()[named]
    return problems, pd.DataFrame(wide, columns=pd.Index(rivals[across]))
