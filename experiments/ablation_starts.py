"""Flat, DC, random and spectral starts: how far each is from the truth, and where it leads."""

import numpy as np
import scipy.sparse as sp
from presets import unit_weight_readings
from scipy.sparse.linalg import spsolve

import certsync as cs
from certsync.study import figure
from certsync.study.plots import COLORS, MARKERS

CASES = ("case118", "case1354pegase", "case1888rte", "case2383wp", "case6470rte", "case13659pegase")
REFINERS = {"undamped-gauss-newton": "20 Gauss-Newton steps", "newton": "Newton"}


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
        row = {"start": name, "rmse": np.degrees(cs.angle_rmse(x + 0j, truth))}
        for method in REFINERS:
            row[method] = cs.certify(problem, cs.refine(problem, x, method).x).certified
        yield row


def summarize(preset):
    table = preset.sweep("starts", from_each_start, case=preset.pick(CASES, ["case14", "case30"]))
    how = {"rmse": "median"} | dict.fromkeys(REFINERS, "mean")
    return table.groupby(["case", "start"], sort=False, as_index=False).agg(how)


def draw(table, files):
    with figure(*files, rows=3, height=5, sharex=True, height_ratios=[2, 1, 1]) as (top, *rest):
        for i, (start, part) in enumerate(table.groupby("start", sort=False)):
            x, style = np.arange(len(part)) + 0.17 * (i - 1.5), MARKERS[i]
            top.semilogy(x, part.rmse, style, color=COLORS[i], label=start)
            for ax, (method, title) in zip(rest, REFINERS.items(), strict=True):
                ax.plot(x, 100 * part[method], style, color=COLORS[i])
                ax.set(ylabel="Certified (%)", ylim=(-8, 108), title=f"After {title}")
        ax.set_xticks(range(len(part)), part.case, rotation=30, ha="right")
        top.set(ylabel="Median angle RMSE (degrees)", title="At the start")
        top.figure.legend(loc="outside lower center", ncols=4)
