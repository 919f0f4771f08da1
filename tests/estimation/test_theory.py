from dataclasses import replace

import numpy as np
import pandas as pd
import pytest

import certsync as cs
from certsync.estimation.theory import margins
from certsync.study import solved_case
from tests.support import DATA, PAPER_CASES

TABLE1, TABLE2 = (pd.read_csv(DATA / f"paper_table{i}.csv", index_col="case") for i in (1, 2))
BRANCH_FIELDS = ("y_ff", "y_ft", "y_tf", "y_tt")


def noiseless(network, truth, meters="bus", weights=None):
    weights = np.ones(network.n_sites) if weights is None else weights
    return cs.simulate(network, truth, meters, 0.0, weights=weights)


def dense_c(network, readings):
    return cs.angle_problem(network, readings).matrix.toarray()


def singular_value(matrix, from_last=2):
    n = matrix.shape[1]
    return np.linalg.svd(np.vstack([matrix, np.zeros((n, n))]), compute_uv=False)[-from_last]


def jacobian_by_differences(network, readings, truth):
    meters = readings.select(readings.kind > 0)

    def read(angle):
        power = network.site_power(truth * np.exp(1j * angle))[meters.site]
        return np.where(meters.kind == 1, power.real, power.imag) / meters.sigma

    return np.transpose([(read(h) - read(-h)) / 2e-5 for h in 1e-5 * np.eye(len(truth))])


def two_islands():
    """case9 beside case14."""
    (a, first), (b, second) = solved_case("case9"), solved_case("case14")
    fields = (*BRANCH_FIELDS, "base_kv", "shunt", "node_type", "injection", "stored_voltage")
    joined = {name: np.append(getattr(a, name), getattr(b, name)) for name in fields}
    for name in "bus_ids", "bus_node", "from_node", "to_node":
        joined[name] = np.append(getattr(a, name), getattr(b, name) + a.n_nodes)
    return replace(a, **joined), np.append(first, second)


@pytest.mark.parametrize("case", PAPER_CASES)
def test_constants_match_the_papers_tables(case):
    network, truth = solved_case(case)
    theory, paper = cs.guarantees(network, noiseless(network, truth), truth), TABLE1.loc[case]
    assert theory.power_constant == pytest.approx(paper.Ks_theory, rel=1e-3)
    assert theory.magnitude_constant == pytest.approx(paper.Ku_theory, rel=1e-3)
    # Table II needs a kappa that is not divided by the margin.
    scale = paper.Ku_standard / theory.magnitude_constant
    variant = scale / (4 * np.sqrt(network.n_nodes) * (theory.column_norm + 1))
    assert variant / TABLE2.eta_cert[case] == pytest.approx(1, rel=1e-3)
    assert scale * theory.certification_threshold < 0.5 * variant


@pytest.mark.parametrize("case", ["case9", "case14", "case57"])
def test_margins_match_dense_singular_values(case):
    network, truth = solved_case(case)
    rng, kinds = np.random.default_rng(1), set()
    for trial in range(30):
        mask = rng.random(network.n_sites) < rng.uniform(0.3, 0.9)
        if trial % 2:  # injections alone, a few of them missing
            mask = np.arange(network.n_sites) < network.n_nodes
            mask[rng.choice(network.n_nodes, 2)] = False
        readings = noiseless(network, truth, mask, 10 ** rng.uniform(-1, 1, network.n_sites))
        found, c0 = margins(network, readings, truth), dense_c(network, readings)
        rho = singular_value(jacobian_by_differences(network, readings, truth))
        assert found.observability == pytest.approx(rho, rel=1e-5, abs=1e-7)
        assert found.spectral == pytest.approx(singular_value(c0), rel=1e-7, abs=1e-11)
        assert (found.spectral == 0) == (singular_value(c0) < 1e-11)
        kinds.add((found.observability > 0, found.spectral > 0))
    assert kinds == {(True, True), (True, False), (False, False)}


def test_rho_exceeds_the_margin_that_the_proofs_use():
    network, truth = solved_case("case14")
    found = margins(network, noiseless(network, truth), truth)
    assert found.observability > 1.1 * found.spectral > 0


def test_unpaired_meters_count_toward_rho_alone():
    network, truth = solved_case("case14")
    readings = noiseless(network, truth, "all")
    readings = replace(readings, sigma=np.random.default_rng(0).uniform(0.1, 2, len(readings)))
    for meters in readings, readings.select(readings.kind == 1):
        found = margins(network, meters, truth)
        rho = singular_value(jacobian_by_differences(network, meters, truth))
        assert found.observability == pytest.approx(rho, rel=1e-6)
    assert found.spectral == 0
    with pytest.raises(cs.InputError, match="pairs"):
        cs.guarantees(network, readings, truth)


def test_islands_have_the_least_of_their_margins():
    network, truth = two_islands()
    readings = noiseless(network, truth)
    theory = cs.guarantees(network, readings, truth)
    assert theory.margins.spectral == pytest.approx(singular_value(dense_c(network, readings), 3))
    rho = singular_value(jacobian_by_differences(network, readings, truth), 3)
    assert theory.margins.observability == pytest.approx(rho, rel=1e-6)
    assert theory.certification_holds


