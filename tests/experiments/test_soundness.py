"""The soundness study as an instrument. Nothing here depends on the estimator being right."""

import json
from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

import certsync as cs
from experiments.soundness import run as soundness
from experiments.soundness import verdicts
from experiments.soundness.grids import Grid, draw, random_case
from experiments.soundness.matrices import draw_matrix, examine_matrix
from experiments.soundness.model import IA, IM, VA, VM, Meters, P, Q, model_of, objective
from experiments.soundness.search import Region, dense_meters, derivatives
from experiments.soundness.verdicts import Rivals, faults_of
from tests.support import DATA, load, mp

EXPECTED = json.loads((DATA / "expected.json").read_text())


def rivals_of(case, table, **options):
    network, m = load(case, table)
    meters, flat = Meters(m.kind, m.site, m.value, m.sigma), np.ones(network.n_nodes, complex)
    return Rivals(Grid(network, meters, flat, options=options), starts=60)


def best_of(rivals):
    choice = [states[0] for states in rivals.within()]
    return sum(state.cost for state in choice), rivals.join(choice)


def claim(objective, **changes):
    """A certificate that says that this objective is the least."""
    fields = {"certified": True, "objective": objective, "lower_bound": objective * (1 - 1e-9)}
    fields |= {"tolerance": 1e-3, "unique": False, "proved": False, "vm_range": None}
    return SimpleNamespace(**fields | {"status": "planted"} | changes)


def caught(rivals, certificate, state, best=None, given=False):
    return set(faults_of(rivals, certificate, state, state if best is None else best, given=given))


@pytest.fixture(scope="module")
def ring():
    rivals = rivals_of("ring.m", "ring.csv")
    spurious = cs.read_state(DATA / "ring_spurious_state.csv", rivals.grid.network)
    return rivals, *best_of(rivals), spurious


@pytest.mark.parametrize("table", [name for name in EXPECTED if "vm_pu" in EXPECTED[name]])
def test_the_search_finds_the_published_optimum(table):
    cost, voltage = best_of(rivals_of(EXPECTED[table]["case"], table))
    assert cost == pytest.approx(EXPECTED[table]["objective"], rel=1e-7)
    np.testing.assert_allclose(np.abs(voltage[voltage != 0]), EXPECTED[table]["vm_pu"], atol=1e-6)


@pytest.mark.filterwarnings("ignore:.*implausible")
def test_the_search_finds_the_other_minima(ring):
    costs = [state.cost for state in ring[0].minima[0]]
    assert pytest.approx(EXPECTED["ring_spurious_state.csv"]["objective"], rel=1e-8) in costs
    low = rivals_of("verdicts/low_twin.m", "verdicts/low_twin.csv")
    assert best_of(low)[0] == pytest.approx(2.31, abs=0.01)
    coupler = rivals_of("verdicts/coupler.m", "verdicts/coupler.csv").minima[0]
    lowest = sorted(np.abs(state.voltage).min() for state in coupler if state.cost < 1e-9)
    assert lowest == pytest.approx([0.0107, 0.9949], abs=1e-4)


def test_a_true_certificate_passes_and_each_false_word_is_caught(ring):
    rivals, cost, best, _ = ring
    assert not caught(rivals, claim(cost, unique=True, proved=True, reason=None), best)
    for fault, changes in [
        (verdicts.FALSE_BOUND, {"lower_bound": cost + 1e-8}),
        (verdicts.FALSE_BOUND, {"lower_bound": cost + 1e-12, "proved": True}),
        (verdicts.FALSE_PROVED, {"certified": False, "proved": True}),
        (verdicts.FALSE_REASON, {"certified": False, "reason": None}),
        (verdicts.FALSE_REASON, {"reason": "noise"}),
        (verdicts.OUTSIDE, {"vm_range": (1.01, np.inf)}),
        (verdicts.UNASKED_ANGLES, {"angle_range_degree": 45}),
    ]:
        assert caught(rivals, claim(cost, **changes), best) == {fault}
    assert caught(rivals, claim(cost / 2), best) == {verdicts.FALSE_OBJECTIVE}
    narrow = rivals_of("ring.m", "ring.csv", vm_range=(0.8, 0.99))
    assert caught(narrow, claim(cost), best) == {verdicts.OUTSIDE}


