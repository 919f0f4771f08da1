import json
import re
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import certsync as cs
from certsync.cli import main
from certsync.study.compare.angles import DEFAULTS as METHODS
from tests.support import DATA
from tests.sync.phase_problems import ring


@pytest.fixture
def compare(capfd):
    def run(*arguments):
        with pytest.raises(SystemExit) as leaving:
            main(["compare", *map(str, arguments)])
        return leaving.value.code, *capfd.readouterr()

    return run


def test_json_has_every_method_and_the_plot_is_drawn(compare, tmp_path):
    status, out, err = compare("case14", "--json", "--plot", tmp_path / "methods.png")
    rows = json.loads(out, parse_constant=pytest.fail)["methods"]
    assert status == 0 and "simulated" in err and tuple(row["method"] for row in rows) == METHODS
    for row in rows[1:]:
        assert row["status"] == "certified" and row["seconds"] > 0 and row["iterations"] > 0
        assert row["lower_bound"] == pytest.approx(rows[2]["objective"], rel=1e-6)
        assert 0 < row["angle_rmse_degree"] < 1
    assert (tmp_path / "methods.png").read_bytes().startswith(b"\x89PNG")


def test_the_table_of_a_meter_file_has_no_error_column(compare):
    status, out, err = compare(DATA / "ring.m", DATA / "ring.csv", "--methods", "sdp", "staircase")
    assert (status, err) == (0, "") and "error" not in out
    assert [line.split()[:3] for line in out.splitlines()[2:]] == [
        [method, "certified", "3.6514911"] for method in ("sdp", "staircase")
    ]


def test_an_sdp_too_large_is_skipped_and_the_rest_runs(compare):
    status, out, _ = compare("case2869pegase", "--methods", "sdp,spectral+newton", "--json")
    skipped, solved = json.loads(out)["methods"]
    assert status == 0 and skipped["status"] == "skipped" and "staircase" in skipped["reason"]
    assert skipped["objective"] is None and solved["status"] == "certified"


def test_holding_noisy_magnitudes_is_warned_of(compare):
    status, _, err = compare("case14", "--sigma-vm", 0.01, "--methods", "spectral")
    assert status == 0 and "held at their readings" in err


@pytest.mark.parametrize(
    ("arguments", "expected", "words"),
    [
        ([DATA / "three_bus.m", DATA / "three_bus_unobservable.csv"], 3, "bus 3"),
        ([DATA / "awkward.m", DATA / "awkward_mixed_meters.csv"], 2, "do not reduce"),
        (["case14", "--methods", "simplex"], 2, "unknown method 'simplex'"),
        (["case14", "--methods", "sdp", "flat+newtn"], 2, "unknown method 'flat+newtn'"),
        (["missing.npz"], 2, "missing.npz: cannot read"),
        (["matrix.mtx", "meters.csv"], 2, "takes no meters"),
        (["case14", "--matrix", "H"], 2, "--matrix is for"),
        (["case14", "--solver", "ipopt"], 2, "unknown SDP solver"),
        (["case14", "--time-limit", "nan"], 2, "time limit"),
        (["case14", "--tolerance", "-1"], 2, "tolerance"),
        (["case14", "--out", "no/such/folder.csv"], 2, "folder"),
        (["case14", "--out", "points.npy"], 2, "use .npz"),
        (["case14", "--out", "points.json"], 2, "cannot write a table as .json"),
        (["case14", "--plot", "methods.txt"], 2, ".png"),
    ],
)
def test_what_cannot_be_compared_gets_a_message(compare, arguments, expected, words):
    status, out, err = compare(*arguments)
    assert (status, out) == (expected, "") and words in err


def test_by_default_a_slow_sdp_is_skipped_with_the_way_to_ask_for_it(compare):
    status, out, _ = compare("case1354pegase", "--repeats", 1)
    assert status == 0 and re.search(r"sdp +skipped", out) and re.search("staircase +cert", out)
    assert re.search(r"sdp: .*--methods sdp.*--time-limit \d+", out)


def test_a_matrix_file_is_compared_and_its_reading_is_stated(compare, tmp_path):
    problem, optimum = ring(6, 1.0)
    c, path = problem.matrix.toarray(), tmp_path / "matrix.npy"
    np.save(path, np.vstack([c, c]))
    status, out, err = compare(path, "--methods", "flat+staircase", "sdp+newton")
    assert (status, err) == (0, "") and "12 x 6 matrix, read as C" in out
    assert out.count(f"certified  {2 * optimum:.8g}") == 2

    np.save(path, -c.conj().T @ c)
    status, out, err = compare(path, "--methods", "sdp", "--json", "--seed", 1)
    found = json.loads(out)
    assert found["matrix"]["read_as"] == "H" and "read as H" in err and "--seed had no" in err
    assert found["methods"][0]["objective"] - found["matrix"]["offset"] == pytest.approx(optimum)
    status, out, err = compare(path, "--methods", "spectral", "--matrix", "c")
    assert (status, err) == (0, "") and "read as C" in out


