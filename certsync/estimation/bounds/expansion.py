"""The exact expansion of the objective that every test starts from.

See docs/explanation/full-certificate.md.

The derivation holds for *any* expansion point and any multipliers of exact quantities, so those
are plain floats. All that follows from them is computed in `Numbers`: plain arrays, or for a proof
balls that enclose the exact values.
"""

from dataclasses import dataclass

import numpy as np

from certsync._arrays import BoolArray, ComplexArray, RealArray, median
from certsync._caching import cached_property
from certsync.estimation.meters.argument import NO_ARGUMENTS, ArgumentTerms
from certsync.estimation.meters.modulus import expand_moduli
from certsync.estimation.meters.power import PowerTerms
from certsync.estimation.problem.exact_meters import MissPrices, allowed_miss
from certsync.estimation.problem.solution import Solution
from certsync.estimation.problem.wls import WlsProblem
from certsync.linalg.ball import (
    Lift,
    Numbers,
    below,
    enclose,
    group_sum,
    magnitude,
    midpoint,
    squared_modulus,
)

# An exact power may take any weight in the squares, and a capped one any up to its own. More widens
# the certificate's reach, and its rounding.
_EXACT_EMPHASIS = 10
# A magnitude that its meter confines to this many per unit gets a free multiplier, like a held one.
_NEARLY_FIXED = 1e-4
# The most that an angle meter weighs in the squares, against the median meter
_ANGLE_EMPHASIS = 1e6
# A voltage angle with a smaller sigma takes its multiplier from stationarity, like a held one.
_FINE_ANGLE = 1e-6


@dataclass(frozen=True, eq=False)
class Expansion:
    """Line (1): the parts of a bound that do not depend on its region.

    *Moduli* are those of the node voltages, then those of the metered currents.
    """

    problem: WlsProblem
    voltage: ComplexArray
    rigorous: bool
    offset: Numbers  # a float, or one for each snapshot of a stack
    powers: PowerTerms
    arguments: ArgumentTerms
    # Per modulus
    moduli: RealArray  # at the expansion point
    curvature: RealArray  # w m / u0, rounded down
    # The diagonal terms of S
    diagonal: Numbers
    current_diagonal: RealArray
    box_multipliers: RealArray  # the free part, at magnitudes that only the region confines
    # Per quantity: the bound covers the states that miss the exact meters by this much
    allowed_miss: RealArray
    prices: MissPrices | None  # None if nothing may be missed

    @cached_property
    def charge(self) -> float:
        """What the bound gives up so that its states include the expansion point."""
        return self.prices.charge(self.allowed_miss) if self.prices else 0.0

    @property
    def lift(self) -> Lift:
        return enclose if self.rigorous else np.asarray

    @cached_property
    def u0(self) -> RealArray:
        return self.moduli[: len(self.voltage)]

    @property
    def vm_curvature(self) -> RealArray:
        return self.curvature[: len(self.voltage)]

    @cached_property
    def phases(self) -> Numbers:
        """Per modulus, a number of modulus exactly 1 that points the way its phasor does."""
        indexing, phasors = self.problem.indexing, self.voltage
        if len(indexing.current_sites):
            phasors = np.append(phasors, indexing.currents.phasors.nonzero_values(phasors))
        if not self.rigorous:
            return phasors / np.abs(phasors)
        root = enclose(np.sqrt(phasors))
        return root * root / squared_modulus(root)

    @cached_property
    def held_moduli(self) -> BoolArray:
        indexing = self.problem.indexing
        return np.concatenate([indexing.held, np.zeros(len(indexing.current_sites), dtype=bool)])

    @cached_property
    def reciprocals(self) -> Numbers:
        """Per modulus, one over its phasor at the expansion point."""
        return self.phases.conj() / self.moduli

    def spare(self, vm_curvature: RealArray) -> RealArray:
        """Per modulus, the weight on rho^2 that is left once the angle meters are paid."""
        if not self.problem.indexing.has_phasors:  # nothing to pay
            return np.maximum(below(self.lift(vm_curvature) * self.u0 * self.u0), 0)
        curvature = np.append(vm_curvature, self.curvature[len(vm_curvature) :])
        index = self.problem.indexing.arguments.modulus_index
        charge = group_sum(self.lift(self.arguments.charge), index, len(curvature))
        spare = below(self.lift(curvature) * self.moduli * self.moduli - charge)
        uncharged = (curvature >= 0) & (np.bincount(index, minlength=len(spare)) == 0)
        return np.where(self.held_moduli, 0, np.where(uncharged, np.maximum(spare, 0), spare))

    def offset_within(self, low: RealArray, high: RealArray) -> Numbers:
        """The offset, less the charge and the most of d (u^2 - u0^2) for the box multipliers d."""
        offset = np.nextafter(self.offset - self.charge, -np.inf)
        if not len(at := self.box_multipliers.nonzero()[0]):
            return offset
        d, u0 = self.box_multipliers[at], self.u0[at]
        worst = enclose(np.where(d > 0, high[at], low[at]))
        quantities = self.problem.indexing.of_magnitudes.start + at
        return below(offset - self.problem.dot((worst - u0) * (worst + u0), d, quantities))


