"""Meter tables: `kind,bus,branch,side,value,sigma`, and pandapower's measurement table."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from certsync._arguments import check_arguments
from certsync._arrays import IntArray, RealArray
from certsync.errors import InputError
from certsync.grid import kinds
from certsync.grid.measurements import Measurements, meters_on
from certsync.grid.network import Network
from certsync.grid.places import branch_cells, describe_site
from certsync.io.meters.reader import MeterReader, meter_pieces
from certsync.io.meters.sites import TOTAL, Sites
from certsync.io.meters.switching import SwitchingReader
from certsync.io.tables.time_columns import require_one_time
from certsync.io.tables.writing import Columns, as_rows, shortened, write_table


def read_measurements(
    source: Any,
    network: Network,
    *,
    skip_unusable: bool = False,
    skip_unsupported: bool = False,
    sheet: str | None = None,
) -> Measurements:
    """Read meters from a text file, a workbook, a Parquet file, a DataFrame or a pandapower net.

    Meters that are switched off (no value, NaN, or an infinite sigma) are left out.
    Meters that the model has no place for (on a shunt, or reading something on an element
    out of service) are refused, unless `skip_unusable` is set. `skip_unsupported` leaves out
    those, and all angle and current meters too. A `CertsyncWarning` names whatever is left out.
    `sheet` chooses among the sheets of a workbook. A table of several times is refused: it is for
    `read_snapshots`. So is one whose `status` or `tap` rows change the network.
    """
    check_arguments(read_measurements, locals())
    (table,) = meter_pieces(source, network, sheet, skip_unsupported, whole=True)
    reader = MeterReader(table, network, skip_unsupported, skip_unusable)
    require_one_time(
        table,
        reader.subject,
        "use read_snapshots for one estimate per time, or remove the column if the rows are "
        "meant as one snapshot",
    )
    switched, meters = SwitchingReader(reader).read(table)
    if switched is not network:
        raise InputError(
            "the table's statuses or taps differ from the network's, so its meters belong to "
            "another: use read_snapshots, and the snapshot's .network with its .measurements",
            table.source,
        )
    reader.notes.warn()
    return meters


def write_measurements(
    path: str | os.PathLike[str], measurements: Measurements, network: Network
) -> None:
    """Write a meter table (.csv, .tsv, .xlsx or .parquet) that `read_measurements` reads back."""
    check_arguments(write_measurements, locals())
    write_table(path, meter_columns(measurements, network))


def meter_rows(
    measurements: Measurements, network: Network, indices: Sequence[int] | IntArray | None = None
) -> list[dict[str, Any]]:
    """The chosen meters as rows of a meter table, in each kind's default unit, fit for JSON.

    A meter that was read from a table also has its `line` in the file or its `index` in the
    DataFrame, and `summed` lists the rows of a meter that is a sum over devices or fused buses.
    """
    if indices is not None:
        if not len(indices):
            return []
        measurements = measurements.select(np.asarray(indices, dtype=np.int64))
    measurements = meters_on(network, measurements)
    rows = as_rows(meter_columns(measurements, network))
    if (origin := measurements.origin) is not None:
        for row, place in zip(rows, origin.place.tolist(), strict=True):
            row[origin.word] = place
            if row["bus"] is not None and place in origin.summed:
                row["summed"] = list(origin.summed[place])
    return rows


def meter_columns(
    measurements: Measurements, network: Network, estimate: RealArray | None = None
) -> Columns:
    """The meter table. It has `unit` if a current must stay in per unit, or with an `estimate`."""
    measurements = meters_on(network, measurements)
    sites, kind, site = Sites(network), measurements.kind, measurements.site
    kinds.check_sites(network, kind, site, live=False)
    at_node = site < network.n_nodes
    node, origin = site[at_node], measurements.origin
    position = sites.node_bus[node]
    if (position < 0).any():
        place = describe_site(network, int(node[position < 0][0]))
        raise InputError(f"a table has no row for a meter at {place}")
    injection = kinds.each(kind[at_node], lambda k: k.on_branches)
    total = injection & (sites.injecting_buses[node] > 1)
    if origin is not None:
        named = origin.bus[at_node]
        same = (named >= 0) & (network.bus_node[named % network.n_buses] == node)
        position = np.where(same, named, position)
        total |= injection & (named < 0)

    bus, branch, side = (np.full(len(site), None, dtype=object) for _ in range(3))
    bus[at_node] = network.bus_ids[position].tolist()
    side[np.flatnonzero(at_node)[total]] = TOTAL
    branch[~at_node], side[~at_node] = branch_cells(network, site[~at_node] - network.n_nodes)

    kv = kinds.site_kv(network)[site]
    kv[at_node] = network.base_kv[position]
    factor = kinds.each(kind, lambda k: k.units[k.unit])
    scale = kinds.unit_scale(kind, factor, network.base_mva, kv)
    no_base = scale == 0
    scale[no_base] = 1.0

    def scaled(per_unit: RealArray) -> list[float]:
        return shortened(per_unit * scale, lambda short: short / scale == per_unit).tolist()

    columns: Columns = {
        "kind": kinds.each(kind, lambda k: k.name).tolist(),
        "bus": bus.tolist(),
        "branch": branch.tolist(),
        "side": side.tolist(),
        "value": scaled(measurements.value),
        "sigma": scaled(measurements.sigma),
    }
    if no_base.any() or estimate is not None:
        columns["unit"] = np.where(no_base, "pu", kinds.each(kind, lambda k: k.unit)).tolist()
    if estimate is not None:
        columns["estimate"] = (estimate * scale + 0.0).tolist()
    return columns
