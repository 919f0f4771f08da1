"""No step cuts off a state under the threshold, however poor the multipliers that it is given."""

from collections import Counter
from itertools import islice

import numpy as np
import pytest
from scipy.linalg.lapack import dorgqr

from certsync.estimation.bounds.boxes import multipliers
from experiments.soundness.steps import LOST, trials


def outcomes(boxes):
    return sum((counts for _, counts in islice(trials(), boxes)), Counter())


@pytest.mark.slow
def test_tiny_boxes_keep_the_known_state():
    total = outcomes(1000)
    assert total[LOST] == 0 and total["narrowed by half or more"] > 500
    assert min(total[name] for name in total if name.startswith("with")) >= 50 and len(total) == 6


def test_what_the_multipliers_miss_their_target_by_is_charged(monkeypatch):
    """Without the charge for A'λ, errors like these cut the state off in most boxes."""
    rng = np.random.default_rng(0)

    def inexact(*factors):
        q = dorgqr(*factors)[0]
        return (q * (1 + 10 ** rng.uniform(-6, -1) * rng.normal(size=q.shape)),)

    monkeypatch.setattr(multipliers, "dorgqr", inexact)
    assert outcomes(300)[LOST] == 0


@pytest.mark.parametrize("junk", [np.nan, np.inf, 1e200])
def test_multipliers_that_are_no_numbers_discard_nothing(monkeypatch, junk):
    monkeypatch.setattr(multipliers, "dorgqr", lambda a, _: (np.full(a.shape, junk),))
    assert outcomes(50)[LOST] == 0
