"""A comparison as a figure."""

import os
from collections.abc import Sequence
from typing import Any

from matplotlib.lines import Line2D
from matplotlib.ticker import LogLocator, NullLocator

from certsync.study.comparison import Record
from certsync.study.plots import COLORS, MARKERS, PAGE_WIDTH, figure, literal

_LOOKS: dict[str, dict[str, Any]] = {
    status: {"color": COLORS[index], "marker": MARKERS[index], "linestyle": "", "markersize": 5}
    for index, status in enumerate(("certified", "not_certified", "inconclusive"))
}
_LEAST_GAP = 1e-16  # of the tolerance; a gap of 0 has no place on a logarithmic axis


def plot_comparison(
    records: Sequence[Record], path: str | os.PathLike[str], title: str = ""
) -> None:
    """Draw a row for each method: its time, its gap and, if the truth is known, its error."""
    panels: dict[str, list[float | None]] = {
        "time to solve (s)": [record.seconds for record in records],
        "gap / tolerance": [_gap(record) for record in records],
    }
    if any(record.angle_rmse_degree is not None for record in records):
        panels["RMS angle error (degrees)"] = [record.angle_rmse_degree for record in records]
    height = 1.2 + 0.24 * len(records)
    with figure(path, columns=len(panels), width=PAGE_WIDTH, height=height, sharey=True) as axes:
        for panel, (label, values) in zip(axes, panels.items(), strict=True):
            panel.set_xlabel(label)
            for row, (record, value) in enumerate(zip(records, values, strict=True)):
                if value is not None:
                    panel.plot(value, row, clip_on=False, **_LOOKS[record.status])
                elif panel is axes[0]:
                    place = panel.get_yaxis_transform()
                    panel.text(0.03, row, record.status, transform=place, va="center", color="0.4")
        for panel in axes[:2]:
            panel.set_xscale("log")
            panel.xaxis.set_major_locator(LogLocator(numticks=6))
            panel.xaxis.set_minor_locator(NullLocator())
        axes[1].axvline(1, color="0.4", linestyle="--", linewidth=0.8)
        for panel, values in zip(axes, panels.values(), strict=True):
            known = [value for value in values if value] or [1.0]
            if panel is axes[0]:
                panel.set_xlim(min(known) / 4, max(known) * 4)
            elif panel is axes[1]:
                panel.set_xlim(min(*known, 1) / 10, max(*known, 1) * 10)
            else:
                panel.set_xlim(0, max(known) * 1.1)
                panel.locator_params(axis="x", nbins=4)
                panel.xaxis.set_major_formatter("{x:.3g}")
        axes[0].set_yticks(range(len(records)), [record.method for record in records])
        axes[0].set_ylim(len(records) - 0.5, -0.5)
        shown = [status for status in _LOOKS if any(r.status == status for r in records)]
        keys = [Line2D([], [], label=name.replace("_", " "), **_LOOKS[name]) for name in shown]
        canvas = axes[0].figure
        if keys:
            canvas.legend(handles=keys, loc="outside lower center", ncols=len(keys))
        canvas.suptitle(literal(title))


def _gap(record: Record) -> float | None:
    if record.gap is None:
        return None
    return max(record.gap / record.tolerance if record.tolerance else 0.0, _LEAST_GAP)
