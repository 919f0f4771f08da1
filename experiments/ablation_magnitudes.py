"""Magnitudes fixed at noisy readings, against magnitudes estimated with the angles."""

import numpy as np
from presets import significant

import certsync as cs
from certsync.study import figure, solved_case
from certsync.study.plots import MARKERS


def fixed_and_free(rng, case, sigma_vm):
    network, truth = solved_case(case)
    readings = cs.simulate(network, truth, sigma_power=0.02, sigma_vm=sigma_vm, seed=rng)
    start = cs.spectral_init(cs.angle_problem(network, readings))
    yield {"estimator": "spectral start", "rmse": np.degrees(cs.angle_rmse(start, truth))}
    for magnitudes in "fixed", "free":
        result = cs.estimate(network, readings, magnitudes=magnitudes)
        yield {
            "estimator": f"{magnitudes} magnitudes",
            "rmse": np.degrees(cs.angle_rmse(result.voltage, truth)),
            "certified": float(result.certificate.certified),
        }


def summarize(preset):
    case, sigmas = preset.pick("case1354pegase", "case14"), np.logspace(-6, -2, preset.pick(9, 3))
    table = preset.sweep("magnitudes", fixed_and_free, case=[case], sigma_vm=significant(sigmas))
    groups = table.groupby(["case", "estimator", "sigma_vm"], sort=False, as_index=False)
    return groups.agg({"rmse": "median", "certified": "mean"})


def draw(table, files):
    with figure(*files, rows=2, height=3.4, sharex=True, height_ratios=[2, 1]) as (top, bottom):
        for (name, line), marker in zip(table.groupby("estimator"), MARKERS, strict=False):
            top.loglog(line.sigma_vm, line.rmse, marker=marker, label=name)
            bottom.plot(line.sigma_vm, 100 * line.certified, marker=marker)
        top.set(ylabel="Median angle RMSE (degrees)", title=table.case.iloc[0])
        top.legend()
        bottom.set(xlabel=r"Magnitude noise $\sigma_u$ (per unit)", ylabel="Certified (%)")
        bottom.set_ylim(-8, 108)