def expand(problem: WlsProblem, solution: Solution, *, rigorous: bool = False) -> Expansion:
    """Expand F about a solution."""
    indexing, v, lift = problem.indexing, solution.voltage, enclose if rigorous else np.asarray
    n, powers, moduli = len(v), indexing.of_powers, indexing.of_moduli
    point = solution.predicted.copy()
    if problem.has_exact:
        point[problem.exact] = problem.target[problem.exact]
    # A capped power's own weight would magnify the rounding in h(v), so it counts as an exact one.
    given, capped = solution.multipliers, np.empty(0, dtype=np.intp)
    if given is not None:
        capped = np.flatnonzero(problem.capped & (given != 0))
        point[capped] = problem.target[capped]
    u0, fixed, step = point[moduli], _nearly_fixed(problem, solution), solution.dual_step
    if step is not None:  # d = w (u0 - m) / u0, so a free magnitude takes it by a tiny move
        moment = problem.weight[indexing.of_magnitudes] * problem.magnitude
        move = np.divide(step * u0[:n], moment, out=np.zeros(n), where=~fixed)
        u0[:n] /= 1 - np.clip(move, -0.01, 0.01)
    if indexing.has_phasors:
        u0 = np.where(u0 > 0, u0, 1)  # a current that is exactly 0 has no terms

    weight, multipliers, offset = problem.moments(point, rigorous=rigorous)
    y = multipliers[powers]
    if given is not None:
        y = y + given * (problem.constrained | problem.capped)
    square_weight = _square_weights(problem, below(weight[powers]))
    power_terms = indexing.powers.expand(point[powers], y, square_weight, u0[:n], lift)
    d, curvature = expand_moduli(weight[moduli], multipliers[moduli], u0)
    curvature = np.maximum(curvature, _least_curvature(problem))

    at = indexing.of_arguments
    x0 = free_y = point[at]
    if len(x0):
        x0 = indexing.arguments.expansion_point(point[at], problem.target[at])
    box_multipliers = np.zeros(n)
    if len(x0) or np.count_nonzero(fixed):
        slope = _slope(problem, v, midpoint(power_terms.coupling), midpoint(d), x0)
        free_diagonal = _radial_multipliers(problem, fixed, slope.real, v)
        if step is not None:
            free_diagonal += np.where(fixed, step, 0)
        d = d + np.append(free_diagonal, np.zeros(len(u0) - n))
        box_multipliers = free_diagonal * ~indexing.held
        x0, free_y = _settle_angles(problem, x0, slope.imag) if len(x0) else (x0, x0)
    argument_terms = NO_ARGUMENTS
    if len(x0):
        of_angles = problem.weight_of_meters(rigorous=rigorous)[indexing.quantity_index >= at.start]
        most = _ANGLE_EMPHASIS * median(problem.meter_weight) + 1.0
        in_squares = np.where(problem.exact[at], most, np.minimum(below(of_angles), most))
        argument_terms = indexing.arguments.expand(
            problem.target[at], x0, of_angles * x0 + free_y, in_squares, u0
        )
        offset = offset + (of_angles * x0 * x0).sum()

    offset = offset - 2 * problem.dot(y, point[powers], powers) - problem.dot(d * u0, u0, moduli)
    if given is not None and len(capped):  # w D^2 >= cap D^2 + 2 y D - y^2 / (w - cap), for any y
        spare = weight[capped] - problem.with_capped_weights.weight[capped]
        offset = offset - (lift(given[capped]) * given[capped] / spare).sum()
    miss = allowed_miss(problem, v, rigorous=rigorous)
    return Expansion(
        problem,
        v,
        rigorous,
        below(offset),
        power_terms,
        argument_terms,
        u0,
        curvature,
        d[:n],
        below(d[n:]),
        box_multipliers,
        miss,
        _prices(problem, power_terms, argument_terms) if np.count_nonzero(miss) else None,
    )