@pytest.mark.parametrize("sites", [0, 3])
def test_nothing_is_promised_without_a_margin(sites):
    network, truth = solved_case("case14")
    readings = noiseless(network, truth, np.arange(network.n_sites) < sites)
    theory = cs.guarantees(network, readings, truth)
    assert theory.eta == theory.kappa == np.inf
    assert not (theory.recovery_holds or theory.certification_holds)
    assert theory.spectral_bound is theory.optimum_bound is theory.refinement_bound is None


def test_two_buses():
    network = cs.load_network(DATA / "two_bus.m")
    truth = cs.power_flow(network)
    readings = noiseless(network, truth)
    theory = cs.guarantees(network, readings, truth)
    assert theory.margins.spectral == pytest.approx(singular_value(dense_c(network, readings)))
    norm = np.linalg.norm(network.site_admittance.toarray(), 2) * np.abs(truth).max()
    assert theory.magnitude_constant == pytest.approx(12 * np.sqrt(2) * np.pi * norm)


@pytest.mark.parametrize("factor", [1e-8, 1e8])
def test_eta_and_kappa_ignore_a_common_weight(factor):
    network, truth = solved_case("case30")
    readings = cs.simulate(network, truth, "all", 1e-3, 1e-5)
    scaled = replace(readings, sigma=readings.sigma / np.sqrt(factor))
    one, other = (cs.guarantees(network, r, truth) for r in (readings, scaled))
    assert (other.eta, other.kappa) == pytest.approx((one.eta, one.kappa), rel=1e-8)


def random_instance(rng, decades):
    network, truth = solved_case(str(rng.choice(["case9", "case14", "case30"])))
    mask, weights = rng.random(network.n_sites) < 0.8, rng.uniform(0.5, 2, network.n_sites)
    sigma = 10 ** rng.uniform(*decades)
    sigma_vm = rng.choice([0, sigma / 100])
    readings = cs.simulate(network, truth, mask, sigma, sigma_vm, rng, weights)
    return network, readings, truth, noiseless(network, truth, mask, weights)


def test_the_error_bounds_hold():
    rng, held = np.random.default_rng(2), []
    for _ in range(80):
        network, readings, truth, clean = random_instance(rng, (-5, -0.5))
        theory = cs.guarantees(network, readings, truth)
        c0 = dense_c(network, clean)
        error = np.linalg.norm(dense_c(network, readings) - c0, 2)
        held.append(theory.recovery_holds)
        if not theory.recovery_holds:
            assert theory.spectral_bound is None
            continue
        # What the proofs take from the hypothesis, checked on the dense matrices.
        assert 4 * np.sqrt(2) * np.pi * error / singular_value(c0) <= theory.eta
        assert error <= singular_value(c0) / 3
        assert theory.kappa == pytest.approx(np.linalg.norm(c0, axis=0).max() / singular_value(c0))
        problem = cs.angle_problem(network, readings)
        start = cs.spectral_init(problem)
        optimum = cs.refine(problem, start).x
        assert cs.certify(problem, optimum).certified
        assert cs.angle_rmse(start, truth) <= theory.spectral_bound
        assert cs.angle_rmse(optimum, truth) <= theory.optimum_bound
        assert cs.angle_rmse(start, optimum) <= theory.refinement_bound
    assert 30 < sum(held) < 75


def test_the_bound_is_within_reach_of_the_worst_noise():
    """Random noise leaves so much room that a wrong constant would pass; this noise does not."""
    network, truth = solved_case("case9")
    clean = noiseless(network, truth, "all")
    left = np.linalg.svd(jacobian_by_differences(network, clean, truth))[0][:, len(truth) - 2]
    readings = replace(clean, value=clean.value + np.append(np.zeros(9), 1e-3 * left))
    theory = cs.guarantees(network, readings, truth)
    assert theory.power_error == pytest.approx(1e-3 * np.hypot(*np.split(left, 2)).max())
    error = cs.angle_rmse(cs.spectral_init(cs.angle_problem(network, readings)), truth)
    assert theory.spectral_bound / 100 < error < theory.spectral_bound


def test_the_certificate_is_exact_below_its_threshold():
    rng, held = np.random.default_rng(3), []
    for _ in range(50):
        network, readings, truth, _ = random_instance(rng, (-7, -3))
        theory = cs.guarantees(network, readings, truth)
        held.append(theory.certification_holds)
        if theory.certification_holds:
            problem = cs.angle_problem(network, readings)
            optimum = cs.refine(problem, cs.spectral_init(problem)).x
            values = np.linalg.eigvalsh(cs.slack_matrix(problem, optimum).toarray())
            assert abs(values[0]) < 1e-14 * values[-1]
            assert values[1] >= theory.margins.spectral**2 / (8 * (theory.kappa + 1))
            assert cs.delta(problem, optimum * np.exp(1e-3j * rng.normal(size=problem.n))) > 1e-6
    assert 10 < sum(held) < 45
