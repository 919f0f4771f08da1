"""From the network and the meters that a caller gives to those that are fitted, and back."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from certsync._arrays import Array, BoolArray, ComplexArray, IntArray
from certsync._caching import cached_property
from certsync.estimation.problem.layout import Layout
from certsync.estimation.problem.part import Part
from certsync.estimation.problem.wls import WlsProblem, pose
from certsync.grid import kinds
from certsync.grid.measurements import Measurements, Origin
from certsync.grid.network import Network
from certsync.grid.zero_injections import with_zero_injections


@dataclass(frozen=True, eq=False)
class Reduction:
    """What is left out of a snapshot, and what is added to it, before it is fitted.

    The fitted `meters` are the given ones that are `kept`, in their order, then the added zeros,
    and then the placeholders of the `part`. A node that is left out takes with it every meter and
    zero that depends on its voltage.
    """

    network: Network
    given: Measurements
    removed: tuple[int, ...] = ()  # positions among the given meters, in the order taken
    zero_injections: bool = False  # whether to add them at the buses that have no device
    part: Part | None = None  # None for the whole network
    unused: tuple[int, ...] = ()  # given meters that are not bad, but tell nothing that is needed

    def without(self, meters: IntArray | list[int]) -> "Reduction":
        """With these removed too. They are counted among the fitted meters."""
        return replace(self, removed=(*self.removed, *self.kept[meters].tolist()))

    @property
    def fitted_network(self) -> Network:
        return self.network if self.part is None else self.part.network

    @cached_property
    def meters(self) -> Measurements:
        """Those that are fitted, at their sites in `fitted_network`."""
        return self._in_part(self._completed)

    @cached_property
    def kept(self) -> IntArray:
        """The position among the given meters of each one that is fitted."""
        left = self._in_use
        return left if self.part is None else left[self._held(self.given)[left]]

    def pose(self, magnitudes: str = "auto", layout: Layout | None = None) -> WlsProblem:
        """The problem of `meters`. The other given ones are switched off, to keep the analysis.

        A series' `layout` is that of the whole network, and serves no part.
        """
        layout = layout if self.part is None else None
        if not (self.removed or self.unused):
            return pose(self.fitted_network, self.meters, magnitudes, None, layout)
        zeros = self._completed.select(np.arange(len(self._in_use), len(self._completed)))
        meters = _joined(self.given, zeros)
        active = np.ones(len(meters), dtype=bool)
        active[[*self.removed, *self.unused]] = False
        if self.part is not None:
            placeholders = np.ones(self.part.placeholders.shape[1], dtype=bool)
            active = np.append(active[self._held(meters)], placeholders)
        return pose(self.fitted_network, self._in_part(meters), magnitudes, active, layout)

    def given_position(self, meter: int) -> int | None:
        """Where a fitted meter stands among the given ones; None for one that was added."""
        return int(self.kept[meter]) if meter < len(self.kept) else None

    def to_given_meters(self, values: Array, fill: Array | float = np.nan) -> Array:
        """One value per given meter, from one per fitted meter and `fill` for the others."""
        result = np.full(len(self.given), fill, dtype=values.dtype)
        result[self.kept] = values[: len(self.kept)]
        return result

    def to_given_nodes(self, values: Array) -> Array:
        """One value per node of `network`, from those of `fitted_network`; NaN for the others."""
        if self.part is None:
            return values
        result = np.full(self.network.n_nodes, np.nan, dtype=values.dtype)
        result[self.part.nodes] = values
        return result

    def to_fitted_nodes(self, voltage: ComplexArray) -> ComplexArray:
        return voltage if self.part is None else voltage[self.part.nodes]

    def reported(self, by_bus: Array) -> Array:
        """These values, with NaN at the buses that are not determined."""
        if self.part is None:
            return by_bus
        nothing = complex(np.nan, np.nan) if np.iscomplexobj(by_bus) else np.nan
        return np.where(self.network.to_buses(~self.part.determined), nothing, by_bus)

    @property
    def unobservable_buses(self) -> tuple[Any, ...]:
        return () if self.part is None else self.network.buses_at(~self.part.determined)

    @cached_property
    def _in_use(self) -> IntArray:
        return np.delete(np.arange(len(self.given)), (*self.removed, *self.unused))

    @cached_property
    def _completed(self) -> Measurements:
        """The meters that are in use, then the zeros that those not removed leave room for."""
        given, unused = self.given, np.array(self.unused, dtype=np.intp)
        left = np.delete(np.arange(len(given)), self.removed) if self.removed else None
        meters = given if left is None else given.select(left)
        if self.zero_injections and self.network.zero_injection.any():
            meters = with_zero_injections(self.network, meters)
        if not len(unused):
            return meters
        at = unused if left is None else np.flatnonzero(np.isin(left, unused))
        return meters.select(np.delete(np.arange(len(meters)), at))

    def _held(self, meters: Measurements) -> BoolArray:
        assert self.part is not None
        return self.part.holds(meters.kind, meters.site)

    def _in_part(self, meters: Measurements) -> Measurements:
        if self.part is None:
            return meters
        left = meters.select(self._held(meters))
        site = np.searchsorted(self.part.sites, left.site)
        left = replace(left, site=site, site_map=None)
        kind, site = self.part.placeholders
        # A placeholder's power is unknown, but hardly above those that are read.
        powers = self.given.value[kinds.each(self.given.kind, lambda k: k.additive)]
        sigma = np.abs(powers).max(initial=0) or 1.0
        return _joined(left, Measurements(kind, site, 0.0 * site, np.full(len(site), sigma)))


def _joined(first: Measurements, second: Measurements) -> Measurements:
    """The `second` are added ones, which stand in no row of a table."""
    if not len(second):
        return first
    origin: Origin | None = first.origin and replace(
        first.origin,
        place=np.append(first.origin.place.astype(object), np.full(len(second), None)),
        bus=np.append(first.origin.bus, np.full(len(second), -1)),
    )
    return Measurements(
        np.append(first.kind, second.kind),
        np.append(first.site, second.site),
        np.append(first.value, second.value),
        np.append(first.sigma, second.sigma),
        origin,
    )
