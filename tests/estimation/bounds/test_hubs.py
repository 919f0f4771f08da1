"""A node with very many power sites keeps its xi as a variable, and the tests lose nothing."""

import numpy as np
import pytest

import certsync as cs
from certsync.estimation.bounds.evidence import pose_test
from certsync.estimation.problem import indexing
from tests.estimation.bounds.instances import Instance, excess, value_of
from tests.estimation.metering import VM, P, Q, grid, place


def star(leaves, voltmeters):
    """P and Q at the hub's end of every branch, and V at the last so many buses."""
    rng, n = np.random.default_rng(0), leaves + 1
    network = grid(n, [(1, bus, 0.01, 0.1) for bus in range(2, n + 1)])
    truth = rng.uniform(0.97, 1, n) * np.exp(-0.05j * rng.random(n))
    kind = np.repeat([VM, P, Q], [voltmeters, leaves, leaves])
    site = np.concatenate([np.arange(n)[-voltmeters:], np.tile(n + np.arange(leaves), 2)])
    return network, place(network, kind, site, truth, np.where(kind == VM, 0.004, 0.01), rng)


def floor_slack(seed):
    case = Instance(seed)
    case.meet(v := case.state(0.1)[0])
    test = pose_test("floor", case.expansion, case.region)
    return case, v, test, test.slack(case.scatter(test.first_multipliers()))


@pytest.mark.parametrize("seed", range(12))
def test_eliminating_the_xi_of_hubs_gives_the_usual_matrix(seed, monkeypatch):
    usual = floor_slack(seed)[-1].form.to_sparse().toarray()
    monkeypatch.setattr(indexing, "_HUB_SITES", 1)
    case, v, test, slack = floor_slack(seed)
    m, n, hubs = slack.form.to_sparse().toarray(), len(usual), test.graph.shape.hubs
    assert len(m) == n + len(hubs) > n
    reduced = m[:n, :n] - m[:n, n:] @ np.linalg.solve(m[n:, n:], m[n:, :n])
    assert max(excess(reduced, usual), excess(usual, reduced)) < 1e-9

    xi = (v - case.expansion.u0**2 / v.conj())[hubs] * (slack.high[n:] > 0)
    assert (np.abs(xi) <= slack.high[n:]).all()
    rho = np.abs(case.phasors(v)) / case.expansion.moduli - 1
    rho[~test._in_play(test.first_multipliers())] = 0
    model, rounding = value_of(slack, np.concatenate([v, test.point[len(v) : n], xi]))
    assert model + rho @ slack.premise[0].apply(rho).real <= case.objective + rounding


@pytest.mark.parametrize("voltmeters", [81, 80, 20])
def test_a_star_gets_the_same_verdict_from_a_sparse_factor(voltmeters, monkeypatch, tmp_path):
    ours = cs.estimate(*(problem := star(80, voltmeters)), prove=True)
    assert ours.certificate.proved
    assert ours.evidence[0].matrix.nnz < 10 * 80
    cs.write_proof(tmp_path / "proof.json", problem, ours)
    assert cs.check_proof(tmp_path / "proof.json", problem).accepted

    monkeypatch.setattr(indexing, "_HUB_SITES", 1000)
    dense = cs.estimate(*star(80, voltmeters), prove=True)
    assert dense.evidence[0].matrix.nnz > 80**2
    assert ours.certificate.vm_range == dense.certificate.vm_range
    assert ours.certificate.unique == dense.certificate.unique
