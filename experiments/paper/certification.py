"""Experiment 2: delta after refining the spectral start, as noise grows. Figure 2 and Table II."""

from dataclasses import replace
from functools import lru_cache

import numpy as np
import pandas as pd
from matplotlib import colormaps
from matplotlib.colors import from_levels_and_colors

import certsync as cs
from certsync.study import figure, medians, shares, solved_case
from certsync.study.sweeps.trials import tasks
from experiments.drawing import LIMIT, legend_below, percent_axis, style, titles, whiskers
from experiments.paper import accuracy
from experiments.presets import PAPER_TABLES, significant, timed, unit_weight_readings

TOLERANCE = 1e-3  # the paper's test on delta; the product's own is scale-free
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
    """Figure 2: delta and the share certified, by eta~, in the paper's trials and on two ramps."""
    return pd.concat([by_quarter_decade(preset), ramps(preset)], ignore_index=True)


def by_quarter_decade(preset):
    case = preset.cases[0]
    settings = grid(case, preset.power_levels)
    table = preset.sweep(f"certification_{case}", refined_gap, preset.trials, **settings)
    table = with_eta(preset, table).assign(series="paper")
    return summary(table.assign(bin=np.floor(4 * np.log10(table.eta))), ["sigma_vm", "bin"])


def ramps(preset):
    """One noise at a time, through its transition. The paper's levels end before it or jump it."""
    case, count, tables = preset.cases[0], preset.pick(11, 2), []
    for series, (sigmas_vm, sigmas_power) in {
        "magnitude": (significant(np.geomspace(5e-5, 5e-3, count)), [1e-5]),
        "power": ([0.0], significant(np.geomspace(0.2, 20, count))),
    }.items():
        settings = {"case": [case], "sigma_vm": sigmas_vm, "sigma_power": sigmas_power}
        paired = ["sigma_vm", "sigma_power"]
        table = preset.sweep(f"{series}_{case}", refined_gap, preset.trials, paired, **settings)
        tables.append(with_eta(preset, table).assign(series=series))
    return summary(pd.concat(tables), ["sigma_vm", "sigma_power"])


def with_eta(preset, table):
    case = preset.cases[0]
    model = accuracy.fit(accuracy.trials(preset, case))
    margin = cs.guarantees(*noiseless(case)).margins.spectral
    return table.assign(eta=model.predict(table.power_error, table.magnitude_error, margin))


def summary(table, levels):
    keys, certified = ["case", "series", "refiner", *levels], table.delta <= TOLERANCE
    table = table.assign(
        certified=certified,
        failed_eta=table.eta.mask(certified),
        passed_eta=table.eta.where(certified),
    )
    extremes = table.groupby(keys, as_index=False).agg(
        eta=("eta", "median"),
        first_failure=("failed_eta", "min"),
        last_success=("passed_eta", "max"),
        worst=("delta", "max"),
        seconds=("seconds", "sum"),
    )
    return extremes.merge(shares(table, "certified", keys)).merge(medians(table, "delta", keys))


def draw(table, files):
    steps = table[table.refiner == "gauss_newton"]
    paper = steps[steps.series == "paper"]
    first = paper.groupby(paper.sigma_vm > 0).first_failure.min()
    layout = {"rows": 3, "height": 6.2, "sharex": True, "height_ratios": [4, 4, 2.2]}
    with figure(*files, **layout) as (a, b, c):
        for i, series in enumerate(["magnitude", "power"]):
            ramp = steps[steps.series == series]
            region = table[(table.series == series) & (table.refiner == "trust_region")]
            whiskers(a, ramp.eta, ramp, "certified", ls="-", label=f"{series} noise", **style(i))
            a.plot(region.eta, region.certified, "--", color=f"C{i}", lw=0.9)
            failing = ramp[ramp.delta_low > TOLERANCE]
            whiskers(b, failing.eta, failing, "delta", ls="-", **style(i))
        a.plot([], "--", color="0.4", lw=0.9, label="trust region instead")
        paper = paper[paper.trials >= paper.trials.median() / 10]  # a series' last bin can be bare
        draw_paper_deltas(b, paper)
        draw_paper_failures(c, paper)
        a.plot([], ".-", color="0.45", label="the paper's levels")
        a.plot([], "x", color="0.45", label="worst of their rare failures")
        b.axhline(TOLERANCE, **LIMIT)
        b.text(first[True] * 2, TOLERANCE / 8, r"certified: $\delta \leq 10^{-3}$", size=7)
        for ax in a, b, c:
            line = {"color": "k", "lw": 0.7}
            ax.axvline(first[True], ls="-.", label=r"first failure, $\sigma_u$ > 0", **line)
            ax.axvline(first[False], label=r"first failure, $\sigma_u$ = 0", **line)
        percent_axis(a)
        a.set(xscale="log", ylabel="Trials (%)")
        b.set(yscale="log", ylim=(TOLERANCE / 30, 1e9), ylabel=r"$\delta$ (per unit$^2$)")
        c.set_xlabel(r"Fitted noise level $\tilde\eta$ (radians)")
        texts = "Where it fails: median and quartiles", "Failures at the paper's levels"
        titles([a, b, c], f"Certified on {table.case.iloc[0]}, after 20 steps", *texts)
        legend_below(a, 2)


def draw_paper_deltas(ax, paper):
    """The median where most trials fail, and the worst where few do."""
    for sigma, part in paper[paper.delta_low > TOLERANCE].groupby("sigma_vm"):
        whiskers(ax, part.eta, part, "delta", ls="-", color="0.45", marker=".", zorder=1)
        place = part.eta.max() / 1.6, 2 * part.delta_high.max()
        ax.text(*place, rf"$\sigma_u$ = {sigma:g}", size=7, color="0.3", ha="right")
    rare = paper[(paper.delta_low <= TOLERANCE) & (paper.worst > TOLERANCE)]
    ax.plot(rare.eta, rare.worst, "x", color="0.45", ms=3)


def draw_paper_failures(strips, paper):
    """A strip for each sigma_u, with the share that failed in each quarter decade of eta~."""
    bins = np.arange(paper.bin.min(), paper.bin.max() + 2)
    percent = 100 * (1 - paper.pivot(index="sigma_vm", columns="bin", values="certified"))
    colors = colormaps["RdPu"].resampled(6)(range(1, 6))
    colors[0] = 0.85, 0.85, 0.85, 1
    colors, levels = from_levels_and_colors([0, 1e-6, 1, 10, 90, 100.001], colors)
    rows = np.arange(len(percent) + 1) - 0.5
    cells = percent.reindex(columns=bins[:-1])
    mesh = strips.pcolormesh(
        10 ** (bins / 4), rows, cells, cmap=colors, norm=levels, ec="w", lw=0.3
    )
    strips.set_yticks(range(len(percent)), [f"{sigma:g}" for sigma in percent.index])
    strips.set_ylabel(r"$\sigma_u$ (per unit)")
    strips.grid(False)
    bar = strips.figure.colorbar(mesh, strips.inset_axes((0.87, 0.03, 0.03, 0.94)))
    bar.set_ticks(levels.boundaries[1:], labels=["0%", "1%", "10%", "90%", "100%"], size=6)
