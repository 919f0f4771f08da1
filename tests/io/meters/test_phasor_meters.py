"""Angle and current meters in tables: units, signs, whole turns and fused buses."""

import json
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import certsync as cs
from certsync.grid import kinds
from certsync.io.meters.files import meter_rows
from tests.io.pandapower_nets import SIDES, solved, voltage_of
from tests.support import DATA, load

pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning")

COLUMNS = ["kind", "bus", "branch", "side", "value", "sigma", "unit"]
PANDAPOWER = ["measurement_type", "element_type", "element", "side", "value", "std_dev"]
AMPERES = 524.8638810814780  # of 100 MVA at 110 kV


@pytest.fixture(scope="module")
def network():
    """Buses 30, 10, 20 and 7 at 110 kV; six branches, the first out of service."""
    return cs.load_network(DATA / "awkward.m")


@pytest.fixture(scope="module")
def substation():
    return cs.load_network(solved("substation"))


def read(network, *rows, **options):
    cells = [[*row.split(","), ""][:7] for row in rows]
    return cs.read_measurements(pd.DataFrame(cells, columns=COLUMNS), network, **options)


def misfit(network, meters, voltage):
    predicted = kinds.read(network, meters.kind, meters.site, network.to_nodes(voltage))
    return kinds.residual(meters.kind, meters.value, predicted)


@pytest.mark.parametrize(
    ("row", "kind", "value", "sigma"),
    [
        ("va,7,,,-90,1.8", 3, -np.pi / 2, np.pi / 100),
        ("Theta,7,,,-90,1.8,\u00b0", 3, -np.pi / 2, np.pi / 100),
        ("va,7,,,36270,0,Degrees", 3, -np.pi / 2, 0),
        ("angle,7,,,0.5,0.1,rad", 3, 0.5, 0.1),
        ("va,7,,,6,0.1,rad", 3, 6 - 2 * np.pi, 0.1),
        ("i,,2,to,0.3,0.01", 4, 300 / AMPERES, 10 / AMPERES),
        ("I,7,,,300,10,A", 4, 300 / AMPERES, 10 / AMPERES),
        ("current,,2,to,0.3,0.01,p.u.", 4, 0.3, 0.01),
        ("i,,2,to,0,0.01,pu", 4, 0, 0.01),
        ("i,,2,to,-0.03,0.01,pu", 4, -0.03, 0.01),
        ("ia,,2,to,270,1.8", 5, -np.pi / 2, np.pi / 100),
    ],
)
def test_units(network, row, kind, value, sigma):
    meters = read(network, row)
    assert meters.kind.tolist() == [kind]
    assert (meters.value[0], meters.sigma[0]) == pytest.approx((value, sigma), rel=1e-14)


def test_exact_angles_agree_up_to_whole_turns(network):
    meters = read(network, "va,7,,,180,0", "va,7,,,-180,0", "va,10,,,0.1,0", "va,10,,,3600.1,0")
    assert meters.value[0] == meters.value[1] and meters.value[2] == meters.value[3]
    with pytest.raises(cs.InputError, match="contradicts"):
        read(network, "va,7,,,179.9,0", "va,7,,,-179.9,0")


def test_residuals_of_angles_take_the_shorter_way(network):
    meters = read(network, "va,7,,,179,1", "va,7,,,-179,1", "p,7,,,700,1")
    found = kinds.residual(meters.kind, meters.value, np.array([-np.pi, np.pi, 0]))
    np.testing.assert_allclose(found, [-np.pi / 180, np.pi / 180, 7])


def test_currents_without_a_base_voltage_are_in_per_unit(tmp_path, network):
    bare = replace(network, base_kv=np.zeros(4))
    with pytest.raises(cs.InputError, match=r"to end of branch 2 no base voltage .* kA .* 'pu'"):
        read(bare, "i,,2,to,0.3,0.01")
    meters = read(bare, "i,,2,to,0.3,0.01,pu", "p,7,,,5,1")
    cs.write_measurements(tmp_path / "m.csv", meters, bare)
    assert (tmp_path / "m.csv").read_text().split()[1:] == [
        "i,,2,to,0.3,0.01,pu",
        "p,7,,,5.0,1.0,MW",
    ]


def test_amperes_without_their_unit_are_doubted(network):
    with pytest.warns(cs.CertsyncWarning, match="index 1: a current .* implausible .* in A"):
        read(network, "i,,2,to,0.9,0.01", "i,,2,to,90,1")


@pytest.mark.parametrize("units", [["MW", "A"], ["", "rad"]])
def test_units_under_another_name_are_not_ignored(network, units):
    table = pd.DataFrame({"kind": ["p", "va"], "bus": 7, "value": 1, "sigma": 1, "phase": "A"})
    assert len(cs.read_measurements(table, network)) == 2
    with pytest.raises(cs.InputError, match=f"'dimension' holds '{units[1]}'"):
        cs.read_measurements(table.assign(dimension=units), network)
    with pytest.warns(cs.CertsyncWarning):
        cs.read_measurements(table.assign(dimension=units), network, skip_unsupported=True)


def test_a_dead_bus_may_show_any_angle(substation):
    with pytest.warns(cs.CertsyncWarning, match=r"2 meters \(index 0, 1\): .* out of service"):
        assert len(read(substation, "va,8,,,77,1", "i,,line 7,to,0,1", "va,12,,,1,1")) == 1


