"""The checker by itself: its arithmetic, its inequality, and what it makes of bad files."""

import ast
import json
import re
import shutil
import subprocess
import sys
from fractions import Fraction
from pathlib import Path

import numpy as np
import pytest

import certsync as cs
from certsync import checker
from tests.proof.proofs import PROBLEMS, SAMPLES, places, proved, saved
from tests.support import DATA, load, mp


def real(x):
    x = Fraction(x)
    return mp.mpf(x.numerator) / x.denominator


def value(z):
    return mp.mpc(real(z[0]), real(z[1]))


def current(terms, v):
    return sum(value(z) * v[node] for node, *z in terms)


def objective(island, v):
    """F, straight from the file's lists."""
    phasors, total = [*v, *(current(terms, v) for terms in island["currents"])], 0
    for kind, at, reading, sigma in island["meters"]:
        if kind in "pq":
            node, terms = island["power_sites"][at]
            power = v[node] * mp.conj(current(terms, v))
            residual = (power.real if kind == "p" else power.imag) - reading
        elif kind in ("vm", "i"):
            residual = abs(phasors[at]) - reading
        else:
            residual = mp.arg(phasors[at] * mp.expj(-reading))
        total += (residual / sigma) ** 2 if sigma else 0
    return total


def test_the_file_runs_alone_with_the_standard_library(tmp_path):
    tree = ast.parse(Path(checker.__file__).read_text())
    imported = {a.name for n in ast.walk(tree) if isinstance(n, ast.Import) for a in n.names}
    imported |= {n.module for n in ast.walk(tree) if isinstance(n, ast.ImportFrom)}
    assert {name.partition(".")[0] for name in imported} <= sys.stdlib_module_names
    shutil.copy(checker.__file__, tmp_path)
    weak = proved("local")[2]
    weak["islands"][0]["hints"] = None
    for path, status, word in (
        (SAMPLES / "feeder_flows.json", 0, "only magnitudes from"),
        (saved(weak, tmp_path), 1, "Rejected"),
        (DATA / "ring.csv", 2, "cannot read the proof"),
        ("--help", 2, "Usage"),
    ):
        command = [sys.executable, "-I", "-S", "checker.py", path]
        done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True)
        assert done.returncode == status and word in done.stdout + done.stderr


def test_roots_and_angles_err_on_the_safe_side():
    rng, tiny = np.random.default_rng(0), real(checker.TINY)
    for angle in [0.0, 8.0, -8.0, *rng.uniform(-8, 8, 40)]:
        z = checker.turn(Fraction(angle))
        assert z[0] ** 2 + z[1] ** 2 == 1 and abs(mp.arg(value(z) * mp.expj(-angle))) < tiny
        x = Fraction(10 ** rng.uniform(-60, 60)) / 3
        assert x <= checker.root(x) ** 2 <= x * (1 + checker.TINY)
        assert -x * (1 + checker.TINY) < checker.down(-x) <= -x
        z = tuple(map(Fraction, rng.normal(size=2)))
        apart = abs(mp.arg(value(z) * mp.expj(-angle / 2)))
        assert apart <= real(checker.angle_between(*z, Fraction(angle / 2))) < apart + 1e-14


@pytest.mark.parametrize("unit", [Fraction(1, 8), Fraction(1, 2**100)])
def test_the_last_pivot_is_just_below_the_schur_complement(unit):
    rng = np.random.default_rng(1)
    for _ in range(20):
        rows = rng.normal(size=(12, 5, 2)).view(complex)[..., 0] * (rng.random((12, 5)) < 0.7)
        weights = rng.uniform(-1, 30, 12)
        squares = [
            (Fraction(w), [(j, Fraction(z.real), Fraction(z.imag)) for j, z in enumerate(row) if z])
            for w, row in zip(weights, rows, strict=True)
        ]
        k = mp.matrix(rows.tolist())
        exact = 1 / ((k.H * mp.diag(weights.tolist()) * k) ** -1)[2, 2].real
        assert 0 <= exact - real(checker.last_pivot(squares, 2, unit)) < 1e4 * real(unit)


def test_an_indefinite_sum_has_no_last_pivot():
    x, y = ([(k, Fraction(1), Fraction(0))] for k in range(2))
    squares = [(Fraction(1), x + y), (Fraction(-1, 2**90), x)]
    with pytest.raises(checker.NoBound):
        checker.last_pivot(squares, 2, Fraction(1, 2**60))


