"""State tables: `bus,vm_pu,va_degree`."""

import os
import re
from collections.abc import Mapping
from typing import Any

import numpy as np

from certsync._arguments import check_arguments
from certsync._arrays import ComplexArray, RealArray
from certsync.errors import InputError
from certsync.grid import kinds
from certsync.grid.measurements import Measurements, meters_on
from certsync.grid.network import Network
from certsync.io.cases.formats import reader_of
from certsync.io.cases.reader import Results
from certsync.io.meters.sites import Sites
from certsync.io.tables.header import INDEX, Layout
from certsync.io.tables.reading import read_table
from certsync.io.tables.time_columns import require_one_time
from certsync.io.tables.writing import Columns, add_columns, as_rows, shortened, write_table

_LAYOUT = Layout(
    ("vm_pu", "va_degree"),
    ("bus", INDEX),
    ("vm_pu", "va_degree"),
    in_degrees=lambda column, _: column == "va_degree",
)
_LABELS = re.compile(r".*(bus|node).*|id|no\.?|nr\.?|number")  # columns that may outrank the index


def read_state(
    source: Any, network: Network, *, sheet: str | None = None, partial: bool = False
) -> ComplexArray:
    """Read the complex voltage of every bus, in the network's order, from a file or a DataFrame.

    Without a `bus` column, a DataFrame's index names the buses, as in pandapower's `res_bus`.
    A bus out of service may be left out or empty; its voltage is 0. Several times are refused.
    With `partial` so may any other, whose voltage is then NaN.
    """
    check_arguments(read_state, locals())
    table, sites, ids = read_table(source, [_LAYOUT], sheet), Sites(network), network.bus_ids
    column = "bus" if "bus" in table.columns else INDEX
    rivals = [name for name in table.header.names if _LABELS.fullmatch(name)]
    if column not in table.columns or (column == INDEX and rivals):
        advice = f": if {rivals[0][:30]!r} numbers the buses, rename it" if rivals else ""
        raise InputError(f"the header has no column 'bus'{advice}", table.source, table.header.line)
    require_one_time(table, [column], "a state is the rows of one time, so keep only those")
    bus = np.array(table.map(lambda cell: sites.bus(cell, column), column), dtype=np.int64)
    _, first, group = np.unique(bus, return_index=True, return_inverse=True)
    table.require(
        first[group] == np.arange(len(bus)),
        lambda row: f"bus {ids[bus[row]]} is also at {table.place(first[group[row]])}",
    )
    live = network.bus_node[bus] >= 0
    table, bus = table.select(live), bus[live]
    magnitude, angle = table.decimals()
    if partial:
        known = ~(np.isnan(magnitude) & np.isnan(angle))
        table, bus, magnitude, angle = (
            table.select(known),
            bus[known],
            magnitude[known],
            angle[known],
        )
    table.require(~np.isnan(magnitude), lambda _: "the row gives no vm_pu")
    table.require(~np.isnan(angle), lambda _: "the row gives no va_degree")
    table.require(magnitude > 0, lambda row: f"{table.quote('vm_pu', row)} is not positive")
    table.require(magnitude < 1e30, lambda row: f"{table.quote('vm_pu', row)} is too large")

    missing = network.bus_node >= 0
    missing[bus] = False
    if not partial and (count := int(missing.sum())):
        labels = ", ".join(map(str, ids[missing][:8]))
        if count > 8:
            labels += f" and {count - 8} more"
        raise InputError(f"the table has no voltage for bus {labels}", table.source)

    value = magnitude * np.exp(1j * np.deg2rad(angle))
    _, first, group = np.unique(network.bus_node[bus], return_index=True, return_inverse=True)
    leader = first[group]
    table.require(
        np.abs(value - value[leader]) <= 1e-9,
        lambda row: (
            f"closed switches join bus {ids[bus[row]]} to bus {ids[bus[leader[row]]]} "
            f"({table.place(leader[row])}), but their voltages differ"
        ),
    )
    nodes = np.full(network.n_nodes, complex(np.nan, np.nan))
    nodes[network.bus_node[bus]] = value[leader]
    return network.to_buses(nodes)


def write_state(
    target: Any,
    voltage: ComplexArray,
    network: Network,
    extra_columns: Mapping[str, Any] | None = None,
    *,
    measurements: Measurements | None = None,
) -> None:
    """Write a state table (.csv, .tsv, .xlsx or .parquet), or fill a pandapower net's res_*_est.

    Each island is turned so that its reference bus has the angle that the case gives it.
    Pass the `measurements` to keep an island that has an angle meter in that meter's frame.
    `extra_columns` have one entry per bus.
    """
    check_arguments(write_state, locals())
    if isinstance(target, str | os.PathLike):
        write_table(target, state_columns(voltage, network, extra_columns, measurements))
    elif reader := reader_of(target):
        reader.fill_results(Results(network, voltage, extra_columns, measurements))
    else:
        raise InputError(f"expected a path or a pandapower net, got {type(target).__name__}")


def state_rows(
    voltage: ComplexArray,
    network: Network,
    extra_columns: Mapping[str, Any] | None = None,
    measurements: Measurements | None = None,
) -> list[dict[str, Any]]:
    """The rows that `write_state` writes, fit for JSON: None stands for what is not finite."""
    return as_rows(state_columns(voltage, network, extra_columns, measurements))


def _polar(
    voltage: ComplexArray, network: Network, measurements: Measurements | None
) -> tuple[RealArray, RealArray]:
    """Magnitude and angle in degrees per bus. The case sets the frame where no meter does."""
    nodes = network.to_nodes(voltage, partial=True)
    reference = network.reference_nodes[network.islands]
    given = np.round(np.angle(network.stored_voltage[reference], deg=True), 11)
    angle = given + (np.angle(nodes, deg=True) - np.angle(nodes[reference], deg=True))
    angle = np.where(np.isnan(nodes[reference]), np.angle(nodes, deg=True), angle)
    if measurements is not None:
        measurements = meters_on(network, measurements)
        kinds.check_sites(network, measurements.kind, measurements.site)
        metered = kinds.metered_phase(network, measurements.kind, measurements.site)
        angle = np.where(metered[network.islands], np.angle(nodes, deg=True), angle)
    angle -= 360 * np.round(angle / 360)
    size = np.abs(nodes)
    size = shortened(size, lambda short: np.abs(short - size) <= 2 * np.spacing(size))
    return network.to_buses(size), network.to_buses(angle) + 0.0


def state_columns(
    voltage: ComplexArray,
    network: Network,
    extra_columns: Mapping[str, Any] | None = None,
    measurements: Measurements | None = None,
) -> Columns:
    """The table that `write_state` writes."""
    magnitude, angle = _polar(voltage, network, measurements)
    columns: Columns = {
        "bus": network.bus_ids.tolist(),
        "vm_pu": magnitude.tolist(),
        "va_degree": angle.tolist(),
    }
    return add_columns(columns, extra_columns, "bus")
