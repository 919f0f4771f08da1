"""The SDP and the staircase against local methods with a certificate, by size and by noise."""

from functools import cache
from time import process_time

import numpy as np
import pandas as pd

import certsync as cs
from certsync.study import figure
from experiments.drawing import band, legend_below, nested, share, spread, titles, whiskers
from experiments.presets import significant, unit_weight_readings

CASES = ("case14", "case30", "case57", "case118", "case300", "case1354pegase")


def local(problem, method):
    return cs.certify(problem, cs.refine(problem, cs.spectral_init(problem), method).x)


METHODS = {
    "spectral start, Newton": lambda problem: local(problem, "newton"),
    "spectral start, trust region": lambda problem: local(problem, "trust-region"),
    "Riemannian staircase": lambda problem: cs.solve_staircase(problem).certificate,
    "SDP by SCS": lambda problem: cs.solve_sdp(problem, "SCS", time_limit=600).certificate,
}


@cache
def load_code():
    for solve in METHODS.values():
        solve(cs.angle_problem(*unit_weight_readings("case9", 0, 0.02)[:2]))


def each_method(rng, case, sigma_power):
    load_code()
    problem, runs = cs.angle_problem(*unit_weight_readings(case, rng, sigma_power)[:2]), {}
    for name, solve in METHODS.items():
        start = process_time()
        runs[name] = solve(problem), process_time() - start
    best = min(verdict.objective for verdict, _ in runs.values())
    for name, (verdict, seconds) in runs.items():
        yield {
            "buses": problem.n,
            "method": name,
            "seconds": seconds,
            "gap": verdict.gap / verdict.objective,
            "excess": verdict.objective / best - 1,
            "certified": verdict.certified,
        }


def summarize(preset):
    sizes = {"case": preset.pick(CASES, ["case9"]), "sigma_power": [0.02]}
    sigmas = significant(np.geomspace(0.4, 6.4, preset.pick(5, 1)))
    noises = {"case": [preset.pick("case57", "case9")], "sigma_power": sigmas}
    tables = {
        "size": preset.sweep("sdp_size", each_method, preset.pick(3, 1), **sizes),
        "noise": preset.sweep("sdp_noise", each_method, **noises),
    }
    table = pd.concat(tables, names=["by"]).reset_index("by")
    table["open_gap"] = table.gap.mask(table.certified)
    keys = ["by", "method", "case", "buses", "sigma_power"]
    return spread(table, keys, ["seconds", "open_gap", "excess"], ["certified"])


def draw(table, files):
    with figure(*files, rows=2, columns=2, width=7.16, height=4.4) as ((a, b), (c, d)):
        for i, (name, part) in enumerate(table.groupby("method", sort=False)):
            size, noise = part[part.by == "size"], part[part.by == "noise"]
            band(a, size.buses, size, "seconds", label=name, **nested(i))
            band(b, noise.sigma_power, noise, "seconds", **nested(i))
            share(c, noise.sigma_power, noise, "certified", **nested(i))
            beside = noise.sigma_power * 1.09 ** (i - 1.5)
            whiskers(d, beside, noise, "open_gap", **nested(i))
        a.set(xscale="log", yscale="log", xlabel="Buses", ylabel="CPU time (s)")
        b.set(yscale="log", ylabel="CPU time (s)")
        c.set(ylabel="Trials (%)")
        d.set(yscale="log", ylabel="Gap / objective")
        for ax in b, c, d:
            ax.set(xscale="log", xlabel=r"Power noise $\sigma_s$ (per unit)")
            ax.set_xticks(noise.sigma_power, [f"{sigma:g}" for sigma in noise.sigma_power])
            ax.set_xticks([], minor=True)
        on = f"on {noise.case.iloc[0]}"
        texts = f"Time, {on}", f"Certified, {on}", f"Gap of the uncertified trials, {on}"
        titles([a, b, c, d], r"Time, at $\sigma_s$ = 0.02", *texts)
        legend_below(a, 4)
