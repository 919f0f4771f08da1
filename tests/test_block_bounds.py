"""Independent problems in one slack get the bounds and the refusals that each would get alone."""

import numpy as np
import pytest
import scipy.sparse as sp

from certsync.certificate import Slack, block_bounds, lower_bound
from certsync.linalg.form import HermitianForm
from certsync.linalg.rows import lay_out

N, OFFSET = 7, 5.0


def form(matrices, diagonals):
    """The sum of the squares of the rows of each block, plus its diagonal."""
    matrix = sp.csr_array(sp.block_diag(matrices))
    rows = lay_out(matrix, matrix.indices[matrix.indptr[:-1]])
    return HermitianForm(rows, matrix.data[rows.source], np.ones(rows.count), np.ravel(diagonals))


def slack(blocks, offset):
    matrices, diagonals, premises = zip(*blocks, strict=True)
    size, premise = N * len(blocks), form([np.eye(N)] * len(blocks), premises)
    box = np.full(size, 0.5), np.full(size, 2.0)
    return Slack(form(matrices, diagonals), offset, *box, premise=(premise, None))


@pytest.mark.parametrize("seed", range(6))
def test_each_block_stands_or_falls_alone(seed):
    rng = np.random.default_rng(seed)
    faults = rng.permutation(["none", "none", "indefinite", "premise", "downhill", "flat"])
    points, blocks = np.exp(2j * np.pi * rng.random((len(faults), N))), []
    for fault, x in zip(faults, points, strict=True):
        squares = rng.standard_normal((2 * N, N)) + 1j * rng.standard_normal((2 * N, N))
        squares -= np.outer(squares @ x, x.conj()) / N
        diagonal, premise = np.zeros(N), np.zeros(N)
        if fault == "indefinite":
            diagonal[rng.choice(N, 2, replace=False)] = -100
        elif fault == "premise":
            premise[rng.integers(N)] = -1.001
        elif fault == "downhill":  # definite off the anchor, but negative along x
            diagonal[:] = -0.01
        elif fault == "flat":  # optimal, but others are nearly as good
            squares *= 1e-6
        blocks.append((squares, diagonal, premise))

    offsets = OFFSET + np.arange(len(faults))
    bounds = block_bounds(slack(blocks, offsets), points.ravel(), offsets.tolist())
    for fault, block, x, offset, bound in zip(faults, blocks, points, offsets, bounds, strict=True):
        if fault in ("indefinite", "premise", "flat"):
            assert bound is None or (fault == "flat" and not bound.unique)
        elif fault == "downhill":
            assert bound.value <= offset - 0.01 * N * 2.0**2  # what the point 2x costs
        else:
            alone = lower_bound(slack([block], offset), x, offset, 1e-4)
            assert bound.unique and alone.unique
            assert offset - 1e-9 < bound.value <= offset
            assert bound.rounding == pytest.approx(alone.rounding, rel=0.5)
