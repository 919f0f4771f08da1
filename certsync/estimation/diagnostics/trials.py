"""Quick local fits, with no certificate, of a case and its meters as they might really be."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.special import chdtri

from certsync._arrays import BoolArray, ComplexArray, IntArray, RealArray
from certsync._caching import cached_property
from certsync.errors import SolverError, UnobservableError
from certsync.estimation.diagnostics.fault_columns import FaultColumns
from certsync.estimation.diagnostics.residuals import (
    ROUGH,
    Deflation,
    Linearization,
    default_threshold,
    linearize,
)
from certsync.estimation.problem.angles import phase_form
from certsync.estimation.problem.islands import join, split
from certsync.estimation.problem.solution import Solution
from certsync.estimation.problem.wls import WlsProblem, pose
from certsync.estimation.solve.minimum import find_minimum
from certsync.estimation.solve.starts import first_starts, nominal_magnitudes
from certsync.estimation.solve.stopping import implausible
from certsync.grid import kinds
from certsync.grid.measurements import Measurements
from certsync.grid.network import Network

# By how much one explanation must undercut another's objective. Noise gives the wrong one such a
# lead with a chance of at most that of 3 sigma, whatever the size of the error.
MARGIN = 9.0
# The mean square of this many probes is seldom this many times too large: once in 40 million.
_PROBES, ROUGHNESS = 12, 5

_STEPS = 20
_LENIENT = 1e-4  # the level of chi-square for a fit that counts as restored
FEW_OUTLIERS = 10  # the bad meters that any table may have beside a fault
_FREEDOM_PER_OUTLIER = 8


@dataclass(frozen=True)
class Cause:
    """One fault of the case or the meter table that explains a failed chi-square test."""

    # "injection sign", "flow sign", "unit", "open branch", "closed branch", "tap", "phase shift"
    # or "sigma"
    name: str
    text: str
    branch: int | None = None  # counted from 0
    meter: int | None = None  # its index; None for a zero injection that `estimate` added
    value: float | None = None  # the tap ratio, the shift in degrees, or the powers' factor


class Outliers(NamedTuple):
    """The worst meters in turn, and the objective without none, one, two... to first order."""

    meters: list[int]
    objectives: RealArray


@dataclass(frozen=True, eq=False)
class Trial:
    """A fit to those of the `meters` that are active in its `problem`."""

    network: Network
    meters: Measurements
    problem: WlsProblem
    solution: Solution

    @property
    def objective(self) -> float:
        return self.solution.objective

    @property
    def odd_nodes(self) -> BoolArray:
        return _odd_nodes(self.network, self.solution.voltage)

    @property
    def plausible(self) -> bool:
        return not self.odd_nodes.any()

    @property
    def limit(self) -> float:
        """The largest objective of a restored fit."""
        return float(chdtri(max(self.problem.degrees_of_freedom, 1), _LENIENT))

    @property
    def outlier_cost(self) -> float:
        """What blaming one more meter must take off the objective."""
        return max(default_threshold(len(self.meters)), 4) ** 2

    @cached_property
    def linear(self) -> Linearization | None:
        """None where the Jacobian is singular, as at a state that absurd readings have wrecked."""
        try:
            return linearize(self.problem, self.solution.voltage, ROUGH)
        except (SolverError, UnobservableError):
            return None

    @cached_property
    def fault_columns(self) -> FaultColumns:
        assert self.linear is not None
        return FaultColumns(self.problem, self.solution.voltage, self.linear)

    @cached_property
    def predicted(self) -> RealArray:
        return kinds.read(self.network, self.meters.kind, self.meters.site, self.solution.voltage)

    def in_sigmas(self, change: RealArray) -> RealArray:
        """This change to the readings, on the rows of the linearization."""
        assert self.linear is not None
        rows, active = np.zeros(len(self.linear.residual)), self.problem.active[: len(change)]
        rows[: np.count_nonzero(active)] = change[active]
        return self.linear.sqrt_weight * rows

    def unabsorbed(self, columns: RealArray | sp.csc_array) -> RealArray:
        """Per column, roughly the squared norm of what no change of state can absorb of it.

        Random probes estimate it, to within a factor of `ROUGHNESS`, with no solve per column.
        """
        return np.mean((columns.T @ self._probes) ** 2, axis=-1)

    @cached_property
    def _probes(self) -> RealArray:
        assert self.linear is not None
        noise = np.random.default_rng(0).standard_normal((_PROBES, len(self.linear.residual)))
        return np.column_stack([self.linear.covariance.residual(row) for row in noise])

    @cached_property
    def residuals(self) -> Deflation | None:
        return None if self.linear is None else Deflation.of(self.linear)

    @cached_property
    def worst(self) -> Outliers:
        """The few bad meters that any table may have, and one more as the rival of a cause."""
        return self.outliers(spare=1)

    def outliers(self, spare: int, barred: Sequence[int] = ()) -> Outliers:
        """All but the first are worth their `outlier_cost`.

        There are at most `spare` more than the few that any table may have. The `barred` are never
        among them.
        """
        left, fitted = self.residuals, np.flatnonzero(self.problem.active[: len(self.meters)])
        allowed = ~np.isin(fitted, barred)
        most = spare + min(FEW_OUTLIERS, self.problem.degrees_of_freedom // _FREEDOM_PER_OUTLIER)
        worst: list[int] = []
        objectives = [self.objective]
        while left and len(worst) < most:
            gain = np.where(allowed, left.gain[: len(fitted)], 0)
            k = int(np.argmax(gain))
            if gain[k] <= (self.outlier_cost if worst else 0):
                break
            left = left.without(k)
            worst.append(int(fitted[k]))
            objectives.append(left.objective)
        return Outliers(worst, np.array(objectives))


@dataclass(frozen=True, eq=False)
class Explanation:
    """A cause, and the fit with it put right."""

    cause: Cause
    trial: Trial
    handicap: float = 0.0  # for what it was free to fit, and for how unlikely it is beforehand
    nodes: tuple[int, ...] = ()  # at which a fault of the case lies
    error: float = 0.0  # the standard error of a fitted phase shift, in degrees

    @property
    def cost(self) -> float:
        return self.trial.objective + self.handicap


def local_fit(
    network: Network,
    meters: Measurements,
    start: ComplexArray | None = None,
    without: IntArray | Sequence[int] = (),
) -> Trial:
    """Descend from these node voltages, or from each island's first start."""
    active = np.ones(len(meters), dtype=bool)
    active[list(without)] = False
    problem = pose(network, meters, active=active)
    return Trial(network, meters, problem, _descend(problem, start))


