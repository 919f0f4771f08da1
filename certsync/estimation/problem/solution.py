"""A state, and how it stands in a problem."""

from dataclasses import dataclass

import numpy as np

from certsync._arrays import BoolArray, ComplexArray, RealArray
from certsync.errors import InputError
from certsync.estimation.problem.wls import WlsProblem
from certsync.grid.network import Network


@dataclass(frozen=True, eq=False)
class Solution:
    """Node voltages, h(v) for every quantity, and the multipliers of exact and capped powers."""

    voltage: ComplexArray
    predicted: RealArray
    objective: float
    feasible: bool
    multipliers: RealArray | None = None
    history: tuple[float, ...] = ()
    converged: bool = False
    at_limit: BoolArray | None = None  # the magnitudes that a range holds back, if any
    feasibility_cost: float = 0.0  # what the objective may change by in meeting them exactly
    dual_step: RealArray | None = None  # what a bound adds to the multipliers of the magnitudes
    outside: bool = False  # it could not be kept within the range asked for

    @property
    def admissible(self) -> bool:
        return self.feasible and not self.outside

    @property
    def limited(self) -> BoolArray:
        return np.zeros(len(self.voltage), dtype=bool) if self.at_limit is None else self.at_limit

    def beats(self, other: "Solution") -> bool:
        """Feasibility first, then a lower objective; convergence settles a tie."""
        if (self.feasible, self.admissible) != (other.feasible, other.admissible):
            return (self.feasible, self.admissible) > (other.feasible, other.admissible)
        if abs(self.objective - other.objective) <= 1e-9 * other.objective:
            return self.converged and not other.converged
        return self.objective < other.objective


def evaluate(
    problem: WlsProblem,
    voltage: ComplexArray,
    history: tuple[float, ...] = (),
    converged: bool = False,
) -> Solution:
    predicted = problem.predict(voltage)
    objective, feasible = problem.objective(predicted), problem.feasible(predicted)
    return Solution(voltage, predicted, objective, feasible, None, history, converged and feasible)


def bus_state(problem: WlsProblem, voltage: ComplexArray) -> ComplexArray:
    """Node voltages as users get them: by bus, and at the case's angle unless one is metered."""
    network = problem.network
    metered = None
    if problem.indexing.has_phasors:
        metered = network.islands[problem.indexing.arguments.node]
    return network.to_buses(network.align(voltage, metered))


def node_state(network: Network, voltage: ComplexArray, *, partial: bool = False) -> ComplexArray:
    """A caller's bus voltages as node voltages that a descent can start from, but for any NaN."""
    nodes = network.to_nodes(voltage, partial=partial)
    if wrong := network.buses_at((np.abs(nodes) <= 1e-12) | (np.abs(nodes) >= 1e12)):
        raise InputError(f"bus {wrong[0]} is in service, but its voltage is zero or enormous")
    return nodes
