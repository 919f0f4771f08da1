"""The weighted least-squares problem that one snapshot of meters poses."""

from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Literal, NamedTuple

import numpy as np
from scipy.special import chdtri

from certsync._arrays import BoolArray, ComplexArray, IntArray, RealArray, largest, least
from certsync._caching import cached_property
from certsync.certificate import RELATIVE_TOLERANCE, exact_fit_cost, statistical_tolerance
from certsync.errors import InputError
from certsync.estimation.meters.idle import pinning
from certsync.estimation.problem.constant import angle_disagreement
from certsync.estimation.problem.indexing import Indexing, find_indexing
from certsync.estimation.problem.layout import Layout
from certsync.estimation.problem.merging import merge, with_auxiliary_injections
from certsync.grid.measurements import Measurements, meters_on
from certsync.grid.network import Network
from certsync.linalg.ball import (
    UNIT,
    Ball,
    Numbers,
    above,
    concatenate,
    dot,
    enclose,
    exp_j,
    group_sum,
    magnitude,
)
from certsync.linalg.form import EPS

Magnitudes = Literal["auto", "fixed", "free"]

ALL = slice(None)  # the quantities
SIGNIFICANCE = 0.01  # of the chi-square test

# The residual of an exact power is small within this many per unit, or within its rounding.
FEASIBLE = 1e-9
# A charge for exact meters may widen the tolerance to this many exact fits, which scale as it does.
_MOST_ROOM = 1e8
# Once a power's weight is this far above the typical one, all far above it are capped.
_ENORMOUS, _CAP = 3e4, 1e3


@lru_cache(maxsize=64)
def chi_square_limit(freedom: int, tests: int = 1) -> float:
    """What Gaussian noise exceeds, in any of so many tests, with probability `SIGNIFICANCE`."""
    return float(chdtri(freedom, SIGNIFICANCE / tests))


class PosedMeters(NamedTuple):
    """Every meter that a problem was posed with, and which of them are active."""

    indexing: Indexing
    value: RealArray
    sigma: RealArray
    active: BoolArray


