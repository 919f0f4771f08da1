"""A step of dual ascent closes a near miss, and its bound is still a bound."""

import numpy as np
import pytest

import certsync as cs
from tests.estimation.metering import grid


@pytest.mark.parametrize(("sigma_power", "sigma_vm"), [(0.26, 0.0), (0.2, 0.004)])
def test_a_near_miss_is_certified_within_the_tolerance_that_it_needs(sigma_power, sigma_vm):
    ladder = [(k, k + 1, 0.01, 0.1) for k in range(1, 60)]
    network = grid(60, ladder + [(k, k + 3, 0.01, 0.1) for k in range(1, 57, 2)])
    meters = cs.simulate(network, np.ones(60), "bus", sigma_power, sigma_vm, seed=31)
    strict = cs.estimate(network, meters, tolerance=1e-6).certificate
    result = cs.estimate(network, meters, tolerance=0.2, prove=True)
    assert not strict.certified and strict.gap > 0.2 and result.certificate.proved

    (evidence,) = result.evidence
    lowest = np.linalg.eigvalsh(evidence.matrix.toarray())[0]
    assert evidence.offset + 60 * min(lowest, 0) >= result.objective - 0.2
    if not sigma_vm:  # no multipliers can do better than the relaxation's own
        relaxed = cs.solve_staircase(cs.angle_problem(network, meters))
        assert result.certificate.lower_bound <= relaxed.certificate.lower_bound + 1e-4
