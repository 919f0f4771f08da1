from dataclasses import replace

import numpy as np
import pytest
from matplotlib.figure import Figure

import certsync as cs
from certsync.study.plots.estimate import plot_estimate
from tests.support import load, simulated

pytestmark = pytest.mark.filterwarnings("error")


@pytest.fixture
def draw(monkeypatch, tmp_path):
    """Plot for real, and return the figure that was saved."""
    saved, save = [], Figure.savefig
    monkeypatch.setattr(
        Figure, "savefig", lambda self, *a, **k: (saved.append(self), save(self, *a, **k))
    )

    def draw(network, meters, result):
        plot_estimate(network, meters, result, tmp_path / "figure.svg")
        assert "<svg" in (tmp_path / "figure.svg").read_text()
        return saved[-1]

    return draw


def test_the_panels_show_the_estimate(draw):
    network, meters = load("awkward.m", "awkward_one_bad_meter.csv")
    result = cs.estimate(network, meters, remove_bad_data=True)
    size, angle, residuals, convergence = draw(network, meters, result).axes
    shown = size.lines[0].get_ydata() * np.exp(1j * np.radians(angle.lines[0].get_ydata()))
    np.testing.assert_allclose(shown, result.voltage)
    assert [label.get_text() for label in size.get_xticklabels()] == ["30", "10", "20", "7"]
    lines = {line.get_label(): line.get_xydata() for line in residuals.lines}
    ((position, height),) = lines["removed"]
    assert position == result.removed[0] + 1 and height > 20
    kept = np.vstack([lines[kind] for kind in ("vm", "P", "Q")])
    assert len(kept) == len(meters) - 1 and np.abs(kept[:, 1]).max() < 3
    assert convergence.lines[0].get_ydata()[-1] <= result.certificate.tolerance


def test_phasors_about_half_a_turn_with_zero_injections(draw):
    network, _, truth = simulated("case30")
    meters = cs.simulate(network, -truth * np.exp(0.03j), "pmu")
    meters = meters.select(meters.sigma > 0)
    result = cs.estimate(network, meters, zero_injections=True)
    _, angle, residuals, _ = draw(network, meters, result).axes
    estimate, (bus, reading) = angle.lines[0].get_ydata(), angle.lines[1].get_data()
    assert np.ptp(estimate) < 10 and np.abs(estimate[bus.astype(int) - 1] - reading).max() < 0.3
    lines = {line.get_label(): line.get_xydata() for line in residuals.lines}
    position, shown = np.vstack([lines[kind] for kind in ("vm", "P", "Q", "va", "i", "ia")]).T
    expected = cs.normalized_residuals(network, meters, result.voltage, zero_injections=True)
    np.testing.assert_allclose(shown, expected[position.astype(int) - 1])


def test_an_exact_fit_of_two_buses_with_a_name_like_mathematics(draw):
    network, meters = load("two_bus.m", "two_bus_twin_minima.csv")
    figure = draw(replace(network, name=r"$\nonsense$"), meters, cs.estimate(network, meters))
    assert "chi-square test not possible" in figure.get_suptitle()
    assert figure.axes[2].texts[0].get_text() == "no meter can be checked"


def test_an_uncertified_state_with_a_singular_jacobian(draw):
    network, meters = load("two_bus.m", "two_bus_twin_minima.csv")
    result = cs.estimate(network, meters)
    verdict = replace(result.certificate, status=cs.Status.NOT_CERTIFIED, lower_bound=-np.inf)
    state = {"voltage": np.array([1, -1j]), "_checksum": None}  # a new result, not an edited one
    result = replace(result, certificate=verdict, history=(), **state)
    figure = draw(network, meters, result)
    assert "not certified" in figure.get_suptitle()
    assert figure.axes[2].get_ylabel() == "residual / sigma"


def test_the_title_names_a_range_of_angles(draw):
    network, meters = load("ring.m", "ring.csv")
    result = cs.estimate(network, meters, tests=["sector"], angle_range_degree=20)
    title = draw(network, meters, result).get_suptitle()
    assert "certified for branch angles within 20 degrees" in title
