"""Every entry of Tables I and II as a multiple of the paper's."""

import numpy as np
import pandas as pd

from certsync.study import figure
from experiments.drawing import style, titles
from experiments.paper import accuracy, certification
from experiments.presets import PAPER_TABLES

# Our column: its label, and the paper's column where the name differs.
PANELS = {
    "Table I": {
        "Ks_theory": ("$K_s$", None),
        "Ku_theory": ("$K_u$", None),
        "Ks_standard": (r"$\tilde K_s$", None),
        "Ku_standard": (r"$\tilde K_u$", None),
        "R2_standard": ("$R^2$", None),
        "Ks_flexible": (r"$\tilde K_s$, free exponents", None),
        "Ku_flexible": (r"$\tilde K_u$, free exponents", None),
        "beta": (r"$\beta$", None),
        "xi": (r"$\xi$", None),
        "R2_flexible": ("$R^2$, free exponents", None),
    },
    "Table II": {
        f"{fit}_{kind}": (f"{label}, {whose} fit", column)
        for kind, label, column in (
            ("variant", r"$\tilde\eta_\mathrm{cert}$, variant $\kappa$", "eta_cert"),
            ("defined", r"$\tilde\eta_\mathrm{cert}$, defined $\kappa$", "eta_cert"),
            ("exact", r"$\tilde\eta_\mathrm{emp}$, $\sigma_u$ = 0", "eta_emp_exact_magnitudes"),
            ("noisy", r"$\tilde\eta_\mathrm{emp}$, $\sigma_u$ > 0", "eta_emp_noisy_magnitudes"),
        )
        for fit, whose in (("fitted", "our"), ("published", "paper's"))
    },
}


def summarize(preset):
    return compared(accuracy.constants(preset), certification.thresholds(preset))


def compared(*tables):
    ratios = {"case": tables[0].case}
    for table, paper, columns in zip(tables, PAPER_TABLES, PANELS.values(), strict=True):
        for name, (_, theirs) in columns.items():
            ratios[name] = table[name] / table.case.map(paper[theirs or name])
    return pd.DataFrame(ratios)


def draw(table, files):
    offsets = np.linspace(-0.25, 0.25, len(table))
    with figure(*files, columns=2, width=7.16, height=2.9) as axes:
        for ax, columns in zip(axes, PANELS.values(), strict=True):
            ax.axvline(1, color="k", lw=0.8)
            for row, name in enumerate(columns):
                ax.plot(table[name], row + offsets, ls="", ms=2.5, alpha=0.7, mew=0, **style(0))
            ax.set_yticks(range(len(columns)), [label for label, _ in columns.values()])
            ax.set(xscale="log", ylim=(len(columns) - 0.5, -0.5))
            ax.set_xlabel("Ours / the paper's, one point per case")
            ax.xaxis.set_major_formatter("{x:g}")
        axes[0].set_xticks([0.3, 0.5, 0.7, 1, 1.5, 2, 3])
        axes[0].set_xticks([], minor=True)
        titles(axes, *PANELS)
