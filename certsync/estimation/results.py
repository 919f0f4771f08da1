"""What the entry points return, and what can be worked out from it afterwards."""

from dataclasses import dataclass, field, replace

import numpy as np

from certsync._arrays import ComplexArray, RealArray
from certsync.certificate import Certificate
from certsync.errors import InputError, Notice
from certsync.estimation.bounds.evidence import Evidence
from certsync.estimation.diagnostics.fit import ChiSquare
from certsync.estimation.diagnostics.residuals import Fitted
from certsync.estimation.diagnostics.trials import Cause
from certsync.estimation.observability.partial import reduce
from certsync.estimation.problem.reduction import Reduction
from certsync.estimation.problem.solution import node_state
from certsync.estimation.solve.record import Minimum, SearchRecord
from certsync.grid import kinds
from certsync.grid.labels import Label
from certsync.grid.measurements import Measurements, meters_on
from certsync.grid.network import Network


@dataclass(frozen=True, eq=False)
class Estimate:
    """The best state found, and what is known about it.

    The certificate says whether `voltage` is the best fit to the meters. The chi-square test says
    whether that fit is plausible: an optimal fit to wrong data is still wrong.
    """

    voltage: ComplexArray  # per bus, in the file's order
    objective: float
    certificate: Certificate
    chi_square: ChiSquare
    magnitudes: str  # "fixed" if every magnitude was held at its reading, else "free"
    start: str  # what led to this state: "given", "spectral", "flat" or "random"
    converged: bool
    history: tuple[float, ...]  # the objective along the way from that start
    iterations: int  # Newton steps, over every start tried
    seconds: dict[str, float]  # by stage: setup, start, refinement, certificate, diagnostics
    removed: tuple[int, ...]  # indices of the meters taken out as bad, in the order taken
    warnings: tuple[Notice, ...]  # text, each with a `code`
    zero_injections: bool = False  # whether exact zeros were added to the meters
    likely_cause: Cause | None = None  # of a failed chi-square test; its text is in `warnings`
    # Per island, what its lower bound rests on; None where that bound is 0
    evidence: tuple[Evidence | None, ...] = field(default=(), repr=False)
    # The network and the meters as given; None only in a result that a caller built
    network: Network | None = field(default=None, repr=False, kw_only=True)
    measurements: Measurements | None = field(default=None, repr=False, kw_only=True)
    remove_bad_data: bool = field(default=False, kw_only=True)  # whether bad meters were looked for
    # The distinct local minima that the search came upon, the lowest first
    minima: tuple[Minimum, ...] = field(default=(), repr=False, kw_only=True)
    # Whether an exhaustive search showed that they hold every optimum; None if none was asked for
    minima_complete: bool | None = field(default=None, kw_only=True)
    # The ranges within which they do, as in a `Certificate`
    minima_vm_range: tuple[float, float] | None = field(default=None, repr=False, kw_only=True)
    minima_angle_range_degree: float | None = field(default=None, repr=False, kw_only=True)
    # Per island, the starts and attempts that were made, and why no more
    searches: tuple[SearchRecord, ...] = field(default=(), repr=False, kw_only=True)
    partial: bool = field(default=False, kw_only=True)  # whether buses might be left out
    # The labels of the buses that a partial result leaves out. Their voltages are NaN.
    unobservable_buses: tuple[Label, ...] = field(default=(), kw_only=True)
    # Private. If some are left out, the state per node, with NaN at those not fitted.
    fitted_states: tuple[ComplexArray, ...] = field(default=(), repr=False, kw_only=True)


