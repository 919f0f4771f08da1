"""One figure for one estimate: the voltage profile, the residuals and the convergence."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from certsync._arguments import check_arguments
from certsync.errors import SolverError
from certsync.estimation.diagnostics.residuals import default_threshold
from certsync.estimation.results import Estimate, meter_residuals, scaled_residuals
from certsync.grid import kinds
from certsync.grid.kinds import KINDS, Quantity
from certsync.grid.measurements import Measurements, meters_on
from certsync.grid.network import Network
from certsync.report.estimates import estimate_title
from certsync.study.plots.style import (
    COLORS,
    MARKERS,
    PAGE_WIDTH,
    FigurePath,
    dots,
    drawing,
    legend_above,
    literal,
    panels_in,
)

_MOST_LABELS = 14


def plot_estimate(
    network: Network,
    measurements: Measurements,
    result: Estimate,
    path: FigurePath | None = None,
    *,
    ax: Axes | None = None,
) -> Figure:
    """The figure, also saved to a .pdf, .png or .svg `path`. Its panels take the place of `ax`.

    `measurements` are those given to `estimate`.
    """
    check_arguments(plot_estimate, locals())
    with drawing(path, ax, width=PAGE_WIDTH, height=5) as (canvas, ax):
        panels = panels_in(ax)
        axes = panels.subplots(2, 2)
        _profile(axes[0, 0], axes[0, 1], network, measurements, result)
        _residuals(axes[1, 0], network, measurements, result)
        if result.edited:  # its history and its bound are those of other voltages
            axes[1, 1].set_axis_off()
        else:
            _convergence(axes[1, 1], result)
        panels.suptitle(f"{literal(network.name[:40])}: {estimate_title(result)}", wrap=True)
    return canvas


def _profile(
    size: Axes, angle: Axes, network: Network, meters: Measurements, result: Estimate
) -> None:
    live = np.flatnonzero(network.bus_node >= 0)
    voltage, style = result.voltage[live], dots(len(live))
    position, nodes = np.zeros(network.n_nodes), network.to_nodes(result.voltage, partial=True)
    position[network.bus_node[live]] = live + 1
    # Angles run on past half a turn, so that a grid that straddles it is drawn in one piece.
    middle = np.angle(np.nansum(voltage))
    phase = np.degrees(middle + kinds.wrap(np.angle(nodes) - middle))
    size.plot(live + 1, np.abs(voltage), "o", label="estimate", zorder=3, **style)
    angle.plot(live + 1, phase[network.bus_node[live]], "o", label="estimate", zorder=3, **style)

    style |= {"markersize": 1.7 * style["markersize"], "color": "0.75", "label": "reading"}
    meters = meters_on(network, meters)
    read = meters.select(kinds.each(meters.kind, lambda k: k.quantity == Quantity.VOLTAGE))
    wraps = kinds.each(read.kind, lambda k: k.wraps)
    apart = np.degrees(kinds.wrap(read.value - np.angle(nodes[read.site])))
    for axes, shown, value in (
        (size, ~wraps, read.value),
        (angle, wraps, phase[read.site] + apart),
    ):
        if shown.any():
            axes.plot(position[read.site[shown]], value[shown], "o", **style)
            legend_above(axes)
    size.set_ylabel("magnitude (per unit)")
    angle.set_ylabel("angle (degrees)")
    for axes in (size, angle):
        axes.ticklabel_format(axis="y", useOffset=False)
        if network.n_buses <= _MOST_LABELS and max(len(str(bus)) for bus in network.bus_ids) <= 3:
            axes.set_xticks(live + 1, map(str, network.bus_ids[live]))
            axes.set_xlabel("bus")
        else:
            _count_along(axes, "bus, by position in the case")


def _residuals(axes: Axes, network: Network, meters: Measurements, result: Estimate) -> None:
    """A removed meter is outside the fit, so its residual is shown over its sigma."""
    removed = np.array(result.removed, dtype=int)
    try:
        residual, label = meter_residuals(network, meters, result), "normalized residual"
    except SolverError:
        residual, label = scaled_residuals(network, meters, result), "residual / sigma"
    axes.set_ylabel(label)
    kept = np.setdiff1d(np.flatnonzero(np.isfinite(residual)), removed)
    _count_along(axes, "meter, by position in the table")
    axes.set_xlim(-0.02 * len(meters), 1.02 * len(meters) + 1)
    if not len(kept) + len(removed):
        axes.text(0.5, 0.5, "no meter can be checked", ha="center", transform=axes.transAxes)
        axes.set_yticks([])
        return

    limit = default_threshold(len(kept))
    if np.nanmax(np.abs(residual)) > 10 * limit:
        axes.set_yscale("symlog", linthresh=10)
    for kind, record in enumerate(KINDS):
        name = min(record.label, record.name, key=len)
        if len(shown := kept[meters.kind[kept] == kind]):
            style: Any = {"marker": MARKERS[kind], "color": COLORS[kind], "linestyle": ""}
            axes.plot(shown + 1, residual[shown], label=name, **style, **dots(len(kept)))
            high = shown[np.abs(residual[shown]) > limit]
            axes.plot(high + 1, residual[high], **style, **dots(len(high)))
    if len(removed):
        axes.plot(removed + 1, residual[removed], "kx", markersize=5, label="removed")
    axes.axhline(limit, color="0.4", linestyle="--", linewidth=0.7, label=f"±{limit:.2g}")
    axes.axhline(-limit, color="0.4", linestyle="--", linewidth=0.7)
    legend_above(axes)


def _convergence(axes: Axes, result: Estimate) -> None:
    """The objective's distance from the final lower bound, which it closes if certified."""
    certificate = result.certificate
    history = np.array(result.history or (result.objective,))
    gap = np.abs(history - max(certificate.lower_bound, 0))
    axes.plot(gap, "o-", markersize=3.5 if len(gap) < 40 else 0)
    axes.axhline(certificate.tolerance, color=COLORS[1], linestyle="--", label="tolerance")
    if gap.any():
        axes.set_yscale("log")
    axes.set_ylabel("|objective - lower bound|")
    start = "the last removal" if result.removed else f"the {result.start} start"
    _count_along(axes, f"Newton steps from {start}")
    legend_above(axes)


def _count_along(axes: Axes, label: str) -> None:
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    axes.set_xlabel(label)
