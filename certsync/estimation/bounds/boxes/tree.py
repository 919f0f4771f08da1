"""The boxes that are still open, and the step that narrows, drops or splits one of them."""

import heapq
import math
from itertools import count
from typing import NamedTuple

import numpy as np

from certsync._arrays import ComplexArray, RealArray
from certsync.certificate import UNIQUENESS_RADIUS
from certsync.estimation.bounds.boxes import intervals as iv
from certsync.estimation.bounds.boxes.box import (
    ANGLE,
    MAGNITUDE,
    Box,
    close,
    farthest,
    limit_magnitudes,
)
from certsync.estimation.bounds.boxes.enclosure import blank_enclosure, enclose
from certsync.estimation.bounds.boxes.layout import Layout
from certsync.estimation.bounds.boxes.meters import Meters
from certsync.estimation.bounds.boxes.multipliers import Fit, tighten
from certsync.estimation.bounds.boxes.narrowing import narrow
from certsync.estimation.bounds.region import Region

# In 2-norm. The last tenth is left for the distance at which a list takes two minima for one.
REACH = 0.9 * UNIQUENESS_RADIUS
# Two optima may be nearer than that, as are those that an ammeter leaves across a short branch. So
# only boxes this near are excused, until so many per optimum have been spent on the ones between.
_FINE_REACH, _FINE_BOXES = 0.1 * UNIQUENESS_RADIUS, 100
_GOOD_PROGRESS = 0.15  # a box whose sides shrink by this share on average is not split yet
_CUT = 0.5137  # off the middle, where the best state tends to lie
_THINNEST = 1e-12  # a side that is no wider is not cut


class Visit(NamedTuple):
    """A box that a step could not drop."""

    voltage: ComplexArray  # a guess at its best state
    width: float  # of its widest side
    too_thin: bool  # to be split, so that it stays open as it is


class Tree:
    """Every state of the first box that costs less than `threshold` is in an open box or excused.

    The threshold may be lowered at any time. A state is *excused* if it lies within `REACH` of one
    of the states in `excused`.
    """

    def __init__(self, meters: Meters, layout: Layout, box: Box, threshold: float) -> None:
        self.meters, self.layout, self.threshold = meters, layout, threshold
        self.excused: list[ComplexArray] = []
        self._boxes_within_reach = 0
        self._rows = blank_enclosure(meters, layout.sides, layout.n)
        self._order = count(0, -1)  # among equal bounds the newest goes first
        self._open: list[tuple[float, int, Box]] = []
        self._keep(meters.constant, box)

    def __len__(self) -> int:
        return len(self._open)

    @property
    def bound(self) -> float:
        """No state of the first box costs less, unless it is excused."""
        return min(self._open[0][0], self.threshold) if self._open else self.threshold

    @property
    def reach(self) -> float:
        """A box is dropped now if all of it is this near an excused state."""
        return _FINE_REACH if self._boxes_within_reach < _FINE_BOXES * len(self.excused) else REACH

    def confine(self, region: Region) -> None:
        """Give up the states whose magnitudes lie outside this region."""
        for _, _, box in self._open:
            limit_magnitudes(box, np.array(region.low), np.array(region.high))

    def step(self, deadline: float = math.inf) -> Visit | None:
        """Work on the box of the lowest bound. None if it is dropped."""
        bound, _, box = heapq.heappop(self._open)
        if bound >= self.threshold or not close(box):
            return None
        before = self._widths(box)
        if (fit := self.shrink(box, deadline)) is None:
            return None
        widths, may_turn = self._widths(box), not len(self.layout.framed)
        apart = min((farthest(box, v, may_turn=may_turn) for v in self.excused), default=math.inf)
        if apart < self.reach:
            return None
        if apart < REACH:
            self._boxes_within_reach += 1
        share = iv.down(fit.least * fit.least)
        room = iv.down(self.threshold - self.meters.constant)
        bound = max(bound, iv.down(self.meters.constant + iv.down(share * room)))
        moving, too_thin = before > _THINNEST, not widths.max() > _THINNEST
        progress = np.log(before[moving] / (widths[moving] + _THINNEST))
        if too_thin or progress.sum() > _GOOD_PROGRESS * len(progress):
            self._keep(bound, box)
        else:
            self._split(bound, box, self._side_to_cut(widths, fit))
        logs = np.clip(fit.point[:-2:2], -box[MAGNITUDE, -1, :-1], box[MAGNITUDE, :-1, -1])
        return Visit(np.exp(logs + 1j * fit.point[1:-2:2]), float(widths.max()), too_thin)

    def shrink(self, box: Box, deadline: float = math.inf) -> Fit | None:
        """Steps 1 to 3, in place. None if no state of the box is under the threshold."""
        most = iv.up(math.sqrt(max(iv.up(self.threshold - self.meters.constant), 0.0)))
        if not (narrow(self.meters, box, most) and close(box)):
            return None
        enclose(self.meters, box, most, self._rows)
        fit = tighten(self._rows, box, deadline)
        return None if fit.least > 1 or not close(box) else fit

    def _keep(self, bound: float, box: Box) -> None:
        heapq.heappush(self._open, (bound, next(self._order), box))

    def _widths(self, box: Box) -> RealArray:
        plane, i, j = self.layout.sides.T
        return box[plane, i, j] + box[plane, j, i]

    def _split(self, bound: float, box: Box, side: int) -> None:
        plane, i, j = self.layout.sides[side]
        low, high = -box[plane, j, i], box[plane, i, j]
        upper, cut = box.copy(), low + _CUT * (high - low)
        box[plane, i, j], upper[plane, j, i] = cut, -cut
        self._keep(bound, upper)
        self._keep(bound, box)

    def _side_to_cut(self, widths: RealArray, fit: Fit) -> int:
        """The one that causes most of the rows' errors, with some favour to wide ones.

        An error counts half by its size against its sigma, and half by its cost in line (2).
        """
        layout, rows, meters = self.layout, self._rows, len(self.meters.kind)
        error, own_share = rows.error[:meters], np.nan_to_num(rows.own_share[:meters])
        size = error / (error + rows.spread[:meters] + 1e-9)
        cost = np.nan_to_num(error * np.abs(fit.multipliers[:meters]))
        harm = size / size.sum() + cost / (cost.sum() + 1e-300)
        far = widths[layout.far_sides]
        far[ANGLE] = np.minimum(far[ANGLE], 2)
        cause = layout.size * far * far.sum(axis=0)
        total = np.bincount(layout.row, cause.sum(axis=0), meters) + 1e-300
        cause *= (harm * (1 - own_share) / total)[layout.row]
        blame = np.bincount(layout.own_side, harm * own_share, len(widths))
        blame += np.bincount(layout.far_sides.ravel(), cause.ravel(), len(widths))
        return int(np.argmax(np.where(widths > _THINNEST, (blame + 1e-12) * np.sqrt(widths), -1)))
