"""A state as pandapower's result tables, `res_*_est`."""

from typing import Any

import numpy as np

from certsync._arrays import Array, ComplexArray
from certsync.grid.flows import branch_flows
from certsync.grid.network import Network
from certsync.io.cases.reader import Results
from certsync.io.meters.sites import Sites, is_from_net
from certsync.io.results.states import state_columns

_SIDES = {"trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}
_SIDES |= dict.fromkeys(("line", "impedance", "switch"), ("from", "to"))
_STAR_POINT = "hv-star"


def result_tables(net: Any, state: Results) -> dict[str, Any]:
    """Every `res_*_est` table of the net.

    Tables and cells that we do not compute are NaN, so that none outlives an earlier estimate.
    """
    network, res_bus = state.network, _bus_results(state)
    tables = {
        key: net[key].iloc[:0].astype(float).reindex(net[key].index)
        for key in net
        if key.startswith("res_") and key.endswith("_est") and hasattr(net[key], "iloc")
    }
    tables["res_bus_est"] = res_bus.reindex(net["bus"].index)
    if not is_from_net(network):  # though its buses agree
        return tables
    voltage = res_bus.vm_pu * np.exp(1j * np.deg2rad(res_bus.va_degree))
    ends = _ends(network, np.where(network.bus_node >= 0, voltage.to_numpy(), 0))
    for name in _SIDES:
        results = _element_results(name, net[name], ends[ends.table == name])
        columns = net.get(f"res_{name}", results).columns
        # The power flow's table has pandapower's choice and order, and perhaps further columns.
        tables[f"res_{name}_est"] = results[[column for column in columns if column in results]]
    return tables


def _bus_results(state: Results) -> Any:
    """res_bus_est: powers load-positive, shunts included.

    The power of a group of fused buses stands at one of them. Dead buses get NaN.
    """
    import pandas as pd

    network = state.network
    nodes = network.to_nodes(state.voltage, partial=True)
    injection = network.site_power(nodes)[: network.n_nodes]
    demand = (np.conj(network.shunt) * np.abs(nodes) ** 2 - injection) * network.base_mva
    power = np.zeros(network.n_buses, dtype=np.complex128)
    power[Sites(network).node_bus[~network.auxiliary]] = demand[~network.auxiliary]
    extra = {"p_mw": power.real, "q_mvar": power.imag}
    if state.extra_columns is not None:
        extra.update(state.extra_columns)
    columns = state_columns(state.voltage, network, extra, state.measurements)
    labels = columns.pop("bus")
    frame = pd.DataFrame(columns, index=labels)
    frame.loc[network.bus_node < 0] = np.nan
    return frame


def _ends(network: Network, voltage: ComplexArray) -> Any:
    """A row per branch end, under the index of its element."""
    import pandas as pd

    labels, flows = network.labels, branch_flows(network, voltage)
    elements = [label.split() for label in labels.branches.labels.tolist()] * 2
    node = network.site_node[network.n_nodes :]
    at_bus = np.append(voltage, 0)[network.end_bus.ravel()]
    v = np.where(node >= 0, network.to_nodes(voltage, partial=True)[node], at_bus)
    v[v == 0] = np.nan
    columns: dict[str, Array] = {
        "table": np.array([table for table, _ in elements], dtype=str),
        "side": labels.side_names().ravel(),
        "p_{}_mw": np.concatenate([flows.p_from_mw, flows.p_to_mw]),
        "q_{}_mvar": np.concatenate([flows.q_from_mvar, flows.q_to_mvar]),
        "i_{}_ka": np.concatenate([flows.i_from_ka, flows.i_to_ka]),
        "vm_{}_pu": np.abs(v),
        "va_{}_degree": np.angle(v, deg=True),
    }
    return pd.DataFrame(columns, index=np.array([index for _, index in elements], dtype=np.int64))


def _element_results(name: str, table: Any, ends: Any) -> Any:
    import pandas as pd

    results, sides = pd.DataFrame(index=table.index), _SIDES[name]

    def each_side(column: str, frame: Any = results) -> Array:
        return frame[[column.format(side) for side in sides]].to_numpy(dtype=float).T

    def rating(column: str) -> Array:
        return table.reindex(columns=[column])[column].to_numpy(dtype=float)

    for side, word in {**{side: side for side in sides}, _STAR_POINT: "internal"}.items():
        rows = ends[ends.side == side].reindex(table.index)
        for column in ends.columns.drop(["table", "side"]):
            results[column.format(word)] = rows[column]
    results["pl_mw"] = each_side("p_{}_mw").sum(axis=0)
    results["ql_mvar"] = each_side("q_{}_mvar").sum(axis=0)
    current = each_side("i_{}_ka")
    results["i_ka"] = current.max(axis=0)
    with np.errstate(all="ignore"):
        if name in ("trafo", "trafo3w"):
            mva = rating("sn_mva") if name == "trafo" else each_side("sn_{}_mva", table)
            limit = mva / (np.sqrt(3) * each_side("vn_{}_kv", table))
        else:
            limit = rating("max_i_ka" if name == "line" else "in_ka")
        if name in ("line", "trafo"):
            limit = limit * rating("df") * rating("parallel")
        results["loading_percent"] = 100 * (current / limit).max(axis=0)
    return results
