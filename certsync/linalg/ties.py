"""Variables that equations in their differences force to be equal, found without elimination."""

import numpy as np

from certsync._arrays import BoolArray, IntArray
from certsync.linalg._jit import kernel

_PASSES = 8  # over the rows; a chain of ties can need one for each of its links


def tied_classes(
    start: IntArray, column: IntArray, own: IntArray, used: BoolArray, n: int
) -> IntArray:
    """A number from 0 for each of n variables, shared only by variables that must be equal.

    Row k, if it is `used`, says that a sum of nonzero multiples of x[own[k]] - x[j] is 0, where j
    runs over `column[start[k] : start[k + 1]]`. Once all but one of those differences are known
    to vanish, so does the last. Rows of one difference are all taken into account, but others may
    imply more than is found.
    """
    label = np.arange(n)
    rows = (np.asarray(part, dtype=np.uint32) for part in (start, column, own))
    _tie(*rows, np.flatnonzero(used), label)
    return (np.cumsum(label == np.arange(n)) - 1)[label]


@kernel
def _tie(
    start: IntArray, column: IntArray, own: IntArray, waiting: IntArray, parent: IntArray
) -> None:
    """Union-find. At the end, each variable's parent is the first of its class."""
    count = len(waiting)
    for _ in range(_PASSES):
        left = 0
        for k in waiting[:count]:
            home, outside, other = _root(parent, np.int64(own[k])), 0, 0
            for p in range(start[k], start[k + 1]):
                root = _root(parent, np.int64(column[p]))
                if root != home:
                    outside, other = outside + 1, root
            if outside == 1:
                parent[max(home, other)] = min(home, other)
            elif outside:
                waiting[left], left = k, left + 1
        count = left
    for i in range(len(parent)):
        parent[i] = parent[parent[i]]


@kernel
def _root(parent: IntArray, i: int) -> int:
    while parent[i] != i:
        parent[i] = parent[parent[i]]
        i = parent[i]
    return i
