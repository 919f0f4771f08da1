"""The refiners from one spectral start, and the trust region with and without preconditioner."""

from time import process_time

import numpy as np
from presets import unit_weight_readings

import certsync as cs
from certsync.study import figure
from certsync.study.plots import COLORS, MARKERS

STEPS = 20
REFINERS = {
    "Newton": ("newton", True),
    "Gauss-Newton": ("gauss-newton", True),
    "undamped Gauss-Newton": ("undamped-gauss-newton", True),
    "trust region": ("trust-region", True),
    "trust region, no preconditioner": ("trust-region", False),
}


def histories(rng, case, sigma_vm):
    problem = cs.angle_problem(*unit_weight_readings(case, rng, 0.3, sigma_vm)[:2])
    start, runs = cs.spectral_init(problem), {}
    for name, (method, precondition) in REFINERS.items():
        cs.refine(problem, start, method, max_iterations=1)  # load its code before the clock starts
        clock = process_time()
        run = cs.refine(problem, start, method, max_iterations=STEPS, precondition=precondition)
        runs[name] = run, process_time() - clock
    best = min(cs.refine(problem, run.x).objective for run, _ in runs.values())
    for name, (run, seconds) in runs.items():
        for step in range(STEPS + 1):
            excess = run.history[min(step, run.iterations)] / best - 1
            yield {"refiner": name, "step": step, "excess": excess, "seconds": seconds}


def summarize(preset):
    case = preset.pick("case1354pegase", "case14")
    table = preset.sweep("refiners", histories, case=[case], sigma_vm=[0.0, 0.003])
    keys = ["case", "sigma_vm", "refiner", "step"]
    return table.groupby(keys, sort=False, as_index=False)[["excess", "seconds"]].median()


def draw(table, files):
    with figure(*files, rows=3, height=6) as (*axes, cost):
        for j, (sigma, part) in enumerate(table.groupby("sigma_vm")):
            for i, (name, line) in enumerate(part.groupby("refiner", sort=False)):
                style = {"color": COLORS[i], "marker": MARKERS[i]}
                axes[j].semilogy(line.step, line.excess.clip(1e-12), markevery=(i, 5), **style)
                label = None if j else name
                cost.semilogy(j + 0.1 * (i - 2), line.seconds.iloc[0], label=label, **style)
            axes[j].set(title=rf"{part.case.iloc[0]}, $\sigma_u$ = {sigma:g}", xlabel="Iteration")
            axes[j].set(ylim=(3e-13, 10 * table.excess.max()), xticks=np.arange(0, STEPS + 1, 5))
            axes[j].set_ylabel("Median relative\nexcess objective")
        cost.set_xticks([0, 1], [f"{sigma:g}" for sigma in table.sigma_vm.unique()])
        cost.set(xlabel=r"$\sigma_u$ (per unit)", ylabel="Median CPU time (s)", xlim=(-0.5, 1.5))
        cost.set_title(f"Up to {STEPS} iterations")
        cost.figure.legend(loc="outside lower center", ncols=2)
