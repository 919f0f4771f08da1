"""The dual certificate: a slack matrix goes in, a lower bound and a verdict come out.

A `Slack` states that every feasible v has objective(v) >= offset + v*Mv. Two tests bound v*Mv
from below, and each rests on a Cholesky factorization, never on an iterative eigenvalue.

*Pinned.* Given x near the null space of M, split v = ax + w with w zero at one anchor variable.
If M without the anchor is positive definite, minimising over w leaves
|a|^2 (x*Mx - g* M^-1 g) with g = Mx. The factorization only has to survive rounding; it does not
enter the bound at first order, so the gap is tiny however ill-conditioned M is.

*Shifted.* If M + Diag(t) is positive definite then v*Mv >= -sum t_i |v_i|^2. With a uniform t on
the torus, this is the gap delta(x) = -n lambda_min(S(x)).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from certsync._arrays import BoolArray, ComplexArray, IntArray, RealArray, largest, least
from certsync.errors import InputError
from certsync.linalg.ball import (
    above,
    below,
    enclose,
    group_sum,
    magnitude,
    squared_modulus,
)
from certsync.linalg.cholesky import BlockFactor, factor_blocks
from certsync.linalg.dense import AnyFactor, Form
from certsync.linalg.eigen import definite_factor, generic_vector, lowest_eigenpair
from certsync.linalg.form import EPS, HermitianForm
from certsync.linalg.rounding import EnclosedForm
from certsync.report.display import Summary, named
from certsync.report.verdict import certificate_summary, in_brief

RELATIVE_TOLERANCE = 1e-4
# In a sum of (residual / sigma)^2, a state this far above the best is one standard error from it.
ONE_STANDARD_ERROR = 1.0
# "Unique" means that every point at least as good is this close in 2-norm, up to scale and phase.
UNIQUENESS_RADIUS = 1e-2
# If M has a margin off the anchors, a point as good as x has margin |w|^2 <= 4 gap.
_MARGIN_PER_GAP = 4 / UNIQUENESS_RADIUS**2
# A descent that has converged may still be this fraction of its objective above the minimum.
_UNCONVERGED = 1e-10
_EXACT_FIT = 1e-16  # in squared standard errors

_Form = TypeVar("_Form", bound=Form)


class Status(StrEnum):
    """A certificate's verdict. It equals its text, such as "certified"."""

    CERTIFIED = "certified"  # the gap is within the tolerance
    NOT_CERTIFIED = "not_certified"  # it is not: a worse point, or a bound that is not tight
    INCONCLUSIVE = "inconclusive"  # rounding is too coarse to tell


_PLAIN_REASONS = {
    Status.NOT_CERTIFIED: "Either a better point exists, or the bound is loose.",
    Status.INCONCLUSIVE: "Rounding is too coarse to close the gap. Try a larger tolerance.",
}


@dataclass(frozen=True)
class Certificate:
    """No feasible point has an objective below `lower_bound`.

    `unique`: all optima that the bound covers are also shown to lie within 0.01 of one point, up to
    scale and phase. `proved`: the point is certified and the bound holds in exact arithmetic; the
    proof does not extend to `unique`.
    `vm_range`: the voltage magnitudes that the bound assumes, or None when it covers every state.
    `angle_range_degree`: how near the best state's it assumes the angles across branches to be, or
    None when it covers all angles. `reason`: why the point is not certified, or None.
    `rounding`: the part of the gap that allows for rounding. `zero_gap`: there is no other part, so
    the bound is exact, whatever the `tolerance`.
    """

    status: Status
    objective: float
    lower_bound: float
    tolerance: float
    unique: bool = False
    proved: bool = False
    vm_range: tuple[float, float] | None = None
    rounding: float = 0.0
    angle_range_degree: float | None = None
    reason: str | None = None
    zero_gap: bool = False

    def __post_init__(self) -> None:
        reason = None if self.certified else self.reason or _PLAIN_REASONS[self.status]
        object.__setattr__(self, "reason", reason)

    def __repr__(self) -> str:
        return named(self, *in_brief(self))

    def summary(self) -> Summary:
        """The verdict in words, with the figures behind it."""
        return Summary.of(certificate_summary(self))

    @property
    def gap(self) -> float:
        """The most by which any feasible point can improve on this one."""
        return self.objective - self.lower_bound

    @property
    def certified(self) -> bool:
        return self.status is Status.CERTIFIED


