"""Magnitudes fixed at noisy readings, against magnitudes estimated with the angles."""

import numpy as np

import certsync as cs
from certsync.study import figure, medians, shares, solved_case
from experiments.drawing import band, nested, share, titles
from experiments.presets import significant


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
            "certified": result.certificate.certified,
        }


def summarize(preset):
    case, sigmas = preset.pick("case1354pegase", "case14"), np.logspace(-6, -2, preset.pick(9, 3))
    table = preset.sweep("magnitudes", fixed_and_free, case=[case], sigma_vm=significant(sigmas))
    keys = ["case", "estimator", "sigma_vm"]
    return shares(table, "certified", keys).merge(medians(table, "rmse", keys, tail=0))


def draw(table, files):
    with figure(*files, rows=2, height=3.8, sharex=True, height_ratios=[2, 1]) as (top, bottom):
        for i, (name, line) in enumerate(table.groupby("estimator")):
            band(top, line.sigma_vm, line, "rmse", label=name, **nested(i))
            share(bottom, line.sigma_vm, line, "certified", **nested(i))
        top.set(xscale="log", yscale="log", ylabel="Angle RMSE (degrees)")
        top.legend()
        bottom.set(xlabel=r"Magnitude noise $\sigma_u$ (per unit)", ylabel="Trials (%)")
        titles([top, bottom], f"Error, on {table.case.iloc[0]}", "Certified")
