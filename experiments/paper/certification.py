"""Experiment 2: delta after refining the spectral start, as noise grows. Figure 2 and Table II."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
import pandas as pd

import certsync as cs
from certsync.study import figure, solved_case
from certsync.study.sweeps.trials import tasks
from experiments.drawing import band, legend_below, share, style, titles
from experiments.paper import accuracy
from experiments.presets import PAPER_TABLES, significant, timed, unit_weight_readings

TOLERANCE = 1e-3  # the paper's test on delta; the product's own is scale-free
FLOOR = 1e-9  # Figure 2 draws a smaller delta here
SIGMAS_VM = (0.0, 1e-4, 1e-3, 1e-2)

noiseless = lru_cache(maxsize=1)(unit_weight_readings)


def grid(case, levels, sigmas_vm=SIGMAS_VM):
    sigmas_power = significant(np.logspace(-5, 0, levels))
    return {"case": [case], "sigma_vm": sigmas_vm, "sigma_power": sigmas_power}


def noise(rng, case, sigma_vm, sigma_power):
    """The errors of vm, P and Q at every bus, in three rows, as `simulate` draws them."""
    sigmas = np.array([[sigma_vm], [sigma_power], [sigma_power]])
    return sigmas * rng.standard_normal((3, solved_case(case)[0].n_nodes))


def largest(errors):
    vm, p, q = errors
    return {"power_error": np.sqrt((p * p + q * q).max()), "magnitude_error": np.abs(vm).max()}


def noisy_problem(case, errors):
    network, clean, _ = noiseless(case)
    return cs.angle_problem(network, replace(clean, value=clean.value + errors.ravel()))


def twenty_steps(problem, x):
    """The paper's 20 undamped Gauss-Newton steps, less those that follow convergence."""
    for steps in 2, 1, 1, 2, 4, 10:
        refined = cs.refine(problem, x, "undamped-gauss-newton", max_iterations=steps)
        x = refined.x
        if refined.converged:
            break
    return x


@timed
def first_failure(rng, case, magnitudes, ratio, levels, trials):
    """The uncertified trial with the least power_error + ratio * magnitude_error, so least eta~.

    A trial's noise is cheap to draw, so the trials are ranked first and solved in that order.
    They are seeded as those of Figure 2.
    """

    def errors(task):
        return noise(task.generator(), **task.settings)

    def level(task):
        size = largest(errors(task))
        return size["power_error"] + ratio * size["magnitude_error"]

    sigmas_vm = SIGMAS_VM[:1] if magnitudes == "exact" else SIGMAS_VM[1:]
    ranked = sorted(tasks(grid(case, levels, sigmas_vm), trials), key=level)
    for passed, task in enumerate(ranked):
        problem = noisy_problem(case, errors(task))
        if not cs.delta(problem, twenty_steps(problem, cs.spectral_init(problem))) <= TOLERANCE:
            yield largest(errors(task)) | {"passed": passed}
            return
    yield {"power_error": np.nan, "magnitude_error": np.nan, "passed": len(ranked)}


def search(preset, case, magnitudes, ratio):
    settings = {"case": [case], "magnitudes": [magnitudes], "ratio": significant([ratio])}
    counts = {"levels": [preset.power_levels], "trials": [preset.trials]}
    return preset.sweep(f"first_failure_{case}", first_failure, 1, **settings, **counts).iloc[0]


def theory_thresholds(theory, power_constant, magnitude_constant):
    """eta~_cert for these fitted constants: with kappa as defined, and without its division."""
    scale = min(
        power_constant / theory.power_constant, magnitude_constant / theory.magnitude_constant
    )
    variant = 1 / (4 * np.sqrt(theory.n_nodes) * (theory.column_norm + 1))
    return scale * theory.certification_threshold, scale * variant


def thresholds(preset):
    """Table II. The `published` columns put the paper's fitted constants in place of ours."""

    rows, published = [], PAPER_TABLES[0].reindex(preset.cases)
    for case in preset.cases:
        theory = cs.guarantees(*noiseless(case))
        model, sigma = accuracy.fit(accuracy.trials(preset, case)), theory.margins.spectral
        failures = {
            "exact": search(preset, case, "exact", 0),
            "noisy": search(preset, case, "noisy", model.magnitude_constant / model.power_constant),
        }
        row = {"case": case, "rho": theory.margins.observability, "sigma": sigma}
        for fit, (k_s, k_u) in {
            "published": published.loc[case, ["Ks_standard", "Ku_standard"]],
            "fitted": (model.power_constant, model.magnitude_constant),
        }.items():
            row[f"{fit}_defined"], row[f"{fit}_variant"] = theory_thresholds(theory, k_s, k_u)
            for kind, at in failures.items():
                row[f"{fit}_{kind}"] = (k_s * at.power_error + k_u * at.magnitude_error) / sigma
        row |= {f"passed_{kind}": at.passed for kind, at in failures.items()}
        rows.append(row | {"seconds": sum(at.seconds for at in failures.values())})
    return pd.DataFrame(rows)