def test_skip_unusable_keeps_what_skip_unsupported_leaves_out(network):
    rows = "va,7,,,5,1", "i,,2,to,0.3,0.01", "vm,7,,,1,0.01", "p,,1,to,25,1"
    with pytest.warns(cs.CertsyncWarning):
        assert read(network, *rows, skip_unusable=True).kind.tolist() == [3, 4, 0]
        assert read(network, *rows, skip_unsupported=True).kind.tolist() == [0]


@pytest.mark.parametrize("name", ["substation", "example_multivoltage"])
def test_every_side_fits_pandapower_s_power_flow(name):
    net = solved(name)
    rows = [("va", "bus", bus, None, va, 1) for bus, va in net.res_bus.va_degree.dropna().items()]
    for element, sides in SIDES.items():
        results = net[f"res_{element}"]
        for side in sides:
            currents = results[f"i_{side}_ka"][net[element].in_service].dropna()
            rows += [("i", element, k, side, ka, 0.01) for k, ka in currents.items()]
            p, q = results[f"p_{side}_mw"], results[f"q_{side}_mvar"]
            angles = results[f"va_{side}_degree"] - np.degrees(np.arctan2(q, p))
            rows += [
                ("ia", element, k, side, angles[k], 1) for k in currents.index[currents > 1e-4]
            ]
    net.measurement = pd.DataFrame(rows, columns=PANDAPOWER)
    network = cs.load_network(net)
    meters = cs.read_measurements(net, network)
    assert len(meters) == len(rows)
    np.testing.assert_allclose(misfit(network, meters, voltage_of(net.res_bus)), 0, atol=1e-7)


def test_a_current_at_a_bus_is_generation_positive_in_either_layout(substation):
    net = solved("substation")
    voltage, grid = voltage_of(net.res_bus), net.res_ext_grid.iloc[0]
    ka = np.conj(complex(grid.p_mw, grid.q_mvar) / (np.sqrt(3) * 110 * voltage[0]))
    own = read(substation, f"i,50,,,{abs(ka)},1", f"ia,50,,,{np.angle(ka, deg=True)},1")
    np.testing.assert_allclose(misfit(substation, own, voltage), 0, atol=1e-8)
    rows = [("i", "bus", 50, None, abs(ka), 1), ("ia", "bus", 50, None, np.angle(ka, deg=True), 1)]
    theirs = cs.read_measurements(pd.DataFrame(rows, columns=PANDAPOWER), substation)
    assert theirs.value.tolist() == own.value.tolist()


def test_the_phasor_sample_has_its_reference_objective_and_is_written_as_it_was_read(tmp_path):
    network, meters = load("field/square.m", "field/square_phasors.csv")
    expected = json.loads((DATA / "field" / "expected.json").read_text())["square_phasors.csv"]
    voltage = expected["vm_pu"] * np.exp(1j * np.deg2rad(expected["va_degree"]))
    objective = np.sum((misfit(network, meters, voltage) / meters.sigma) ** 2)
    assert objective == pytest.approx(expected["objective"], abs=1e-3)
    cs.write_measurements(tmp_path / "m.csv", meters, network)
    assert (tmp_path / "m.csv").read_text() == (DATA / "field" / "square_phasors.csv").read_text()


def test_fused_buses_add_up_neither_angles_nor_currents(substation):
    rows = "va,3,,,10,1", "va,5,,,11,1", "i,3,,,0.1,0.01", "i,5,,,0.1,0.01", "i,4,,total,0.2,0.01"
    with pytest.warns(cs.CertsyncWarning, match=r"\(index 2, 3\): .* magnitudes do not add up"):
        kept = meter_rows(read(substation, *rows), substation)
    assert [(row["kind"], row["side"], row["value"]) for row in kept] == [
        ("va", None, 10),
        ("va", None, 11),
        ("i", "total", 0.2),
    ]


def test_the_current_of_the_only_fused_bus_that_injects_is_the_total():
    net = solved("substation")
    net.load.loc[net.load.bus == 5, "in_service"] = False
    network = cs.load_network(net)
    assert len(read(network, "i,3,,,0.1,0.01")) == 1
    with pytest.warns(
        cs.CertsyncWarning, match=r"\(index 0\): closed switches join bus 3 to bus 5"
    ):
        assert len(read(network, "i,3,,,0.1,0.01", "p,3,,,1,1", "p,5,,,1,1")) == 1


def test_a_state_is_written_in_the_frame_of_its_angle_meters(tmp_path):
    network = cs.load_network(DATA / "verdicts" / "two_islands.m")
    voltage = np.full(network.n_buses, np.exp(0.25j * np.pi))
    meters = cs.Measurements([3], [0], [0.25 * np.pi], [0.01])
    cs.write_state(tmp_path / "s.csv", voltage, network, measurements=meters)
    expected = np.where(network.islands == network.islands[0], 45, 0)
    assert len(set(expected)) == 2
    np.testing.assert_allclose(pd.read_csv(tmp_path / "s.csv").va_degree, expected, atol=1e-12)


@pytest.mark.parametrize(
    ("meter", "cause"),
    [((4, 0, 1, 0), "cannot be exact"), ((4, 0, -1, 0.1), "no sign"), ((9, 0, 1, 1), r"3 \(va\)")],
)
def test_measurements_refuse_impossible_readings(meter, cause):
    with pytest.raises(cs.InputError, match=cause):
        cs.Measurements(*([field] for field in meter))