@dataclass(frozen=True, eq=False)
class WlsProblem:
    """min F(v) = sum of meter_weight (h(v) - meter_value)^2, subject to the exact quantities.

    Meters of one quantity are merged by inverse variance into `weight` and `target`; their
    disagreement is the constant `objective_offset`. An exact quantity has no weight, and an
    unmetered one has none either.

    Only `posed` and `active` know of the meters that are switched off. All else that is per meter,
    here and in `indexing`, has an entry for each active meter, so nothing can count another.
    """

    network: Network
    posed: PosedMeters
    indexing: Indexing
    # Per meter
    meter_sigma: RealArray
    meter_value: RealArray
    meter_weight: RealArray
    # Per quantity
    weight: RealArray
    target: RealArray
    exact: BoolArray
    objective_offset: float
    may_cap: bool = True

    @property
    def active(self) -> BoolArray:
        """Per posed meter, whether it counts. The zero injections of auxiliary nodes come last."""
        return self.posed.active

    def with_active(self, active: BoolArray) -> "WlsProblem":
        """The problem of just these posed meters, on the same analysis. Any may come back."""
        return _merged(self.network, self.posed._replace(active=np.array(active, dtype=bool)))

    def without(self, meters: IntArray | list[int]) -> "WlsProblem":
        """The problem with these switched off too. They are counted among the active meters."""
        active = self.active.copy()
        active[np.flatnonzero(active)[meters]] = False
        return self.with_active(active)

    @cached_property
    def magnitude(self) -> RealArray:
        """The merged voltage reading at each node; 0 where there is none."""
        return self.target[self.indexing.of_magnitudes]

    @cached_property
    def held_angles(self) -> tuple[IntArray, RealArray]:
        """The nodes whose angle is exact, and those angles."""
        at = self.indexing.of_arguments
        return self.indexing.arguments.node[self.exact[at]], self.target[at][self.exact[at]]

    @cached_property
    def held_steps(self) -> BoolArray:
        """Per node, whether its magnitude and its angle are held."""
        held = np.zeros((len(self.indexing.held), 2), dtype=bool)
        if self._holds:
            held[:, 0] = self.indexing.held
            held[self.held_angles[0], 1] = True
        return held

    @cached_property
    def has_exact(self) -> bool:
        return bool(np.count_nonzero(self.exact))

    @cached_property
    def _holds(self) -> bool:
        return self.has_exact and bool(self.exact[self.indexing.of_magnitudes.start :].any())

    @cached_property
    def constrained(self) -> BoolArray:
        """The powers that must hold exactly."""
        return self.exact[self.indexing.of_powers]

    @cached_property
    def has_constraints(self) -> bool:
        return self.has_exact and bool(np.count_nonzero(self.constrained))

    @property
    def with_capped_weights(self) -> "WlsProblem":
        """This problem, or a copy with its enormous power weights capped.

        A tiny sigma, the usual way to state a zero injection, cuts a valley too narrow for
        Newton's method or a Cholesky factor. Multipliers make up for the weight taken off.
        """
        return self._capped_copy or self

    @cached_property
    def _capped_copy(self) -> "WlsProblem | None":
        powers = self.indexing.of_powers
        weight = self.weight[powers]
        positive = weight[weight > 0]
        if not (self.may_cap and len(positive)):
            return None
        if largest(positive) <= _ENORMOUS * least(positive):
            return None
        # Zero injections may be most of the meters, so they do not count towards what is typical.
        loaded = weight[(weight > 0) & (self.target[powers] != 0)]
        typical = np.quantile(loaded if len(loaded) else positive, 0.25, method="lower")
        if positive.max() <= _ENORMOUS * typical:
            return None
        capped = self.weight.copy()
        capped[powers] = np.where(weight > 2 * _CAP * typical, _CAP * typical, weight)
        return replace(self, weight=capped, may_cap=False)

    @cached_property
    def capped(self) -> BoolArray:
        """The powers whose weight `with_capped_weights` lowers."""
        return (self.with_capped_weights.weight < self.weight)[self.indexing.of_powers]

    @cached_property
    def is_phase_problem(self) -> bool:
        """Whether this is (P): magnitudes held, and P and Q weighted in pairs."""
        if self.indexing.has_phasors or not self.indexing.all_held:
            return False
        weight = self.weight[self.indexing.of_powers]
        paired = (np.abs(weight[::2] - weight[1::2]) <= 8 * EPS * weight[::2]).all()
        return bool(paired and not self.has_constraints)

    @cached_property
    def exact_fit(self) -> float:
        return exact_fit_cost(self.meter_weight)

    @cached_property
    def constant(self) -> float:
        """The part of the objective that no state changes, which the tolerance leaves out."""
        if not self.indexing.has_phasors:
            return self.objective_offset
        at = self.indexing.of_arguments
        meters = self.indexing.quantity_index >= at.start
        phasor = self.indexing.arguments.modulus_index[
            self.indexing.quantity_index[meters] - at.start
        ]
        return self.objective_offset + angle_disagreement(
            phasor, self.meter_value[meters], self.meter_sigma[meters]
        )

    @cached_property
    def degrees_of_freedom(self) -> int:
        """Equations less unknowns: the objective's expected value for Gaussian noise."""
        pins = 0 if self.pins is None else int(np.count_nonzero(self.pins))
        return max(self.indexing.remember("freedom", self._freedom) + pins, 0)

    @cached_property
    def pins(self) -> BoolArray | None:
        """The ammeters whose reading of zero counts as two equations; None if there are none."""
        indexing = self.indexing
        if not len(indexing.current_sites):
            return None
        pins = pinning(indexing.kind, indexing.site, self.meter_value, self.meter_sigma)
        pins &= ~self.exact[indexing.quantity_index]  # exact zeros stop that current already
        return pins if pins.any() else None

    def _freedom(self) -> int:
        noisy, stated = self.indexing.noisy, np.zeros(len(self.exact), dtype=bool)
        stated[self.indexing.quantity_index[~noisy]] = True
        stated[self.indexing.of_arguments] = False
        unknowns = 2 * self.network.n_nodes - np.count_nonzero(~self.indexing.phase_metered)
        equations = sum(map(np.count_nonzero, (noisy, stated, self.held_steps[:, 1])))
        return int(equations - unknowns)

    def fits_poorly(self, predicted: RealArray) -> bool:
        """Whether the objective, or one term of it, is more than the sigmas can account for.

        On a large grid the sum alone would hide a misfit in one place.
        """
        limit = chi_square_limit(max(self.degrees_of_freedom, 1))
        misfit = self.weight * self.residual(predicted) ** 2
        count = len(misfit) - 2 * self.indexing.unread_sites
        too_large = misfit.sum() + self.objective_offset > limit
        return bool(too_large or largest(misfit) > chi_square_limit(1, count))

    def tolerance(
        self, objective: float, error: float, given: float | None, charge: float = 0.0
    ) -> float:
        """The largest gap that counts as certified, for an objective with this rounding error.

        The default leaves room for a bound's `charge` for exact meters, if that is negligible.
        """
        room = min(2 * charge, RELATIVE_TOLERANCE, _MOST_ROOM * self.exact_fit)
        floor = max(self.exact_fit, room)
        return statistical_tolerance(objective, self.constant, floor, error, given)

    def power_weight(self, emphasis: float) -> RealArray:
        """Weights of the powers, with exact ones at `emphasis` times the largest other."""
        weight = self.weight[self.indexing.of_powers]
        if not self.has_constraints:
            return weight
        largest = weight.max() or self.meter_weight.max() or 1.0
        return np.where(self.constrained, emphasis * largest, weight)

    def predict(self, voltage: ComplexArray) -> RealArray:
        """h(v) for every quantity, from node voltages."""
        return np.concatenate([family.predict(voltage) for family, _ in self.indexing.families])

    def residual(self, predicted: RealArray) -> RealArray:
        if not self.indexing.has_phasors:  # nothing wraps
            return predicted - self.target
        parts = (f.residual(predicted[at], self.target[at]) for f, at in self.indexing.families)
        return np.concatenate(list(parts))

    def objective(self, predicted: RealArray) -> float:
        return float(self.weight.dot(self.residual(predicted) ** 2) + self.objective_offset)

    def size(self, voltage: ComplexArray) -> RealArray:
        """The size of the terms that each prediction sums."""
        return (
            np.concatenate([family.size(voltage) for family, _ in self.indexing.families]) + 1e-100
        )

    def objective_error(self, voltage: ComplexArray, predicted: RealArray) -> Numbers:
        """An allowance for the rounding in `objective`: a float, or a `Stack`'s array of them."""
        error = 2 * EPS * self.size(voltage)
        return self.dot(self.weight * error, 2 * np.abs(self.residual(predicted)) + error, ALL)

    def objective_above(self, voltage: ComplexArray) -> float:
        """A rigorous upper bound on F at these voltages, with held values set exactly right.

        It also holds after the rounding of turning them to the reference angle.
        """
        indexing, u = self.indexing, np.abs(voltage)
        miss = np.where(indexing.held, np.abs(u - self.magnitude), 0) + 6 * UNIT * u
        nodes, angles = self.held_angles
        if len(nodes):
            miss[nodes] += magnitude(exp_j(angles) * u[nodes] - voltage[nodes])
        v = Ball(voltage, miss)
        predicted = concatenate(*(f.enclose(v, self.target[at]) for f, at in indexing.families))
        residual = predicted[indexing.quantity_index] - self.meter_value
        return float(above((self.weight_of_meters(rigorous=True) * residual * residual).sum()))

    def weight_of_meters(self, *, rigorous: bool) -> Numbers:
        """For a proof, balls that hold both 1 / sigma^2 and its rounded value."""
        weight = self.meter_weight
        return Ball(weight, 4 * UNIT * weight) if rigorous else weight

    def moments(self, point: RealArray, *, rigorous: bool) -> tuple[Numbers, Numbers, Numbers]:
        """Per quantity, the weight and half the slope at `point`; and the cost. Angles count 0.

        These come from the meters themselves, since merging them rounds.
        """
        indexing, weight = self.indexing, self.weight_of_meters(rigorous=rigorous)
        index, count = indexing.quantity_index, len(point)
        residual = (enclose(point) if rigorous else point).take(index) - self.meter_value
        if indexing.has_phasors:
            weight = weight * (index < indexing.of_arguments.start)
        slopes = weight * residual
        total, slope = group_sum(weight, index, count), group_sum(slopes, index, count)
        if self.has_exact:  # there the meters read a constant
            total, slope = total * ~self.exact, slope * ~self.exact
        return total, slope, self.dot(slopes, residual, index)

    def dot(self, x: Numbers, y: Numbers, quantities: slice | IntArray) -> Numbers:
        """The sum of products that belong to these quantities. A `Stack` sums by snapshot."""
        return dot(x, y) if isinstance(x, Ball) else float(x.dot(y))

    def feasible(self, predicted: RealArray) -> bool:
        """Whether the residuals of the exact powers are small; see also `feasibility_cost`."""
        if not self.has_constraints:
            return True
        size = np.repeat(self.indexing.powers.row_size, 2)
        error = np.abs(predicted - self.target)[self.indexing.of_powers]
        return bool((error <= np.maximum(FEASIBLE, 256 * EPS * size))[self.constrained].all())

    def hold(self, voltage: ComplexArray) -> ComplexArray:
        """The voltages with each held magnitude and angle set to its reading."""
        if not self._holds:
            return voltage
        held, (nodes, angles) = self.indexing.held, self.held_angles
        if len(nodes):
            voltage = voltage.copy()
            voltage[nodes] = np.abs(voltage[nodes]) * np.exp(1j * angles)
        return np.where(held, voltage * (self.magnitude / np.abs(voltage)), voltage)


