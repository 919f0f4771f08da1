"""Active and reactive power: the two parts of s = v_b conj((Av)_k), for a site k at node b.

With c_kj = v_b conj(A_kj v_j), a step zeta turns the power into
sum_j c_kj exp(zeta_b + conj(zeta_j)). Every derivative below is read off that.
"""

from dataclasses import dataclass

import numpy as np

from certsync._arrays import BoolArray, ComplexArray, IntArray, RealArray, median
from certsync._caching import cached_property
from certsync.linalg._jit import kernel
from certsync.linalg.ball import (
    Ball,
    Lift,
    Numbers,
    as_complex,
    group_sum,
    magnitude,
    squared_modulus,
)
from certsync.linalg.entries import Entries, block_entries
from certsync.linalg.rows import Rows

_SWAMPING = 1e4


@dataclass(frozen=True, eq=False)
class PowerTerms:
    """The powers' part of lines (1) and (2) in docs/explanation/full-certificate.md."""

    point: RealArray  # s0, as P and Q
    y: Numbers  # their multipliers
    weight: RealArray  # of the squares that are left over, rounded down
    coupling: Numbers  # Diag(y) A
    g: Numbers
    data: Numbers  # G

    @cached_property
    def pair_weight(self) -> RealArray:
        return np.minimum(self.weight[::2], self.weight[1::2])

    @cached_property
    def load(self) -> Numbers:
        return squared_modulus(self.g)

    @cached_property
    def largest_g(self) -> RealArray:
        """An upper bound on each |g|."""
        return magnitude(self.g)

    @cached_property
    def loaded(self) -> BoolArray:
        """The rows where g is not exactly 0."""
        return self.point.view(np.complex128) != 0


@dataclass(frozen=True, eq=False)
class Powers:
    """P and Q at the site of row k are quantities 2k and 2k + 1."""

    rows: Rows
    admittance: ComplexArray  # A, on `rows`
    row_size: RealArray  # the sum of its moduli in each row
    degree = 2

    @cached_property
    def node(self) -> IntArray:
        return np.repeat(self.rows.own_column, 2)

    def predict(self, v: ComplexArray) -> RealArray:
        power = np.empty(self.rows.count, dtype=np.complex128)
        _predict(*self._arrays, np.array(v, dtype=np.complex128), power)
        return power.view(np.float64)

    def residual(self, predicted: RealArray, target: RealArray) -> RealArray:
        return predicted - target

    def size(self, v: ComplexArray) -> RealArray:
        return (self.row_size * np.abs(v[self.rows.own_column]) ** 2).repeat(2)

    def enclose(self, v: Ball, near: RealArray) -> Ball:
        rows = self.rows
        current = group_sum(v[rows.column] * self.admittance, rows.row, rows.count)
        power = v[rows.own_column] * current.conj()
        return Ball(power.mid.view(np.float64), np.repeat(power.radius, 2))

    def evaluate(
        self,
        v: ComplexArray,
        sqrt_weight: RealArray,
        target: RealArray,
        residual: RealArray,
        gradient: RealArray,
    ) -> None:
        _evaluate(*self._arrays, v, sqrt_weight, target, residual, gradient)

    def jacobian(self, v: ComplexArray, sqrt_weight: RealArray) -> Entries:
        return block_entries(self.blocks(v, sqrt_weight), self.rows.row, self.rows.column)

    def add_gain(self, v: ComplexArray, sqrt_weight: RealArray, values: RealArray) -> None:
        self.rows.add_block_gram(self.blocks(v, sqrt_weight), values)

    def add_curvature(
        self,
        v: ComplexArray,
        sqrt_weight: RealArray,
        residual: RealArray,
        share: float,
        values: RealArray,
    ) -> None:
        if share:
            where = self.rows.own_position, self.rows.analysis.diagonal
            _add_curvature(*self._arrays, v, share * sqrt_weight * residual, *where, values)

    def expand(
        self, point: RealArray, y: Numbers, weight: RealArray, u0: RealArray, lift: Lift
    ) -> PowerTerms:
        """The terms about these powers and node magnitudes, for multipliers y of P and Q."""
        rows = self.rows
        coupling = as_complex(y).take(rows.row) * self.admittance
        g = lift(point.view(np.complex128).conj()) * (1 / (lift(u0) * u0))[rows.own_column]
        data = self.admittance - group_sum(g, self._own_entry, len(rows.row))
        return PowerTerms(point, y, np.maximum(weight, 0), coupling, g, data)

    def tame(self, weight: RealArray) -> RealArray:
        """Lower the weights, one per row, that would swamp the other rows in rounding."""
        squares = self.row_size**2 + 1e-200
        size = (weight * squares)[weight > 0]
        return np.minimum(weight, _SWAMPING * median(size) / squares) if len(size) else weight

    @cached_property
    def _own_entry(self) -> IntArray:
        return self.rows.own_entry.astype(np.intp)

    def blocks(self, v: ComplexArray, sqrt_weight: RealArray) -> RealArray:
        """The Jacobian, as a 2 x 2 block on each entry of `rows`."""
        blocks = np.empty((len(self.admittance), 4))
        _linearize(*self._arrays, v, sqrt_weight, blocks)
        return blocks

    @cached_property
    def _arrays(self) -> tuple[np.ndarray, ...]:
        return self.rows.start, self.rows.column, self.rows.own_entry, self.admittance


