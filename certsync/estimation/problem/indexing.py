"""What depends only on the network and on where its meters are. Kept between snapshots."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass, field, replace
from itertools import accumulate, pairwise
from typing import Any, TypeVar

import numpy as np
import scipy.sparse as sp

from certsync._arrays import BoolArray, ComplexArray, IntArray, RealArray
from certsync._caching import cached_property
from certsync._frozen import once_per_record
from certsync.errors import InputError
from certsync.estimation.meters.argument import Arguments
from certsync.estimation.meters.family import Quantities
from certsync.estimation.meters.modulus import CurrentModuli, VoltageModuli
from certsync.estimation.meters.phasors import Phasors
from certsync.estimation.meters.power import Powers
from certsync.grid import kinds
from certsync.grid.kinds import Family, Quantity
from certsync.grid.measurements import VM, P, Q
from certsync.grid.network import Network
from certsync.grid.places import name_buses
from certsync.linalg.analysis import Analysis, analyse
from certsync.linalg.rows import Rows, lay_out

_KEPT_PER_NETWORK = 4
_HUB_SITES = 64  # a node with more power sites than this is a hub
_Fact = TypeVar("_Fact")


class Memo:
    """Facts by name, each found once."""

    def __init__(self) -> None:
        self._facts: dict[Hashable, Any] = {}

    def __call__(self, name: Hashable, find: Callable[[], _Fact]) -> _Fact:
        if name not in self._facts:
            self._facts[name] = find()
        return self._facts[name]


@dataclass(eq=False)
class Indexing:
    """Numbers the metered *quantities*, family by family, and says which one each meter reads.

    The zero injections of auxiliary nodes follow the user's meters. The fields from `held` to
    `arguments` are the *pattern*, which a selection of the meters shares where it can.

    Other modules keep here what they find out: with `remember` if it depends on which meters there
    are, and with `remember_for_pattern` if it depends on the network and the pattern alone.
    """

    # Per meter
    kind: IntArray
    site: IntArray
    quantity_index: IntArray
    noisy: BoolArray  # it has a sigma
    fixed: bool  # whether every magnitude is held, whatever its sigma
    held: BoolArray  # per node: the magnitude is exact, or fixed by request
    power_sites: IntArray
    powers: Powers
    magnitudes: VoltageModuli
    current_sites: IntArray
    currents: CurrentModuli
    arguments: Arguments
    remember: Memo = field(default_factory=Memo)
    remember_for_pattern: Memo = field(default_factory=Memo)
    _last_selection: "tuple[bytes, Indexing] | None" = field(default=None, init=False)

    @cached_property
    def analysis(self) -> Analysis:
        return self.powers.rows.analysis

    @cached_property
    def _spans(self) -> list[slice]:
        ends = accumulate((len(family.node) for family in self._families), initial=0)
        return [slice(*pair) for pair in pairwise(ends)]

    @property
    def _families(self) -> tuple[Quantities, ...]:
        return self.powers, self.magnitudes, self.currents, self.arguments

    @cached_property
    def families(self) -> list[tuple[Quantities, slice]]:
        """Those that have any quantity, each with its place among all."""
        return [pair for pair in zip(self._families, self._spans, strict=True) if len(pair[0].node)]

    @cached_property
    def of_powers(self) -> slice:
        return self._spans[0]

    @cached_property
    def of_magnitudes(self) -> slice:
        return self._spans[1]

    @cached_property
    def of_currents(self) -> slice:
        return self._spans[2]

    @cached_property
    def of_moduli(self) -> slice:
        return slice(self.of_magnitudes.start, self.of_currents.stop)

    @cached_property
    def of_arguments(self) -> slice:
        return self._spans[3]

    @cached_property
    def all_held(self) -> bool:
        return bool(self.held.all())

    @cached_property
    def exact(self) -> BoolArray:
        """The quantities that a meter without a sigma reads, and the magnitudes held."""
        exact = np.zeros(len(self.node), dtype=bool)
        exact[self.quantity_index[~self.noisy]] = True
        exact[self.of_magnitudes] = self.held
        return exact

    @cached_property
    def read_sites(self) -> BoolArray:
        """Per power site, whether any meter is there. Only a selection leaves sites without."""
        read = np.zeros(len(self.node), dtype=bool)
        read[self.quantity_index] = True
        return read[self.of_powers][::2] | read[self.of_powers][1::2]

    @cached_property
    def unread_sites(self) -> int:
        return len(self.read_sites) - int(np.count_nonzero(self.read_sites))

    @cached_property
    def coupled(self) -> BoolArray:
        """The nodes whose voltage some meter reads together with that of another."""
        coupled, currents = np.zeros(self.analysis.n, dtype=bool), self.currents.phasors.rows
        for rows, read in (self.powers.rows, self.read_sites), (currents, True):
            coupled[rows.column[(read & (np.diff(rows.start) > 1))[rows.row]]] = True
        return coupled

    @cached_property
    def degree(self) -> RealArray:
        """Scaling all voltages by t scales each quantity by t to this power."""
        return np.concatenate([np.full(len(f.node), float(f.degree)) for f, _ in self.families])

    @cached_property
    def has_phasors(self) -> bool:
        """Whether any meter reads a current or an angle."""
        return self.of_arguments.stop > self.of_magnitudes.stop

    @cached_property
    def phase_metered(self) -> BoolArray:
        """Per component of the analysis, whether an angle meter keeps it from turning freely."""
        components = self.analysis.components[self.arguments.node]
        return np.bincount(components, minlength=self.analysis.n_components) > 0

    @cached_property
    def node(self) -> IntArray:
        """Where each quantity is metered."""
        return np.concatenate([family.node for family, _ in self.families])

    def involves(self, nodes: BoolArray) -> BoolArray:
        """Per quantity, whether it depends on the voltage at any of these nodes."""
        of_powers, of_currents, of_angles = (
            np.bincount(rows.row, nodes[rows.column], rows.count) > 0
            for rows in (self.powers.rows, self.currents.phasors.rows, self.arguments.phasors.rows)
        )
        return np.concatenate([np.repeat(of_powers, 2), nodes, of_currents, of_angles])

    def detached(self) -> "Indexing":
        """A copy that remembers nothing, for a remembered fact to hold.

        Holding this one would make a cycle, and so keep the analysis until a full collection.
        """
        return replace(self, remember=Memo(), remember_for_pattern=Memo())

    def shares_pattern(self, other: "Indexing") -> bool:
        return self.remember_for_pattern is other.remember_for_pattern

    def is_of(self, kind: IntArray, site: IntArray, noisy: BoolArray) -> bool:
        return self._key == (kind.tobytes(), site.tobytes(), noisy.tobytes())

    def allows(self, held: BoolArray) -> bool:
        """Whether the analysis serves if just these magnitudes are held."""
        if not np.count_nonzero(self.held & ~held):
            return True
        return not (multi_site_nodes(self.powers.rows.own_column, held) & self.held).any()

    def select(self, network: Network, keep: BoolArray) -> "Indexing":
        """The indexing of some of these meters, with the same power sites and the same analysis.

        Only a magnitude that is no longer held can need a new analysis.
        """
        key, last = keep.tobytes(), self._last_selection
        if last is None or last[0] != key:
            last = self._last_selection = key, self._select(network, keep)
        return last[1]

    def _select(self, network: Network, keep: BoolArray) -> "Indexing":
        kind, site, noisy = self.kind[keep], self.site[keep], self.noisy[keep]
        held = held_nodes(network, kind, site, noisy, self.fixed)
        if self.allows(held):
            return self.for_meters(network, kind, site, noisy, held)
        return _analyse(network, kind, site, noisy, self.fixed)

    def for_meters(
        self, network: Network, kind: IntArray, site: IntArray, noisy: BoolArray, held: BoolArray
    ) -> "Indexing":
        """The indexing of other meters on this analysis, which must cover them and allow `held`.

        It shares the pattern if it holds the same magnitudes, and has the same phasor meters.
        """
        table = self.remember_for_pattern("quantities", lambda: self._quantity_table(network))
        index = table[kind, site].astype(np.intp)
        theirs, ours = (index < 0).nonzero()[0], self._phasor_meters
        alike = len(theirs) == len(ours) and not np.count_nonzero(held != self.held)
        if alike and len(ours):
            keys = kinds.key(kind[theirs], site[theirs])
            alike = np.array_equal(keys, kinds.key(self.kind[ours], self.site[ours]))
            index[theirs] = self.quantity_index[ours]
        if not alike:
            pattern = held, self.power_sites, self.powers
            return _index(network, kind, site, noisy, self.fixed, *pattern)
        shared = {name: getattr(self, name) for name in _PATTERN}
        other = Indexing(kind, site, index, noisy, **shared)
        vars(other).update({name: getattr(self, name) for name in _OF_PATTERN})
        return other

    @cached_property
    def _key(self) -> tuple[bytes, bytes, bytes]:
        return self.kind.tobytes(), self.site.tobytes(), self.noisy.tobytes()

    @cached_property
    def _phasor_meters(self) -> IntArray:
        return (self.quantity_index >= self.of_currents.start).nonzero()[0]

    def _quantity_table(self, network: Network) -> IntArray:
        """By kind and site, the power or voltage magnitude that a meter would read; else -1."""
        table = np.full((len(kinds.KINDS), network.n_sites), -1, dtype=np.int32)
        table[P, self.power_sites] = 2 * np.arange(len(self.power_sites))
        table[Q, self.power_sites] = table[P, self.power_sites] + 1
        table[VM, : network.n_nodes] = self.of_magnitudes.start + np.arange(network.n_nodes)
        return table


# The fields that a selection shares, and the properties that it need not work out again
_PATTERN = (
    *("fixed", "held", "power_sites", "powers", "magnitudes", "current_sites", "currents"),
    *("arguments", "remember_for_pattern"),
)
_OF_PATTERN = (
    *("analysis", "_spans", "families", "of_powers", "of_magnitudes", "of_currents", "of_moduli"),
    *("of_arguments", "all_held", "degree", "has_phasors", "phase_metered", "node"),
)


def find_indexing(
    network: Network, kind: IntArray, site: IntArray, noisy: BoolArray, fixed: bool
) -> Indexing:
    """The indexing of these meters. The last few are kept while the network lives."""
    known = _recent_indexings(network)
    key = kind.tobytes(), site.tobytes(), noisy.tobytes(), fixed
    indexing = known.pop(key, None) or _analyse(network, kind, site, noisy, fixed)
    known[key] = indexing
    for stale in list(known)[:-_KEPT_PER_NETWORK]:
        known.pop(stale, None)
    return indexing


@once_per_record
def _recent_indexings(network: Network) -> dict[Hashable, Indexing]:
    """By the meters' places. A copy of the network starts with none, so none can go stale."""
    return {}


