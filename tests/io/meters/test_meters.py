import json
import os
import subprocess
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

import certsync as cs
from certsync.grid.measurements import VM, P, Q
from certsync.grid.places import describe_meter
from certsync.io.meters.files import meter_rows
from certsync.io.meters.reader import has_meters

DATA = Path(__file__).parents[2] / "data"
HEADER = "kind,bus,branch,side,value,sigma,unit\n"


@pytest.fixture(scope="module")
def network():
    """Buses 30, 10, 20 and 7 at 110 kV; six branches, the first out of service."""
    return cs.load_network(DATA / "awkward.m")


@pytest.fixture
def read(tmp_path, network):
    def read(rows, network=network, **options):
        (tmp_path / "meters.csv").write_text(HEADER + rows)
        return cs.read_measurements(tmp_path / "meters.csv", network, **options)

    return read


def test_labels_are_not_positions_and_a_dead_branch_shifts_no_row(read):
    meters = read("vm,7,,,1.01,0\np,30,,,-50,1\nq,,2,from,20,2\np,,6,to,-10,0.5")
    assert meters.kind.tolist() == [VM, P, Q, P]
    assert meters.site.tolist() == [3, 0, 4 + 1, 4 + 6 + 5]
    assert meters.value.tolist() == [1.01, -0.5, 0.2, -0.1]
    assert meters.sigma.tolist() == [0, 0.01, 0.02, 0.005]


@pytest.mark.parametrize(
    "row",
    [
        "p,7,,,55,11,",
        "p,7,,,55000,11000,kW",
        "P,7,,,55e6,11e6,w",
        "p,7,,,0.55,0.11,p.u.",
        "q,7,,,55,11,MVAr",
        "q,7,,,55000,11000,kvar",
    ],
)
def test_units_of_power_on_a_base_other_than_100(read, network, row):
    meters = read(row, replace(network, base_mva=10.0))
    expected = (0.55, 0.11) if "p.u." in row else (5.5, 1.1)
    assert (meters.value[0], meters.sigma[0]) == pytest.approx(expected, rel=1e-15)


def test_kilovolts_need_a_base_voltage(read, network):
    meters = read("vm,7,,,112.2,1.1,kV\nv,10,,,112200,1100,V")
    assert [*meters.value, *meters.sigma] == pytest.approx([1.02, 1.02, 0.01, 0.01], rel=1e-15)
    with pytest.raises(cs.InputError, match="line 3: the case gives bus 7 no base voltage"):
        read("vm,7,,,1,0.1,pu\nvm,7,,,112.2,1.1,kV", replace(network, base_kv=np.zeros(4)))
    with pytest.warns(cs.CertsyncWarning, match="line 2: .*112.2 per unit is implausible"):
        read("vm,7,,,112.2,1.1")


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("p,1,,,5,1", "no bus 1: use its own bus numbers"),
        ("p,,0,from,5,1", "no branch 0: .* from 1 to 6"),
        ("p,,7,from,5,1", "no branch 7"),
        ("p,,2,,5,1", "needs the side 'from' or 'to'"),
        ("p,,2,hv,5,1", "not 'hv'"),
        ("p,7,2,from,5,1", "both a bus and a branch"),
        ("p,7,,from,5,1", "side 'from' but no branch"),
        ("p,,,,5,1", "neither a bus nor a branch"),
        ("vm,,2,from,1,1", "at a bus, not a branch"),
        ("s,7,,,5,1", "kind 's' is unknown"),
        ("#N/A,7,,,5,1", "kind '#N/A' is unknown"),
        (",7,,,5,1", "no kind"),
        ("va,,2,to,5,1", "a voltage angle is metered at a bus"),
        ("va,7,,,5,1,pu", "unit 'pu' does not fit a voltage angle meter: use deg, rad"),
        ("va,7,,,9.9e37,1", "too large"),
        ("i,,2,to,0.5,0", "sigma '0' is not positive, and a current magnitude cannot be exact"),
        ("i,,2,to,-0.5,0.01", "value '-0.5' is below zero .* has no sign"),
        ("i,,2,to,5,1,kV", "use kA, A, pu"),
        ("i,,1,to,0.5,0.01", "the to end of branch 1 is out of service"),
        ("p,7,55,1", "both a bus and a branch"),
        ("p;7;;;55;1", "kind 'p;7;;;55;1' is unknown"),
        ("p,7,,,inf,1", "value 'inf' is not a number"),
        ("p,7,,,5,-inf", "sigma '-inf' is not a number"),
        ("p,7,,,5", "no sigma"),
        ("p,7,,,5,-1", "sigma '-1' is negative"),
        ("p,7,,,5,1e-200", "too small"),
        ("p,7,,,5,1e-323", "too small"),
        ("p,7,,,1e200,1", "too large"),
        ("vm,7,,,-1,1", "not a positive voltage"),
        ("p,7,,,5,1,Mvar", "unit 'Mvar' does not fit a p meter"),
        ("p,7,,,5,1,%", "unit '%' does not fit"),
        ("p,,1,to,25,1", "the to end of branch 1 is out of service"),
        ("vm,10,,,1.01,0", "contradicts the one at line 2"),
    ],
)
def test_a_bad_row_is_refused_with_its_line(read, row, cause):
    with pytest.raises(cs.InputError, match=cause) as caught:
        read(f"vm,10,,,1.02,0\n{row}\nvm,20,,,1,0.01")
    assert caught.value.line == 3


