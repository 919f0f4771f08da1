import numpy as np
import pandas as pd
import pytest

import certsync as cs
from certsync.study import latex_table


def test_numbers_and_intervals(tmp_path):
    table = pd.DataFrame(
        {
            "n": [12345, -3],
            "ok": [0.85, np.nan],
            "ok_low": [0.64, np.nan],
            "ok_high": [0.95, np.nan],
            "gap": [-1.234e-7, np.inf],
            "tight": pd.array([True, None]),
        },
        index=pd.Index(["case9", "case14"], name="case"),
    )
    text = latex_table(
        table, tmp_path / "a.tex", headings={"gap": r"$\delta$"}, formats={"ok": ".0%"}
    )
    assert text == (tmp_path / "a.tex").read_text()
    assert text.splitlines() == [
        r"\begin{tabular}{lrrrl}",
        r"\hline",
        r"case & n & ok & $\delta$ & tight \\",
        r"\hline",
        r"case9 & 12345 & 85\% [64\%, 95\%] & $-1.23 \times 10^{-7}$ & yes \\",
        r"case14 & $-$3 & -- & $\infty$ & -- \\",
        r"\hline",
        r"\end{tabular}",
    ]


@pytest.mark.parametrize(
    ("text", "escaped"),
    [
        (r"\input{a}", r"\textbackslash{}input\{a\}"),
        ("50% of R&D_1 #2 $", r"50\% of R\&D\_1 \#2 \$"),
        ("^^5c~", r"\textasciicircum{}\textasciicircum{}5c\textasciitilde{}"),
        ("[1cm] *", "{[}1cm] {*}"),
        ("a\n\n--b<", r"a  -{}-b\textless{}"),
        ("1e5", "1e5"),
    ],
)
def test_text_stays_text_in_cells_and_headings(text, escaped):
    lines = latex_table(pd.DataFrame({text: [text]})).splitlines()
    assert lines[2] == lines[4] == escaped + r" \\"


@pytest.mark.parametrize(
    "options", [{"headings": {"b": "B"}}, {"formats": {"b": "g"}}, {"formats": "d"}]
)
def test_options_that_do_not_fit_are_refused(options):
    with pytest.raises(cs.InputError):
        latex_table(pd.DataFrame({"a": [0.5]}), **options)
