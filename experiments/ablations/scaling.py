"""The SDP in scaled blocks against its textbook form, by SCS under one time limit."""

from time import process_time

import certsync as cs
from certsync.study import figure
from experiments.drawing import band, legend_below, spread, style, titles
from experiments.presets import unit_weight_readings

CASES = ("case9", "case14", "case30", "case39", "case57", "case118")


def scaled_and_not(rng, case, time_limit):
    problem = cs.angle_problem(*unit_weight_readings(case, rng, 0.02)[:2])
    cs.solve_sdp(cs.PhaseProblem([[1, -1], [1, 1j]]), "SCS")  # load its code before timing
    for form, scaled in {"scaled blocks": True, "textbook": False}.items():
        start = process_time()
        verdict = cs.solve_sdp(problem, "SCS", scaled=scaled, time_limit=time_limit).certificate
        gap, seconds = verdict.gap / verdict.objective, process_time() - start
        yield {"buses": problem.n, "form": form, "gap": gap, "seconds": seconds}


def summarize(preset):
    grid = {"case": preset.pick(CASES, CASES[:1]), "time_limit": [preset.pick(20.0, 1.0)]}
    table = preset.sweep("scaling", scaled_and_not, preset.pick(3, 1), **grid)
    return spread(table, ["form", "buses", "case"], ["gap", "seconds"])


def draw(table, files):
    with figure(*files, rows=2, height=4, sharex=True) as (top, bottom):
        for i, (form, line) in enumerate(table.groupby("form")):
            band(top, line.buses, line, "gap", 1e-16, label=form, **style(i))
            band(bottom, line.buses, line, "seconds", **style(i))
        top.axhline(1e-4, color="k", ls=":", lw=0.8, label="tolerance")
        top.set(yscale="log", ylabel="Gap / objective")
        bottom.set(xscale="log", yscale="log", xlabel="Buses", ylabel="CPU time (s)")
        bottom.set_xticks(line.buses, line.buses)
        bottom.set_xticks([], minor=True)
        titles([top, bottom], "Accuracy", "Time")
        legend_below(top, 3)
