"""What an estimate implies, as columns for `write_table` and `write_series`: flows and readings."""

from collections.abc import Sequence

import numpy as np

from certsync._arrays import ComplexArray, IntArray, RealArray
from certsync.grid import kinds
from certsync.grid.flows import branch_flows
from certsync.grid.measurements import Measurements, meters_on
from certsync.grid.network import Network
from certsync.io.meters.files import meter_columns
from certsync.io.tables.writing import Columns, add_columns


def branch_columns(voltage: ComplexArray, network: Network) -> Columns:
    """The powers at both ends of each branch, and the currents if the case has base voltages."""
    flows = vars(branch_flows(network, voltage))
    known = {
        name: values
        for name, values in flows.items()
        if network.base_kv.any() or not name.endswith("_ka")
    }
    return add_columns({"branch": known.pop("branch").tolist()}, known, "branch")


def estimated_meter_columns(
    voltage: ComplexArray,
    network: Network,
    measurements: Measurements,
    normalized_residuals: RealArray,
    removed: Sequence[int] | IntArray | None = None,
) -> Columns:
    """The meter table, with each meter's `unit`, its `estimate` in that unit, and its residual.

    An angle's estimate lies within half a turn of its reading. `removed` lists meters that were
    taken out as bad, and adds a column that marks them with 1.
    """
    measurements = meters_on(network, measurements)
    kind, site, value = measurements.kind, measurements.site, measurements.value
    kinds.check_sites(network, kind, site)
    estimate = kinds.read(network, kind, site, network.to_nodes(voltage, partial=True))
    nearest = value - kinds.residual(kind, value, estimate)
    estimate = np.where(kinds.each(kind, lambda k: k.wraps), nearest, estimate)
    extra = {"normalized_residual": normalized_residuals}
    if removed is not None:
        extra["removed"] = np.isin(np.arange(len(kind)), removed).astype(int)
    return add_columns(meter_columns(measurements, network, estimate), extra, "meter")