@pytest.mark.parametrize("name", ["angles", "local", "floor", "phasors", "pmu", "exact angle"])
def test_the_relaxation_stays_under_the_objective_whatever_the_hints(name):
    rng, tried = np.random.default_rng(2), 0
    for round_ in range(8):
        proof = proved(name)[2]
        data, span = proof["islands"][0], (Fraction(0.6), Fraction(1.6))
        hints, n = data["hints"], len(data["point"])
        hints["level"] = 1e30
        for row in hints["moduli"][:n]:
            row[3] = rng.choice([0, rng.uniform(0.6, 1.3)]) if round_ % 2 else 0
        for row in hints["moduli"] + hints["angles"] + hints["links"] if round_ > 3 else []:
            k = rng.integers(2 if len(row) == 4 else 0, len(row))
            row[k] *= rng.uniform(0.5, 1.2) if rng.random() < 0.3 else 1
        island = checker.Island(data, False)
        relaxed = checker.Relaxation(island, hints, span)
        angles = [meter for meter in data["meters"] if meter[0] in ("va", "ia")]
        for size in (1e-5, 1e-2, 0.3, 3):
            z = np.array(data["point"]) @ [1, 1j]
            u = np.clip(np.abs(z) + size * rng.normal(size=n), 0.6, 1.6).tolist()
            theta = (np.angle(z) + size * rng.normal(size=n)).tolist()
            for kind, at, reading, sigma in data["meters"]:
                if not sigma:
                    {"vm": u, "va": theta}[kind][at] = reading
            v = [a * mp.expj(b) for a, b in zip(u, theta, strict=True)]
            phasors = [*v, *(current(terms, v) for terms in data["currents"])]
            u0 = list(map(real, relaxed.u0))
            x = v + [v[k] - u0[k] ** 2 / mp.conj(v[k]) for k in range(n)]  # then xi, rho and zeta
            x += [abs(phasor) / u0[k] - 1 for k, phasor in enumerate(phasors)]
            for k, (_, at, reading, sigma) in enumerate(angles):
                x0 = max(-1.5, min(hints["angles"][k][0] * mp.mpf(sigma) ** 2, 1.5))
                r = phasors[at] / u0[at] * mp.expj(-(mp.mpf(reading) + x0))
                x.append(r - r / abs(r))
            x = dict(enumerate(x)) | {checker.GROUND: 1}
            under = real(relaxed.constant) + sum(
                real(weight) * abs(sum(value(c) * x[z] for z, *c in form)) ** 2
                for weight, form in relaxed.squares
            )
            assert under <= objective(data, v) + 1e-25
            tried += under > 0
    assert tried >= 2  # near the point the two nearly touch


@pytest.mark.parametrize("name", PROBLEMS)
def test_no_change_of_a_number_gives_a_false_bound(name, tmp_path):
    rng, outcomes = np.random.default_rng(3), set()
    problem, result, original = proved(name)
    points = [list(map(value, island["point"])) for island in original["islands"]]
    for _ in range(16):
        proof = proved(name)[2]
        for island in proof["islands"]:
            island["hints"]["level"] *= 1 + 1e-3  # so that it cannot hide a false bound
        part = rng.choice(proof["islands"])["hints"] if rng.random() < 0.7 else proof
        numbers = [(node, key) for node, key in places(part) if type(node[key]) in (float, int)]
        for k in rng.choice(len(numbers), rng.choice([1, 1, 3])):
            node, key = numbers[k]
            step = rng.choice([-1, 1]) * 10 ** rng.uniform(-7, 1)
            if type(node[key]) is int:  # an index
                node[key] += int(np.sign(step))
            else:
                node[key] = float(node[key] * (1 + step) if node[key] else step)
        try:
            verdict = checker.check(proof)
            matched = cs.check_proof(saved(proof, tmp_path), problem, allow_removed=True)
        except checker.Unreadable:
            continue
        outcomes.add(matched.accepted)
        if proof["vm_range"] == original["vm_range"]:
            assert matched.lower_bound <= result.objective * (1 + 1e-9)
        if not verdict.fault and proof["vm_range"] == original["vm_range"]:
            changed = sum(map(objective, proof["islands"], points))
            assert real(verdict.lower_bound) <= changed * (1 + 1e-9)
    assert False in outcomes


