from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

import certsync as cs
from certsync import study
from certsync.study import plot_heatmap, plot_profile

pytestmark = pytest.mark.filterwarnings("error")


def test_a_heat_map_shows_the_share_in_each_cell():
    table = pd.DataFrame(
        [
            (10.0, "z", True),
            (10.0, "z", False),
            (10.0, "z", None),
            (0.1 + 0.2, "z", True),
            (2.0, r"$\no$", False),
            (10.0, r"$\no$", None),
        ],
        columns=["noise", "kind", "passed"],
    )
    ax = plot_heatmap(table, "passed", "noise", "kind").axes[0]
    mesh = ax.collections[0]
    cells = mesh.get_array().filled(np.nan)
    np.testing.assert_array_equal(cells, [[1, np.nan, 0.5], [np.nan, 0, np.nan]])
    assert mesh.get_clim() == (0, 1)
    assert [label.get_text() for label in ax.get_xticklabels()] == ["0.3", "2", "10"]
    assert [label.get_text() for label in ax.get_yticklabels()] == ["z", r"\$\no\$"]
    written = {text.get_position(): (text.get_text(), text.get_color()) for text in ax.texts}
    assert written == {(0, 0): ("100", "black"), (2, 0): ("50", "white"), (1, 1): ("0", "white")}


def test_close_settings_get_labels_that_differ():
    table = pd.DataFrame({"x": [1.0001, 1.0002], "y": 1500, "value": [3.0, 4.0]})
    ax = plot_heatmap(table, "value", "x", "y", colorbar=False, vmax=9).axes[0]
    labels = [label.get_text() for label in [*ax.get_xticklabels(), *ax.get_yticklabels()]]
    assert labels == ["1.0001", "1.0002", "1500"] and ax.collections[0].get_clim() == (3, 9)


def test_a_profile_counts_the_problems_that_nobody_solved():
    rows = [
        (0, "_a", 1.0, True),
        (0, "b", 3.0, True),
        (1, "_a", 8.0, True),
        (1, "b", 2.0, True),
        (2, "_a", 5.0, True),
        (2, "b", 0.1, False),  # quick, and wrong
        (3, None, None, None),  # a failed trial
    ]
    table = pd.DataFrame(rows, columns=["problem", "method", "seconds", "right"])
    ax = plot_profile(table, "seconds", "method", solved="right", on="problem").axes[0]
    assert [text.get_text() for text in ax.get_legend().get_texts()] == ["_a", "b"]
    assert [line.get_xydata().tolist() for line in ax.lines] == [
        [[1, 0.5], [4, 0.75], [6, 0.75]],
        [[1, 0.25], [3, 0.5], [6, 0.5]],
    ]


def test_tables_that_cannot_be_drawn_are_refused():
    table = pd.DataFrame({"a": [1, 2], "b": "x", "cost": [0.0, 1.0]})
    for message, plot in {
        "no column 'c'": lambda: plot_heatmap(table, "c", "a", "b"),
        "must hold numbers": lambda: plot_heatmap(table, "b", "a", "cost"),
        "no rows": lambda: plot_heatmap(table[:0], "cost", "a", "b"),
        "must be positive": lambda: plot_profile(table, "cost", "b", on="a"),
        "give `on`": lambda: plot_profile(table, "a", "b"),
    }.items():
        with pytest.raises(cs.InputError, match=message):
            plot()


@pytest.mark.parametrize(("width", "roomy"), [(1.6, False), (7, True)])
def test_a_heat_map_shows_only_the_numbers_and_labels_that_fit(width, roomy, tmp_path):
    table = pd.DataFrame({"x": np.arange(10) / 8, "y": 1, "value": 777.0})
    with study.figure(tmp_path / "map.svg", width=width) as ax:
        plot_heatmap(table, "value", "x", "y", ax=ax, colorbar=False)
    boxes = [label.get_window_extent() for label in ax.get_xticklabels()]
    assert all(left.x1 < right.x0 for left, right in pairwise(boxes))
    assert (len(boxes) == 10) == roomy == ("<!-- 777 -->" in (tmp_path / "map.svg").read_text())


def test_a_keyword_that_pcolormesh_lacks_is_named():
    with pytest.raises(cs.InputError, match="title"):
        plot_heatmap(pd.DataFrame({"x": [1], "y": 1, "value": 2}), "value", "x", "y", title="A")
