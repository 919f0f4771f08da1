"""Every place at which a series has had a meter, analysed once for all its snapshots."""

from copy import copy

import numpy as np

from certsync._arrays import BoolArray, IntArray
from certsync.estimation.problem.indexing import Indexing, find_indexing, held_nodes
from certsync.grid import kinds
from certsync.grid.kinds import KINDS, NUMBERS, Quantity
from certsync.grid.measurements import VM, P
from certsync.grid.network import Network


class Layout:
    """Lends one analysis to the snapshots of a network, whichever meters each of them lacks.

    A snapshot's problem still holds just its own meters, in their order. Only a meter at a new
    site, or a magnitude that is no longer held, can need a new analysis.
    """

    def __init__(self, network: Network) -> None:
        self.network = network
        self._seen = np.zeros((len(KINDS), network.n_sites), dtype=bool)
        self._always_held = np.ones(network.n_nodes, dtype=bool)
        self._whole: Indexing | None = None  # of all that was seen, once it is asked for
        self._last: Indexing | None = None
        self._parts: dict[int, Layout] = {}

    def __copy__(self) -> "Layout":
        """One that goes its own way from here. Indexings never change, so they are shared."""
        other = Layout(self.network)
        other._seen, other._always_held = self._seen.copy(), self._always_held.copy()
        other._whole, other._last = self._whole, self._last
        other._parts = {number: copy(part) for number, part in self._parts.items()}
        return other

    def add(self, kind: IntArray, site: IntArray) -> None:
        """Make room for these meters. It is cheapest to add all before the first is posed."""
        inside = not np.count_nonzero((site < 0) | (site >= self._seen.shape[1]))
        if not (inside and np.count_nonzero(self._seen[kind, site]) == len(site)):
            kinds.check_sites(self.network, kind, site)
            self._seen[kind, site] = True
            self._whole = self._last = None

    def indexing(self, kind: IntArray, site: IntArray, noisy: BoolArray, fixed: bool) -> Indexing:
        """The indexing of just these meters. `fixed` must be the same in every call."""
        last = self._last
        if last is not None and last.is_of(kind, site, noisy):
            return last
        self.add(kind, site)
        held = held_nodes(self.network, kind, site, noisy, fixed)
        self._always_held &= held
        if self._whole is None or not self._whole.allows(held):
            self._whole, self._last = self._analyse(fixed), None
        # The whole has no phasor meters of its own, so their pattern is that of the last snapshot.
        like = self._last if self._last and self._last.has_phasors else self._whole
        self._last = like.for_meters(self.network, kind, site, noisy, held)
        return self._last

    def of_island(self, number: int, part: Network, sites: IntArray) -> "Layout":
        """The layout of an island, whose sites are these of the whole network."""
        if number not in self._parts:
            self._parts[number] = Layout(part)
        self._parts[number].add(*np.nonzero(self._seen[:, sites]))
        return self._parts[number]

    def _analyse(self, fixed: bool) -> Indexing:
        """One meter stands for all at its site, so the network knows the same places again."""
        quantity = np.array([kind.quantity for kind in KINDS])
        wanted = np.zeros_like(self._seen)
        wanted[P] = self._seen[quantity == Quantity.POWER].any(axis=0)
        wanted[NUMBERS["i"]] = self._seen[quantity == Quantity.CURRENT].any(axis=0)
        wanted[VM, : self.network.n_nodes] = self._always_held
        kind, site = np.nonzero(wanted)
        return find_indexing(self.network, kind.astype(np.int8), site, kind != VM, fixed)
