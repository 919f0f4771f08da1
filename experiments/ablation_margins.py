"""rho against sigma_{n-1}(C0) as meters are removed in random order, sparing the critical ones."""

import numpy as np
from presets import unit_weight_readings

from certsync.estimation.theory import margins
from certsync.study import figure, solved_case
from certsync.study.plots import COLORS


def remove_meters(rng, case):
    mask = solved_case(case)[0].site_node >= 0
    for site in rng.permutation(np.flatnonzero(mask)):
        mask[site] = False
        margin = margins(*unit_weight_readings(case, meters=mask))
        if margin.observability:
            yield {"meters": mask.sum(), "rho": margin.observability, "sigma": margin.spectral}
        else:
            mask[site] = True


def summarize(preset):
    case = preset.pick("case118", "case14")
    table = preset.sweep("margins", remove_meters, case=[case])
    table["no_eigenvector"] = table.sigma == 0
    how = {"rho": "median", "sigma": "median", "no_eigenvector": "mean", "repeat": "size"}
    summary = table.groupby(["case", "meters"], as_index=False).agg(how)
    return summary[summary.pop("repeat") == preset.ablation_trials]  # counts that every order met


def draw(table, files):
    with figure(*files, rows=2, height=3.4, sharex=True, height_ratios=[2, 1]) as (top, bottom):
        top.semilogy(table.meters, table.rho, label=r"$\rho$")
        top.plot(table.meters, table.sigma.replace(0, np.nan), "--", label=r"$\sigma_{n-1}(C_0)$")
        top.set(ylabel="Median margin (per unit)", title=table.case.iloc[0])
        top.legend(loc="lower left")
        bottom.plot(table.meters, 100 * table.no_eigenvector, "--", color=COLORS[1])
        bottom.set(xlabel="Complex power meters left", ylabel=r"$\sigma_{n-1}(C_0) = 0$ (%)")
        bottom.invert_xaxis()
