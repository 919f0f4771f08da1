"""The pattern of a sparse matrix K, laid out so that K*K assembles straight onto its factor."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from certsync._arrays import Array, ComplexArray, IntArray, RealArray
from certsync._caching import cached_property
from certsync.linalg import blocks
from certsync.linalg._jit import kernel
from certsync.linalg.analysis import Analysis, analyse

# K*K is assembled from a table with a place for each product, if that is at most this many times K.
_TABLE_RATIO = 16
_LONG_COLUMN = 24  # a sum of more terms can round by more than the usual allowance


@dataclass(frozen=True, eq=False)
class Rows:
    """Rows with their entries sorted by elimination order; matrices on it are `data` arrays.

    Each row has an *own entry*, singled out. In a grid it is the metered bus.
    """

    analysis: Analysis
    start: IntArray  # row k holds entries start[k] to start[k + 1]
    row: IntArray
    column: IntArray
    rank: IntArray  # analysis.rank[column]
    source: IntArray  # data = csr.data[source]
    own_entry: IntArray  # one entry per row
    # The entries column by column, in elimination order, and where the row of each ends.
    column_start: IntArray
    column_entry: IntArray
    column_end: IntArray

    @cached_property
    def count(self) -> int:
        return len(self.start) - 1

    @cached_property
    def own_column(self) -> IntArray:
        return self.column[self.own_entry].astype(np.intp)

    @cached_property
    def own_position(self) -> IntArray:
        """For each entry, where the analysis stores element (its row's own column, its column)."""
        return self.analysis.locate(self.own_column[self.row], self.column)

    @cached_property
    def long_columns(self) -> tuple[IntArray, IntArray]:
        """The columns that have many entries, and how many each has."""
        counts = np.diff(self.column_start)[self.analysis.rank]
        columns = np.flatnonzero(counts > _LONG_COLUMN)
        return columns, counts[columns]

    def gram(self, data: Array, weights: RealArray) -> Array:
        """The values of K* Diag(weights) K."""
        values = np.zeros(self.analysis.size, dtype=data.dtype)
        if (table := self._product_positions) is not None:
            _gram_by_rows(self.start, table, data, weights, values)
        else:
            work = np.zeros(self.analysis.n, dtype=data.dtype)
            _gram_by_columns(*self._by_column, self.row, data, weights, values, work)
        return values

    def add_block_gram(self, data: RealArray, values: RealArray) -> None:
        """Add J'J, where each entry of J is a real 2 x 2 block."""
        if (table := self._product_positions) is not None:
            blocks.gram_by_rows(self.start, table, data, values)
        else:
            blocks.gram_by_columns(*self._by_column, data, values, np.zeros((self.analysis.n, 4)))

    def multiply_blocks(self, data: RealArray, x: RealArray, *, transposed: bool) -> RealArray:
        """Jx or J'x, where each entry of J is a real 2 x 2 block and x has two columns."""
        if x.shape != (self.count if transposed else self.analysis.n, 2):
            raise ValueError(f"a vector of shape {x.shape} does not fit these rows")
        image = np.zeros((self.analysis.n if transposed else self.count, 2))
        blocks.multiply(self.row, self.column, data, np.ascontiguousarray(x), transposed, image)
        return image

    def mean_squares(self, data: Array, x: Array) -> RealArray:
        """Of each row of Kx, over the columns of x. None is quite 0."""
        total = np.empty(self.count)
        _sum_of_squares(self.start, self.column, data, x, np.empty_like(x[0]), total)
        return total / x.shape[1] + 1e-150

    def entry_pairs(self) -> tuple[IntArray, IntArray]:
        """Each entry, paired with itself and with every earlier entry of its row."""
        entries, first = np.arange(len(self.row)), self.start[self.row].astype(np.intp)
        later = np.repeat(entries, entries - first + 1)
        return later, first[later] + np.arange(len(later)) - np.searchsorted(later, later)

    def to_sparse(self, data: Array) -> sp.csr_array:
        return sp.csr_array((data, (self.row, self.column)), shape=(self.count, self.analysis.n))

    @cached_property
    def _product_positions(self) -> IntArray | None:
        """Where K*K stores the product of each entry with itself and the later ones of its row.

        Short rows assemble several times faster with this table. For long ones it is too large.
        """
        counts = self.start[self.row + 1].astype(np.intp) - np.arange(len(self.row))
        first = np.cumsum(counts) - counts
        if (total := counts.sum()) > _TABLE_RATIO * len(self.row):
            return None
        table, work = np.empty(total, dtype=np.uint32), np.zeros(self.analysis.n, dtype=np.uint32)
        _locate_products(*self._by_column, first, table, work)
        return table

    @cached_property
    def _by_column(self) -> tuple[IntArray, ...]:
        own = (self.column_start, self.column_entry, self.column_end, self.rank)
        return (self.analysis.start, self.analysis.row, *own)


def lay_out(pattern: sp.csr_array, own_column: IntArray, analysis: Analysis | None = None) -> Rows:
    """Lay out a pattern without duplicates whose every row stores its `own_column`.

    A given `analysis` must cover the pattern of K*K.
    """
    m, n = pattern.shape
    if analysis is None:
        ones = sp.csr_array((np.ones(pattern.nnz), pattern.indices, pattern.indptr), shape=(m, n))
        analysis = analyse(ones.T @ ones)
    row = np.repeat(np.arange(m), np.diff(pattern.indptr))
    source = np.argsort(row * n + analysis.rank[pattern.indices], kind="stable")
    column = pattern.indices[source]
    rank = analysis.rank[column]
    own_entry = np.flatnonzero(column == own_column[row])
    if len(own_entry) != m:
        raise ValueError("every row must store its own column once")
    by_column = sp.csr_array((np.arange(len(row)), rank, pattern.indptr), shape=(m, n)).tocsc()
    own = (pattern.indptr, row, column, rank, source, own_entry)
    transposed = (by_column.indptr, by_column.data, pattern.indptr[by_column.indices + 1])
    return Rows(analysis, *(part.astype(np.uint32) for part in own + transposed))


def lay_out_terms(
    row: IntArray, column: IntArray, own_column: IntArray, n: int, analysis: Analysis | None = None
) -> tuple[Rows, IntArray]:
    """Lay out a list of terms, in any order. Also returns the entry that each term adds to."""
    keys, entry = np.unique(row.astype(np.int64) * n + column, return_inverse=True)
    start = np.searchsorted(keys, np.arange(len(own_column) + 1) * n)
    pattern = sp.csr_array((np.ones(len(keys)), keys % n, start), shape=(len(own_column), n))
    rows = lay_out(pattern, own_column, analysis)
    place = np.empty(len(keys), dtype=np.intp)
    place[rows.source] = np.arange(len(keys))
    return rows, place[entry]


@kernel
def _sum_of_squares(
    start: IntArray, column: IntArray, data: Array, x: Array, work: Array, total: RealArray
) -> None:
    for k in range(len(total)):
        for c in range(len(work)):
            work[c] = 0
        for p in range(start[k], start[k + 1]):
            j, entry = column[p], data[p]
            for c in range(len(work)):
                work[c] += entry * x[j, c]
        squares = 0.0
        for c in range(len(work)):
            squares += work[c].real ** 2 + work[c].imag ** 2
        total[k] = squares


@kernel
def _locate_products(
    start: IntArray,
    factor_row: IntArray,
    column_start: IntArray,
    column_entry: IntArray,
    column_end: IntArray,
    rank: IntArray,
    first: IntArray,
    table: IntArray,
    work: IntArray,
) -> None:
    for j in range(len(start) - 1):
        for p in range(start[j], start[j + 1]):
            work[factor_row[p]] = p
        for q in range(column_start[j], column_start[j + 1]):
            at = first[column_entry[q]]
            for p in range(column_entry[q], column_end[q]):
                table[at] = work[rank[p]]
                at += 1


@kernel
def _gram_by_rows(
    start: IntArray, table: IntArray, data: Array, weights: RealArray, values: Array
) -> None:
    at = 0
    for k in range(len(weights)):
        end = start[k + 1]
        for s in range(start[k], end):
            t = data[s] * weights[k]
            for p in range(s, end):
                values[table[at]] += data[p].conjugate() * t
                at += 1


@kernel
def _gram_by_columns(
    start: IntArray,
    factor_row: IntArray,
    column_start: IntArray,
    column_entry: IntArray,
    column_end: IntArray,
    rank: IntArray,
    row: IntArray,
    data: ComplexArray,
    weights: RealArray,
    values: ComplexArray,
    work: ComplexArray,
) -> None:
    for j in range(len(start) - 1):
        for q in range(column_start[j], column_start[j + 1]):
            s = column_entry[q]
            t = data[s] * weights[row[s]]
            for p in range(s, column_end[q]):
                work[rank[p]] += data[p].conjugate() * t
        for p in range(start[j], start[j + 1]):
            values[p] = work[factor_row[p]]
            work[factor_row[p]] = 0.0
