"""Flat, DC, random and spectral starts: how far each is from the truth, and where it leads."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

import certsync as cs
from certsync.study import figure, medians, shares
from experiments.drawing import LIMIT, legend_below, percent_axis, style, titles, whiskers
from experiments.presets import unit_weight_readings

CASES = ("case118", "case1354pegase", "case1888rte", "case2383wp", "case6470rte", "case13659pegase")
MAX_ITERATIONS = 200


def dc_start(network, active_power):
    """The DC power flow of the readings, with phase shifters; the reference takes the losses."""
    live, n = network.in_service, network.n_nodes
    y_ft, y_tf = network.y_ft[live], network.y_tf[live]
    shift = np.angle(y_ft / y_tf) / 2
    susceptance = 1 / (-np.exp(1j * shift) / y_ft).imag
    nodes = sp.eye_array(n, format="csr")
    incidence = nodes[network.from_node[live]] - nodes[network.to_node[live]]
    laplacian = (incidence.T @ sp.diags_array(susceptance) @ incidence).tocsc()
    power = active_power - network.shunt.real + incidence.T @ (susceptance * shift)
    free, angle = np.setdiff1d(np.arange(n), network.reference_nodes), np.zeros(n)
    angle[free] = spsolve(laplacian[free][:, free], power[free])
    return np.exp(1j * angle)


def from_each_start(rng, case):
    network, readings, truth = unit_weight_readings(case, rng, sigma_power=0.02)
    problem = cs.angle_problem(network, readings)
    starts = {
        "flat": np.ones(problem.n),
        "DC": dc_start(network, np.split(readings.value, 3)[1]),
        "random": np.exp(2j * np.pi * rng.random(problem.n)),
        "spectral": cs.spectral_init(problem),
    }
    for name, x in starts.items():
        refined = cs.refine(problem, x, max_iterations=MAX_ITERATIONS)
        yield {
            "start": name,
            "rmse": np.degrees(cs.angle_rmse(x + 0j, truth)),
            "iterations": refined.iterations,
            "certified": cs.certify(problem, refined.x).certified,
        }


def summarize(preset):
    table = preset.sweep("starts", from_each_start, case=preset.pick(CASES, ["case14", "case30"]))
    keys = ["case", "start"]
    sizes = medians(table, ["rmse", "iterations"], keys, tail=0)
    return shares(table, "certified", keys).merge(sizes)


def draw(table, files):
    with figure(*files, rows=3, height=5.6, sharex=True, height_ratios=[3, 3, 2]) as (a, b, c):
        for i, (start, part) in enumerate(table.groupby("start", sort=False)):
            x, cut = np.arange(len(part)) + 0.17 * (i - 1.5), part.iterations >= MAX_ITERATIONS
            for ax, column in (a, "rmse"), (b, "iterations"), (c, "certified"):
                whiskers(ax, x, part, column, label=start, **style(i))
            for ax, column in (b, "iterations"), (c, "certified"):
                ax.plot(x[cut], part[column][cut], ls="", ms=5, mfc="white", **style(i))
        b.axhline(MAX_ITERATIONS, zorder=1, **LIMIT)
        cap = f"hollow: cut off at {MAX_ITERATIONS} iterations"
        b.annotate(cap, (1, 0.99), xycoords="axes fraction", ha="right", va="top", size=7)
        c.set_xticks(range(len(part)), part.case, rotation=30, ha="right")
        a.set(yscale="log", ylabel="Angle RMSE (degrees)")
        b.set(yscale="log", ylim=(2, 2.5 * MAX_ITERATIONS), ylabel="Iterations")
        c.set_ylabel("Trials (%)")
        percent_axis(c)
        titles([a, b, c], "At the start", "Newton from there", "Certified where it stopped")
        legend_below(a, 4)
