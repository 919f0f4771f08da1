"""The buses of a CGMES model, which are its TopologicalNodes, and the terminals at them."""

import numpy as np
import pandas as pd

from certsync._arrays import Array, IntArray
from certsync.errors import InputError
from certsync.grid.case import Buses
from certsync.grid.network import PQ
from certsync.io.cases.cgmes.survey import Survey, Terminal
from certsync.io.cases.parts import SIDES, Parts, named

BASE_MVA = 100.0
BOUNDARY_NODE = "CGMES.TopologicalNode_Boundary"


class Model:
    """What the readers of branches and of devices share. `tables` are pypowsybl's."""

    def __init__(self, tables: dict[str, pd.DataFrame], survey: Survey, source: str) -> None:
        self.tables, self.survey, self.source = tables, survey, source
        self.terminals = survey.by_equipment()
        self.aliases: list[tuple[str, str]] = []  # a name, and the mRID that bears it

        columns = ["id", "name", "voltage_level_id"]
        nodes, lines = tables["bus_breaker_view_buses"][columns], tables["boundary_lines"]
        if len(lines):
            boundary = lines[[BOUNDARY_NODE, "pairing_key", "voltage_level_id"]]
            nodes = pd.concat([nodes, boundary.set_axis(columns, axis=1)]).drop_duplicates("id")
        ids = texts(nodes["id"])
        self.position = {node: k for k, node in enumerate(ids.tolist())}
        levels = tables["voltage_levels"].set_index("id")["nominal_v"]
        self.kv = levels.loc[nodes["voltage_level_id"]].to_numpy(float)
        stored = [survey.voltages.get(node, (np.nan, np.nan)) for node in self.position]
        kv, degrees = np.array(stored).reshape(-1, 2).T
        vm = np.where(kv > 0, kv / self.kv, np.nan)
        self.solved = len(np.unique(degrees[kv > 0])) > 1
        buses = Buses(
            np.ones(len(ids), bool), self.kv, np.full(len(ids), PQ), vm, np.radians(degrees)
        )
        hint = "a bus is the mRID of a TopologicalNode, or its name if that is unique"
        names = list(zip(texts(nodes["name"]).tolist(), self.position, strict=True))
        self.parts = Parts(source, buses, named(ids, names, hint))

    def labels(self, table: pd.DataFrame) -> Array:
        """The mRIDs of a table's equipment, whose names become aliases."""
        ids = texts(table["id"])
        self.aliases += zip(texts(table["name"]).tolist(), ids.tolist(), strict=True)
        return ids

    def buses(self, table: pd.DataFrame, *columns: str) -> IntArray:
        """Positions, with a row per column."""
        found = [[self.position.get(node, -1) for node in table.get(c, ())] for c in columns]
        buses = np.array(found, dtype=np.int64)
        if (lost := (buses < 0).any(axis=0)).any():
            equipment = table["id"].iloc[int(np.argmax(lost))]
            raise InputError(f"{equipment} lies at no TopologicalNode", self.source)
        return buses

    def terminal(self, equipment: str, bus: int) -> Terminal:
        """That of the equipment at a bus; a blank one for equipment that pypowsybl made up."""
        at_bus = (t for t in self.terminals.get(equipment, ()) if self.position.get(t.node) == bus)
        return next(at_bus, Terminal())

    def sides(self, ids: Array, buses: IntArray) -> Array:
        """The name of each end, by its terminal's number. pypowsybl may order them otherwise."""
        usual = SIDES[: len(buses)]
        numbers = [str(k + 1) for k in range(len(buses))]
        names = []
        for equipment, ends in zip(ids.tolist(), buses.T.tolist(), strict=True):
            given = [self.terminal(equipment, bus).sequence for bus in ends]
            names.append([SIDES[int(k) - 1] for k in given] if sorted(given) == numbers else usual)
        return np.array(names, dtype=str).reshape(-1, len(buses)).T


def texts(column: pd.Series) -> Array:
    return np.array(column.tolist(), dtype=str)


def complexes(table: pd.DataFrame, real: str, imaginary: str) -> Array:
    return table[real].to_numpy(float) + 1j * table[imaginary].to_numpy(float)
