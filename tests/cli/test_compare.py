import json

import pytest

from certsync.cli import main
from certsync.study.comparison import METHODS
from tests.support import DATA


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
        (["case14", "--solver", "ipopt"], 2, "unknown SDP solver"),
        (["case14", "--time-limit", "nan"], 2, "time limit"),
        (["case14", "--plot", "methods.txt"], 2, ".png"),
    ],
)
def test_what_cannot_be_compared_gets_a_message(compare, arguments, expected, words):
    status, out, err = compare(*arguments)
    assert (status, out) == (expected, "") and words in err
