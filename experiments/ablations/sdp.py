"""The SDP and the staircase against local methods with a certificate, by size and by noise."""

from functools import cache
from time import process_time

import numpy as np
import pandas as pd

import certsync as cs
from certsync.study import figure, medians, paired_differences, shares
from experiments.drawing import legend_below, log_ticks, percent_axis, style, titles, whiskers
from experiments.presets import significant, unit_weight_readings

CASES = ("case14", "case30", "case57", "case118", "case300", "case1354pegase")
BASELINE = "spectral start, Newton"


def local(problem, method):
    return cs.certify(problem, cs.refine(problem, cs.spectral_init(problem), method).x)


METHODS = {
    BASELINE: lambda problem: local(problem, "newton"),
    "spectral start, trust region": lambda problem: local(problem, "trust-region"),
    "Riemannian staircase": lambda problem: cs.solve_staircase(problem).certificate,
    "SDP by SCS, rounded": lambda problem: cs.solve_sdp(problem, "SCS", time_limit=600).certificate,
}


@cache
def load_code():
    for solve in METHODS.values():
        solve(cs.angle_problem(*unit_weight_readings("case9", 0, 0.02)[:2]))


def each_method(rng, case, sigma_power):
    """A gap has two parts, taken at the best point of any method: the point's and the bound's."""
    load_code()
    problem, runs = cs.angle_problem(*unit_weight_readings(case, rng, sigma_power)[:2]), {}
    for name, solve in METHODS.items():
        start = process_time()
        runs[name] = solve(problem), process_time() - start
    best = min(verdict.objective for verdict, _ in runs.values())
    open_gap = not any(verdict.certified for verdict, _ in runs.values())
    for name, (verdict, seconds) in runs.items():
        yield {
            "buses": problem.n,
            "method": name,
            "seconds": seconds,
            "certified": verdict.certified,
            "excess": verdict.objective / best - 1,
            "best_point": verdict.objective - best <= verdict.tolerance,
            "shortfall": 1 - verdict.lower_bound / best if open_gap else np.nan,
        }


def summarize(preset):
    sizes = {"case": preset.pick(CASES, ["case9"]), "sigma_power": [0.02]}
    sigmas = significant(np.geomspace(0.4, 6.4, preset.pick(5, 1)))
    noises = {"case": [preset.pick("case57", "case9")], "sigma_power": sigmas}
    tables = {
        "size": preset.sweep("sdp_size", each_method, preset.pick(3, 1), **sizes),
        "noise": preset.sweep("sdp_noise", each_method, preset.pick(40, 2), **noises),
    }
    summaries = {by: by_method(table) for by, table in tables.items()}
    return pd.concat(summaries, names=["by"]).reset_index("by")


def by_method(table):
    keys = ["case", "buses", "sigma_power"]
    verdicts = shares(table, ["certified", "best_point"], ["method", *keys])
    sizes = medians(table, ["seconds", "excess", "shortfall"], ["method", *keys])
    gained = table.rename(columns={"certified": "gain"})
    gains = paired_differences(gained, "gain", "method", BASELINE, keys)
    return verdicts.merge(sizes).merge(gains, how="left")


def draw(table, files):
    with figure(*files, rows=2, columns=3, width=7.16, height=4.6) as axes:
        (a, b, c), (d, e, f) = axes
        by_noise = {b: "seconds", c: "certified", d: "gain", e: "best_point", f: "shortfall"}
        for i, (name, part) in enumerate(table.groupby("method", sort=False)):
            size, noise = part[part.by == "size"], part[part.by == "noise"]
            line = style(i) | {"ls": "-", "lw": 0.6}
            whiskers(a, size.buses, size, "seconds", label=name, **line)
            for ax, column in by_noise.items():
                whiskers(ax, noise.sigma_power * 1.11 ** (i - 1.5), noise, column, **line)
        a.set(xscale="log", yscale="log", xlabel="Buses", ylabel="CPU time (s)")
        b.set(yscale="log", ylabel="CPU time (s)")
        for ax in c, e:
            percent_axis(ax)
            ax.set_ylabel("Trials (%)")
        d.axhline(0, color="C0", lw=0.8, zorder=1)
        d.set_ylabel("Difference, in % of the trials")
        d.yaxis.set_major_formatter(lambda value, _: f"{100 * value:.0f}")
        f.set(ylim=(1e-4, 1.5), yscale="log", ylabel="1 $-$ bound / best objective")
        for ax in by_noise:
            log_ticks(ax, noise.sigma_power)
            ax.set_xlabel(rf"$\sigma_s$ (per unit), on {noise.case.iloc[0]}")
        titles(
            axes,
            r"Time, at $\sigma_s$ = 0.02",
            "Time",
            "Certified",
            "Certified, less Newton's share",
            "The point is the best found",
            "The bound, if none certifies",
        )
        legend_below(a, 4)