def test_no_hints_make_a_proof_of_the_spurious_ring_state(tmp_path):
    network, meters = problem = load("ring.m", "ring.csv")
    best, phases = cs.estimate(*problem).objective, cs.angle_problem(*problem)
    spurious = cs.read_state(DATA / "ring_spurious_state.csv", network)
    x = cs.refine(phases, spurious).x
    assert phases.objective(x) > best + 1
    site = meters.site[meters.kind == 1]
    s0 = network.site_power(x)[site]
    y = (s0 - meters.value[meters.kind == 1] - 1j * meters.value[meters.kind == 2]) / 0.02**2
    a = network.ybus.toarray()
    d = -(x.conj() * ((y[:, None] * a + (y[:, None] * a).conj().T) @ x)).real

    honest = proved("angles")[2]
    honest["islands"][0]["point"] = [[z.real, z.imag] for z in x]
    forged = [honest]
    for weight, shift in [(1, 0), (1, 1), (1, 1e4), (0.5, 0), (100, 0), (-1, 0)]:
        proof = json.loads(json.dumps(honest)) | {"tolerance": 1e9}
        proof["islands"][0]["hints"] |= {
            "level": phases.objective(x) * 2,
            "powers": np.c_[s0.real, s0.imag, y.real, y.imag, [2499.999 * weight] * 6].tolist(),
            "moduli": [[1, each + shift, 0, 0, 0] for each in d],
        }
        forged.append(proof)
    # The forger's constant is the spurious objective: only the matrix gives it away.
    island = forged[1]["islands"][0]
    relaxed = checker.Relaxation(checker.Island(island, False), island["hints"], (0, checker.INF))
    assert float(relaxed.constant) == pytest.approx(phases.objective(x))
    for proof in forged:
        outcome = cs.check_proof(saved(proof, tmp_path), problem)
        assert "does not meet the point's objective" in outcome.reason
        assert outcome.lower_bound <= best * (1 + 1e-12)


def test_the_spurious_ring_state_cannot_pass_by_leaving_out_the_meters_that_refute_it(tmp_path):
    (network, meters), _, proof = proved("angles")
    spurious, power = cs.read_state(DATA / "ring_spurious_state.csv", network), meters.kind > 0
    names = np.array(["vm", "p", "q"])[meters.kind]
    table = zip(
        *(c[power].tolist() for c in (names, meters.site, meters.value, meters.sigma)), strict=True
    )
    proof["changes"]["removed"] = list(table)
    island = proof["islands"][0]
    island |= {"point": [[z.real, z.imag] for z in spurious / np.abs(spurious)], "hints": None}
    island |= {"power_sites": [], "meters": [row for row in island["meters"] if row[0] == "vm"]}
    path = saved(proof, tmp_path)
    assert "fewer meters" in cs.check_proof(path, (network, meters)).reason
    allowed = cs.check_proof(path, (network, meters), allow_removed=True)
    assert allowed.accepted and len(allowed.changes) == power.sum()


@pytest.mark.parametrize(
    ("name", "change", "fault"),
    [
        ("angles", lambda p: p["islands"][0]["point"][0].__setitem__(1, 1e-4), "misses an exact"),
        ("zeros", lambda p: p["islands"][0]["point"][2].__setitem__(1, 0.1), "misses an exact"),
        ("local", lambda p: p.update(vm_range=[0.5, 0.9]), "outside the range"),
        ("floor", lambda p: p.update(vm_range=None), "does not meet"),
    ],
)
def test_a_point_or_a_region_that_the_bound_does_not_fit_is_rejected(name, change, fault):
    change(proof := proved(name)[2])
    assert fault in checker.check(proof).fault


def test_one_island_cannot_lend_its_tolerance_to_another():
    proof = proved("islands")[2]
    small = min(proof["islands"], key=lambda k: checker.check(proof | {"islands": [k]}).objective)
    small["hints"]["level"] *= 1 - 1e-3
    verdict = checker.check(proof)
    assert verdict.objective - verdict.lower_bound < verdict.tolerance and verdict.fault


