from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp

from certsync.linalg.arithmetic import PRIME, add_product, reciprocal
from certsync.linalg.inverse import covariance
from certsync.linalg.rank import completing_rows, eliminate, essential_rows, null_vector
from tests.support import mp, precise


def random_matrix(rng, m, n):
    return rng.normal(size=(m, n)) * (rng.random((m, n)) < 2.5 / n)


@pytest.mark.parametrize("decades", [0, 3, 6, 10])
def test_covariance_is_within_its_stated_error(decades):
    rng = np.random.default_rng(decades)
    a = np.vstack([random_matrix(rng, 20, 14), np.eye(14)])
    a[:6] *= 10.0**decades
    found, exact = covariance(sp.csr_array(a)), mp.matrix(precise(a).tolist())
    inverse = (exact.T * exact) ** -1
    projector = np.array((mp.eye(34) - exact * inverse * exact.T).tolist(), dtype=float)
    error = 4 * found.error + 1e-15
    assert error < 1e-5
    np.testing.assert_allclose(found.variance, [float(inverse[i, i]) for i in range(14)], error)
    np.testing.assert_allclose(found.redundancy, projector.diagonal(), rtol=0, atol=error)
    data = rng.normal(size=34)
    np.testing.assert_allclose(found.residual(data), projector @ data, rtol=0, atol=10 * error)


@pytest.mark.parametrize("seed", range(5))
def test_dependent_columns_have_no_covariance(seed):
    a = np.random.default_rng(seed).normal(size=(9, 4))
    assert covariance(sp.csr_array(np.column_stack([a, a[:, 0] - a[:, 2] / 3]))) is None


def test_double_double_against_fractions():
    def exact(z):
        return Fraction(z.real) + Fraction(z.imag)

    rng = np.random.default_rng(0)
    for a, b, c in (rng.normal(size=(300, 3)) * (1 + 5e-17j * rng.random((300, 3)))).tolist():
        miss = exact(add_product(c, a, b)) - (exact(c) + exact(a) * exact(b))
        assert abs(miss) < 1e-31 * (abs(c) + abs(a * b))
        assert abs(exact(reciprocal(a)) * exact(a) - 1) < 2e-31


def test_residues_against_python_integers():
    triples = np.random.default_rng(0).integers(1, PRIME, (300, 3)).tolist()
    for a, b, c in [*triples, (PRIME - 1,) * 3]:
        assert add_product(c, a, b) == (c + a * b) % PRIME
        assert add_product(c, -a, b) == (c - a * b) % PRIME
        assert reciprocal(a) == pow(a, -1, PRIME)


@pytest.mark.parametrize("seed", range(10))
def test_exact_ranks_against_the_svd(seed):
    rng, rank = np.random.default_rng(seed), np.linalg.matrix_rank
    a, more = np.split(np.sign(random_matrix(rng, 60, 20)).astype(np.int64), [18])
    factor = eliminate(sp.csr_array(a % PRIME), sp.csr_array(more % PRIME))
    assert np.count_nonzero(factor.reciprocal_pivots) == rank(a)
    x = null_vector(factor)
    assert not (a @ x % PRIME).any()
    assert (x == 0).tolist() == [rank(np.vstack([a, unit])) == rank(a) for unit in np.eye(20)]
    assert essential_rows(factor).tolist() == [
        rank(np.delete(a, k, 0)) < rank(a) for k in range(18)
    ]
    ranks = [rank(np.vstack([a, more[:k]])) for k in range(len(more) + 1)]
    assert (completing_rows(factor, sp.csr_array(more % PRIME)) == np.diff(ranks)).all()
