import itertools
import json
import re
import sys
import time
from types import SimpleNamespace

import numba
import numpy as np
import pytest
from numba.core import event

import certsync as cs
from certsync.study.compare import angles as comparison_angles
from certsync.study.compare import run as comparison
from certsync.study.compare.methods import SolverOptions
from certsync.study.plots.comparison import plot_comparison
from tests.support import DATA, load, random_vector
from tests.sync.phase_problems import loose_problem, ring, side_by_side, wound_ring

METHODS = (*comparison_angles.DEFAULTS, "leading", "normalized")  # those shown on a matrix
STARTS = "spectral", "leading", "normalized"


def from_files(meters):
    reference = json.loads((DATA / "expected.json").read_text())[meters]
    return cs.angle_problem(*load(reference["case"], meters)), reference["objective"]


def two_phasors():
    a, b = random_vector(np.random.default_rng(0), 2, 5)
    optimum = np.vdot(a, a).real + np.vdot(b, b).real - 2 * abs(np.vdot(a, b))
    return cs.PhaseProblem(np.column_stack([a, b])), optimum


def two_rings():
    (first, a), (second, b) = ring(4, 1.0), ring(5, -2.0, weight=3.0)
    return side_by_side(first, second), a + b


KNOWN = {
    "one phasor": lambda: (cs.PhaseProblem([[3], [4j]]), 25.0),
    "two phasors": two_phasors,
    "noiseless complete graph": lambda: (cs.random_problem(10, 0.0)[0], 0.0),
    "noiseless sparse graph": lambda: (cs.random_problem(30, 0.0, degree=3)[0], 0.0),
    "twisted ring": lambda: ring(20, 2.5),
    "light ring": lambda: ring(7, 1.0, weight=1e-8),
    "heavy ring": lambda: ring(7, 1.0, weight=1e8),
    "two rings": two_rings,
    "ring grid": lambda: from_files("ring.csv"),
    "awkward grid": lambda: from_files("awkward_exact_magnitudes.csv"),
}


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", KNOWN)
def test_every_method_on_every_problem_of_known_optimum(name, method):
    problem, optimum = KNOWN[name]()
    (record,) = cs.compare(problem, method, repeats=1)
    digits = 1e-7 * optimum  # the references in files have no more
    assert record.lower_bound - digits <= optimum <= record.objective + digits
    assert record.objective == pytest.approx(np.linalg.norm(problem.matrix @ record.x) ** 2)
    # A start alone is only near the optimum, and a flat one may wind round a ring.
    if record.status == "certified" or method not in (*STARTS, "flat+gauss-newton"):
        assert record.status == "certified" and record.objective - optimum <= record.tolerance
    else:
        assert record.status == "not_certified" and record.objective > optimum + digits


def test_a_loose_relaxation_certifies_no_method():
    records = cs.compare(loose_problem())
    assert tuple(record.method for record in records) == METHODS
    assert {record.status for record in records} == {"not_certified"}
    assert all(record.rank == 2 and "rank 2" in record.reason for record in records[5:7])
    assert all("--methods sdp2" in record.reason for record in records[5:7])


def test_the_tolerance_reaches_every_verdict_and_leaves_zero_gap_alone():
    records = cs.compare(loose_problem(), ["spectral+newton", "sdp", "staircase"], tolerance=50)
    assert {(r.status, r.tolerance, r.zero_gap) for r in records} == {("certified", 50, False)}
    assert records[-1].result.status == "tight"
    (exact,) = cs.compare(ring(5, 1.0)[0], "spectral+newton", tolerance=0)
    assert exact.status != "certified" and exact.zero_gap


def test_the_seed_sets_the_random_start_and_the_roundings():
    problem = cs.random_problem(20, 5.0)[0]
    runs = [cs.compare(problem, ["random", "sdp"], seed=seed, repeats=1) for seed in (3, 3, 4)]
    for first, again, other in zip(*runs, strict=True):
        assert np.allclose(first.x, again.x) and not np.allclose(first.x, other.x)


def test_each_island_is_measured_at_its_own_phase():
    (first, a), (second, b) = cs.random_problem(4, 0.0), cs.random_problem(6, 0.0, seed=1)
    b[0] *= np.exp(0.3j)
    expected = np.degrees(np.sqrt(0.3**2 * 5 / 6 / 10))
    for truth in (np.append(a, 1j * b), np.angle(np.append(-a, b))):
        (record,) = cs.compare(side_by_side(first, second), "spectral+newton", truth=truth)
        assert record.angle_rmse_degree == pytest.approx(expected)