def pose(
    network: Network,
    measurements: Measurements,
    magnitudes: str = "auto",
    active: BoolArray | None = None,
    layout: Layout | None = None,
) -> WlsProblem:
    """The problem of the `active` meters, on the pattern of them all or of a series' `layout`."""
    if magnitudes not in ("auto", "fixed", "free"):
        raise InputError(f"magnitudes must be auto, fixed or free, not {magnitudes!r}")
    measurements = meters_on(network, measurements)
    columns = with_auxiliary_injections(network, measurements)
    if active is not None:
        active = np.append(active, np.ones(len(columns[0]) - len(measurements), dtype=bool))
    return pose_meters(network, *columns, fixed=magnitudes == "fixed", active=active, layout=layout)


def pose_meters(
    network: Network,
    kind: IntArray,
    site: IntArray,
    value: RealArray,
    sigma: RealArray,
    *,
    fixed: bool,
    active: BoolArray | None = None,
    layout: Layout | None = None,
) -> WlsProblem:
    """The problem of just these meters."""
    places = kind, site, sigma > 0, fixed
    indexing = find_indexing(network, *places) if layout is None else layout.indexing(*places)
    active = np.ones(len(kind), dtype=bool) if active is None else active
    return _merged(network, PosedMeters(indexing, value, sigma, active))


def _merged(network: Network, posed: PosedMeters) -> WlsProblem:
    indexing, value, sigma, active = posed
    if active.shape != value.shape or active.dtype != bool:
        raise ValueError(f"expected a mask of {len(value)} meters, got shape {active.shape}")
    if np.count_nonzero(active) < len(active):
        indexing, value, sigma = indexing.select(network, active), value[active], sigma[active]
    return WlsProblem(network, posed, indexing, sigma, *merge(network, indexing, value, sigma))
