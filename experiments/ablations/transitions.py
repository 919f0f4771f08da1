"""Where the spectral start, the certificate and the SDP each stop working, on two models."""

import warnings

import numpy as np
import pandas as pd
from matplotlib.colors import LogNorm
from matplotlib.ticker import PercentFormatter

import certsync as cs
from certsync.study import figure, medians, plot_heatmap, shares
from experiments.drawing import titles
from experiments.presets import unit_weight_readings

STARTS = "spectral", "leading", "normalized"
VERDICTS = {
    "best_point": "Newton from it finds the best point known",
    "zero_gap": "The certificate has no gap where Newton ends",
    "tight": "The SDP is tight",
}
LABELS = {
    "grid": (r"Power noise $\sigma_s$ (per unit)", "Sites metered (%)"),
    "Gaussian": (r"Noise / $\sqrt{n}$", "Phasors $n$"),
}
RANDOM_ERROR = 180 / np.sqrt(3)  # in degrees: that of a blind guess


def outcome(problem, truth):
    """The SDP is tight just if some point has no gap. If one has, the staircase ends there."""
    with warnings.catch_warnings(action="ignore", category=cs.CertsyncWarning):
        starts = {name: cs.spectral_init(problem, name) for name in STARTS}  # unique or not
    found = cs.refine(problem, starts["spectral"], max_iterations=1000)
    verdict = cs.certify(problem, found.x)
    best, tight = found, verdict.zero_gap
    if not tight:
        best = min(found, cs.refine(problem, truth), key=lambda run: run.objective)
        climbed = cs.solve_staircase(problem, best.x)
        best = cs.refine(problem, climbed.x, max_iterations=1000)
        tight = cs.certify(problem, best.x).zero_gap
        if not (tight or climbed.solved):
            tight = None
    points = starts | {"best": best.x}
    return {
        **{f"{name}_error": np.degrees(cs.angle_rmse(x, truth)) for name, x in points.items()},
        "best_point": found.objective - best.objective <= 1e-6 * best.objective,
        "zero_gap": verdict.zero_gap,
        "tight": tight,
    }


def on_a_grid(rng, case, data, noise):
    """`data` is the percentage of all injections and branch ends that have P and Q metered."""
    network, readings, truth = unit_weight_readings(case, rng, noise, meters="all")
    kept = cs.observable_subset(network, readings, data / 100, rng)
    return outcome(cs.angle_problem(network, kept), truth / np.abs(truth))


def gaussian(rng, data, noise):
    """`data` is n, and `noise` is in units of its root."""
    return outcome(*cs.random_problem(data, noise * np.sqrt(data), seed=rng))


def summarize(preset):
    case = preset.pick("case118", "case14")
    grid = {
        "case": [case],
        "data": preset.pick([25, 30, 40, 50, 70, 100], [30, 100]),
        "noise": preset.pick([0.1, 0.2, 0.5, 1.0, 2.0, 5.0, 10.0, 20.0], [0.003, 10.0]),
    }
    sizes = {
        "data": preset.pick([10, 20, 40, 80, 160, 320], [5, 10]),
        "noise": preset.pick([0.2, 0.3, 0.4, 0.45, 0.5, 0.6, 0.7, 0.8, 0.9], [0.1, 2.0]),
    }
    trials = preset.pick(25, 2)
    tables = {
        case: preset.sweep("transitions_grid", on_a_grid, trials, ["data", "noise"], **grid),
        "Gaussian": preset.sweep("transitions_gaussian", gaussian, trials, ["noise"], **sizes),
    }
    table = pd.concat(tables, names=["model"]).reset_index("model")
    keys, errors = ["model", "data", "noise"], [f"{name}_error" for name in (*STARTS, "best")]
    return shares(table, VERDICTS, keys).merge(medians(table, errors, keys))


def draw(table, files):
    with figure(*files, rows=4, columns=2, width=7.16, height=7.4, sharex="col") as axes:
        for panels, (model, part) in zip(axes.T, table.groupby("model", sort=False), strict=True):
            cells = {"table": part, "x": "noise", "y": "data", "colorbar": False}
            errors = {"norm": LogNorm(1, RANDOM_ERROR), "cmap": "magma_r", "cell_format": ".0f"}
            plot_heatmap(value="spectral_error", ax=panels[0], **cells, **errors)
            for ax, verdict in zip(panels[1:], VERDICTS, strict=True):
                plot_heatmap(value=verdict, ax=ax, vmin=0, vmax=1, cell_format=".0%", **cells)
            x, y = LABELS["Gaussian" if model == "Gaussian" else "grid"]
            for ax in panels:
                ax.set(xlabel="", ylabel=y)
            panels[-1].set_xlabel(x)
            name = f"{model} model" if model == "Gaussian" else model
            heading = f"{name}, {part.trials.iloc[0]} trials per cell"
            place = {"xycoords": "axes fraction", "ha": "center", "weight": "bold"}
            panels[0].annotate(heading, (0.5, 1.22), **place)
        bar = axes[0, 1].figure.colorbar
        bar(axes[0, 1].collections[0], ax=axes[0], label="Median RMSE (degrees)", format="{x:g}")
        percent = {"label": "Trials (%)", "format": PercentFormatter(1, symbol=""), "aspect": 60}
        bar(axes[1, 1].collections[0], ax=axes[1:], **percent)
        titles(axes, *np.repeat(["Error of the spectral start", *VERDICTS.values()], 2))
