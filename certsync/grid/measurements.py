"""Meter readings, in per unit and by position."""

from collections.abc import Hashable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING

import numpy as np

from certsync._arguments import check_arguments
from certsync._arrays import Array, BoolArray, IntArray, RealArray, freeze_fields
from certsync._frozen import Frozen
from certsync.errors import InputError
from certsync.grid.kinds import KINDS, NUMBERS, each, requirements
from certsync.grid.network import Network
from certsync.grid.site_map import SiteMap
from certsync.report.display import as_frame

if TYPE_CHECKING:
    import pandas as pd

VM, P, Q = NUMBERS["vm"], NUMBERS["p"], NUMBERS["q"]
KIND_NAMES = tuple(kind.name for kind in KINDS)


@dataclass(frozen=True, eq=False, repr=False)
class Origin:
    """Where each meter stands in the table that it was read from."""

    word: str  # what `place` holds: a file's "line" or a DataFrame's "index"
    place: Array
    bus: IntArray  # the position of the bus that the row names; -1 for flows and for totals
    summed: Mapping[Hashable, tuple[Hashable, ...]]  # the rows of each sum, by its first row
    load_positive: bool = False  # the table counts a bus's load as positive, as pandapower's does

    def select(self, keep: BoolArray | IntArray) -> "Origin":
        return replace(self, place=self.place[keep], bus=self.bus[keep])


@dataclass(frozen=True, eq=False, repr=False)
class Measurements(Frozen):
    """One entry per meter. Several meters may read one quantity.

    `kind` is 0 for a voltage magnitude, 1 for active and 2 for reactive power, 3 for a voltage
    angle, 4 for a current magnitude and 5 for a current angle. Angles are in radians.

    `site` is a node, or for a flow n_nodes + branch (from end) or n_nodes + n_branches + branch
    (to end), with branches counted from 0. Injections, of power or current, are generation-positive
    and exclude shunts; flows are positive into the branch. A `sigma` of 0 means exact, which a
    current cannot be.

    Meters that were read or simulated remember their buses and branches. With another topology of
    their case they land on the same ones, or are refused. Others go by `site` alone.
    """

    kind: IntArray
    site: IntArray
    value: RealArray
    sigma: RealArray
    origin: Origin | None = None
    site_map: SiteMap | None = field(default=None, kw_only=True)  # of the network that they fit

    def __post_init__(self) -> None:
        check_arguments(Measurements.__init__, vars(self))
        freeze_fields(self, kind=np.int8, site=np.int64, value=np.float64, sigma=np.float64)
        shapes = {array.shape for array in (self.kind, self.site, self.value, self.sigma)}
        if len(shapes) != 1 or self.kind.ndim != 1:
            raise InputError("kind, site, value and sigma must be vectors of one length")
        if self.origin is not None and len(self.origin.place) != len(self.kind):
            raise InputError("origin must have one entry per meter")
        if not (np.isfinite(self.value).all() and np.isfinite(self.sigma).all()):
            raise InputError("meter values and sigmas must be finite")
        if (self.sigma < 0).any():
            raise InputError("a meter's sigma must not be negative")
        if ((self.kind < 0) | (self.kind >= len(KINDS))).any():
            *others, last = (f"{number} ({name})" for number, name in enumerate(KIND_NAMES))
            raise InputError(f"a meter's kind must be {', '.join(others)} or {last}")
        for good, name, fault in requirements(self.kind, self.value, self.sigma):
            if not good.all():
                k = int(np.argmin(good))
                fault = fault.format(KINDS[self.kind[k]].label)
                raise InputError(f"meter {k}: {name} {getattr(self, name)[k]:g} {fault}")

    def __len__(self) -> int:
        return len(self.kind)

    def __repr__(self) -> str:
        counts = zip(np.bincount(self.kind, minlength=len(KINDS)), KINDS, strict=True)
        parts = (f"{count} {kind.name}" for count, kind in counts if count or not kind.optional)
        return f"Measurements({', '.join(parts)})"

    def to_frame(self, network: Network | None = None) -> "pd.DataFrame":
        """A row per meter, by its line in the file, its index in a DataFrame, or its position.

        Given the `network`, it is the meter table, with that network's labels and in MW and Mvar.
        """
        check_arguments(Measurements.to_frame, locals())

        from certsync.report.tables import meters

        return as_frame(meters(self, network))

    def select(self, keep: BoolArray | IntArray) -> "Measurements":
        """The meters that a mask or an index array picks."""
        origin = self.origin and self.origin.select(keep)
        columns = self.kind[keep], self.site[keep], self.value[keep], self.sigma[keep]
        return Measurements(*columns, origin, site_map=self.site_map)


def meters_on(network: Network, meters: Measurements) -> Measurements:
    """The same meters in the same order, with their sites as this network numbers them.

    Every entry point that takes a network and meters calls this first. Raises InputError for
    meters whose elements the network lacks, or which a switch has left without a site.
    """
    known, origin = meters.site_map, meters.origin
    if known is None or known.numbers_alike(network.site_map):
        return meters
    bus = np.full(len(meters), -1) if origin is None else origin.bus
    injection = each(meters.kind, lambda k: k.on_branches)
    site, bus = known.move(network.site_map, meters.site, bus, injection)
    origin = origin and replace(origin, bus=bus)
    return replace(meters, site=site, origin=origin, site_map=network.site_map)