@dataclass(frozen=True, eq=False)
class Slack(Generic[_Form]):
    """objective(v) >= max(0, offset + v*Mv) and low <= |v| <= high for every feasible v.

    The inequality is exact for the M in `enclosure`, which a proof needs; `form` approximates it.
    With a `premise`, a form and its enclosure, it is claimed only if that matrix is semidefinite.
    """

    form: _Form
    offset: float
    low: RealArray
    high: RealArray
    enclosure: EnclosedForm | None = None
    premise: tuple[HermitianForm, EnclosedForm | None] | None = None


class Bound(NamedTuple):
    """No feasible point within the ranges has an objective below `value`, whatever showed it.

    The other fields are those of `Certificate`. A `rigorous` bound holds in exact arithmetic.
    """

    value: float
    rounding: float = 0.0
    unique: bool = False
    rigorous: bool = False
    vm_range: tuple[float, float] | None = None
    angle_range_degree: float | None = None


def default_tolerance(objective: float, floor: float, tolerance: float | None = None) -> float:
    """The caller's tolerance, else a fraction of the objective but at least `floor`.

    `floor` is the objective of a fit that is exact for all purposes. Like the objective it is
    proportional to the weights, and neither depends on the rounding met.
    """
    if tolerance is None:
        return max(RELATIVE_TOLERANCE * objective, floor)
    check_tolerance(tolerance)
    return float(tolerance)


def check_tolerance(tolerance: float | None) -> None:
    if tolerance is not None and not 0 <= tolerance < np.inf:
        raise InputError(f"the tolerance must be finite and not negative, got {tolerance}")


def exact_fit_cost(weights: RealArray) -> float:
    """The objective of a fit that is exact for all purposes: each meter off by 1e-8 per unit.

    A meter adds at most what one of sigma 1e-3 would, so a stiff one cannot swell the sum, and a
    loose one takes nothing from it. Where all meters are finer than that, the loosest sets the
    limit; one with a sigma of 1e3 or more is switched off, and has no say.
    """
    if not len(weights) or largest(weights) <= 1e6:
        return 1e-16 * float(weights.sum())
    in_use = weights[weights > 1e-6]
    limit = max(1e6, least(in_use))
    return 1e-16 * float(np.minimum(weights, limit).sum())


def statistical_tolerance(
    objective: float, constant: float, floor: float, error: float, tolerance: float | None = None
) -> float:
    """The same for an objective in squared standard errors, of which no state changes `constant`.

    The default never exceeds one standard error. A fit that is exact but for a rounding `error`
    may use that, up to the tolerance of an objective of 1.
    """
    if tolerance is not None:
        return default_tolerance(objective, floor, tolerance)
    rounding = min(4 * error + 32 * EPS * constant, RELATIVE_TOLERANCE * ONE_STANDARD_ERROR)
    return min(default_tolerance(objective - constant, max(floor, rounding)), ONE_STANDARD_ERROR)


def gap_is_zero(
    objective: float, gap: float, rounding: float, exact_fit: float, coarsest: float
) -> bool:
    """Whether a gap is nil but for rounding. Rounding above `coarsest` could hide a real one."""
    return bool(gap <= min(2 * rounding + _UNCONVERGED * objective + exact_fit, coarsest))


def judge(
    slack: Slack,
    x: ComplexArray,
    objective: float,
    tolerance: float,
    *,
    objective_error: float = 0.0,
    sharpen: bool = True,
) -> Certificate:
    """The verdict on a feasible point, from the `lower_bound` that a slack gives."""
    bound = lower_bound(slack, x, objective, tolerance, sharpen=sharpen)
    return decide(bound, objective, tolerance, objective_error)


