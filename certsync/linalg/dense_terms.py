"""The two ways in which a dense C*C is held: by the edges of a matrix H, or by a dense C.

Both multiply through the residuals Cx, as a sparse form does. The assembled `gram` would lose a
small |Cx|^2 to cancellation, so it serves only to be factored and to steer iterations.
"""

import math

import numpy as np
import scipy.sparse as sp

from certsync._arrays import Array, BoolArray, ComplexArray, IntArray, RealArray
from certsync._caching import cached_property
from certsync.linalg._jit import kernel
from certsync.linalg.analysis import Connectivity
from certsync.linalg.form import Squares

_TILE = 32
_NEGLIGIBLE = 1e-150  # the square of a lighter edge underflows; H has an entry above 1e-60


class Edges:
    """The C that has a row (w e_i - h e_j) / sqrt(w), with w = |h|, for each h = H_ij, i < j.

    C is never formed: C*C is -H off its diagonal, and has the sums of the weights w on it. The rows
    of one i count as one, whose residual and whose absolute sum are the 2-norms of theirs. By
    Cauchy-Schwarz, an allowance that is drawn from those covers the one for the separate rows.
    """

    def __init__(self, gram: ComplexArray) -> None:
        """Takes over `gram`, which is -H with a zero diagonal."""
        n = self.longest_sum = len(gram)
        self.assembly_additions = _TILE + n // _TILE  # that one term of a degree passes through
        self.degrees, squares, of_gram = np.zeros((3, n))
        count, self._lightest = _edge_sums(gram, self.degrees, squares, of_gram)
        np.fill_diagonal(gram, self.degrees)
        self.gram, self.shape = gram, (count, n)
        # Bounds on the absolute row sums of C and of C*C, by real and imaginary parts
        self.row_sums: tuple[RealArray, RealArray] = np.sqrt(squares), of_gram

    @cached_property
    def connectivity(self) -> Connectivity:
        count, n = self.shape
        if 2 * count > (n - 1) * (n - 2):  # more edges than any graph in two parts has
            return Connectivity(np.zeros(n, int))
        return _connectivity((self.gram != 0) | np.eye(n, dtype=bool))

    def squares(self) -> Squares:
        return Squares(self.shape[0], 2 * self._lightest, 0.0, self.degrees, self.degrees)

    def products(self, x: ComplexArray) -> tuple[Array, ComplexArray]:
        """The residuals, and C*Cx."""
        if x.shape != self.degrees.shape:
            raise ValueError(f"expected a vector of length {self.shape[1]}, got shape {x.shape}")
        squares, image = np.empty(len(x)), np.zeros(len(x), complex)
        _edge_products(self.gram, x, squares, image)
        return np.sqrt(squares), image

    def objective(self, x: ComplexArray) -> float:
        """|Cx|^2, for a vector or a matrix."""
        columns = np.array(x.T, ndmin=2, order="C")
        return math.fsum(float((self.products(column)[0] ** 2).sum()) for column in columns)

    def jacobian_gram(self, x: ComplexArray, residual: Array) -> RealArray:
        """Turned by the phase of either end, a residual changes at the rate sqrt(w) at any x."""
        laplacian = -np.abs(self.gram)
        np.fill_diagonal(laplacian, self.degrees)
        return laplacian

    def to_sparse(self) -> sp.csr_array:
        first, second = np.nonzero(np.triu(self.gram != 0, 1))
        return edge_rows(first, second, -self.gram[first, second], len(self.gram))


class DenseRows:
    """A C that is mostly filled. The *hub* of a row is its largest entry."""

    def __init__(self, matrix: ComplexArray) -> None:
        self._matrix, self.shape = matrix, matrix.shape
        self.longest_sum = sum(matrix.shape)  # down a column of C, then along a row of the factor
        self.assembly_additions = len(matrix)

    @cached_property
    def gram(self) -> ComplexArray:
        from scipy.linalg.blas import zherk

        half = zherk(1.0, self._matrix.T).T
        return np.asarray(half + np.tril(half, -1).conj().T)

    @cached_property
    def connectivity(self) -> Connectivity:
        return _connectivity(self._matrix != 0)

    @cached_property
    def row_sums(self) -> tuple[RealArray, RealArray]:
        """Bounds on the absolute row sums of C and of C*C, by real and imaginary parts."""
        sizes = np.abs(self._matrix.real) + np.abs(self._matrix.imag)
        of_rows = sizes.sum(axis=1)
        return of_rows, of_rows @ sizes

    def squares(self) -> Squares:
        entries, ties = np.abs(self._matrix) ** 2, np.abs(self.gram)
        np.fill_diagonal(ties, 0)
        of_rows, counts = entries.sum(axis=1), np.count_nonzero(entries, axis=1)
        return Squares.of(of_rows[counts > 0], counts[counts > 0], entries.sum(0), ties.sum(1))

    def products(self, x: ComplexArray) -> tuple[Array, ComplexArray]:
        """Cx and C*Cx."""
        residual = self._matrix @ x
        return residual, (self._matrix.T @ residual.conj()).conj()

    def objective(self, x: ComplexArray) -> float:
        """|Cx|^2, for a vector or a matrix."""
        residual = self._matrix @ x
        return float(np.vdot(residual, residual).real)

    def jacobian_gram(self, x: ComplexArray, residual: Array) -> RealArray:
        jacobian = self._matrix * x
        jacobian[np.arange(len(residual)), self._hubs] -= residual
        parts = np.vstack([jacobian.real, jacobian.imag])
        return parts.T @ parts

    def to_sparse(self) -> sp.csr_array:
        return sp.csr_array(self._matrix)

    @cached_property
    def _hubs(self) -> IntArray:
        return np.abs(self._matrix).argmax(axis=1)