@kernel
def _predict(
    start: IntArray,
    column: IntArray,
    own_entry: IntArray,
    admittance: ComplexArray,
    v: ComplexArray,
    power: ComplexArray,
) -> None:
    for k in range(len(own_entry)):
        current = 0j
        for p in range(start[k], start[k + 1]):
            current += admittance[p] * v[column[p]]
        power[k] = v[column[own_entry[k]]] * current.conjugate()


@kernel
def _evaluate(
    start: IntArray,
    column: IntArray,
    own_entry: IntArray,
    admittance: ComplexArray,
    v: ComplexArray,
    sqrt_weight: RealArray,
    target: RealArray,
    residual: RealArray,
    gradient: RealArray,
) -> None:
    for k in range(len(own_entry)):
        b, current = column[own_entry[k]], 0j
        for p in range(start[k], start[k + 1]):
            current += admittance[p] * v[column[p]]
        s = v[b] * current.conjugate()
        wp, wq = sqrt_weight[2 * k], sqrt_weight[2 * k + 1]
        residual[2 * k] = wp * (s.real - target[2 * k])
        residual[2 * k + 1] = wq * (s.imag - target[2 * k + 1])
        y = complex(wp * residual[2 * k], -wq * residual[2 * k + 1])
        gradient[b, 0] += (y * s).real
        gradient[b, 1] -= (y * s).imag
        y *= v[b]
        for p in range(start[k], start[k + 1]):
            a = y * (admittance[p] * v[column[p]]).conjugate()
            gradient[column[p], 0] += a.real
            gradient[column[p], 1] += a.imag


@kernel
def _linearize(
    start: IntArray,
    column: IntArray,
    own_entry: IntArray,
    admittance: ComplexArray,
    v: ComplexArray,
    sqrt_weight: RealArray,
    blocks: RealArray,
) -> None:
    for k in range(len(own_entry)):
        h, wp, wq, s = own_entry[k], sqrt_weight[2 * k], sqrt_weight[2 * k + 1], 0j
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
    own_entry: IntArray,
    admittance: ComplexArray,
    v: ComplexArray,
    multipliers: RealArray,
    own_position: IntArray,
    diagonal: IntArray,
    values: RealArray,
) -> None:
    for k in range(len(own_entry)):
        b = column[own_entry[k]]
        y, bb = complex(multipliers[2 * k], -multipliers[2 * k + 1]) * v[b], diagonal[b]
        for p in range(start[k], start[k + 1]):
            a = y * (admittance[p] * v[column[p]]).conjugate()
            if p == own_entry[k]:
                values[bb, 0] += 4 * a.real
                continue
            jj, bj = diagonal[column[p]], own_position[p]
            for block, twist in ((bb, -a.imag), (jj, a.imag)):
                values[block, 0] += a.real
                values[block, 1] += twist
                values[block, 2] += twist
                values[block, 3] -= a.real
            twist = a.imag if p < own_entry[k] else -a.imag  # the lower triangle is the one stored
            values[bj, 0] += a.real
            values[bj, 1] += twist
            values[bj, 2] -= twist
            values[bj, 3] += a.real
