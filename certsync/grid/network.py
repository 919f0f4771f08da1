"""The electrical model of a grid."""

import cmath
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import scipy.sparse as sp

from certsync._arrays import Array, BoolArray, ComplexArray, IntArray, RealArray, freeze_fields
from certsync._frozen import Frozen, derived
from certsync.errors import InputError
from certsync.grid.labels import Labels
from certsync.grid.site_map import SiteMap
from certsync.report.display import as_frame, require_table

if TYPE_CHECKING:
    import pandas as pd

    from certsync.grid.case import Case

PQ, PV, REFERENCE = 1, 2, 3


@dataclass(frozen=True, eq=False, repr=False)
class Taps(Frozen):
    """Per branch, the tap that its admittances include, in the terms of the user's case."""

    ratio: RealArray  # 0: not a transformer
    at_to_end: BoolArray
    position: RealArray  # NaN if there is none
    step: RealArray  # what one position adds to the ratio; NaN if it does more, or there is none
    relative: bool = False  # the case gives no ratios: 1 is the neutral tap, or else the present


@dataclass(frozen=True, eq=False, repr=False)
class Network(Frozen):
    """A grid in per unit, as `load_network` builds it.

    *Buses* are what the user's file lists; public voltage arrays have one entry per bus, in the
    file's order. *Nodes* carry the unknown voltages. They differ where a bus is out of service
    (no node, voltage 0), where closed switches fuse buses (one node for several), and at star
    points and open line ends (a node of zero injection with no bus).

    Every row of the file's branch table is kept. A branch is a general two-port: the currents
    into its ends are (y_ff v_f + y_ft v_t, y_tf v_f + y_tt v_t).
    """

    name: str
    base_mva: float
    # Per bus
    bus_ids: Array  # whole numbers, or text
    bus_node: IntArray  # -1: out of service
    base_kv: RealArray  # 0: unknown
    # Per branch; one out of service has nodes -1 and zero admittances
    from_node: IntArray
    to_node: IntArray
    y_ff: ComplexArray
    y_ft: ComplexArray
    y_tf: ComplexArray
    y_tt: ComplexArray
    # Per node
    shunt: ComplexArray
    node_type: IntArray  # PQ, PV or REFERENCE
    injection: ComplexArray  # scheduled generation less load, for the power flow
    stored_voltage: ComplexArray  # the file's voltages, with set points at PV and reference nodes
    elements: Labels | None = None  # None: branches go by their row, counted from 1
    passive_buses: tuple[Any, ...] = ()  # labels of those known to have no load and no source
    generation: RealArray | None = None  # per node, what the generators add to `injection`
    taps: Taps | None = None  # None: it is not known which branches are transformers
    # What it was compiled from. An edited copy keeps it: `case_of` tells whether it still holds.
    case: "Case | None" = field(default=None, kw_only=True)
    # In a part of a grid, the nodes that have lost a branch, and so inject an unknown current
    severed: BoolArray | None = field(default=None, kw_only=True)

    def __post_init__(self) -> None:
        named = np.asarray(self.bus_ids).dtype.kind == "U"
        freeze_fields(
            self,
            **dict.fromkeys(("bus_node", "from_node", "to_node", "node_type"), np.int64),
            **dict.fromkeys(("y_ff", "y_ft", "y_tf", "y_tt"), np.complex128),
            **dict.fromkeys(("shunt", "injection", "stored_voltage"), np.complex128),
            base_kv=np.float64,
            bus_ids=np.str_ if named else np.int64,
        )
        if self.generation is not None:
            freeze_fields(self, generation=np.float64)
        # An edit that adds or removes elements leaves no telling which of the case's they are.
        case, shape = self.case, (self.n_buses, self.n_branches)
        if case is not None and shape != (len(case.labels.buses), len(case.listed)):
            object.__setattr__(self, "case", None)

    def __repr__(self) -> str:
        return f"Network({self.name!r}, {self.n_buses} buses, {self.n_branches} branches)"

    def to_frame(self, table: str = "buses") -> "pd.DataFrame":
        """The "buses" with their base voltages, or the "branches" with their ends, by label."""
        from certsync.report.tables import network_branches, network_buses

        require_table(table, "buses", "branches")
        return as_frame(network_buses(self) if table == "buses" else network_branches(self))

    @property
    def n_buses(self) -> int:
        return len(self.bus_ids)

    @property
    def n_nodes(self) -> int:
        return len(self.shunt)

    @property
    def n_branches(self) -> int:
        return len(self.from_node)

    @property
    def n_sites(self) -> int:
        """Places where power can be metered: nodes, then from ends, then to ends."""
        return self.n_nodes + 2 * self.n_branches

    @derived
    def labels(self) -> Labels:
        """What the user's case calls the buses and branches."""
        own = self.elements or (self.case.labels if self.case else None)
        if own is None or len(own.branches) != self.n_branches:
            return Labels.of_rows(self.bus_ids, self.n_branches)
        if np.array_equal(own.buses.labels, self.bus_ids):
            return own
        return replace(own, buses=replace(own.buses, labels=self.bus_ids, aliases={}))

    @derived
    def end_bus(self) -> IntArray:
        """The position of the bus at each from end, and in a second row at each to end.

        It is -1 at a star point and, for a network without a case, at an open or a dead end.
        """
        node, first = np.array([self.from_node, self.to_node]), np.full(self.n_nodes + 1, -1)
        live = np.flatnonzero(self.bus_node >= 0)[::-1]
        first[self.bus_node[live]] = live
        found = first[node]
        if self.case is None:
            return found
        point = self.case.branches.ends[:, self.case.listed]
        given = np.where(point < self.n_buses, point, -1)
        rewired = (found >= 0) & (self.bus_node[given] != node)
        return np.where(rewired, found, given)

    @derived
    def site_map(self) -> SiteMap:
        """What meters remember of the network that they were made for."""
        ends, buses = np.array([self.from_node, self.to_node]), (self.bus_ids, self.bus_node)
        return SiteMap(self.n_nodes, *buses, self.injects, ends, self.end_bus, self.elements)

    @derived
    def in_service(self) -> BoolArray:
        return self.from_node >= 0

    @derived
    def auxiliary(self) -> BoolArray:
        """The nodes that belong to no bus. Their injection is exactly zero."""
        return np.bincount(self.bus_node[self.bus_node >= 0], minlength=self.n_nodes) == 0

    @derived
    def injects(self) -> BoolArray:
        """The buses that may have a load or a source in service, whatever its power is just now."""
        return ~np.isin(self.bus_ids, np.array(self.passive_buses, dtype=self.bus_ids.dtype.type))

    @derived
    def zero_injection(self) -> BoolArray:
        """The nodes that have buses, and no load or source at any of them. Shunts do not count.

        An island's reference is never one: without a generator, it stands for the missing supply.
        """
        zero = ~self.auxiliary & (self.node_type == PQ) & (self.injection == 0)
        zero[self.bus_node[self.injects & (self.bus_node >= 0)]] = False
        zero[self.reference_nodes] = False
        return zero if self.severed is None else zero & ~self.severed

    @derived
    def series_admittance(self) -> ComplexArray:
        """Per branch, over its tap ratio; 0 if it is out of service."""
        # A phase shift turns y_ft and y_tf opposite ways, and cancels in their product.
        y = np.sqrt(self.y_ft * self.y_tf)
        return np.where((y * self.y_tt.conj()).real < 0, -y, y)

    @derived
    def phase_shift(self) -> RealArray:
        """Per branch, the radians by which its from end leads its to end when no current flows."""
        y = self.series_admittance
        return np.where(y == 0, 0, np.angle(-self.y_ft * y.conj()))

    @derived
    def site_node(self) -> IntArray:
        """The node at which each site's voltage is taken, or -1 on a branch out of service."""
        return np.concatenate([np.arange(self.n_nodes), self.from_node, self.to_node])

    @derived
    def yf(self) -> sp.csr_array:
        return self.site_admittance[self.n_nodes : self.n_nodes + self.n_branches]

    @derived
    def yt(self) -> sp.csr_array:
        return self.site_admittance[self.n_nodes + self.n_branches :]

    @derived
    def ybus(self) -> sp.csr_array:
        """The nodal admittance matrix. Its diagonal is stored even where it is zero."""
        live, nodes = self.in_service, np.arange(self.n_nodes)
        f, t = self.from_node[live], self.to_node[live]
        values = [y[live] for y in (self.y_ff, self.y_ft, self.y_tf, self.y_tt)]
        rows, columns = np.concatenate([f, f, t, t, nodes]), np.concatenate([f, t, f, t, nodes])
        return sp.csr_array(
            (np.concatenate([*values, self.shunt]), (rows, columns)), shape=(self.n_nodes,) * 2
        )

    @derived
    def site_admittance(self) -> sp.csr_array:
        """A = [Ybus; Yf; Yt], which maps node voltages to the current at every site."""
        ybus, live = self.ybus, self.in_service
        index = ybus.indices.dtype
        pairs = np.array([[self.y_ff, self.y_ft], [self.y_tf, self.y_tt]]).transpose(0, 2, 1)
        nodes = np.array([self.from_node, self.to_node]).T[live].ravel()
        data = np.concatenate([ybus.data, pairs[:, live].ravel()])
        columns = np.concatenate([ybus.indices, nodes, nodes]).astype(index)
        stops = ybus.nnz + 2 * np.cumsum(np.concatenate([live, live]))  # two entries per live end
        starts = np.concatenate([ybus.indptr, stops]).astype(index)
        return sp.csr_array((data, columns, starts), shape=(self.n_sites, self.n_nodes))

    @derived
    def islands(self) -> IntArray:
        """The island of each node, numbered from 0."""
        from scipy.sparse.csgraph import connected_components

        y = self.ybus
        graph = sp.csr_array((np.ones(y.nnz), y.indices, y.indptr), shape=y.shape)
        return connected_components(graph, directed=False)[1]

    @derived
    def reference_nodes(self) -> IntArray:
        """One node per island: its first reference node, else its first PV node, else its first."""
        order = np.lexsort((self.auxiliary, -self.node_type, self.islands))
        return order[np.unique(self.islands[order], return_index=True)[1]]

    @derived
    def _reference_angles(self) -> RealArray:
        return np.angle(self.stored_voltage[self.reference_nodes])

    def site_power(self, node_voltage: ComplexArray) -> ComplexArray:
        """s(v) = conj(Av) * (Bv): the complex power at every site, 0 on dead branches."""
        return np.conj(self.site_admittance @ node_voltage) * node_voltage[self.site_node]

    def align(
        self, node_voltage: ComplexArray, unturned: BoolArray | IntArray | None = None
    ) -> ComplexArray:
        """Rotate each island so that its reference node has the angle that the case gives it.

        `unturned` picks islands to leave as they are, by their numbers or by a mask of islands.
        """
        nodes = self.reference_nodes
        if len(nodes) == 1 and (unturned is None or not len(unturned)):  # the usual case, quickly
            angle = self._reference_angles.item() - cmath.phase(node_voltage[nodes.item()])
            return node_voltage * cmath.exp(1j * angle)
        turn = self._reference_angles - np.angle(node_voltage[nodes])
        if unturned is not None and len(unturned):
            turn[np.asarray(unturned)] = 0
        return node_voltage * np.exp(1j * turn)[self.islands]

    def to_buses(self, node_values: np.ndarray) -> np.ndarray:
        """Values per bus from values per node; 0 at a bus out of service."""
        return np.where(self.bus_node >= 0, node_values[self.bus_node], 0)

    def to_nodes(self, voltage: ComplexArray, *, partial: bool = False) -> ComplexArray:
        """Node voltages from bus voltages; auxiliary nodes follow from their zero current.

        A `partial` state may hold NaN, and then so does every node that would follow from it.
        """
        voltage = np.asarray(voltage, dtype=np.complex128)
        if voltage.shape != (self.n_buses,):
            raise InputError(f"expected {self.n_buses} bus voltages, got shape {voltage.shape}")
        live = self.bus_node >= 0
        if not np.isfinite(voltage[live]).all():
            unknown = np.isnan(voltage)
            if not (partial and 0 < np.count_nonzero(unknown[live]) < np.count_nonzero(live)):
                raise InputError("the voltages must be finite")
            guesses = 0, np.random.default_rng(0).uniform(1, 2, self.n_buses)
            one, other = (self.to_nodes(np.where(unknown, guess, voltage)) for guess in guesses)
            return np.where(one == other, one, complex(np.nan, np.nan))
        nodes = np.zeros(self.n_nodes, dtype=np.complex128)
        nodes[self.bus_node[live]] = voltage[live]
        if self.auxiliary.any():
            from scipy.sparse.linalg import spsolve

            rows = self.ybus[self.auxiliary]
            nodes[self.auxiliary] = spsolve(rows[:, self.auxiliary].tocsc(), -(rows @ nodes))
        return nodes

    def buses_at(self, nodes: BoolArray) -> tuple[Any, ...]:
        """The labels of the buses on the marked nodes, in the file's order."""
        return tuple(self.bus_ids[self.to_buses(nodes).astype(bool)].tolist())
