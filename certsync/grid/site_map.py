"""Which bus or branch end each site of a network is, and where that is in another topology.

Sites are numbered by nodes and branches, and a switch renumbers both. So meters keep the map of
the network that they were made for, and are moved by it.
"""

from collections import Counter
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np

from certsync._arrays import Array, BoolArray, IntArray
from certsync._frozen import Frozen
from certsync.errors import InputError
from certsync.grid.labels import Labels


def foreign_meters(cause: str) -> InputError:
    return InputError(
        f"these meters do not belong to this network: {cause}; "
        "were the measurements read for another network?"
    )


@dataclass(frozen=True, eq=False, repr=False)
class SiteMap(Frozen):
    n_nodes: int
    bus_ids: Array
    bus_node: IntArray
    injects: BoolArray
    end_node: IntArray  # (2, branches)
    end_bus: IntArray  # (2, branches): the position of the bus; -1 at a star point, or if unknown
    branch_labels: Labels | None  # None: branches go by their row

    def numbers_alike(self, other: "SiteMap") -> bool:
        """Whether every site is the same element in both, if only renamed or out of service."""
        if self is other:
            return True
        if self.n_nodes != other.n_nodes or self.end_node.shape != other.end_node.shape:
            return False
        ours, theirs = self.branch_labels, other.branch_labels
        if ours and theirs and not np.array_equal(ours.branches.labels, theirs.branches.labels):
            return False
        unknown = (self.end_bus < 0) | (other.end_bus < 0)
        dead = (self.end_node < 0) | (other.end_node < 0)
        same_bus = unknown | (self.end_bus == other.end_bus)
        if not np.where(dead, same_bus, self.end_node == other.end_node).all():
            return False
        if not np.array_equal(self.bus_node, other.bus_node):
            return False
        # Other labels for the same structure are a renaming; the same in another order are not.
        same = np.array_equal(self.bus_ids, other.bus_ids)
        return same or set(self.bus_ids.tolist()) != set(other.bus_ids.tolist())

    def move(
        self, to: "SiteMap", site: IntArray, bus: IntArray, injection: BoolArray
    ) -> tuple[IntArray, IntArray]:
        """The sites in `to` of meters at these sites, and the positions there of their buses.

        `bus` is the one that a meter's row names, or -1 if it reads its whole node. `injection`
        marks the kinds that read what a bus injects. Raises InputError if a meter has no site.
        """
        if ((site < 0) | (site >= self.n_nodes + self.end_node.size)).any():
            raise foreign_meters("one lies outside the network")
        at_node, moved = site < self.n_nodes, np.empty_like(site)
        position = {label: k for k, label in enumerate(to.bus_ids.tolist())}
        new_bus = np.array([position.get(label, -1) for label in self.bus_ids.tolist()] + [-1])
        ends = self._ends_in(to)
        if (lost := ends[site[~at_node] - self.n_nodes] < 0).any():
            name = self._branch_of(int(site[~at_node][lost][0]) - self.n_nodes)
            raise foreign_meters(f"one lies on {name}, which it lacks or has between other buses")
        moved[~at_node] = to.n_nodes + ends[site[~at_node] - self.n_nodes]

        # A bus counts only while it is at its meter's node: the sites may have been edited.
        bus = np.where(at_node & (np.append(self.bus_node, -1)[bus] == site), bus, -1)
        node, named = site[at_node], bus[at_node]
        moved[at_node] = self._nodes_in(to, node, named, new_bus, ends)
        reads = injection[at_node]
        self._require_same_injections(to, node[reads], named[reads], moved[at_node][reads], new_bus)
        return moved, new_bus[bus]

    def _nodes_in(
        self, to: "SiteMap", node: IntArray, named: IntArray, new_bus: IntArray, ends: IntArray
    ) -> IntArray:
        bus_node = np.append(to.bus_node, -1)[new_bus[:-1]]
        live, whole = np.flatnonzero(self.bus_node >= 0), np.full(self.n_nodes + 1, -1)
        # A star point or an open end is found by a branch, and must still be no bus.
        behind = np.append(to.end_node.ravel(), -1)[ends]
        whole[self.end_node.ravel()] = np.where(np.isin(behind, to.bus_node), -1, behind)
        whole[self.bus_node[live]] = bus_node[live]
        apart = live[whole[self.bus_node[live]] != bus_node[live]]
        if len(parted := apart[np.isin(self.bus_node[apart], node[named < 0])]):
            raise _switched(
                f"one reads bus {self.bus_ids[parted[0]]} together with the buses that closed "
                "switches joined to it, and here they are apart"
            )
        moved = np.where(named >= 0, bus_node[named], whole[node])
        if (moved < 0).any():
            k = int(np.argmin(moved))
            buses = self.bus_ids[[named[k]] if named[k] >= 0 else self.bus_node == node[k]]
            place = f"bus {buses[0]}" if len(buses) else "a star point or an open end"
            raise foreign_meters(f"one lies at {place}, which it lacks or has out of service")
        return moved

    def _require_same_injections(
        self, to: "SiteMap", node: IntArray, named: IntArray, moved: IntArray, new_bus: IntArray
    ) -> None:
        """A meter of some buses' injection has no site once another that injects has joined them.

        A case may lack its loads, so a bus with such a meter of its own counts as injecting.
        A bus that was added since is an edit of the case and no switching, so it does not count.
        """
        old_node, feeding = np.full(len(to.bus_ids) + 1, -1), np.zeros(len(to.bus_ids) + 1, bool)
        old_node[new_bus[:-1]] = self.bus_node
        feeding[new_bus] = np.append(to.injects, False)[new_bus]
        feeding[new_bus[named]] = True
        feeding[new_bus[:-1][np.isin(self.bus_node, node[named < 0])]] = True
        feeders = np.flatnonzero(feeding[:-1] & (to.bus_node >= 0))
        # The feeders of a new node all come from one old node if the least and the greatest do.
        least, greatest = np.full(to.n_nodes, self.n_nodes), np.full(to.n_nodes, -1)
        np.minimum.at(least, to.bus_node[feeders], old_node[feeders])
        np.maximum.at(greatest, to.bus_node[feeders], old_node[feeders])
        if (mixed := least[moved] < greatest[moved]).any():
            k = int(np.argmax(mixed))
            there = feeders[to.bus_node[feeders] == moved[k]]
            own = old_node[there] == node[k]
            raise _switched(
                f"one reads the injection of bus {to.bus_ids[there[own][0]]}, and here closed "
                f"switches join it to bus {to.bus_ids[there[~own][0]]}, which injects too"
            )

    def _ends_in(self, to: "SiteMap") -> IntArray:
        """Each branch end's number in `to`, or -1."""
        m, to_m = self.end_node.shape[1], to.end_node.shape[1]
        ours, theirs = self._bus_pairs(), to._bus_pairs()
        if self.branch_labels and to.branch_labels:
            number = {key: k for k, key in enumerate(_end_keys(to.branch_labels))}
            ends = np.array([number.get(key, -1) for key in _end_keys(self.branch_labels)], int)
        else:
            branch = _match_rows(ours, theirs)
            ends = np.where(branch >= 0, [branch, branch + to_m], -1).ravel()
        # An end that is now at another bus is another place, as when a branch is turned round.
        for end, found in enumerate(ends.tolist()):
            if found >= 0:
                before, now = ours[end % m][end // m], theirs[found % to_m][found // to_m]
                if before != now and None not in (before, now):
                    ends[end] = -1
        return ends

    def _bus_pairs(self) -> list[tuple[Any, Any]]:
        labels = [*self.bus_ids.tolist(), None]
        return [(labels[f], labels[t]) for f, t in self.end_bus.T.tolist()]

    def _branch_of(self, end: int) -> str:
        branch = end % self.end_node.shape[1]
        labels = self.branch_labels
        return labels.branch_in_words(branch) if labels else f"branch {branch + 1}"


def _switched(cause: str) -> InputError:
    return InputError(
        f"these meters were made for another switching state: {cause}. "
        "Read or simulate them again for this network"
    )


def _end_keys(labels: Labels) -> list[Hashable]:
    names = labels.branches.labels.tolist() * 2
    return list(zip(names, labels.side_names().ravel().tolist(), strict=True))


def _match_rows(ours: list[tuple[Any, Any]], theirs: list[tuple[Any, Any]]) -> IntArray:
    """Our rows among theirs, or -1. Rows shift when one is deleted, so they go by their buses.

    Parallel branches keep their order, and cannot be told apart once one of them is gone. In a
    table of the same length, a row that is left over on both sides was rewired.
    """
    rows: dict[Hashable, list[int]] = {}
    for row, pair in enumerate(theirs):
        rows.setdefault(pair, []).append(row)
    known = {p: iter(rows[p]) for p, n in Counter(ours).items() if len(rows.get(p, ())) >= n}
    match = np.array([next(known[pair]) if pair in known else -1 for pair in ours], dtype=np.int64)
    if len(ours) == len(theirs):
        rewired = np.setdiff1d(np.flatnonzero(match < 0), match)
        match[rewired] = rewired
    return match
