"""Redraw paper_figs/ from its summaries, or with --preset compute the summaries first."""

import argparse
import sys
from dataclasses import replace
from importlib import import_module
from pathlib import Path

import pandas as pd

import certsync as cs
from certsync.io.atomic import write_text
from experiments.paper import accuracy, agreement, certification, disagreements, tables
from experiments.presets import PAPER_CASES, PRESETS, ROOT

# name: (preset -> summary, how to draw the summary)
EXPERIMENTS = {
    "table1": (accuracy.constants, tables.draw_constants),
    "figure1": (accuracy.curves, accuracy.draw),
    "table2": (certification.thresholds, tables.draw_thresholds),
    "figure2": (certification.curves, certification.draw),
    "agreement": (agreement.summarize, agreement.draw),
}
_SCRIPTS = {
    f"ablation_{script.stem}": import_module(f"experiments.ablations.{script.stem}")
    for script in sorted(ROOT.glob("experiments/ablations/*.py"))
}
ABLATIONS = {name: (script.summarize, script.draw) for name, script in _SCRIPTS.items()}
ABLATIONS["disagreements"] = disagreements.summarize, disagreements.draw
EVERYTHING = EXPERIMENTS | ABLATIONS


def compute(preset, names, folder):
    (folder / "summaries").mkdir(parents=True, exist_ok=True)
    for name in names:
        print(f"Computing {name}", file=sys.stderr)
        text = EVERYTHING[name][0](preset).to_csv(
            index=False, float_format="%.6g", lineterminator="\n"
        )
        write_text(folder / "summaries" / f"{name}.csv", text)
        draw(folder, name)


def draw(folder, name):
    summary = pd.read_csv(folder / "summaries" / f"{name}.csv")
    EVERYTHING[name][1](summary, [folder / f"{name}.pdf", folder / f"{name}.png"])
    print(folder / name)


def main(arguments=None):
    parser = argparse.ArgumentParser(description=__doc__)
    add = parser.add_argument
    add("--preset", choices=PRESETS, help="compute, resuming from the raw trials")
    add("--only", nargs="+", choices=EVERYTHING, metavar="NAME", help=", ".join(EVERYTHING))
    add("--all-cases", action="store_true", help="give the quick preset all 20 cases too")
    add("--out", type=Path, help="default paper_figs/, but results/figures/ for quick")
    add("--raw", type=Path, default=ROOT / "results", help="the raw trials; default results/")
    add("--workers", type=int, default=-1, help="default one per core")
    add("--scheduler", help="the address of a Dask scheduler")
    options = parser.parse_args(arguments)
    out = options.out or ROOT / ("results/figures" if options.preset == "quick" else "paper_figs")

    if options.preset:
        preset = replace(
            PRESETS[options.preset],
            raw=options.raw,
            workers=options.workers,
            scheduler=options.scheduler,
        )
        if options.all_cases:
            preset = replace(preset, cases=PAPER_CASES)
        names = [*EXPERIMENTS] * bool(preset.masks) + [*ABLATIONS] * bool(preset.ablation_trials)
        if set(options.only or ()) - set(names):
            parser.error(f"the {preset.name} preset computes only {', '.join(names)}")
        compute(preset, options.only or names, out / preset.name)
        return
    summaries = sorted(out.glob("*/summaries/*.csv"))
    summaries = [path for path in summaries if path.stem in (options.only or EVERYTHING)]
    if not summaries:
        parser.error(f"{out} holds no such summaries; compute them with --preset")
    for path in summaries:
        draw(path.parent.parent, path.stem)


if __name__ == "__main__":
    try:
        main()
    except cs.CertsyncError as error:
        sys.exit(f"error: {error}")
    except KeyboardInterrupt:
        sys.exit("Interrupted. The same command resumes.")
