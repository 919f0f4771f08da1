"""The quick preset end to end, and the committed figures against their summaries."""

import ast
import re
import shutil
from dataclasses import replace
from importlib import import_module

import numpy as np
import pandas as pd
import pytest

import certsync as cs
from certsync import study
from certsync.study.plots import style
from tests.support import DATA, PAPER_CASES

ROOT = DATA.parent.parent
FIGURES = ROOT / "paper_figs"


@pytest.fixture
def script():
    return lambda name: import_module(f"experiments.{name}")


@pytest.mark.slow
def test_the_quick_preset(script, tmp_path, monkeypatch):
    # Embedding TrueType fonts and filling pixels take time, and neither is judged here.
    monkeypatch.setitem(style._STYLE, "pdf.fonttype", 3)
    monkeypatch.setitem(style._STYLE, "savefig.dpi", 40)
    figures, folder = script("figures"), tmp_path / "quick"
    figures.main(
        ["--preset=quick", "--workers=1", f"--out={tmp_path}", f"--raw={tmp_path / 'raw'}"]
    )
    assert {path.name for path in folder.iterdir()} == {path.name for path in FIGURES.glob("*/*")}
    summary = {path.stem: pd.read_csv(path) for path in folder.glob("summaries/*.csv")}
    accuracy = summary["figure1"]
    assert (accuracy.rmse < accuracy.eta).all() and (accuracy.sigma <= accuracy.rho).all()
    assert (summary["table1"].R2_flexible >= summary["table1"].R2_standard).all()
    assert summary["figure2"].query("sigma_vm == 0 and eta < 1e-3").certified.min() == 1
    assert summary["ablation_sdp"].query("by == 'size'").certified.min() == 1
    assert summary["ablation_starts"].query("start == 'spectral'").certified.min() == 1
    corners = summary["ablation_transitions"].groupby(["model", "data"])
    assert corners.first().zero_gap.min() == 1 and corners.last().spectral_error.min() > 30
    bounds = summary["ablation_bounds"].query("sigma_power < 0.1").set_index("method")
    assert bounds.certified["estimate"].min() == 1 > bounds.bound_high["SDP"].max() > 0
    assert summary["ablation_reach"].query("by == 'unpaired' and percent == 0").certified.min() == 1
    np.testing.assert_allclose(summary["ablation_failures"].iloc[:, 3:].sum(axis=1), 1)


def test_committed_tables_follow_from_their_summaries(script, tmp_path):
    shutil.copytree(FIGURES, tmp_path, dirs_exist_ok=True, ignore=shutil.ignore_patterns("*_*.*"))
    script("figures").main(["--out", str(tmp_path), "--only", "table1", "table2"])
    tables = sorted(tmp_path.glob("paper/table*"))
    assert len(tables) == 12
    for table in tables:
        assert table.read_bytes() == (FIGURES / "paper" / table.name).read_bytes()
        if table.suffix == ".csv":
            assert pd.read_csv(table).case.tolist() == PAPER_CASES


def test_committed_summaries_agree_with_each_other(script):
    summary = {path.stem: pd.read_csv(path) for path in FIGURES.glob("paper/summaries/*.csv")}
    ratios = script("paper.agreement").compared(summary["table1"], summary["table2"])
    pd.testing.assert_frame_equal(summary["agreement"], ratios, rtol=1e-4)
    # Figure 2 solves every trial, and Table II stops at the first failure.
    steps = summary["figure2"].query("refiner == 'gauss_newton' and series == 'paper'")
    assert steps.trials.sum() == 4 * 100 * 50
    first = steps.groupby(steps.sigma_vm > 0).first_failure.min()
    np.testing.assert_allclose(first, summary["table2"][["fitted_exact", "fitted_noisy"]].iloc[0])


