"""How far noise moves the estimate and its residuals, to first order."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.special import ndtri

from certsync._arguments import check_arguments
from certsync._arrays import BoolArray, ComplexArray, RealArray
from certsync.errors import InputError, SolverError
from certsync.estimation.observability.determined import require_observable
from certsync.estimation.observability.partial import reduce
from certsync.estimation.problem.part import completed
from certsync.estimation.problem.reduction import Reduction
from certsync.estimation.problem.solution import node_state
from certsync.estimation.problem.wls import Magnitudes, WlsProblem
from certsync.estimation.solve.minimum import find_minimum
from certsync.estimation.solve.model import unweighted_jacobian
from certsync.estimation.solve.starts import no_load_phases
from certsync.grid import kinds
from certsync.grid.measurements import Measurements, meters_on
from certsync.grid.network import Network
from certsync.linalg.analysis import Analysis, analyse
from certsync.linalg.inverse import Covariance, SecondRows, covariance

_FALSE_ALARMS = 0.01  # the chance that clean data lose any meter


class Accuracy(NamedTuple):
    emphasis: float  # an exact power counts as a meter this many times stiffer than all near it
    rounding: float  # the largest bound on the rounding error at which doubles will do
    least_redundancy: float  # a residual that keeps less of its meter's variance tests nothing,
    noise: float  # and so does one that keeps less than this times that bound


# Figures that are reported get the first. A search needs three digits, which cost a fifth as much:
# the bound on the rounding error is for the worst direction, and a meter's row is far from that.
FINE, ROUGH = Accuracy(1e8, 1e-6, 1e-8, 10), Accuracy(1e3, 1e-2, 1e-6, 1e-2)


@dataclass(frozen=True, eq=False)
class Linearization:
    """The fit near one state. Rows are meters, in units of their sigmas."""

    residual: RealArray  # reading less prediction; 0 for an exact meter
    noisy: BoolArray
    unknown: BoolArray  # which of each node's (rho, theta) are variables
    covariance: Covariance
    sqrt_weight: RealArray  # of each row; for an exact power, that of its penalty
    least_redundancy: float

    def normalize(self, residual: RealArray, redundancy: RealArray) -> RealArray:
        """Each residual over its own standard deviation; NaN where it has none."""
        checked = self.noisy & (redundancy > self.least_redundancy)
        return residual / np.sqrt(np.where(checked, redundancy, np.nan))


@dataclass(frozen=True, eq=False)
class Deflation:
    """The residuals of a `Linearization` as they would be with some meters left out."""

    fit: Linearization
    residual: RealArray
    redundancy: RealArray
    directions: tuple[RealArray, ...] = ()  # orthonormal, one for each meter left out

    @classmethod
    def of(cls, fit: Linearization) -> "Deflation":
        # Refitting leaves an optimum's residuals as they are, and clears what Newton's method left.
        return cls(fit, fit.covariance.residual(fit.residual), fit.covariance.redundancy)

    @property
    def objective(self) -> float:
        return float(self.residual @ self.residual)

    @property
    def normalized(self) -> RealArray:
        return self.fit.normalize(self.residual, self.redundancy)

    @property
    def gain(self) -> RealArray:
        """What leaving out each meter too would take off the objective."""
        return np.nan_to_num(self.normalized) ** 2

    def without(self, meter: int) -> "Deflation":
        """Project out whatever an error of this meter could explain. It costs one solve."""
        error = np.zeros(len(self.residual))
        error[meter] = 1
        column = self.fit.covariance.residual(error) - sum(u * u[meter] for u in self.directions)
        u = column / np.linalg.norm(column)
        residual = self.residual - u * (u @ self.residual)
        return Deflation(self.fit, residual, self.redundancy - u**2, (*self.directions, u))


def default_threshold(tested: int) -> float:
    """What the largest of this many standard normal values seldom exceeds (Bonferroni)."""
    return max(3.0, float(-ndtri(_FALSE_ALARMS / 2 / max(tested, 1))))


def normalized_residuals(
    network: Network,
    measurements: Measurements,
    voltage: ComplexArray,
    *,
    magnitudes: Magnitudes = "auto",
    zero_injections: bool = False,
    partial: bool = False,
) -> RealArray:
    """(reading - prediction) / its standard deviation, per meter, at the estimate `voltage`.

    Each is standard normal if the meters are as good as their sigmas say. It is NaN for a meter
    that the others cannot check: an exact one, or a critical one. `measurements`, `magnitudes`
    and `zero_injections` must be those of the estimate. A voltage of NaN implies `partial`.
    """
    check_arguments(normalized_residuals, locals())
    fit = _as_fitted(network, measurements, voltage, magnitudes, zero_injections, partial)
    return fit.normalized_residuals()


def standard_errors(
    network: Network,
    measurements: Measurements,
    voltage: ComplexArray,
    *,
    magnitudes: Magnitudes = "auto",
    zero_injections: bool = False,
    partial: bool = False,
) -> tuple[RealArray, RealArray]:
    """Per bus, the standard errors of the magnitude (per unit) and of the angle (radians).

    Angles are in the frame of an island's angle meters, or else relative to its reference bus.
    That bus's angle, a held magnitude or angle and a bus out of service get 0, and a bus that a
    partial estimate leaves out gets NaN. The keywords are as in `normalized_residuals`.
    """
    check_arguments(standard_errors, locals())
    fit = _as_fitted(network, measurements, voltage, magnitudes, zero_injections, partial)
    return fit.standard_errors()


class Fitted(NamedTuple):
    """An estimate on the nodes that were fitted. Its figures are in the caller's terms."""

    reduction: Reduction
    problem: WlsProblem
    voltage: ComplexArray

    def normalized_residuals(self, fill: RealArray | float = np.nan) -> RealArray:
        fit = linearize(self.problem, self.voltage)
        normalized = fit.normalize(fit.residual, fit.covariance.redundancy)
        return self.reduction.to_given_meters(normalized, fill)

    def standard_errors(self) -> tuple[RealArray, RealArray]:
        fit, network = linearize(self.problem, self.voltage), self.problem.network
        deviation = np.zeros(fit.unknown.shape)
        deviation[fit.unknown] = np.sqrt(fit.covariance.variance)
        vm = np.where(self.problem.indexing.held, 0, deviation[:, 0] * np.abs(self.voltage))
        reported = self.reduction.reported
        return reported(network.to_buses(vm)), reported(network.to_buses(deviation[:, 1]))


