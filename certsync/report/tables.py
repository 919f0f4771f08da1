"""The columns of `to_frame()`. Each table's first column holds its labels."""

from collections.abc import Iterable, Sequence
from itertools import chain
from typing import TYPE_CHECKING, Any

import numpy as np

from certsync._arrays import RealArray
from certsync.grid import kinds
from certsync.grid.flows import branch_flows, branch_labels
from certsync.grid.measurements import Measurements, meters_on
from certsync.grid.network import Network
from certsync.io.meters.files import meter_columns
from certsync.io.results.columns import estimated_meter_columns
from certsync.io.results.states import state_columns
from certsync.io.tables.writing import Columns
from certsync.report.source import Source

if TYPE_CHECKING:
    from certsync.estimation.observability.report import Observability
    from certsync.estimation.results import Estimate, Judgement


def network_buses(network: Network) -> Columns:
    return {
        "bus": network.bus_ids.tolist(),
        "base_kv": np.where(network.base_kv > 0, network.base_kv, np.nan).tolist(),
        "in_service": (network.bus_node >= 0).tolist(),
    }


def network_branches(network: Network) -> Columns:
    labels = [*network.bus_ids.tolist(), None]  # an end without a bus has the position -1
    from_bus, to_bus = ([labels[k] for k in end] for end in network.end_bus.tolist())
    return {
        "branch": branch_labels(network).tolist(),
        "from_bus": from_bus,
        "to_bus": to_bus,
        "in_service": network.in_service.tolist(),
    }


def meters(measurements: Measurements, network: Network | None) -> Columns:
    """Without a network the meters can only be given as they are held, by site and in per unit."""
    if network is not None:
        columns = meter_columns(measurements, network, estimate=measurements.value)
        del columns["estimate"]  # it was asked for only to get each row's unit
        return _meter_labels(measurements) | columns
    return _meter_labels(measurements) | {
        "kind": kinds.each(measurements.kind, lambda k: k.name).tolist(),
        "site": measurements.site.tolist(),
        "value": measurements.value.tolist(),
        "sigma": measurements.sigma.tolist(),
        "unit": kinds.each(measurements.kind, lambda k: "rad" if k.wraps else "pu").tolist(),
    }


def estimated_buses(result: "Estimate", errors: tuple[RealArray, RealArray] | None) -> Columns:
    """`errors` are the standard errors of the magnitudes, and of the angles in radians."""
    source = Source.of(result)
    columns = state_columns(result.voltage, source.network, None, source.measurements)
    if errors is not None:
        columns |= {
            "vm_std_pu": errors[0].tolist(),
            "va_std_degree": np.degrees(errors[1]).tolist(),
        }
    return columns


def estimated_branches(result: "Estimate") -> Columns:
    flows = branch_flows(Source.of(result).network, result.voltage)
    return {name: values.tolist() for name, values in vars(flows).items()}


def estimated_meters(result: "Estimate", normalized_residuals: RealArray) -> Columns:
    source = Source.of(result)
    network, given = source.network, source.measurements
    columns = estimated_meter_columns(result.voltage, network, given, normalized_residuals)
    columns["normalized_residual"] = normalized_residuals.tolist()  # NaN, where a file has a gap
    removed = np.isin(np.arange(len(given)), result.removed)
    return _meter_labels(given) | columns | {"removed": removed.tolist()}


def minima_by_bus(result: "Estimate") -> Columns:
    """It has two columns of labels: the position in `minima`, and the bus."""
    source = Source.of(result)
    columns: Columns = {name: [] for name in ("minimum", "bus", "vm_pu", "va_degree", "objective")}
    for k, minimum in enumerate(result.minima):
        state = state_columns(minimum.voltage, source.network, None, source.measurements)
        count = len(state["bus"])
        state |= {"minimum": [k] * count, "objective": [minimum.objective] * count}
        for name, column in columns.items():
            column.extend(state[name])
    return columns


def judged_buses(result: "Judgement") -> Columns:
    source = Source.of(result)
    best = state_columns(result.best_voltage, source.network, None, source.measurements)
    beside = {f"best_{name}": best[name] for name in ("vm_pu", "va_degree")}
    return state_columns(result.voltage, source.network, None, source.measurements) | beside


def observed_buses(source: Source, result: "Observability") -> Columns:
    island = {bus: k for k, buses in enumerate(result.islands) for bus in buses}
    buses, dark = source.network.bus_ids.tolist(), set(result.unobservable_buses)
    return {
        "bus": buses,
        "observable": [bus in island and bus not in dark for bus in buses],
        "island": [island.get(bus) for bus in buses],
    }


def critical_meters(source: Source, result: "Observability") -> Columns:
    given = meters_on(source.network, source.measurements)
    critical = np.isin(np.arange(len(given)), result.critical)
    return meters(given, source.network) | {"critical": critical.tolist()}


def from_rows(names: Sequence[str], rows: Sequence[dict[str, Any]]) -> Columns:
    """A row may lack some of the columns."""
    return {name: [row.get(name) for row in rows] for name in names}


def stacked(tables: Iterable[tuple[Any, Columns]]) -> Columns:
    """The tables of several times, one below the other, after a column `time`."""
    parts = [{"time": [time] * len(next(iter(table.values())))} | table for time, table in tables]
    return {
        name: list(chain.from_iterable(p.get(name, [None] * len(p["time"])) for p in parts))
        for name in dict.fromkeys(chain.from_iterable(parts))
    }


def _meter_labels(measurements: Measurements) -> Columns:
    """A file's line or a DataFrame's index, else the position."""
    if (origin := measurements.origin) is None:
        return {"meter": list(range(len(measurements)))}
    return {origin.word: origin.place.tolist()}