def lower_bound(
    slack: Slack, x: ComplexArray, objective: float, tolerance: float, *, sharpen: bool = True
) -> Bound | None:
    """The bound that a slack gives, if any, sought for a point with this `objective`.

    `x` is any guess at the null vector of the slack; it affects tightness, not validity. Without
    `sharpen`, no effort goes into the bound of a point that cannot be certified. With an
    enclosure the bound is rigorous, and `objective` must be an upper bound.
    """
    if slack.premise is not None and not _semidefinite(*slack.premise):
        return None
    bound = _pinned_bound(slack, x, objective, tolerance)
    if bound is None or objective - bound.value > tolerance:
        shifted = _shifted_bound(slack, x, objective, tolerance, sharpen)
        if bound is None or (shifted is not None and shifted.value > bound.value):
            bound = shifted
    if bound is None or slack.enclosure is None:
        return bound
    with np.errstate(all="ignore"):
        value = _proved_bound(slack, slack.enclosure, x, bound.value)
    return Bound(value, bound.rounding + max(bound.value - value, 0), bound.unique, rigorous=True)


def transfer(
    certificate: Certificate, objective: float, tolerance: float, objective_error: float
) -> Certificate:
    """The verdict on another feasible point of the same problem, from a bound already found."""
    bound = Bound(
        certificate.lower_bound,
        certificate.rounding,
        certificate.unique,
        certificate.proved,
        certificate.vm_range,
        certificate.angle_range_degree,
    )
    return decide(bound, objective, tolerance, objective_error)


def unround(certificate: Certificate, objective: float, tolerance: float | None) -> Certificate:
    """The verdict on a point that, but for its digits, is the feasible one of this certificate.

    What the digits cost widens a default tolerance, though never past one standard error.
    """
    cost, allowed = abs(objective - certificate.objective), certificate.tolerance
    if tolerance is None:
        allowed = min(allowed + cost, ONE_STANDARD_ERROR)
    if certificate.certified and not certificate.gap + cost <= allowed:
        certificate = refuse(certificate)
    return replace(
        certificate,
        objective=objective,
        lower_bound=min(certificate.lower_bound, objective),
        tolerance=allowed if certificate.certified else certificate.tolerance,
        zero_gap=certificate.zero_gap and cost <= certificate.rounding + _UNCONVERGED * objective,
    )


def combine(parts: Sequence[Certificate], tolerance: float | None) -> Certificate:
    """The verdict on a sum of independent problems: each must pass, and so must their total."""
    if len(parts) == 1:
        return parts[0]
    objective = math.nextafter(math.fsum(part.objective for part in parts), math.inf)
    bound = math.nextafter(math.fsum(part.lower_bound for part in parts), 0.0)
    failed = [part for part in parts if not part.certified]
    if tolerance is None:
        total = min(sum(part.tolerance for part in parts) + 4 * EPS * bound, ONE_STANDARD_ERROR)
        tolerance = min((part.tolerance for part in failed), default=total)
    rounding = sum(part.rounding for part in parts) + 4 * EPS * bound
    proved, unique = all(part.proved for part in parts), all(part.unique for part in parts)
    verdict = decide(Bound(bound, rounding, unique, proved), objective, tolerance, 0.0)
    if failed:
        unsure = all(part.status is Status.INCONCLUSIVE for part in failed)
        status = Status.INCONCLUSIVE if unsure else Status.NOT_CERTIFIED
        verdict = replace(refuse(verdict, failed[0].reason), status=status)
    spans = [part.vm_range for part in parts if part.vm_range]
    lows, highs = zip(*spans, strict=True) if spans else ((), ())
    angles = [part.angle_range_degree for part in parts if part.angle_range_degree]
    return replace(
        verdict,
        vm_range=(max(lows), min(highs)) if spans else None,
        angle_range_degree=min(angles, default=None),
        zero_gap=all(part.zero_gap for part in parts),
    )


def refuse(certificate: Certificate, reason: str | None = None) -> Certificate:
    """Withdraw a verdict from a point that its bound does not apply to. The bound stands."""
    return replace(
        certificate,
        status=Status.NOT_CERTIFIED,
        unique=False,
        proved=False,
        zero_gap=False,
        reason=reason,
    )


