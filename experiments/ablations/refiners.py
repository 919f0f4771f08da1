"""The refiners from one spectral start, and the trust region with and without preconditioner."""

from time import process_time

import numpy as np

import certsync as cs
from certsync.study import figure, medians
from experiments.drawing import band, legend_below, style, titles, whiskers
from experiments.presets import unit_weight_readings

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
    return medians(table, ["excess", "seconds"], keys)


def draw(table, files):
    sigmas = table.sigma_vm.unique()
    with figure(*files, columns=3, width=7.16, height=2.6, width_ratios=[3, 3, 2]) as axes:
        for j, (_, part) in enumerate(table.groupby("sigma_vm")):
            for i, (name, line) in enumerate(part.groupby("refiner", sort=False)):
                options = style(i) | {"markevery": (i, 5), "label": name}
                band(axes[j], line.step, line, "excess", 1e-12, **options)
                whiskers(axes[2], [j + 0.14 * (i - 2)], line[:1], "seconds", **style(i))
            axes[j].set(yscale="log", ylim=(3e-13, 3 * table.excess_high.max()))
            axes[j].set(xlabel="Iteration", xticks=np.arange(0, STEPS + 1, 5))
            axes[j].set_ylabel("Objective / best $-$ 1")
        axes[2].set_xticks([0, 1], [f"{sigma:g}" for sigma in sigmas])
        axes[2].set(xlabel=r"$\sigma_u$ (per unit)", xlim=(-0.5, 1.5))
        axes[2].set(ylabel="CPU time (s)", yscale="log")
        runs = [rf"{table.case.iloc[0]}, $\sigma_u$ = {sigma:g}" for sigma in sigmas]
        titles(axes, *runs, f"Up to {STEPS} iterations")
        legend_below(axes[0], 5)
