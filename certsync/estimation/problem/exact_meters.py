"""By how much the states that a bound covers may miss the exact meters, and what that costs.

Redundant exact meters, such as an injection and the flows that add up to it, agree only nearly.
Then no state meets them exactly, and any bound on the states that do is true. So every bound must
cover a set that holds the point being judged: the states within `allowed_miss` of the exact meters.
Held magnitudes stay held. `checker.py` states the same rule for itself.
"""

from dataclasses import dataclass

import numpy as np

from certsync._arrays import BoolArray, ComplexArray, RealArray
from certsync.estimation.problem.wls import WlsProblem
from certsync.linalg.ball import concatenate, enclose, magnitude, round_up

# Of the terms that a quantity sums: 36 units of rounding. It covers that of the admittances, of the
# held magnitudes and of measuring the miss. More would cost certificates beside short branches.
_LEAST_MISS = 4e-15


def may_be_missed(problem: WlsProblem) -> BoolArray:
    """The exact quantities but the magnitudes: powers, angles, and currents that cannot flow."""
    quantities = problem.exact.copy()
    quantities[problem.indexing.of_magnitudes] = False
    return quantities


def any_may_be_missed(problem: WlsProblem) -> bool:
    if not problem.indexing.has_phasors:
        return problem.has_constraints
    return bool(may_be_missed(problem).any())


def allowed_miss(
    problem: WlsProblem, voltage: ComplexArray, *, rigorous: bool = False
) -> RealArray:
    """Per quantity, twice the miss of these node voltages, and a little more.

    It is 0 for a held magnitude and for a quantity that is not exact. With `rigorous`, the miss is
    bounded in spite of rounding.
    """
    if not any_may_be_missed(problem):
        return np.zeros(len(problem.exact))
    indexing, loosened = problem.indexing, may_be_missed(problem)
    if rigorous:
        balls = (f.enclose(enclose(voltage), problem.target[at]) for f, at in indexing.families)
        miss = magnitude(concatenate(*balls) - problem.target)
    else:
        miss = np.abs(problem.residual(problem.predict(voltage)))
    size = problem.size(np.full(len(voltage), max(np.abs(voltage).max(), 1.0), dtype=complex))
    size[indexing.of_arguments] = 1
    return np.where(loosened, 2 * miss + _LEAST_MISS * size, 0.0)


@dataclass(frozen=True, eq=False)
class MissPrices:
    """Per quantity, a bound loses 2 slope s + weight s^2 if its states may miss that one by s.

    A bound may add 2 y D + w D^2 to the objective for an exact quantity's residual D. The slope is
    |y|, plus that of any noisy meters of the quantity, which the problem takes to be constant.
    """

    slope: RealArray
    weight: RealArray

    @classmethod
    def of(cls, problem: WlsProblem, y: RealArray, weight: RealArray) -> "MissPrices":
        index = problem.indexing.quantity_index
        noisy = problem.meter_weight * np.abs(problem.target[index] - problem.meter_value)
        slope = np.abs(y) + np.bincount(index, noisy, len(y))
        return cls(np.where(problem.exact, slope, 0.0), np.where(problem.exact, weight, 0.0))

    def each(self, miss: RealArray) -> RealArray:
        return (2 * self.slope + self.weight * miss) * miss

    def charge(self, miss: RealArray) -> float:
        """The whole loss, rounded up."""
        total = self.each(miss).sum()
        return float(round_up(total, 1e6 + len(miss))) if total else 0.0
