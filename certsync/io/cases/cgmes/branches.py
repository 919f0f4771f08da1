"""The lines, switches and transformers of a CGMES model, from ohms, siemens and kilovolts."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from certsync._arrays import Array, BoolArray, ComplexArray, IntArray, RealArray
from certsync.errors import InputError
from certsync.io.cases.cgmes.model import BASE_MVA, BOUNDARY_NODE, Model, complexes
from certsync.io.cases.parts import Changers, two_port

_ENDS = "bus_breaker_bus1_id", "bus_breaker_bus2_id", "bus_breaker_bus3_id"
_LEGS = "ONE", "TWO", "THREE"
_QUANTITIES = "rho", "alpha", "r", "x", "g", "b"

Steps = dict[float, RealArray]  # per position: rho, alpha, and the factors of r, x, g and b


def add_branches(model: Model) -> None:
    switches = model.tables["switches"]
    closed = ~switches["open"].to_numpy(bool)
    model.parts.add_couplers(model.labels(switches), model.buses(switches, *_ENDS[:2]), closed)

    lines = model.tables["lines"]
    shunts = np.array([complexes(lines, "g1", "b1"), complexes(lines, "g2", "b2")])
    _add_lines(model, lines, model.buses(lines, *_ENDS[:2]), shunts, _connected(lines, 2))

    # Each half of a tie is a line to its boundary node. pypowsybl has its charging at one end.
    halves = model.tables["boundary_lines"]
    ends = model.buses(halves, "bus_breaker_bus_id", BOUNDARY_NODE)
    far = [model.terminal(*end).is_connected for end in zip(halves["id"], ends[1], strict=True)]
    connected = np.array([halves["connected"].to_numpy(bool), far], dtype=bool)
    _add_lines(model, halves, ends, np.tile(complexes(halves, "g", "b") / 2, (2, 1)), connected)

    changers = _tap_changers(model.tables)
    _add_two_windings(model, changers)
    _add_three_windings(model, changers)


def _connected(table: pd.DataFrame, count: int) -> BoolArray:
    return np.array([table[f"connected{k + 1}"].to_numpy(bool) for k in range(count)])


def _add_lines(
    model: Model, table: pd.DataFrame, ends: IntArray, siemens: ComplexArray, connected: BoolArray
) -> None:
    """Each end is scaled by its own nominal voltage: a line may join 380 and 400 kV."""
    labels, ohms = model.labels(table), complexes(table, "r", "x")
    ideal, kv = (ohms == 0) & (model.kv[ends[0]] == model.kv[ends[1]]), model.kv[ends]
    y = two_port(ohms, siemens[0], siemens[1], 1 / kv[0], 1 / kv[1]) / BASE_MVA
    sides, closed, real = model.sides(labels, ends), connected[0] & connected[1], ~ideal
    parts = model.parts
    parts.add_branches(
        labels[real], ends[:, real], y[:, real], connected[:, real], None, sides[:, real]
    )
    parts.add_couplers(labels[ideal], ends[:, ideal], closed[ideal])
    parts.add_shunts(ends.ravel(), (siemens * kv**2).ravel() / BASE_MVA, np.tile(ideal & closed, 2))


@dataclass(frozen=True, eq=False)
class _Windings:
    """Two-ports with the ratio at the from end, and the impedance at the to end's voltage."""

    labels: Array
    kv: RealArray  # (2, branches)
    present: RealArray  # (6, branches): the _QUANTITIES at the present taps
    position: RealArray  # NaN if there is no tap changer
    steps: list[Steps]

    def changers(self) -> Changers:
        return Changers(np.ones(len(self.labels)), self.position, self.admittances)

    def admittances(self, position: RealArray | None = None) -> ComplexArray:
        values = self.present.copy()
        if position is not None:
            for k in np.flatnonzero(np.abs(position - self.position) > 0).tolist():
                values[:, k] = self._moved(k, position[k])
        rho, alpha, r, x, g, b = values
        half = (g + 1j * b) / 2  # pypowsybl has all of the magnetizing admittance at one end
        ratio = 1 / (rho * np.exp(1j * np.radians(alpha)) * self.kv[0])
        return two_port(r + 1j * x, half, half, ratio, 1 / self.kv[1]) / BASE_MVA

    def _moved(self, k: int, position: float) -> RealArray:
        steps = self.steps[k]
        if position not in steps:
            span = f"the whole numbers from {min(steps):g} to {max(steps):g}"
            raise InputError(f"the taps of transformer {self.labels[k]} are {span}")
        old, new = steps[self.position[k]], steps[position]
        values = self.present[:, k] * new / old
        values[1] = self.present[1, k] + new[1] - old[1]
        return values


def _tap_changers(tables: dict[str, pd.DataFrame]) -> dict[tuple[str, str], tuple[float, Steps]]:
    """By transformer and leg. Where a winding has both, a tap row moves its ratio changer."""
    changers: dict[tuple[str, str], tuple[float, Steps]] = {}
    for kind in ("phase", "ratio"):
        table, steps = tables[f"{kind}_tap_changers"], tables[f"{kind}_tap_changer_steps"]
        for transformer, side, tap in zip(table["id"], table["side"], table["tap"], strict=True):
            changers[transformer, side] = tap, {}
        values = steps.reindex(columns=_QUANTITIES, fill_value=0.0).to_numpy(float, copy=True)
        values[:, 2:] = 1 + values[:, 2:] / 100
        keys = zip(steps["id"], steps["side"], strict=True)
        for key, position, row in zip(keys, steps["position"], values, strict=True):
            changers[key][1][position] = row
    return changers


def _windings(
    labels: Array,
    legs: list[str],
    kv: RealArray,
    present: RealArray,
    changers: dict[tuple[str, str], tuple[float, Steps]],
) -> _Windings:
    found = [changers.get(key, (np.nan, {})) for key in zip(labels.tolist(), legs, strict=True)]
    position = np.array([tap for tap, _ in found], dtype=float)
    return _Windings(labels, kv, present, position, [steps for _, steps in found])


def _at_present_taps(table: pd.DataFrame, leg: str) -> RealArray:
    columns = [f"rho{leg}", f"alpha{leg}", *(f"{name}{leg}_at_current_tap" for name in "rxgb")]
    return table[columns].to_numpy(float).T


def _add_two_windings(model: Model, changers: dict[tuple[str, str], tuple[float, Steps]]) -> None:
    table = model.tables["2_windings_transformers"]
    labels, ends = model.labels(table), model.buses(table, *_ENDS[:2])
    present = _at_present_taps(table, "")
    windings = _windings(labels, [""] * len(table), model.kv[ends], present, changers)
    y, sides = windings.admittances(), model.sides(labels, ends)
    model.parts.add_branches(labels, ends, y, _connected(table, 2), windings.changers(), sides)


def _add_three_windings(model: Model, changers: dict[tuple[str, str], tuple[float, Steps]]) -> None:
    table = model.tables["3_windings_transformers"]
    labels, ends = model.labels(table), model.buses(table, *_ENDS)
    present = np.stack([_at_present_taps(table, leg) for leg in "123"], axis=-1).reshape(6, -1)
    kv = np.array([model.kv[ends.T.ravel()], table["rated_u0"].to_numpy(float).repeat(3)])
    windings = _windings(labels.repeat(3), list(_LEGS) * len(table), kv, present, changers)
    y, connected, sides = windings.admittances(), _connected(table, 3), model.sides(labels, ends)
    model.parts.add_three_windings(labels, ends.T, y, connected.T, windings.changers(), sides.T)