def refit(problem: WlsProblem, start: ComplexArray) -> Solution:
    """Descend from these node voltages, and start afresh if gross errors had wrecked them."""
    solution = _descend(problem, start)
    if solution.converged and not _odd_nodes(problem.network, solution.voltage).any():
        return solution
    return min(solution, _descend(problem, None), key=lambda each: each.objective)


def _descend(problem: WlsProblem, start: ComplexArray | None) -> Solution:
    start = next(starts_of_islands(problem)) if start is None else start
    return find_minimum(problem, start, max_iterations=_STEPS)


def _odd_nodes(network: Network, voltage: ComplexArray) -> BoolArray:
    """Where the magnitude is implausible, and the case does not itself store such a one."""
    stored = network.stored_voltage
    return implausible(voltage) & ~(implausible(stored) & (stored != 0))


def starts_of_islands(problem: WlsProblem) -> Iterator[ComplexArray]:
    """Every island at its more promising first start, and then at its other, if all have one."""
    islands = split(problem)
    for starts in zip(*(_first_starts(island.problem) for island in islands), strict=False):
        yield join(islands, [state for _, state in starts])


def _first_starts(problem: WlsProblem) -> Iterator[tuple[str, ComplexArray]]:
    phases = phase_form(problem.with_capped_weights, nominal_magnitudes(problem))
    return first_starts(problem, phases)
