"""One estimate after another, on one network."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from typing import Self, get_args

import numpy as np

from certsync._arguments import check_arguments
from certsync._arrays import ComplexArray
from certsync.certificate import default_tolerance
from certsync.errors import InputError
from certsync.estimation.bounds.evidence import Evidence
from certsync.estimation.bounds.region import USUAL, within
from certsync.estimation.bounds.request import TESTS, Request
from certsync.estimation.estimate import Settings, estimate_with
from certsync.estimation.problem.layout import Layout
from certsync.estimation.problem.solution import node_state
from certsync.estimation.problem.wls import Magnitudes
from certsync.estimation.results import Estimate
from certsync.estimation.solve.stopping import may_be_followed
from certsync.grid.measurements import Measurements
from certsync.grid.network import Network

_MOST_MISSES = 4


class Estimator:
    """Estimates snapshots in turn, reusing the analysis, the last state and the last multipliers.

    The keywords are those of `estimate`, and so are the states. The last state is only a shortcut:
    unless it leads to the sole optimum among all usual states, and that raises no doubt, the
    snapshot is searched as `estimate` would search it, from `start` if that is given.
    """

    def __init__(
        self,
        network: Network,
        *,
        magnitudes: Magnitudes = "auto",
        prove: bool = False,
        remove_bad_data: bool = False,
        bad_data_threshold: float | None = None,
        start: ComplexArray | None = None,
        tolerance: float | None = None,
        zero_injections: bool = False,
        vm_range: tuple[float, float] | None = None,
        angle_range_degree: float | None = None,
        tests: Sequence[str] = TESTS,
        extra_starts: int = 0,
        partial: bool = False,
        exhaustive: bool = False,
        time_limit: float | None = None,
    ) -> None:
        check_arguments(Estimator.__init__, locals())
        # A wrong setting is refused here, lest it pass for a fault of every snapshot.
        if magnitudes not in get_args(Magnitudes):
            raise InputError(f"magnitudes must be auto, fixed or free, not {magnitudes!r}")
        default_tolerance(0.0, 0.0, tolerance)
        given = None if start is None else node_state(network, start, partial=partial)
        self._start = None if given is None else network.to_buses(given)
        # An unusual start may lead to a better state than any that the shortcut rules out.
        self._may_follow = given is None or within(USUAL, given[~np.isnan(given)])
        self._last: ComplexArray | None = None
        self._layout = Layout(network)
        self._misses = 0  # snapshots in a row on which the last multipliers did not pass
        request = Request(
            prove,
            tolerance,
            vm_range,
            angle_range_degree,
            tuple(tests),
            extra_starts=extra_starts,
            exhaustive=exhaustive,
            time_limit=time_limit,
        )
        self._settings = Settings(
            request, magnitudes, remove_bad_data, bad_data_threshold, zero_injections, partial
        )

    @property
    def network(self) -> Network:
        """Setting another drops all that was worked out for the last one."""
        return self._layout.network

    @network.setter
    def network(self, network: Network) -> None:
        if network is not self.network:
            self._layout, self._last = Layout(network), None
            self._lend(())

    def __copy__(self) -> Self:
        other = object.__new__(type(self))
        vars(other).update(vars(self), _layout=copy(self._layout))
        return other

    def __repr__(self) -> str:
        return f"Estimator({self.network!r})"

    def estimate(self, measurements: Measurements) -> Estimate:
        """The next snapshot's estimate. Its meters need not be those of the last.

        It raises what `estimate` would raise, and can go on with the next snapshot after that.
        """
        check_arguments(Estimator.estimate, locals())
        result = estimate_with(
            self.network, measurements, self._settings, self._start, self._last, self._layout
        )
        self._remember(result.evidence)
        request = self._settings.request
        # Trouble tends to last, and a shortcut that fails is wasted.
        live = result.voltage[(self.network.bus_node >= 0) & ~np.isnan(result.voltage)]
        promising = result.converged and may_be_followed(result.certificate, live, request)
        self._last = result.voltage.copy() if promising and self._may_follow else None
        return result

    def _remember(self, evidence: tuple[Evidence | None, ...]) -> None:
        """Keep the evidence whose multipliers the next snapshot will try first.

        Those that were improved for one snapshot's gaps suit the next worse than their lender's.
        So the lender stays, unless it has failed on its own meters, or several times in a row.
        """
        previous = self._settings.request.previous
        lent = all(each is not None and each.lender is not None for each in evidence)
        self._misses = 0 if lent else self._misses + 1
        alike = len(previous) == len(evidence) and all(map(_differ_by_gaps, previous, evidence))
        if not (lent or (alike and self._misses < _MOST_MISSES)):
            self._lend(tuple(each and (each.lender or each) for each in evidence))

    def _lend(self, evidence: tuple[Evidence | None, ...]) -> None:
        request = replace(self._settings.request, previous=evidence)
        self._settings, self._misses = replace(self._settings, request=request), 0


def _differ_by_gaps(old: Evidence | None, new: Evidence | None) -> bool:
    """Whether one test passed on one range for both, but not with the very same meters."""
    if old is None or new is None or old.problem.indexing is new.problem.indexing:
        return False
    same_test = (old.test, old.region.vm_range) == (new.test, new.region.vm_range)
    return same_test and old.problem.indexing.shares_pattern(new.problem.indexing)
