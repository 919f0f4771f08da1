"""The sides that a search cuts and narrows, and its first box."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import minimum_spanning_tree

from certsync._arrays import ComplexArray, IntArray
from certsync.estimation.bounds.boxes.box import ANGLE, MAGNITUDE, Box, close, limit_magnitudes
from certsync.estimation.bounds.boxes.meters import ARGUMENT, Meters
from certsync.estimation.bounds.region import Region
from certsync.grid.network import Network

_MARGIN = 1e-12  # radians: far more than the rounding of the angles that the first box lies about


class Layout:
    """The sides are each log-magnitude, each metered angle, and both differences of each pair of
    nodes that a meter couples.
    """

    def __init__(self, meters: Meters, n: int) -> None:
        self.n = n
        length = np.diff(meters.start)
        self.row = np.repeat(np.arange(len(length)), length)  # per term
        own_node = meters.node[meters.own]
        far = meters.node != own_node[self.row]
        # The terms at other nodes than their meter's, with their rows and their sizes within those
        self.row, size = self.row[far], meters.size[far]
        self.size = size / (np.bincount(self.row, size, len(length))[self.row] + 1e-300)
        ends = np.sort([own_node[self.row], meters.node[far]], axis=0)
        keys, pair = np.unique(ends[0] * n + ends[1], return_inverse=True)
        self.pairs = np.column_stack(np.divmod(keys, n))
        # How firmly the meters tie each pair. One that reads few nodes ties them best.
        self._tie = np.bincount(pair, self.size / length[self.row] ** 2.0, len(keys)) + 1e-9
        angles = meters.kind == ARGUMENT
        self.framed, frame = np.unique(own_node[angles], return_inverse=True)
        self._frame_tie = np.bincount(frame, np.where(length[angles] == 1, 1.0, 1e-12))

        def to_ground(nodes: IntArray) -> IntArray:
            return np.column_stack([nodes, np.full(len(nodes), n)])

        groups = [
            (MAGNITUDE, self.pairs),
            (ANGLE, self.pairs),
            (MAGNITUDE, to_ground(np.arange(n))),
            (ANGLE, to_ground(self.framed)),
        ]
        self.sides = np.vstack([np.insert(nodes, 0, plane, axis=1) for plane, nodes in groups])
        self.far_sides = np.array([pair, len(keys) + pair])  # per term, in each plane
        self.own_side = 2 * len(keys) + own_node  # per row
        self.own_side[angles] = 2 * len(keys) + n + frame

    @property
    def budget(self) -> int:
        """The boxes that take about a second, for a model of their cost."""
        entries = len(self.sides) * (len(self.sides) + len(self.own_side))
        return int(4e6 / (2500 + entries * (1 + self.n / 100)))

    def first_box(self, network: Network, region: Region, voltage: ComplexArray) -> Box | None:
        """A box with every state of the region, at some choice of whole turns and of a free phase.

        Its angles lie about those of these voltages. None if the meters leave some of them adrift.
        """
        n = self.n
        box = np.full((2, n + 1, n + 1), np.inf)
        box[:, np.arange(n + 1), np.arange(n + 1)] = 0
        limit_magnitudes(box, np.array(region.low), np.array(region.high))
        angle = np.append(np.angle(voltage), 0)

        def allow(ends: IntArray, reach: float) -> None:
            for i, j in ends, ends[::-1]:
                box[ANGLE, i, j] = np.where(i == j, 0, angle[i] - angle[j] + (reach + _MARGIN))

        if len(tree := self._spanning_tree()) < (n if len(self.framed) else n - 1):
            return None
        if region.angle_range_degree is None:
            allow(tree.T, np.pi)
        else:
            branches = np.array([network.from_node, network.to_node])[:, network.in_service]
            allow(branches, np.radians(region.angle_range_degree))
            allow(tree[tree.max(axis=1) == n][:1].T, np.pi)
        if not len(self.framed):
            box[ANGLE, 0, n], box[ANGLE, n, 0] = angle[0], -angle[0]
        return box if close(box) and np.isfinite(box).all() else None

    def _spanning_tree(self) -> IntArray:
        """Of the firmest ties. It includes the ground if any angle is metered."""
        first = np.append(self.pairs[:, 0], self.framed).astype(np.int32)
        second = np.append(self.pairs[:, 1], np.full(len(self.framed), self.n)).astype(np.int32)
        looseness = 1 / np.append(self._tie, self._frame_tie)
        graph = sp.csr_array((looseness, (first, second)), shape=(self.n + 1, self.n + 1))
        return np.column_stack(minimum_spanning_tree(graph).nonzero())
