"""A copied, unpickled or edited object gives results on its own numbers, or refuses the edit."""

import copy
import pickle
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

import certsync as cs
from certsync.study import solved_case
from tests.support import DATA, simulated

COPIES = {
    "itself": lambda record: record,
    "copy": copy.copy,
    "deepcopy": copy.deepcopy,
    "pickle": lambda record: pickle.loads(pickle.dumps(record)),
    "replace": replace,
}
EDITS = {
    "scale the entries": lambda m: m.data.__imul__(2),
    "scale the matrix": lambda m: m.__imul__(2),
    "replace the entries": lambda m: setattr(m, "data", 2 * m.data),
    "unlock the entries": lambda m: m.data.setflags(write=True),
    "move an entry": lambda m: m.indices.__setitem__(0, 2),
    "set an entry": lambda m: m.__setitem__((0, 0), 5),
    "add an entry": lambda m: m.__setitem__((0, 2), 5),
    "set the diagonal": lambda m: m.setdiag(7),
    "resize": lambda m: m.resize(2, 2),
}
RING = np.array([[1, -1, 0], [0, 1, -1], [-1j, 0, 1]])


def solved(problem):
    return cs.certify(problem, cs.refine(problem, cs.spectral_init(problem)).x)


@pytest.mark.filterwarnings("ignore::scipy.sparse.SparseEfficiencyWarning")
@pytest.mark.parametrize("how", COPIES)
def test_a_used_problem_and_its_copies_refuse_every_edit(how):
    problem = cs.PhaseProblem(RING, hubs=[0, 1, 2])
    before = solved(problem)
    other = COPIES[how](problem)
    for edit in EDITS.values():
        with pytest.raises(ValueError, match=r"(?i)read-only|writeable"):
            edit(other.matrix)
    with pytest.raises(ValueError, match="read-only"):
        other.hubs[0] = 1
    assert np.array_equal(other.matrix.toarray(), RING)
    assert solved(other) == before


@pytest.mark.parametrize("convert", [np.array, sp.csr_array, sp.coo_array])
def test_a_problem_does_not_follow_the_arrays_that_it_was_made_from(convert):
    given, hubs = convert(RING), np.arange(3)
    problem = cs.PhaseProblem(given, hubs=hubs)
    given *= 2
    hubs[:] = 0
    assert solved(problem) == solved(cs.PhaseProblem(RING, hubs=np.arange(3)))


def test_a_replaced_matrix_is_the_one_that_is_solved():
    problem = cs.PhaseProblem(RING)
    before = solved(problem)
    after = solved(replace(problem, matrix=2 * problem.matrix))
    assert after.lower_bound == pytest.approx(4 * before.lower_bound)


def test_what_is_made_from_a_read_only_matrix_is_an_ordinary_one():
    matrix = cs.PhaseProblem(RING).matrix
    matrix.check_format()
    for made in (matrix.copy(), copy.copy(matrix), copy.deepcopy(matrix), 1 * matrix, matrix[:3]):
        assert type(made) is sp.csr_array
        made.data *= 2
        assert np.array_equal(made.toarray(), 2 * RING)
    assert np.array_equal(matrix.toarray(), RING)


@pytest.fixture(scope="module")
def grid():
    return simulated("case14", meters="all", sigma_vm=0.004)[:2]


@pytest.mark.parametrize("how", COPIES)
def test_an_edited_result_is_judged_on_its_own_voltages(grid, how, tmp_path):
    result = COPIES[how](cs.estimate(*grid))
    cs.write_proof(tmp_path / "honest.json", grid, result)
    lowest, before = result.minima[0].voltage.copy(), cs.meter_estimates(*grid, result).estimate
    result.voltage[:] *= 1.1
    with pytest.raises(cs.SolverError, match="does not meet the point's objective"):
        cs.write_proof(tmp_path / "edited.json", grid, result)
    degree = np.where(grid[1].kind == 0, 1, 2)  # of a magnitude and of a power, in the voltages
    assert cs.meter_estimates(*grid, result).estimate == pytest.approx(before * 1.1**degree)
    assert np.array_equal(result.minima[0].voltage, lowest)


@pytest.mark.parametrize("how", ["itself", "copy", "deepcopy", "pickle"])
def test_a_used_estimator_that_is_given_another_network_uses_that_one(grid, how):
    network, meters = grid
    estimator = cs.Estimator(network, prove=True)
    first = estimator.estimate(meters)
    halved = {name: getattr(network, name) / 2 for name in ("y_ff", "y_ft", "y_tf", "y_tt")}
    estimator = COPIES[how](estimator)
    estimator.network = replace(network, **halved)
    expected = cs.estimate(estimator.network, meters).objective
    assert abs(expected - first.objective) > 1
    assert estimator.estimate(meters).objective == pytest.approx(expected)


def test_an_estimator_does_not_follow_the_lists_that_it_was_given(grid):
    limits = [0.9, 1.03]
    estimator = cs.Estimator(grid[0], vm_range=limits)
    limits[1] = 1.2
    result = estimator.estimate(grid[1])
    assert np.abs(result.voltage).max() == pytest.approx(1.03)


def test_a_relaxation_shares_no_array_with_its_point():
    result = cs.solve_staircase(cs.PhaseProblem(RING))
    result.x[:] = 0
    assert np.abs(result.factor) == pytest.approx(1)


def test_a_solved_case_is_read_again_once_its_file_has_changed(tmp_path):
    text, path = (DATA / "verdicts/four.m").read_text(), tmp_path / "case.m"
    path.write_text(text)
    network, before = solved_case(str(path))
    assert solved_case(str(path))[0] is network
    path.write_text(text.replace("1 4 0 0.5 ", "1 4 0 0.25 "))
    assert abs(np.angle(solved_case(str(path))[1][3])) < 0.6 * abs(np.angle(before[3]))
