"""The slack matrix of (P), handed to the certificate."""

import math
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from certsync._arguments import check_arguments
from certsync._arrays import ComplexArray, RealArray
from certsync.certificate import Certificate, Slack, gap_is_zero, judge, lowest_mode
from certsync.errors import InputError
from certsync.linalg.ball import UNIT, Ball, above, below, enclose, group_sum, squared_modulus
from certsync.linalg.dense import Form
from certsync.linalg.rounding import EnclosedForm
from certsync.sync.problem import PhaseProblem, checked_point, gram_form, row_form
from certsync.sync.tolerance import exact_fit, objective_error, tolerance_at


def certify(
    problem: PhaseProblem,
    x: ComplexArray,
    *,
    multipliers: RealArray | None = None,
    tolerance: float | None = None,
    prove: bool = False,
) -> Certificate:
    """Bound the optimum of (P) from below, and judge the unit phasors `x` against that bound.

    For any real y, |Cv|^2 = sum(y) + v*(C*C - Diag(y))v on the torus. `multipliers` gives y, as
    an SDP solver does; by default it is taken from x. With `prove`, the bound holds in exact
    arithmetic for the given C.
    """
    check_arguments(certify, locals())
    x = checked_point(problem, x)
    y = problem.multipliers(x) if multipliers is None else _checked(problem, multipliers)
    ones, rounding = np.ones(problem.n), objective_error(problem, x)
    slack: Slack
    if prove:
        form = row_form(problem).with_diagonal(-y)
        slack = Slack(form, float(below(enclose(y).sum())), ones, ones, EnclosedForm(form))
        rows, on_torus = form.rows, Ball(x, 8 * UNIT * ones)
        residual = group_sum(on_torus[rows.column] * form.data, rows.row, rows.count)
        # Summed exactly, as the allowance for a sum of so many rows could exceed the tolerance.
        total = math.fsum(above(squared_modulus(residual)).tolist())
        objective = math.nextafter(total, math.inf) if total else 0.0
    else:
        slack = Slack(slack_form(problem, y), float(y.sum()), ones, ones)
        objective = problem.objective(x)
    tolerance = tolerance_at(problem, objective, rounding, tolerance)
    verdict = judge(slack, x, objective, tolerance, objective_error=0.0 if prove else rounding)
    return replace(
        verdict,
        unique=verdict.unique and slack.form.analysis.n_components <= problem.free_phases,
        zero_gap=has_zero_gap(problem, verdict, rounding),
    )


def has_zero_gap(problem: PhaseProblem, verdict: Certificate, error: float) -> bool:
    """`zero_gap` in the units of this problem, for an objective with this rounding error."""
    objective, coarsest = verdict.objective, tolerance_at(problem, verdict.objective, error)
    return gap_is_zero(objective, verdict.gap, verdict.rounding, exact_fit(problem), coarsest)


def slack_form(problem: PhaseProblem, multipliers: RealArray) -> Form:
    """C*C - Diag(multipliers)."""
    return gram_form(problem).with_diagonal(-multipliers)


def slack_matrix(
    problem: PhaseProblem, x: ComplexArray | None = None, *, multipliers: RealArray | None = None
) -> sp.csr_array:
    """C*C - Diag(y) for the given `multipliers` y, else S(x) = C*C - Re ddiag(C*C x x*)."""
    check_arguments(slack_matrix, locals())
    if multipliers is not None:
        return slack_form(problem, _checked(problem, multipliers)).to_sparse()
    if x is None:
        raise InputError("give a point x, or multipliers")
    return slack_form(problem, problem.multipliers(checked_point(problem, x))).to_sparse()


def delta(problem: PhaseProblem, x: ComplexArray) -> float:
    """delta(x) = -n lambda_min(S(x)), as a measurement. Verdicts come from `certify`."""
    check_arguments(delta, locals())
    x = checked_point(problem, x)
    value, _, shift = lowest_mode(slack_form(problem, problem.multipliers(x)), x)
    return problem.n * max(-value, shift, 0.0)


def _checked(problem: PhaseProblem, multipliers: RealArray) -> RealArray:
    y = np.asarray(multipliers)
    if y.shape != (problem.n,) or y.dtype.kind not in "iufc" or not (np.abs(y) < 1e150).all():
        raise InputError(f"the multipliers must be {problem.n} finite numbers")
    return y.real.astype(float)  # any real y gives a valid bound
