"""Symbolic analysis: everything about a sparse Cholesky factor that depends on the pattern."""

from dataclasses import dataclass

import numpy as np
import qdldl
import scipy.sparse as sp

from certsync._arrays import Array, IntArray
from certsync._caching import cached_property
from certsync.errors import SolverError
from certsync.linalg.ordering import likely_to_fill, minimum_degree

LAPACK_SPEEDUP = 12  # about how many of its operations take the time of one of a sparse kernel's
_LEAST_TAIL = 256


class Connectivity:
    """How the variables of a matrix fall into connected components, which are numbered from 0."""

    def __init__(self, components: IntArray) -> None:
        self.components = components

    @cached_property
    def n(self) -> int:
        return len(self.components)

    @cached_property
    def n_components(self) -> int:
        return int(self.components.max()) + 1

    @cached_property
    def _equal_components(self) -> IntArray | None:
        """A row with the variables of each component, if all have as many."""
        if np.ptp(np.bincount(self.components)):
            return None
        return np.argsort(self.components, kind="stable").reshape(self.n_components, -1)

    def largest_per_component(self, score: Array) -> IntArray:
        """The variable of highest score in each component, in the components' order."""
        if self.n_components == 1:
            return score.argmax(axis=0, keepdims=True)
        if (members := self._equal_components) is not None:
            return members[np.arange(len(members)), score.take(members).argmax(axis=1)]
        order = np.lexsort((-score, self.components))
        return order[np.searchsorted(self.components[order], np.arange(self.n_components))]


@dataclass(frozen=True, eq=False)
class Analysis(Connectivity):
    """An elimination order and the pattern of the lower factor L in that order.

    A matrix is a plain array of `values` on this pattern: by columns, each diagonal entry first,
    zero where L fills in. Vectors keep the caller's numbering. Indices are unsigned, which spares
    the kernels a test for negative ones.
    """

    order: IntArray  # order[j] is the variable eliminated j-th
    rank: IntArray  # its inverse
    start: IntArray  # column j holds entries start[j] to start[j + 1]
    row: IntArray
    # The entries left of the diagonal, row by row: where each is, and where its column ends.
    left_start: IntArray
    left_entry: IntArray
    left_end: IntArray

    @cached_property
    def n(self) -> int:
        return len(self.order)

    @cached_property
    def size(self) -> int:
        return len(self.row)

    @cached_property
    def column(self) -> IntArray:
        return np.repeat(np.arange(self.n, dtype=np.uint32), np.diff(self.start))

    @cached_property
    def diagonal(self) -> IntArray:
        """The entry that holds each variable's diagonal element."""
        return self.start[self.rank].astype(np.intp)

    @cached_property
    def components(self) -> IntArray:  # type: ignore[override]
        """The connected component of each variable: its tree in the elimination forest."""
        root = self.row[np.minimum(self.start[:-1] + 1, self.start[1:] - 1)]
        while not np.array_equal(root, above := root[root]):
            root = above
        return np.unique(root, return_inverse=True)[1][self.rank]

    @cached_property
    def head(self) -> int:
        """How many columns are best factored entry by entry. The rest, the *tail*, go to LAPACK."""
        if self.size < _LEAST_TAIL**2 // 2:
            return self.n
        counts, tail = np.diff(self.start).astype(float), np.arange(self.n, 0.0, -1)
        saved = np.cumsum(counts[::-1] ** 2)[::-1] - tail**3 / (3 * LAPACK_SPEEDUP) - 8 * tail**2
        best = int(saved.argmax())
        return best if saved[best] > 0 and tail[best] >= _LEAST_TAIL else self.n

    @cached_property
    def has_long_rows(self) -> bool:
        """Whether the factor has a tail, or is not small and fills a quarter of its triangle."""
        return self.head < self.n or (self.n >= 64 and 8 * self.size > self.n**2)

    def locate(self, first: IntArray, second: IntArray) -> IntArray:
        """The entry that stores element (first, second) or its mirror image."""
        i, j = self.rank[first].astype(np.int64), self.rank[second].astype(np.int64)
        keys = self.column.astype(np.int64) * self.n + self.row
        return np.searchsorted(keys, np.minimum(i, j) * self.n + np.maximum(i, j)).astype(np.uint32)

    def to_sparse(self, values: Array) -> sp.csr_array:
        """The Hermitian matrix with these values, in the caller's numbering."""
        stored = np.flatnonzero(values != 0)
        rows, columns = self.order[self.row[stored]], self.order[self.column[stored]]
        values = np.where(rows == columns, values[stored].real / 2, values[stored])
        half = sp.csr_array((values, (rows, columns)), shape=(self.n, self.n))
        return sp.csr_array(half + half.conj().T)


