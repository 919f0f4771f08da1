"""What leaving meters out may have hidden: a fault of the case, or the lack of any check on one."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from certsync._arrays import IntArray, RealArray
from certsync._caching import cached_property
from certsync.estimation.diagnostics.fault_columns import FaultColumns, banks
from certsync.estimation.diagnostics.selection import Neighbourhood, Selection
from certsync.grid.open_links import open_links
from certsync.grid.places import describe_branch

_PROBES = 8
# Shares of a fault's trace in the residuals that are left: it may hide, and it is not checked.
_HIDDEN, _UNCHECKED = 0.2, 0.01
_SECOND_ORDER = 0.005  # the share of a large fault's misfit that its columns may fail to explain


class Suspicion(NamedTuple):
    """Some meters that are out would fit if one element were not as the case has it."""

    element: str
    meters: IntArray
    spared: int  # how many fewer things would then be wrong


class HiddenFaults:
    def __init__(self, selection: Selection, columns: FaultColumns) -> None:
        self._selection, self._columns = selection, columns
        self._network = columns.problem.network

    def unchecked_taps(self) -> IntArray:
        """The transformers whose taps the meters checked, and those that are kept do not."""
        members, whole = banks(self._network)
        return np.unique(members[whole & (self._left(self._columns.taps) < _UNCHECKED)].indices)

    def suspicions(self) -> list[Suspicion]:
        """The strongest first, with no meter in two."""
        network, columns = self._network, self._columns
        m, (members, _), links = network.n_branches, banks(network), open_links(network)
        parallel = np.flatnonzero(np.diff(members.indptr) > 1)
        first = members.indices[members.indptr[parallel]]
        parts = columns.ratios, columns.taps[:, parallel], columns.links, columns.switchings
        matrix = sp.csc_array(sp.hstack(parts, format="csc"))
        # Elements are the branches, and then the open links.
        of_links = m + np.arange(4 * len(links)) // 4
        element = np.concatenate([np.arange(2 * m) % m, first, of_links, np.arange(m + len(links))])
        found = []
        updates, out = self._selection.updates(), self._selection.out
        for number, rows, own in self._candidates(matrix, element):
            local = Neighbourhood.of(updates, rows, out)
            if suspicion := self._explained(local, rows, own):
                name = describe_branch(network, number) if number < m else links[number - m].name
                found.append(Suspicion(name, *suspicion))
        strongest: list[Suspicion] = []
        for one in sorted(found, key=lambda one: (-one.spared, -len(one.meters))):
            if not any(np.isin(one.meters, other.meters).any() for other in strongest):
                strongest.append(one)
        return strongest

    def _candidates(
        self, matrix: sp.csc_array, element: IntArray
    ) -> list[tuple[int, IntArray, RealArray]]:
        """Each element that may hide beside two meters that are out: the rows, and its columns."""
        selection = self._selection
        elements = np.unique(element[self._left(matrix) < _HIDDEN])
        out, pattern = np.flatnonzero(selection.out), selection.pattern
        own = np.flatnonzero(np.isin(element, elements))
        where = np.searchsorted(elements, element[own]), own
        grouping = sp.csr_array((np.ones(len(own)), where), (len(elements), len(element)))
        support = sp.csr_array(grouping @ abs(matrix).T)
        near = sp.csr_array(support @ pattern @ pattern[out].T)
        candidates = []
        for k in np.flatnonzero(np.diff(near.indptr) > 1).tolist():
            rows = np.union1d(_row(support, k), out[_row(near, k)])
            dense = np.zeros((len(rows), len(numbers := _row(grouping, k))))
            for column, number in zip(dense.T, numbers, strict=True):
                entries = slice(*matrix.indptr[number : number + 2])
                column[np.searchsorted(rows, matrix.indices[entries])] = matrix.data[entries]
            candidates.append((int(elements[k]), rows, dense))
        return candidates

    def _explained(
        self, local: Neighbourhood, rows: IntArray, columns: RealArray
    ) -> tuple[IntArray, int] | None:
        """The fault's columns compete with the meters, each at the price of one."""
        selection = self._selection
        out = np.flatnonzero(selection.out[rows])
        columns = columns[:, columns.any(axis=0)]
        choices = np.hstack([np.eye(len(rows))[:, out], columns / np.linalg.norm(columns, axis=0)])
        both = Neighbourhood(
            local.residual @ choices, choices.T @ local.covariance @ choices, local.saved
        )
        price = max(selection.price, _SECOND_ORDER * local.saved)
        least = selection.fit.least_redundancy
        chosen, cost = both.best(price, least, len(out))
        if not (chosen >= len(out)).any():
            return None
        meters = Neighbourhood(local.residual[out], local.covariance[np.ix_(out, out)], local.saved)
        blamed, rival_cost = meters.best(price, least, len(out))
        if len(blamed) <= len(chosen) or cost > rival_cost - price / 2:
            return None
        return rows[np.delete(out, chosen[chosen < len(out)])], len(blamed) - len(chosen)

    def _left(self, columns: sp.csc_array) -> RealArray:
        """Per column, roughly the share of its trace in the residuals that the meters kept show."""
        before, after = (np.mean((columns.T @ probes) ** 2, axis=1) for probes in self._probes)
        checked = before > self._selection.price  # else even a fault of size 1 would not show
        return np.divide(after, before, out=np.ones(len(before)), where=checked)

    @cached_property
    def _probes(self) -> tuple[RealArray, RealArray]:
        """The residuals of the same noise, with all the meters and with those that are kept."""
        selection = self._selection
        noise = np.random.default_rng(0).standard_normal((_PROBES, len(selection.out)))
        before, after = (
            np.column_stack([spread.residual(row) for row in noise])
            for spread in (selection.fit.covariance, selection.covariance)
        )
        after[selection.out] = 0
        return before, after


def _row(matrix: sp.csr_array, k: int) -> IntArray:
    return matrix.indices[matrix.indptr[k] : matrix.indptr[k + 1]]