def lowest_mode(
    form: Form, guess: ComplexArray | None = None, shift: float = 0.0
) -> tuple[float, ComplexArray, float]:
    """An estimate of lambda_min(M), its eigenvector, and a shift near -lambda_min that factors.

    Only the shift is evidence: M + shift I + Diag(form.rounding) passed Cholesky. The search
    starts from the given `shift`.
    """
    shift, factor = definite_factor(form, shift)
    generic = generic_vector(form.analysis.n)
    vector = generic if guess is None else guess + 1e-3 * np.abs(guess).max() * generic
    failed = 0.0
    for _ in range(12):
        value, vector = lowest_eigenpair(
            form.apply, factor.solve, vector, tolerance=1e-6, max_iterations=30
        )
        needed = max(-value * (1 + 1e-7), 0.0)
        if shift <= max(needed, failed) * (1 + 1e-6):
            break
        if needed >= failed and form.factor(needed + form.rounding) is not None:
            return value, vector, needed
        # The estimate is too high: bisect, which also brings the factor nearer the eigenvalue.
        failed = max(failed, needed)
        middle = failed + (shift - failed) / 8
        if (nearer := form.factor(middle + form.rounding)) is None:
            failed = middle
        else:
            shift, factor = middle, nearer
        vector = vector + 1e-3 * generic / np.linalg.norm(generic)
    return value, vector, shift


def decide(
    bound: Bound | None, objective: float, tolerance: float, objective_error: float
) -> Certificate:
    """The verdict that any bound gives on a feasible point within its ranges.

    The point's `objective` is known to within `objective_error`. Every verdict is made here.
    """
    if bound is None:
        return Certificate(Status.NOT_CERTIFIED, objective, 0.0, tolerance)
    if objective_error > bound.rounding:
        bound = bound._replace(
            value=bound.value + bound.rounding - objective_error, rounding=objective_error
        )
    value = float(min(bound.value, objective)) if 0 < bound.value < np.inf else 0.0
    if objective - value <= tolerance < np.inf and objective_error <= tolerance:
        status = Status.CERTIFIED
    elif objective - (bound.value + bound.rounding) <= tolerance:
        status = Status.INCONCLUSIVE
    else:
        status = Status.NOT_CERTIFIED
    if status is Status.INCONCLUSIVE and objective - value <= tolerance:
        objective += (
            objective_error  # it is the objective that is in doubt, and the gap must show that
        )
        value, bound = (
            min(value, objective - objective_error),
            bound._replace(rounding=objective_error),
        )
    certified = status is Status.CERTIFIED
    rounding = bound.rounding + bound.value - value  # a bound clipped at 0 gives some of it back
    rounding = float(min(rounding, objective - value)) if rounding > 0 else 0.0
    # In squared standard errors. A problem in other units has its own limits for `zero_gap`.
    coarsest = min(RELATIVE_TOLERANCE * max(objective, ONE_STANDARD_ERROR), ONE_STANDARD_ERROR)
    return Certificate(
        status,
        float(objective),
        value,
        float(tolerance),
        unique=certified and bound.unique,
        proved=certified and bound.rigorous,
        vm_range=bound.vm_range,
        angle_range_degree=bound.angle_range_degree,
        rounding=rounding,
        zero_gap=gap_is_zero(objective, objective - value, rounding, _EXACT_FIT, coarsest),
    )


def _semidefinite(form: HermitianForm, exact: EnclosedForm | None) -> bool:
    if form.factor(-form.rounding) is None:
        return False
    return exact is None or _positive_diagonal_below(exact, np.zeros(form.analysis.n)) is not None


def _positive_diagonal_below(exact: EnclosedForm, pins: RealArray) -> RealArray | None:
    """A d with M >= Diag(d) > 0 off the pins, in exact arithmetic, and not needlessly small."""
    if (error := exact.diagonal_below(pins)) is None:
        return None
    for margin_factor in 8.0 ** np.arange(8, -1, -1):
        d = exact.diagonal_below(pins + 1.25 * error - margin_factor * exact.form.rounding)
        if d is not None and (d[pins == 0] > 0).all():
            return d
    return None


