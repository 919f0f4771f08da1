from dataclasses import replace

import numpy as np
import pytest

import certsync as cs
from certsync.linalg.dense import DenseForm
from experiments.soundness import allowance, verdicts
from experiments.soundness.matrices import DENSE_FAMILIES, HELD_DENSE, draw_matrix, examine_matrix

pytestmark = pytest.mark.skipif(
    np.finfo(np.longdouble).eps > 1e-18, reason="the oracles need an extended precision"
)


@pytest.mark.parametrize("seed", range(len(DENSE_FAMILIES)))
def test_each_dense_family_is_held_dense_and_has_no_fault(seed):
    count, evidence = examine_matrix(draw_matrix(seed + 10, dense=True)[0], seed + 10, starts=1)
    assert count[HELD_DENSE] == 1 and count["bounds checked"] > 10 and not evidence


def test_a_bound_that_is_too_high_in_its_thirteenth_digit_is_caught(monkeypatch):
    def certify(problem, x, **options):
        verdict = real(problem, x, **options)
        return replace(verdict, lower_bound=verdict.lower_bound * (1 + 1e-13))

    real, h = cs.certify, draw_matrix(4, dense=True)[0]
    monkeypatch.setattr(cs, "certify", certify)
    assert set(examine_matrix(h + 1e6 * abs(h).max() * np.eye(len(h)), 4, 1)[1]) == {
        verdicts.FALSE_BOUND
    }


def test_blocked_lapack_stays_within_the_allowance_but_not_within_a_far_smaller_one(monkeypatch):
    assert allowance.main([300]) == 0
    full = DenseForm.rounding.func
    monkeypatch.setattr(DenseForm, "rounding", property(lambda form: full(form) / 1000))
    assert allowance.main([64]) == 1
