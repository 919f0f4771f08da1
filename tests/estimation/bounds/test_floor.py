"""Lines (5) to (8) of the derivation, and lines (1) to (4) for all six kinds.

The lines are those of docs/explanation/full-certificate.md.
"""

from itertools import product

import numpy as np
import pytest

from certsync.estimation.bounds.evidence import pose_test
from certsync.estimation.bounds.quadratic import xi_multipliers
from certsync.estimation.bounds.region import largest_residual
from tests.estimation.bounds.instances import SPREADS, Instance, excess, value_of
from tests.estimation.metering import IA, VA, read

SEEDS = range(12)


def angle_residuals(case, v):
    meters = case.meters.select(np.isin(case.meters.kind, (VA, IA)))
    miss = read(case.network, meters.kind, meters.site, v) - meters.value
    return np.angle(np.exp(1j * miss)), np.where(meters.sigma > 0, meters.sigma, np.inf) ** -2


def with_ground(case, v):
    return np.append(v, [1] * bool(len(case.expansion.arguments.x0)))


def floor_test(case):
    test = pose_test("floor", case.expansion, case.region)
    return test, case.scatter(test.first_multipliers())


@pytest.mark.parametrize("seed", SEEDS)
def test_1_the_expansion_is_exact_for_all_kinds(seed):
    case = Instance(seed)
    case.meet(v := case.state(1)[0])
    line, (x, w) = case.derivation, angle_residuals(case, v)
    change = (case.network.site_power(v)[case.problem.indexing.power_sites] - line.s0).view(float)
    rho = np.abs(case.phasors(v)) / line.u0 - 1
    sums = case.problem.weight[: len(change)] @ change**2 + line.big_w @ rho**2
    total = line.phi + np.vdot(v, line.s @ v).real + sums + w @ (x**2 - line.x0**2)
    assert total == pytest.approx(case.objective, rel=1e-9)


@pytest.mark.parametrize("seed", SEEDS)
def test_2_xi_is_within_kappa_rho_and_meets_it_on_the_floor(seed):
    case = Instance(seed)
    case.meet(v := case.state(0.2)[0])
    u, u0 = np.abs(v), case.expansion.u0
    xi, rho = np.abs(v - u0**2 / v.conj()), u / u0 - 1
    assert (xi_multipliers(case.expansion, 0.9 * u, 1.0) * xi**2 <= rho**2 + 1e-25).all()
    np.testing.assert_allclose(xi_multipliers(case.expansion, u, 1.0) * xi**2, rho**2, atol=1e-14)


@pytest.mark.parametrize("stiff", [False, True])
def test_3_the_local_test_holds_with_angles_and_currents(stiff):
    applied = 0
    for case, spread in product([Instance(s, stiff=stiff, paid=True) for s in SEEDS], SPREADS):
        case.meet(v := case.state(spread)[0])
        if test := pose_test("local", case.expansion, case.region):
            slack, applied = test.slack(test.first_multipliers()), applied + 1
            model, rounding = value_of(slack, with_ground(case, v))
            assert model <= case.objective + rounding
            assert excess(slack.form.to_sparse().toarray(), case.derivation.local(test.e)) < 1e-9
    assert applied >= len(SEEDS) * len(SPREADS) / 2


@pytest.mark.parametrize("seed", SEEDS)
def test_4_no_quantity_costs_more_than_the_objective(seed):
    case = Instance(seed, stiff=True)
    for spread in SPREADS:
        case.meet(v := case.state(spread)[0])
        miss = np.abs(case.problem.residual(case.problem.predict(v)))
        assert (miss <= largest_residual(case.problem, case.objective) + 1e-13).all()


