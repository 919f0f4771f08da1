"""A made-up format with text labels, aliases and meters of its own, as a new format would be."""

import json

import numpy as np
import pandas as pd

from certsync.grid.case import Branches, Buses, Case, Devices, Role, Shunts, Switches
from certsync.grid.labels import Labels, Names
from certsync.grid.network import PQ, REFERENCE, Taps
from certsync.io.cases.formats import Format
from certsync.io.cases.reader import OwnMeters, Reader
from certsync.io.meters.places import OWN

ENTRY = Format(
    "a toy grid",
    "tests.io.cases.toy_format:ToyReader",
    takes_file=lambda file: file.suffix == ".toy",
    has_meters=True,
    result_suffix=".toy",
)
BUSES = ["_a1-f0", "_b2-f1", "_c3-f2", "_d4-f3", "_e5-f4"]
ALIASES = {"North": ("_a1-f0",), "Mill": ("_b2-f1", "_c3-f2")}
BRANCHES = {"1-2-A": (0, 1), "1-2-B": (0, 1), "2-3-1": (1, 2), "1-4-1": (0, 3), "4-5-1": (3, 4)}


class ToyReader(Reader):
    """The file holds only meters. A coupler joins buses 3 and 4; a riddle stands at bus 5."""

    def case(self):
        n, m, y = len(BUSES), len(BRANCHES), 1 / (0.01 + 0.1j)
        devices, device_names = Devices.gather(
            Devices.group(Role.GENERATOR, ["G"], [0], holds_voltage=True, vm=1.02),
            Devices.group(Role.LOAD, ["L1", "L2"], [1, 2], power=[-0.3 - 0.1j, -0.2]),
            Devices.group(Role.NOT_UNDERSTOOD, ["riddle"], [4]),
        )
        names = Names(np.array(BUSES), ALIASES), Names(np.array(list(BRANCHES)))
        types, nan = np.array([REFERENCE] + [PQ] * (n - 1)), np.full(m, np.nan)
        ends = np.array(list(BRANCHES.values())).T
        return Case(
            "toy",
            100.0,
            Labels(*names, Names(np.array(["Q1"])), device_names),
            Buses(np.ones(n, bool), np.full(n, 110.0), types, np.ones(n), np.zeros(n)),
            Branches(ends, np.outer([y, -y, -y, y], np.ones(m)), np.ones(m, bool)),
            Taps(np.zeros(m), np.zeros(m, bool), nan, nan),
            Shunts(np.array([3]), np.array([0.05j])),
            devices,
            switches=Switches(*np.array([[2], [3], [-1]]), np.array([False])),
        )

    def meters(self):
        return OwnMeters(pd.DataFrame(self.source.json), OWN, self.source.path)

    def save_results(self, path, results):
        with open(path, "w") as file:
            json.dump(dict(zip(BUSES, abs(results.voltage), strict=True)), file)
