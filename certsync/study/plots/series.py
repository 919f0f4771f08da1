"""One figure for a series: the magnitudes, the fit and the verdict of each snapshot."""

from collections.abc import Iterable, Mapping, Sequence
from types import SimpleNamespace
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from certsync._arguments import check_arguments
from certsync._arrays import RealArray
from certsync.errors import InputError
from certsync.grid.labels import Label
from certsync.grid.network import Network
from certsync.report import verdict
from certsync.report.display import clipped
from certsync.report.text import counted
from certsync.series.outcomes import Outcome
from certsync.series.results import record_of
from certsync.study.plots.style import (
    COLORS,
    PAGE_WIDTH,
    FigurePath,
    dots,
    drawing,
    legend_above,
    literal,
    panels_in,
)

_MOST_TICKS, _TICK_CHARACTERS = 12, 90
_NO_ESTIMATE = "no estimate"
_VERDICT_COLORS = {"certified": COLORS[2], "certified on a range": COLORS[0], _NO_ESTIMATE: "0.3"}


def plot_series(
    outcomes: Iterable[Outcome],
    path: FigurePath | None = None,
    *,
    buses: Iterable[Label] | None = None,
    ax: Axes | None = None,
) -> Figure:
    """Draw each snapshot's magnitudes, its objective beside the chi-square limit, and its verdict.

    `outcomes` come from `estimate_series` or `stream_series`, and are spaced evenly. A band spans
    the magnitudes of all buses. Each of `buses` gets a line, as by default do all of up to seven.
    Otherwise the line is their median. The panels take the place of `ax`. Returns the figure, which
    is also saved to `path`.
    """
    check_arguments(plot_series, locals())
    trace = Trace(buses)
    for outcome in outcomes:
        if (result := outcome.estimate) is not None and result.network is not None:
            trace.add(outcome.time, record_of(outcome), result.network, np.abs(result.voltage))
        else:
            trace.add(outcome.time, record_of(outcome))
    return trace.draw(path, ax)


class _Point(NamedTuple):
    time: object
    verdict: str
    objective: float = np.nan
    limit: float = np.nan
    lowest: float = np.nan
    highest: float = np.nan
    median: float = np.nan
    magnitudes: RealArray | None = None  # of the buses that get a line


class Trace:
    """The few figures that are drawn of each snapshot, so that a long series need not be kept."""

    def __init__(self, buses: Iterable[Label] | None = None) -> None:
        self._buses = None if buses is None else list(buses)
        self._network: Network | None = None
        self._positions: list[int] = []
        self._points: list[_Point] = []

    def add(
        self,
        time: object,
        record: Mapping[str, Any],
        network: Network | None = None,
        magnitudes: Sequence[float | None] | RealArray = (),
    ) -> None:
        """`record` is the snapshot's JSON. Without an estimate it has no `network`."""
        if network is None:
            self._points.append(_Point(time, _NO_ESTIMATE))
            return
        if self._network is None:
            self._network, self._positions = network, _positions(network, self._buses)
        size = np.array(magnitudes, dtype=float)
        size[size == 0] = np.nan  # out of service
        figures = record["objective"], (record["chi_square"] or {}).get("threshold")
        objective, limit = np.array(figures, dtype=float)
        spread = np.nanmin(size), np.nanmax(size), np.nanmedian(size)
        words = verdict.cell(SimpleNamespace(**record))
        if record["magnitudes"] == "fixed":
            words += ", at fixed magnitudes"
        self._points.append(_Point(time, words, objective, limit, *spread, size[self._positions]))

    def draw(self, path: FigurePath | None, ax: Axes | None = None) -> Figure:
        if not (points := self._points):
            raise InputError(
                "the series has no snapshots; a generator gives its outcomes only once"
            )
        with drawing(path, ax, width=PAGE_WIDTH, height=5) as (canvas, ax):
            panels = panels_in(ax)
            size, fit, verdicts = panels.subplots(3, sharex=True, height_ratios=(3, 2.2, 1))
            self._magnitudes(size)
            _fit(fit, points)
            _verdicts(verdicts, points)
            _times(verdicts, points)
            name = f"{literal(self._network.name[:40])}: " if self._network else ""
            panels.suptitle(name + counted(len(points), "snapshot"))
        return canvas

    def _magnitudes(self, axes: Axes) -> None:
        points, steps = self._points, np.arange(len(self._points))
        axes.set_ylabel("magnitude (per unit)")
        if self._network is None:
            return
        # Each snapshot has a width of its own, so that one between two gaps shows too.
        edges = np.repeat(steps, 2) + np.tile([-0.5, 0.5], len(points))
        low, high = np.repeat([(point.lowest, point.highest) for point in points], 2, axis=0).T
        style = dots(len(points))
        band: Any = {"color": "0.85", "linewidth": 0.5, "rasterized": style["rasterized"]}
        axes.fill_between(edges, low, high, label="all buses", **band)
        gap = np.full(len(self._positions), np.nan)
        lines = np.array([gap if one.magnitudes is None else one.magnitudes for one in points])
        for bus, line in zip(self._network.bus_ids[self._positions], lines.T, strict=True):
            axes.plot(steps, line, "o-", label=f"bus {literal(clipped(bus, 16))}", **style)
        if not self._positions:
            axes.plot(steps, [point.median for point in points], "o-", label="median", **style)
        axes.ticklabel_format(axis="y", useOffset=False)
        legend_above(axes, columns=8)


