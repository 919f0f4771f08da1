"""What a search tried and found."""

from dataclasses import dataclass
from enum import StrEnum

from certsync._arrays import ComplexArray
from certsync.estimation.solve.starts import Start


class Stop(StrEnum):
    """Why no further start was made. docs/search.md has the rules."""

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


@dataclass(frozen=True, eq=False)
class Minimum:
    """A local minimum that meets the exact meters and lies in the range that was asked for."""

    voltage: ComplexArray  # per bus in an `Estimate`, and per node within the search
    objective: float
    start: str  # what led to it: "given", "spectral", "flat" or "random"
