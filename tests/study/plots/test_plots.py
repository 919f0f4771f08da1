from concurrent.futures import ThreadPoolExecutor
from threading import Event

import matplotlib as mpl
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import certsync as cs
from certsync.study import figure, plot_comparison, plot_estimate, plot_heatmap, plot_profile
from certsync.study.plots.style import literal
from tests.support import simulated


def test_a_figure_is_the_same_file_each_time_and_leaves_no_state(tmp_path):
    before, contents = mpl.rcParams["font.size"], []
    files = [tmp_path / f"a.{suffix}" for suffix in ("pdf", "png", "svg")]
    for _ in range(2):
        with figure(*files) as ax:
            ax.plot([1, 2])
            ax.set_title(literal("$\\no{such$ macro\0"))
        contents.append([file.read_bytes() for file in files])
    assert contents[0] == contents[1]
    assert [content[:4] for content in contents[0]] == [b"%PDF", b"\x89PNG", b"<?xm"]
    assert mpl.rcParams["font.size"] == before


def test_a_failure_keeps_the_old_file(tmp_path):
    (file := tmp_path / "a.png").write_text("old")
    with pytest.raises(ValueError, match="such"), figure(file) as ax:
        ax.set_title("$\\no{such$")
    with pytest.raises(cs.InputError, match="must end in"), figure(file, tmp_path / "a.doc"):
        pass
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_threads_that_leave_in_the_order_they_came_restore_the_users_settings():
    before, first_in, second_in, first_out = dict(mpl.rcParams.copy()), Event(), Event(), Event()

    def first():
        with figure():
            first_in.set()
            assert second_in.wait(60)
        first_out.set()

    def second():
        assert first_in.wait(60)
        with figure() as ax:
            second_in.set()
            assert first_out.wait(60)
            return ax.text(0, 0, "still in our style").get_size()

    with ThreadPoolExecutor(2) as pool:
        assert [job.result() for job in [pool.submit(first), pool.submit(second)]] == [None, 8]
    assert dict(mpl.rcParams.copy()) == before


def test_a_setting_that_the_user_changes_meanwhile_stays():
    with mpl.rc_context({"lines.linewidth": 4}):
        with figure():
            mpl.rcParams.update({"font.size": 21, "axes.facecolor": "red"})
        names = "font.size", "axes.facecolor", "lines.linewidth"
        assert [mpl.rcParams[name] for name in names] == [21, "red", 4]


@pytest.fixture(scope="module")
def plots():
    network, meters, _ = simulated("case9")
    result, records = cs.estimate(network, meters), cs.compare((network, meters), ["spectral"])
    table = pd.DataFrame({"a": [1, 1, 2, 2], "b": ["x", "y"] * 2, "cost": [1.0, 2, 4, 3]})
    return [
        lambda **where: plot_estimate(network, meters, result, **where),
        lambda **where: plot_comparison(records, **where),
        lambda **where: plot_heatmap(table, "cost", "a", "b", **where),
        lambda **where: plot_profile(table, "cost", "b", on="a", **where),
    ]


def test_every_plot_in_threads_gives_its_figure_and_leaves_no_state(plots):
    before = dict(mpl.rcParams.copy())
    with ThreadPoolExecutor(4) as pool:
        figures = list(pool.map(lambda plot: plot(), plots))
    assert dict(mpl.rcParams.copy()) == before
    assert [len(canvas.axes) for canvas in figures] == [4, 2, 2, 1]
    assert {canvas.axes[0].get_xticklabels()[0].get_size() for canvas in figures} == {7}
    assert figures[-1]._repr_png_().startswith(b"\x89PNG")


def test_every_plot_draws_on_the_users_axes_in_the_users_style(plots, tmp_path):
    with mpl.rc_context({"font.size": 5.5, "savefig.dpi": 30}):
        canvas = Figure(figsize=(12, 9), layout="constrained")
        *axes, last = canvas.subplots(2, 2).flat
        for plot, ax in zip(plots, axes, strict=False):
            assert plot(ax=ax) is canvas
        assert plots[-1](ax=last, path=tmp_path / "all.png") is canvas
    assert (tmp_path / "all.png").exists() and len(last.lines) == 2
    assert {ax.xaxis.label.get_size() for ax in canvas.axes} == {5.5}
    corners = np.array([ax.bbox.min / canvas.bbox.max for ax in canvas.subfigs[0].axes])
    assert len(corners) == 4 and (corners[:, 0] < 0.5).all() and (corners[:, 1] > 0.5).all()
    with pytest.raises(cs.InputError, match="Axes"):
        plots[2](ax=canvas)
