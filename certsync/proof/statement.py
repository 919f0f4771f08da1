"""What a proof is about: a problem, as the plain lists that the file holds."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from certsync._arrays import ComplexArray, IntArray
from certsync.errors import InputError, UnobservableError
from certsync.estimation.bridged import UNCOVERED
from certsync.estimation.observability.partial import bounded, reduce
from certsync.estimation.problem.reduction import Reduction
from certsync.estimation.problem.wls import WlsProblem, pose
from certsync.grid import kinds
from certsync.grid.kinds import KINDS, Quantity
from certsync.grid.measurements import VM, Measurements, meters_on
from certsync.grid.network import Network
from certsync.sync.problem import PhaseProblem

Record = dict[str, Any]
Grid = tuple[Network, Measurements]


@dataclass(frozen=True)
class Changes:
    """What was done to the given meters before they were fitted."""

    removed: tuple[int, ...] = ()
    zero_injections: bool = False
    fixed_magnitudes: bool = False
    # What these leave out follows from the meters, so a proof can choose neither buses nor meters.
    aimless_angles: bool = False  # those of the currents that read zero
    partial: bool = False  # the buses that the meters do not determine; it implies the former

    def reduction(self, network: Network, given: Measurements) -> Reduction:
        """Raises UnobservableError if it is partial, and a bound can cover no bus."""
        if not (self.aimless_angles or self.partial):
            return Reduction(network, given, self.removed, self.zero_injections)
        whole = reduce(network, given, self.zero_injections, self.partial)
        if (covered := bounded(replace(whole, removed=self.removed))) is None:
            raise UnobservableError(UNCOVERED)
        return covered

    def posed(self, reduction: Reduction) -> WlsProblem:
        magnitudes = "fixed" if self.fixed_magnitudes else "auto"
        return pose(reduction.fitted_network, reduction.meters, magnitudes)


def as_grid(problem: Any) -> Grid:
    types = [type(part) for part in problem] if isinstance(problem, tuple | list) else None
    if types != [Network, Measurements]:
        raise InputError("the problem must be a PhaseProblem or a pair (network, measurements)")
    return problem[0], meters_on(*problem)


def grid_statement(problem: WlsProblem) -> Record:
    """One island. A magnitude that is fixed by request gets an exact meter."""
    network, indexing = problem.network, problem.indexing
    quantity, place = kinds.each(indexing.kind, lambda k: k.quantity), indexing.site.copy()
    power, current = quantity == Quantity.POWER, quantity == Quantity.CURRENT
    place[power] = np.searchsorted(indexing.power_sites, place[power])
    place[current] = network.n_nodes + np.searchsorted(indexing.current_sites, place[current])
    # Exact meters of one quantity may differ in the last digit, and all stand for one value.
    exact = problem.meter_sigma == 0
    value = np.where(exact, problem.target[indexing.quantity_index], problem.meter_value)
    columns = indexing.kind, place, value, problem.meter_sigma
    order, fixed = meter_order(problem), fixed_nodes(problem)
    meters = rows(*(column[order] for column in columns))
    meters += rows(np.full(len(fixed), VM), fixed, problem.magnitude[fixed], np.zeros(len(fixed)))
    labels: list[list[int]] = [[] for _ in range(network.n_nodes)]
    for label, node in rows(network.bus_ids, network.bus_node):
        if node >= 0:
            labels[node].append(label)
    nodes = network.site_node[indexing.power_sites].tolist()
    of_powers = _terms(network.site_admittance[indexing.power_sites])
    return {
        "buses": labels,
        "power_sites": [list(site) for site in zip(nodes, of_powers, strict=True)],
        "currents": _terms(network.site_admittance[indexing.current_sites]),
        "meters": [[KINDS[kind].name, *rest] for kind, *rest in meters],
    }


def phase_statement(problem: PhaseProblem) -> Record:
    return {"power_sites": [], "currents": _terms(problem.matrix), "meters": []}


def meter_order(problem: WlsProblem) -> IntArray:
    """The order of the meters in a proof, which does not depend on that of the table's rows."""
    indexing = problem.indexing
    return np.lexsort((problem.meter_sigma, problem.meter_value, indexing.site, indexing.kind))


def fixed_nodes(problem: WlsProblem) -> IntArray:
    """The nodes whose magnitude is held though no exact meter reads it."""
    indexing = problem.indexing
    exact = indexing.site[(indexing.kind == VM) & (problem.meter_sigma == 0)]
    return np.setdiff1d(np.flatnonzero(indexing.held), exact)


def rows(*columns: np.ndarray) -> list[list[Any]]:
    return [list(row) for row in zip(*(column.tolist() for column in columns), strict=True)]


def point_rows(point: ComplexArray) -> list[list[float]]:
    return rows(point.real, point.imag)


def _terms(matrix: sp.csr_array) -> list[list[list[Any]]]:
    matrix = matrix.sorted_indices()
    terms = rows(matrix.indices, matrix.data.real, matrix.data.imag)
    return [terms[start:end] for start, end in rows(matrix.indptr[:-1], matrix.indptr[1:])]
