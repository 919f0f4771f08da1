"""Where the meters are: all that observability asks of them."""

from dataclasses import dataclass

import numpy as np

from certsync._arrays import BoolArray, IntArray
from certsync._caching import cached_property
from certsync._frozen import once_per_record
from certsync.estimation.problem.wls import WlsProblem
from certsync.grid import kinds
from certsync.grid.kinds import KINDS, Quantity
from certsync.grid.measurements import VM, P, Q
from certsync.grid.network import Network
from certsync.linalg.ties import tied_classes


@dataclass(frozen=True, eq=False)
class Places:
    """One entry per meter. Exact zeros are marked, since they tie the currents round them."""

    network: Network
    kind: IntArray
    site: IntArray
    exact_zero: BoolArray
    pins: BoolArray | None = None  # the ammeters whose reading of zero gives the whole phasor

    @classmethod
    def of(cls, problem: WlsProblem) -> "Places":
        zero = (problem.meter_weight == 0) & (problem.meter_value == 0)
        return cls(
            problem.network, problem.indexing.kind, problem.indexing.site, zero, problem.pins
        )

    def select(self, keep: BoolArray | IntArray) -> "Places":
        pins = None if self.pins is None else self.pins[keep]
        return Places(self.network, self.kind[keep], self.site[keep], self.exact_zero[keep], pins)

    def joined(self, kind: IntArray, site: IntArray) -> "Places":
        """With these noisy meters after the others."""
        more = 0, len(kind)
        kind, site = np.append(self.kind, kind), np.append(self.site, site)
        pins = None if self.pins is None else np.pad(self.pins, more)
        return Places(self.network, kind, site, np.pad(self.exact_zero, more), pins)

    @cached_property
    def pins_as_powers(self) -> "Places":
        """Where no current flows no power does: each pin becomes a P, and adds a Q at the end."""
        if self.pins is None:
            return self
        plain = Places(self.network, np.where(self.pins, P, self.kind), self.site, self.exact_zero)
        return plain.joined(np.full(np.count_nonzero(self.pins), Q), self.site[self.pins])

    @property
    def meter_of_row(self) -> IntArray:
        """For the entries of `pins_as_powers`."""
        meters = np.arange(len(self.kind))
        return meters if self.pins is None else np.append(meters, meters[self.pins])

    @property
    def key(self) -> str:
        """What tells these places from others of the same kinds and sites, where it matters."""
        if not self.reads_current.any():
            return ""
        marked = self.exact_zero if self.pins is None else self.exact_zero | self.pins
        return np.packbits(marked).tobytes().hex()

    @cached_property
    def read(self) -> BoolArray:
        """By kind and site, whether there is a meter."""
        read = np.zeros((len(KINDS), self.network.n_sites), dtype=bool)
        read[self.kind, self.site] = True
        return read

    @cached_property
    def paired(self) -> BoolArray:
        """The sites where P and Q are both read."""
        return self.read[P] & self.read[Q]

    @property
    def every_magnitude_is_read(self) -> bool:
        return bool(self.read[VM, : self.network.n_nodes].all())

    @cached_property
    def reads_current(self) -> BoolArray:
        return kinds.each(self.kind, lambda k: k.quantity == Quantity.CURRENT)

    @cached_property
    def reads_angle(self) -> BoolArray:
        return kinds.each(self.kind, lambda k: k.fixes_phase)

    @property
    def framed(self) -> BoolArray:
        """Per island, whether angle meters stand in for the reference bus."""
        return kinds.metered_phase(self.network, self.kind, self.site)

    def pieces(self, sites: BoolArray) -> IntArray:
        """Number the nodes so that those share a number which the powers at these sites join.

        A flow joins the ends of its branch. So does an injection, if it is the only branch there
        whose ends are not joined yet.
        """
        network = self.network
        start, far = _far_ends(network)
        live = sites & (network.site_node >= 0)
        return tied_classes(start, far, network.site_node, live, network.n_nodes)


@once_per_record
def _far_ends(network: Network) -> tuple[IntArray, IntArray]:
    """As compressed rows, the far node of every branch that each site sends its power into."""
    ends = np.flatnonzero(np.tile(network.series_admittance != 0, 2))
    sites = np.append(network.site_node[network.n_nodes + ends], network.n_nodes + ends)
    far = np.tile(np.append(network.to_node, network.from_node)[ends], 2)
    start = np.append(0, np.cumsum(np.bincount(sites, minlength=network.n_sites)))
    return start.astype(np.uint32), far[np.argsort(sites, kind="stable")].astype(np.uint32)
