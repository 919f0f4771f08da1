"""Lines (9) to (12) of the derivation, and where the sector test must not apply.

The lines are those of docs/explanation/full-certificate.md.
"""

import numpy as np
import pytest

import certsync as cs
from certsync.estimation.bounds.evidence import pose_test
from certsync.estimation.bounds.expansion import expand
from certsync.estimation.bounds.region import region
from certsync.estimation.bounds.remainders import find_pairs, find_sectors
from certsync.estimation.problem.solution import evaluate
from certsync.estimation.problem.wls import pose
from experiments.soundness.model import objective
from tests.estimation.bounds.instances import SPAN, SPREADS, Instance, excess, value_of
from tests.estimation.metering import IA, IM, VA, VM, P, Q, grid, place, with_meter

SEEDS = range(12)


def posed(seed, spreads=SPREADS, *, stiff=False):
    """Sector tests, each with a state of its region in the variables z, and that state's ratios."""
    case = Instance(seed, (VM, P, Q, VA, IM), stiff=stiff, signed=False)
    applied = 0
    for spread in spreads:
        degrees = case.rng.choice([2, 10, 25, 45, 90]) if applied else 2
        v, theta = case.state(spread, np.radians(degrees))
        case.meet(v, degrees)
        if not (test := pose_test("sector", case.expansion, case.region)):
            continue
        angles = case.meters.select(case.meters.kind == VA)
        if len(angles):  # the whole turns are chosen so that the first residual does not wrap
            node = angles.site[0]
            miss = np.angle(case.v0[node] * np.exp(-1j * angles.value[0])) + theta[node]
            theta -= 2 * np.pi * np.round(miss / (2 * np.pi))
        else:
            theta -= theta[0]
        r, i, j = v / case.v0, test.pairs.first, test.pairs.second
        eta, product = np.abs(r) ** 2 - 1, r[i] * r[j].conj()
        s, applied = 1 + (eta[i] + eta[j]) / 2 - product.real, applied + 1
        yield case, test, np.concatenate([eta * ~case.held, theta, s, product.imag, [1]]), r
    assert applied


def remainders(r, theta, pairs):
    """t, eta_i - eta_j, a, b and p."""
    ri, rj, t = abs(r[pairs.first]), abs(r[pairs.second]), theta[pairs.first] - theta[pairs.second]
    b = 2 * ri * rj * np.sin(t / 2) ** 2
    return t, ri**2 - rj**2, (ri - rj) ** 2 / 2, b, ri * rj * np.sin(t)


def assert_in_sectors(r, theta, pairs, sectors):
    t, step, a, b, p = remainders(r, theta, pairs)
    assert (np.abs(t) <= sectors.angle + 1e-14).all()
    assert (a <= sectors.alpha * np.abs(step) + 1e-25).all()
    assert (b <= sectors.beta * np.abs(t)).all()
    assert (np.abs(p - sectors.slope * t) <= sectors.width * np.abs(t)).all()


@pytest.mark.parametrize("seed", SEEDS)
def test_9_each_change_of_power_is_linear_in_z(seed):
    for case, test, z, r in posed(seed, SPREADS[::3]):
        _, _, a, b, p = remainders(r, z[test.theta], test.pairs)
        np.testing.assert_allclose(np.append(a + b, p), z[np.append(test.s, test.p)], atol=1e-14)
        power = case.network.site_power(r * case.v0)[case.problem.indexing.power_sites]
        change = power.view(float) - case.expansion.powers.point
        rows = test.rows.to_sparse(test.data)[4 * len(a) :][: len(change)]
        np.testing.assert_allclose(rows @ z, change, atol=1e-11)


@pytest.mark.parametrize("seed", SEEDS)
def test_10_the_remainders_lie_in_their_sectors(seed):
    for _, test, z, r in posed(seed):
        assert_in_sectors(r, z[test.theta], test.pairs, test.sectors)


@pytest.mark.parametrize("kinds", [[P, Q], [P], [Q], [IM]])
@pytest.mark.parametrize("seed", range(6))
def test_10_holds_at_the_corners_and_where_a_flow_narrows_the_sectors(seed, kinds):
    """One flow makes up the whole objective, so its limits are as tight as they get."""
    rng = np.random.default_rng(seed)
    network = grid(2, [(1, 2, rng.choice([0, 0.02, 0.2]), 0.1, 0.3, 1.05, 10)])
    span = 1 - (width := rng.choice([1e-3, 0.03, 0.3])), 1 + width
    v0 = rng.uniform(*span, 2) * np.exp(1j * rng.normal(0, 0.3, 2))
    meters = place(network, kinds, [2 + seed % 2] * len(kinds), v0, 0.01, rng)
    problem = pose(network, with_meter(meters, VM, 0, 1, 1e3))
    expansion, pairs = expand(problem, evaluate(problem, v0)), find_pairs(problem.indexing)
    narrowed = 0
    for spread in np.geomspace(1e-3, 10, 60):
        u = np.clip(np.abs(v0) + spread * rng.normal(size=2), *span)
        theta = np.array([0, np.clip(spread * rng.normal(), -np.pi / 2, np.pi / 2)])
        r = u / np.abs(v0) * np.exp(1j * theta)
        where = region(problem, objective(network, meters, r * v0) + 1e-6, span, 90)
        sectors = find_sectors(expansion, where, pairs)
        assert_in_sectors(r, theta, pairs, sectors)
        narrowed += sectors.angle[0] < 1.5
    assert narrowed or kinds != [P, Q]


