"""power-grid-model's files against its own power flow and its own estimator."""

import json

import numpy as np
import pytest
from power_grid_model import PowerGridModel
from power_grid_model.utils import json_deserialize

import certsync as cs
from certsync.grid.case import case_of
from certsync.grid.kinds import read

FLOWS = {10: "line", 11: "line", 12: "generic_branch", 14: "transformer", 16: "line"}


def document(data):
    return json.dumps(
        {"version": "1.0", "type": "input", "is_batch": False, "attributes": {}, "data": data}
    )


def grid(seed):
    """Every balanced component, with a ring, an open end, a dead node and a zero injection."""
    rng = np.random.default_rng(seed)
    volts = [110e3, 20e3, 10e3, 20e3, 20e3, 20e3, 400, 20e3, 20e3]

    def branch(id, start, end, to_status=1, **values):
        ends = {"from_node": start, "to_node": end, "from_status": 1, "to_status": to_status}
        return {"id": id, **ends, **values}

    def line(*ends):
        return branch(*ends, r1=rng.uniform(0.2, 1), x1=rng.uniform(0.3, 1), c1=2e-6, tan1=0.01)

    def taps(sides, size):
        least, most = rng.permutation([-4, 6]).tolist()
        side, position = int(rng.integers(sides)), int(rng.integers(-4, 7))
        return {
            "tap_side": side,
            "tap_pos": position,
            "tap_min": least,
            "tap_max": most,
            "tap_nom": 1,
            "tap_size": size[side],
        }

    def load(id, node, watts, status=1):
        return {
            "id": id,
            "node": node,
            "status": status,
            "type": 0,
            "p_specified": watts,
            "q_specified": watts / 4,
        }

    two = {
        "u1": 20.5e3,
        "u2": 410,
        "sn": 1e6,
        "uk": 0.06,
        "uk_min": 0.05,
        "uk_max": 0.08,
        "pk": 9e3,
        "pk_max": 1e4,
    }
    two |= dict(i0=0.01, p0=1e3, winding_from=2, winding_to=1, clock=5, **taps(2, [200, 4]))
    three = {
        "id": 15,
        "node_1": 1,
        "node_2": 2,
        "node_3": 3,
        "status_1": 1,
        "status_2": 1,
        "status_3": 1,
    }
    three |= {
        "u1": 112e3,
        "u2": 21e3,
        "u3": 10.2e3,
        "sn_1": 60e6,
        "sn_2": 50e6,
        "sn_3": 20e6,
        "i0": 0.003,
        "p0": 3e4,
    }
    three |= {"uk_12": 0.1, "uk_13": 0.11, "uk_23": 0.05, "uk_12_max": 0.12, "uk_13_min": 0.1}
    three |= {
        "pk_12": 2e5,
        "pk_13": 9e4,
        "pk_23": 7e4,
        "winding_1": 1,
        "winding_2": 1,
        "winding_3": 2,
    }
    three |= dict(clock_12=0, clock_13=11, **taps(3, [1e3, 200, 100]))
    return {
        "node": [{"id": k + 1, "u_rated": u} for k, u in enumerate(volts)],
        "line": [line(10, 2, 4), line(11, 4, 5), line(16, 8, 2), line(17, 4, 9, 0)],
        "generic_branch": [branch(12, 5, 8, r1=0.5, x1=2, g1=1e-6, b1=1e-4, k=1.01, theta=0.01)],
        "link": [branch(13, 5, 6)],
        "transformer": [branch(14, 6, 7, **two)],
        "three_winding_transformer": [three],
        "source": [{"id": 20, "node": 1, "status": 1, "u_ref": 1.02, "sk": 1e20}],
        "sym_load": [
            load(21, 3, 5e6),
            load(22, 5, 3e6),
            load(23, 7, 4e5),
            load(24, 4, 1e6, 0),
            load(27, 8, 1e6),
        ],
        "sym_gen": [load(25, 3, 1e6)],
        "shunt": [{"id": 26, "node": 8, "status": 1, "g1": 0, "b1": 2e-3}],
    }


def model(data):
    return PowerGridModel(json_deserialize(document(data)))


def voltages(result):
    return result["node"]["u_pu"] * np.exp(1j * result["node"]["u_angle"])


def with_sensors(data, seed, currents=False):
    flow, rng = model(data).calculate_power_flow(), np.random.default_rng(seed)
    ids = iter(range(100, 999))

    def solved(component, id):
        return flow[component][flow[component]["id"] == id][0]

    def power(component, id, terminal, suffix="", **sigmas):
        p, q = (solved(component, id)[name + suffix] + rng.normal(0, 5e3) for name in "pq")
        place = {"id": next(ids), "measured_object": id, "measured_terminal_type": terminal}
        return place | {"p_measured": p, "q_measured": q} | (sigmas or {"power_sigma": 1e4})

    def current(id):
        row, sensor = solved("line", id), power("line", id, 0, "_from")
        angle = solved("node", {10: 2, 11: 4}[id])["u_angle"] - np.arctan2(
            row["q_from"], row["p_from"]
        )
        place = {key: sensor[key] for key in ("id", "measured_object", "measured_terminal_type")}
        values = {"i_measured": row["i_from"] + rng.normal(0, 0.1), "i_angle_measured": angle}
        return (
            place | values | {"angle_measurement_type": 1, "i_sigma": 0.2, "i_angle_sigma": 0.002}
        )

    powers = [power(kind, id, 1, "_to") for id, kind in FLOWS.items()]
    powers += [power("three_winding_transformer", 15, 5 + k, f"_{k}") for k in (1, 2, 3)]
    powers += [power("sym_load", 21, 4), power("sym_gen", 25, 5, p_sigma=4e3, q_sigma=9e3)]
    powers += [
        power("source", 20, 2),
        power("node", 7, 9),
        power("shunt", 26, 3),
        power("sym_load", 27, 4),
    ]
    powers.append(power("transformer", 14, 0, "_from", power_sigma="inf") | {"p_measured": 9e9})
    meters = [solved("node", node) for node in (1, 4, 7)]
    volts = [
        {
            "id": next(ids),
            "measured_object": int(n["id"]),
            "u_sigma": n["u"] / 500,
            "u_measured": n["u"] * rng.normal(1, 2e-3),
        }
        for n in meters
    ]
    if currents:
        volts[0]["u_angle_measured"] = meters[0]["u_angle"]
    sensors = {"sym_power_sensor": powers, "sym_voltage_sensor": volts}
    return data | sensors | {"sym_current_sensor": [current(10), current(11)] if currents else []}


