"""The proved bound of the full problem, rebuilt from the derivation with 120 digits."""

from dataclasses import replace

import numpy as np
import pytest

import certsync as cs
from certsync.estimation.bounds.evidence import pose_test
from tests.estimation.bounds.derivation import Derivation, real, turn
from tests.estimation.bounds.instances import Instance
from tests.estimation.metering import IA, IM, VA, VM, P, Q, place, with_meter
from tests.support import precise, precise_objective, simulated


def semidefinite(matrix):
    matrix = matrix + 1e-90 * np.eye(len(matrix))
    while len(matrix):
        if (pivot := real(matrix[0, 0])) <= 0:
            return False
        at = np.flatnonzero(matrix[1:, 0] != 0)
        update, matrix = np.outer(matrix[1 + at, 0] / pivot, matrix[0, 1 + at]), matrix[1:, 1:]
        matrix[np.ix_(at, at)] -= update
    return True


def assembled_less_its_error(enclosure):
    """The matrix that a proof takes to lie below the exact one."""
    form = enclosure.form
    diagonal = precise(form.diagonal) - precise(enclosure._assembly_error)
    return precise(form.analysis.to_sparse(form.values).toarray()) + np.diag(diagonal)


def rebuild(name, test, multipliers, meters, solution):
    """The exact phi, matrix and premise, once what the proof assembled is shown to lie below."""
    line = Derivation(meters, solution, test.expansion, test.region, exactly=True)
    slack, premise = test.slack(multipliers), np.empty((0, 0))
    ours = assembled_less_its_error(slack.enclosure)
    if name == "sector":
        matrix, free = line.sector(test.pairs, test.sectors, multipliers, line.weight)
        ours[-1, -1] += slack.offset
        ours, matrix, phi = ours[free][:, free], matrix[free][:, free], 0
    elif name == "floor":
        (matrix, premise), phi = line.floor(test.e, multipliers, test.graph.shape.links), line.phi
        used = (abs(premise) > 0).any(axis=0)
        premise = premise[used][:, used]
        assert semidefinite(premise - assembled_less_its_error(slack.premise[1])[used][:, used])
    else:
        matrix, phi = line.local(test.e), line.phi
    assert name == "sector" or slack.offset <= phi
    assert semidefinite(matrix - ours)
    return phi, matrix, premise


def assert_proved(network, meters, **options):
    result = cs.estimate(network, meters, prove=True, **options)
    certificate, (evidence,) = result.certificate, result.evidence
    assert certificate.proved and certificate.gap < 1e-6 * certificate.objective
    test, where = evidence.posed(rigorous=True), evidence.region
    phi, matrix, premise = rebuild(
        evidence.test, test, evidence.multipliers, meters, evidence.solution
    )
    assert semidefinite(premise)

    # If M + t e_i e_i' is semidefinite, F >= phi - t |z_i|^2. Take the t that gives the bound.
    spare, n = phi - certificate.lower_bound, network.n_nodes
    reach = dict(enumerate(precise(where.high if spare > 0 else where.low)))
    if evidence.test == "sector":
        reach = {}
    if len(matrix) > n:
        reach = {len(matrix) - 1: 1} | reach
    lifted = (np.diag((np.arange(len(matrix)) == i) * spare / r**2) for i, r in reach.items() if r)
    assert any(semidefinite(matrix + shift) for shift in lifted)

    u, angle = abs(v := precise(result.voltage)), precise(np.zeros(n))
    v = v / u
    for kind, values in ((VM, u), (VA, angle)):
        held = (meters.kind == kind) & (meters.sigma == 0)
        values[meters.site[held]] = precise(meters.value[held])
    v[meters.site[held]] = turn(angle[meters.site[held]])
    assert precise_objective(network, meters, u * v) <= certificate.objective
    return result


def with_sigma(meters, where, sigma):
    return replace(meters, sigma=np.where(where, sigma, meters.sigma))


@pytest.mark.parametrize("case", ["case5", "case9", "case14"])
@pytest.mark.parametrize(("where", "sigma_vm"), [("bus", 0.0), ("bus", 0.004), ("all", 0.001)])
def test_the_local_test_over_all_states(case, where, sigma_vm):
    network, meters, _ = simulated(case, meters=where, sigma_vm=sigma_vm)
    certificate = assert_proved(network, meters, tests=["local"]).certificate
    assert certificate.vm_range is None and certificate.gap < 1e-8 * certificate.objective


@pytest.mark.parametrize("sigma", [0, 1e-7], ids=["exact", "capped"])
@pytest.mark.parametrize(
    ("test", "layout"), [("local", "bus"), ("floor", "few-vm"), ("sector", "unpaired")]
)
def test_zero_injections_missing_voltage_meters_and_ranges(test, layout, sigma):
    network, meters, _ = simulated("case9", meters=layout, sigma_vm=0.004)
    zero = (meters.kind != VM) & np.isin(meters.site, [3, 5, 7])
    meters = with_sigma(replace(meters, value=np.where(zero, 0, meters.value)), zero, sigma)
    meters = meters.select((meters.kind != VM) | ~np.isin(meters.site, [3, 5, 7]))
    result = assert_proved(network, meters, tests=[test], angle_range_degree=30)
    problem = result.evidence[0].problem
    assert (problem.capped if sigma else problem.constrained).sum() == 6
    assert result.certificate.vm_range is not None


@pytest.mark.parametrize("test", ["local", "floor", "sector"])
@pytest.mark.parametrize("sigma", [0, 1e-8, 1e-3], ids=["exact", "tiny", "noisy"])
def test_angles_and_currents_beside_an_exact_or_stiff_phasor(test, sigma):
    network, meters, truth = simulated("case5", meters="all", sigma_vm=0.004)
    rng, truth = np.random.default_rng(1), truth * np.exp(3.1j)
    kinds, sites = [VA, IM, IM, IA, IA], [2, 5, 1, 5, 1]
    count = 3 if test == "sector" else 5
    for extra in (
        place(network, kinds[:count], sites[:count], truth, 0.005, rng),
        place(network, [VM, VA], [0, 0], truth, sigma, rng),
    ):
        value = np.where(np.isin(extra.kind, (VA, IA)), np.angle(turn(extra.value)), extra.value)
        meters = with_meter(meters, extra.kind, extra.site, value, extra.sigma)
    assert_proved(network, meters, tests=[test], angle_range_degree=20)


@pytest.mark.parametrize("name", ["local", "floor", "sector"])
@pytest.mark.parametrize("seed", range(4))
def test_each_rounding_errs_on_the_safe_side_about_any_state(name, seed):
    kinds = (VM, P, Q, VA, IM, IA)[: 5 if name == "sector" else 6]
    case = Instance(seed, kinds, stiff=seed % 2, paid=name == "local", signed=name == "floor")
    case.meet(case.state(1e-8)[0], 5)
    test = pose_test(name, case.expand(rigorous=True), case.region)
    multipliers = case.scatter(pose_test(name, case.expansion, case.region).first_multipliers())
    rebuild(name, test, multipliers, case.meters, case.solution)


@pytest.mark.parametrize("case", ["case1354pegase", "case13659pegase"])
@pytest.mark.parametrize("sigma_vm", [0.0, 0.001])
def test_the_proof_reaches_large_grids(case, sigma_vm):
    network, meters, _ = simulated(case, sigma_vm=sigma_vm)
    plain, proved = (cs.estimate(network, meters, prove=p).certificate for p in (False, True))
    assert proved.proved and not plain.proved
    assert 0 < proved.gap < 1e-5 * proved.objective
    assert proved.lower_bound <= plain.objective <= proved.objective