def _as_fitted(
    network: Network,
    given: Measurements,
    voltage: ComplexArray,
    magnitudes: Magnitudes,
    zero_injections: bool,
    partial: bool,
) -> Fitted:
    given = meters_on(network, given)
    nodes = node_state(network, voltage, partial=True)
    reduction = reduce(network, given, zero_injections, partial or bool(np.isnan(nodes).any()))
    problem, nodes = reduction.pose(magnitudes), reduction.to_fitted_nodes(nodes)
    if np.isnan(nodes).any():  # some nodes are fitted, though no result shows them
        if (np.isnan(voltage) & (reduction.reported(network.bus_node) >= 0)).any():
            raise InputError("the voltages must be finite wherever the meters determine them")
        nodes = completed(problem.network, nodes, no_load_phases(problem.network))
        nodes = find_minimum(problem, problem.hold(nodes)).voltage
    return Fitted(reduction, problem, nodes)


def linearize(
    problem: WlsProblem, voltage: ComplexArray, accuracy: Accuracy = FINE
) -> Linearization:
    """Raises SolverError if the Jacobian is singular at these node voltages."""
    require_observable(problem)
    network, indexing = problem.network, problem.indexing
    index, noisy, readings = (
        indexing.quantity_index,
        problem.meter_weight > 0,
        indexing.of_magnitudes,
    )
    # What is exact, powers aside, is a constant: a held angle, or a current that cannot flow.
    varies = ~problem.exact
    varies[indexing.of_powers] = True
    whole, free = unweighted_jacobian(problem, voltage), ~problem.held_steps
    jacobian = (
        sp.diags_array(varies, dtype=float) @ whole @ sp.diags_array(free.ravel(), dtype=float)
    )

    # A magnitude held at noisy readings is their mean: a variable that no other meter pulls on.
    parts = [jacobian[: readings.start], whole[readings], jacobian[readings.stop :]]
    unknown = free.copy()
    unknown[:, 0] = ~np.isin(readings.start + np.arange(len(voltage)), index[~noisy])
    framed = kinds.metered_phase(network, indexing.kind, indexing.site)
    unknown[network.reference_nodes[~framed], 1] = False
    jacobian = sp.vstack(parts, format="csr")[index][:, unknown.ravel()]

    sqrt_weight, second = np.sqrt(problem.meter_weight), None
    if (pins := problem.pins) is not None:
        rows = sp.diags_array(sqrt_weight[pins]) @ _sideways(whole[index[pins]])
        rows = (rows @ sp.diags_array(free.ravel(), dtype=float)).tocsr()[:, unknown.ravel()]
        second = SecondRows(rows, np.flatnonzero(pins))
    penalised = _with_exact_rows(jacobian, sqrt_weight, accuracy.emphasis)
    analysis = indexing.remember_for_pattern(
        ("scalar analysis", unknown.tobytes()), lambda: _of_unknowns(indexing.analysis, unknown)
    )
    spread = covariance(sp.diags_array(penalised) @ jacobian, analysis, accuracy.rounding, second)
    if spread is None:
        raise SolverError(
            "the meters' Jacobian is singular at this state, or too nearly so to be inverted"
        )
    residual = kinds.residual(indexing.kind, problem.meter_value, problem.predict(voltage)[index])
    least = max(accuracy.least_redundancy, accuracy.noise * spread.error)
    return Linearization(sqrt_weight * residual, noisy, unknown, spread, penalised, least)


def _sideways(rows: sp.csr_array) -> sp.csr_array:
    """From the rows of currents' moduli, those of their parts at a right angle to themselves.

    A step in theta is j times one in rho, so at each node the two entries change places.
    """
    quarter_turn = sp.kron(sp.eye_array(rows.shape[1] // 2), [[0, 1], [-1, 0]], format="csr")
    return rows @ quarter_turn


def _of_unknowns(of_nodes: Analysis, unknown: BoolArray) -> Analysis:
    """An analysis that covers the gain matrix at any state, and for any selection of the meters."""
    node = np.nonzero(unknown)[0]
    return analyse(of_nodes.to_sparse(np.ones(of_nodes.size))[node][:, node])


def _with_exact_rows(jacobian: sp.csr_array, sqrt_weight: RealArray, emphasis: float) -> RealArray:
    """The roots of the weights, with the zeros of exact powers replaced by penalties."""
    exact = np.flatnonzero((sqrt_weight == 0) & (np.diff(jacobian.indptr) > 0))
    if not len(exact):
        return sqrt_weight
    stiffness, rows = sqrt_weight**2 @ jacobian.power(2), jacobian[exact]
    usual = np.median(stiffness[stiffness > 0]) if stiffness.any() else 1.0
    nearby = np.maximum(np.maximum.reduceat(stiffness[rows.indices], rows.indptr[:-1]), usual)
    sqrt_weight = sqrt_weight.copy()
    sqrt_weight[exact] = np.sqrt(emphasis * nearby / rows.power(2).sum(axis=1))
    return sqrt_weight