@pytest.fixture
def save(tmp_path):
    def save(data):
        (tmp_path / "input.json").write_text(document(data))
        return tmp_path / "input.json"

    return save


@pytest.mark.parametrize("seed", range(8))
def test_the_power_flow_is_the_librarys(save, seed):
    expected = voltages(model(grid(seed)).calculate_power_flow())
    assert cs.power_flow(cs.load_network(save(grid(seed)))) == pytest.approx(expected, abs=1e-6)


@pytest.mark.filterwarnings("ignore::certsync.CertsyncWarning")
@pytest.mark.parametrize("currents", [False, True])
@pytest.mark.parametrize("seed", range(4))
def test_the_estimate_is_the_librarys(save, seed, currents):
    data = with_sensors(grid(seed), seed, currents)
    theirs = voltages(model(data).calculate_state_estimation(calculation_method="newton_raphson"))
    network = cs.load_network(save(data))
    meters = cs.read_measurements(save(data), network)
    result = cs.estimate(network, meters)
    assert result.certificate.certified and result.chi_square.passed
    if not currents:
        assert result.voltage == pytest.approx(theirs, abs=2e-5)
        return
    # The library weighs angles by another rule than their sigmas, so its state costs more.
    assert result.voltage == pytest.approx(theirs, abs=1e-3)
    readings, noisy = (
        read(network, meters.kind, meters.site, network.to_nodes(theirs)),
        meters.sigma > 0,
    )
    misses = (readings - meters.value)[noisy] / meters.sigma[noisy]
    assert result.objective < misses @ misses < result.objective + 1


@pytest.mark.parametrize(
    ("component", "label"), [("transformer", 14), ("three_winding_transformer", 15)]
)
def test_a_tap_that_is_set_equals_the_edited_file(save, component, label):
    data = grid(0)
    case = case_of(cs.load_network(save(data)))
    data[component][0]["tap_pos"] = -3
    expected = cs.load_network(save(data)).ybus.toarray()
    assert case.changed(taps={label: -3}).compile().ybus.toarray() == pytest.approx(expected)
    with pytest.raises(cs.InputError, match=f"taps of transformer {label} go from"):
        case.changed(taps={label: 7})


@pytest.mark.filterwarnings("ignore::certsync.CertsyncWarning")
def test_the_arrays_in_memory_are_read_as_the_file_is(save):
    data = with_sensors(grid(0), 0)
    arrays, network = json_deserialize(document(data)), cs.load_network(save(data))
    assert (cs.load_network(arrays).ybus != network.ybus).nnz == 0
    values = (cs.read_measurements(given, network).value for given in (arrays, save(data)))
    np.testing.assert_array_equal(*values)


def test_a_local_angle_is_left_out_with_a_warning(save):
    data = with_sensors(grid(0), 0, currents=True)
    network = cs.load_network(save(data))
    with pytest.warns(cs.CertsyncWarning, match="switched off"):
        count = len(cs.read_measurements(save(data), network))
    data["sym_current_sensor"][0]["angle_measurement_type"] = 0
    with pytest.warns(cs.CertsyncWarning) as caught:
        assert len(cs.read_measurements(save(data), network)) == count - 1
    assert "left out the local angle of 1 current" in str(caught[0].message)


UNEQUAL = {
    "id": 90,
    "node": 4,
    "status": 1,
    "type": 0,
    "p_specified": [1, 2, 3],
    "q_specified": [0, 0, 0],
}


@pytest.mark.parametrize(
    ("more", "message"),
    [
        ({"asym_load": [UNEQUAL]}, "row 1 of the asym_load table has phases that differ"),
        ({"asym_line": [{"id": 90}]}, "'asym_line' describes an unbalanced grid"),
        ({"asym_power_sensor": [{"id": 90}]}, "unbalanced"),
        ({"flux_capacitor": [{"id": 90}]}, "'flux_capacitor' is unknown"),
        ({"shunt": [{"id": 1}]}, "repeats the id 1"),
        ({"shunt": [{"id": 90, "node": 77, "status": 1}]}, "names node 77"),
        ({"shunt": [[90, 4]]}, "row 1 of the shunt table is not a list of its 0 columns"),
        ({"source": []}, "no bus in service"),
    ],
)
def test_what_cannot_be_expressed_is_refused_by_name(save, more, message):
    with pytest.raises(cs.InputError, match=message):
        cs.load_network(save(grid(0) | more))


def test_a_load_of_equal_phases_is_balanced(save):
    network = cs.load_network(save(grid(0) | {"asym_load": [UNEQUAL | {"p_specified": [1e5] * 3}]}))
    assert network.injection[3] == pytest.approx(-0.3)
