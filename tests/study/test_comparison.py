import json

import numpy as np
import pytest

import certsync as cs
from certsync.study import comparison
from certsync.study.comparison import METHODS
from certsync.study.comparison_plot import plot_comparison
from tests.support import DATA, load, random_vector
from tests.sync.phase_problems import loose_problem, ring, side_by_side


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
    (record,) = cs.compare(problem, method)
    digits = 1e-7 * optimum  # the references in files have no more
    assert record.lower_bound - digits <= optimum <= record.objective + digits
    assert record.objective == pytest.approx(np.linalg.norm(problem.matrix @ record.x) ** 2)
    # A start alone is only near the optimum, and a flat one may wind round a ring.
    if record.status == "certified" or method not in ("spectral", "flat+gauss-newton"):
        assert record.status == "certified" and record.objective - optimum <= record.tolerance
    else:
        assert record.status == "not_certified" and record.objective > optimum + digits


def test_a_loose_relaxation_certifies_no_method():
    records = cs.compare(loose_problem())
    assert tuple(record.method for record in records) == METHODS
    assert {record.status for record in records} == {"not_certified"}
    assert all(record.rank == 2 and "rank 2" in record.reason for record in records[-2:])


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

    monkeypatch.setattr(comparison, "solve_sdp", fail)
    failed, after = cs.compare(ring(5, 1.0)[0], ["sdp", "spectral+newton", "sdp"])
    assert failed.status == "failed" and "gave up" in failed.reason and failed.objective is None
    assert after.status == "certified" and after.reason is None


@pytest.mark.parametrize(
    "options",
    [
        {"methods": ["newton"]},
        {"methods": []},
        {"solver": "ipopt"},
        {"time_limit": -1},
        {"truth": np.ones(4)},
        {"truth": np.full(5, np.nan)},
    ],
)
def test_bad_options_are_refused_before_any_method_runs(options):
    with pytest.raises(cs.InputError):
        cs.compare(loose_problem(), **options, progress=pytest.fail)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("methods", [[], ["spectral"]])
def test_the_plot_takes_zero_gaps_missing_rows_and_any_title(methods, tmp_path):
    problem, truth = cs.PhaseProblem(np.zeros((1, 2))), np.ones(2, complex)
    records = cs.compare(problem, methods, truth=truth) if methods else []
    plot_comparison([*records, comparison.Record("sdp", "skipped")], tmp_path / "a.svg", r"$\no$")
    drawing = (tmp_path / "a.svg").read_text()
    assert "skipped" in drawing and ("RMS angle error" in drawing) == bool(methods)
