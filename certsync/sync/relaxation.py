"""What the solvers of the relaxation share: min tr(C*C X) over X = YY* with unit diagonal."""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from certsync._arrays import ComplexArray, IntArray, RealArray
from certsync.certificate import RELATIVE_TOLERANCE, Certificate
from certsync.errors import InputError
from certsync.linalg.form import EPS
from certsync.report.display import Summary
from certsync.report.phases import relaxation_repr, relaxation_summary
from certsync.sync.descent import minimize
from certsync.sync.duality import certify
from certsync.sync.newton import AngleModel
from certsync.sync.problem import PhaseProblem, gram_form, project
from certsync.sync.tolerance import scale

Options = Mapping[str, Any] | None  # a user's settings for a library's solver

# Eigenvalues of X below this fraction of the largest do not count towards its rank.
RANK_THRESHOLD = 1e-6
_DRAWS = 100
_REFINING_STEPS = 50


@dataclass(frozen=True, eq=False)
class Relaxation:
    """A solution X of the SDP relaxation, the unit phasors `x` drawn from it, and their verdict.

    The SDP's optimum lies between `lower_bound`, which the certificate makes of the `multipliers`,
    and `relaxed_objective`, the value of X. `rank` is the numerical rank of X, block by block if
    the problem decouples. X = YY* for the `factor` Y, whose columns are X's eigenvectors, scaled
    and in falling order.
    """

    x: ComplexArray
    certificate: Certificate
    multipliers: RealArray
    relaxed_objective: float
    rank: int
    iterations: int
    factor: ComplexArray
    # What the duality gap is measured against; by default `relaxed_objective`
    _scale: float | None = field(default=None, kw_only=True, repr=False)
    # The objective of the local minimum below `x`, if `x` itself is not refined
    _refined: float = field(default=np.inf, kw_only=True, repr=False)

    def __repr__(self) -> str:
        return relaxation_repr(self, "loose" if self.loose else "")

    def summary(self) -> Summary:
        """The verdict on `x` in words, and how the relaxation was solved."""
        remarks = []
        if self.loose:
            remarks = [("loose", "its value is too low for any bound of its kind to certify x")]
        elif self.rounded_badly:
            remarks = [("rounding", "x misses that value, but refine(problem, x) reaches it")]
        return Summary.of(relaxation_summary(self, remarks))

    @property
    def lower_bound(self) -> float:
        return self.certificate.lower_bound

    @property
    def solved(self) -> bool:
        """Whether the SDP's optimum is known to 1e-4, or is as good as 0 beside the point's."""
        value, verdict = self.relaxed_objective, self.certificate
        scale = value if self._scale is None else self._scale
        known = value - self.lower_bound <= RELATIVE_TOLERANCE * scale
        return verdict.certified or known or value <= RELATIVE_TOLERANCE * verdict.tolerance

    @property
    def loose(self) -> bool:
        """Whether it is solved, at a value too low to certify `x` or the local minimum below it."""
        below = min(self.certificate.objective, self._refined) - self.relaxed_objective
        return self.solved and below > self.certificate.tolerance and self.rank > 1

    @property
    def rounded_badly(self) -> bool:
        """Whether `x` is too far above the SDP's value, but the local minimum below it is not."""
        return self._refined < np.inf and not self.loose


def checked_options(options: Any) -> dict[str, Any]:
    if options is None:
        return {}
    if not (isinstance(options, Mapping) and all(isinstance(name, str) for name in options)):
        raise InputError(f"`options` must be a dict of settings by name, not {options!r:.60}")
    return dict(options)


def row_products(first: ComplexArray, second: ComplexArray) -> RealArray:
    """Re <first_i, second_i> for each row i, as a column."""
    pair = (np.ascontiguousarray(matrix).view(np.float64) for matrix in (first, second))
    return np.einsum("ij,ij->i", *pair)[:, None]


def unit_rows(factor: ComplexArray) -> ComplexArray:
    """The nearest Y for which YY* is feasible."""
    norms = np.sqrt(row_products(factor, factor))
    unit = np.zeros(factor.shape, complex)
    unit[:, 0] = 1
    return np.divide(factor, norms, out=unit, where=norms > 0)


def eigenvectors(components: IntArray, factor: ComplexArray, threshold: float) -> ComplexArray:
    """A factor whose columns are the eigenvectors of YY* down to `threshold` of the largest.

    Each connected component is rotated by itself, so that they share their columns.
    """
    axes, rank = np.zeros(factor.shape, complex), 1
    for rows in np.split(np.argsort(components), np.cumsum(np.bincount(components))[:-1]):
        _, values, right = np.linalg.svd(factor[rows], full_matrices=False)
        kept = int(np.count_nonzero(values**2 >= threshold * values[0] ** 2))
        axes[rows, :kept] = factor[rows] @ right[:kept].conj().T
        rank = max(rank, kept)
    return axes[:, :rank]


def principal_axes(
    problem: PhaseProblem, factor: ComplexArray, threshold: float = EPS**2
) -> ComplexArray:
    """The `eigenvectors` of a feasible X, made feasible again."""
    return unit_rows(eigenvectors(gram_form(problem).analysis.components, factor, threshold))


def roundings(
    problem: PhaseProblem, axes: ComplexArray, rng: np.random.Generator, keep: int = 1
) -> list[ComplexArray]:
    """The phases of the leading eigenvector and, above rank one, of the best Gaussian draws."""
    rank = axes.shape[1]
    draws = rng.standard_normal((_DRAWS if rank > 1 else 0, 2 * rank)).view(np.complex128)
    best = sorted(draws, key=lambda draw: problem.objective(project(axes @ draw)))[:keep]
    return [project(axes[:, 0]), *(project(axes @ draw) for draw in best)]


def rounded(
    problem: PhaseProblem,
    factor: ComplexArray,
    multipliers: RealArray,
    iterations: int,
    rng: np.random.Generator,
    tolerance: float | None,
) -> Relaxation:
    """The result of a conic solver that ended at this X = YY* and y. Neither is trusted."""
    factor = unit_rows(factor)
    axes = principal_axes(problem, factor, RANK_THRESHOLD)
    x = min(roundings(problem, axes, rng), key=problem.objective)
    certificate = certify(problem, x, multipliers=multipliers, tolerance=tolerance)
    value = min(problem.objective(factor), certificate.objective)
    found = Relaxation(
        x,
        certificate,
        multipliers,
        value,
        axes.shape[1],
        iterations,
        principal_axes(problem, factor),
        _scale=scale(problem, value),
    )
    if not found.loose:
        return found
    # A tight SDP with several optima has solutions of higher rank, which round to none of them.
    descent = minimize(AngleModel(gram_form(problem)), x, max_iterations=_REFINING_STEPS)
    return replace(found, _refined=descent.objective)
