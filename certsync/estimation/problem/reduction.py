"""From the network and the meters that a caller gives to those that are fitted, and back."""

from dataclasses import dataclass, replace

import numpy as np

from certsync._arrays import Array, BoolArray, IntArray
from certsync._caching import cached_property
from certsync.estimation.problem.islands import subnetwork
from certsync.estimation.problem.layout import Layout
from certsync.estimation.problem.wls import WlsProblem, pose
from certsync.grid import kinds
from certsync.grid.kinds import Quantity
from certsync.grid.measurements import Measurements
from certsync.grid.network import Network
from certsync.grid.zero_injections import with_zero_injections


@dataclass(frozen=True, eq=False)
class Reduction:
    """What is left out of a snapshot, and what is added to it, before it is fitted.

    The fitted `meters` are the given ones that are `kept`, in their order, and then the added
    zeros. A node that is left out takes with it every meter and zero that depends on its voltage.
    """

    network: Network
    given: Measurements
    removed: tuple[int, ...] = ()  # positions among the given meters, in the order taken
    zero_injections: bool = False  # whether to add them at the buses that have no device
    nodes: BoolArray | None = None  # those that are kept; None for all

    def without(self, meters: IntArray | list[int]) -> "Reduction":
        """With these removed too. They are counted among the fitted meters."""
        return replace(self, removed=(*self.removed, *self.kept[meters].tolist()))

    @property
    def fitted_network(self) -> Network:
        return self.network if self.nodes is None else self._part[0]

    @cached_property
    def meters(self) -> Measurements:
        """Those that are fitted, at their sites in `fitted_network`."""
        return self._in_part(self._completed)

    @cached_property
    def kept(self) -> IntArray:
        """The position among the given meters of each one that is fitted."""
        left = self._not_removed
        return left if self.nodes is None else left[self._survives(self.given)[left]]

    def pose(self, magnitudes: str = "auto", layout: Layout | None = None) -> WlsProblem:
        """The problem of `meters`. The removed ones are switched off, which keeps the analysis.

        A series' `layout` of the whole network serves only if every node is kept.
        """
        meters, active = self._completed, None
        if self.removed:
            zeros = meters.select(np.arange(len(self._not_removed), len(meters)))
            meters = _joined(self.given, zeros)
            active = np.ones(len(meters), dtype=bool)
            active[list(self.removed)] = False
        if self.nodes is None:
            return pose(self.network, meters, magnitudes, active, layout)
        active = None if active is None else active[self._survives(meters)]
        meters = self._in_part(meters)
        problem = pose(self.fitted_network, meters, magnitudes, active)
        # An auxiliary node that has lost a branch no longer balances.
        sites = self._part[1][problem.posed.indexing.site]
        auxiliary = np.arange(len(sites)) >= len(meters)
        return problem.with_active(problem.active & (self._intact_sites[sites] | ~auxiliary))

    def given_position(self, meter: int) -> int | None:
        """Where a fitted meter stands among the given ones; None for an added zero."""
        return int(self.kept[meter]) if meter < len(self.kept) else None

    def to_given_meters(self, values: Array, fill: Array | float = np.nan) -> Array:
        """One value per given meter, from one per fitted meter and `fill` for the others."""
        result = np.full(len(self.given), fill, dtype=values.dtype)
        result[self.kept] = values[: len(self.kept)]
        return result

    def to_given_nodes(self, values: Array) -> Array:
        """One value per node of `network`, from those of `fitted_network`; NaN for the others."""
        if self.nodes is None:
            return values
        result = np.full(self.network.n_nodes, np.nan, dtype=values.dtype)
        result[self.nodes] = values
        return result

    @cached_property
    def _not_removed(self) -> IntArray:
        return np.delete(np.arange(len(self.given)), self.removed)

    @cached_property
    def _completed(self) -> Measurements:
        """The meters that are not removed, then the zeros that they leave room for."""
        meters = self.given.select(self._not_removed) if self.removed else self.given
        if self.zero_injections and self.network.zero_injection.any():
            return with_zero_injections(self.network, meters)
        return meters

    @cached_property
    def _part(self) -> tuple[Network, IntArray]:
        assert self.nodes is not None
        return subnetwork(self.network, self.nodes)

    @cached_property
    def _intact_sites(self) -> BoolArray:
        """Those whose current depends on kept nodes alone."""
        assert self.nodes is not None
        admittance = self.network.site_admittance.tocoo()
        lost = ~self.nodes[admittance.col]
        return np.bincount(admittance.row[lost], minlength=self.network.n_sites) == 0

    def _survives(self, meters: Measurements) -> BoolArray:
        of_voltage = kinds.each(meters.kind, lambda k: k.quantity == Quantity.VOLTAGE)
        in_part = np.isin(meters.site, self._part[1])
        return in_part & (of_voltage | self._intact_sites[meters.site])

    def _in_part(self, meters: Measurements) -> Measurements:
        if self.nodes is None:
            return meters
        left = meters.select(self._survives(meters))
        site = np.searchsorted(self._part[1], left.site)
        return Measurements(left.kind, site, left.value, left.sigma)


def _joined(first: Measurements, second: Measurements) -> Measurements:
    if not len(second):
        return first
    return Measurements(
        np.append(first.kind, second.kind),
        np.append(first.site, second.site),
        np.append(first.value, second.value),
        np.append(first.sigma, second.sigma),
    )
