"""Flat, DC, random and spectral starts: how far each is from the truth, and where it leads."""

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import spsolve

import certsync as cs
from certsync.study import figure
from experiments.drawing import legend_below, spread, style, titles, whiskers
from experiments.presets import unit_weight_readings

CASES = ("case118", "case1354pegase", "case1888rte", "case2383wp", "case6470rte", "case13659pegase")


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
        refined = cs.refine(problem, x)
        yield {
            "start": name,
            "rmse": np.degrees(cs.angle_rmse(x + 0j, truth)),
            "iterations": refined.iterations,
            "certified": cs.certify(problem, refined.x).certified,
        }


def summarize(preset):
    table = preset.sweep("starts", from_each_start, case=preset.pick(CASES, ["case14", "case30"]))
    return spread(table, ["case", "start"], ["rmse", "iterations"], ["certified"])


def draw(table, files):
    with figure(*files, rows=2, height=4.6, sharex=True) as (top, bottom):
        for i, (start, part) in enumerate(table.groupby("start", sort=False)):
            x, failed = np.arange(len(part)) + 0.17 * (i - 1.5), part.certified < 0.5
            whiskers(top, x, part, "rmse", label=start, **style(i))
            whiskers(bottom, x, part, "iterations", **style(i))
            bottom.plot(x[failed], part.iterations[failed], ls="", mfc="white", **style(i))
        bottom.set_xticks(range(len(part)), part.case, rotation=30, ha="right")
        top.set(yscale="log", ylabel="Angle RMSE (degrees)")
        bottom.set(yscale="log", ylabel="Iterations")
        titles([top, bottom], "At the start", "Newton from there; hollow if mostly uncertified")
        legend_below(top, 4)