def test_10_is_tight_where_a_q_alone_confines_the_magnitudes():
    network, v0, r = grid(2, [(1, 2, 0, 0.1)]), np.ones(2, dtype=complex), np.array([0.8, 0.81])
    meters = place(network, [P, Q, VM], [2, 2, 0], v0, [1e-6, 0.01, 1e3])
    problem = pose(network, meters)
    where, pairs = (
        region(problem, objective(network, meters, r), SPAN, 90),
        find_pairs(problem.indexing),
    )
    sectors = find_sectors(expand(problem, evaluate(problem, v0)), where, pairs)
    _, step, a, _, _ = remainders(r, np.zeros(2), pairs)
    assert 0.99 < a / (sectors.alpha * np.abs(step)) <= 1


@pytest.mark.parametrize("seed", SEEDS)
def test_11_the_noise_terms_are_bounded(seed):
    for case, test, z, r in posed(seed):
        i, j, eta = test.pairs.first, test.pairs.second, z[test.eta]
        t, step, a, b, p = remainders(r, z[test.theta], test.pairs)
        s = case.v0.conj()[:, None] * case.derivation.s * case.v0
        by_pairs = -2 * s[i, j].real @ (a + b) + 2 * s[i, j].imag @ p
        expected = pytest.approx(np.vdot(r, s @ r).real, abs=1e-12 * np.abs(s).sum())
        assert s.sum(axis=1).real @ (1 + eta) + by_pairs == expected

        rest = np.abs(p - (1 + (eta[i] + eta[j]) / 2) * t)
        for pull, twist in np.multiply.outer([(1, 0), (-1, 0), (0, 1)], np.ones(len(t))):
            of_step, of_t = np.split(test.sectors.noise(pull, twist), 2)
            assert (
                2 * (pull * (a + b) + twist * rest) <= of_step * step**2 + of_t * t**2 + 1e-14
            ).all()


@pytest.mark.parametrize("stiff", [False, True])
@pytest.mark.parametrize("seed", SEEDS)
def test_12_the_form_lies_below_the_objective_and_the_derivations(seed, stiff):
    for case, test, z, _ in posed(seed, stiff=stiff):
        multipliers = case.scatter(test.first_multipliers())
        slack = test.slack(multipliers)
        model, rounding = value_of(slack, z)
        assert model <= case.objective + rounding

        weight = case.expansion.powers.weight
        matrix, free = case.derivation.sector(test.pairs, test.sectors, multipliers, weight)
        assert free @ z**2 == pytest.approx(z @ z)
        ours = slack.form.to_sparse().toarray()
        ours[-1, -1] += slack.offset
        assert excess(ours[free][:, free], matrix[free][:, free]) < 1e-9


@pytest.mark.parametrize("seed", SEEDS)
def test_12_the_form_touches_the_objective_where_it_is_expanded(seed):
    for case, test, z, _ in posed(seed, [0]):
        np.testing.assert_allclose(z, test.point, atol=1e-14)
        slack = test.slack(case.scatter(test.first_multipliers()))
        assert value_of(slack, z)[0] == pytest.approx(case.objective, rel=1e-7)


def applies(network, meters, degrees):
    problem = pose(network, meters)
    solution = evaluate(problem, np.ones(network.n_nodes, dtype=complex))
    where = region(problem, solution.objective + 1, SPAN, degrees)
    return pose_test("sector", expand(problem, solution), where) is not None


def chain(n):
    """Its injections are too vague to narrow any angle."""
    network = grid(n, [(i, i + 1, 0, 0.1) for i in range(1, n)])
    return network, place(network, np.repeat([VM, P], n), np.tile(np.arange(n), 2), sigma=100)


def test_it_does_not_apply_where_an_angle_may_turn_fully_between_two_meters():
    network, meters = chain(9)
    one, two = (with_meter(meters, [VA] * k, [0, 8][:k], [0] * k, [0.01] * k) for k in (1, 2))
    assert applies(network, one, 90) and applies(network, two, 44)
    assert not applies(network, two, 44.9)  # the two meters may each be 0.01 off
    assert not applies(network, with_meter(meters, VA, 0, 0, 4), 1)


def test_it_does_not_apply_to_current_angles_negative_currents_or_wide_current_injections():
    network, meters = chain(3)
    assert applies(network, with_meter(meters, IM, 3, 0.01, 0.01), 90)
    assert not applies(network, with_meter(meters, IM, 3, -0.01, 0.01), 5)
    assert not applies(network, with_meter(meters, IA, 3, 0, 0.01), 5)
    injection = with_meter(meters, IM, 1, 0.01, 0.01)  # couples buses two branches apart
    assert applies(network, injection, 57) and not applies(network, injection, 58)


@pytest.mark.parametrize("site", [5, 1], ids=["flow", "injection"])
def test_it_certifies_with_a_current_between_nodes_that_no_power_couples(site):
    network = grid(3, [(1, 2, 0.01, 0.1), (2, 3, 0.01, 0.1), (1, 3, 0.01, 0.1)])
    truth = np.array([1, 0.98, 0.97]) * np.exp([0, -0.05j, -0.2j])
    kinds, sites = [VM, VM, VM, P, Q, P, Q, IM], [0, 1, 2, 3, 3, 4, 4, site]
    meters = place(network, kinds, sites, truth, 0.005, np.random.default_rng(0))
    result = cs.estimate(network, meters, tests=["sector"], angle_range_degree=20, prove=True)
    assert result.certificate.proved and result.certificate.angle_range_degree == 20