def test_the_negative_sigma_sample():
    network = cs.load_network(DATA / "three_bus.m")
    with pytest.raises(cs.InputError, match=r"negative_sigma\.csv, line 4: sigma '-1\.503'"):
        cs.read_measurements(DATA / "three_bus_negative_sigma.csv", network)


def test_unsupported_meters_are_left_out_on_request_and_never_in_silence(read):
    rows = "va,7,,,5,1,deg\nvm,7,,,1,0.01\ni,,2,to,?,1,kA\ni,,3,to,1,1\np,,1,to,25,1"
    with pytest.warns(cs.CertsyncWarning) as caught:
        meters = read(rows, skip_unsupported=True)
    assert meters.origin.place.tolist() == [3]
    angle, current, dead = (str(warning.message) for warning in caught)
    assert "1 meter (line 2): voltage angle" in angle
    assert "2 meters (line 4, 5): current" in current
    assert "(line 6): on a bus or branch that is out of service" in dead


@pytest.mark.filterwarnings("ignore::certsync.errors.CertsyncWarning")
@pytest.mark.parametrize(("rows", "cause"), [("", "no meters"), ("va,7,,,5,1", "none of the")])
def test_a_table_with_nothing_to_use(read, rows, cause):
    with pytest.raises(cs.InputError, match=cause):
        read(rows, skip_unsupported=True)


def test_the_sample_with_meters_switched_off_equals_the_clean_one():
    network = cs.load_network(DATA / "field" / "square.m")
    clean = cs.read_measurements(DATA / "field" / "square.csv", network)
    with pytest.warns(cs.CertsyncWarning, match=r"\(line 34, 35, 36\): switched off") as caught:
        meters = cs.read_measurements(DATA / "field" / "square_meters_off.csv", network)
    assert meter_rows(meters, network) == meter_rows(clean, network)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize("other", ["1.5", '"1,000.5"'])
@pytest.mark.parametrize(
    "row",
    [
        "p,7,,,,",
        "vm,7,,,NaN,0",
        "q,7,,,-nan,1",
        "vm,7,,,0,Inf",
        "p,,1,to,25,\u221e",
        "i,7,,,-,1e999",
    ],
)
def test_a_meter_is_switched_off(tmp_path, read, row, other):
    with pytest.warns(cs.CertsyncWarning, match=r"1 meter \(line 2\): switched off"):
        assert read(f"{row}\np,7,,,{other},1").origin.place.tolist() == [3]
    assert has_meters(tmp_path / "meters.csv")
    with pytest.raises(cs.InputError, match="no meters: all are switched off"):
        read(row)
    assert not has_meters(tmp_path / "meters.csv")


def test_a_dead_element_may_read_zero(read, network):
    dead = replace(network, bus_ids=[30, 10, 20, 7, 5], bus_node=[0, 1, 2, 3, -1], base_kv=[1] * 5)
    with pytest.warns(cs.CertsyncWarning, match=r"3 meters \(line 2, 3, 4\)"):
        assert len(read("p,,1,to,0.7,1\nvm,5,,,0,0\nq,5,,,0,\np,7,,,1,1", dead)) == 1
    with pytest.raises(cs.InputError, match="bus 5 is out of service"):
        read("vm,5,,,1,0.01", dead)