def _positions(network: Network, buses: list[Label] | None) -> list[int]:
    if buses is None:
        return list(range(network.n_buses)) if network.n_buses <= len(COLORS) else []
    known = {label: k for k, label in enumerate(network.bus_ids.tolist())}
    for bus in buses:
        if bus not in known:
            raise InputError(f"{network.name} has no bus {bus!r}")
    return [known[bus] for bus in buses]


def _fit(axes: Axes, points: Sequence[_Point]) -> None:
    objective, limit = np.array([(point.objective, point.limit) for point in points]).T
    steps, failed = np.arange(len(points)), objective > limit
    axes.plot(steps, objective, "o", color=COLORS[0], **dots(len(points)))
    if count := int(failed.sum()):
        label = f"{count} FAILED the test"
        axes.plot(steps[failed], objective[failed], "X", c=COLORS[1], label=label, **dots(count))
    if np.isfinite(limit).any():
        edges = np.arange(len(points) + 1) - 0.5
        line: Any = {"color": "0.4", "linestyle": "--", "linewidth": 0.8, "zorder": 3}
        axes.step(edges, [*limit, limit[-1]], where="post", label="chi-square limit", **line)
        legend_above(axes)
    if (objective > 10 * limit).any():
        axes.set_yscale("log")
    axes.set_ylabel("objective")


def _verdicts(axes: Axes, points: Sequence[_Point]) -> None:
    """A row for each verdict that occurs, so that a rare one is not hidden among the others."""
    steps: dict[str, list[int]] = {}
    for step, point in enumerate(points):
        steps.setdefault(point.verdict, []).append(step)
    rows = sorted(steps)
    for row, words in enumerate(rows):
        color, at = _VERDICT_COLORS.get(words.split(",")[0], COLORS[1]), steps[words]
        style: Any = dots(len(at)) | {"markersize": 6, "markeredgewidth": 1.5}
        axes.plot(at, [row] * len(at), "|", color=color, **style)
    labels = [f"{words} ({len(steps[words])})".replace(", ", ",\n") for words in rows]
    axes.set_yticks(range(len(rows)), labels)
    axes.set_ylim(len(rows) - 0.5, -0.5)


def _times(axes: Axes, points: Sequence[_Point]) -> None:
    """As many of the user's own labels as there is room for."""
    longest = max(len(clipped(point.time, 30)) for point in points)
    most = min(_MOST_TICKS, _TICK_CHARACTERS // (longest + 2))
    steps = range(0, len(points), -(-len(points) // most))
    axes.set_xticks(steps, [literal(clipped(points[step].time, 30)) for step in steps])
    axes.set_xlim(-0.5, len(points) - 0.5)
    axes.set_xlabel("time")
