"""How a fault of the case moves the readings, to first order. Rows are those of a linearized fit.

A wrong tap, a wrong phase shift and an open branch are all an ideal transformer of ratio
exp(rho + j theta) put in at one end: a tap is rho alone, a shift is theta alone, and an open branch
is whatever ratio stops its flow. A connection that the case lacks draws a current at two nodes.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from certsync._arrays import BoolArray, ComplexArray, IntArray, RealArray
from certsync._caching import cached_property
from certsync._frozen import once_per_record
from certsync.estimation.diagnostics.residuals import Linearization
from certsync.estimation.problem.wls import WlsProblem
from certsync.grid import kinds
from certsync.grid.network import Network
from certsync.grid.open_links import open_links


class Banks(NamedTuple):
    """Each transformer alone, and then each set of parallel ones, as their taps move together."""

    members: sp.csr_array  # a row per bank: 1 for a branch, or -1 if its tap is at the other node
    whole: BoolArray  # per bank, whether it holds all the transformers between its nodes

    def branches(self, bank: int) -> tuple[IntArray, RealArray]:
        own = slice(*self.members.indptr[bank : bank + 2])
        return self.members.indices[own], self.members.data[own]


@once_per_record
def banks(network: Network) -> Banks:
    tapped = network.taps.ratio > 0 if network.taps else False
    branch = np.flatnonzero(network.in_service & (tapped | (np.abs(network.phase_shift) > 1e-9)))
    ends = np.array([network.from_node, network.to_node])[:, branch]
    pair = ends.min(axis=0, initial=network.n_nodes) * network.n_nodes + ends.max(axis=0, initial=0)
    _, first, group, size = np.unique(
        pair, return_index=True, return_inverse=True, return_counts=True
    )
    node = np.where(tap_at_to_end(network)[branch], ends[1], ends[0])
    sign, count = np.where(node == node[first][group], 1.0, -1.0), len(branch)
    alone = sp.csr_array((np.ones(count), (np.arange(count), branch)), (count, network.n_branches))
    together = sp.csr_array((sign, (group, branch)), (len(first), network.n_branches))[size > 1]
    whole = np.append(size[group] == 1, np.ones(together.shape[0], dtype=bool))
    return Banks(sp.csr_array(sp.vstack([alone, together])), whole)


def tap_at_to_end(network: Network) -> BoolArray:
    return network.taps.at_to_end if network.taps else np.zeros(network.n_branches, dtype=bool)


@dataclass(frozen=True, eq=False)
class FaultColumns:
    """The weighted readings' derivatives, at these node voltages."""

    problem: WlsProblem
    voltage: ComplexArray
    fit: Linearization

    @cached_property
    def ratios(self) -> sp.csc_array:
        """By each branch's rho, then by each one's theta."""
        network, v = self.problem.network, self.voltage
        n, m, at_to = network.n_nodes, network.n_branches, tap_at_to_end(network)
        # Behind the ratio t the branch sees v / t, and its current there is passed on over conj(t).
        seen = np.where(
            at_to,
            np.array([network.y_ft, network.y_tt]) * v[network.to_node],
            np.array([network.y_ff, network.y_tf]) * v[network.from_node],
        ).ravel()
        passed = np.where(np.concatenate([~at_to, at_to]), self._current[n:], 0)
        ends = np.flatnonzero(network.site_node[n:] >= 0)
        change = -np.concatenate([(seen + passed)[ends], 1j * (seen - passed)[ends]])
        sites = np.concatenate([np.tile(n + ends, 2), np.tile(network.site_node[n + ends], 2)])
        which = np.tile(np.concatenate([ends % m, m + ends % m]), 2)
        return self._of_currents(np.tile(change, 2), sites, which, 2 * m)

    @cached_property
    def taps(self) -> sp.csc_array:
        """By each bank's rho."""
        network = self.problem.network
        return sp.csc_array(self.ratios[:, : network.n_branches] @ banks(network).members.T)

    @cached_property
    def shifts(self) -> sp.csc_array:
        """By each bank's theta."""
        network = self.problem.network
        return sp.csc_array(self.ratios[:, network.n_branches :] @ banks(network).members.T)

    @cached_property
    def links(self) -> sp.csc_array:
        """Four for each open link: by the P and Q that it would pass, and that it would consume."""
        nodes = np.array([link.nodes for link in open_links(self.problem.network)], dtype=np.int64)
        nodes = nodes.reshape(-1, 1, 2)
        power = np.array([[1, -1], [1j, -1j], [1, 1], [1j, 1j]])
        current = np.conj(power / self.voltage[nodes])
        sites, count = np.broadcast_to(nodes, current.shape).ravel(), 4 * len(nodes)
        return self._of_currents(current.ravel(), sites, np.repeat(np.arange(count), 2), count)

    @cached_property
    def switchings(self) -> sp.csc_array:
        """What opening each branch, and then closing each link, would do if the state stayed."""
        network, links = self.problem.network, open_links(self.problem.network)
        n, m = network.n_nodes, network.n_branches
        ends = np.flatnonzero(network.site_node[n:] >= 0)
        nodes = np.array([link.nodes for link in links], dtype=np.int64).reshape(-1, 2)
        y = np.array([link.y for link in links]).reshape(-1, 2, 2)
        drawn = (y @ self.voltage[nodes, None]).ravel()
        change = np.append(np.tile(-self._current[n + ends], 2), drawn)
        sites = np.concatenate([n + ends, network.site_node[n + ends], nodes.ravel()])
        which = np.append(np.tile(ends % m, 2), m + np.arange(len(drawn)) // 2)
        return self._of_currents(change, sites, which, m + len(links))

    @cached_property
    def _current(self) -> ComplexArray:
        return self.problem.network.site_admittance @ self.voltage

    @cached_property
    def _by_current(self) -> sp.csr_array:
        """The real part of its product with a change in the sites' currents is that in readings."""
        network, indexing = self.problem.network, self.problem.indexing
        kind, site = indexing.kind, indexing.site
        at, through = self.voltage[network.site_node[site]], self._current[site]
        step = 1e-6 * np.abs(through) + 1e-9

        def slope(direction: complex) -> RealArray:
            ahead, back = (kinds.reading(kind, at, through + s * direction) for s in (step, -step))
            return kinds.residual(kind, ahead, back) / (2 * step)

        entries = self.fit.sqrt_weight * (slope(1) - 1j * slope(1j))
        return sp.csr_array((entries, site, np.arange(len(site) + 1)), (len(site), network.n_sites))

    def _of_currents(
        self, change: ComplexArray, site: IntArray, column: IntArray, count: int
    ) -> sp.csc_array:
        by_site = sp.csr_array((change, (site, column)), (self.problem.network.n_sites, count))
        columns = sp.csc_array((self._by_current @ by_site).real.copy())
        columns.eliminate_zeros()
        return columns
