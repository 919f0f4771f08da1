"""Each island poses a problem of its own, which is solved and judged apart from the others."""

from dataclasses import dataclass

import numpy as np

from certsync._arrays import Array, BoolArray, IntArray
from certsync._frozen import once_per_record
from certsync.estimation.problem.layout import Layout
from certsync.estimation.problem.wls import WlsProblem, pose_meters
from certsync.grid.network import Network

_PER_NODE = "shunt", "node_type", "injection", "stored_voltage"


@dataclass(frozen=True, eq=False)
class Island:
    problem: WlsProblem
    sites: IntArray  # its sites as the whole network numbers them

    @property
    def nodes(self) -> IntArray:
        return self.sites[: self.problem.network.n_nodes]


def split(problem: WlsProblem, layout: Layout | None = None) -> list[Island]:
    """A problem for each island, with the same meters switched off."""
    network = problem.network
    if len(network.reference_nodes) == 1:
        return [Island(problem, np.arange(network.n_sites))]
    indexing, value, sigma, active = problem.posed
    island_of = network.islands[network.site_node[indexing.site]]
    islands = []
    for number, (part, sites) in enumerate(_parts(network)):
        own = island_of == number
        meters = indexing.kind[own], np.searchsorted(sites, indexing.site[own]), value[own]
        of_part = layout and layout.of_island(number, part, sites)
        local = pose_meters(
            part, *meters, sigma[own], fixed=indexing.fixed, active=active[own], layout=of_part
        )
        islands.append(Island(local, sites))
    return islands


def join(islands: list[Island], parts: list[Array]) -> Array:
    """One value per node of the whole network, from those of each island."""
    whole = np.empty(sum(map(len, parts)), dtype=parts[0].dtype)
    for island, part in zip(islands, parts, strict=True):
        whole[island.nodes] = part
    return whole


@once_per_record
def _parts(network: Network) -> tuple[tuple[Network, IntArray], ...]:
    numbers = range(len(network.reference_nodes))
    return tuple(subnetwork(network, network.islands == number) for number in numbers)


def subnetwork(network: Network, inside: BoolArray) -> tuple[Network, IntArray]:
    """These nodes with the branches between them, and the site that each of its sites was."""
    nodes = np.flatnonzero(inside)
    buses = np.flatnonzero(network.to_buses(inside))
    branches = np.flatnonzero(
        network.in_service & inside[network.from_node] & inside[network.to_node]
    )
    part = Network(
        network.name,
        network.base_mva,
        network.bus_ids[buses],
        np.searchsorted(nodes, network.bus_node[buses]),
        network.base_kv[buses],
        np.searchsorted(nodes, network.from_node[branches]),
        np.searchsorted(nodes, network.to_node[branches]),
        **{name: getattr(network, name)[branches] for name in ("y_ff", "y_ft", "y_tf", "y_tt")},
        **{name: getattr(network, name)[nodes] for name in _PER_NODE},
    )
    ends = network.n_nodes + branches
    return part, np.concatenate([nodes, ends, ends + network.n_branches])
