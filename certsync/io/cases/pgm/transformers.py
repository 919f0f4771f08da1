"""power-grid-model's transformers, whose rated voltage and impedance follow the tap position."""

from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from certsync._arrays import ComplexArray, IntArray, RealArray
from certsync.errors import InputError
from certsync.io.cases.parts import Changers, star_arms, two_port
from certsync.io.cases.records import Records

BASE_WATTS = 1e6
_PAIRS = "12", "23", "13"  # pair k joins winding k and the next


@dataclass(frozen=True, eq=False)
class _Tap:
    ids: IntArray
    side: IntArray
    position: RealArray
    nominal: RealArray
    least: RealArray  # tap_min, which may be the larger number
    most: RealArray
    volts: RealArray  # that a step towards `most` adds

    @classmethod
    def read(cls, table: Records, sides: int) -> Self:
        least, most = table.number("tap_min"), table.number("tap_max")
        nominal = table.number("tap_nom", 0)
        position = table.number("tap_pos", nominal).clip(*np.sort([least, most], axis=0))
        side, volts = table.code("tap_side", range(sides)), table.number("tap_size")
        return cls(table.whole("id"), side, position, nominal, least, most, volts)

    def checked(self, position: RealArray | None) -> RealArray:
        if position is None:
            return self.position
        if (outside := (position - self.least) * (position - self.most) > 0).any():
            k = int(np.argmax(outside))
            span = f"{self.least[k]:g} to {self.most[k]:g}"
            raise InputError(f"the taps of transformer {self.ids[k]} go from {span}")
        return position

    def rated(self, volts: RealArray, position: RealArray) -> RealArray:
        """The windings' voltages at a position. `volts` has a row per winding."""
        added = np.where(self.most > self.least, 1, -1) * (position - self.nominal) * self.volts
        return volts + np.where(np.arange(len(volts))[:, None] == self.side, added, 0)

    def between(self, values: RealArray, position: RealArray) -> RealArray:
        """Linearly, from the values at the nominal tap, at `least` and at `most`."""
        upper = (position - self.nominal) * (position - self.most) <= 0
        end, value = np.where(upper, self.most, self.least), np.where(upper, values[2], values[1])
        share = np.where(end == self.nominal, 0, (position - self.nominal) / (end - self.nominal))
        return values[0] + share * (value - values[0])


def _over_taps(table: Records, name: str) -> RealArray:
    usual = table.number(name)
    return np.array([usual, table.number(f"{name}_min", usual), table.number(f"{name}_max", usual)])


def _admittances(
    volts: Any, node_volts: Any, rating: Any, short: Any, idle: Any, clock: Any
) -> ComplexArray:
    """`short` is uk and pk, and `idle` is i0 and p0. The impedance is on the to side."""
    scale = (volts[1] / node_volts[1]) ** 2 * BASE_WATTS / rating
    r, g = short[1] / rating, idle[1] / rating
    impedance = (r + 1j * np.copysign(np.sqrt((short[0] ** 2 - r**2).clip(0)), short[0])) * scale
    shunt = (g - 1j * np.sqrt((idle[0] ** 2 - g**2).clip(0))) / scale
    ratio = volts[0] / volts[1] * node_volts[1] / node_volts[0] * np.exp(1j * np.pi / 6 * clock)
    return two_port(impedance, shunt / 2, shunt / 2, ratio)


@dataclass(frozen=True, eq=False)
class TwoWindings:
    tap: _Tap
    volts: RealArray  # (2, transformers)
    node_volts: RealArray
    rating: RealArray
    uk: RealArray
    pk: RealArray
    idle: RealArray
    clock: IntArray

    @classmethod
    def read(cls, table: Records, node_volts: RealArray) -> Self:
        return cls(
            _Tap.read(table, 2),
            np.array([table.positive("u1"), table.positive("u2")]),
            node_volts,
            table.positive("sn"),
            _over_taps(table, "uk"),
            _over_taps(table, "pk"),
            np.array([table.number("i0"), table.number("p0")]),
            table.whole("clock"),
        )

    def changers(self) -> Changers:
        tap = self.tap
        return Changers(np.ones(len(tap.ids)), tap.position, self.admittances, tap.side == 1)

    def admittances(self, position: RealArray | None = None) -> ComplexArray:
        position = self.tap.checked(position)
        short = self.tap.between(self.uk, position), self.tap.between(self.pk, position)
        volts = self.tap.rated(self.volts, position)
        return _admittances(volts, self.node_volts, self.rating, short, self.idle, self.clock)


@dataclass(frozen=True, eq=False)
class ThreeWindings:
    """Three of two windings each, to a star point at the voltage of winding 1."""

    tap: _Tap
    volts: RealArray  # (3, transformers)
    node_volts: RealArray
    rating: RealArray
    uk: list[RealArray]  # per pair
    pk: list[RealArray]
    idle: RealArray  # i0 and p0, per winding; only the first has any
    clock: IntArray

    @classmethod
    def read(cls, table: Records, node_volts: RealArray) -> Self:
        none = np.zeros(len(table), dtype=np.int64)
        return cls(
            _Tap.read(table, 3),
            np.array([table.positive(f"u{k}") for k in (1, 2, 3)]),
            node_volts.T,
            np.array([table.positive(f"sn_{k}") for k in (1, 2, 3)]),
            [_over_taps(table, f"uk_{pair}") for pair in _PAIRS],
            [_over_taps(table, f"pk_{pair}") for pair in _PAIRS],
            np.array([[table.number(name), none, none] for name in ("i0", "p0")]),
            np.array([none, -table.whole("clock_12"), -table.whole("clock_13")]),
        )

    def changers(self) -> Changers:
        """A tap moves all three branches, so each has its position. It is set on its own side."""
        tapped = self.tap.side[:, None] == np.arange(3)
        return Changers(tapped.ravel().astype(float), self.tap.position.repeat(3), self.admittances)

    def admittances(self, positions: RealArray | None = None) -> ComplexArray:
        own = None if positions is None else np.choose(self.tap.side, positions.reshape(-1, 3).T)
        position = self.tap.checked(own)
        smaller = np.minimum(self.rating, np.roll(self.rating, -1, axis=0))
        uk, pk = ([self.tap.between(v, position) for v in pairs] for pairs in (self.uk, self.pk))
        short = (
            star_arms((uk / smaller).T).T * self.rating,
            star_arms((pk / smaller**2).T).T * self.rating**2,
        )
        volts = self.tap.rated(self.volts, position)
        ends, nodes = (volts, volts[0]), (self.node_volts, self.node_volts[0])
        y = _admittances(ends, nodes, self.rating, short, self.idle, self.clock)
        return y.transpose(0, 2, 1).reshape(4, -1)
