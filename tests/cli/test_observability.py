import json

from tests.support import DATA

BLIND = DATA / "three_bus.m", DATA / "three_bus_unobservable.csv"


def test_estimate_names_the_bus_that_it_cannot_see(run):
    status, out, err = run("estimate", *BLIND)
    assert (status, out) == (3, "") and "at bus 3" in err


def test_the_summary_says_what_to_add(run):
    status, out, _ = run("observability", *BLIND)
    assert status == 3
    assert "bus 3 cannot be estimated" in out and "voltage magnitude at bus 3" in out


def test_the_missing_rows_mend_the_table(run, tmp_path):
    report = json.loads(run("observability", *BLIND, "--json")[1])
    assert not report["observable"]
    assert (report["islands"], report["unobservable_buses"]) == ([[1, 2], [3]], [3])
    rows = [",".join(str(cell or "") for cell in row.values()) for row in report["missing"]]
    table = tmp_path / "mended.csv"
    table.write_text(BLIND[1].read_text() + "".join(f"{row},1,0.1\n" for row in rows))

    status, out, _ = run("observability", BLIND[0], table, "--json")
    mended = json.loads(out)
    assert status == 0 and mended["observable"] and mended["missing"] == []
    assert [row["line"] for row in mended["critical"]] == [8, 9]
    assert mended["margins"]["observability"] > 0


def test_long_lists_are_cut_short(run, tmp_path):
    table = tmp_path / "one.csv"
    table.write_text("kind,bus,branch,side,value,sigma\nvm,1,,,1,0.01\n")
    status, out, _ = run("observability", "case118", table)
    assert status == 3 and len(out.splitlines()) < 40
    assert f"--json or to_frame() lists all {2 * 118 - 2}" in out