@pytest.mark.parametrize("error", [cs.SolverError("gave up"), MemoryError("gave up")])
def test_a_failing_method_does_not_end_the_run(error, monkeypatch):
    def fail(*_, **__):
        raise error

    monkeypatch.setattr(comparison_angles, "solve_sdp", fail)
    failed, after = cs.compare(ring(5, 1.0)[0], ["sdp", "spectral+newton", "sdp"])
    assert failed.status == "failed" and "gave up" in failed.reason and failed.objective is None
    assert after.status == "certified" and after.reason is None


@pytest.mark.parametrize(
    "options",
    [
        {"methods": ["newton"]},
        {"methods": []},
        {"methods": {}},
        {"methods": [3]},
        {"methods": [("spectral", "simplex")]},
        {"methods": [lambda problem: 0, lambda problem: 1]},
        {"repeats": 0},
        {"tolerance": -1.0},
        {"seed": -1},
        {"repeats": 1.5},
        {"solver": "ipopt"},
        {"time_limit": -1},
        {"truth": np.ones(4)},
        {"truth": np.full(5, np.nan)},
    ],
)
def test_bad_options_are_refused_before_any_method_runs(options):
    with pytest.raises(cs.InputError):
        cs.compare(loose_problem(), **options, progress=pytest.fail)


def dense_start(problem):
    vector = np.linalg.svd(problem.matrix.toarray())[2][-1].conj()
    return vector / abs(vector)


def test_a_users_functions_are_scored_like_ours_and_mix_with_them():
    problem, truth = cs.random_problem(15, 0.5)
    methods = ["spectral", dense_start, (dense_start, "newton"), ("spectral", cs.refine)]
    ours, mine, *refined = cs.compare(problem, methods, truth=truth)
    assert [r.method for r in (mine, *refined)] == [
        "dense_start",
        "dense_start+newton",
        "spectral+refine",
    ]
    assert mine.status == ours.status and mine.gap == pytest.approx(ours.gap, rel=1e-4)
    assert mine.angle_rmse_degree == pytest.approx(ours.angle_rmse_degree)
    for record in refined:
        assert record.status == "certified" and record.history[0] == pytest.approx(ours.objective)
        assert record.iterations == len(record.history) - 1 > 0 and record.result.converged


def test_every_start_goes_with_every_refiner():
    problem, _ = cs.random_problem(8, 0.2)
    names = [
        name for name in comparison_angles.ANGLES.catalog(SolverOptions()).named if "+" in name
    ]
    records = cs.compare(problem, names, repeats=1)
    assert {"random+trust-region", "sdp+newton", "flat+staircase"} <= set(names)
    for record in records:
        assert record.status in ("certified", "not_certified"), record
        assert record.status == "certified" or "undamped" in record.method, record


def test_a_users_claims_are_checked_not_believed():
    problem, optimum, wound = wound_ring()
    best = cs.solve_staircase(problem)
    boast = {"x": wound, "multipliers": np.full(12, 1e6), "lower_bound": 1e9, "objective": 0.0}
    methods = {"boast": lambda _: boast, "dual": lambda _: {**vars(best), "x": wound}}
    boasting, dual = cs.compare(problem, methods)
    assert boasting.status == dual.status == "not_certified" and boasting.relaxation_bound is None
    assert boasting.lower_bound <= optimum < boasting.objective
    assert dual.lower_bound == pytest.approx(optimum)


ONES = np.ones(5)
NONSENSE = {
    "ZeroDivisionError": lambda problem: 1 / 0,
    "SystemExit": lambda problem: sys.exit(1),
    "read-only": lambda problem: problem.matrix.data.fill(0),
    "returned NoneType": lambda problem: None,
    "returned str": lambda problem: "done",
    "returned float": lambda problem: 1.0,
    "returned tuple": lambda problem: (ONES, 3),
    "shape (5,)": lambda problem: ONES[1:],
    "not finite": lambda problem: ONES * np.nan,
    "modulus 1": lambda problem: ONES * 0.2,
    "exp(1j * x) if x holds angles": lambda problem: np.arange(5.0),
    "multipliers": lambda problem: SimpleNamespace(x=ONES, multipliers=["a"] * 5),
    "history": lambda problem: SimpleNamespace(x=ONES, history=[ONES, ONES]),
    "iterations": lambda problem: SimpleNamespace(x=ONES, iterations="many"),
    "returned dict": (lambda problem: {}, "newton"),
}