def _anchors(slack: Slack, x: ComplexArray) -> IntArray | None:
    """The stiffest variable of bounded modulus in each component; pinning it removes most noise."""
    score = slack.form.rounding * np.abs(x) * np.isfinite(slack.high)
    anchors = slack.form.analysis.largest_per_component(score)
    return anchors if np.count_nonzero(score[anchors] > 0) == len(anchors) else None


class _Pinned:
    """The terms of the pinned test, for a slack with these anchors."""

    def __init__(self, slack: Slack, x: ComplexArray, anchors: IntArray) -> None:
        form, moduli = slack.form, np.abs(x)
        self.analysis, self.x, self.shift = form.analysis, x, -form.rounding
        self.shift[anchors] = np.inf
        kx, self.g = form.products(x)
        self.size, anchor_size = largest(moduli), moduli[anchors]
        self.lowest = slack.low[anchors] / anchor_size
        self.highest = slack.high[anchors] / anchor_size
        # The sizes of the terms of x*Mx, per row of the form and per variable
        self.of_rows = np.abs(form.weights * kx) * form.row_sums[0]
        self.of_variables = form.row_sums[2] + np.abs(form.diagonal)

    def rounding(self, of_rows: Any, of_variables: Any, offset: Any) -> Any:
        """The allowance, from sums of those sizes."""
        noise = (of_rows + of_variables * self.size) * self.size
        widest = max(1.0, largest(self.highest))
        return 4 * EPS * (noise * widest * widest + abs(offset))

    def least(self, factor: AnyFactor) -> RealArray:
        """Per component, the least v*Mv, given a factor of at most M off the anchors."""
        schur = (self.g.conj() * (self.x - factor.solve(self.g))).real
        schur = group_sum(schur, self.analysis.components, self.analysis.n_components)
        return np.asarray(schur * np.where(schur < 0, self.highest, self.lowest) ** 2)


def _hoped_margin(rounding: float, objective: float) -> float:
    """It makes a converged x unique, so that one factorization usually settles both questions."""
    return 2 * _MARGIN_PER_GAP * min(rounding, 1e-9 * objective)


def _needed_margin(value: float, objective: float) -> float:
    return _MARGIN_PER_GAP * (max(objective - value, 0.0) + 4 * EPS * objective)


def _pinned_bound(
    slack: Slack, x: ComplexArray, objective: float, tolerance: float
) -> Bound | None:
    if (anchors := _anchors(slack, x)) is None:
        return None
    form, test = slack.form, _Pinned(slack, x, anchors)
    rounding = float(test.rounding(test.of_rows.sum(), test.of_variables.sum(), slack.offset))
    bound, too_much = None, np.inf
    for margin in (_hoped_margin(rounding, objective), 0.0):
        if (factor := form.factor(test.shift - margin)) is None:
            too_much = margin
            continue
        value = float(slack.offset + test.least(factor).sum())
        if objective - value <= tolerance:
            needed = _needed_margin(value, objective)
            unique = needed <= margin or (
                needed < too_much and bool(form.factor(test.shift - needed))
            )
            return Bound(value - rounding, rounding, unique)
        bound = Bound(value - rounding, rounding)
    return bound