@pytest.mark.parametrize(("magnitudes", "ratio"), [("exact", 0), ("noisy", 3.0)])
def test_table_2s_shortcuts_find_the_first_failure_of_all_trials(script, magnitudes, ratio):
    """Against every trial, simulated in the ordinary way and given all 20 steps."""
    certification, readings = script("paper.certification"), script("presets").unit_weight_readings

    def in_full(rng, case, sigma_vm, sigma_power):
        network, noisy, _ = readings(case, rng, sigma_power, sigma_vm)
        vm, p, q = np.split(noisy.value - readings(case)[1].value, 3)
        problem = cs.angle_problem(network, noisy)
        x = cs.refine(problem, cs.spectral_init(problem), "undamped-gauss-newton").x
        level = np.hypot(p, q).max() + ratio * np.abs(vm).max()
        return {"level": level, "failed": cs.delta(problem, x) > 1e-3}

    grid = certification.grid("case57", 11, [1e-4, 1e-3, 1e-2] if ratio else [0.0])
    table = study.sweep(in_full, grid, repeats=2, workers=1, progress=False)
    first = table.level[table.failed].min()
    settings = {"case": "case57", "magnitudes": magnitudes, "ratio": ratio}
    (found,) = certification.first_failure(None, **settings, levels=11, trials=2)
    assert found["power_error"] + ratio * found["magnitude_error"] == pytest.approx(first)
    assert 0 < found["passed"] == (table.level < first).sum()


def private_names(source):
    """What a script takes from certsync, or from its grids and meters, that the manual lacks."""
    public = {"certsync": cs.__all__, "certsync.study": study.__all__}
    manual = (ROOT / "docs" / "interface.md").read_text(encoding="utf-8")
    members = {
        n for kind in (cs.Network, cs.Measurements) for n in [*dir(kind), *kind.__annotations__]
    }
    hidden = members - set(re.findall(r"`(\w+)", manual))
    for node in ast.walk(ast.parse(source)):
        match node:
            case ast.Import(names):
                yield from (a.name for a in names if a.name.startswith("certsync."))
            case ast.ImportFrom(module, names) if module.startswith("certsync"):
                yield from (a.name for a in names if a.name not in public.get(module, ()))
            case ast.Attribute(ast.Name("cs" | "certsync"), name) if name not in cs.__all__:
                yield name
            case ast.Attribute(_, name) if name.startswith("_") or name in hidden:
                yield name


def test_the_ablations_use_public_names_only():
    bad = "import certsync.sync; from certsync.sync import x; cs.io; net.site_node; problem._form"
    assert set(private_names(bad)) == {"certsync.sync", "x", "io", "site_node", "_form"}
    folder = ROOT / "experiments"
    for path in *folder.glob("ablations/*.py"), folder / "presets.py", folder / "drawing.py":
        assert not list(private_names(path.read_text(encoding="utf-8"))), path.name


def test_meters_are_thinned_to_the_shares_asked_for(script):
    thinned = script("ablations.reach").thinned  # case14 has 14 buses and 20 branches
    for shares, counts in {
        (100, 0): [14, 34, 34],
        (50, 50): [7, 34, 17],
        (0, 100): [1, 34],
    }.items():
        _, readings = thinned(np.random.default_rng(0), "case14", *shares)
        assert np.bincount(readings.kind).tolist() == counts


def test_the_staircase_decides_tightness_as_a_conic_solver_does(script):
    outcomes = []
    for seed in range(8):
        problem, truth = cs.random_problem(8, 8.0, seed=seed)
        found = script("ablations.transitions").outcome(problem, truth)
        assert found["tight"] == (cs.solve_sdp(problem, "CLARABEL", scaled=False).rank == 1)
        assert found["zero_gap"] == (found["tight"] and found["best_point"])
        outcomes.append(found["tight"])
    assert set(outcomes) == {True, False}


def test_the_dc_start_is_exact_to_first_order(script):
    """On a lossless grid at unit magnitudes, with small flows and a phase shifter."""
    network = cs.load_network("case9")
    y, turn = 1j * network.y_ft.imag, np.exp(1e-3j * (np.arange(9) == 4))
    network = replace(network, y_ff=-y, y_tt=-y, y_ft=y * turn, y_tf=y / turn)
    truth = np.exp(1e-3j * np.random.default_rng(0).normal(size=9))
    start = script("ablations.starts").dc_start(network, network.site_power(truth)[:9].real)
    assert cs.angle_rmse(start, truth) < 1e-8