@pytest.mark.filterwarnings("error")
def test_nonsense_becomes_a_failed_row_that_names_it():
    *failed, last = cs.compare(ring(5, 1.0)[0], NONSENSE | {"ours": "spectral+newton"})
    assert len(failed) == len(NONSENSE) and last.status == "certified"
    for record in failed:
        assert record.status == "failed" and record.method in record.reason and record.x is None


def test_timings_are_repeated_and_show_their_spread(monkeypatch):
    clock = SimpleNamespace(now=0.0, perf_counter=lambda: clock.now, thread_time=lambda: clock.now)
    monkeypatch.setattr(comparison, "time", clock)

    def timing(durations, **options):
        def method(problem):
            clock.now += durations.pop(0)
            return ONES

        (record,) = cs.compare(ring(5, 1.0)[0], method, **options)
        return record.repeats, record.seconds_min, record.seconds, record.seconds_max

    assert timing([9, 1, 2], repeats=3) == (3, 1, 2, 9)
    assert timing([0.125] * 9) == (5, 0.125, 0.125, 0.125)
    assert timing([3, 3]) == (1, 3, 3, 3)


def test_a_default_run_skips_what_is_left_once_its_time_is_spent(monkeypatch):
    ticks = itertools.count(step=2)
    monkeypatch.setattr(comparison.time, "thread_time", lambda: next(ticks))
    records = cs.compare(ring(5, 1.0)[0], repeats=1)
    assert tuple(record.method for record in records) == METHODS
    ran = [record.method for record in records if record.status != "skipped"]
    assert ran == ["spectral", "spectral+newton", "spectral+trust-region"]
    assert all(f"--methods {r.method}" in r.reason for r in records if r.method not in ran)


def test_compiling_a_kernel_is_left_out_of_a_methods_time():
    def compiles(problem):
        with event.install_timer("numba:compile", compiling.append):
            return numba.njit(lambda n: np.ones(n))(problem.n)

    compiling, began = [], time.perf_counter()
    (record,) = cs.compare(ring(5, 1.0)[0], compiles, repeats=1)
    assert 0 < record.seconds <= time.perf_counter() - began - compiling[0]


@pytest.mark.parametrize("refiner", ["gauss-newton", "newton", "trust-region"])
def test_a_local_method_stops_at_the_time_limit_and_says_so(refiner):
    problem = cs.random_problem(30, 1.0, degree=4)[0]
    (record,) = cs.compare(problem, f"random+{refiner}", time_limit=1e-9)
    assert record.iterations <= 1 and "past the time limit" in record.reason


@pytest.mark.filterwarnings("error")
def test_the_plot_labels_every_curve_with_the_users_own_words(tmp_path):
    problem, _ = cs.random_problem(10, 0.5)
    wild = {"x": np.ones(10), "history": [np.inf, 1e300, np.nan, -1.0, *range(40)]}
    methods = {r"_mine $\no$": lambda _: wild, "ours": "spectral+newton", "start": "spectral"}
    plot_comparison(cs.compare(problem, methods), tmp_path / "a.svg")
    texts = re.findall("<!-- (.*) -->", (tmp_path / "a.svg").read_text())
    counts = [sum(word in text for text in texts) for word in ("_mine", "ours", "start")]
    assert counts == [2, 2, 1] and texts.count("tolerance") == 2
    assert any(text.startswith("iteration") for text in texts)


@pytest.mark.filterwarnings("error", "ignore::certsync.CertsyncWarning")
@pytest.mark.parametrize("methods", [[], ["spectral"]])
def test_the_plot_takes_zero_gaps_missing_rows_and_any_title(methods, tmp_path):
    problem, truth = cs.PhaseProblem(np.zeros((1, 2))), np.ones(2, complex)
    records = cs.compare(problem, methods, truth=truth) if methods else []
    plot_comparison([*records, comparison.Record("sdp", "skipped")], tmp_path / "a.svg", r"$\no$")
    drawing = (tmp_path / "a.svg").read_text()
    assert "skipped" in drawing and ("RMS angle error" in drawing) == bool(methods)


def test_a_record_is_picked_by_its_label_and_a_lone_refiner_is_told_to_take_a_start():
    problem, _ = cs.random_problem(6, 0.1)
    records = cs.compare(problem, {"mine": lambda problem, x: x, "ours": "spectral"}, repeats=1)
    assert records["ours"] is records[1] and records[1:]["ours"] is records[1]
    assert records["mine"].status == "failed" and "needs a start" in records["mine"].reason
    with pytest.raises(KeyError, match="there are mine, ours"):
        records["theirs"]