def _prices(problem: WlsProblem, powers: PowerTerms, angles: ArgumentTerms) -> MissPrices:
    """The moduli have no multipliers to pay for: the only ones that may miss are idle currents."""
    of_moduli = np.zeros(len(problem.exact) - len(powers.weight) - len(angles.weight))
    y = np.concatenate([magnitude(powers.y), of_moduli, magnitude(angles.y)])
    return MissPrices.of(problem, y, np.concatenate([powers.weight, of_moduli, angles.weight]))


def _least_curvature(problem: WlsProblem) -> RealArray | float:
    """Rounding aside, only a current that reads below zero makes w m / u0 negative."""
    indexing = problem.indexing
    if not indexing.has_phasors:
        return 0.0
    negative = np.bincount(indexing.quantity_index, problem.meter_value < 0, len(problem.exact))
    return np.where((negative > 0) & ~problem.exact, -np.inf, 0)[indexing.of_moduli]


def _square_weights(problem: WlsProblem, weight: RealArray) -> RealArray:
    if not problem.has_constraints and problem.with_capped_weights is problem:
        return weight
    special = problem.constrained | problem.capped
    return np.where(special, problem.with_capped_weights.power_weight(_EXACT_EMPHASIS), weight)


def _nearly_fixed(problem: WlsProblem, solution: Solution) -> BoolArray:
    """The magnitudes that are held, at a limit, or read by a meter that outweighs all else."""
    indexing = problem.indexing
    weight = problem.weight[indexing.of_magnitudes]
    confined = weight > solution.objective / _NEARLY_FIXED**2
    if np.count_nonzero(confined):
        rows = indexing.powers.rows
        pairs = problem.with_capped_weights.power_weight(1).reshape(-1, 2).max(axis=1)
        terms = pairs[rows.row] * squared_modulus(indexing.powers.admittance)
        confined &= weight > group_sum(terms, rows.column, len(weight))
    confined |= indexing.held
    return confined if solution.at_limit is None else confined | solution.at_limit


def _slope(
    problem: WlsProblem, v: ComplexArray, coupling: ComplexArray, d: RealArray, x0: RealArray
) -> ComplexArray:
    """conj(v) Sv without the free multipliers: the slopes along magnitudes and along angles."""
    indexing, n = problem.indexing, len(v)
    rows = indexing.powers.rows
    terms = v[rows.own_column].conj().take(rows.row) * coupling * v.take(rows.column)
    slope = group_sum(terms.conj(), rows.column, n) + d[:n] * squared_modulus(v)
    slope += group_sum(np.add.reduceat(terms, rows.start[:-1]), rows.own_column, n)
    if indexing.has_phasors:
        parts, angles = slope.view(np.float64).reshape(n, 2), indexing.arguments.phasors
        current, c = indexing.currents.phasors.linearize(v)
        indexing.currents.phasors.add_gradient(c, d[n:] * squared_modulus(current), parts)
        y = problem.weight[indexing.of_arguments] * x0
        angles.add_gradient(angles.linearize(v)[1], -1j * y, parts)
    return slope


def _radial_multipliers(
    problem: WlsProblem, fixed: BoolArray, radial: RealArray, v: ComplexArray
) -> RealArray:
    """The diagonal that cancels the radial slope at each of these magnitudes.

    Those of an island also share out the slope left at its other nodes. Then v*Sv = 0, and the gap
    is of second order in the gradient.
    """
    if not fixed.all():
        island = problem.indexing.analysis.components
        left = np.bincount(island, radial * ~fixed)
        radial = radial + (left / np.maximum(np.bincount(island, fixed), 1))[island]
    return np.where(fixed, -radial / squared_modulus(v), 0)


def _settle_angles(
    problem: WlsProblem, x0: RealArray, slope: RealArray
) -> tuple[RealArray, RealArray]:
    """Cancel the slope at exact voltage angles by a free multiplier, and at fine ones by x0."""
    indexing, n = problem.indexing, len(slope)
    node, at = indexing.arguments.node, indexing.of_arguments
    exact, held = problem.exact[at], problem.held_steps[node, 1]
    fine = (problem.weight[at] > _FINE_ANGLE**-2) & (indexing.arguments.modulus_index < n) & ~held
    sharing = np.bincount(node, exact + fine * problem.weight[at], n)[node]
    share = np.divide(-slope[node], sharing, out=np.zeros(len(node)), where=exact | fine)
    return np.where(exact, 0, x0 + share), share * exact