@pytest.mark.parametrize(("copies", "fault"), [(1, None), (2, "the gap exceeds 1")])
def test_the_gaps_of_a_grid_may_be_1_in_all(copies, fault):
    island = {"point": [[1, 0]], "power_sites": [[0, []]], "currents": []}
    island["meters"] = [["p", 0, 200, 1]]
    island["hints"] = {"anchor": 0, "angles": [], "links": [], "level": 200**2 - 0.6}
    island["hints"] |= {"powers": [[0, 0, -200, 0, 0]], "moduli": [[1, 0, 0, 0, 0]]}
    proof = proved("local")[2] | {"vm_range": [0.5, 2], "islands": [island] * copies}
    assert checker.check(proof).fault == fault


def test_the_printed_digits_err_on_the_safe_side():
    for x in np.random.default_rng(5).uniform(1, 2, 20) * 10.0 ** np.arange(-10, 10):
        third = Fraction(x) / 3
        lines = checker.describe(
            proved("local")[2], checker.Verdict(third, 2 * third, third, third, None)
        )
        bound, objective, gap, miss = (
            Fraction(re.search(r"\d\S*", lines[k])[0]) for k in (1, 2, 3, 5)
        )
        assert bound <= third <= min(objective / 2, gap, miss)
        assert objective / 2 < bound * (1 + 1e-14) and max(gap, miss) < 1.011 * third


def test_a_mutated_file_gives_a_verdict_or_a_clean_error(tmp_path):
    rng, outcomes, path = np.random.default_rng(4), set(), tmp_path / "proof.json"
    odd = [None, True, "ia", "p", "phases", [], {}, [[]], 0, -1, 1, 10**30, 10**400, 0.0, -1.0]
    odd += [5e-324, 1e-200, 9e139, -9e139, 1e308, float("inf"), float("nan")]
    for name in rng.choice(["phasors", "zeros", "removed", "islands"], 300):
        problem, result, proof = proved(name)
        spots = list(places(proof))
        spots = [s for s in spots if isinstance(s[0], dict)] if rng.random() < 0.3 else spots
        node, key = spots[rng.integers(len(spots))]
        if (choice := rng.random()) < 0.15:
            del node[key]
        elif choice < 0.85:
            node[key] = odd[rng.integers(len(odd))]
        text = bytearray(json.dumps(proof).encode())
        if choice >= 0.85:
            text[rng.integers(len(text))] = rng.integers(256)
        path.write_bytes(text)
        try:
            outcome = cs.check_proof(path, problem, allow_removed=True)
            outcomes.add(outcome.accepted)
            if outcome.vm_range == result.certificate.vm_range:
                assert outcome.lower_bound <= result.objective * (1 + 1e-9)
        except cs.InputError as error:
            assert error.source == str(path) and "\n" not in str(error)
            outcomes.add(None)
    assert outcomes == {True, False, None}


@pytest.mark.parametrize(
    ("change", "fault"),
    [
        (lambda text: text[: len(text) // 2], "cut short"),
        (lambda text: b"", "cut short"),
        (lambda text: b"\x1f\x8b\x08" + text, "not a proof in JSON"),
        (lambda text: b"[" * 200_000, "not a proof in JSON"),
        (lambda text: text.replace(b'"version":1', b'"version":' + b"9" * 10**6), "damaged"),
        (lambda text: text.replace(b'"version":1', b'"version":3'), "version is not 1 or 2"),
        (lambda text: text.replace(b'"point":[', b'"point":[[1e999999999,0],'), "'point'"),
        (lambda text: text + b" " * 2**21, "larger than 2 MiB"),
        (lambda text: b"{}", "'format' is missing"),
    ],
)
def test_a_damaged_file_gets_one_message(change, fault, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(checker, "MOST_BYTES", 2**21)
    (path := tmp_path / "p.json").write_bytes(change((SAMPLES / "matrix.json").read_bytes()))
    assert checker.main([str(path)]) == 2
    out, err = capsys.readouterr()
    assert not out and fault in err and err.count("\n") == 1


@pytest.mark.parametrize("links", [0, 10_000])
def test_a_small_file_that_asks_for_vast_work_is_refused(links):
    n, proof = 1200, checker.load(SAMPLES / "matrix.json")
    island = proof["islands"][0]
    island |= {"point": [[1, 0]] * n, "currents": [[[k, 1, 0] for k in range(n)]]}
    island["hints"] |= {"moduli": [[1, 1, 0, 0, 0]] * (n + 1), "links": [[0, n, 0, 1]] * links}
    with pytest.raises(checker.Unreadable, match="too large"):
        checker.check(proof)
