"""Rigorous bounds on the rounding in assembling and factoring a Hermitian form.

Each is a bound on absolute row sums. A Hermitian E whose row sums are at most e satisfies
-Diag(e) <= E <= Diag(e), and a diagonal costs the certificate far less than a multiple of I.
"""

from dataclasses import dataclass

import numpy as np

from certsync._arrays import BoolArray, ComplexArray, RealArray
from certsync._caching import cached_property
from certsync.linalg.ball import (
    UNIT,
    Ball,
    Numbers,
    below,
    enclose,
    group_sum,
    magnitude,
    midpoint,
    round_up,
    squared_modulus,
)
from certsync.linalg.cholesky import Factor, cholesky
from certsync.linalg.form import HermitianForm
from certsync.linalg.rows import Rows


@dataclass(frozen=True, eq=False)
class EnclosedForm:
    """An exact matrix M whose terms lie within these radii of those of `form`.

    The weights are exact.
    """

    form: HermitianForm
    data_radius: RealArray | float = 0.0
    diagonal_radius: RealArray | float = 0.0
    coupling_radius: RealArray | float = 0.0

    def products(self, x: ComplexArray) -> tuple[Ball, Ball]:
        """Enclosures of Mx, and of x*Mx within each connected component."""
        form, rows, analysis = self.form, self.form.rows, self.form.analysis
        n, own_column = analysis.n, rows.own_column
        kx = group_sum(self._data * x[rows.column], rows.row, rows.count)
        nx = group_sum(self._coupling * x[rows.column], rows.row, rows.count)
        dx = _ball(form.diagonal, self.diagonal_radius) * x
        spread = self._data.conj() * (kx * form.weights)[rows.row]
        spread += self._coupling.conj() * x[own_column][rows.row]
        mx = group_sum(spread, rows.column, n) + group_sum(nx, own_column, n) + dx
        # Summed as squares: x*(Mx) would inherit the far larger radius of Mx.
        by_row = squared_modulus(kx) * form.weights + 2 * (nx * x[own_column].conj()).real
        by_variable = group_sum(by_row, own_column, n) + (dx * x.conj()).real
        return mx, group_sum(by_variable, analysis.components, analysis.n_components)

    def diagonal_below(self, shift: RealArray) -> RealArray | None:
        """A vector d, near -shift, for which M >= Diag(d) exactly on the unpinned variables.

        None if M + Diag(shift) does not factor.
        """
        form = self.form  # `factorization_error` knows the operations of our own kernel alone
        factor = cholesky(form.analysis, form.values, form.diagonal + shift, lapack=False)
        if factor is None:
            return None
        free = np.isfinite(shift)
        shift = np.where(free, shift, 0)
        assembled = np.abs(self.form.values[self.form.analysis.diagonal])
        two_additions = 3 * UNIT * (assembled + np.abs(self.form.diagonal) + np.abs(shift))
        error = round_up(self._assembly_error + factorization_error(factor, free) + two_additions)
        return below(-enclose(shift) - error)

    @cached_property
    def _data(self) -> Ball:
        return _ball(self.form.data, self.data_radius)

    @cached_property
    def _coupling(self) -> Ball:
        coupling = self.form.coupling
        return _ball(0 * self.form.data if coupling is None else coupling, self.coupling_radius)

    @cached_property
    def _assembly_error(self) -> RealArray:
        """Row sums of |M - values - Diag(diagonal)|.

        An element of row i sums at most c products and 2c couplings, where c counts the entries
        of K in column i, and a product carries under five roundings.
        """
        rows, n = self.form.rows, self.form.analysis.n
        weights = np.abs(self.form.weights)

        def gram(left: RealArray, right: RealArray) -> RealArray:
            by_row = group_sum(right, rows.row, rows.count) * weights
            return group_sum(left * by_row[rows.row], rows.column, n)

        def coupled(size: RealArray) -> RealArray:
            return group_sum(size, rows.column, n) + group_sum(size, rows.own_column[rows.row], n)

        size, radius = magnitude(self._data), self._data.radius
        from_radii = gram(size, radius) + gram(radius, size) + coupled(self._coupling.radius)
        terms = np.bincount(rows.column, minlength=n) * (1 if self.form.coupling is None else 3)
        total = gram(size, size) + coupled(magnitude(self._coupling))
        error = from_radii + self.diagonal_radius + (terms + 6) * UNIT * total
        return round_up(error, 8 * len(size))


def form_of(
    rows: Rows, data: Numbers, weights: RealArray, diagonal: Numbers, coupling: Numbers = None
) -> tuple[HermitianForm, EnclosedForm | None]:
    """The form with these terms and, if its data are balls, its enclosure."""
    form = HermitianForm(rows, midpoint(data), weights, midpoint(diagonal), midpoint(coupling))
    if not isinstance(data, Ball):
        return form, None
    radii = (0.0 if x is None else enclose(x).radius for x in (data, diagonal, coupling))
    return form, EnclosedForm(form, *radii)


def factorization_error(factor: Factor, free: BoolArray) -> RealArray:
    """Row sums of |LL* - A| on the unpinned variables, for the matrix A that was factored.

    An element of row i is A's, less c complex products, times a rounded reciprocal square root,
    where c counts the entries left of L's diagonal in that row. So its error is at most
    (c + 8) u (|L||L|*), to first order (Higham, Theorem 10.3; `round_up` covers the rest). The
    exact reciprocals of the stored scales are taken as L's diagonal.
    """
    analysis = factor.analysis
    kept = free[analysis.order]
    size = np.abs(factor.lower)
    size[analysis.start[:-1][kept]] **= -1
    size[~kept[analysis.row]] = 0
    by_column = group_sum(size, analysis.column, analysis.n)
    by_row = group_sum(size * by_column[analysis.column], analysis.row, analysis.n)
    # An underflow in scaling a column is magnified by its pivot, and none exceeds the largest.
    underflow = 1e-300 * (1 + size.max())
    error = (np.diff(analysis.left_start) + 8) * UNIT * by_row + underflow
    return round_up(error, 4 * analysis.n)[analysis.rank]


def _ball(mid: Numbers, radius: RealArray | float) -> Ball:
    return Ball(mid, np.broadcast_to(radius, mid.shape))
