"""Experiment 2: delta after refining the spectral start, as noise grows. Figure 2 and Table II."""

import accuracy
import numpy as np
import pandas as pd
from presets import PAPER_TABLES, significant, unit_weight_readings

import certsync as cs
from certsync.study import figure
from certsync.study.plots import COLORS, MARKERS

TOLERANCE = 1e-3  # the paper's test on delta; the product's own is scale-free
FLOOR = 1e-12  # Figure 2 draws a smaller delta here
SIGMAS_VM = (0.0, 1e-4, 1e-3, 1e-2)
FURTHEST = ("case2737sop", 0.0), ("case2848rte", 0.0), ("case1888rte", 1e-4), ("case1951rte", 1e-4)
REFINERS = {"gauss_newton": "undamped-gauss-newton", "trust_region": "trust-region"}


def refined_gap(rng, case, sigma_vm, sigma_power):
    network, readings, truth = unit_weight_readings(case, rng, sigma_power, sigma_vm)
    problem = cs.angle_problem(network, readings)
    start = cs.spectral_init(problem)
    vm, p, q = np.split(readings.value - unit_weight_readings(case)[1].value, 3)
    errors = {"power_error": np.hypot(p, q).max(), "magnitude_error": np.abs(vm).max()}
    for name, method in REFINERS.items():
        refined = cs.refine(problem, start, method)
        yield errors | {
            "refiner": name,
            "objective": refined.objective,
            "delta": cs.delta(problem, refined.x),
            "rmse": cs.angle_rmse(refined.x, truth),
        }


def trials(preset, case):
    return preset.sweep(
        f"certification_{case}",
        refined_gap,
        preset.trials,
        case=[case],
        sigma_vm=SIGMAS_VM,
        sigma_power=significant(np.logspace(-5, 0, preset.power_levels)),
    )


def on_fitted_scale(preset, case, table=None):
    """The trials with their eta~ by the standard fit of Experiment 1, that fit, and the theory."""
    table = trials(preset, case) if table is None else table
    theory = cs.guarantees(*unit_weight_readings(case))
    model = accuracy.fit(accuracy.trials(preset, case))
    table["eta"] = model.predict(table.power_error, table.magnitude_error, theory.margins.spectral)
    table["certified"] = table.delta <= TOLERANCE
    return table, model, theory


def theory_thresholds(theory, power_constant, magnitude_constant):
    """eta~_cert for these fitted constants: with kappa as defined, and without its division."""
    scale = min(
        power_constant / theory.power_constant, magnitude_constant / theory.magnitude_constant
    )
    variant = 1 / (4 * np.sqrt(theory.n_nodes) * (theory.column_norm + 1))
    return scale * theory.certification_threshold, scale * variant


def empirical_thresholds(table):
    """Both readings of "threshold": the largest eta~ that passed, and the least that failed."""
    row = {}
    for refiner, trial in table.groupby("refiner"):
        for name, part in trial.groupby(np.where(trial.sigma_vm == 0, "exact", "noisy")):
            row[f"{refiner}_{name}_last_success"] = part.eta[part.certified].max()
            row[f"{refiner}_{name}_first_failure"] = part.eta[~part.certified].min()
        row[f"{refiner}_certified"] = trial.certified.sum()
    return row


def thresholds(preset):
    """Table II. The `published` columns put the paper's fitted constants in our theory."""
    rows, published = [], PAPER_TABLES[0].reindex(preset.cases)
    for case in preset.cases:
        table, model, theory = on_fitted_scale(preset, case)
        row = {"case": case, "rho": theory.margins.observability, "sigma": theory.margins.spectral}
        row["kappa"], row["trials"] = theory.kappa, len(table) // len(REFINERS)
        for name, fitted in {
            "published": published.loc[case, ["Ks_standard", "Ku_standard"]],
            "fitted": (model.power_constant, model.magnitude_constant),
        }.items():
            row[f"{name}_defined"], row[f"{name}_variant"] = theory_thresholds(theory, *fitted)
        rows.append(row | empirical_thresholds(table))
    return pd.DataFrame(rows)


def recount(preset):
    """The first failures that lie furthest from the paper's, again with its 50 trials and spacing.

    Only the decade of sigma_s is run in which the least eta~ can fail.
    """
    rows, levels = [], significant(np.logspace(-5, 0, preset.pick(100, 5)))
    for case, sigma_vm in preset.pick(FURTHEST, [(preset.cases[0], 0.0)]):
        decade = [s for s in levels if (s <= 1e-4 if sigma_vm else s >= 0.1)]
        grid = {"case": [case], "sigma_vm": [sigma_vm], "sigma_power": decade}
        table = preset.sweep(f"recount_{case}", refined_gap, preset.pick(50, 1), **grid)
        table, model, _ = on_fitted_scale(preset, case, table)
        failed = table.eta[~table.certified & (table.refiner == "gauss_newton")]
        row = {"case": case, "sigma_vm": sigma_vm, "first_failure": failed.min()}
        rows.append(row | {"Ks": model.power_constant, "Ku": model.magnitude_constant})
    return pd.DataFrame(rows)


def curves(preset):
    """Figure 2: the spread of delta over the trials of each pair of sigmas."""
    table = on_fitted_scale(preset, preset.cases[0])[0]
    table["failed_eta"] = table.eta.mask(table.certified)
    groups = table.groupby(["case", "refiner", "sigma_vm", "sigma_power"], as_index=False)
    return groups.agg(
        eta=("eta", "median"),
        first_failure=("failed_eta", "min"),
        least=("delta", "min"),
        median=("delta", "median"),
        largest=("delta", "max"),
        certified=("certified", "mean"),
    )


def draw(table, files):
    titles = "(a) {}, 20 Gauss-Newton steps", "(b) {}, trust region"
    with figure(*files, rows=2, height=5.2, sharex=True, sharey=True) as axes:
        for ax, title, (_, part) in zip(axes, titles, table.groupby("refiner"), strict=True):
            for i, (sigma, line) in enumerate(part.groupby("sigma_vm")):
                low, middle, high = line[["least", "median", "largest"]].clip(FLOOR).T.to_numpy()
                ax.vlines(line.eta, low, high, color=COLORS[i], alpha=0.3, lw=0.7)
                label = rf"$\sigma_u$ = {sigma:g} per unit"
                ax.loglog(line.eta, middle, MARKERS[i], color=COLORS[i], ms=2.5, label=label)
            ax.axhline(TOLERANCE, color="k", ls=":", lw=0.8, label=r"$\delta = 10^{-3}$")
            first = part.groupby(part.sigma_vm > 0).first_failure.min()
            ax.axvline(first[False], color="k", lw=0.8, label=r"first failure, $\sigma_u$ = 0")
            ax.axvline(
                first[True], color="k", lw=0.8, ls="--", label=r"first failure, $\sigma_u$ > 0"
            )
            ax.set(title=title.format(table.case.iloc[0]))
            ax.set_ylabel(r"$\delta$ (per unit$^2$): median and range")
        ax.set_xlabel(r"Fitted noise level $\tilde\eta$ (radians)")
        legend = axes[0].get_legend_handles_labels()
        axes[0].figure.legend(*legend, loc="outside lower center", ncols=2)
