import pickle
from dataclasses import replace

import matplotlib as mpl
import numpy as np
import pytest
from matplotlib.figure import Figure

import certsync as cs
from certsync.study import plot_estimate, plot_series
from tests.support import DATA


@pytest.fixture(scope="module")
def outcomes():
    """Four snapshots, of which the second has a gross error and the third cannot be read."""
    network = cs.load_network("case14")
    truth = cs.power_flow(network)
    meters = [cs.simulate(network, truth, "all", sigma_vm=0.004, seed=seed) for seed in range(4)]
    meters[1] = replace(meters[1], value=meters[1].value + (np.arange(len(meters[1])) == 30))
    snapshots = [cs.Snapshot(f"${k}:00$", one) for k, one in enumerate(meters)]
    snapshots[2] = cs.Snapshot("late", None, cs.InputError("a bad row"))
    return cs.estimate_series(network, snapshots)


def texts(labels):
    return [label.get_text() for label in labels]


def test_it_draws_each_snapshot_in_its_place(outcomes):
    before = dict(mpl.rcParams.copy().items())
    size, fit, verdicts = plot_series(iter(outcomes), buses=[14]).axes
    assert dict(mpl.rcParams.copy().items()) == before
    expected = [abs(one.estimate.voltage[13]) if one.estimate else np.nan for one in outcomes]
    np.testing.assert_array_equal(size.lines[0].get_ydata(), expected)
    np.testing.assert_array_equal(fit.lines[0].get_ydata(), outcomes.to_frame().objective)
    assert fit.lines[1].get_xdata().tolist() == [1]
    assert texts(verdicts.get_yticklabels()) == ["certified (3)", "no estimate (1)"]
    assert texts(verdicts.get_xticklabels())[1:3] == [r"\$1:00\$", "late"]


def test_it_takes_the_place_of_the_users_axes(outcomes):
    canvas = Figure()
    left, right = canvas.subplots(1, 2)
    assert plot_series(outcomes[2:3], ax=right) is canvas
    assert left in canvas.axes and right not in canvas.axes


def test_edited_voltages_are_drawn_without_their_old_verdict(outcomes):
    first = pickle.loads(pickle.dumps(outcomes[0]))
    result = first.estimate
    result.voltage[3] *= 0.5
    assert texts(plot_series([first]).axes[2].get_yticklabels()) == ["edited (1)"]
    title = plot_estimate(result.network, result.measurements, result).get_suptitle()
    assert "edited" in title and "certified" not in title


def test_what_cannot_be_drawn_is_refused(outcomes):
    with pytest.raises(cs.InputError, match="case14 has no bus 15"):
        plot_series(outcomes, buses=[15])
    with pytest.raises(cs.InputError, match="no snapshots"):
        plot_series([])


def test_the_command_draws_what_python_draws(run, tmp_path):
    case, table = DATA / "field/square.m", DATA / "field/square_two_times.csv"
    assert run("estimate", case, table, "--plot", tmp_path / "command.png")[0] == 0
    network = cs.load_network(case)
    plot_series(
        cs.estimate_series(network, cs.read_snapshots(table, network)), tmp_path / "own.png"
    )
    assert (tmp_path / "command.png").read_bytes() == (tmp_path / "own.png").read_bytes()


def test_without_chosen_buses_a_larger_grid_shows_its_median(outcomes):
    (line,) = plot_series(outcomes).axes[0].lines
    assert line.get_ydata()[0] == np.median(abs(outcomes[0].estimate.voltage))
