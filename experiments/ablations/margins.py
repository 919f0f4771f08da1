"""rho against sigma_{n-1}(C0) as meters are removed in random order, sparing the critical ones."""

import numpy as np

import certsync as cs
from certsync.study import figure, medians, shares, solved_case
from experiments.drawing import band, share, titles
from experiments.presets import unit_weight_readings


def remove_meters(rng, case):
    mask = np.ones(solved_case(case)[0].n_sites, bool)
    for site in rng.permutation(len(mask)):
        mask[site] = False
        margin = cs.guarantees(*unit_weight_readings(case, meters=mask)).margins
        if margin.observability:
            yield {"meters": mask.sum(), "rho": margin.observability, "sigma": margin.spectral}
        else:
            mask[site] = True


def summarize(preset):
    case = preset.pick("case118", "case14")
    table = preset.sweep("margins", remove_meters, case=[case])
    table["no_eigenvector"] = table.sigma == 0
    keys = ["case", "meters"]
    summary = shares(table, "no_eigenvector", keys).merge(medians(table, ["rho", "sigma"], keys))
    return summary[summary.trials == preset.ablation_trials]  # counts that every order met


def draw(table, files):
    with figure(*files, rows=2, height=3.8, sharex=True, height_ratios=[2, 1]) as (top, bottom):
        least = table.rho_low.min() / 3  # a margin of 0 leaves the panel
        band(top, table.meters, table, "rho", label=r"$\rho$")
        band(top, table.meters, table, "sigma", least / 10, ls="--", label=r"$\sigma_{n-1}(C_0)$")
        top.set(yscale="log", ylabel="Margin (per unit)", ylim=(least, 2 * table.rho_high.max()))
        top.legend(loc="lower left")
        share(bottom, table.meters, table, "no_eigenvector", ls="--", color="C1")
        bottom.set(xlabel="Complex power meters left", ylabel="Trials (%)")
        bottom.invert_xaxis()
        titles([top, bottom], f"Margins, on {table.case.iloc[0]}", r"$\sigma_{n-1}(C_0)$ is 0")
