"""Dropping and restoring rows of a sparse fit, against dense least squares."""

import numpy as np
import pytest
import scipy.sparse as sp

from certsync.linalg.inverse import covariance
from certsync.linalg.row_updates import RowUpdates


@pytest.mark.parametrize(("accepted", "dtype"), [(1e-6, np.float64), (0.0, np.complex128)])
def test_rows_leave_and_return(accepted, dtype):
    rng = np.random.default_rng(0)
    # Two blocks, so that the elimination tree is a forest
    blocks = [np.where(rng.random((50, 12)) < 0.2, rng.normal(size=(50, 12)), 0) for _ in range(2)]
    matrix = sp.csr_array(sp.vstack([sp.block_diag(blocks), sp.eye_array(24)]))
    matrix.eliminate_zeros()
    dense, data, kept = matrix.toarray(), rng.normal(size=124), rng.random(124) < 0.9

    def expected():
        form = dense @ np.linalg.solve(dense[kept].T @ dense[kept], dense.T)
        return data - form[:, kept] @ data[kept], form

    spread = covariance(matrix, accepted=accepted).of_rows(kept)
    assert spread.factor.lower.dtype == dtype
    first, form = expected()
    assert spread.redundancy == pytest.approx(1 - form.diagonal())
    updates = RowUpdates(spread.factor, data)
    for k in rng.integers(100, size=30):
        updates.add_weight(k, -1.0 if kept[k] else 1.0)
        kept[k] = not kept[k]
        rows, (residual, form) = rng.choice(124, rng.integers(1, 6), replace=False), expected()
        found = updates.block(rows)
        assert found[0] == pytest.approx(residual[rows])
        assert found[1] == pytest.approx(form[np.ix_(rows, rows)])
    assert spread.residual(data) == pytest.approx(first)
