"""The one record of options for the search and its attempts."""

from dataclasses import dataclass, replace
from numbers import Integral, Real

import numpy as np

from certsync.errors import InputError
from certsync.estimation.bounds.evidence import Evidence

TESTS = "local", "floor", "sector", "boxes"
TIME_LIMIT = 60.0  # seconds
# In nodes. Boxes run unasked on a small island. Beyond the largest, their dense matrices outgrow
# memory, and one box outlasts the time limit.
SMALL_ISLAND, LARGEST_ISLAND = 60, 600


@dataclass(frozen=True)
class Request:
    prove: bool = False
    tolerance: float | None = None
    vm_range: tuple[float, float] | None = None
    angle_range_degree: float | None = None
    tests: tuple[str, ...] = TESTS
    rounds: int = 30  # the most that a search for multipliers may take
    extra_starts: int = 0  # random starts that are made whatever the verdict
    exhaustive: bool = False  # whether to branch and prune at any size, until the time limit
    time_limit: float | None = None
    lists_optima: bool = True  # whether an exhaustive search goes on once it has a verdict
    # The last snapshot's evidence, to be tried first. It bears on speed, never on validity.
    previous: tuple[Evidence | None, ...] = ()

    @property
    def quick(self) -> "Request":
        """The same without branch and prune, for a fit whose verdict nobody reads."""
        tests = tuple(name for name in self.tests if name != "boxes")
        return replace(self, tests=tests, exhaustive=False, time_limit=None)

    def __post_init__(self) -> None:
        if not set(self.tests) <= set(TESTS):
            raise InputError(f"tests must be a list of some of {', '.join(TESTS)}")
        extra = self.extra_starts
        if isinstance(extra, bool) or not (isinstance(extra, int | Integral) and extra >= 0):
            raise InputError(f"the extra starts must be a whole number, 0 or more, not {extra!r}")
        if self.exhaustive and "boxes" not in self.tests:
            raise InputError("an exhaustive search is the test boxes, which `tests` leaves out")
        if (limit := self.time_limit) is not None:
            if isinstance(limit, bool) or not (isinstance(limit, Real) and limit > 0):
                raise InputError(
                    f"the time limit must be a positive number of seconds, not {limit}"
                )
            if not self.exhaustive:
                raise InputError(
                    "a time limit is for an exhaustive search: add --exhaustive (exhaustive=True)"
                )
        angle = self.angle_range_degree
        if angle is not None and not (isinstance(angle, Real) and 0 < angle <= 90):
            raise InputError(f"the angle range must be above 0 and at most 90 degrees, not {angle}")
        if self.vm_range is None:
            return
        try:
            low, high = map(float, self.vm_range)
        except (TypeError, ValueError):
            low = high = np.nan
        if not 0 < low < high < np.inf:
            raise InputError(
                "the range of magnitudes must be two finite numbers with 0 < low < high, "
                f"not {self.vm_range}"
            )
        object.__setattr__(self, "vm_range", (low, high))
