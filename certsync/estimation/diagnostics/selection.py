"""Which meters to leave out of a linearized fit.

The aim is the least *truncated objective*: that of the meters kept, plus a price for each one left
out. The price is the squared threshold, so leaving out one more meter pays just if its normalized
residual is over the threshold. Every change is checked on the fit as it then is, and lowers that
objective, so the search ends and the meters kept always determine the linearized state.
"""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from certsync._arrays import BoolArray, IntArray, RealArray
from certsync._caching import cached_property
from certsync.errors import SolverError
from certsync.estimation.diagnostics.residuals import Linearization
from certsync.linalg.inverse import Covariance
from certsync.linalg.row_updates import RowUpdates

SAME = 1e-4  # residuals are alike if one explains all but this share of the other's variance
_MOST_BATCHES = 200
_UNTOUCHED = 0.8  # a meter goes only if those before it in its batch leave this share of its gain
# A meter that loses the first share of its redundancy to those left out may be the wrong one in
# their place; a lone one is in doubt only beside a meter that loses the second.
_RIVAL, _CLOSE_RIVAL = 0.02, 0.5
_MOST_RIVALS = 40
_BETTER = 0.1  # by which a swap must lower the truncated objective


@dataclass(frozen=True, eq=False)
class Neighbourhood:
    """A few rows of a fit, as they are with all of them kept. The rest of the fit is implied."""

    residual: RealArray
    covariance: RealArray  # of those residuals
    saved: float  # what leaving out those that are out takes off the objective

    @classmethod
    def of(cls, updates: RowUpdates, rows: IntArray, out: BoolArray) -> "Neighbourhood":
        residual, form = updates.block(rows)
        back = np.flatnonzero(out[rows])
        pulled = np.column_stack([form[back], residual[back]])
        pulls = np.linalg.solve(np.eye(len(back)) + form[np.ix_(back, back)], pulled)
        change = form[:, back] @ pulls
        covariance = np.eye(len(rows)) - form + change[:, :-1]
        return cls(residual - change[:, -1], covariance, float(residual[back] @ pulls[:, -1]))

    def best(self, price: float, least: float, most: int) -> tuple[IntArray, float]:
        """Up to `most` rows to leave out, and what that adds to the truncated objective.

        Each row is tried first in turn, and the worst then follow it. That finds two errors that
        agree, though neither has the largest residual. A row needs the `least` redundancy to go.
        """
        count = len(self.residual)  # of rows, and so of runs: each array below has a row per run
        runs, best, lowest = np.arange(count), np.zeros(0, dtype=np.int64), 0.0
        residual = np.tile(self.residual, (count, 1))
        redundancy = np.tile(self.covariance.diagonal(), (count, 1))
        taken: list[IntArray] = []
        directions: list[RealArray] = []  # orthonormal, as in a `Deflation`
        cost = np.zeros(count)
        for _ in range(most):
            able = redundancy > least
            gain = residual**2 / np.where(able, redundancy, np.inf)
            k = gain.argmax(axis=1) if taken else runs
            taken.append(k)
            cost += np.where(able[runs, k], price - gain[runs, k], np.inf)
            if cost[run := int(cost.argmin())] < lowest:
                best, lowest = np.array([step[run] for step in taken]), float(cost[run])
            column = self.covariance[k] - sum(u * u[runs, k, None] for u in directions)
            scale = np.where(able[runs, k], redundancy[runs, k], np.inf)[:, None] ** -0.5
            directions.append(u := column * scale)
            residual = residual - u * (residual[runs, k, None] * scale)
            redundancy = redundancy - u**2
        return best, lowest


