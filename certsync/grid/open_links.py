"""The connections that a case has open between live nodes, and the network with one closed."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from certsync._arrays import ComplexArray
from certsync._frozen import once_per_record
from certsync.grid.measurements import Measurements
from certsync.grid.network import Network

_STIFFER = 1e3  # a closed switch counts as a branch this many times stiffer than all at one end
ADMITTANCES = "y_ff", "y_ft", "y_tf", "y_tt"


@dataclass(frozen=True, eq=False)
class Link:
    """A branch out of service, or an open switch."""

    name: str
    nodes: tuple[int, int]
    y: ComplexArray  # y_ff, y_ft, y_tf and y_tt
    branch: int | None  # the network's branch that it is, or at whose end it lies
    is_switch: bool


@once_per_record
def open_links(network: Network) -> tuple[Link, ...]:
    """There are none in a network that has no case."""
    case = network.case
    if case is None:
        return ()
    labels, branches, switches = case.labels, case.branches, case.switches
    m, links = len(branches.in_service), []
    listed = np.full(m, -1)
    listed[case.listed] = np.arange(len(case.listed))
    live = np.append(network.in_service, False)[listed]
    node = np.append(network.bus_node, np.full(case.n_stars, -1))

    ends = node[branches.ends]
    able = (ends >= 0).all(axis=0) & (ends[0] != ends[1]) & np.isfinite(branches.y).all(axis=0)
    for b in np.flatnonzero(able & ~live).tolist():
        branch = int(listed[b]) if listed[b] >= 0 else None
        nodes = int(ends[0, b]), int(ends[1, b])
        as_switch = branch is None or bool(branches.in_service[b])
        links.append(Link(labels.branch_in_words(b), nodes, branches.y[:, b], branch, as_switch))

    size, end_node = np.abs(network.ybus.diagonal()), (network.from_node, network.to_node)
    for s in np.flatnonzero(~switches.closed).tolist():
        name, branch = str(labels.switches.labels[s]), None
        near, far = int(node[switches.bus[s]]), int(node[switches.other_bus[s]])
        if switches.end[s] >= 0:
            side, b = divmod(int(switches.end[s]), m)
            branch, far = int(listed[b]), int(end_node[side][listed[b]]) if live[b] else -1
            name += f" on {labels.branch_in_words(b)}"
        if min(near, far) >= 0 and near != far:
            y = -1j * _STIFFER * (min(size[near], size[far]) or max(size[near], size[far], 1.0))
            links.append(Link(name, (near, far), y * np.array([1, -1, -1, 1]), branch, True))
    return tuple(links)


def with_link(network: Network, meters: Measurements, link: Link) -> tuple[Network, Measurements]:
    """The network with the link as one more branch, and the meters on that.

    The nodes stay as they are. Compiling the case anew would fuse them, and an injection meter on
    either side of a switch would then have no site.
    """
    m = network.n_branches
    added = zip(("from_node", "to_node", *ADMITTANCES), (*link.nodes, *link.y), strict=True)
    columns: dict[str, Any] = {
        name: np.append(getattr(network, name), value) for name, value in added
    }
    labels = network.labels.with_branches(np.append(np.arange(m), 0)) if m else None
    closed = replace(network, **columns, elements=labels, taps=None, case=None)
    site = np.where(meters.site >= network.n_nodes + m, meters.site + 1, meters.site)
    return closed, Measurements(meters.kind, site, meters.value, meters.sigma)
