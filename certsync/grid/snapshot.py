"""The meters of one time."""

from dataclasses import dataclass

from certsync.errors import InputError
from certsync.grid.measurements import Measurements

Time = str | int | float | None


@dataclass(frozen=True, eq=False)
class Snapshot:
    """The meters of one time or, if its rows cannot be read, the `error` that says why.

    `time` is as the table first spells it: text, or a number if it is a plain one. It is None if
    the table has no times.
    """

    time: Time
    measurements: Measurements | None
    error: InputError | None = None
