"""Derivatives of the full objective, and the linear solves of its Newton steps.

A step (rho, theta) at a node multiplies its voltage by exp(rho + j theta). Magnitudes then stay
positive, and the narrow valley that a short branch cuts, v_i = tap v_j, is a straight line. With
c_kj = v_b conj(A_kj v_j) for row k at node b, and zeta = rho + j theta, the power there becomes
sum_j c_kj exp(zeta_b + conj(zeta_j)); every derivative below is read off that.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from certsync._arrays import ComplexArray, IntArray, RealArray
from certsync.estimation.problem import WlsProblem
from certsync.linalg._jit import kernel
from certsync.linalg.augmented import augmented_solver, blocks_to_sparse
from certsync.linalg.cholesky import cholesky
from certsync.linalg.form import EPS
from certsync.sync.descent import Point, Solver


@dataclass(frozen=True, eq=False)
class FullModel:
    """Half of sum (root * (h(v) - target))^2 over the slots, in the steps (rho, theta).

    `careful` solves by the augmented system, which does not square the condition number.
    """

    problem: WlsProblem
    root: RealArray
    target: RealArray
    careful: bool = False

    @cached_property
    def _row_sizes(self) -> RealArray:
        """The weighted size of each row's terms."""
        layout, root = self.problem.layout, self.root[: self.problem.n_powers]
        return layout.row_size * np.maximum(root[::2], root[1::2])

    @cached_property
    def noise(self) -> float:
        return float(EPS**2 * (self._row_sizes @ self._row_sizes + self.root @ self.root))

    @cached_property
    def pins(self) -> RealArray:
        """Infinite on held magnitudes, and on the stiffest angle of each component."""
        rows = self.problem.layout.rows
        pins = np.zeros((rows.analysis.n, 2))
        pins[self.problem.layout.held, 0] = np.inf
        stiffness = np.bincount(rows.hub_column, self._row_sizes, rows.analysis.n)
        pins[rows.analysis.largest_per_component(stiffness), 1] = np.inf
        return pins

    def at(self, x: ComplexArray) -> Point:
        residual, gradient = np.empty(len(self.root)), np.zeros((len(x), 2))
        _evaluate(*self._rows, x, self.root, self.target, residual, gradient)
        return Point(x, float(residual @ residual), gradient, residual)

    def move(self, x: ComplexArray, step: RealArray) -> ComplexArray:
        return self.problem.hold(x * np.exp(step.view(np.complex128)[:, 0]))

    def jacobian(self, x: ComplexArray) -> sp.csr_array:
        """Of the weighted residuals: a row per slot, and columns 2i, 2i + 1 for node i's step."""
        rows, n = self.problem.layout.rows, len(x)
        powers = blocks_to_sparse(self._blocks(x), rows.row, rows.column, (rows.count, n))
        slope = self.root[2 * rows.count :] * np.abs(x)
        magnitudes = sp.csr_array((slope, (np.arange(n), 2 * np.arange(n))), shape=(n, 2 * n))
        return sp.vstack([powers, magnitudes], format="csr")

    def gain(self, x: ComplexArray) -> RealArray:
        """The Gauss-Newton matrix J'J, as blocks on the analysis."""
        rows = self.problem.layout.rows
        values = rows.block_gram(self._blocks(x))
        values[rows.analysis.diagonal, 0] += (self.root[2 * rows.count :] * np.abs(x)) ** 2
        return values

    def add_curvature(self, point: Point, share: float, values: RealArray) -> RealArray:
        """Add this share of sum residual * Hessian(residual), the rest of the half Hessian."""
        rows = self.problem.layout.rows
        pull = share * self.root * point.residual
        _add_curvature(*self._rows, point.x, pull, rows.hub_slot, rows.analysis.diagonal, values)
        return values

    def factor(self, point: Point, curvature: float) -> Solver | None:
        if self.careful:
            return self._careful_solver(point, curvature)
        values = self.gain(point.x)
        if curvature:
            self.add_curvature(point, curvature, values)
        factor = cholesky(self.problem.layout.rows.analysis, values, self.pins)
        if factor is None or not factor.sound:
            return None
        return lambda point: -factor.solve(point.gradient)

    def _careful_solver(self, point: Point, curvature: float) -> Solver | None:
        analysis, free = self.problem.layout.rows.analysis, self.pins.ravel() == 0
        values = self.add_curvature(point, curvature, np.zeros((analysis.size, 4)))
        values[analysis.diagonal] /= 2
        where = analysis.order[analysis.row], analysis.order[analysis.column]
        half = blocks_to_sparse(values, *where, (analysis.n, analysis.n))[free][:, free]
        solve = augmented_solver(self.jacobian(point.x)[:, free], half + half.T)
        if solve is None:
            return None

        def solver(point: Point) -> RealArray:
            step = np.zeros(len(free))
            step[free] = solve(point.residual)
            return step.reshape(-1, 2)

        # LU reveals no inertia, so an indefinite Hessian shows only as a step uphill.
        return None if curvature and np.vdot(solver(point), point.gradient) > 0 else solver

    def _blocks(self, x: ComplexArray) -> RealArray:
        blocks = np.empty((len(self.problem.layout.admittance), 4))
        _linearize(*self._rows, x, self.root, blocks)
        return blocks

    @property
    def _rows(self) -> tuple[np.ndarray, ...]:
        rows = self.problem.layout.rows
        return rows.start, rows.column, rows.hub, self.problem.layout.admittance