@pytest.mark.parametrize("magnitudes", ["free", "auto"])
def test_the_full_problem_takes_any_meters(compare, magnitudes, tmp_path):
    flags = "--magnitudes", magnitudes, "--methods", "estimate", "sdp", "--repeats", 1
    status, out, _ = compare("case14", "--meters", "scada", *flags, "--plot", tmp_path / "a.svg")
    assert status == 0 and re.search("estimate +certified", out) and "free magnitudes" in out
    assert "sdp: the SDP's bound covers only magnitudes from 0 to 2" in out
    assert "SDP's bound" in (tmp_path / "a.svg").read_text()
    found = json.loads(compare("case14", "--sigma-vm", 0.004, *flags, "--json")[1])
    ours, relaxed = found["methods"]
    assert found["magnitudes"] == "free" and relaxed["relaxation_bound"] < ours["lower_bound"]


def test_the_ranges_reach_every_certificate_and_are_stated(run, monkeypatch):
    def on_the_angle_range(*given, **ranges):  # small grids are certified over all angles
        verdict = cs.certify_state(*given, **ranges)
        angle = ranges.get("angle_range_degree")
        narrowed = replace(verdict.certificate, angle_range_degree=angle)
        return replace(verdict, certificate=narrowed)

    monkeypatch.setattr("certsync.study.compare.full.certify_state", on_the_angle_range)
    unpaired = "compare", "case30", "--meters", "unpaired", "--magnitudes", "free", "--repeats", 1
    given = *unpaired, "--methods", "estimate,flat+newton", "--vm-range", 0.9, 1.2
    for record in json.loads(run(*given, "--angle-range", 20, "--json")[1])["methods"]:
        assert record["status"] == "certified"
        assert (record["vm_range"], record["angle_range_degree"]) == ([0.9, 1.2], 20)
    assert "branch angles within 20 degrees" in run(*given, "--angle-range", 20)[1]
    assert run(*given, "--angle-range", 200)[0] == 2
    assert "no effect" in run("compare", "case9", "--methods", "flat", "--angle-range", 20)[2]


def test_a_matrix_shows_the_other_starts_last_and_its_points_are_written(compare, tmp_path):
    h, path = np.array([[0, -1, -1.2], [-1, 0, -0.9], [-1.2, -0.9, 0]]), tmp_path / "triangle.npy"
    np.save(path, h)
    given = path, "--matrix", "H", "--repeats", 1
    out = compare(*given, "--json", "--tolerance", 0.25, "--out", tmp_path / "x.npz")[1]
    rows, points = json.loads(out)["methods"], np.load(tmp_path / "x.npz")
    assert [row["method"] for row in rows] == [*METHODS, "leading", "normalized"] == list(points)
    for row in rows:
        x = points[row["method"]]
        assert row["tolerance"] == 0.25
        assert 6.2 - np.vdot(x, h @ x).real == pytest.approx(row["objective"])
    assert rows[3]["objective"] == pytest.approx(3.0366667) and rows[3]["zero_gap"]

    compare(*given, "--methods", "leading", "sdp2", "--out", tmp_path / "x.csv")
    table = pd.read_csv(tmp_path / "x.csv").pivot(index="phasor", columns="method")["angle_degree"]
    x = np.exp(1j * np.radians(table["sdp2"].to_numpy()))
    assert 6.2 - np.vdot(x, h @ x).real == pytest.approx(3.0366667) and table.shape == (3, 2)


@pytest.mark.parametrize("magnitudes", ["fixed", "free"])
def test_a_grids_points_are_written_as_states_that_certify_reads(compare, magnitudes, tmp_path):
    files, out = (DATA / "awkward.m", DATA / "awkward_exact_magnitudes.csv"), tmp_path / "x.csv"
    compare(*files, "--magnitudes", magnitudes, "--methods", "flat,spectral+newton", "--out", out)
    network = cs.load_network(files[0])
    meters = cs.read_measurements(files[1], network)
    verdicts = {
        method: cs.certify_state(
            network, meters, cs.read_state(rows, network)
        ).certificate.certified
        for method, rows in pd.read_csv(out).groupby("method")
    }
    assert verdicts == {"flat": False, "spectral+newton": True}