@pytest.mark.parametrize("seed", SEEDS)
def test_5_a_link_costs_the_hermitian_form_no_less_than_it_gives_the_real_one(seed):
    case = Instance(seed)
    case.meet(v := case.state(0.3)[0])
    test, multipliers = floor_test(case)
    first, second = test.graph.shape.links
    r, z = case.phasors(v) / case.phasors(case.v0), with_ground(case, v)
    rho, before = np.abs(r) - 1, test.slack(multipliers := multipliers + 1)
    for link in case.rng.permutation(len(first))[:4]:
        more = multipliers + 1e6 * (np.arange(-len(multipliers), 0) == link - len(first))
        after = test.slack(more)
        cost = (value_of(before, z)[0] - value_of(after, z)[0]) / 1e6
        gain = rho @ (after.premise[0].apply(rho) - before.premise[0].apply(rho)).real / 1e6
        assert cost == pytest.approx(abs(r[first[link]] - r[second[link]]) ** 2, rel=1e-5)
        assert gain == pytest.approx((rho[first[link]] - rho[second[link]]) ** 2, abs=1e-9)
        assert gain <= cost * (1 + 1e-5)


@pytest.mark.parametrize("stiff", [False, True])
@pytest.mark.parametrize("seed", SEEDS)
def test_6_the_two_forms_lie_below_the_objective_and_are_the_derivations(seed, stiff):
    case = Instance(seed, stiff=stiff)
    for spread in SPREADS:
        case.meet(v := case.state(spread)[0])
        (test, multipliers), line = floor_test(case), case.derivation
        slack = test.slack(multipliers)
        matrix, premise = line.floor(test.e, multipliers, test.graph.shape.links)
        ours, real = slack.form.to_sparse().toarray(), slack.premise[0].to_sparse().toarray()
        assert max(excess(ours, matrix), excess(matrix, ours)) < 1e-9
        phi = slack.offset + case.expansion.charge
        assert phi == pytest.approx(line.phi, abs=value_of(slack, test.point)[1])
        used = premise.any(axis=0)  # the others have a 1 on the diagonal, so that it factors
        assert not real[used][:, ~used].any()
        assert not used.any() or excess(real[used][:, used], premise[used][:, used]) < 1e-9

        rho = used * (np.abs(case.phasors(v)) / line.u0 - 1)
        model, rounding = value_of(slack, with_ground(case, v))
        assert model + rho @ real @ rho <= case.objective + rounding


@pytest.mark.parametrize("seed", SEEDS)
def test_6_the_form_touches_the_objective_where_it_is_expanded(seed):
    case = Instance(seed)
    case.meet(case.v0)
    test, multipliers = floor_test(case)
    model, rounding = value_of(test.slack(multipliers), with_ground(case, case.v0))
    assert model == pytest.approx(case.objective, abs=rounding) and rounding < 1e-2


def test_7_the_square_of_an_angle_lies_above_its_tangent_in_the_cosine():
    x, x0 = np.linspace(-np.pi, np.pi, 401)[:, None], np.linspace(-np.pi / 2, np.pi / 2, 200)
    assert (x**2 >= x0**2 + 2 * x0 / np.sin(x0) * (np.cos(x0) - np.cos(x)) - 1e-14).all()


@pytest.mark.parametrize("seed", SEEDS)
def test_8_each_angle_meter_lies_above_its_terms_about_any_residual(seed):
    case = Instance(seed, (0, 1, VA, VA, IA, IA))
    case.v0 = case.state(0.7)[0]  # residuals up to and past the widest that is expanded about
    for spread in SPREADS:
        case.meet(v := case.state(spread)[0])
        line, terms, (x, w) = case.derivation, case.expansion.arguments, angle_residuals(case, v)
        r = case.problem.indexing.arguments.phasors.rows.to_sparse(terms.ratio) @ v
        l0 = line.u0[line.aimed] * np.exp(1j * (line.reading + line.x0))
        np.testing.assert_allclose(r, case.phasors(v)[line.aimed] / l0, rtol=1e-9)

        zeta, rho, a = r - r / np.abs(r), np.abs(r) - 1, terms.weight
        square = a * np.abs(r - 1 - (1 + 1j * terms.y / a) * zeta) ** 2
        rounding = 1e-12 * (a + terms.charge) * (1 + np.abs(r) ** 2)
        below = 2 * terms.y * r.imag + square - terms.charge * rho**2
        assert len(x) and (below <= w * (x**2 - line.x0**2) + rounding).all()
        price = a * 10 ** case.rng.uniform(-3, 3, len(a))
        released = terms.released(price, line.held[line.aimed]) * np.abs(r - 1) ** 2
        assert (released <= square + price * rho**2 + rounding).all()
