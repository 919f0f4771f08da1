"""Experiment 1: the spectral start's error against noise and margin. Figure 1 and Table I."""

from dataclasses import replace

import numpy as np
import pandas as pd

import certsync as cs
from certsync.estimation.theory import margins
from certsync.study import figure, fit_error_model, solved_case
from experiments.drawing import legend_below, style, titles
from experiments.presets import significant, timed, unit_weight_readings

LOW_ERROR = np.radians(3)
LARGEST_ETA = 240 * np.sqrt(2)  # in degrees: the theorem's hypothesis ends here
# Prescribed maximum norms (power, magnitude), in per unit: Figure 1(a), then Figure 1(b).
FIXED_POWER_ERROR = 1e-2
NOISE = (
    *((power, 0.0) for power in significant(np.logspace(-4, 1, 11))),
    *((FIXED_POWER_ERROR, vm) for vm in significant(np.logspace(-6, -1, 11))),
)


@timed
def spectral_error(rng, case):
    """One mask: every injection, and each flow with one probability, log-uniform on [1e-3, 1]."""
    n, sites = solved_case(case)[0].n_nodes, solved_case(case)[0].n_sites
    mask = (rng.random(sites) < 10 ** rng.uniform(-3, 0)) | (np.arange(sites) < n)
    network, clean, truth = unit_weight_readings(case, meters=mask)
    margin = margins(network, clean, truth)
    for power_error, magnitude_error in NOISE:
        vm, power = rng.standard_normal(n), rng.standard_normal((2, (len(clean) - n) // 2))
        vm *= magnitude_error / np.abs(vm).max()
        power *= power_error / np.hypot(*power).max()
        readings = replace(clean, value=clean.value + np.concatenate([vm, *power]))
        yield {
            "sigma": margin.spectral,
            "rho": margin.observability,
            "power_error": power_error,
            "magnitude_error": magnitude_error,
            "rmse": cs.angle_rmse(cs.spectral_init(cs.angle_problem(network, readings)), truth),
        }


def trials(preset, case):
    return preset.sweep(f"accuracy_{case}", spectral_error, preset.masks, case=[case])


def samples(table, margin="sigma"):
    return table.power_error, table.magnitude_error, table[margin]


def fit(table, margin="sigma", **options):
    low = table[table.rmse <= LOW_ERROR]
    return fit_error_model(*samples(low, margin), low.rmse, **options)


def constants(preset):
    """Table I, and the standard model again with rho as its margin."""
    rows = []
    for case in preset.cases:
        table, theory = trials(preset, case), cs.guarantees(*unit_weight_readings(case))
        flexible = fit(table, free_exponents=True)
        row = {"case": case, "Ks_theory": theory.power_constant}
        row["Ku_theory"] = theory.magnitude_constant
        models = {"standard": fit(table), "flexible": flexible, "on_rho": fit(table, "rho")}
        for name, model in models.items():
            row[f"Ks_{name}"], row[f"Ku_{name}"] = model.power_constant, model.magnitude_constant
            row[f"R2_{name}"] = model.r_squared
        row["beta"], row["xi"] = flexible.power_exponent, flexible.magnitude_exponent
        row["least_sigma"], row["largest_sigma"] = table.sigma.min(), table.sigma.max()
        row["samples"], row["seconds"] = (table.rmse <= LOW_ERROR).sum(), table.seconds.sum()
        rows.append(row)
    return pd.DataFrame(rows)


def curves(preset):
    """Figure 1: four masks with margins spread over the range, the two fits, and the theorem."""
    case = preset.cases[0]
    table, theory = trials(preset, case), cs.guarantees(*unit_weight_readings(case))
    table["standard"] = fit(table).predict(*samples(table))
    table["flexible"] = fit(table, free_exponents=True).predict(*samples(table))
    noise = theory.power_constant * table.power_error
    table["eta"] = (noise + theory.magnitude_constant * table.magnitude_error) / table.sigma
    targets = np.geomspace(table.sigma.min(), table.sigma.max(), 4)
    shown = [table.repeat[np.log(table.sigma / target).abs().idxmin()] for target in targets]
    return table[table.repeat.isin(shown)].drop(columns="repeat")


def draw(table, files):
    table = table.copy()
    table[["rmse", "standard", "flexible", "eta"]] *= 180 / np.pi
    exact = table.magnitude_error == 0
    with figure(*files, rows=2, height=5.6) as (a, b):
        for ax, x, part in (a, "power_error", table[exact]), (b, "magnitude_error", table[~exact]):
            for i, (sigma, mask) in enumerate(part.groupby("sigma")):
                label = rf"$\sigma_{{n-1}}(C_0)$ = {sigma:.2g}"
                ax.loglog(mask[x], mask.rmse, ls="", label=label, **style(i))
                ax.plot(mask[x], mask.standard, "-", mask[x], mask.flexible, "--", color=f"C{i}")
            ax.plot([], "-", color="0.5", label="standard fit")
            ax.plot([], "--", color="0.5", label="fit with free exponents")
            ax.plot(part.groupby(x).eta.min(), "k", lw=1.6, label=r"bound $\eta$, largest margin")
            ax.axhline(
                np.degrees(LOW_ERROR), color="k", ls=":", lw=0.8, label="3°, the fits' limit"
            )
            ax.set(ylabel="Angle RMSE (degrees)", ylim=(part.rmse.min() / 3, LARGEST_ETA))
        fixed = rf"$\|\epsilon_s\|_\infty$ = {FIXED_POWER_ERROR} per unit"
        titles([a, b], rf"{table.case.iloc[0]}, $\epsilon_u$ = 0", fixed)
        a.set_xlabel(r"Largest power error $\|\epsilon_s\|_\infty$ (per unit)")
        b.set_xlabel(r"Largest magnitude error $\|\epsilon_u\|_\infty$ (per unit)")
        legend_below(a, 2)
