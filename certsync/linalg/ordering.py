"""A minimum degree order for graphs whose Cholesky factor is largely dense.

QDLDL gives its order only together with a numeric factor. For a random graph that scalar
factorization costs more than all the rest of a solve, so such graphs are eliminated here, on an
adjacency matrix of bits.
"""

import numpy as np
import scipy.sparse as sp

from certsync._arrays import Array, IntArray
from certsync.linalg._jit import kernel

_SIZES = range(500, 30_000)  # QDLDL is quick below these, and above them the bits pass 100 MB
_ONE = np.uint64(1)


def likely_to_fill(edges: sp.csc_array) -> bool:
    """Whether a graph with many cycles has two fifths of its vertices equally far from one.

    Each such level separates the graph. Grids and meshes have narrow ones, and so sparse factors.
    `edges` holds each edge once. A wrong answer costs time, and nothing else.
    """
    n = edges.shape[0]
    if n not in _SIZES or edges.nnz < 2 * n:
        return False
    both = edges + edges.T
    return _widest_level(both.indptr.astype(np.intp), both.indices.astype(np.intp)) > 0.4 * n


def minimum_degree(edges: sp.csc_array) -> tuple[IntArray, sp.csc_array]:
    """An elimination order, and the pattern of its factor below the diagonal."""
    n = edges.shape[0]
    first, second = edges.tocoo().coords
    links = np.zeros((n, -(-n // 64)), np.uint64)
    for i, j in (first, second), (second, first):
        np.bitwise_or.at(links, (i, j // 64), _ONE << (j % 64).astype(np.uint64))
    degree = np.bitwise_count(links).sum(axis=1, dtype=np.intp)
    order = _eliminate(links, degree)
    start = np.append(0, np.cumsum(degree[order]))
    row = _later_neighbours(links, order, start[-1])
    return order, sp.csc_array((np.ones(len(row), bool), row, start), shape=(n, n))


@kernel
def _widest_level(start: IntArray, neighbour: IntArray) -> int:
    """Of a breadth-first search from the vertex of highest degree."""
    queue, seen = np.empty(len(start) - 1, np.intp), np.zeros(len(start) - 1, np.bool_)
    queue[0] = 0
    for v in range(len(queue)):
        if start[v + 1] - start[v] > start[queue[0] + 1] - start[queue[0]]:
            queue[0] = v
    seen[queue[0]] = True
    begin, end, widest = 0, 1, 1
    while begin < end:
        level, begin = queue[begin:end], end
        for v in level:
            for w in neighbour[start[v] : start[v + 1]]:
                if not seen[w]:
                    seen[w], queue[end] = True, w
                    end += 1
        widest = max(widest, end - begin)
    return widest


@kernel
def _eliminate(links: Array, degree: IntArray) -> IntArray:
    """The order. Each vertex is left with the `links` and `degree` that it had when it went."""
    n, words = links.shape
    order, live, done = np.empty(n, np.intp), np.ones(n, np.bool_), 0
    while done < n:
        least = n
        for v in range(n):
            if live[v]:
                least = min(least, degree[v])
        clique = least == n - done - 1  # nothing more can fill in
        for v in range(n):
            if not live[v] or degree[v] > least:
                continue
            order[done], live[v] = v, False
            done += 1
            if clique:
                degree[v] = n - done
                continue
            for word in range(words):
                bits = links[v, word]
                while bits:
                    u = 64 * word + _count_ones((bits - _ONE) & ~bits)
                    bits &= bits - _ONE
                    degree[u] = _unite(links[u], links[v]) - 2
                    links[u, u // 64] ^= _ONE << np.uint64(u % 64)
                    links[u, v // 64] ^= _ONE << np.uint64(v % 64)
    return order


@kernel
def _unite(bits: Array, others: Array) -> int:
    """Add the others to these bits, and count them all."""
    total = 0
    for word in range(len(bits)):
        bits[word] |= others[word]
        total += _count_ones(bits[word])
    return total


@kernel
def _count_ones(bits: np.uint64) -> np.intp:
    """The compiler knows this sum by halves, and makes one instruction of it."""
    bits -= (bits >> _ONE) & np.uint64(0x5555555555555555)
    pairs = np.uint64(0x3333333333333333)
    bits = (bits & pairs) + ((bits >> np.uint64(2)) & pairs)
    bits = (bits + (bits >> np.uint64(4))) & np.uint64(0x0F0F0F0F0F0F0F0F)
    return np.intp((bits * np.uint64(0x0101010101010101)) >> np.uint64(56))


@kernel
def _later_neighbours(links: Array, order: IntArray, count: int) -> IntArray:
    """For each vertex in `order`, the places in it of its neighbours that come later."""
    row, at = np.empty(count, np.int32), 0
    for j in range(len(order)):
        bits = links[order[j]]
        for i in range(j + 1, len(order)):
            if (bits[order[i] >> 6] >> np.uint64(order[i] & 63)) & _ONE:
                row[at] = i
                at += 1
    return row
