"""Dolan and Moré's performance profile."""

from itertools import cycle

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogLocator, NullLocator, PercentFormatter

from certsync._arguments import check_arguments
from certsync.errors import InputError
from certsync.study.columns import Names, column_names, numbers, outcomes, side_by_side
from certsync.study.plots.style import FigurePath, drawing, literal

_DASHES = ("-", "--", "-.", ":")


def plot_profile(
    table: pd.DataFrame,
    cost: str,
    across: str,
    path: FigurePath | None = None,
    *,
    solved: str | None = None,
    on: Names | None = None,
    ax: Axes | None = None,
) -> Figure:
    """For each value of `across`, the share of the problems solved within a factor of the best.

    A problem is the rows that agree in the columns `on`: by default, a sweep's other settings and
    its repeat. A row has not solved it if its `cost` is missing or infinite, or if the column
    `solved` is not True. Every problem counts, so a curve ends at the share that was solved at
    all. Returns the figure, which is also saved to `path`.
    """
    check_arguments(plot_profile, locals())
    column_names(table, [cost] if solved is None else [cost, solved])
    values = numbers(table[cost])
    if solved is not None:
        values = values.where(outcomes(table[solved]).to_numpy() == 1)
    if (values <= 0).any():
        raise InputError(f"a profile compares ratios, so {cost} must be positive")
    costs = side_by_side(table, values.replace(np.inf, np.nan), across, on)[1]
    if costs.empty:
        raise InputError("the table has no rows to draw")
    ratios = costs.div(costs.min(axis=1), axis=0)
    end = max(1.5 * ratios.fillna(1).to_numpy().max(), 2)

    with drawing(path, ax) as (canvas, ax):
        lines, names = [], [literal(name) for name in ratios.columns]
        for name, (_, ratio), dashes in zip(names, ratios.items(), cycle(_DASHES)):
            steps = np.unique([1, *ratio.dropna(), end])
            within = np.searchsorted(np.sort(ratio.dropna()), steps, side="right") / len(ratio)
            lines += ax.step(steps, within, where="post", linestyle=dashes, label=name)
        ax.set(xscale="log", xlim=(1, end), ylim=(-0.03, 1.03), ylabel="problems solved")
        ax.set_xlabel(f"{literal(cost)}, as a multiple of the best")
        ax.xaxis.set_major_locator(LogLocator(2 if end < 100 else 10))
        ax.xaxis.set_minor_locator(NullLocator())
        ax.xaxis.set_major_formatter("{x:g}")
        ax.yaxis.set_major_formatter(PercentFormatter(1))
        ax.legend(lines, names)
    return canvas
