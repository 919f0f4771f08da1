"""Current meters that cannot tell all: the best fit is still found, and the doubt is stated."""

import numpy as np
import pytest
from scipy.optimize import least_squares

import certsync as cs
from certsync.grid.measurements import VM, P, Q
from tests.estimation.metering import IA, IM, VA, grid, place, read, with_meter
from tests.support import simulated

NETWORK = grid(3, [(1, 2, 0.01, 0.1), (2, 3, 0.02, 0.1)])
LOADED = np.array([1, 0.97 - 0.06j, 0.95 - 0.09j]) * np.exp(0.4j)
IDLE = LOADED[[0, 1, 1]]


def minima(meters, starts=8):
    """(objective, state) from a dense solver at several starts, the lowest first."""

    def residuals(x):
        error = read(NETWORK, meters.kind, meters.site, x.view(complex)) - meters.value
        wraps = np.isin(meters.kind, [VA, IA])
        return np.where(wraps, np.angle(np.exp(1j * error)), error) / meters.sigma

    rng = np.random.default_rng(0)
    runs = [
        least_squares(residuals, IDLE.view(float) + 0.03 * rng.normal(size=6), method="lm")
        for _ in range(starts)
    ]
    return sorted(((2 * run.cost, run.x.view(complex)) for run in runs), key=lambda pair: pair[0])


def noisy(kind, site, truth, seed=0):
    return place(NETWORK, kind, site, truth, 0.003, np.random.default_rng(seed))


def test_a_current_without_direction_has_a_twin_and_is_named():
    meters = noisy([VM, VM, P, Q, P, IM], [0, 1, 3, 3, 4, 4], LOADED)
    result, found = cs.estimate(NETWORK, meters), minima(meters)
    best = [abs(state[2]) for value, state in found if value < found[0][0] + 1e-6]
    assert np.ptp(best) > 0.01 and result.objective == pytest.approx(found[0][0], abs=1e-6)
    (warning,) = result.warnings
    assert "at bus 3 is determined only through current magnitudes" in warning
    assert not result.certificate.unique
    assert not cs.estimate(NETWORK, with_meter(meters, VM, 2, abs(LOADED[2]), 0.003)).warnings


def test_current_angles_alone_set_the_frame():
    meters = noisy([VM, P, Q, P, Q, IM, IA], [0, 3, 3, 4, 4, 3, 3], LOADED)
    result, (value, state) = cs.estimate(NETWORK, meters), minima(meters, 2)[0]
    assert result.objective == pytest.approx(value, abs=1e-6)
    np.testing.assert_allclose(result.voltage, state, atol=1e-6)
    (warning,) = result.warnings
    assert "common clock" in warning
    assert not cs.estimate(NETWORK, with_meter(meters, VA, 0, 0.4, 0.003)).warnings


@pytest.mark.parametrize("angle", [-2.5, 0.6])
def test_the_angle_of_a_current_near_zero_is_doubted(angle):
    meters = noisy([VM, VA, P, Q, P, Q], [0, 0, 3, 3, 4, 4], IDLE)
    meters = with_meter(meters, IA, 4, angle, 0.01)
    result = cs.estimate(NETWORK, meters)
    assert result.objective < minima(meters, 2)[0][0] + 1e-3
    assert "near zero at the from end of branch 2, so its angle" in result.warnings[-1]


def test_phasor_units_as_they_are_usually_placed_raise_no_doubt():
    assert not cs.estimate(*simulated("case57", meters="pmu")[:2]).warnings
