"""A problem's own tolerance, as a rule for the checker.

A proof file states a matrix or a list of meters. It does not say what part of the objective is an
offset, so the tolerance that the checker derives from it alone may be wider than the problem's.
"""

from fractions import Fraction

from certsync.checker import Rule
from certsync.estimation.problem.wls import WlsProblem
from certsync.sync.problem import PhaseProblem
from certsync.sync.tolerance import tolerance_at

_LARGEST = Fraction(10) ** 300  # a forged point may cost more than a double holds


def own_rule(problem: PhaseProblem | WlsProblem) -> Rule:
    """The default tolerance that `certify` or `estimate` applies to this problem or island."""

    def rule(objective: Fraction, rounding: Fraction, _: Fraction) -> Fraction:
        # The checker's `rounding` is four times our allowance for the objective's error.
        value, error = float(min(objective, _LARGEST)), float(min(rounding, _LARGEST)) / 4
        if isinstance(problem, PhaseProblem):
            return Fraction(tolerance_at(problem, value, error))
        return Fraction(problem.tolerance(value, error, None))

    return rule


def stricter_rule(problem: PhaseProblem | WlsProblem) -> Rule:
    """What a proof must meet to pass both `check_proof` and the checker by itself."""
    own = own_rule(problem)
    return lambda objective, rounding, derived: min(own(objective, rounding, derived), derived)
