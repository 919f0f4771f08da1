"""A `Case`, gathered table by table, for the formats that list each sort of element apart."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from certsync._arrays import Array, BoolArray, ComplexArray, IntArray, RealArray
from certsync.errors import InputError
from certsync.grid.case import Branches, Buses, Case, Devices, Role, Shunts, Switches
from certsync.grid.labels import Label, Labels, Names
from certsync.grid.network import Taps
from certsync.io import limits

SIDES = "from", "to", "tertiary"  # terminals 1, 2 and 3
TapModel = Callable[[RealArray], ComplexArray]  # from a group's tap positions to its admittances


def two_port(
    impedance: Any, shunt_from: Any, shunt_to: Any, ratio_from: Any = 1.0, ratio_to: Any = 1.0
) -> ComplexArray:
    """y_ff, y_ft, y_tf and y_tt of a pi section between two ideal transformers.

    A ratio is the complex voltage of the bus over that of the section's end.
    """
    series = 1 / np.asarray(impedance, dtype=complex)
    return np.array(
        [
            (series + shunt_from) / np.abs(ratio_from) ** 2,
            -series / (np.conj(ratio_from) * ratio_to),
            -series / (ratio_from * np.conj(ratio_to)),
            (series + shunt_to) / np.abs(ratio_to) ** 2,
        ]
    )


def star_arms(pairs: Array) -> Array:
    """The arms of a star, from the values between windings 1 and 2, 2 and 3, and 3 and 1."""
    return (pairs + np.roll(pairs, 1, axis=-1) - np.roll(pairs, -1, axis=-1)) / 2


@dataclass(frozen=True, eq=False)
class Changers:
    """The taps of a group of branches. `model` moves those that have a position."""

    ratio: RealArray  # 0: no tap can be set
    position: RealArray  # NaN: the tap is a plain ratio
    model: TapModel
    at_to_end: BoolArray | bool = False


@dataclass(eq=False)
class Parts:
    """Elements are given by arrays, and name their buses by position."""

    source: str
    buses: Buses
    bus_names: Names
    n_stars: int = 0
    _branches: list[dict[str, Array]] = field(default_factory=list)
    _models: list[tuple[slice, TapModel]] = field(default_factory=list)
    _couplers: list[tuple[IntArray, BoolArray, Array]] = field(default_factory=list)
    _shunts: list[tuple[IntArray, ComplexArray]] = field(default_factory=list)
    _devices: list[tuple[Devices, Array]] = field(default_factory=list)

    def __post_init__(self) -> None:
        if len(self.bus_names) > limits.MAX_BUSES:
            cause = f"the case has more buses than the limit of {limits.MAX_BUSES:,}"
            raise InputError(cause, self.source)
        if not self.buses.in_service.any():
            raise InputError("the case has no bus in service", self.source)

    def add_branches(
        self,
        labels: Array,
        ends: IntArray,
        y: ComplexArray,
        connected: BoolArray,
        changers: Changers | None = None,
        sides: Any = (SIDES[:1], SIDES[1:2]),
    ) -> None:
        """`connected` is per branch, or per end. A branch that is open at one end stays live."""
        count, first = len(labels), sum(len(group["labels"]) for group in self._branches)
        connected = np.broadcast_to(connected, (2, count))
        group: dict[str, Any] = {
            "labels": labels,
            "ends": ends,
            "y": y,
            "in_service": connected.any(axis=0),
            "open": connected.any(axis=0) & ~connected,
            "sides": np.broadcast_to(np.array(sides, dtype=str), (2, count)),
            "ratio": changers.ratio if changers else np.zeros(count),
            "position": changers.position if changers else np.full(count, np.nan),
            "at_to_end": np.broadcast_to(changers.at_to_end if changers else False, count),
        }
        self._branches.append(group)
        if changers and count:
            self._models.append((slice(first, first + count), changers.model))

    def add_three_windings(
        self,
        labels: Array,
        buses: IntArray,
        y: ComplexArray,
        connected: BoolArray,
        changers: Changers,
        sides: Any = SIDES,
    ) -> None:
        """Branches from each bus to a new star point, by transformer and then by winding.

        `buses`, `connected` and `sides` have a row per transformer and three columns.
        """
        count = len(labels)
        star = len(self.bus_names) + self.n_stars + np.arange(count).repeat(3)
        self.n_stars += count
        ends = np.array([buses.ravel(), star])
        at_star = connected.any(axis=1).repeat(3)
        outer = np.broadcast_to(sides, (count, 3)).ravel()
        sides = [outer, np.char.add(outer, "-star")]
        connected = np.array([connected.ravel(), at_star])
        self.add_branches(labels.repeat(3), ends, y, connected, changers, sides)

    def add_couplers(self, labels: Array, ends: IntArray, closed: BoolArray) -> None:
        """Ideal switches between buses."""
        self._couplers.append((ends, closed, labels.astype(str)))

    def add_shunts(self, bus: IntArray, y: ComplexArray, in_service: BoolArray) -> None:
        self._shunts.append((bus[in_service], y[in_service]))

    def add_devices(self, role: Role, labels: Array, bus: IntArray, **given: Any) -> None:
        """`given` are fields of `Devices`. A `power` of NaN is one that the file does not state."""
        self._devices.append(Devices.group(role, labels.astype(str), bus, **given))

    def case(
        self,
        name: str,
        base_mva: float,
        words: dict[str, Any],
        *,
        branch_hint: str,
        aliases: Sequence[tuple[str, Label]] = (),
        relative_taps: bool = False,
        **others: Any,
    ) -> Case:
        """`words` are further fields of `Labels`, and `others` of `Case`.

        `aliases` pairs a name with the label of a branch, a switch or a device.
        """
        branches = {
            key: np.concatenate([group[key] for group in self._branches], axis=-1)
            for key in self._branches[0]
        }
        count = len(branches["labels"])
        switches, switch_labels = self._switches(branches)
        devices, device_names = Devices.gather(*self._devices)
        labels = Labels(
            self.bus_names,
            named(branches["labels"], aliases, branch_hint),
            named(switch_labels, aliases),
            named(device_names.labels, aliases),
            sides=branches["sides"],
            **words,
        )
        ratio, at_to_end, position = (branches[key] for key in ("ratio", "at_to_end", "position"))
        return Case(
            name,
            base_mva,
            labels,
            self.buses,
            Branches(branches["ends"], branches["y"], branches["in_service"]),
            Taps(ratio, at_to_end, position, np.full(count, np.nan), relative_taps),
            Shunts(*map(np.concatenate, zip(*self._shunts, strict=True))),
            devices,
            switches=switches,
            n_stars=self.n_stars,
            tap_model=partial(_retapped, self._models),
            source=self.source,
            **others,
        )

    def _switches(self, branches: dict[str, Array]) -> tuple[Switches, Array]:
        """The couplers, and an open switch for each open end."""
        ends, closed, labels = (
            np.concatenate(columns, axis=-1) for columns in zip(*self._couplers, strict=True)
        )
        end = np.flatnonzero(branches["open"])
        names = np.tile(branches["labels"], 2)[end], branches["sides"].ravel()[end]
        end_labels = [f"{label} switch {side}" for label, side in zip(*names, strict=True)]
        switches = Switches(
            np.concatenate([ends[0], branches["ends"].ravel()[end]]),
            np.concatenate([ends[1], np.full(len(end), -1)]),
            np.concatenate([np.full(len(closed), -1), end]),
            np.concatenate([closed, np.zeros(len(end), dtype=bool)]),
        )
        return switches, np.array([*labels.tolist(), *end_labels], dtype=str)


def named(labels: Array, aliases: Sequence[tuple[str, Label]], hint: str = "") -> Names:
    """These labels, with those of the aliases that are theirs."""
    own = set(labels.tolist())
    bearers: dict[str, dict[Label, None]] = {}
    for alias, label in aliases:
        if alias and label in own:
            bearers.setdefault(alias, {})[label] = None
    return Names(labels, {alias: tuple(found) for alias, found in bearers.items()}, hint)


def _retapped(models: list[tuple[slice, TapModel]], position: RealArray) -> ComplexArray:
    y = np.zeros((4, len(position)), dtype=complex)
    with np.errstate(all="ignore"):
        for group, model in models:
            y[:, group] = model(position[group])
    return y
