import csv
import os
from dataclasses import replace

import numpy as np
import pytest

import certsync as cs
from certsync.cli.inputs import load_inputs
from certsync.grid.network import PQ, REFERENCE
from certsync.io.cases.matpower.files import packaged_cases
from tests.support import DATA

ROWS = csv.DictReader((DATA / "matpower_power_flow.csv").read_text().splitlines())
EXPECTED = {row.pop("case"): {key: float(value) for key, value in row.items()} for row in ROWS}
QUICK = sorted(name for name, path in packaged_cases().items() if os.path.getsize(path) < 4e6)


def chain(*branches, load=0.0, types=None):
    """Buses 1, 2, ... with a generator at the first, a load at the last, and (r, x, shift)s."""
    n = len(branches) + 1
    bus = np.tile([0.0, 1, 0, 0, 0, 0, 1, 1, 0, 0, 1, 2, 0], (n, 1))
    bus[:, 0], bus[:, 1], bus[-1, 2] = range(1, n + 1), types or [3] + [1] * (n - 1), load
    branch = [[k, k + 1, r, x, 0, 0, 0, 0, 0, s, 1] for k, (r, x, s) in enumerate(branches, 1)]
    return {"baseMVA": 1, "bus": bus, "gen": [1, 0, 0, 0, 0, 1, 1, 1, 0, 0], "branch": branch}


def solve(case):
    return cs.power_flow(cs.load_network(case))


@pytest.mark.parametrize("case", QUICK)
def test_matpower_case(case):
    network = cs.load_network(case)
    v = cs.power_flow(network)
    power = network.site_power(network.to_nodes(v))
    excess = power[: network.n_nodes] - network.injection
    limit = 1e-9 + 1e-15 * abs(network.ybus).max()
    assert np.abs(excess.real[network.node_type != REFERENCE]).max() < limit
    assert np.abs(excess.imag[network.node_type == PQ]).max(initial=0) < limit
    if row := EXPECTED.get(case):
        assert network.n_buses == row["buses"]
        assert network.in_service.sum() == row["branches_in_service"]
        assert network.base_mva == pytest.approx(row["base_mva"])
        assert abs(network.ybus).sum() == pytest.approx(row["ybus_abs_sum"], rel=1e-10)
        loss = power[network.n_nodes :].real.sum() * network.base_mva
        assert loss == pytest.approx(row["loss_mw"], rel=1e-6)
        for name in ("min", "max", "mean"):
            summary = getattr(np, name)
            assert abs(summary(np.abs(v)) - row[f"vm_{name}"]) < 1e-6
            assert abs(summary(np.angle(v, deg=True)) - row[f"va_{name}_degree"]) < 1e-4


@pytest.mark.parametrize("spread", [0, 0.3, 3])
@pytest.mark.parametrize("case", ["case16ci", "case118", "case300", "case1888rte"])
def test_stored_voltages_may_be_anything(case, spread):
    network, rng = cs.load_network(case), np.random.default_rng(0)
    stored, n = network.stored_voltage, network.n_nodes
    size = np.where(network.node_type == PQ, np.exp(0.3 * spread * rng.normal(size=n)), abs(stored))
    start = size * np.exp(1j * spread * rng.normal(size=n))
    spoiled = replace(network, stored_voltage=np.where(network.node_type == 3, stored, start))
    np.testing.assert_allclose(cs.power_flow(spoiled), cs.power_flow(network), atol=1e-8)


def test_high_voltage_solution_wins_over_a_stored_low_one():
    """Over a reactance x, a load p has |v| = cos(a) with sin(2a) = 2 x p, for two angles a."""
    case, angle = chain((0, 0.2, 0), load=1), np.arcsin(0.4) / 2
    case["bus"][1, 7:9] = np.sin(angle), np.degrees(angle) - 90
    assert solve(case)[1] == pytest.approx(np.cos(angle) * np.exp(-1j * angle))


@pytest.mark.parametrize("shift", [30, 90, 150, -150, 180, 330])
def test_transformer_shifts_need_no_stored_angles(shift):
    line = (0.01, 0.05, 0)
    shifted = solve(chain(line, (0.01, 0.1, shift), line, load=0.8))
    turns = np.exp(-1j * np.radians([0, 0, shift, shift]))
    np.testing.assert_allclose(shifted, solve(chain(line, (0.01, 0.1, 0), line, load=0.8)) * turns)


