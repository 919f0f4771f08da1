"""A net's tap changers."""

import copy
from dataclasses import dataclass
from typing import Any

import numpy as np

from certsync._arrays import Array, ComplexArray, IntArray, RealArray
from certsync.grid.network import Taps
from certsync.io.cases.pandapower.columns import require_tabled_taps
from certsync.io.cases.pandapower.internals import admittances
from certsync.io.cases.pandapower.json_file import calling_pandapower, empty_net

_TRANSFORMERS = ("trafo", "trafo3w")
_NEEDED = ("bus", *_TRANSFORMERS, "trafo_characteristic_table", "sn_mva", "user_pf_options")


def read_taps(net: Any, rows: dict[str, IntArray], sides: Array) -> Taps:
    """`rows` has each table's branches. Only a changer of equal steps in ratio has a `step`."""
    count = sides.shape[1]
    ratio, at_to_end = np.zeros(count), np.zeros(count, dtype=bool)
    position, step = np.full((2, count), np.nan)
    for name in (name for name in _TRANSFORMERS if name in rows):
        table, own = net[name], rows[name]

        def among(column: str, *values: Any, table: Any = table, own: IntArray = own) -> Array:
            found = table[column].isin(values).to_numpy() if column in table else False
            return np.resize(found, len(own))  # once for each winding

        numbers = ("tap_pos", "tap_neutral", "tap_step_percent", "tap_step_degree")
        pos, neutral, percent, degree = (np.resize(table.get(n, np.nan), len(own)) for n in numbers)
        pos = np.where(np.isnan(pos), neutral, pos)
        side = np.select([among("tap_side", s) for s in ("mv", "lv")], ["mv", "lv"], "hv")
        tapped, present = sides[:, own] == side, 1 + (pos - neutral) * percent / 100
        in_ratio = among("tap_changer_type", "Ratio", "Symmetrical")
        if "tap_changer_type" not in table:  # from before pandapower 3
            in_ratio = ~among("tap_phase_shifter", True)
        shifts = among("tap_changer_type", "Ideal") | among("tap_phase_shifter", True)
        tabled, sized = among("tap_dependency_table", True), np.abs([percent, degree]) > 0
        stepped = ~np.isnan(neutral) & ((in_ratio & sized[0]) | (shifts & sized.any(axis=0)))
        changer = tapped.any(axis=0) & among("tap_side", "hv", "mv", "lv") & (stepped | tabled)
        plain = changer & in_ratio & (present > 0) & ~sized[1]
        plain &= ~(shifts | tabled | among("tap_at_star_point", True))
        ratio[own], at_to_end[own] = np.where(plain, present, tapped.any(axis=0)), tapped[1]
        position[own] = np.where(changer, pos, np.nan)
        step[own] = np.where(plain, percent / 100, np.nan)
    return Taps(ratio, at_to_end, position, step, relative=True)


@dataclass(frozen=True, eq=False)
class TapModel:
    """pandapower's admittances at other positions, for phase shifters, tables and star points."""

    parts: dict[str, Any]  # of the net
    rows: dict[str, IntArray]
    source: str

    @classmethod
    def of(cls, net: Any, rows: dict[str, IntArray], source: str) -> "TapModel":
        return cls({key: net[key] for key in _NEEDED if key in net}, rows, source)

    def __call__(self, position: RealArray) -> ComplexArray:
        y = np.full((4, len(position)), np.nan, dtype=np.complex128)
        names = [name for name in _TRANSFORMERS if name in self.rows]
        with calling_pandapower("move a tap", self.source), np.errstate(all="ignore"):
            net = empty_net()
            net.update(copy.deepcopy(self.parts))
            for name in names:
                moved = np.fmax.reduce(position[self.rows[name]].reshape(-1, len(net[name])))
                net[name]["tap_pos"] = np.where(np.isnan(moved), net[name].tap_pos, moved)
            require_tabled_taps(net, self.source)
            found = admittances(net).branches
        for name in names:
            y[:, self.rows[name]] = found[name]
        return y
