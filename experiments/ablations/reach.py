"""What each test of the full certificate reaches alone, as voltage meters or Q meters go."""

from functools import cache
from time import process_time

import numpy as np
import pandas as pd

import certsync as cs
from certsync.study import figure, medians, shares, solved_case
from experiments.drawing import band, legend_below, nested, share, titles

TESTS = "local", "floor", "sector"
REGION = {"vm_range": (0.8, 1.2), "angle_range_degree": 45}  # the sector test alone needs the angle
VM, Q = 0, 2  # in `Measurements.kind`
PANELS = {
    "with_vm": "Buses with a voltage meter (%)",
    "unpaired": "P meters without their Q (%)",
}


def thinned(rng, case, with_vm, unpaired):
    """P at every bus and from end. The shares are in percent; one voltage meter always stays."""
    network, truth = solved_case(case)
    readings = cs.simulate(network, truth, {"bus": True, "from": True}, 0.02, 0.004, rng)
    keep = np.ones(len(readings), bool)
    for kind, percent, least in (VM, with_vm, 1), (Q, 100 - unpaired, 0):
        meters = rng.permutation(np.flatnonzero(readings.kind == kind))
        keep[meters[max(least, round(percent / 100 * len(meters))) :]] = False
    return network, readings.select(keep)


@cache
def load_code():
    for test in TESTS:
        cs.estimate(*thinned(np.random.default_rng(0), "case14", 30, 30), tests=[test], **REGION)


def each_test(rng, case, with_vm=100, unpaired=0):
    load_code()
    network, readings = thinned(rng, case, with_vm, unpaired)
    cs.estimate(network, readings, tests=["local"])  # so that no test pays for analysing the layout
    for test in TESTS:
        start = process_time()
        verdict = cs.estimate(network, readings, tests=[test], **REGION).certificate
        yield {"test": test, "certified": verdict.certified, "seconds": process_time() - start}


def summarize(preset):
    case, tables = preset.pick("case1354pegase", "case14"), {}
    for name, percents in {
        "with_vm": preset.pick([100, 95, 90, 80, 60, 40, 20, 10, 0], [100, 10]),
        "unpaired": preset.pick([0, 5, 10, 20, 30, 40, 60, 80, 100], [0, 80]),
    }.items():
        table = preset.sweep(f"reach_{name}", each_test, case=[case], **{name: percents})
        tables[name] = table.rename(columns={name: "percent"})
    table = pd.concat(tables, names=["by"]).reset_index("by")
    keys = ["case", "by", "test", "percent"]
    return shares(table, "certified", keys).merge(medians(table, "seconds", keys))


def draw(table, files):
    shared = {"sharex": "col", "sharey": "row"}
    with figure(*files, rows=2, columns=2, width=7.16, height=4, **shared) as axes:
        for (top, bottom), (by, label) in zip(axes.T, PANELS.items(), strict=True):
            for i, (test, part) in enumerate(table[table.by == by].groupby("test", sort=False)):
                share(top, part.percent, part, "certified", label=f"{test} test", **nested(i))
                band(bottom, part.percent, part, "seconds", **nested(i))
            bottom.set(xlabel=label, yscale="log")
        axes[0, 0].invert_xaxis()
        axes[0, 0].set_ylabel("Trials (%)")
        axes[1, 0].set_ylabel("CPU time (s)")
        texts = "Certified, with P and Q in pairs", "Certified, with every voltage metered"
        titles(axes, *texts, *[f"Time to estimate and test, on {table.case.iloc[0]}"] * 2)
        legend_below(axes[0, 0], 3)
