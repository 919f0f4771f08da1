"""Tables I and II beside the paper's, as CSV, LaTeX and Markdown."""

import pandas as pd

from certsync.io.atomic import write_text
from certsync.study import latex_table
from experiments.presets import PAPER_TABLES

# A column is (its name in the summary or the paper's table, plain heading, LaTeX heading).
CONSTANTS = (
    ("Ks_theory", "K_s", "$K_s$"),
    ("Ku_theory", "K_u", "$K_u$"),
    ("Ks_standard", "K~_s", r"$\tilde K_s$"),
    ("Ku_standard", "K~_u", r"$\tilde K_u$"),
    ("R2_standard", "R²", "$R^2$"),
)
FLEXIBLE = (
    ("Ks_flexible", "K~_s", r"$\tilde K_s$"),
    ("Ku_flexible", "K~_u", r"$\tilde K_u$"),
    ("beta", "β", r"$\beta$"),
    ("xi", "ξ", r"$\xi$"),
    ("R2_flexible", "R²", "$R^2$"),
)
THEORY = (
    ("rho", "ρ", r"$\rho$"),  # noqa: RUF001
    ("sigma", "σ_{n-1}", r"$\sigma_{n-1}(C_0)$"),  # noqa: RUF001
    ("eta_cert", "paper", "paper"),
    ("published_variant", "paper's fit, variant κ", r"paper's fit, variant $\kappa$"),
    ("published_defined", "paper's fit, defined κ", r"paper's fit, defined $\kappa$"),
    ("fitted_variant", "our fit, variant κ", r"our fit, variant $\kappa$"),
    ("fitted_defined", "our fit, defined κ", r"our fit, defined $\kappa$"),
)
EMPIRICAL = tuple(
    column
    for kind in ("exact", "noisy")
    for column in (
        (f"fitted_{kind}", f"{kind} magnitudes", f"{kind} magnitudes"),
        (f"published_{kind}", "on the paper's fit", "on the paper's fit"),
        (f"eta_emp_{kind}_magnitudes", "paper", "paper"),
    )
)


def draw_constants(summary, files):
    table = summary.set_index("case").join(PAPER_TABLES[0].add_suffix("_paper"))
    for name, columns in {"table1_standard": CONSTANTS, "table1_flexible": FLEXIBLE}.items():
        paired = [c for own in columns for c in (own, (f"{own[0]}_paper", "paper", "paper"))]
        write(table, paired, files[0].with_name(name))


def draw_thresholds(summary, files):
    table = summary.set_index("case").join(PAPER_TABLES[1])
    write(table, THEORY, files[0].with_name("table2_theory"))
    write(table, EMPIRICAL, files[0].with_name("table2_empirical"))


def write(table, columns, stem):
    names, plain, latex = zip(*columns, strict=True)
    table = table[list(names)]
    write_text(stem.with_suffix(".csv"), table.to_csv(float_format="%.4g", lineterminator="\n"))
    rows = [[case, *map(number, values)] for case, *values in table.itertuples()]

    lines = [["Case", *plain], ["---"] * (1 + len(names)), *rows]
    write_text(stem.with_suffix(".md"), "".join(f"| {' | '.join(line)} |\n" for line in lines))

    headings = {"case": "Case"} | dict(zip(names, latex, strict=True))
    latex_table(table, stem.with_suffix(".tex"), headings=headings, formats=number)


def number(value):
    if pd.isna(value):
        return "none"
    return f"{value:#.4g}" if 0.1 <= value < 1000 or not value else f"{value:.3e}"