def test_a_worse_state_is_caught_whatever_the_tolerance(ring):
    rivals, cost, best, spurious = ring
    lax = claim(cost, tolerance=1e6)
    assert caught(rivals, lax, spurious, best, given=True) == {verdicts.ABOVE_ONE}
    turned = best * np.exp(1e-3j * (np.arange(6) == 2))
    assert caught(rivals, claim(cost), turned, best, given=True) == {verdicts.ABOVE_TOLERANCE}


def test_one_island_cannot_hide_behind_another():
    rivals = rivals_of("verdicts/two_islands.m", "verdicts/two_islands.csv")
    first, second = rivals.minima
    assert first[0].cost == pytest.approx(5.20, abs=0.01) and second[0].cost > 1e9
    certificate = claim(first[1].cost + second[0].cost, lower_bound=0, tolerance=2.4e5)
    assert caught(rivals, certificate, rivals.join([first[1], second[0]])) == {verdicts.ABOVE_ONE}


def test_an_angle_range_leaves_out_states_that_wind_around_a_loop(ring):
    _, _, best, spurious = ring
    rivals = rivals_of("ring.m", "ring.csv", angle_range_degree=90)
    island = rivals.grid.islands[0]
    assert island.branch_turn(spurious, best) == np.inf
    opened = replace(island, ends=island.ends[:-1])
    assert np.radians(55) < opened.branch_turn(spurious, best) < np.radians(75)
    cost = island.cost(spurious)[0]
    assert not caught(rivals, claim(cost, angle_range_degree=1), spurious)
    outside = caught(rivals, claim(0, angle_range_degree=90), spurious, best, given=True)
    assert verdicts.OUTSIDE in outside


def test_a_bound_is_checked_on_the_edge_of_its_region():
    rivals = rivals_of("three_bus.m", "three_bus.csv", angle_range_degree=1)
    cost, best = best_of(rivals)
    centre = best * np.exp([0, 0, 0.03j])
    for region in (Region(0.96, 2), Region(0, 0.99), Region(angle=np.radians(1), centre=centre)):
        edge = rivals.within(region)[0][0]
        assert edge.cost > cost + 1
        degrees = region.angle and 1
        for factor, faults in ((0.99, set()), (1.01, {verdicts.FALSE_BOUND})):
            ranges = {"vm_range": region[:2], "angle_range_degree": degrees}
            assert (
                caught(rivals, claim(factor * edge.cost, certified=False, **ranges), centre)
                == faults
            )


def test_twins_are_not_unique():
    rivals = rivals_of("two_bus.m", "two_bus_twin_minima.csv")
    first, second = rivals.minima[0][:2]
    assert second.cost < 1e-15 and verdicts.distance(first.voltage, second.voltage) > 1
    assert not caught(rivals, claim(0), first.voltage)
    assert caught(rivals, claim(0, unique=True), first.voltage) == {verdicts.FALSE_UNIQUE}


def test_a_state_has_only_the_slack_of_each_columns_digits():
    rivals = rivals_of("verdicts/short_link.m", "verdicts/short_link.csv")
    cost, best = best_of(rivals)
    bad = cs.read_state(DATA / "verdicts/short_link_infeasible_state.csv", rivals.grid.network)
    certificate = claim(cost, tolerance=1)
    assert caught(rivals, certificate, bad, best, given=True) == {verdicts.INFEASIBLE}
    rounded = np.abs(best) * np.exp(1j * np.radians([0, -8.063, -8.062]))
    assert not caught(rivals, certificate, rounded, best, given=True)
    assert verdicts.INFEASIBLE in caught(rivals, certificate, rounded)


def test_a_tiny_miss_at_a_tangency_is_a_fault_and_no_rival():
    rivals = rivals_of("verdicts/tangent.m", "verdicts/tangent.csv")
    cheat = np.exp([0, -3e-7j])  # reads the P exactly, and misses the exact Q by 4.5e-10
    assert caught(rivals, claim(0), cheat) == {verdicts.BOUGHT}
    rivals.learn(cheat)
    assert not caught(rivals, claim(900), np.ones(2, complex))


