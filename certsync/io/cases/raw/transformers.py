"""The transformers of a RAW file: their codes for units, and their correction tables.

Each winding is an ideal transformer from its bus, of ratio t in per unit of the bus's base. The
impedance lies between these, and the magnetizing admittance at the bus of winding 1.
"""

from dataclasses import dataclass

import numpy as np

from certsync._arrays import Array, BoolArray, ComplexArray, IntArray, RealArray
from certsync.io.cases.parts import Changers, star_arms, two_port
from certsync.io.cases.raw.grid import Grid
from certsync.io.cases.records import Records

_PAIRS = "1_2", "2_3", "3_1"
_WINDING_OUT = 4, 2, 3  # the status that takes out winding 1, 2 or 3 alone
_SHIFTING = 3, 5  # the values of COD that control by the phase shift
_LEAST_REACTANCE = 1e-6  # of an arm of a star, where the given impedances leave it none

Correction = tuple[RealArray, ComplexArray]  # taps, rising, and the impedance's factor at each


@dataclass(frozen=True, eq=False)
class _Windings:
    """Transformers with as many windings each. Arrays have a row per transformer."""

    ratio: RealArray
    shift: RealArray  # degrees
    impedance: ComplexArray  # between windings 1 and 2, then 2 and 3, and 3 and 1
    magnetizing: ComplexArray
    table: IntArray  # of each winding's correction, or 0
    by_shift: BoolArray  # its table goes by the phase shift, and not by the ratio
    corrects_pairs: BoolArray  # ZCOD: the tables apply between buses, and not to the star's arms
    corrections: dict[int, Correction]

    def changers(self) -> Changers:
        """Only where a tap is more than an ideal transformer does it need `admittances`."""
        count = 3 if self.ratio.shape[1] == 3 else 1
        ratio = self.ratio[:, :count].ravel()
        modelled = (self.table.any(axis=1) | (self.magnetizing != 0)).repeat(count)
        return Changers(ratio, np.where(modelled, ratio, np.nan), self.admittances)

    def admittances(self, tap: RealArray | None = None) -> ComplexArray:
        """At the given ratios of the tapped windings; NaN stands for the file's."""
        ratio, three = self.ratio.copy(), self.ratio.shape[1] == 3
        if tap is not None:
            tapped = ratio if three else ratio[:, :1]
            tap = tap.reshape(tapped.shape)
            tapped[:] = np.where(np.isnan(tap), tapped, np.where(tap > 0, tap, np.nan))
        factor, turns = self._factors(ratio), ratio * np.exp(1j * np.radians(self.shift))
        if not three:
            y = two_port(self.impedance[:, 0] * factor[:, 0], 0, 0, turns[:, 0], ratio[:, 1])
            y[0] += self.magnetizing
            return y
        on_pairs = self.corrects_pairs[:, None]
        arms = star_arms(self.impedance * np.where(on_pairs, factor, 1))
        arms *= np.where(on_pairs, 1, factor)
        arms[np.abs(arms) < _LEAST_REACTANCE] = 1j * _LEAST_REACTANCE
        y = two_port(arms.ravel(), 0, 0, turns.ravel())
        y[0, ::3] += self.magnetizing
        return y

    def _factors(self, ratio: RealArray) -> ComplexArray:
        factor = np.ones(ratio.shape, dtype=complex)
        argument = np.where(self.by_shift, self.shift, ratio)
        for place in zip(*np.nonzero(self.table), strict=True):
            factor[place] = np.interp(argument[place], *self.corrections[self.table[place]])
        return factor


def add_transformers(grid: Grid) -> None:
    table, corrections = grid.tables["transformer"], _corrections(grid.tables["impcor"])
    third_bus = table.whole("kbus", 0) != 0

    two = table.select(~third_bus)
    labels, ends, connected = grid.branches(two, "ibus", "jbus")
    windings = _read(two, grid.kv[ends].T, grid.base, corrections)
    connected &= two.flag("stat", 1)
    grid.parts.add_branches(labels, ends, windings.admittances(), connected, windings.changers())

    three = table.select(third_bus)
    labels, ends, connected = grid.branches(three, "ibus", "jbus", "kbus")
    windings = _read(three, grid.kv[ends].T, grid.base, corrections)
    status = three.code("stat", range(5), 1)[:, None]
    connected = connected.T & (status != 0) & (status != _WINDING_OUT)
    y = windings.admittances()
    # PSS/E takes the magnetizing admittance out with winding 1.
    y[0, ::3] -= np.where(status[:, 0] == _WINDING_OUT[0], windings.magnetizing, 0)
    grid.parts.add_three_windings(labels, ends.T, y, connected, windings.changers())


