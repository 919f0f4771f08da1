from functools import partial

import numpy as np
import pandas as pd
import pytest
from scipy.stats import binomtest, multinomial, ttest_rel

import certsync as cs
from certsync import study
from certsync.study import medians, paired_differences, shares

sweep = partial(study.sweep, workers=1, progress=False)


def test_shares_have_wilsons_interval_and_count_what_is_missing():
    outcomes = {"b": [False] * 10, None: [True] * 7 + [False] * 13 + [None] * 3, "a": [True] * 9}
    rows = [(kind, value) for kind, values in outcomes.items() for value in values]
    table = pd.DataFrame([*rows, ("lost", None)], columns=["kind", "ok"], index=[0] * 43)
    summary = shares(table, "ok", "kind", confidence=0.9)
    assert summary.kind.fillna("none").tolist() == ["b", "none", "a", "lost"]
    assert (summary.trials.tolist(), summary.ok_missing.tolist()) == ([10, 23, 9, 1], [0, 3, 0, 1])
    ends = summary[["ok", "ok_low", "ok_high"]].to_numpy()
    for found, (passed, count) in zip(ends, [(0, 10), (7, 20), (9, 9)], strict=False):
        expected = binomtest(passed, count).proportion_ci(0.9, "wilson")
        np.testing.assert_allclose(found, [passed / count, *expected], atol=1e-14)
    assert np.isnan(ends[3]).all()
    assert shares(table, "ok").ok.tolist() == [16 / 39]


def test_medians_merge_with_shares():
    table = pd.DataFrame({"k": [2, 1] * 5, "t": np.arange(10.0), "ok": np.arange(10) > 2})
    summary = shares(table, "ok", "k").merge(medians(table, "t", "k"))
    expected = [[2, 0.6, 4, 2, 6], [1, 0.8, 5, 3, 7]]
    np.testing.assert_allclose(summary[["k", "ok", "t", "t_low", "t_high"]], expected)


def error(rng, size, method):
    return {"error": size * rng.normal() + {"old": 0, "new": 1, None: 2}[method] * rng.random()}


GRID = {"size": [1, 100], "method": ["old", "new", None]}


def test_paired_differences_have_students_interval():
    table = sweep(error, GRID, repeats=8, paired="method")
    table.loc[0, "error"] = np.nan
    summary = paired_differences(
        table.sample(frac=1, random_state=0), "error", "method", "old", "size"
    )
    assert len(summary) == 4
    old, new = table.error.to_numpy().reshape(2, 3, 8)[0, :2, 1:]
    (row,) = summary.query("size == 1 and method == 'new'").itertuples()
    assert (row.pairs, row.higher, row.lower) == (7, 7, 0)
    expected = (new - old).mean(), *ttest_rel(new, old).confidence_interval()
    assert (row.error, row.error_low, row.error_high) == pytest.approx(expected)
    assert (paired_differences(table, "error", "method", None).error < 0).all()


def test_trials_that_were_not_paired_are_pointed_out():
    with pytest.warns(cs.CertsyncWarning, match="paired='method'"):
        paired_differences(sweep(error, GRID, repeats=2), "error", "method", "old")


def test_the_interval_for_paired_shares_covers_the_truth():
    """By exact enumeration of the outcomes of 15 pairs, also where differences are rare."""
    n = 15
    counts = [(up, down, n - up - down) for up in range(n + 1) for down in range(n + 1 - up)]
    rows = [
        (outcome, pair, method, passed)
        for outcome, (up, down, _) in enumerate(counts)
        for pair in range(n)
        for method, passed in (("new", pair < up), ("old", up <= pair < up + down))
    ]
    table = pd.DataFrame(rows, columns=["outcome", "pair", "method", "ok"])
    summary = paired_differences(table, "ok", "method", "old", "outcome", on="pair")
    np.testing.assert_allclose(summary.ok, [(up - down) / n for up, down, _ in counts])
    for up, down in (0.05, 0.0), (0.2, 0.1), (0.4, 0.4), (0.7, 0.05):
        covers = (summary.ok_low <= up - down) & (up - down <= summary.ok_high)
        assert multinomial.pmf(counts, n, [up, down, 1 - up - down])[covers].sum() > 0.93
    assert (summary.ok_high - summary.ok_low).max() < 1  # of the 2 that cover anything


def test_summaries_that_would_mislead_are_refused():
    table = pd.DataFrame({"k": [1, 1, 2], "method": ["a", "a", "b"], "t": [0.5, 1, 1]})
    for message, summarize in {
        "must hold True and False": lambda: shares(table, "t"),
        "no column 'kk'; it has k, method, t": lambda: medians(table, "t", "kk"),
        "confidence must": lambda: shares(table, "t", confidence=95),
        "tail must": lambda: medians(table, "t", tail=0.75),
        "two columns named 't'": lambda: medians(table, "t", "t"),
        "several rows": lambda: paired_differences(table, "t", "method", "a", on="k"),
        "leave it out": lambda: paired_differences(table, "t", "method", "a", "method", on="k"),
        "the value 'c'": lambda: paired_differences(table[1:], "t", "method", "c", on="k"),
    }.items():
        with pytest.raises(cs.InputError, match=message):
            summarize()