def test_resistive_and_negative_branches():
    v = solve(chain((0.3, 0, 0), (-0.1, 0.2, 0), (0, -0.2, 0), load=0.8))
    assert v[-1] == pytest.approx(0.8)  # v (1 - v) = r p with r = 0.2


@pytest.mark.parametrize("first_type", [3, 2])
def test_reference_keeps_its_angle_and_a_dead_bus_has_no_voltage(first_type):
    case = chain((0, 0.1, 0), (0, 0.1, 0), load=5, types=[first_type, 1, 4])
    case["bus"][0, 8] = 30
    np.testing.assert_allclose(solve(case), np.exp(1j * np.pi / 6) * np.array([1, 1, 0]))


def test_single_bus():
    assert solve(chain(load=1)).tolist() == [1]


def test_island_without_a_generator_is_reported():
    case = chain((0, 0.1, 0), (0, 0.1, 0), load=1)
    case["branch"][0][10] = 0
    with pytest.warns(cs.CertsyncWarning, match="no generator .* island of bus 2"):
        assert solve(case)[1] == 1


@pytest.mark.filterwarnings("error")
def test_load_just_within_and_beyond_what_the_grid_can_carry():
    angle = np.arcsin(0.9996) / 2
    assert abs(solve(chain((0, 0.2, 0), load=2.499))[1]) == pytest.approx(np.cos(angle))
    for load in (2.501, 1e300):
        with pytest.raises(cs.SolverError, match=r"no solution .* unbalanced at bus 2\b"):
            solve(chain((0, 0.2, 0), load=load))


def test_raising_the_load_gradually_is_the_last_resort(monkeypatch):
    monkeypatch.setattr("certsync.grid.power_flow._MAX_ITERATIONS", 5)  # too few for any start
    assert abs(solve(chain((0, 0.2, 0), load=2.25))[1]) == pytest.approx(np.cos(np.arcsin(0.9) / 2))


def test_a_grid_beyond_its_limit_is_told_the_limit():
    """A reactance of 0.2 carries a load of 2.5 at most."""
    with pytest.raises(cs.SolverError, match=r"about 6[12]% .* between bus 2 and bus 3"):
        solve(chain((0, 0.01, 0), (0, 0.19, 0), load=4))
    with pytest.raises(cs.SolverError, match="wrong units"):
        solve(chain((0, 0.2, 0), load=1000))


def test_a_placeholder_dispatch_is_named_and_can_be_scaled(run, tmp_path):
    case, meters = DATA / "field/placeholder_dispatch.m", tmp_path / "meters.csv"
    status, _, err = run("simulate", case, "--out", meters)
    assert status == 2 and "1,000 MW of generation for 100 MW of load" in err
    assert "--scale-generation" in err and "units" not in err
    assert run("simulate", case, "--out", meters, "--scale-generation")[0] == 0
    assert run("estimate", case, meters)[0] == 0
    inputs = load_inputs(str(case), None, places_only=True, meters="scada")
    assert cs.observability(inputs.network, inputs.measurements).observable


@pytest.mark.parametrize("factor", [0, 0.3, 5])
def test_scaled_generation_keeps_its_proportions_in_each_island(factor):
    one = cs.load_network("case9")
    y = {name: np.tile(getattr(one, name), 2) for name in ("y_ff", "y_ft", "y_tf", "y_tt")}
    same = {name: np.tile(getattr(one, name), 2) for name in ("shunt", "node_type", "base_kv")}
    ends = {k: np.r_[getattr(one, k), getattr(one, k) + 9] for k in ("from_node", "to_node")}
    generation = np.r_[factor * one.generation, one.generation]
    load = np.tile(one.generation - one.injection, 2)
    network = cs.Network(
        "two", 100, np.arange(18), np.arange(18), **y, **same, **ends, generation=generation,
        injection=generation - load, stored_voltage=np.tile(one.stored_voltage, 2),
    )  # fmt: skip
    v = cs.power_flow(network, scale_generation=True)
    made = (network.site_power(v)[:18] + load).real.reshape(2, 9)
    expected = np.array([one.generation if factor else one.node_type != PQ, one.generation])
    shares = expected / expected.sum(axis=1, keepdims=True)
    np.testing.assert_allclose(made / made.sum(axis=1, keepdims=True), shares, atol=1e-9)


def test_name_is_not_a_network():
    with pytest.raises(cs.InputError, match="load_network"):
        cs.power_flow("case14")
