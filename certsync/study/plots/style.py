"""One style for every figure, and figure files written atomically. Nothing here uses pyplot."""

import os
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import matplotlib as mpl
from matplotlib.figure import Figure

from certsync.errors import InputError
from certsync.io.atomic import atomic_path

# Okabe and Ito's palette, less its yellow. Vary MARKERS too, so that colour is never the only cue.
COLORS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
MARKERS = ("o", "s", "^", "D", "v", "P", "X")
COLUMN_WIDTH, PAGE_WIDTH = 3.5, 7.16  # of a two-column paper, in inches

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


@contextmanager
def figure(
    *paths: str | os.PathLike[str],
    rows: int = 1,
    columns: int = 1,
    width: float = COLUMN_WIDTH,
    height: float = 2.6,
    **subplots: Any,
) -> Iterator[Any]:
    """Give axes to draw on, as `Figure.subplots` does, then save them to each of `paths`.

    Sizes are in inches. The style holds only inside the block; if it fails nothing is written.
    """
    suffixes = [figure_format(path) for path in paths]
    with mpl.rc_context(_STYLE):
        canvas = Figure(figsize=(width, height), layout="constrained")
        yield canvas.subplots(rows, columns, **subplots)
        for path, suffix in zip(paths, suffixes, strict=True):
            with atomic_path(path) as temporary:
                canvas.savefig(temporary, format=suffix[1:], metadata=_METADATA[suffix])


def figure_format(path: str | os.PathLike[str]) -> str:
    """The suffix of a figure's file. Call it early to refuse a bad name before any work."""
    suffix = Path(path).suffix.lower()
    if suffix not in _METADATA:
        raise InputError(f"a figure's name must end in {', '.join(_METADATA)}", os.fspath(path))
    return suffix


def literal(text: object) -> str:
    """A user's text as a label that matplotlib shows as it is, never as mathematics."""
    return "".join(c if c.isprintable() else " " for c in str(text)).replace("$", r"\$")