def analyse(graph: sp.sparray) -> Analysis:
    """Analyse the symmetric pattern of `graph`."""
    n = graph.shape[0]
    edges = sp.triu(graph, 1, format="csc")
    edges = sp.csc_array((np.ones(edges.nnz), edges.indices, edges.indptr), shape=(n, n))
    order, strict = minimum_degree(edges) if likely_to_fill(edges) else _by_qdldl(edges)

    start = strict.indptr + np.arange(n + 1)
    row = np.insert(strict.indices, strict.indptr[:-1], np.arange(n))
    entries = np.delete(np.arange(len(row), dtype=np.uint32), start[:-1])
    by_row = sp.csc_array((entries, strict.indices, strict.indptr), shape=(n, n)).tocsr()
    ends = start[1:].astype(np.uint32)[by_row.indices]
    parts = (order, np.argsort(order), start, row, by_row.indptr, by_row.data, ends)
    return Analysis(*(part.astype(np.uint32, copy=False) for part in parts))


def _by_qdldl(edges: sp.csc_array) -> tuple[IntArray, sp.csc_matrix]:
    """The AMD order, and the pattern of its factor below the diagonal."""
    degree = edges.sum(axis=0) + edges.sum(axis=1)
    dominant = sp.csc_matrix(sp.diags_array(degree + 2.0**-10) - edges)
    strict, _, order = qdldl.Solver(dominant, upper=True).factors()
    if fault := _fault(edges, order, strict):
        from importlib.metadata import version

        raise SolverError(
            f"qdldl {version('qdldl')} with NumPy {np.__version__} gave {fault}, so no result "
            "could be trusted; run: pip install --upgrade --force-reinstall qdldl"
        )
    return order, strict


def _fault(edges: sp.csc_array, order: IntArray, strict: sp.csc_matrix) -> str | None:
    """What is wrong with an elimination order and its factor's pattern below the diagonal.

    The kernels index without checks and drop what the pattern has no place for, so a fault here
    would factor another matrix and prove a false bound. The right pattern is the only one whose
    every column holds just its own edges and what its children in the elimination tree pass on.
    """
    n = edges.shape[0]
    if order.dtype.kind not in "iu" or not np.array_equal(np.sort(order), np.arange(n)):
        return "an ordering that is not a permutation"

    start, row = strict.indptr, strict.indices.astype(np.int64)
    counts = np.diff(start)
    if len(counts) != n or start[0] != 0 or start[-1] != len(row) or (counts < 0).any():
        return "a malformed pattern"
    column = np.repeat(np.arange(n), counts)
    stored = column * n + row
    if not ((column < row) & (row < n)).all() or (stored[1:] <= stored[:-1]).any():
        return "a malformed pattern"

    rank = np.empty(n, dtype=np.int64)
    rank[order] = np.arange(n)
    i, j = rank[edges.indices], np.repeat(rank, np.diff(edges.indptr))
    parent = row[start[column]]
    fill = (parent * n + row)[row != parent]
    needed = np.sort(np.concatenate([np.minimum(i, j) * n + np.maximum(i, j), fill]))
    if not np.array_equal(needed[np.diff(needed, prepend=-1) > 0], stored):
        return "a pattern that is not that of the graph and its fill"
    return None
