"""What a search tried and found."""

from dataclasses import dataclass
from enum import StrEnum
from typing import TYPE_CHECKING

import numpy as np

from certsync._arrays import ComplexArray
from certsync.estimation.problem.wls import WlsProblem
from certsync.estimation.solve.starts import Start
from certsync.report.display import BriefTuple, as_frame, brief_repr, named
from certsync.report.text import counted

if TYPE_CHECKING:
    import pandas as pd

DISTINCT = 1e-3  # by which two minima differ at some node, in per unit


class Stop(StrEnum):
    """Why no further start was made. docs/explanation/search.md has the rules."""

    SOLE_OPTIMUM = "sole_optimum"
    STUCK = "stuck"
    NO_STATE_IN_RANGE = "no_state_in_range"
    CONVINCING = "convincing"
    CERTIFIED = "certified"
    NOTHING_SUSPECT = "nothing_suspect"
    NO_MORE_STARTS = "no_more_starts"
    FOLLOWED = "followed"  # the last snapshot's state left no doubt


@dataclass(frozen=True)
class Descent:
    """Where one start led."""

    start: Start
    objective: float
    converged: bool
    iterations: int
    preferred: bool  # whether it replaced the best state before it
    attempts: tuple[str, ...]  # those made to certify it, in order
    certified: bool  # whether the last of them did


@dataclass(frozen=True)
class SearchRecord:
    """The search on one island."""

    descents: tuple[Descent, ...]
    stop: Stop
    attempts: tuple[str, ...]  # all that were made on the state that it returned
    boxes: int = 0  # that branch and prune worked on

    def __repr__(self) -> str:
        attempts = " ".join(self.attempts) or "none"
        boxes = self.boxes and f"{self.boxes} boxes"
        starts = counted(len(self.descents), "start")
        return named(self, starts, f"stop {self.stop}", f"attempts: {attempts}", boxes)


@dataclass(frozen=True, eq=False)
class Minimum:
    """A local minimum that meets the exact meters and lies in the range that was asked for."""

    voltage: ComplexArray  # per bus in an `Estimate`, and per node within the search
    objective: float
    start: str  # what led to it: "given", "spectral", "flat" or "random"

    __repr__ = brief_repr


class Minima(BriefTuple[Minimum]):
    """The tuple of an estimate's minima, the lowest first."""

    def to_frame(self) -> "pd.DataFrame":
        """Each one's `objective` and `start`, by position."""
        columns = {name: [getattr(one, name) for one in self] for name in ("objective", "start")}
        return as_frame({"minimum": range(len(self))} | columns)


def difference(problem: WlsProblem, a: ComplexArray, b: ComplexArray) -> ComplexArray:
    """Of two states, turned to a common phase unless an angle meter fixes that."""
    if not len(problem.indexing.arguments.node):
        b = b * np.exp(1j * np.angle(np.vdot(b, a)))
    return a - b
