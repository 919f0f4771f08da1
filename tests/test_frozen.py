"""A copied, unpickled or edited object gives results on its own numbers, or refuses the edit."""

import copy
import pickle
from dataclasses import replace

import numpy as np
import pytest
import scipy.sparse as sp

import certsync as cs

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
