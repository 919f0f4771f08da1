"""What the entry points return, and what can be worked out from it afterwards."""

import warnings
import zlib
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from certsync._arguments import check_arguments
from certsync._arrays import ComplexArray, RealArray
from certsync.certificate import Certificate
from certsync.errors import CertsyncWarning, Notice, SolverError
from certsync.estimation.bounds.evidence import Evidence
from certsync.estimation.diagnostics.fit import ChiSquare
from certsync.estimation.diagnostics.residuals import Fitted
from certsync.estimation.diagnostics.trials import Cause
from certsync.estimation.observability.partial import reduce
from certsync.estimation.problem.reduction import Reduction
from certsync.estimation.problem.solution import node_state
from certsync.estimation.solve.record import Minima, SearchRecord
from certsync.grid import kinds
from certsync.grid.labels import Label
from certsync.grid.measurements import Measurements, meters_on
from certsync.grid.network import Network
from certsync.report import estimates, tables, verdict
from certsync.report.display import BriefTuple, Summary, as_frame, brief_repr, require_table
from certsync.report.source import Source
from certsync.report.text import counted

if TYPE_CHECKING:
    import pandas as pd

ESTIMATE_TABLES = "buses", "branches", "meters"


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
    minima: Minima = field(default=Minima(), repr=False, kw_only=True)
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
    # Of the voltages that the verdict is about. A copy made by `replace` keeps it.
    _checksum: int | None = field(default=None, repr=False, kw_only=True)

    def __post_init__(self) -> None:
        held = vars(self)
        held["minima"] = Minima(self.minima)
        held["evidence"], held["searches"] = BriefTuple(self.evidence), BriefTuple(self.searches)
        if self._checksum is None:
            held["_checksum"] = _checksum_of(self.voltage)

    @property
    def edited(self) -> bool:
        """Whether `voltage` has been changed since, so that the verdict is not about it."""
        return self._checksum not in (None, _checksum_of(self.voltage))

    def __repr__(self) -> str:
        removed = f"{counted(len(self.removed), 'meter')} removed" if self.removed else ""
        return estimates.result_repr(self, verdict.ESTIMATE, removed)

    def summary(self) -> Summary:
        """What `certsync estimate` prints, with the warnings last."""
        return estimates.python_summary(self, estimates.estimate_summary)

    def to_frame(self, table: str = "buses", *, standard_errors: bool = False) -> "pd.DataFrame":
        """The table of "buses", "branches" or "meters" that the command writes, by their labels.

        Meters go by their line in the file, their index in a DataFrame, or else their position.
        `standard_errors` adds `vm_std_pu` and `va_std_degree` to the buses. The table "minima" has
        the state of each of `minima`.
        """
        require_table(table, *ESTIMATE_TABLES, "minima")
        if table == "minima":
            return as_frame(tables.minima_by_bus(self), index=2)
        return as_frame(estimate_columns(self, table, standard_errors))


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
    _checksum: int | None = field(default=None, repr=False, kw_only=True)  # as in an `Estimate`

    def __post_init__(self) -> None:
        vars(self)["evidence"] = BriefTuple(self.evidence)
        if self._checksum is None:
            vars(self)["_checksum"] = _checksum_of(self.voltage, self.best_voltage)

    @property
    def edited(self) -> bool:
        """Whether either state has been changed since, so that the verdict is not about them."""
        return self._checksum not in (None, _checksum_of(self.voltage, self.best_voltage))

    def __repr__(self) -> str:
        better = "a better state exists" if self.better_exists else ""
        return estimates.result_repr(self, verdict.BEST_STATE, better)

    def summary(self) -> Summary:
        """What `certsync certify` prints, with the warnings last."""
        return estimates.python_summary(self, estimates.judgement_summary)

    def to_frame(self) -> "pd.DataFrame":
        """Per bus, the given state beside the best one found."""
        return as_frame(tables.judged_buses(self))


@dataclass(frozen=True, eq=False)
class MeterEstimates:
    """One entry per meter, in the order and the units of its `Measurements`."""

    estimate: RealArray  # what the meter would read at the estimated state
    residual: RealArray  # its reading less that; for an angle, within half a turn
    normalized_residual: RealArray  # for a removed meter, its residual over its sigma

    __repr__ = brief_repr

    def to_frame(self) -> "pd.DataFrame":
        """By position and in per unit, which for an angle is radians.

        `Estimate.to_frame("meters")` has the user's own labels and units.
        """
        columns = {"estimate_pu": self.estimate, "residual_pu": self.residual}
        columns["normalized_residual"] = self.normalized_residual
        return as_frame({"meter": range(len(self.estimate))} | columns)


def meter_estimates(
    network: Network, measurements: Measurements, result: Estimate
) -> MeterEstimates:
    """Each meter's estimate and residual, for the `result` that these meters gave.

    Raises SolverError if the Jacobian is singular at the estimate.
    """
    check_arguments(meter_estimates, locals())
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


def estimate_columns(result: Estimate, table: str, standard_errors: bool = False) -> dict[str, Any]:
    """One of the `ESTIMATE_TABLES`."""
    source = Source.of(result)
    network, given = source.network, source.measurements
    if table == "branches":
        return tables.estimated_branches(result)
    if table == "buses":
        errors = state_errors(network, given, result) if standard_errors else None
        return tables.estimated_buses(result, errors)
    try:
        residuals = meter_residuals(network, given, result)
    except SolverError as error:
        warnings.warn(f"no normalized residuals: {error}", CertsyncWarning, stacklevel=3)
        residuals = np.full(len(given), np.nan)
    return tables.estimated_meters(result, residuals)


def fitted_states(reduction: Reduction, *states: ComplexArray) -> tuple[ComplexArray, ...]:
    """What a partial result keeps of these voltages, which its buses alone do not give back."""
    return () if reduction.part is None else tuple(map(reduction.to_given_nodes, states))


def _checksum_of(*states: ComplexArray) -> int:
    return zlib.crc32(b"".join(np.asarray(state).tobytes() for state in states))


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