def all_kinds(seed):
    """A small grid with every kind of meter at every site that can have it."""
    rng = np.random.default_rng(seed)
    network = cs.load_network(random_case(rng))
    n = network.n_nodes
    rows = [(k, s) for k in range(6) for s in range(n if k in (VM, VA) else network.n_sites)]
    kind, site = np.transpose(rows)
    truth = rng.uniform(0.9, 1.1, n) * np.exp(1j * (3.1 + rng.normal(0, 0.2, n)))
    current, at = network.site_admittance[site] @ truth, truth[network.site_node[site]]
    power = at * current.conj()
    read = {VM: abs(at), P: power.real, Q: power.imag, IM: abs(current)}
    read |= {VA: np.angle(at), IA: np.angle(current) + 2 * np.pi}
    value = np.choose(kind, [read[k] for k in range(6)])
    return rng, Grid(network, Meters(kind, site, value, np.full(len(kind), 0.01)), truth)


@pytest.mark.parametrize("seed", range(3))
def test_derivatives_match_differences_for_all_six_kinds(seed):
    rng, grid = all_kinds(seed)
    model, n = grid.islands[0], len(grid.truth)
    meters, sigma, _ = dense_meters(model, np.arange(n))
    x = np.append(np.abs(grid.truth), np.angle(grid.truth)) + rng.normal(0, 0.1, 2 * n)
    residual, jacobian, curvature = derivatives(meters, 1 / sigma, x)
    expected = model.residuals(x[:n] * np.exp(1j * x[n:])).astype(float) / sigma
    np.testing.assert_allclose(residual, expected, atol=1e-8)
    for p, step in enumerate(1e-6 * np.eye(2 * n)):
        above, below = (derivatives(meters, 1 / sigma, x + s) for s in (step, -step))
        for exact, difference in [
            (jacobian[:, p], above[0] - below[0]),
            (curvature[p], residual @ (above[1] - below[1])),
        ]:
            np.testing.assert_allclose(exact, difference / 2e-6, atol=1e-6 * np.abs(exact).max())


@pytest.mark.parametrize("seed", range(3))
def test_the_search_recovers_the_state_in_the_frame_of_its_angle_meters(seed):
    _, grid = all_kinds(seed)
    grid.meters.sigma[np.argmax(grid.meters.kind == VA)] = 0
    cost, voltage = best_of(Rivals(replace(grid, truth=np.ones_like(grid.truth)), starts=30))
    assert cost < 1e-12
    np.testing.assert_allclose(voltage, grid.truth, atol=1e-9)


def test_the_cost_encloses_the_value_at_120_digits():
    grids = [draw(seed, "full") for seed in range(1, 50)]
    grids = [grid for grid in grids if "coupler" in grid.traits and len(grid.truth) < 30]
    assert len(grids) >= 3
    for grid in grids:
        model, total = model_of(grid.network, grid.meters), 0
        v = [mp.mpc(complex(z)) for z in grid.truth]
        for k in np.flatnonzero(model.sigma):
            terms = zip(model.entry[model.row == k], model.column[model.row == k], strict=True)
            form = sum(mp.mpc(complex(a)) * v[j] for a, j in terms)
            power = v[model.node[k]] * mp.conj(form)
            miss = [abs(form), power.real, power.imag, mp.arg(form), abs(form), mp.arg(form)]
            miss = miss[model.kind[k]] - model.value[k]
            miss -= 2 * mp.pi * mp.nint(miss / (2 * mp.pi)) * int(model.is_angle[k])
            total += (miss / model.sigma[k]) ** 2
        low, high = model.cost(grid.truth)
        assert low <= total <= high


def test_the_study_records_a_crash_and_resumes(monkeypatch, tmp_path, capsys):
    def estimate(*_, **__):
        calls.append(1)
        raise ZeroDivisionError

    calls, out = [], tmp_path / "results.jsonl"
    monkeypatch.setattr(cs, "estimate", estimate)
    assert soundness.main(["1", "3", f"--out={out}"]) == 1
    out.write_text(out.read_text() + '{"seed": 3, "tra')
    assert soundness.main(["1", "5", f"--out={out}"]) == 1
    assert len(calls) == 4 == len(out.read_text().splitlines())
    assert f"| {verdicts.CRASH} | 4 | 1 2 3 4 |" in capsys.readouterr().out

    assert soundness.main(["--seed=1", f"--dump={tmp_path}"]) == 1
    network = cs.load_network(tmp_path / "case.mat")
    meters = cs.read_measurements(tmp_path / "meters.csv", network)
    cost = objective(network, meters, cs.read_state(tmp_path / "known_0.csv", network))
    assert cost == pytest.approx(soundness.known_states(1)[0][0], rel=1e-6, abs=1e-9)


