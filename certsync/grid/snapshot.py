"""The meters and the topology of one time."""

from dataclasses import dataclass, field

from certsync.errors import InputError
from certsync.grid.measurements import Measurements
from certsync.grid.network import Network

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

    def network_in(self, series_network: Network) -> Network:
        """The network to estimate on: the series' own, unless this snapshot has another."""
        if self.network is None or self.network is self.read_for:
            return series_network
        return self.network
