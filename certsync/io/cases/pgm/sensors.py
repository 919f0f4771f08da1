"""power-grid-model's sensors, as the rows of a meter table. A row's index is its sensor's id."""

import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from certsync._arrays import RealArray
from certsync.errors import CertsyncWarning
from certsync.grid.case import Case
from certsync.io.cases.parts import SIDES
from certsync.io.cases.pgm.components import APPLIANCES, BRANCHES, shunt_siemens
from certsync.io.cases.records import Records

SENSORS = "sym_voltage_sensor", "sym_power_sensor", "sym_current_sensor"
# For each measured_terminal_type: the components that have it, and the column of its status
_TERMINALS = {
    0: (BRANCHES, "from_status"),
    1: (BRANCHES, "to_status"),
    2: (("source",), "status"),
    3: (("shunt",), "status"),
    4: (("sym_load", "asym_load"), "status"),
    5: (("sym_gen", "asym_gen"), "status"),
    6: (("three_winding_transformer",), "status_1"),
    7: (("three_winding_transformer",), "status_2"),
    8: (("three_winding_transformer",), "status_3"),
    9: (("node",), None),
}
_SIDE = {0: SIDES[0], 1: SIDES[1], 6: SIDES[0], 7: SIDES[1], 8: SIDES[2]}
_NODE = 9
_COLUMNS = "kind", "bus", "branch", "side", "device", "value", "sigma", "unit"

Row = dict[str, Any]


def meter_frame(tables: dict[str, Records], case: Case) -> pd.DataFrame:
    rows = [*_voltages(tables), *_powers(tables), *_currents(tables), *_zero_injections(case)]
    return pd.DataFrame(rows, [row["id"] for row in rows], _COLUMNS, dtype=object)


def _row(place: Row, kind: str, value: float, sigma: float, unit: str) -> Row:
    return place | {"kind": kind, "value": value, "sigma": sigma, "unit": unit}


def _sigma(table: Records, name: str, default: Any = None) -> RealArray:
    sigma = table.number(name, default, unbounded=True)
    table.require(~(sigma <= 0), f"needs a positive {name}")
    return sigma


def _voltages(tables: dict[str, Records]) -> Iterator[Row]:
    """u_sigma is that of the phasor, so across it too."""
    table, nodes = tables["sym_voltage_sensor"], tables["node"].whole("id").tolist()
    node = table.whole("measured_object")
    table.positions(node, dict.fromkeys(nodes, 0), "node")
    volts, sigma = table.number("u_measured", np.nan), _sigma(table, "u_sigma")
    angle = table.number("u_angle_measured", np.nan)
    for k, sensor in enumerate(table.whole("id").tolist()):
        place = {"id": sensor, "bus": int(node[k])}
        yield _row(place, "vm", volts[k], sigma[k], "V")
        if not np.isnan(angle[k]) and volts[k] > 0:
            yield _row(place, "va", angle[k], sigma[k] / volts[k], "rad")


def _powers(tables: dict[str, Records]) -> Iterator[Row]:
    """power_sigma is that of the complex power, which P and Q share."""
    table, shunts = tables["sym_power_sensor"], tables["shunt"]
    siemens = dict(zip(shunts.whole("id").tolist(), shunt_siemens(shunts), strict=True))
    sigma = np.array([_sigma(table, "p_sigma", np.nan), _sigma(table, "q_sigma", np.nan)])
    shared = _sigma(table, "power_sigma", np.nan) / np.sqrt(2)
    sigma = np.where(np.isnan(sigma).any(axis=0), shared, sigma)
    table.require(~np.isnan(sigma[0]), "needs power_sigma, or p_sigma and q_sigma")
    power = np.array([table.number("p_measured", np.nan), table.number("q_measured", np.nan)])
    for k, component, place in _places(tables, table, tuple(_TERMINALS)):
        if component == "shunt":
            yield from _shunt_voltage(place, siemens[place["device"]], power[:, k], sigma[:, k])
            continue
        sign = APPLIANCES[component][1] if component in APPLIANCES else 1
        yield _row(place, "p", sign * power[0, k], sigma[0, k], "W")
        yield _row(place, "q", sign * power[1, k], sigma[1, k], "var")


def _shunt_voltage(place: Row, y: complex, power: RealArray, sigma: RealArray) -> Iterator[Row]:
    """A shunt is part of the network, so its power only tells its voltage."""
    slope = np.array([y.real, -y.imag]) / sigma
    weight = slope @ slope
    squared = np.where(slope == 0, 0, slope * power / sigma).sum() / weight
    volts = np.sqrt(squared) if squared > 0 else np.nan
    yield _row(place | {"device": None}, "vm", volts, 1 / (2 * volts * np.sqrt(weight)), "V")


def _currents(tables: dict[str, Records]) -> Iterator[Row]:
    table = tables["sym_current_sensor"]
    amps, angle = table.number("i_measured", np.nan), table.number("i_angle_measured", np.nan)
    sigma, angle_sigma = _sigma(table, "i_sigma"), _sigma(table, "i_angle_sigma", np.inf)
    is_global, local = table.flag("angle_measurement_type"), []
    for k, _, place in _places(tables, table, tuple(_SIDE)):
        yield _row(place, "i", amps[k], sigma[k], "A")
        if is_global[k]:
            yield _row(place, "ia", angle[k], angle_sigma[k], "rad")
        elif np.isfinite(angle[k] + angle_sigma[k]):
            local.append(place["id"])
    if local:
        cause = (
            f"{table.source}: left out the local angle of {len(local)} current sensors, such as "
            f"{local[0]}: no meter of ours reads a current's angle from its own voltage. "
            "Their magnitudes are used"
        )
        warnings.warn(cause, CertsyncWarning, stacklevel=2)


def _places(
    tables: dict[str, Records], sensors: Records, allowed: tuple[int, ...]
) -> Iterator[tuple[int, str, Row]]:
    """Each sensor's row, component and place, but for those on a terminal that is switched off."""
    terminal = sensors.code("measured_terminal_type", allowed).tolist()
    known: dict[tuple[int, int], tuple[str, bool, int]] = {}
    for code in set(terminal):
        components, status = _TERMINALS[code]
        for component in components:
            table = tables[component]
            on = table.flag(status) if status else np.ones(len(table), dtype=bool)
            node = table.whole("node" if status == "status" else "id").tolist()
            for k, element in enumerate(table.whole("id").tolist()):
                known[code, element] = component, on[k], node[k]
    measured = sensors.whole("measured_object").tolist()
    for k, sensor in enumerate(sensors.whole("id").tolist()):
        code, element = terminal[k], measured[k]
        if (code, element) not in known:
            kinds = " or ".join(_TERMINALS[code][0])
            raise sensors.error(k, f"measures {element}, which is no {kinds}")
        component, is_on, bus = known[code, element]
        if not is_on:
            continue
        if code in _SIDE:
            yield k, component, {"id": sensor, "branch": element, "side": _SIDE[code]}
        else:
            device = None if code == _NODE else element
            yield k, component, {"id": sensor, "bus": bus, "device": device}


def _zero_injections(case: Case) -> Iterator[Row]:
    """The library's estimator takes these for exact, and its users' layouts count on that."""
    network = case.compile()
    nodes, first = np.unique(network.bus_node, return_index=True)
    for node in network.bus_ids[first[(nodes >= 0) & network.zero_injection[nodes]]].tolist():
        yield _row({"id": node, "bus": node}, "p", 0.0, 0.0, "W")
        yield _row({"id": node, "bus": node}, "q", 0.0, 0.0, "var")
