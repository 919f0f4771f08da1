"""One style for every figure, and figure files written atomically. Nothing here uses pyplot."""

import os
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from io import BytesIO
from pathlib import Path
from typing import Any

import matplotlib as mpl
import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure, SubFigure

from certsync._arguments import check_arguments
from certsync.errors import InputError
from certsync.io.atomic import atomic_path

FigurePath = str | os.PathLike[str]

# Okabe and Ito's palette, less its yellow. Vary MARKERS too, so that colour is never the only cue.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = ("o", "s", "^", "D", "v", "P", "X")
COLUMN_WIDTH, PAGE_WIDTH = 3.5, 7.16  # of a two-column paper, in inches
_MOST_VECTOR_POINTS = 2000
_LEGEND: Any = {"loc": "lower right", "bbox_to_anchor": (1, 1), "borderaxespad": 0}
_LEGEND |= {"handletextpad": 0.3, "handlelength": 1.2, "columnspacing": 0.9}

# Without dates, the same figure is the same file.
_METADATA: dict[str, dict[str, None]] = {
    ".pdf": {"CreationDate": None},
    ".png": {},
    ".svg": {"Date": None},
}
_STYLE: Any = {
    "font.size": 8,
    "axes.titlesize": 8,
    "legend.fontsize": 7,
    "xtick.labelsize": 7,
    "ytick.labelsize": 7,
    "axes.prop_cycle": f"cycler(color={list(COLORS)})",
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.grid": True,
    "axes.axisbelow": True,
    "grid.color": "0.92",
    "legend.frameon": False,
    "lines.linewidth": 1.1,
    "lines.markersize": 3.5,
    "image.cmap": "viridis",
    "savefig.dpi": 200,
    "pdf.fonttype": 42,
    "svg.hashsalt": "certsync",
    "text.usetex": False,
}


class _SharedStyle:
    """Holds our style in rcParams, which all threads share, while any of them is inside.

    With `rc_context`, a second thread would save our style as the user's, and restore it last.
    """

    def __init__(self) -> None:
        self._lock, self._inside = threading.Lock(), 0
        self._swapped: dict[Any, tuple[Any, Any]] = {}  # by name: the user's value, and ours

    def __enter__(self) -> None:
        with self._lock:
            if not self._inside:
                theirs = {name: mpl.rcParams[name] for name in _STYLE}
                mpl.rcParams.update(_STYLE)
                self._swapped = {name: (theirs[name], mpl.rcParams[name]) for name in _STYLE}
            self._inside += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._inside -= 1
            if not self._inside:
                for name, (theirs, ours) in self._swapped.items():
                    if mpl.rcParams[name] == ours:  # else the user has set it since
                        mpl.rcParams[name] = theirs


_our_style = _SharedStyle()


class _Figure(Figure):
    def _repr_png_(self) -> bytes:
        """A notebook knows how to show a figure only once pyplot has made one."""
        self.savefig(image := BytesIO(), format="png", dpi=150)
        return image.getvalue()


@contextmanager
def figure(
    *paths: FigurePath,
    rows: int = 1,
    columns: int = 1,
    width: float = COLUMN_WIDTH,
    height: float = 2.6,
    **subplots: Any,
) -> Iterator[Any]:
    """Give axes to draw on, as `Figure.subplots` does, then save them to each of `paths`.

    `width` and `height` are those of the whole figure, in inches. The style holds only inside the
    block; if it fails nothing is written.
    """
    check_arguments(figure, locals())
    for path in paths:
        figure_format(path)
    with _our_style:
        canvas = _Figure(figsize=(width, height), layout="constrained")
        yield canvas.subplots(rows, columns, **subplots)
        for path in paths:
            _save(canvas, path)
        if not paths:
            canvas.draw_without_rendering()  # ticks take their style when they are first drawn


@contextmanager
def drawing(path: FigurePath | None, ax: Axes | None, **size: Any) -> Iterator[tuple[Figure, Axes]]:
    """What a plot returns, and what it draws on. The figure is saved to `path`, if there is one.

    The user's `ax` keeps the user's style. Without one, it is a new `figure` of this size.
    """
    paths = [] if path is None else [path]
    if ax is None:
        with figure(*paths, **size) as own:
            yield own.figure, own
        return
    for path in paths:
        figure_format(path)
    canvas: Any = ax.get_figure(root=True)
    yield canvas, ax
    for path in paths:
        _save(canvas, path)


def panels_in(ax: Axes) -> Figure | SubFigure:
    """Remove `ax`, and give its place to a plot of several panels."""
    holder, place = ax.figure, ax.get_subplotspec()
    if place is None:
        raise InputError("this plot has several panels, so ax must be a subplot that they replace")
    ax.remove()
    return holder if place.get_geometry()[:2] == (1, 1) else holder.add_subfigure(place)


def dots(count: int) -> dict[str, Any]:
    """Smaller markers for more points, and pixels where vectors would make a huge file."""
    size = float(np.clip(40 / np.sqrt(max(count, 1)), 0.8, 4))
    return {"markersize": size, "markeredgewidth": 0, "rasterized": count > _MOST_VECTOR_POINTS}


def legend_above(axes: Axes, columns: int = 5) -> None:
    for handle in axes.legend(ncols=columns, **_LEGEND).get_lines():
        handle.set_markersize(4)


def _save(canvas: Figure, path: FigurePath) -> None:
    suffix = figure_format(path)
    with atomic_path(path) as temporary:
        canvas.savefig(temporary, format=suffix[1:], metadata=_METADATA[suffix])


def figure_format(path: FigurePath) -> str:
    """The suffix of a figure's file. Call it early to refuse a bad name before any work."""
    suffix = Path(path).suffix.lower()
    if suffix not in _METADATA:
        raise InputError(f"a figure's name must end in {', '.join(_METADATA)}", os.fspath(path))
    return suffix


def literal(text: object) -> str:
    """A user's text as a label that matplotlib shows as it is, never as mathematics."""
    return "".join(c if c.isprintable() else " " for c in str(text)).replace("$", r"\$")
