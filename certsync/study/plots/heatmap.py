"""A result over two settings, as coloured cells."""

from collections.abc import Sequence
from functools import partial
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.backend_bases import RendererBase
from matplotlib.collections import QuadMesh
from matplotlib.figure import Figure
from matplotlib.text import Text
from matplotlib.ticker import FixedLocator, FuncFormatter, PercentFormatter

from certsync._arguments import check_arguments
from certsync.errors import InputError
from certsync.study.columns import column_names, groups, is_boolean, numbers
from certsync.study.plots.style import FigurePath, drawing, literal

_MOST_LABELS = 12  # along an axis; with more cells than this, they show no numbers either
_DIGIT_WIDTH = 0.65  # in font sizes


def plot_heatmap(
    table: pd.DataFrame,
    value: str,
    x: str,
    y: str,
    path: FigurePath | None = None,
    *,
    ax: Axes | None = None,
    cell_format: str | None = None,
    colorbar: bool = True,
    **colors: Any,
) -> Figure:
    """The mean of the column `value` over the rows of each `x` and `y`; for booleans, the share.

    Cells are of one size, with numbers in rising order and text as it first appears. One without
    a value stays blank. Up to 12 by 12 cells show their values if there is room, in the
    `cell_format`; "" shows none. `colors`, such as `cmap`, `norm` or `vmax`, go to `pcolormesh`.
    Returns the figure, which is also saved to `path`.
    """
    check_arguments(plot_heatmap, locals())
    column_names(table, [value, x, y])
    if table.empty:
        raise InputError("the table has no rows to draw")
    (x_labels, column), (y_labels, row) = _cells_along(table, x), _cells_along(table, y)
    means = numbers(table[value]).groupby([row, column]).mean().unstack().to_numpy()
    is_share = is_boolean(table[value])
    if is_share and "norm" not in colors:
        colors = {"vmin": 0, "vmax": 1} | colors
    if cell_format is None:
        cell_format = ".0%" if is_share else ".3g"

    with drawing(path, ax) as (canvas, ax):
        edges = (np.arange(len(labels) + 1) - 0.5 for labels in (x_labels, y_labels))
        try:
            mesh = ax.pcolormesh(*edges, np.ma.masked_invalid(means), **colors)
        except AttributeError as error:
            raise InputError(f"further keywords go to pcolormesh, where {error}") from None
        ax.set(xlabel=literal(x), ylabel=literal(y))
        step = -(-len(y_labels) // _MOST_LABELS)
        ax.set_yticks(range(0, len(y_labels), step), y_labels[::step])
        ax.xaxis.set_major_locator(_SpacedTicks(ax, x_labels))
        ax.xaxis.set_major_formatter(FuncFormatter(partial(_label_at, x_labels)))
        ax.grid(False)
        if colorbar:
            ticks = PercentFormatter(1) if is_share else None
            ax.figure.colorbar(mesh, ax=ax, label=literal(value), format=ticks)
        if cell_format and max(means.shape) <= _MOST_LABELS:
            _write_values(ax, mesh, means, cell_format)
    return canvas


def _cells_needed(ax: Axes, characters: float, font_size: float) -> float:
    """The width of a text in cells. It is known only at drawing, when the figure is laid out."""
    pixels = characters * _DIGIT_WIDTH * font_size * ax.figure.dpi / 72
    return pixels * float(np.ptp(ax.get_xlim())) / max(ax.bbox.width, 1)


class _SpacedTicks(FixedLocator):
    """At every cell, or at as many as leave room for their labels."""

    def __init__(self, ax: Axes, labels: Sequence[str]) -> None:
        super().__init__(range(len(labels)))
        self._ax, self._labels = ax, labels

    def __call__(self) -> Sequence[float]:
        size = float(self._ax.xaxis.majorTicks[0].label1.get_fontsize())
        needed = _cells_needed(self._ax, max(map(len, self._labels)) + 0.5, size)
        step = int(np.ceil(max(needed, len(self._labels) / _MOST_LABELS)))
        return list(range(0, len(self._labels), step))


def _label_at(labels: Sequence[str], cell: float, _: object) -> str:
    return labels[round(cell)] if 0 <= round(cell) < len(labels) else ""


class _CellText(Text):
    """Shown only if the longest text of the map fits in a cell."""

    longest = 0

    def draw(self, renderer: RendererBase) -> None:
        ax: Any = self.axes
        if _cells_needed(ax, self.longest, float(self.get_fontsize())) <= 1:
            super().draw(renderer)


def _cells_along(table: pd.DataFrame, name: str) -> tuple[list[str], np.ndarray]:
    """The labels of an axis, and the place on it of each row."""
    keys, group = groups(table, [name])
    values = keys[name]
    if values.dtype.kind in "iuf":
        values = values.sort_values()
    place = np.argsort(values.index)
    return _labels(values.tolist()), place[group.to_numpy()]


def _labels(values: list[Any]) -> list[str]:
    """Floats get three digits, or as many as tell them apart."""
    for digits in range(3, 18):
        labels = [f"{float(f'{v:.{digits}g}'):.15g}" if _is_float(v) else str(v) for v in values]
        if len(set(labels)) == len(labels):
            break
    return [literal(label) for label in labels]


def _is_float(value: Any) -> bool:
    return isinstance(value, Real) and not isinstance(value, int)


def _write_values(ax: Axes, mesh: QuadMesh, means: np.ndarray, cell_format: str) -> None:
    red, green, blue, opacity = np.moveaxis(mesh.to_rgba(np.ma.masked_invalid(means)), -1, 0)
    is_dark = (0.299 * red + 0.587 * green + 0.114 * blue < 0.5) & (opacity > 0)
    cells = np.argwhere(~np.isnan(means))
    texts = [format(means[row, column], cell_format).removesuffix("%") for row, column in cells]
    for (row, column), text in zip(cells, texts, strict=True):
        color = "white" if is_dark[row, column] else "black"
        label = _CellText(column, row, text, color=color, ha="center", va="center", size="x-small")
        label.longest = max(map(len, texts))
        ax.add_artist(label)
