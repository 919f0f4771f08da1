"""A state as pandapower's result tables, `res_*_est`."""

from typing import Any

import numpy as np

from certsync._arrays import Array, ComplexArray
from certsync.grid.flows import branch_flows
from certsync.grid.network import Network

_SIDES = {"trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}
_SIDES |= dict.fromkeys(("line", "impedance", "switch"), ("from", "to"))
_STAR_POINT = "hv-star"


def result_tables(net: Any, network: Network, res_bus: Any) -> dict[str, Any]:
    """Every `res_*_est` table of the net, for the state in `res_bus`, which is from `bus_results`.

    Tables and cells that we do not compute are NaN, so that none outlives an earlier estimate.
    """
    tables = {
        key: net[key].iloc[:0].astype(float).reindex(net[key].index)
        for key in net
        if key.startswith("res_") and key.endswith("_est") and hasattr(net[key], "iloc")
    }
    tables["res_bus_est"] = res_bus.reindex(net["bus"].index)
    if network.elements is None:
        return tables
    voltage = res_bus.vm_pu * np.exp(1j * np.deg2rad(res_bus.va_degree))
    ends = _ends(network, voltage.fillna(0).to_numpy())
    for name in _SIDES:
        results = _element_results(name, net[name], ends[ends.table == name])
        columns = net.get(f"res_{name}", results).columns
        # The power flow's table has pandapower's choice and order, and perhaps further columns.
        tables[f"res_{name}_est"] = results[[column for column in columns if column in results]]
    return tables


def _ends(network: Network, voltage: ComplexArray) -> Any:
    """A row per branch end, under the index of its element."""
    import pandas as pd

    elements, flows = network.elements, branch_flows(network, voltage)
    assert elements is not None
    node = network.site_node[network.n_nodes :]
    at_bus = pd.Series(voltage, network.bus_ids).reindex(elements.side_bus, fill_value=0)
    v = np.where(node >= 0, network.to_nodes(voltage)[node], at_bus)
    v[v == 0] = np.nan
    columns: dict[str, Array] = {
        "table": np.tile(elements.table, 2),
        "side": elements.side,
        "p_{}_mw": np.concatenate([flows.p_from_mw, flows.p_to_mw]),
        "q_{}_mvar": np.concatenate([flows.q_from_mvar, flows.q_to_mvar]),
        "i_{}_ka": np.concatenate([flows.i_from_ka, flows.i_to_ka]),
        "vm_{}_pu": np.abs(v),
        "va_{}_degree": np.angle(v, deg=True),
    }
    return pd.DataFrame(columns, index=np.tile(elements.index, 2))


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
