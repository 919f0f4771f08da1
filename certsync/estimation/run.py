"""A run of snapshots that are known in advance, which can share more than they could in turn."""

from collections import deque
from collections.abc import Sequence
from contextlib import suppress
from itertools import islice

from certsync.errors import CertsyncError
from certsync.estimation.bounds.evidence import Evidence
from certsync.estimation.bounds.stacked import may_be_repeated, with_margin
from certsync.estimation.estimate import concluded, fitter_for
from certsync.estimation.estimator import Estimator
from certsync.estimation.fitting import Fit, Fitter
from certsync.estimation.observability.determined import require_observable
from certsync.estimation.problem.stack import may_be_stacked
from certsync.estimation.problem.wls import WlsProblem
from certsync.estimation.results import Estimate
from certsync.estimation.solve.search import timed
from certsync.estimation.solve.together import follow_together
from certsync.grid.measurements import Measurements, meters_on

# A larger stack saves no more of Python's time, and no longer fits the processor's cache.
_MOST_COPIES, _MOST_NODES = 32, 6000
# A stack cannot improve its multipliers on the way, so one this large gets them with a margin.
_MANY_COPIES = 8
_LEAST_FILLED = 6  # a stack costs about as much as one in so many of its snapshots would alone


class Run(Estimator):
    """An estimator that is told its snapshots in advance, and works several of them ahead.

    All their meters are analysed at once. Where an estimator would take its shortcut, a stack of
    snapshots takes it together, and those that it leaves in doubt are estimated as usual.
    """

    def expect(self, snapshots: Sequence[Measurements]) -> None:
        self._waiting = deque(snapshots)
        self._has_margin = False
        self._ready: deque[tuple[Fitter, Fit] | None] = deque()  # for the first of those waiting
        # A stack of a new size is laid out anew, and must serve twice to be worth that.
        most = min(_MOST_COPIES, _MOST_NODES // self.network.n_nodes, len(snapshots) // 2)
        self._copies = 2 ** (max(most, 1).bit_length() - 1)
        places = None
        for meters in snapshots:
            with suppress(CertsyncError):  # it is raised again in its turn
                meters = meters_on(self.network, meters)
                before, places = places, (meters.kind.tobytes(), meters.site.tobytes())
                if places != before:
                    self._layout.add(meters.kind, meters.site)

    def next(self) -> Estimate:
        """The next snapshot's estimate. It raises what `estimate` would raise."""
        meters = self._waiting.popleft()
        if not self._ready and (last := self._evidence_to_repeat()):
            self._work_ahead([meters, *islice(self._waiting, self._copies - 1)], last)
        if not (self._ready and (ready := self._ready.popleft())):
            return self.estimate(meters)
        result = concluded(*ready, self._settings)
        self._misses = 0
        if not result.removed:
            self._last = result.voltage.copy()
        return result

    def _evidence_to_repeat(self) -> Evidence | None:
        """That of the last estimate, if a stack may follow it and is worth its cost."""
        request = self._settings.request
        too_few = self._copies == 1 or len(self._waiting) < self._copies // _LEAST_FILLED
        if too_few or self._last is None:
            return None
        if request.prove or request.extra_starts or request.exhaustive:
            return None
        last = request.previous[0]
        whole = last is not None and last.problem.network is self.network
        if not (last and whole and may_be_stacked(last.problem) and may_be_repeated(last)):
            return None
        if self._copies >= _MANY_COPIES and not self._has_margin:
            last, self._has_margin = with_margin(last), True
            self._lend((last,))
        return last

    def _work_ahead(self, snapshots: list[Measurements], last: Evidence) -> None:
        seconds = {"setup": 0.0, "start": 0.0}
        with timed(seconds, "setup"):
            posed = [self._pose(meters, last) for meters in snapshots]
        problems = [each[1] for each in posed if each]
        if len(problems) <= self._copies // _LEAST_FILLED:
            self._ready.extend([None] * len(posed))
            return
        assert self._last is not None
        start, request = self.network.to_nodes(self._last), self._settings.request
        results = iter(follow_together(problems, self._copies, request, seconds, last, start))
        share = {stage: spent / len(problems) for stage, spent in seconds.items()}
        for each in posed:
            if each is None or (found := next(results)) is None:
                self._ready.append(None)
                continue
            fitter, problem = each
            fitter.seconds.update(share)
            fitter.iterations += found.iterations
            self._ready.append((fitter, Fit(fitter.reduction, problem, found)))

    def _pose(self, meters: Measurements, last: Evidence) -> tuple[Fitter, WlsProblem] | None:
        """None for a snapshot that is faulty, unobservable, or cannot share a stack with `last`."""
        try:
            fitter = fitter_for(self.network, meters, self._settings, self._layout)
            if fitter.reduction.part is not None:
                return None
            problem = fitter.reduction.pose(fitter.magnitudes, fitter.layout)
            require_observable(problem)
        except Exception:  # it is raised again in its turn, and blames no other snapshot
            return None
        alike = problem.indexing.shares_pattern(last.problem.indexing)
        return (fitter, problem) if alike and may_be_stacked(problem) else None
