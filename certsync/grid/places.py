"""Buses, sites and meters in words, as the user's case names them."""

from typing import Any

import numpy as np

from certsync._arrays import BoolArray, IntArray
from certsync.errors import InputError
from certsync.grid.kinds import KINDS
from certsync.grid.network import Network


def name_buses(labels: tuple[Any, ...], most: int = 12) -> str:
    shown = ", ".join(map(str, labels[:most]))
    if len(labels) == 1:
        return f"bus {shown}"
    return f"buses {shown}" + (f" and {len(labels) - most} more" if len(labels) > most else "")


def in_words(names: list[str], most: int = 6) -> str:
    """A list such as "a, b and c", of which only the first few are shown."""
    *others, last = names if len(names) <= most else [*names[:most], f"{len(names) - most} more"]
    return f"{', '.join(others)} and {last}" if others else last


def name_branches(network: Network, branches: IntArray) -> str:
    """The windings of one transformer have one name."""
    return in_words(list(dict.fromkeys(describe_branch(network, b) for b in branches.tolist())))


def describe_meter(network: Network, kind: int, site: int) -> str:
    """A meter in words, such as "P at the from end of branch 4"."""
    return f"{KINDS[kind].label} at {describe_site(network, int(site))}"


def describe_branch(network: Network, branch: int) -> str:
    """A branch, counted from 0, in words such as "branch 4" or "trafo 2"."""
    return network.labels.branch_in_words(branch % network.n_branches)


def describe_site(network: Network, site: int) -> str:
    """A site in words, such as "bus 3" or "the from end of branch 4"."""
    if not 0 <= site < network.n_sites:
        raise InputError(f"the network has no site {site}")
    if site >= network.n_nodes:
        _, (side,) = branch_cells(network, np.array([site - network.n_nodes]))
        return f"the {side} end of {describe_branch(network, site - network.n_nodes)}"
    labels = network.bus_ids[network.bus_node == site].tolist()
    if len(labels) > 1:
        more = f" and {len(labels) - 4} more" if len(labels) > 4 else ""
        return f"the fused buses {', '.join(map(str, labels[:4]))}{more}"
    if labels:
        return f"bus {labels[0]}"
    ends = np.flatnonzero(network.site_node[network.n_nodes :] == site)
    if not len(ends):
        return f"node {site}"
    if len(ends) == 1:
        return f"{describe_site(network, network.n_nodes + int(ends[0]))}, which is open"
    return f"the star point of {describe_branch(network, int(ends[0]))}"


def branch_cells(network: Network, ends: IntArray) -> tuple[list[Any], list[str]]:
    """The branch and the side of branch ends, counted from the first from end."""
    to_end, branch = np.divmod(ends, max(network.n_branches, 1))
    labels = network.labels
    return labels.branches.labels[branch].tolist(), labels.side_names()[to_end, branch].tolist()


def name_nodes(network: Network, nodes: BoolArray) -> str:
    """A star point or an open line end has no name, so its neighbours stand for it."""
    ends = np.array([network.from_node, network.to_node])[:, network.in_service]
    beside = np.isin(np.arange(len(nodes)), ends[:, nodes[ends].any(axis=0)])
    return name_buses(network.buses_at(nodes) or network.buses_at(beside))