@dataclass(frozen=True, eq=False)
class Selection:
    """The linearized `fit` of all the meters, with those that are `out` left out."""

    fit: Linearization
    out: BoolArray
    removable: BoolArray
    price: float

    @cached_property
    def covariance(self) -> Covariance:
        whole = self.fit.covariance
        spread = whole.of_rows(~self.out) if self.out.any() else whole
        if spread is None:
            raise SolverError("the Jacobian of the meters kept is singular, or too nearly so")
        return spread

    @cached_property
    def residual(self) -> RealArray:
        return self.covariance.residual(self.fit.residual)

    @cached_property
    def gain(self) -> RealArray:
        """Per removable meter, by how much the objective is higher with it than without it."""
        return self._gain(slice(None), self.residual, self.covariance.redundancy)

    def _gain(
        self, rows: IntArray | slice, residual: RealArray, redundancy: RealArray
    ) -> RealArray:
        variance = np.where(self.out[rows], 2 - redundancy, redundancy)
        able = self.removable[rows] & (variance > self.fit.least_redundancy)
        return residual**2 / np.where(able, variance, np.inf)

    def updates(self) -> RowUpdates:
        return RowUpdates(self.covariance.factor, self.fit.residual)

    def _with(self, out: BoolArray) -> "Selection":
        same = np.array_equal(out, self.out)
        return self if same else Selection(self.fit, out, self.removable, self.price)

    def settled(self, least_gain: float) -> "Selection":
        """After batches until no meter gains this much by going, and none that is out fits."""
        selection = self
        for _ in range(_MOST_BATCHES):
            before, selection = selection, selection._after_batch(max(least_gain, self.price))
            if selection is before:
                break
        return selection

    def _after_batch(self, least_gain: float) -> "Selection":
        """The meters that fit again come back, and each that is the worst around it goes."""
        gain, out = self.gain, self.out.copy()
        fitting = np.flatnonzero(out & (gain < self.price))
        changes = [*fitting[np.argsort(gain[fitting])], *self._peaks(least_gain)]
        if not changes:
            return self
        updates = self.updates()
        for k in changes:
            rows = np.array([k])
            residual, form = updates.block(rows)
            now = self._gain(rows, residual, 1 - form[0])[0]
            if now < self.price if out[k] else now > max(self.price, _UNTOUCHED * gain[k]):
                _switch(updates, out, k)
        return self._with(out)

    def _peaks(self, least_gain: float) -> IntArray:
        """Worst first, the meters over this gain that share no variable with a worse one."""
        rows = np.flatnonzero(~self.out & (self.gain > least_gain))
        # Among equals, the most redundant meter explains the residuals by the smallest error.
        rows = rows[np.argsort(-self.gain[rows] * self.covariance.redundancy[rows] ** SAME)]
        entries = self.pattern[rows].tocoo()
        first = np.full(entries.shape[1], len(rows))
        np.minimum.at(first, entries.col, entries.row)
        return np.delete(rows, entries.row[first[entries.col] < entries.row])

    @cached_property
    def pattern(self) -> sp.csr_array:
        """A one for each variable that a row depends on."""
        matrix = self.fit.covariance.factor.matrix
        return sp.csr_array((np.ones(matrix.nnz), matrix.indices, matrix.indptr), matrix.shape)

    @cached_property
    def lost(self) -> RealArray:
        """The share of its redundancy that each removable meter has lost. It is 1 if it is out."""
        before = self.fit.covariance.redundancy
        checked = self.removable & (before > self.fit.least_redundancy)
        left = self.covariance.redundancy / np.where(checked, before, 1)
        return np.where(self.out, 1, np.where(checked, 1 - left, 0))

    def swapped(self, fresh: BoolArray) -> "Selection":
        """With the best choice made in the neighbourhood of each `fresh` meter that is out."""
        out, updates = self.out.copy(), self.updates()
        for rows in self._neighbourhoods(self.out & fresh):
            local, count = Neighbourhood.of(updates, rows, out), int(out[rows].sum())
            chosen, cost = local.best(self.price, self.fit.least_redundancy, count + 1)
            if cost < self.price * count - (1 + SAME) * local.saved - _BETTER:
                wanted = np.isin(np.arange(len(rows)), chosen)
                for k in (*rows[out[rows] & ~wanted], *rows[~out[rows] & wanted]):
                    _switch(updates, out, k)
        return self._with(out)

    def _neighbourhoods(self, centres: BoolArray) -> Iterator[IntArray]:
        """For each centre, the rivals and the meters out that are linked to it, nearest first."""
        rows = np.flatnonzero(self.lost > _RIVAL)
        pattern, seen = self.pattern[rows], set()
        shared = pattern @ pattern.T
        links = shared[centres[rows]] @ shared
        for start, end in zip(links.indptr[:-1], links.indptr[1:], strict=True):
            near = rows[links.indices[start:end]]
            near = np.sort(
                near[np.argsort(-links.data[start:end] * self.lost[near])[:_MOST_RIVALS]]
            )
            if np.count_nonzero(self.lost[near] > _CLOSE_RIVAL) > 1 and near.tobytes() not in seen:
                seen.add(near.tobytes())
                yield near

    def twins(self) -> list[IntArray]:
        """Groups of a meter that is kept, then those that are out and could as well be right.

        The meters of a group check only each other. Those that are out come in order of their fit.
        """
        groups, redundancy = [], self.covariance.redundancy
        out = np.flatnonzero(self.out)
        out = out[np.argsort(self.gain[out])]
        variance = 2 - redundancy[out]
        for k in np.flatnonzero(~self.out & (self.lost >= 1 - SAME)):
            error = np.zeros(len(self.out))
            error[k] = 1
            with_it = redundancy[k] + self.covariance.residual(error)[out] ** 2 / variance
            # The error of this one would have to be at most ten times as large.
            alike = (redundancy[k] <= SAME * with_it) & (with_it * variance >= 0.01)
            if alike.any():
                groups.append(np.append(k, out[alike]))
        return groups


def _switch(updates: RowUpdates, out: BoolArray, k: int) -> None:
    updates.add_weight(k, 1.0 if out[k] else -1.0)
    out[k] = not out[k]
