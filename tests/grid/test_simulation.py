import numpy as np
import pytest

import certsync as cs
from certsync.grid.measurements import VM, P, Q
from tests.io.case_texts import awkward_dict
from tests.support import simulated

CASE = awkward_dict()
CASE["bus"] = np.insert(CASE["bus"], 1, [99, 4, 0, 0, 0, 0, 1, 1, 0, 0, 1, 2, 0], axis=0)
NETWORK = cs.load_network(CASE)  # 5 buses on 4 nodes; 6 branches, of which the first is dead
TRUTH = cs.power_flow(NETWORK)
ENDS = [5, 6, 7, 8, 9, 11, 12, 13, 14, 15]


def simulate(*arguments, **settings):
    return cs.simulate(NETWORK, TRUTH, *arguments, **settings)


@pytest.mark.parametrize(
    ("meters", "sites"),
    [
        ("bus", [0, 1, 2, 3]),
        ("flow", ENDS),
        ("all", [0, 1, 2, 3, *ENDS]),
        ([False, True, True, False, True], [1, 3]),
        (np.r_[[0, 1, 1, 0, 0], [1, 1, 0, 0, 0, 0], [0, 0, 0, 0, 0, 1]], [1, 5, 15]),
        (np.isin(np.arange(16), [1, 4, 15]), [1, 15]),
        ({"bus": NETWORK.bus_ids == 7, "to": True}, [3, 11, 12, 13, 14, 15]),
        ({}, []),
    ],
)
def test_meters_stand_where_the_mask_says(meters, sites):
    readings = simulate(meters)
    assert readings.site.tolist() == [0, 1, 2, 3, *sites, *sites]
    assert readings.kind.tolist() == [VM] * 4 + [P] * len(sites) + [Q] * len(sites)


def test_noiseless_injections_are_generation_less_load_without_shunts():
    network, readings, truth = simulated("case14", sigma_power=0)
    vm, p, q = readings.value.reshape(3, 14)
    np.testing.assert_allclose(vm, np.abs(truth))
    assert (p[8], q[8]) == pytest.approx((-0.295, -0.166))  # bus 9, beside a shunt of 19 Mvar
    assert p[1] == pytest.approx(0.4 - 0.217)
    assert readings.sigma.tolist() == [0] * 14 + [0.01] * 2 * network.n_buses


def test_noise_is_seeded_independent_and_of_the_stated_size():
    network, clean, truth = simulated("case1354pegase", sigma_power=0)
    noisy = cs.simulate(network, truth, "bus", 0.3, 0.01, seed=5)
    errors = ((noisy.value - clean.value) / noisy.sigma).reshape(3, -1)
    np.testing.assert_allclose(errors @ errors.T / 1354, np.eye(3), atol=0.12)
    draws = np.random.default_rng(5).standard_normal((3, 1354))
    np.testing.assert_allclose(errors, draws, atol=1e-9)


def test_weights_set_sigmas_and_leave_the_noise():
    plain = simulate("all")
    assert simulate("all", weights=4).value.tolist() == plain.value.tolist()
    assert simulate("all", weights=4).sigma.tolist() == [0] * 4 + [0.5] * 28
    weighted = simulate("all", weights=[1, 9, 0, 4, 16])
    assert weighted.site[weighted.kind == P].tolist() == [0, 2, 3, *ENDS]
    assert weighted.sigma[weighted.kind == Q].tolist() == [1, 0.5, 0.25] + [0.02] * 10


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ({"meters": "buses"}, "bus, flow, all or a mask"),
        ({"meters": [True] * 6}, r"5 entries \(buses\) or 17"),
        ({"meters": [30, 99, 10, 20, 7]}, "not bus numbers"),
        ({"meters": {"branch": True}}, "keys of meters"),
        ({"meters": {"to": [True]}}, "6 entries"),
        ({"meters": None}, "meters must be"),
        ({"meters": [[1], [1, 0]]}, "meters must be"),
        ({"weights": -1}, "not negative"),
        ({"weights": [np.nan] * 5}, "finite"),
        ({"sigma_power": -0.1}, "sigma_power must be"),
        ({"sigma_power": "0.1"}, "a number for `sigma_power`"),
        ({"sigma_vm": np.nan}, "sigma_vm must be"),
        ({"sigma_vm": 100}, "reads below zero"),
        ({"seed": -1}, "seed must be"),
        ({"seed": 0.5}, "a Generator for `seed`"),
        ({"truth": np.ones(4)}, "expected 5 bus voltages"),
        ({"truth": np.zeros(5)}, "bus 30 is 0"),
        ({"truth": "flat"}, "numbers for `truth`"),
        ({"network": "case14"}, "load_network"),
    ],
)
def test_bad_argument(settings, cause):
    with pytest.raises(cs.InputError, match=cause):
        cs.simulate(**{"network": NETWORK, "truth": TRUTH} | settings)