def multi_site_nodes(node: IntArray, held: BoolArray) -> BoolArray:
    """The nodes of free magnitude at which several of these power sites lie."""
    return (np.bincount(node, minlength=len(held)) > 1) & ~held


def hub_nodes(node: IntArray, held: BoolArray) -> BoolArray:
    """The multi-site nodes with so many sites that one row for them all would fill the matrix."""
    return (np.bincount(node, minlength=len(held)) > _HUB_SITES) & ~held


def held_nodes(
    network: Network, kind: IntArray, site: IntArray, noisy: BoolArray, fixed: bool
) -> BoolArray:
    held = np.zeros(network.n_nodes, dtype=bool)
    held[site[(kind == VM) & (~noisy | fixed)]] = True
    if fixed and (missing := network.buses_at(~held)):
        raise InputError(
            f"fixed magnitudes need a vm reading at every bus; {name_buses(missing)} "
            f"{'has' if len(missing) == 1 else 'have'} none. Use free magnitudes, as in `estimate`"
        )
    return held


def _analyse(
    network: Network, kind: IntArray, site: IntArray, noisy: BoolArray, fixed: bool
) -> Indexing:
    kinds.check_sites(network, kind, site)
    held, n = held_nodes(network, kind, site, noisy, fixed), network.n_nodes
    quantity = kinds.each(kind, lambda k: k.quantity)
    power_sites = np.unique(site[quantity == Quantity.POWER])

    # Hubs aside, the bounds join the sites of a node in one row, which the analysis must cover.
    sites = np.concatenate([power_sites, np.unique(site[quantity == Quantity.CURRENT])])
    metered, node = network.site_admittance[sites], network.site_node[power_sites]
    group = n + np.arange(len(sites))
    shares_row = (multi_site_nodes(node, held) & ~hub_nodes(node, held))[node]
    group[: len(node)] = np.where(shares_row, node, group[: len(node)])
    entries = np.repeat(group, np.diff(metered.indptr)), metered.indices
    joined = sp.csr_array((np.ones(metered.nnz), entries), (n + len(sites), n))

    of_powers = metered[: len(node)]
    rows, admittance = _on_rows(of_powers, node, analyse(joined.T @ joined))
    powers = Powers(rows, admittance, abs(of_powers).sum(axis=1))
    return _index(network, kind, site, noisy, fixed, held, power_sites, powers)