def full_model(problem: WlsProblem, emphasis: float = 100) -> FullModel:
    """The model of a problem, with its exact powers as penalties of this emphasis."""
    weight = np.concatenate([problem.power_weight(emphasis), problem.weight[problem.n_powers :]])
    return FullModel(problem, np.sqrt(weight), problem.target)


@kernel
def _evaluate(
    start: IntArray,
    column: IntArray,
    hub: IntArray,
    admittance: ComplexArray,
    v: ComplexArray,
    root: RealArray,
    target: RealArray,
    residual: RealArray,
    gradient: RealArray,
) -> None:
    for k in range(len(hub)):
        b, current = column[hub[k]], 0j
        for p in range(start[k], start[k + 1]):
            current += admittance[p] * v[column[p]]
        s = v[b] * current.conjugate()
        residual[2 * k] = root[2 * k] * (s.real - target[2 * k])
        residual[2 * k + 1] = root[2 * k + 1] * (s.imag - target[2 * k + 1])
        y = complex(root[2 * k] * residual[2 * k], -root[2 * k + 1] * residual[2 * k + 1])
        gradient[b, 0] += (y * s).real
        gradient[b, 1] -= (y * s).imag
        y *= v[b]
        for p in range(start[k], start[k + 1]):
            a = y * (admittance[p] * v[column[p]]).conjugate()
            gradient[column[p], 0] += a.real
            gradient[column[p], 1] += a.imag
    for i in range(len(v)):
        slot, u = 2 * len(hub) + i, np.sqrt(v[i].real ** 2 + v[i].imag ** 2)
        residual[slot] = root[slot] * (u - target[slot])
        gradient[i, 0] += root[slot] * residual[slot] * u


@kernel
def _linearize(
    start: IntArray,
    column: IntArray,
    hub: IntArray,
    admittance: ComplexArray,
    v: ComplexArray,
    root: RealArray,
    blocks: RealArray,
) -> None:
    for k in range(len(hub)):
        h, wp, wq, s = hub[k], root[2 * k], root[2 * k + 1], 0j
        for p in range(start[k], start[k + 1]):
            c = v[column[h]] * (admittance[p] * v[column[p]]).conjugate()
            s += c
            blocks[p, 0], blocks[p, 1] = wp * c.real, wp * c.imag
            blocks[p, 2], blocks[p, 3] = wq * c.imag, -wq * c.real
        blocks[h, 0] += wp * s.real
        blocks[h, 1] -= wp * s.imag
        blocks[h, 2] += wq * s.imag
        blocks[h, 3] += wq * s.real


@kernel
def _add_curvature(
    start: IntArray,
    column: IntArray,
    hub: IntArray,
    admittance: ComplexArray,
    v: ComplexArray,
    pull: RealArray,
    hub_slot: IntArray,
    diagonal: IntArray,
    values: RealArray,
) -> None:
    for k in range(len(hub)):
        b = column[hub[k]]
        y, bb = complex(pull[2 * k], -pull[2 * k + 1]) * v[b], diagonal[b]
        for p in range(start[k], start[k + 1]):
            a = y * (admittance[p] * v[column[p]]).conjugate()
            if p == hub[k]:
                values[bb, 0] += 4 * a.real
                continue
            jj, bj = diagonal[column[p]], hub_slot[p]
            for block, twist in ((bb, -a.imag), (jj, a.imag)):
                values[block, 0] += a.real
                values[block, 1] += twist
                values[block, 2] += twist
                values[block, 3] -= a.real
            twist = a.imag if p < hub[k] else -a.imag  # the lower triangle is the one stored
            values[bj, 0] += a.real
            values[bj, 1] += twist
            values[bj, 2] -= twist
            values[bj, 3] += a.real
    for i in range(len(v)):
        values[diagonal[i], 0] += pull[2 * len(hub) + i] * np.sqrt(v[i].real ** 2 + v[i].imag ** 2)