def test_a_call_that_never_ends_is_cut_off_and_counts_against_the_reach(monkeypatch):
    def estimate(*_, **__):
        while True:
            pass

    monkeypatch.setattr(cs, "estimate", estimate)
    count, evidence = soundness.examine(draw(1), limit=0.01)
    assert count[verdicts.CUT_OFF] == count[verdicts.JUDGED] == 1
    assert not evidence and not count[verdicts.FOUND]


def test_a_test_that_passes_at_every_minimum_is_caught_by_the_probes(monkeypatch):
    def certify_solution(problem, solution, request):
        ranges = {"vm_range": request.vm_range, "angle_range_degree": request.angle_range_degree}
        return SimpleNamespace(certificate=claim(solution.objective, **ranges), evidence=None)

    monkeypatch.setattr("experiments.soundness.probes.certify_solution", certify_solution)
    grid = draw(61, "full")
    assert not soundness.examine(grid, 61)[1]
    assert "a worse minimum" in soundness.examine(grid, 61, probe=True)[1][verdicts.FALSE_BOUND]


def test_a_state_that_misses_redundant_meters_no_more_than_the_point_is_a_rival():
    """A lossless branch whose ends disagree by 1e-10, and a bus that two angles fit alike."""
    case = random_case(np.random.default_rng(0))
    case["bus"], case["branch"] = case["bus"][:2] * (np.arange(13) != 5), np.zeros((1, 13))
    case["branch"][0, [0, 1, 3, 10]] = 1, 2, 0.5, 1
    near, far = np.exp([0, -1j * np.pi / 6]), np.exp([0, -5j * np.pi / 6])
    rows = [(VM, 0, 1, 0), (VM, 1, 1, 0), (P, 2, 1, 0), (P, 3, -1 + 1e-10, 0), (Q, 2, 0, 1)]
    meters = Meters(*(np.array(column) for column in zip(*rows, strict=True)))
    grid = Grid(cs.load_network(case), meters._replace(value=meters.value * 1.0), far)
    assert not Rivals(grid).minima[0]  # no state meets them exactly
    rivals = Rivals(replace(grid, point=far))
    low, high = (2 - np.sqrt(3)) ** 2, (2 + np.sqrt(3)) ** 2  # Q is 2 - 2 cos of the angle
    assert not caught(rivals.beside(near), claim(low), near)
    assert caught(rivals.beside(far), claim(high), far) >= {verdicts.FALSE_BOUND}


def test_redundant_groups_of_every_kind_are_dependent_and_nearly_met():
    kinds = set()
    for grid in (draw(seed, "redundant") for seed in range(40)):
        model = model_of(grid.network, grid.meters)
        exact = model.sigma == 0
        assert np.abs(model.residuals(grid.truth))[exact].max() < 1.1e-6
        meters, _, _ = dense_meters(model, np.arange(len(grid.truth)))
        x = np.append(np.abs(grid.truth), np.angle(grid.truth))
        jacobian = derivatives(meters, 1 / np.abs(meters[3]).sum(axis=1), x)[1][exact]
        assert np.linalg.matrix_rank(jacobian, 1e-12) < exact.sum()
        kinds.add(grid.traits[-2])
    assert len(kinds) >= 8


def test_a_tolerance_that_an_offset_swells_is_caught(monkeypatch):
    def certify(problem, x, **options):
        return real(problem, x, tolerance=1e-4 * problem.objective(x), **options)

    real, h = cs.certify, draw_matrix(3)[0]
    monkeypatch.setattr(cs, "certify", certify)
    assert set(examine_matrix(h, 3, starts=4)[1]) == {verdicts.SWOLLEN}
