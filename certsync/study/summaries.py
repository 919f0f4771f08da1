"""Summaries of a table of trials: shares, medians and paired differences, with their intervals.

Each has a row per group. For a column NAME it has NAME, NAME_low and NAME_high.
"""

import warnings
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from certsync._arguments import check_arguments
from certsync.errors import CertsyncWarning, InputError
from certsync.study.columns import (
    Names,
    column_names,
    groups,
    is_boolean,
    numbers,
    outcomes,
    side_by_side,
)


def shares(
    table: pd.DataFrame, columns: Names, by: Names = (), *, confidence: float = 0.95
) -> pd.DataFrame:
    """The share of True in each of `columns`, with Wilson's interval, for each group `by`.

    `trials` counts a group's rows. Those without a value, as when a trial failed, are left out of
    the share and counted in NAME_missing.
    """
    check_arguments(shares, locals())
    z = ndtri(_upper_quantile(confidence))
    summary, group = _counted(table, by)
    for name in column_names(table, columns):
        values = outcomes(table[name]).groupby(group.to_numpy())
        share, pull = values.mean(), z**2 / values.count()
        centre, half = share + pull / 2, np.sqrt(pull * share * (1 - share) + pull**2 / 4)
        # Rounding must not put an end on the wrong side of a share of 0 or 1.
        low = ((centre - half) / (1 + pull)).clip(0, share)
        high = ((centre + half) / (1 + pull)).clip(share, 1)
        _add(summary, name, share, low, high)
        summary[f"{name}_missing"] = summary["trials"] - values.count()
    return summary


def medians(
    table: pd.DataFrame, columns: Names, by: Names = (), *, tail: float = 0.25
) -> pd.DataFrame:
    """The median of each of `columns` and the spread of the trials, for each group `by`.

    The spread leaves out the share `tail` at each end: 0.25 gives the quartiles, and 0 the range.
    Missing values are left out. The result merges with that of `shares`.
    """
    check_arguments(medians, locals())
    if not 0 <= tail <= 0.5:
        raise InputError(f"tail must lie between 0 and 0.5, got {tail}")
    summary, group = _counted(table, by)
    for name in column_names(table, columns):
        values = numbers(table[name]).groupby(group.to_numpy())
        _add(summary, name, values.median(), values.quantile(tail), values.quantile(1 - tail))
    return summary


def paired_differences(
    table: pd.DataFrame,
    column: str,
    across: str,
    baseline: Any,
    by: Names = (),
    *,
    on: Names | None = None,
    confidence: float = 0.95,
) -> pd.DataFrame:
    """The mean of `column` less its value at the `baseline`, for each other value of `across`.

    Two rows are a pair if they agree in the columns `on`: by default, a sweep's other settings
    and its repeat. `pairs` counts those in which both have a value, and `higher` and `lower` those
    that lie above and below the baseline. The interval is Student's, and for booleans that of
    Bonett and Price, which keeps a width where no pair differs.
    """
    check_arguments(paired_differences, locals())
    quantile, by = _upper_quantile(confidence), column_names(table, by)
    column_names(table, column)
    problems, values = side_by_side(table, numbers(table[column]), across, on, by)
    is_baseline = values.columns.isna() if baseline is None else values.columns == baseline
    if not is_baseline.any() or is_baseline.all():
        known = ", ".join(map(str, values.columns))
        raise InputError(f"{across} must have the value {baseline!r} and others; it has {known}")
    if across in table.attrs.get("grid", ()) and across not in table.attrs.get("paired", ()):
        message = f"the trials drew other numbers for each {across}; sweep with paired={across!r}"
        warnings.warn(message, CertsyncWarning, stacklevel=2)

    keys, group = groups(problems, by)
    base, parts = values.loc[:, is_baseline].iloc[:, 0], []
    for rival, own in values.loc[:, ~is_baseline].items():
        difference = own - base
        grouped, part = difference.groupby(group), keys.copy()
        part[across], part["pairs"] = rival, grouped.count()
        part["higher"] = (difference > 0).groupby(group).sum()
        part["lower"] = (difference < 0).groupby(group).sum()
        mean = grouped.mean()
        if is_boolean(table[column]):
            ends = _bonett_price(part["higher"], part["lower"], part["pairs"], ndtri(quantile))
        else:
            half = stdtrit(part["pairs"] - 1, quantile) * grouped.sem()
            ends = mean - half, mean + half
        _add(part, column, mean, *ends)
        parts.append(part)
    return pd.concat(parts, ignore_index=True)


def _bonett_price(
    higher: pd.Series, lower: pd.Series, pairs: pd.Series, z: float
) -> tuple[pd.Series, pd.Series]:
    """Wald's interval for a difference of paired shares, with a pair added in each direction."""
    count = pairs.where(pairs > 0) + 2
    centre, differing = (higher - lower) / count, (higher + lower + 2) / count
    half = z * np.sqrt((differing - centre**2) / count)
    return (centre - half).clip(lower=-1), (centre + half).clip(upper=1)


def _upper_quantile(confidence: float) -> float:
    if not 0 < confidence < 1:
        raise InputError(f"confidence must lie between 0 and 1, as 0.95 does; got {confidence}")
    return (1 + confidence) / 2


def _counted(table: pd.DataFrame, by: Names) -> tuple[pd.DataFrame, pd.Series]:
    summary, group = groups(table, column_names(table, by))
    _require_free(summary, "trials")
    summary["trials"] = np.bincount(group, minlength=len(summary))
    return summary, group


def _add(summary: pd.DataFrame, name: str, value: Any, low: Any, high: Any) -> None:
    _require_free(summary, name)
    summary[name], summary[f"{name}_low"], summary[f"{name}_high"] = value, low, high


def _require_free(summary: pd.DataFrame, name: str) -> None:
    if name in summary.columns:
        raise InputError(f"the summary would have two columns named {name!r}; rename yours")
