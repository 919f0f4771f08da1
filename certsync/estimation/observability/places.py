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

    @classmethod
    def of(cls, problem: WlsProblem) -> "Places":
        zero = (problem.meter_weight == 0) & (problem.meter_value == 0)
        return cls(problem.network, problem.indexing.kind, problem.indexing.site, zero)

    def select(self, keep: BoolArray | IntArray) -> "Places":
        return Places(self.network, self.kind[keep], self.site[keep], self.exact_zero[keep])

    @property
    def key(self) -> str:
        """What tells these places from others of the same kinds and sites, where it matters."""
        return np.packbits(self.exact_zero).tobytes().hex() if self.reads_current.any() else ""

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
