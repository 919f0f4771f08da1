"""The one tolerance of a problem (P), by which every point and every solver is judged."""

import math
from typing import NamedTuple

import numpy as np

from certsync._arrays import ComplexArray
from certsync._frozen import once_per_record
from certsync.certificate import default_tolerance, statistical_tolerance
from certsync.linalg.ball import UNIT
from certsync.linalg.form import EPS
from certsync.sync.problem import PhaseProblem, gram_form

# The tolerance, 1e-4 of this, is then some hundreds of roundings of the objective's terms.
_LEAST_SCALE = 1e-9


class _Sizes(NamedTuple):
    total: float  # the sum of |C|^2 over all entries
    constant: float  # a part of the objective that no x changes
    weakest: float  # the least squared norm of a row or a column, or tie of a phasor to the rest
    exact_fit: float


def tolerance_at(
    problem: PhaseProblem, objective: float, error: float = 0.0, given: float | None = None
) -> float:
    """The largest gap that counts as certified, for an objective with this rounding error."""
    if problem.constant is None:
        return default_tolerance(scale(problem, objective), exact_fit(problem), given)
    return statistical_tolerance(objective, problem.constant, exact_fit(problem), error, given)


def scale(problem: PhaseProblem, objective: float) -> float:
    """What a gap is measured against: the objective less its constant, or |x*Hx| if that is less.

    Either may vanish where the objective does not, so a floor keeps the scale above rounding.
    """
    sizes = _sizes(problem)
    if problem.constant is None:
        # Where the constant is the whole optimum, a turn of 1e-4 at the weakest place may pass.
        varying = max(objective - sizes.constant, 1e-4 * sizes.weakest)
    else:
        varying = objective - problem.constant
    least = _LEAST_SCALE * math.sqrt(sizes.total) * math.sqrt(objective)
    return min(objective, max(min(varying, abs(problem.offset - objective)), least))


def exact_fit(problem: PhaseProblem) -> float:
    """The objective below which a fit counts as exact."""
    return _sizes(problem).exact_fit if problem.exact_fit is None else problem.exact_fit


def objective_error(problem: PhaseProblem, x: ComplexArray) -> float:
    """An allowance for the rounding in |Cx|^2."""
    form = gram_form(problem)
    error = 4 * UNIT * form.row_sums[0]
    return float(error @ (2 * np.abs(form.products(x)[0]) + error))


@once_per_record
def _sizes(problem: PhaseProblem) -> _Sizes:
    squares = gram_form(problem).squares()
    of_columns, ties = squares.of_columns, squares.ties
    if not of_columns.any():
        return _Sizes(0.0, 0.0, 0.0, 0.0)
    weakest_column = of_columns[of_columns > 0].min()
    weakest = min(squares.weakest_row, weakest_column)
    # A negligible row may take the first term below rounding. No row can lower the second.
    fit = max(1e-16 * squares.row_count * weakest, 1e-28 * problem.n * weakest_column)

    # A row with one entry is a constant. So is what the diagonal of C*C has over all the rest of
    # it, as when two rows measure one difference of phases and disagree.
    total = of_columns.sum()
    spare = total - ties.sum() - 64 * EPS * total
    # Rows and columns grow with such a constant, as in a factor of cI - H, but the ties do not.
    weakest = ties[ties > 0].min(initial=weakest)
    return _Sizes(float(total), float(max(squares.lone, spare)), float(weakest), float(fit))
