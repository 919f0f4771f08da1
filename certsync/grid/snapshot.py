"""The meters and the topology of one time."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from certsync.errors import InputError
from certsync.grid.measurements import Measurements
from certsync.grid.network import Network
from certsync.report.display import BriefList, as_frame, brief_repr, named
from certsync.report.text import counted

if TYPE_CHECKING:
    import pandas as pd

Time = str | int | float | None

KEPT_TOPOLOGIES = 32  # a series keeps the networks, and so the analyses, of the last so many


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The meters of one time or, if its rows cannot be read, the `error` that says why.

    `time` is as the table first spells it: text, or a number if it is a plain one. It is None if
    the table has no times. `network` has the statuses and taps of that time.
    """

    time: Time
    measurements: Measurements | None
    error: InputError | None = None
    network: Network | None = None
    # What the reader was given, which is `network` too unless a status or a tap differs from it
    read_for: Network | None = field(default=None, repr=False, kw_only=True)

    __repr__ = brief_repr

    @property
    def switched(self) -> bool:
        """Whether its statuses or taps give it a network of its own."""
        return self.network is not None and self.network is not self.read_for

    def network_in(self, series_network: Network) -> Network:
        """The network to estimate on: the series' own, unless this snapshot has another."""
        return self.network if self.network and self.switched else series_network


class Snapshots(BriefList[Snapshot]):
    """The list that `read_snapshots` returns."""

    def __repr__(self) -> str:
        span = f" from {self[0].time} to {self[-1].time}" if len(self) > 1 else ""
        switched = sum(1 for one in self if one.switched)
        unread = sum(1 for one in self if one.error)
        return named(
            self,
            counted(len(self), "snapshot") + span,
            switched and f"{switched} with other statuses or taps",
            unread and f"{unread} with an error",
        )

    def to_frame(self) -> "pd.DataFrame":
        """Per time, the number of `meters`, whether it is `switched`, and any `error`."""
        return as_frame(
            {
                "time": [one.time for one in self],
                "meters": [len(one.measurements or ()) for one in self],
                "switched": [one.switched for one in self],
                "error": [one.error and str(one.error) for one in self],
            }
        )
