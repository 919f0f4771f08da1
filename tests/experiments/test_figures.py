"""The quick preset end to end, and the committed figures against their summaries."""

import shutil
from dataclasses import replace
from importlib import import_module

import numpy as np
import pandas as pd
import pytest

import certsync as cs
from tests.support import DATA, PAPER_CASES

ROOT = DATA.parent.parent
FIGURES = ROOT / "paper_figs"


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(ROOT / "experiments")
    return import_module


def test_the_quick_preset(script, tmp_path):
    figures, folder = script("figures"), tmp_path / "quick"
    figures.main(
        ["--preset=quick", "--workers=1", f"--out={tmp_path}", f"--raw={tmp_path / 'raw'}"]
    )
    assert {path.name for path in folder.iterdir()} == {
        path.name for path in (FIGURES / "standard").iterdir()
    }
    summary = {path.stem: pd.read_csv(path) for path in folder.glob("summaries/*.csv")}
    accuracy = summary["figure1"]
    assert (accuracy.rmse < accuracy.eta).all() and (accuracy.sigma <= accuracy.rho).all()
    assert (summary["table1"].R2_flexible >= summary["table1"].R2_standard).all()
    assert summary["figure2"].query("sigma_vm == 0 and sigma_power < 0.1").certified.min() == 1
    assert summary["ablation_sdp"].both_certified.min() == 1
    assert summary["ablation_starts"].query("start == 'spectral'").newton.min() == 1
    np.testing.assert_allclose(summary["ablation_failures"].iloc[:, 3:].sum(axis=1), 1)


def test_committed_tables_follow_from_their_summaries_and_stand_in_the_manual(script, tmp_path):
    shutil.copytree(FIGURES, tmp_path, dirs_exist_ok=True, ignore=shutil.ignore_patterns("*_*.*"))
    checks = script("figures").CHECKS
    script("figures").main(["--out", str(tmp_path), "--only", "table1", "table2", *checks])
    page = (ROOT / "docs" / "reproduction.md").read_text(encoding="utf-8")
    tables = sorted(tmp_path.glob("*/table*")) + sorted(tmp_path.glob("*/disagreements.md"))
    assert len(tables) == 34
    for table in tables:
        text = table.read_text(encoding="utf-8")
        assert text == (FIGURES / table.relative_to(tmp_path)).read_text(encoding="utf-8")
        if table.suffix == ".md" and table.parent.name == "standard":
            assert text in page, table.name
    assert pd.read_csv(tmp_path / "standard" / "table2_theory.csv").case.tolist() == PAPER_CASES


def test_both_readings_of_a_threshold(script):
    trials = pd.DataFrame(
        {
            "refiner": "r",
            "sigma_vm": [0, 0, 0.1, 0.1, 0.1, 0.1],
            "eta": [1.0, 2, 3, 4, 5, 6],
            "certified": [True, True, True, False, True, False],
        }
    )
    row = script("certification").empirical_thresholds(trials)
    assert (row["r_noisy_last_success"], row["r_noisy_first_failure"]) == (5, 4)
    assert row["r_exact_last_success"] == 2 and np.isnan(row["r_exact_first_failure"])


def test_the_dc_start_is_exact_to_first_order(script):
    """On a lossless grid at unit magnitudes, with small flows and a phase shifter."""
    network = cs.load_network("case9")
    y, turn = 1j * network.y_ft.imag, np.exp(1e-3j * (np.arange(9) == 4))
    network = replace(network, y_ff=-y, y_tt=-y, y_ft=y * turn, y_tf=y / turn)
    truth = np.exp(1e-3j * np.random.default_rng(0).normal(size=9))
    start = script("ablation_starts").dc_start(network, network.site_power(truth)[:9].real)
    assert cs.angle_rmse(start, truth) < 1e-8