def block_bounds(
    slack: Slack[HermitianForm], x: ComplexArray, objectives: Sequence[float]
) -> list[Bound | None]:
    """The pinned bounds of independent problems, whose slacks are the equal blocks of this one.

    Its `offset` has an entry for each. A block that fails gets None, and costs the others nothing.
    It is given only the first try of `lower_bound`, which may yet find it a bound.
    """
    form, count = slack.form, len(objectives)
    if (anchors := _anchors(slack, x)) is None:
        return [None] * count
    block, test = np.arange(len(x)) // (len(x) // count), _Pinned(slack, x, anchors)
    of_rows = group_sum(test.of_rows, block[form.rows.own_column], count)
    rounding = test.rounding(of_rows, group_sum(test.of_variables, block, count), slack.offset)

    def factor(matrix: HermitianForm, shift: RealArray, asked: BoolArray) -> BlockFactor:
        return factor_blocks(matrix.analysis, matrix.values, matrix.diagonal + shift, block, asked)

    holds = np.ones(count, dtype=bool)
    if slack.premise is not None:
        holds = factor(slack.premise[0], -slack.premise[0].rounding, holds).definite
    margin = np.array(list(map(_hoped_margin, rounding.tolist(), objectives)))
    factored, holds = factor(form, test.shift - margin[block], holds)
    value = slack.offset + group_sum(test.least(factored), block[anchors], count)
    needed = np.array(list(map(_needed_margin, value.tolist(), objectives)))
    unique = holds & (needed <= margin)
    if np.count_nonzero(unsure := holds & ~unique):
        unique |= factor(form, test.shift - needed[block], unsure).definite
    bounds = map(Bound, (value - rounding).tolist(), rounding.tolist(), unique.tolist())
    return [bound if passed else None for bound, passed in zip(bounds, holds, strict=True)]


def _shifted_bound(
    slack: Slack, x: ComplexArray, objective: float, tolerance: float, sharpen: bool
) -> Bound | None:
    form, squares = slack.form, slack.high**2
    volume = squares.sum()
    # The largest shift that would still certify; 0 when some modulus is unbounded.
    affordable = max(slack.offset - objective + tolerance, 0.0) / volume
    if not sharpen and form.factor(affordable + form.rounding) is None:
        return None
    try:
        _, _, shift = lowest_mode(form, x, affordable)
    except FloatingPointError:
        return None
    if not np.isfinite(volume):
        return Bound(0.0)
    # Once for the shift that was factored, and once for the rounding that it may have hidden.
    rounding = 2 * float(form.rounding @ squares) + 4 * EPS * abs(slack.offset)
    return Bound(slack.offset - shift * volume - rounding, rounding)


def _proved_bound(slack: Slack, exact: EnclosedForm, x: ComplexArray, target: float) -> float:
    """A bound near `target` that holds in exact arithmetic, or 0."""
    best = _proved_pinned_bound(slack, exact, x)
    if not best >= target - 1e-3 * RELATIVE_TOLERANCE * abs(target):
        best = np.fmax(best, _proved_shifted_bound(slack, exact, x))
    return float(best) if 0 < best < np.inf else 0.0


def _proved_pinned_bound(slack: Slack, exact: EnclosedForm, x: ComplexArray) -> float:
    """If M >= Diag(d) > 0 off the anchors, then g* M^-1 g <= sum |g_i|^2 / d_i."""
    form, analysis = slack.form, slack.form.analysis
    anchors = _anchors(slack, x)
    if anchors is None:
        return 0.0
    pins = np.zeros(analysis.n)
    pins[anchors] = np.inf
    factor, d = form.factor(pins), _positive_diagonal_below(exact, pins)
    if factor is None or d is None:
        return 0.0
    for _ in range(2):  # x need not be feasible, so move it to where g is only rounding
        x = x - factor.solve(form.apply(x))
    g, quadratic = exact.products(x)
    free = pins == 0
    cost = squared_modulus(enclose(magnitude(g)[free])) / d[free]
    schur = below(quadratic - group_sum(cost, analysis.components[free], analysis.n_components))
    reach = enclose(np.where(schur < 0, slack.high[anchors], slack.low[anchors]))
    scaled = reach * reach / squared_modulus(enclose(x[anchors])) * schur
    return float(below(scaled.sum() + slack.offset))


def _proved_shifted_bound(slack: Slack, exact: EnclosedForm, x: ComplexArray) -> float:
    _, _, shift = lowest_mode(slack.form, x)
    d = exact.diagonal_below(shift + slack.form.rounding)
    if d is None:
        return 0.0
    high = enclose(slack.high)
    return float(below(slack.offset - enclose(above((high * high * np.maximum(-d, 0)).sum()))))