def _index(
    network: Network,
    kind: IntArray,
    site: IntArray,
    noisy: BoolArray,
    fixed: bool,
    held: BoolArray,
    power_sites: IntArray,
    powers: Powers,
) -> Indexing:
    """Lay out the other families on the analysis of these powers, and number the quantities."""
    n, analysis = network.n_nodes, powers.rows.analysis
    family = kinds.each(kind, lambda k: k.family)
    power, angle = family == Family.POWER, family == Family.ARGUMENT
    current = kinds.each(kind, lambda k: k.quantity == Quantity.CURRENT)
    current_sites, current_row = np.unique(site[current], return_inverse=True)
    modulus = site.copy()
    modulus[current] = n + current_row
    index = 2 * len(power_sites) + modulus
    index[power] = 2 * np.searchsorted(power_sites, site[power])
    index[power] += kinds.each(kind[power], lambda k: k.imaginary)
    index[angle] = 2 * len(power_sites) + n + len(current_sites) + np.arange(angle.sum())

    of_currents, site_node = network.site_admittance[current_sites], network.site_node
    of_angles = sp.vstack([sp.eye_array(n, format="csr"), of_currents], format="csr")
    currents = Phasors(*_on_rows(of_currents, site_node[current_sites], analysis))
    angles = Phasors(*_on_rows(of_angles[modulus[angle]], site_node[site[angle]], analysis))
    return Indexing(
        kind,
        site,
        index,
        noisy,
        fixed,
        held,
        power_sites,
        powers,
        VoltageModuli(analysis),
        current_sites,
        CurrentModuli(currents),
        Arguments(angles, modulus[angle]),
    )


def _on_rows(
    matrix: sp.csr_array, own_column: IntArray, analysis: Analysis
) -> tuple[Rows, ComplexArray]:
    rows = lay_out(matrix, own_column, analysis)
    return rows, matrix.data[rows.source].astype(np.complex128)