DenseTerms = Edges | DenseRows


def edge_rows(first: IntArray, second: IntArray, h: ComplexArray, n: int) -> sp.csr_array:
    """The C of `Edges`, for the nonzero entries h = H[first, second] above the diagonal."""
    root, rows = np.sqrt(np.abs(h)), np.tile(np.arange(len(h)), 2)
    entries = np.concatenate([root, -h / root]), (rows, np.concatenate([first, second]))
    return sp.csr_array(entries, shape=(len(h), n))


def negated_links(h: ComplexArray) -> tuple[ComplexArray, float, float]:
    """-(H + H*) / 2 with a zero diagonal, and the largest moduli in H - H* and in H."""
    links = np.empty_like(h)
    asymmetry, largest = _negated_links(h, links)
    np.fill_diagonal(links, 0)
    return links, math.sqrt(asymmetry), math.sqrt(largest)


def _connectivity(pattern: BoolArray) -> Connectivity:
    """Columns are connected if a row has an entry in both."""
    components, count = np.full(pattern.shape[1], -1), 0
    unseen = np.ones(len(pattern), bool)
    while components.min() < 0:
        reached = components.argmin(axis=0, keepdims=True)
        components[reached] = count
        while len(reached) and components.min() < 0:
            rows = unseen & pattern[:, reached].any(axis=1)
            unseen &= ~rows
            reached = np.flatnonzero(pattern[rows].any(axis=0) & (components < 0))
            components[reached] = count
        count += 1
    return Connectivity(components)


@kernel
def _negated_links(h: ComplexArray, links: ComplexArray) -> tuple[float, float]:
    """By tiles, so that the mirror image stays in the cache."""
    n, asymmetry, largest = len(h), 0.0, 0.0
    for top in range(0, n, _TILE):
        for left in range(top, n, _TILE):
            for i in range(top, min(top + _TILE, n)):
                for j in range(max(left, i), min(left + _TILE, n)):
                    a, b = h[i, j], h[j, i].conjugate()
                    real, imag = -0.5 * (a.real + b.real), -0.5 * (a.imag + b.imag)
                    links[i, j], links[j, i] = complex(real, imag), complex(real, -imag)
                    asymmetry = max(asymmetry, (a - b).real ** 2 + (a - b).imag ** 2)
                    largest = max(largest, max(a.real**2 + a.imag**2, b.real**2 + b.imag**2))
    return asymmetry, largest


@kernel
def _edge_sums(
    links: ComplexArray, degrees: RealArray, squares: RealArray, of_gram: RealArray
) -> tuple[int, float]:
    """Also the number of edges and the least weight. The degrees go by runs, as below.

    An edge's row has entries of sizes sqrt(w) and `ratio` sqrt(w).
    """
    n, count, lightest = len(links), 0, np.inf
    pending = np.zeros(n)
    for i in range(n):
        square, own = 0.0, 0.0
        for left in range(i + 1, n, _TILE):
            run = 0.0
            for j in range(np.uint64(left), np.uint64(min(left + _TILE, n))):
                h = links[i, j]
                size = abs(h.real) + abs(h.imag)
                if size == 0:
                    continue
                w = np.sqrt(h.real * h.real + h.imag * h.imag) if size > _NEGLIGIBLE else abs(h)
                count, lightest, ratio = count + 1, min(lightest, w), size / w
                run += w
                pending[j] += w
                square += (1 + ratio) * (w + size)
                own += w + size
                of_gram[j] += ratio * (w + size)
            degrees[i] += run
        squares[i] = square
        of_gram[i] += own
        _flush(i, pending, degrees)
    return count, lightest


@kernel
def _edge_products(
    gram: ComplexArray, x: ComplexArray, squares: RealArray, image: ComplexArray
) -> None:
    """Each difference t = w x_i - h x_j is taken before any sum, so no large sums cancel.

    The sums go by runs of `_TILE` terms. In one long run, equal terms would all round one way.
    """
    n = len(x)
    pending = np.zeros(n, np.complex128)
    for i in range(n):
        links, own = gram[i], x[i]
        square, total = 0.0, 0j
        for left in range(i + 1, n, _TILE):
            run_square, run_total = 0.0, 0j
            for j in range(np.uint64(left), np.uint64(min(left + _TILE, n))):
                w = np.sqrt(links[j].real * links[j].real + links[j].imag * links[j].imag)
                inverse = 1.0 / max(w, _NEGLIGIBLE)
                t = complex(w * own.real, w * own.imag) + links[j] * x[j]
                turn = complex(t.real * inverse, t.imag * inverse)
                run_square += t.real * turn.real + t.imag * turn.imag
                run_total += t
                pending[j] += links[j].conjugate() * turn
            square += run_square
            total += run_total
        squares[i] = square
        image[i] += total
        _flush(i, pending, image)


@kernel
def _flush(row: int, pending: Array, totals: Array) -> None:
    """After each run of rows, and after the last row, add what is pending to the totals."""
    if row % _TILE == 0 or row == len(totals) - 1:
        for j in range(len(totals)):
            totals[j] += pending[j]
            pending[j] = 0
