"""The SDP in scaled blocks against its textbook form, by SCS under one time limit."""

from time import process_time

import numpy as np
from presets import unit_weight_readings

import certsync as cs
from certsync.study import figure
from certsync.study.plots import MARKERS

CASES = ("case9", "case14", "case30", "case39", "case57", "case118")


def scaled_and_not(rng, case, time_limit):
    problem = cs.angle_problem(*unit_weight_readings(case, rng, 0.02)[:2])
    cs.solve_sdp(
        cs.PhaseProblem([[1, -1], [1, 1j]]), "SCS"
    )  # load its code before the clock starts
    for form, scaled in {"scaled blocks": True, "textbook": False}.items():
        start = process_time()
        verdict = cs.solve_sdp(problem, "SCS", scaled=scaled, time_limit=time_limit).certificate
        gap, seconds = verdict.gap / verdict.objective, process_time() - start
        yield {"buses": problem.n, "form": form, "gap": gap, "seconds": seconds}


def summarize(preset):
    grid = {"case": preset.pick(CASES, CASES[:1]), "time_limit": [preset.pick(20.0, 1.0)]}
    table = preset.sweep("scaling", scaled_and_not, preset.pick(3, 1), **grid)
    return table.groupby(["form", "buses", "case"], as_index=False)[["gap", "seconds"]].median()


def draw(table, files):
    with figure(*files, rows=2, height=4, sharex=True) as (top, bottom):
        for (form, line), marker in zip(table.groupby("form"), MARKERS, strict=False):
            top.loglog(line.buses, np.maximum(line.gap, 1e-16), marker=marker, label=form)
            bottom.loglog(line.buses, line.seconds, marker=marker)
        top.axhline(1e-4, color="k", ls=":", lw=0.8, label="certified below")
        top.set(ylabel="Median gap / objective")
        bottom.set(xlabel="Buses", ylabel="Median CPU time (s)")
        bottom.set_xticks(line.buses, line.buses)
        bottom.set_xticks([], minor=True)
        top.legend(loc="lower right", bbox_to_anchor=(1, 0.2))