def _read(
    table: Records, kv: RealArray, base: float, corrections: dict[int, Correction]
) -> _Windings:
    """`kv` has the base voltage of each winding's bus."""
    count = kv.shape[1]

    def per_winding(name: str, default: Array | float) -> RealArray:
        defaults = np.broadcast_to(default, kv.shape).T
        return np.array([table.number(f"{name}{k + 1}", defaults[k]) for k in range(count)]).T

    cw, nominal_kv = table.code("cw", (1, 2, 3), 1)[:, None], per_winding("nomv", 0)
    nominal = np.where(nominal_kv == 0, 1, nominal_kv / kv)  # over the bus's base
    given = per_winding("windv", np.where(cw == 2, kv, 1))
    ratio = np.select([cw == 1, cw == 2], [given, given / kv], given * nominal)
    good = (np.isfinite(ratio) & (ratio > 0)).all(axis=1)
    table.require(good, "has no positive ratio: check WINDV, and BASKV at its buses")

    number = per_winding("tab", 0).astype(np.int64)
    known = np.isin(number, [0, *corrections]).all(axis=1)
    table.require(known, "names an impedance correction table that the file lacks")
    of_angles = [key for key, (taps, _) in corrections.items() if taps[0] <= 0]
    by_shift = np.isin(np.abs(per_winding("cod", 0)), _SHIFTING) | np.isin(number, of_angles)
    pairs = _PAIRS if count == 3 else _PAIRS[:1]
    return _Windings(
        ratio,
        per_winding("ang", 0),
        np.array([_impedance(table, pair, base) for pair in pairs]).T,
        _magnetizing(table, nominal[:, 0], base),
        number,
        by_shift,
        table.flag("zcod", 0),
        corrections,
    )


def _impedance(table: Records, pair: str, base: float) -> ComplexArray:
    """CZ 1: on the system's base; 2: on the windings'; 3: load loss in watts, and |Z|."""
    cz, r, x = table.code("cz", (1, 2, 3), 1), table.number(f"r{pair}", 0), table.number(f"x{pair}")
    rating = np.where(cz == 1, base, table.number(f"sbase{pair}", base))
    table.require(rating > 0, f"needs a positive sbase{pair}")
    r = np.where(cz == 3, r / (1e6 * rating), r)
    table.require((cz != 3) | (np.abs(x) >= r), "has a load loss too large for its impedance")
    x = np.where(cz == 3, np.sign(x) * np.sqrt(x**2 - r**2), x)
    impedance: Array = (r + 1j * x) * base / rating
    return impedance


def _magnetizing(table: Records, nominal: RealArray, base: float) -> ComplexArray:
    """CM 1: G and B on the system's base; 2: no-load loss in watts, and the exciting current."""
    first, second = table.number("mag1", 0), table.number("mag2", 0)
    g, size = first / (1e6 * base), second * table.number("sbase1_2", base) / base
    measured = (g - 1j * np.sqrt((size**2 - g**2).clip(0))) / nominal**2
    return np.where(table.code("cm", (1, 2), 1) == 1, first + 1j * second, measured)


def _corrections(table: Records) -> dict[int, Correction]:
    tap, factor = table.number("tap", 0), table.number("refact", 0) + 1j * table.number("imfact", 0)
    rows: dict[int, list[int]] = {}
    for row, number in enumerate(table.whole("itable").tolist()):
        if tap[row] == 0 and factor[row] == 0:
            continue
        if number in rows and tap[row] <= tap[rows[number][-1]]:
            raise table.error(row, f"has taps that do not rise in table {number}")
        rows.setdefault(number, []).append(row)
    return {number: (tap[found], factor[found]) for number, found in rows.items()}
