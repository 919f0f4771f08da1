"""Why the paper's 20 Gauss-Newton steps end uncertified, as each kind of noise grows."""

import numpy as np
import pandas as pd

import certsync as cs
from certsync.study import figure
from experiments.drawing import legend_below, titles
from experiments.presets import significant, unit_weight_readings

CAUSES = {  # with their colours and hatches
    "certified": ("C5", ""),
    "unfinished refinement": ("C4", "////"),
    "local minimum": ("C2", "xxxx"),
    "local minimum, and loose": ("C3", "\\\\\\\\"),
    "loose relaxation": ("C1", "...."),
    "unsettled": ("0.8", "++"),
}
PANELS = {
    "sigma_power": r"Power noise $\sigma_s$ (per unit)",
    "sigma_vm": r"Magnitude noise $\sigma_u$ (per unit)",
}


def cause(rng, case, sigma_power=0.02, sigma_vm=0.0):
    problem = cs.angle_problem(*unit_weight_readings(case, rng, sigma_power, sigma_vm)[:2])
    x = cs.refine(problem, cs.spectral_init(problem), "undamped-gauss-newton").x
    if cs.certify(problem, x).certified:
        return {"cause": "certified"}
    refined = cs.refine(problem, x, "trust-region")
    if (local := cs.certify(problem, refined.x)).certified:
        return {"cause": "unfinished refinement"}
    climbed = cs.solve_staircase(problem, refined.x)
    if not (refined.converged and climbed.solved):
        return {"cause": "unsettled"}
    if climbed.certificate.objective < local.objective - local.tolerance:
        return {"cause": "local minimum, and loose" if climbed.rank > 1 else "local minimum"}
    return {"cause": "loose relaxation" if climbed.rank > 1 else "unsettled"}


def summarize(preset):
    case, count, shares = preset.pick("case1354pegase", "case14"), preset.pick(6, 2), {}
    for name, ends in {"sigma_power": (0.25, 8), "sigma_vm": (1e-4, 32e-4)}.items():
        grid = {name: significant(np.geomspace(*ends, count))}
        table = preset.sweep(f"failures_{name}", cause, preset.pick(10, 2), case=[case], **grid)
        shares[case, name] = pd.crosstab(table[name], table.cause, normalize="index")
    table = pd.concat(shares, names=["case", "noise", "sigma"])
    return table.reindex(columns=list(CAUSES)).fillna(0).reset_index()


def draw(table, files):
    with figure(*files, rows=2, height=4.2) as axes:
        for ax, (noise, label) in zip(axes, PANELS.items(), strict=True):
            part = table[table.noise == noise]
            ticks, base = [f"{sigma:.2g}" for sigma in part.sigma], 0
            for name, (color, hatch) in CAUSES.items():
                if not table[name].any():
                    continue
                ax.bar(ticks, 100 * part[name], bottom=base, color=color, hatch=hatch, label=name)
                base = base + 100 * part[name]
            ax.set(xlabel=label, ylabel="Trials (%)", ylim=(0, 100))
        case = table.case.iloc[0]
        titles(axes, rf"{case}, $\sigma_u$ = 0", rf"{case}, $\sigma_s$ = 0.02")
        legend_below(ax, 2)
