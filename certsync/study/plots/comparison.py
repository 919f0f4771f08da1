"""A comparison as a figure."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, MaxNLocator, NullLocator

from certsync._arguments import check_arguments
from certsync.report import verdict
from certsync.report.comparisons import bounds_differ
from certsync.study.compare.run import Record
from certsync.study.plots.style import (
    COLORS,
    MARKERS,
    PAGE_WIDTH,
    FigurePath,
    drawing,
    literal,
    panels_in,
)

# A method keeps its colour in every panel, so the verdict is told by the marker.
_VERDICTS: dict[str, dict[str, Any]] = {
    "certified": {"marker": "o"},
    "not_certified": {"marker": "X"},
    "inconclusive": {"marker": "o", "markerfacecolor": "white"},
}
_TOLERANCE: dict[str, Any] = {"color": "0.4", "linestyle": "--", "linewidth": 0.8}
_SDP_BOUND: dict[str, Any] = {"color": "0.1", "linestyle": "", "marker": "|", "markersize": 10}
_LEAST = 1e-10  # of the tolerance; 0 has no place on a logarithmic axis
_CURVES_HEIGHT = 2.2


def plot_comparison(
    records: Sequence[Record],
    path: FigurePath | None = None,
    title: str = "",
    *,
    ax: Axes | None = None,
) -> Figure:
    """Draw a row for each method: its time, its gap and, if the truth is known, its error.

    Below them are the convergence curves of the methods that have a history. The panels take the
    place of `ax`, if given. Returns the figure, which is also saved to `path`.
    """
    check_arguments(plot_comparison, locals())
    panels: dict[str, list[float | None]] = {
        "time to solve (s): median and range": [record.seconds for record in records],
        "gap / tolerance": [_in_tolerances(record.gap, record.tolerance) for record in records],
    }
    if any(record.angle_rmse_degree is not None for record in records):
        panels["RMS angle error (degrees)"] = [record.angle_rmse_degree for record in records]
    curved = sum(len(record.history) > 1 for record in records)
    heights = [0.3 + 0.22 * len(records)]
    if curved:
        heights.append(max(_CURVES_HEIGHT, 0.17 * curved))
    with drawing(path, ax, width=PAGE_WIDTH, height=sum(heights) + 1.0) as (canvas, ax):
        whole = panels_in(ax)
        parts = whole.subfigures(len(heights), height_ratios=np.add(heights, 0.5), squeeze=False)
        _draw_rows(parts[0, 0], records, panels)
        if curved:
            _draw_curves(parts[1, 0], records)
        whole.suptitle(literal(title))
    return canvas


def _draw_rows(part: Any, records: Sequence[Record], panels: dict[str, list[float | None]]) -> None:
    axes = part.subplots(1, len(panels), sharey=True)
    for panel, (label, values) in zip(axes, panels.items(), strict=True):
        panel.set_xlabel(label)
        for row, (record, value) in enumerate(zip(records, values, strict=True)):
            if value is not None:
                panel.plot(value, row, color=_color(row), clip_on=False, **_mark(record.status))
    for row, record in enumerate(records):
        if record.seconds is None:
            place = axes[0].get_yaxis_transform()
            axes[0].text(0.03, row, record.status, transform=place, va="center", color="0.4")
        elif record.seconds_min is not None:
            axes[0].hlines(row, record.seconds_min, record.seconds_max, color=_color(row))

    times = [t for r in records for t in (r.seconds, r.seconds_min, r.seconds_max) if t] or [1.0]
    own_gaps = {
        row: _distance(record.relaxation_bound, _best(records))
        for row, record in enumerate(records)
        if record.relaxation_bound is not None and bounds_differ(record)
    }
    gaps = [1.0, *filter(None, panels["gap / tolerance"]), *own_gaps.values()]
    for panel, known, margin in (axes[0], times, 4), (axes[1], gaps, 10):
        panel.set_xscale("log")
        panel.set_xlim(min(known) / margin, max(known) * margin)
        panel.xaxis.set_major_locator(LogLocator(numticks=5))
        panel.xaxis.set_minor_locator(NullLocator())
    for panel in axes[2:]:
        panel.set_xlim(0, 1.1 * max(record.angle_rmse_degree or 0 for record in records) or 1)
        panel.locator_params(axis="x", nbins=4)
        panel.xaxis.set_major_formatter("{x:.3g}")
    axes[0].set_yticks(range(len(records)), [literal(record.method) for record in records])
    axes[0].set_ylim(max(len(records), 1) - 0.5, -0.5)

    keys = []
    for status in _VERDICTS:
        if said := sorted({verdict.cell(record) for record in records if record.status == status}):
            keys.append(Line2D([], [], color="0.3", label=", or ".join(said), **_mark(status)))
    if own_gaps:
        places = list(own_gaps.values()), list(own_gaps)
        keys += axes[1].plot(*places, label="best point to the SDP's bound", **_SDP_BOUND)
    keys.append(axes[1].axvline(1, label="tolerance", **_TOLERANCE))
    part.legend(handles=keys, loc="outside upper right", ncols=len(keys))


def _draw_curves(part: Any, records: Sequence[Record]) -> None:
    """The distance to the best objective that any method reached, in units of its tolerance."""
    panel, lines, labels = part.subplots(), list[Line2D](), []
    best = _best(records)
    for row, record in enumerate(records):
        if len(record.history) > 1:
            excess = [_distance(value, best) for value in record.history]
            # Curves often coincide, so hollow markers shrink from one to the next.
            lines += panel.plot(
                excess,
                color=_color(row),
                marker=MARKERS[(row + row // len(COLORS)) % len(MARKERS)],
                markerfacecolor="none",
                markersize=max(7 - len(lines), 3),
                markevery=np.unique(np.geomspace(1, len(excess), 24).round().astype(int) - 1),
            )
            labels.append(literal(record.method))
    lines.append(panel.axhline(1, **_TOLERANCE))
    panel.set(xlabel="iteration", ylabel="|objective - best found| / tolerance", yscale="log")
    if max(len(record.history) for record in records) > 30:
        panel.set_xscale("symlog", linthresh=10)
        panel.set(xlim=(-0.2, None), xlabel="iteration (linear to 10, then logarithmic)")
        panel.xaxis.set_major_formatter("{x:.0f}")
    else:
        panel.xaxis.set_major_locator(MaxNLocator(integer=True))
    part.legend(lines, [*labels, "tolerance"], loc="outside right center")


def _best(records: Sequence[Record]) -> Record:
    """A point that is not certified may owe its low objective to missing an exact meter."""
    scored = [record for record in records if record.objective is not None]
    return min(scored, key=lambda record: (record.status != "certified", record.objective))


def _distance(value: float, best: Record) -> float:
    return _in_tolerances(abs(value - (best.objective or 0.0)), best.tolerance) or _LEAST


def _color(row: int) -> str:
    return COLORS[row % len(COLORS)]


def _mark(status: str) -> dict[str, Any]:
    return {"linestyle": "", "markersize": 5, **_VERDICTS[status]}


def _in_tolerances(value: float | None, tolerance: float | None) -> float | None:
    if value is None:
        return None
    return float(np.clip(value / tolerance if tolerance else 0.0, _LEAST, 1e100))
