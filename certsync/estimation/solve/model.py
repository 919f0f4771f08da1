"""Derivatives of the full objective, and the linear solves of its Newton steps.

A step (rho, theta) at a node multiplies its voltage by exp(rho + j theta). Magnitudes then stay
positive, and the narrow valley that a short branch cuts, v_i = tap v_j, is a straight line.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from certsync._arrays import ComplexArray, RealArray
from certsync._caching import cached_property
from certsync.estimation.meters.family import Quantities
from certsync.estimation.problem.wls import WlsProblem
from certsync.linalg._jit import kernel
from certsync.linalg.augmented import augmented_solver
from certsync.linalg.cholesky import cholesky
from certsync.linalg.entries import Entries, join, symmetric_entries
from certsync.linalg.form import EPS
from certsync.sync.descent import Point, Solver


@dataclass(frozen=True, eq=False)
class FullModel:
    """Half of sum (sqrt_weight * (h(v) - target))^2, in the steps (rho, theta).

    `use_augmented` solves by the augmented system, which does not square the condition number.
    """

    problem: WlsProblem
    sqrt_weight: RealArray
    target: RealArray
    use_augmented: bool = False

    @cached_property
    def _parts(self) -> list[tuple[Quantities, slice, RealArray, RealArray]]:
        families = self.problem.indexing.families
        return [(family, at, self.sqrt_weight[at], self.target[at]) for family, at in families]

    @cached_property
    def _row_sizes(self) -> RealArray:
        """The weighted size of the terms at each power site."""
        indexing = self.problem.indexing
        sqrt_weight = self.sqrt_weight[indexing.of_powers]
        return indexing.powers.row_size * np.maximum(sqrt_weight[::2], sqrt_weight[1::2])

    @cached_property
    def noise(self) -> float:
        sizes, sqrt_weight = self._row_sizes, self.sqrt_weight
        noise, indexing = sizes.dot(sizes) + sqrt_weight.dot(sqrt_weight), self.problem.indexing
        if indexing.has_phasors:
            # A current is a small difference of large terms, and so is its angle.
            currents, nominal = indexing.of_currents, np.ones(indexing.analysis.n, dtype=complex)
            size = indexing.currents.size(nominal)
            read = np.maximum(self.target[currents], 1e-3 * size)
            ratio = np.append(np.abs(nominal), size / read)[indexing.arguments.modulus_index]
            sizes = np.append(size, np.pi + ratio) * sqrt_weight[currents.start :]
            noise += sizes @ sizes
        return float(EPS**2 * noise)

    @cached_property
    def pins(self) -> RealArray:
        """Infinite on what is held, and on the stiffest angle of each component that can turn."""
        indexing = self.problem.indexing
        analysis, pins = indexing.analysis, np.zeros((indexing.analysis.n, 2))
        if self.problem.has_exact:
            pins[self.problem.held_steps] = np.inf
        stiffness = np.bincount(indexing.powers.rows.own_column, self._row_sizes, analysis.n)
        stiffest = analysis.largest_per_component(stiffness)
        pins[:, 1][stiffest[~indexing.phase_metered] if indexing.has_phasors else stiffest] = np.inf
        return pins

    def at(self, x: ComplexArray) -> Point:
        residual, gradient = np.empty(len(self.target)), np.zeros((len(x), 2))
        for family, at, sqrt_weight, target in self._parts:
            family.evaluate(x, sqrt_weight, target, residual[at], gradient)
        return Point(x, float(residual.dot(residual)), gradient, residual)

    def move(self, x: ComplexArray, step: RealArray) -> ComplexArray:
        moved = np.empty(len(x), dtype=np.complex128)
        _move(x, step, moved)
        return self.problem.hold(moved)

    def jacobian(self, x: ComplexArray) -> sp.csr_array:
        """Of the weighted residuals: a row per quantity, and columns 2i, 2i + 1 for node i."""
        return self._jacobian_entries(x).to_rows((len(self.target), 2 * len(x)))

    def _jacobian_entries(self, x: ComplexArray) -> Entries:
        return join(*(f.jacobian(x, w).moved(at.start, 0) for f, at, w, _ in self._parts))

    def gain(self, x: ComplexArray) -> RealArray:
        """The Gauss-Newton matrix J'J, as blocks on the analysis."""
        values = np.zeros((self.problem.indexing.analysis.size, 4))
        for family, _, sqrt_weight, _ in self._parts:
            family.add_gain(x, sqrt_weight, values)
        return values

    def add_curvature(self, point: Point, share: float, values: RealArray) -> RealArray:
        """Add this share of sum residual * Hessian(residual), the rest of the half Hessian."""
        for family, at, sqrt_weight, _ in self._parts:
            family.add_curvature(point.x, sqrt_weight, point.residual[at], share, values)
        return values

    def factor(self, point: Point, curvature: float) -> Solver | None:
        if self.use_augmented:
            return self._augmented_solver(point, curvature)
        values = self.add_curvature(point, curvature, self.gain(point.x))
        factor = cholesky(self.problem.indexing.analysis, values, self.pins)
        if factor is None or not factor.sound:
            return None
        return lambda point: -factor.solve(point.gradient)

    def _augmented_solver(self, point: Point, curvature: float) -> Solver | None:
        analysis, free = self.problem.indexing.analysis, self.pins.ravel() == 0
        values = self.add_curvature(point, curvature, np.zeros((analysis.size, 4)))
        rest, jacobian = symmetric_entries(analysis, values), self._jacobian_entries(point.x)
        solve = augmented_solver(jacobian, rest, len(self.target), free)
        if solve is None:
            return None

        def solver(point: Point) -> RealArray:
            return solve(point.residual).reshape(-1, 2)

        # LU reveals no inertia, so an indefinite Hessian shows only as a step uphill.
        return None if curvature and np.vdot(solver(point), point.gradient) > 0 else solver


@kernel
def _move(x: ComplexArray, step: RealArray, moved: ComplexArray) -> None:
    """x exp(step). Most steps are so short that a few terms of the series give every digit."""
    for i in range(len(x)):
        z = complex(step[i, 0], step[i, 1])
        if abs(z.real) + abs(z.imag) < 1e-3:
            moved[i] = x[i] + x[i] * z * (1 + z * (1 / 2 + z * (1 / 6 + z * (1 / 24 + z / 120))))
        else:
            moved[i] = x[i] * np.exp(z)


def full_model(problem: WlsProblem, emphasis: float = 100) -> FullModel:
    """The model of a problem, with its exact powers as penalties of this emphasis."""
    weight = problem.weight
    if problem.has_constraints:
        weight = weight.copy()
        weight[problem.indexing.of_powers] = problem.power_weight(emphasis)
    return FullModel(problem, np.sqrt(weight), problem.target)


def unweighted_jacobian(problem: WlsProblem, voltage: ComplexArray) -> sp.csr_array:
    return FullModel(problem, np.ones(len(problem.target)), problem.target).jacobian(voltage)
