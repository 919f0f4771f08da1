"""The powers and currents in the branches, in the units that engineers read."""

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from certsync._arguments import check_arguments
from certsync._arrays import Array, ComplexArray, RealArray
from certsync.grid.kinds import site_kv
from certsync.grid.network import Network
from certsync.report.display import as_frame, named

if TYPE_CHECKING:
    import pandas as pd


@dataclass(frozen=True, eq=False)
class BranchFlows:
    """One entry per branch.

    Powers are positive into the branch, so its two ends add up to its losses. A branch out of
    service carries 0. A current is NaN where the base voltage is unknown, as at a star point.
    All is NaN for a branch to a bus whose voltage is NaN, as in a partial estimate.
    """

    branch: Array  # its label: a row of the case, from 1; "line 3", "trafo3w 1 mv", ...
    p_from_mw: RealArray
    q_from_mvar: RealArray
    p_to_mw: RealArray
    q_to_mvar: RealArray
    i_from_ka: RealArray
    i_to_ka: RealArray

    def __repr__(self) -> str:
        losses = np.nansum(self.p_from_mw + self.p_to_mw)
        return named(self, f"{len(self.branch)} branches", f"losses {losses:.6g} MW")

    def to_frame(self) -> "pd.DataFrame":
        """A row per branch, by its label."""
        return as_frame(vars(self))


def branch_flows(network: Network, voltage: ComplexArray) -> BranchFlows:
    """What flows at both ends of every branch, given one complex voltage per bus.

    A transformer runs from hv to lv. One with three windings is three branches: from hv to its
    star point, and from there to mv and to lv.
    """
    check_arguments(branch_flows, locals())
    v, ends = network.to_nodes(voltage, partial=True), slice(network.n_nodes, None)
    power = np.where(network.site_node[ends] >= 0, network.site_power(v)[ends], 0)
    s_from, s_to = network.base_mva * power.reshape(2, -1) + 0.0
    kv = site_kv(network)[ends]
    base_ka = network.base_mva / (np.sqrt(3) * np.where(kv > 0, kv, np.nan))
    current = np.abs(network.site_admittance @ v)[ends] * base_ka
    if network.base_kv.any():
        current[network.site_node[ends] < 0] = 0
    powers = s_from.real, s_from.imag, s_to.real, s_to.imag
    return BranchFlows(branch_labels(network), *powers, *current.reshape(2, -1))


def branch_labels(network: Network) -> Array:
    """The windings of one transformer are told apart by the sides at their buses."""
    labels, star = network.labels, network.end_bus < 0
    names = labels.branches.labels
    if labels.sides is None:
        return names.copy()
    _, element, parts = np.unique(names, return_inverse=True, return_counts=True)
    if not (shared := parts[element] > 1).any():
        return names.copy()
    side = np.where(star[0], labels.sides[1], labels.sides[0])
    return np.where(
        shared, np.char.add(np.char.add(names.astype(str), " "), side), names.astype(str)
    )
