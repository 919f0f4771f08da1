"""The SDP in scaled blocks against its textbook form, by SCS under one time limit."""

from time import monotonic, process_time

import certsync as cs
from certsync.study import figure, medians, shares
from experiments.drawing import LIMIT, legend_below, log_ticks, style, titles, whiskers
from experiments.presets import unit_weight_readings

CASES = ("case9", "case14", "case30", "case39", "case57", "case118")


def scaled_and_not(rng, case, time_limit):
    problem = cs.angle_problem(*unit_weight_readings(case, rng, 0.02)[:2])
    cs.solve_sdp(cs.PhaseProblem([[1, -1], [1, 1j]]), "SCS")  # load its code before timing
    for form, scaled in {"scaled blocks": True, "textbook": False}.items():
        start, deadline = process_time(), monotonic() + time_limit
        verdict = cs.solve_sdp(problem, "SCS", scaled=scaled, time_limit=time_limit).certificate
        yield {
            "buses": problem.n,
            "form": form,
            "gap": verdict.gap / verdict.objective,
            "seconds": process_time() - start,
            "certified": verdict.certified,
            "stopped": monotonic() >= deadline,
        }


def summarize(preset):
    grid = {"case": preset.pick(CASES, CASES[:1]), "time_limit": [preset.pick(20.0, 1.0)]}
    table = preset.sweep("scaling", scaled_and_not, preset.pick(3, 1), **grid)
    keys = ["form", "buses", "case", "time_limit"]
    verdicts = shares(table, ["certified", "stopped"], keys)
    return verdicts.merge(medians(table, ["gap", "seconds"], keys, tail=0))


def draw(table, files):
    with figure(*files, rows=2, height=4.4, sharex=True) as (top, bottom):
        for i, (form, line) in enumerate(table.groupby("form")):
            ended, stopped = line[line.stopped <= 0.5], line[line.stopped > 0.5]
            for ax, column in (top, "gap"), (bottom, "seconds"):
                whiskers(ax, ended.buses, ended, column, ls="-", label=form, **style(i))
                whiskers(ax, stopped.buses, stopped, column, ms=5, mfc="white", **style(i))
            for place in zip(stopped.buses, stopped.seconds_high, strict=True):
                bottom.annotate("↑", place, (0, 3), textcoords="offset points", ha="center")
        top.axhline(1e-4, label="tolerance", **LIMIT)
        cut = f"cut off at {table.time_limit.iloc[0]:g} s of wall time"
        top.plot([], ls="", ms=5, mfc="white", label=cut, **style(1))
        top.set(yscale="log", ylabel="Gap / objective")
        bottom.set(yscale="log", xlabel="Buses", ylabel="CPU time (s)")
        bottom.set_ylim(top=4 * table.seconds_high.max())
        log_ticks(bottom, line.buses)
        titles(
            [top, bottom], "Accuracy when the solver stopped", "Time; with an arrow, it needs more"
        )
        legend_below(top, 2)
