"""The SDP against the spectral start with Newton's method: agreement and time, by size."""

from time import process_time

from presets import unit_weight_readings

import certsync as cs
from certsync.study import figure
from certsync.study.plots import MARKERS

CASES = ("case14", "case30", "case57", "case118", "case300", "case1354pegase")


def spectral(problem):
    return cs.certify(problem, cs.refine(problem, cs.spectral_init(problem)).x)


def both(rng, case):
    small = cs.angle_problem(*unit_weight_readings("case9", 0, 0.02)[:2])
    spectral(small), cs.solve_sdp(small, "SCS")  # load their code before the clock starts
    problem = cs.angle_problem(*unit_weight_readings(case, rng, 0.02)[:2])
    start = process_time()
    local = spectral(problem)
    middle = process_time()
    sdp = cs.solve_sdp(problem, "SCS", time_limit=600)
    return {
        "buses": problem.n,
        "spectral_seconds": middle - start,
        "sdp_seconds": process_time() - middle,
        "bound_difference": abs(sdp.lower_bound / local.objective - 1),
        "objective_difference": abs(sdp.certificate.objective / local.objective - 1),
        "both_certified": local.certified and sdp.certificate.certified,
    }


def summarize(preset):
    table = preset.sweep("sdp", both, preset.pick(3, 1), case=preset.pick(CASES, CASES[:1]))
    how = dict.fromkeys(["spectral_seconds", "sdp_seconds"], "median")
    how |= {"bound_difference": "max", "objective_difference": "max", "both_certified": "mean"}
    return table.groupby(["buses", "case"], as_index=False).agg(how)


def draw(table, files):
    with figure(*files, rows=2, height=4.2, sharex=True) as (top, bottom):
        lines = [
            (top, "spectral_seconds", "spectral start, Newton, certificate"),
            (top, "sdp_seconds", "SDP by SCS, rounding, certificate"),
            (bottom, "bound_difference", "SDP's lower bound"),
            (bottom, "objective_difference", "SDP's rounded point"),
        ]
        for i, (ax, column, label) in enumerate(lines):
            values = table[column].clip(1e-16)
            ax.loglog(table.buses, values, marker=MARKERS[i], color=f"C{i}", label=label)
            ax.legend()
        top.set(ylabel="Median CPU time (s)")
        bottom.set(xlabel="Buses", ylabel="Largest relative difference\nfrom Newton's objective")