@dataclass(frozen=True, eq=False)
class Judgement:
    """How a given state stands against the optimum, and against the best state that we find."""

    voltage: ComplexArray  # the given state, turned to the reference angle
    objective: float
    certificate: Certificate
    chi_square: ChiSquare
    magnitudes: str
    better_exists: bool  # `best_voltage` is better by more than the tolerance
    best_voltage: ComplexArray
    best_certificate: Certificate
    vm_distance: float  # the largest difference at a bus between the two states, in per unit
    va_distance_degree: float  # the same for angles, with the reference buses aligned
    warnings: tuple[Notice, ...]  # text, each with a `code`
    evidence: tuple[Evidence | None, ...] = field(default=(), repr=False)  # of `best_certificate`
    # The network and the meters as given; None only in a result that a caller built
    network: Network | None = field(default=None, repr=False, kw_only=True)
    measurements: Measurements | None = field(default=None, repr=False, kw_only=True)
    zero_injections: bool = field(default=False, kw_only=True)
    partial: bool = field(default=False, kw_only=True)  # whether buses might be left out
    # The labels of the buses that a partial result leaves out. Their voltages are NaN.
    unobservable_buses: tuple[Label, ...] = field(default=(), kw_only=True)
    # Private. If some are left out, the given and the best state per node; NaN where not fitted.
    fitted_states: tuple[ComplexArray, ...] = field(default=(), repr=False, kw_only=True)


@dataclass(frozen=True, eq=False)
class MeterEstimates:
    """One entry per meter, in the order and the units of its `Measurements`."""

    estimate: RealArray  # what the meter would read at the estimated state
    residual: RealArray  # its reading less that; for an angle, within half a turn
    normalized_residual: RealArray  # for a removed meter, its residual over its sigma


def meter_estimates(
    network: Network, measurements: Measurements, result: Estimate
) -> MeterEstimates:
    """Each meter's estimate and residual, for the `result` that these meters gave.

    Raises SolverError if the Jacobian is singular at the estimate.
    """
    if not isinstance(result, Estimate):
        raise InputError(f"expected what estimate returns, got {type(result).__name__}")
    normalized = meter_residuals(network, measurements, result)
    residual = _residuals(network, measurements, result)
    return MeterEstimates(measurements.value - residual, residual, normalized)


def scaled_residuals(network: Network, given: Measurements, result: Estimate) -> RealArray:
    """Per given meter, reading less prediction over its sigma; NaN for an exact one."""
    return _residuals(network, given, result) / np.where(given.sigma > 0, given.sigma, np.nan)


def meter_residuals(network: Network, given: Measurements, result: Estimate) -> RealArray:
    """Per given meter, its normalized residual; for a removed one, its scaled residual.

    Raises SolverError if the Jacobian is singular at the estimate.
    """
    scaled = scaled_residuals(network, given, result)
    removed = np.isin(np.arange(len(given)), result.removed)
    return _fitted(network, given, result).normalized_residuals(np.where(removed, scaled, np.nan))


def state_errors(
    network: Network, given: Measurements, result: Estimate
) -> tuple[RealArray, RealArray]:
    """The `standard_errors` of an estimate made from the `given` meters."""
    return _fitted(network, given, result).standard_errors()


def fitted_states(reduction: Reduction, *states: ComplexArray) -> tuple[ComplexArray, ...]:
    """What a partial result keeps of these voltages, which its buses alone do not give back."""
    return () if reduction.part is None else tuple(map(reduction.to_given_nodes, states))


def _residuals(network: Network, given: Measurements, result: Estimate) -> RealArray:
    given = meters_on(network, given)
    nodes = network.to_nodes(result.voltage, partial=True)
    predicted = kinds.read(network, given.kind, given.site, nodes)
    return kinds.residual(given.kind, given.value, predicted)


def _fitted(network: Network, given: Measurements, result: Estimate) -> Fitted:
    reduction = reduce(network, meters_on(network, given), result.zero_injections, result.partial)
    reduction = replace(reduction, removed=result.removed)
    problem = reduction.pose("fixed" if result.magnitudes == "fixed" else "auto")
    if result.fitted_states:
        return Fitted(reduction, problem, reduction.to_fitted_nodes(result.fitted_states[0]))
    return Fitted(reduction, problem, node_state(network, result.voltage))