@timed
def refined_gap(rng, case, sigma_vm, sigma_power):
    errors = noise(rng, case, sigma_vm, sigma_power)
    problem = noisy_problem(case, errors)
    start = cs.spectral_init(problem)
    for refiner, refine in {
        "gauss_newton": twenty_steps,
        "trust_region": lambda problem, x: cs.refine(problem, x, "trust-region").x,
    }.items():
        delta = cs.delta(problem, refine(problem, start))
        yield largest(errors) | {"refiner": refiner, "delta": delta}


def curves(preset):
    """Figure 2: delta and the share certified, over the trials in each quarter decade of eta~."""
    case = preset.cases[0]
    settings = grid(case, preset.power_levels)
    table = preset.sweep(f"certification_{case}", refined_gap, preset.trials, **settings)
    model = accuracy.fit(accuracy.trials(preset, case))
    margin = cs.guarantees(*noiseless(case)).margins.spectral
    table["eta"] = model.predict(table.power_error, table.magnitude_error, margin)
    table["certified"] = table.delta <= TOLERANCE
    table["failed_eta"] = table.eta.mask(table.certified)
    table["passed_eta"] = table.eta.where(table.certified)
    table["bin"] = np.floor(4 * np.log10(table.eta))
    return table.groupby(["case", "refiner", "sigma_vm", "bin"], as_index=False).agg(
        trials=("eta", "size"),
        eta=("eta", "median"),
        first_failure=("failed_eta", "min"),
        last_success=("passed_eta", "max"),
        delta=("delta", "median"),
        delta_low=("delta", lambda delta: delta.quantile(0.25)),
        delta_high=("delta", lambda delta: delta.quantile(0.75)),
        worst=("delta", "max"),
        certified=("certified", "mean"),
        seconds=("seconds", "sum"),
    )


def draw(table, files):
    steps = table[table.refiner == "gauss_newton"]
    first = steps.groupby(steps.sigma_vm > 0).first_failure.min()
    table = table[table.trials >= table.trials.median() / 10]  # a series' last bin can be bare
    with figure(*files, rows=2, height=5.2, sharex=True, height_ratios=[3, 2]) as (a, b):
        for i, (sigma, part) in enumerate(table.groupby("sigma_vm")):
            steps, region = (line for _, line in part.groupby("refiner"))
            line = style(i) | ({"mfc": "white", "ms": 6} if i == 0 else {"ms": 3})
            band(a, steps.eta, steps, "delta", FLOOR, label=rf"$\sigma_u$ = {sigma:g}", **line)
            rare = steps[(steps.delta <= TOLERANCE) & (steps.worst > TOLERANCE)]
            a.plot(rare.first_failure, rare.worst, "x", color=line["color"])
            share(b, steps.eta, steps, "certified", **line)
            b.plot(region.eta, 100 * region.certified, "--", color=line["color"], lw=0.9)
        a.text(table.eta.min(), 6 * FLOOR, r"at most $10^{-9}$", fontsize=7, color="0.3")
        a.plot([], "x", color="0.4", label="worst of rare failures")
        a.plot([], "--", color="0.4", lw=0.9, label="trust region instead")
        a.axhline(TOLERANCE, color="k", ls=":", lw=0.8, label=r"$\delta = 10^{-3}$")
        for ax in a, b:
            ax.axvline(first[False], color="k", lw=0.7, label=r"first failure, $\sigma_u$ = 0")
            ax.axvline(
                first[True], color="k", lw=0.7, ls="-.", label=r"first failure, $\sigma_u$ > 0"
            )
        a.set(xscale="log", yscale="log", ylabel=r"$\delta$ (per unit$^2$): median and quartiles")
        b.set(xlabel=r"Fitted noise level $\tilde\eta$ (radians)", ylabel="Trials (%)")
        titles([a, b], f"{table.case.iloc[0]}, after 20 Gauss-Newton steps", "Certified")
        legend_below(a, 2)