def test_two_meters_on_one_quantity_act_as_their_inverse_variance_mean(read, network):
    rows = (DATA / "awkward_mixed_meters.csv").read_text().partition("\n")[2]
    twice = cs.estimate(network, read(rows + "p,30,,,-50,3\np,30,,,-75,4"))
    once = cs.estimate(network, read(rows + "p,30,,,-59,2.4"))
    np.testing.assert_allclose(twice.voltage, once.voltage, atol=1e-8)
    assert twice.objective == pytest.approx(once.objective + 25**2 / (3**2 + 4**2))


def test_duplicates_stay_separate_meters(read):
    meters = read("p,7,,,10,1\np,7,,,12,2\nvm,7,,,1.02,0\nvm,7,,,112.2,0,kV")
    assert meters.value.tolist() == [0.1, 0.12, 1.02, 1.02]


@pytest.mark.parametrize("suffix", [".csv", ".tsv", ".xlsx"])
def test_round_trip(tmp_path, network, suffix):
    rng = np.random.default_rng(0)
    site = np.concatenate([np.arange(4), *[np.flatnonzero(network.site_node >= 0)] * 2])
    kind = np.repeat([VM, P, Q], [4, 14, 14])
    value = np.where(kind == VM, rng.uniform(0.9, 1.1, 32), rng.normal(size=32))
    meters = cs.Measurements(kind, site, value, rng.uniform(size=32) * (np.arange(32) > 0))
    cs.write_measurements(tmp_path / f"m{suffix}", meters, network)
    back = cs.read_measurements(tmp_path / f"m{suffix}", network)
    assert (back.kind.tolist(), back.site.tolist()) == (kind.tolist(), site.tolist())
    assert back.value[:4].tolist() == value[:4].tolist()
    np.testing.assert_array_max_ulp(back.value, meters.value, 1)
    np.testing.assert_array_max_ulp(back.sigma, meters.sigma, 1)
    cs.write_measurements(tmp_path / f"m{suffix}", back, network)
    assert meter_rows(cs.read_measurements(tmp_path / f"m{suffix}", network), network) == (
        meter_rows(back, network)
    )


def test_text_files_are_read_without_the_heavy_libraries():
    script = (
        "import sys, certsync as cs; net = cs.load_network('ring.m');"
        "cs.read_measurements('ring.csv', net); cs.read_state('ring_spurious_state.csv', net);"
        "print(*{'pandas', 'openpyxl', 'pandapower', 'numba'} & set(sys.modules))"
    )
    environment = os.environ | {"PYTHONPATH": str(Path(cs.__file__).parents[1])}
    assert not subprocess.check_output(
        [sys.executable, "-c", script], cwd=DATA, env=environment
    ).strip()


def test_a_file_is_written_and_reported_as_its_author_wrote_it(tmp_path, network):
    path = DATA / "awkward_mixed_meters.csv"
    meters = cs.read_measurements(path, network)
    cs.write_measurements(tmp_path / "m.csv", meters, network)
    pd.testing.assert_frame_equal(
        pd.read_csv(tmp_path / "m.csv"), pd.read_csv(path), check_exact=True
    )
    rows = meter_rows(meters.select(np.arange(len(meters)) > 1), network, [1])
    assert json.loads(json.dumps(rows)) == [
        {"kind": "p", "bus": 30, "branch": None, "side": None, "value": -53.659, "sigma": 1.0}
        | {"line": 5}
    ]
    assert meter_rows(meters, network, []) == []


def test_a_data_frame_gives_the_file_s_meters(network):
    path = DATA / "awkward_mixed_meters.csv"
    frame = pd.read_csv(path, float_precision="round_trip").rename(index=lambda k: k + 2)
    from_frame = meter_rows(cs.read_measurements(frame, network), network)
    from_file = meter_rows(cs.read_measurements(path, network), network)
    assert [row.pop("index") for row in from_frame] == [row.pop("line") for row in from_file]
    assert from_frame == from_file


def test_descriptions(network):
    assert describe_meter(network, P, 4 + 3) == "P at the from end of branch 4"
    assert describe_meter(network, Q, 4 + 6) == "Q at the to end of branch 1"
    assert describe_meter(network, VM, 3) == "voltage magnitude at bus 7"


def test_wrong_arguments(tmp_path, network):
    with pytest.raises(cs.InputError, match="a path or a DataFrame, got list"):
        cs.read_measurements([], network)
    with pytest.raises(cs.InputError, match="expected a Network"):
        cs.read_measurements(DATA / "ring.csv", "ring.m")
    with pytest.raises(cs.InputError, match="do not belong"):
        cs.write_measurements(tmp_path / "m.csv", cs.Measurements([P], [16], [1], [1]), network)
