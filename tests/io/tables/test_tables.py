"""Tables as people save them: each gives the clean file's numbers, or names the cause."""

import datetime
import io
import math
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from certsync.errors import CertsyncWarning, InputError
from certsync.io import limits
from certsync.io.tables import delimited, workbook
from certsync.io.tables import reading as tables
from certsync.io.tables.cells import Notation, whole_number, word
from certsync.io.tables.header import Layout, Units
from certsync.io.tables.writing import write_table

UNITS = Units(other=frozenset(["kW"]))
LAYOUT = Layout(("kind", "value", "sigma"), ("bus", "unit"), ("value", "sigma"), UNITS)
CLEAN = "kind,bus,value,sigma\nvm,1,1.006,0.004\np,20,-1250.5,1\n"
EXPECTED = [("vm", 1, 1.006, 0.004), ("p", 20, -1250.5, 1.0)]
GERMAN = CLEAN.replace(",", ";").replace(".", ",")
ROWS = [["kind", "bus", "value", "sigma"], *map(list, EXPECTED)]


def read(source, **options):
    table = tables.read_table(source, [LAYOUT], **options)
    labels = table.map(lambda k, b: (word(k, "kind"), whole_number(b, "bus")), "kind", "bus")
    return [(*label, v, s) for label, v, s in zip(labels, *table.decimals(), strict=True)]


def saved(tmp_path, content):
    path = tmp_path / "table.csv"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return path


def book(tmp_path, edit=lambda sheet: None, replace=None):
    """A workbook of ROWS. `replace` edits its XML, to give what openpyxl cannot write."""
    path, made = tmp_path / "table.xlsx", openpyxl.Workbook()
    for row in ROWS:
        made.active.append(row)
    edit(made.active)
    made.save(path)
    with zipfile.ZipFile(path) as archive:
        parts = {name: archive.read(name) for name in archive.namelist()}
    for old, new in (replace or {}).items():
        assert any(old in part for part in parts.values())
        parts = {name: part.replace(old, new) for name, part in parts.items()}
    with zipfile.ZipFile(path, "w") as archive:
        for name, part in parts.items():
            archive.writestr(name, part)
    return path


SAVED = {
    "byte-order mark": CLEAN.encode("utf-8-sig"),
    "utf-16 with tabs": CLEAN.replace(",", "\t").encode("utf-16"),
    "code page": ("Zähler Süd\n" + CLEAN).encode("cp1252"),
    "crlf": CLEAN.replace("\n", "\r\n"),
    "cr": CLEAN.replace("\n", "\r"),
    "no final line end": CLEAN.strip(),
    "semicolons": CLEAN.replace(",", ";"),
    "decimal commas": GERMAN,
    "sep line": "sep=;\n" + GERMAN,
    "thousands points": GERMAN.replace("-1250", "-1.250"),
    "thousands spaces": GERMAN.replace("-1250", "-1\u202f250"),
    "thousands commas": CLEAN.replace("-1250.5", '"-1,250.5"'),
    "quoted decimal commas": 'kind,bus,value,sigma\nvm,1,"1,006","0,004"\np,20,"-1250,5",1',
    "letter case and spacing": CLEAN.upper().replace(",", " , "),
    "spaces after quotes": CLEAN.replace("vm,", '"vm" ,'),
    "typographic minus": CLEAN.replace("-", "\u2212"),
    "full-width forms": CLEAN.replace("1.006", "\uff11\uff0e006").replace("vm", "\uff56m"),
    "column order": "sigma,value,bus,kind\n4e-3,+1.006,1.0,vm\n1.,-1.2505E3,020,p",
    "extra columns": ',id,kind,bus,value,sigma,note\n0,#1,vm,1,1.006,.004,"a,\nb"\n'
    "1,#2,p,20,-1250.5,1",
    "empty rows": CLEAN.replace("\n", "\n\n,,,\n  \n"),
    "trailing separators": CLEAN.replace("\n", ",,\n").replace("sigma,,", "sigma"),
    "title": 'Meters; "north, kind of\n\n' + CLEAN,
    "comments": "# " + CLEAN.replace("\np", "\n# checked, twice, by, us, all\np"),
    "repeated header": CLEAN.replace("\np", "\nkind,bus,value,sigma\np"),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("name", SAVED)
def test_text_as_people_save_it(tmp_path, name):
    assert read(saved(tmp_path, SAVED[name])) == EXPECTED


@pytest.mark.parametrize(
    ("content", "line", "cause"),
    [
        ("kind;bus;value;sigma\np;1;1.234;1", 2, "'1.234' could be the decimal 1.234 or .* 1234"),
        ("kind;bus;value;sigma\np;1;1,234;1", 2, "'1,234' could be"),
        ("kind;bus;value;sigma\np;1;2;0,5\np;1;1.234;1", 3, "'1.234' could be"),
        ('kind,bus,value,sigma\np,1,2,0.5\np,1,"1,234",1', 3, "'1,234' could be"),
        ("kind,bus,value,sigma\np,1.000,2,1", 2, "could be 1 or 1000"),
        ("kind,bus,value,sigma\np,1.5,2,1", 2, "not a whole number"),
        ("kind,bus,value,sigma\np,1,50,1,1", 2, "5 cells.*decimal commas"),
        ("kind,bus,value,sigma,note\np,1,50,1,1,", 2, "6 cells.*decimal commas"),
        ("kind,bus,value,sigma,,\np,1,50,1,1,", 2, "decimal commas"),
        (GERMAN.replace("1,006", "01. Mai"), 2, "looks like a date"),
        (GERMAN.replace("1,006", "01.05.2024"), 2, "looks like a date"),
        (CLEAN.replace("0.004", "1%"), 2, "sigma '1%' is not a number"),
        (CLEAN.replace("1.006", "1_006"), 2, "not a number"),
        (CLEAN.replace("1.006", "inf"), 2, "not a number"),
        (CLEAN.replace("1.006", "1e999"), 2, "not a finite number"),
        ("title\n\n" + CLEAN.replace("-1250.5", "#REF!"), 5, "'#REF!' is not a number"),
        ('kind,bus,value,sigma,n\np,1,2,1,"a\nb"\np,1,x,1', 4, "'x' is not a number"),
        ('kind,bus,value,sigma,n\np,1,2,1,"a\np,2,2,1,b', 2, "quotation mark"),
        ('kind,bus,value,sigma,n\np,1,2,1,"\np,2,2,1,"\n', 2, "quotation mark"),
        ('id,kind,bus,value,sigma\nA,p,1,2,1\n",p,2,2,1\n",p,3,2,1\n', 3, "quotation mark"),
        ('kind,bus,id,value,sigma\np,2,",2,1\np,3,",2,1\n', 2, "quotation mark"),
        ("time,kind,bus,value,sigma\n#peak,p,1,50,1,1", 2, "decimal commas"),
        (CLEAN.replace("sigma", "weight"), 1, "no column 'sigma'; it has .*'weight'"),
        (CLEAN.replace("bus", "Value"), 1, "two columns 'value'"),
        (CLEAN.replace("sigma", "sigma,Sigma unit"), 1, "'sigma_unit' would be ignored"),
        ("kind,bus,value,sigma,Einheit\nvm,1,1,1,pu\np,1,2,1,kW", 3, "'einheit' holds 'kW'"),
        ("Meters\nq,1,2,1\n" + CLEAN, 2, r"above the header \(line 3\)"),
        ("bus,kind,value,sigma\n1,p,2,1\n#12,p,2,1", 3, "bus '#12' is not a whole number"),
        ("bus,kind,value,sigma\n#\u00a1REF!,p,2,1", 2, "not a whole number"),
        (CLEAN.replace("1.006", "10\u00b2"), 2, "not a number"),
        pytest.param(CLEAN.replace("sigma", "sigma" + ",x" * 999), 1, "1,000 columns", id="wide"),
        (CLEAN.partition("\n")[2], 1, "no header"),
        (" \n", None, "empty"),
        (b"\xd0\xcf\x11\xe0\xa1\xb1\x1a\xe1", None, r"save it as \.xlsx"),
        (b"PK\x03\x04 cut short", None, "the workbook is damaged"),
    ],
)
def test_refusals_name_file_line_and_cause(tmp_path, content, line, cause):
    path = saved(tmp_path, content)
    with pytest.raises(InputError, match=cause) as caught:
        read(path)
    assert (caught.value.source, caught.value.line) == (str(path), line)


TIMED = [["time", *ROWS[0]], *(["base", *row] for row in ROWS[1:])]
NOTED = [["note", *ROWS[0]], *(["", *row] for row in ROWS[1:])]


@pytest.mark.parametrize("suffix", [".csv", ".xlsx"])
@pytest.mark.parametrize(
    ("rows", "extra", "reason"),
    [
        (ROWS, ["#q", 1, 2, 3], "begins with #"),
        (ROWS, ["# q", 1, "", 0], "begins with #"),
        (TIMED, ["#base", "q", 1, 2, 3], "begins with #"),
        (TIMED, ["# peak", "q", 1, 2, 3], "begins with #"),
        (TIMED, ["base;q;1;2;3", "", "", "", ""], "text, but not in the columns"),
        (NOTED, ["x q 1 2 3", "", "", "", ""], "text, but not in the columns"),
    ],
)
def test_a_row_that_may_hold_data_is_not_skipped_in_silence(tmp_path, suffix, rows, extra, reason):
    titles, first, second = rows
    columns = zip(titles, first, extra, second, strict=True)
    write_table(path := tmp_path / f"t{suffix}", {title: cells for title, *cells in columns})
    with pytest.warns(CertsyncWarning, match=rf"skipped 1 row \(line 3\): .*{reason}") as caught:
        assert read(path) == EXPECTED
    assert len(caught) == 1


def test_nor_is_a_stray_row_of_a_data_frame():
    frame = pd.DataFrame([*NOTED[1:], ["q;1;2;3"], [7]], columns=NOTED[0])
    with pytest.warns(CertsyncWarning, match=r"skipped 1 row \(index 2\)"):
        assert read(frame) == EXPECTED


@pytest.mark.parametrize("number", [b"1", b"2"])
def test_a_workbook_whose_rows_are_out_of_order_is_refused(tmp_path, number):
    with pytest.raises(InputError, match="out of order"):
        read(book(tmp_path, replace={b'<row r="3"': b'<row r="%s"' % number}))


def test_other_numbers_settle_an_ambiguous_one(tmp_path):
    header = "kind;bus;value;sigma\n"
    assert read(saved(tmp_path, header + "p;1;1.234;0.5"))[0][2] == 1.234
    assert read(saved(tmp_path, header + "p;1;1,234;0,5"))[0][2] == 1.234
    assert read(saved(tmp_path, header + "p;1;1.234;1.000,5"))[0][2] == 1234


def test_the_fast_path_agrees_with_the_careful_one():
    rng, taken = np.random.default_rng(0), 0
    pieces = ["1", "0", "23", "456", "000", ".", ",", "-", "e", " ", "1.234", "1,234"]
    for _ in range(6000):
        cells = ["".join(rng.choice(pieces, rng.integers(1, 4))) for _ in range(2)]
        default = bool(rng.integers(2))
        if (fast := tables.plain_numbers(cells, default)) is not None:
            notation, taken = Notation.of(cells, default), taken + 1
            assert fast.tolist() == [notation.number(cell, "value") for cell in cells], cells
    assert taken > 300


@pytest.mark.filterwarnings("ignore:.*begins with #")
@pytest.mark.parametrize("chunk", [8, 40, 1000])
def test_lines_split_in_bulk_agree_with_the_csv_module(tmp_path, monkeypatch, chunk):
    rng = np.random.default_rng(chunk)
    odd = [
        "",
        ",,,",
        "# note",
        "#q,1,2,3",
        "p, 1,2,3",
        "p,1,2",
        "p,1,2,3,",
        "p,1,2,3,4",
        " p,1,2,3",
    ]
    regular, taken = delimited._regular, []

    def outcome(path, split):
        monkeypatch.setattr(delimited, "_regular", split)
        try:
            table = tables.read_table(path, [LAYOUT])
        except InputError as error:
            return str(error)
        return table.columns, table.places.tolist()

    monkeypatch.setattr(delimited, "_CHUNK", chunk)
    for _ in range(100):
        lines = [rng.choice(odd) if rng.random() < 0.1 else f"p,{k},2,3" for k in range(12)]
        path = saved(tmp_path, "\n".join(["kind,bus,value,sigma", *lines]) + "\n" * rng.integers(2))
        quick = outcome(path, lambda *arguments: taken.append(regular(*arguments)) or taken[-1])
        assert quick == outcome(path, lambda *arguments: None)
    assert sum(map(bool, taken)) > 10


def test_a_workbook_with_a_title_another_sheet_and_numbers_as_text(tmp_path):
    def edit(sheet):
        sheet["C3"], sheet["B3"], sheet["F2"] = "-1250,5", "20", datetime.date(2024, 1, 2)
        sheet.insert_rows(1, 2)
        sheet.insert_cols(1)
        sheet["A1"] = "Meters"
        sheet.parent.create_sheet("Notes", 0).append(["kind", "of", "notes"])

    assert read(book(tmp_path, edit)) == EXPECTED


def test_a_workbook_that_understates_its_size_is_read_whole(tmp_path):
    assert read(book(tmp_path, replace={b'ref="A1:D3"': b'ref="A1:D2"'})) == EXPECTED


def test_a_merged_unit_holds_for_all_its_rows(tmp_path):
    def edit(sheet):
        sheet["E1"], sheet["E2"] = "unit", "kW"
        sheet.merge_cells("E2:E3")

    assert tables.read_table(book(tmp_path, edit), [LAYOUT]).columns["unit"] == ["kW", "kW"]


def test_openpyxl_still_tells_where_a_sheet_s_markup_is(tmp_path):
    path = book(tmp_path, lambda sheet: sheet.parent.create_sheet().append([987654]))
    sheets = openpyxl.load_workbook(io.BytesIO(path.read_bytes()), read_only=True).worksheets
    with zipfile.ZipFile(path) as archive:
        assert [b"987654" in workbook._markup(archive, sheet) for sheet in sheets] == [False, True]


def test_two_fitting_sheets_need_a_choice(tmp_path):
    def edit(sheet):
        sheet.parent.copy_worksheet(sheet).title = "Monday"
        sheet["C2"] = 5

    path = book(tmp_path, edit)
    with pytest.raises(InputError, match="'Sheet', 'Monday' each hold"):
        read(path)
    with pytest.raises(InputError, match="no sheet 'Sunday'"):
        read(path, sheet="Sunday")
    assert read(path, sheet="Monday") == EXPECTED


@pytest.mark.parametrize(
    ("value", "style", "cause"),
    [
        (datetime.date(2024, 5, 1), "d-mmm", "date or time 2024-05-01"),
        ("=1/250", "General", "formula with no saved result"),
        ("#DIV/0!", "General", "spreadsheet error #DIV/0!"),
        (0.01, "0%", "percentage 1.00%"),
        (True, "General", "neither text nor a number"),
    ],
)
def test_workbook_cells_that_are_no_plain_number(tmp_path, value, style, cause):
    def edit(sheet):
        sheet["D2"] = value
        sheet["D2"].number_format = style

    with pytest.raises(InputError, match=f"line 2: sigma is .*{cause}"):
        read(book(tmp_path, edit))


def test_a_formula_gives_its_saved_result_but_not_a_placeholder(tmp_path):
    def with_result(result):
        path = book(tmp_path, replace={b"<v>0.004</v>": b"<f>1/250</f><v>%s</v>" % result})
        return read(path)

    assert with_result(b"0.004") == EXPECTED
    with pytest.raises(InputError, match="formula with no saved result"):
        with_result(b"0")


@pytest.mark.parametrize(
    "convert", [pd.DataFrame.copy, pd.DataFrame.convert_dtypes, lambda frame: frame.astype(str)]
)
def test_data_frames(convert):
    frame = pd.DataFrame([*EXPECTED, [math.nan] * 4], columns=[" Kind", "BUS", "value", "sigma"])
    frame[0] = [[1], {}, None]
    assert read(convert(frame)) == EXPECTED


def test_a_data_frame_error_names_the_index():
    frame = pd.DataFrame(EXPECTED, columns=ROWS[0], index=["a", "b"]).assign(value=[1, 2j])
    with pytest.raises(InputError, match=r"DataFrame, index a: value is .* neither"):
        read(frame)


def test_a_data_frame_s_units_are_not_ignored_under_another_name():
    frame = pd.DataFrame(EXPECTED, columns=ROWS[0]).assign(dimension=["pu", "kW"])
    with pytest.raises(InputError, match="'dimension' holds 'kW'"):
        read(frame)


def test_a_formatted_cell_far_below_the_table_adds_no_rows(tmp_path, monkeypatch):
    def edit(sheet):
        sheet["A100000"].number_format = "0.0"

    monkeypatch.setattr(workbook, "MAX_CELLS", 20)
    assert read(book(tmp_path, edit)) == EXPECTED


@pytest.mark.parametrize("declared", [None, 10])
def test_a_decompression_bomb_is_refused_whatever_size_it_declares(tmp_path, declared):
    path = book(tmp_path)
    with zipfile.ZipFile(path, "a", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/padding.xml", b" " * (12 << 20))
        if declared:
            archive.getinfo("xl/padding.xml").file_size = declared
    with pytest.raises(InputError, match="unpacks to more than 8 MiB"):
        read(path)


def test_a_record_of_many_lines_has_the_limit_of_a_line(tmp_path, monkeypatch):
    path = saved(tmp_path, 'kind,bus,value,sigma,note\np,1,2,3,"' + "words\n" * 50 + '"\n')
    assert len(read(path)) == 1
    monkeypatch.setattr(limits, "MAX_LINE_BYTES", 200)
    with pytest.raises(InputError, match=r"line 2: .* far too long"):
        read(path)


def test_limits(tmp_path, monkeypatch):
    monkeypatch.setattr(tables, "MAX_ROWS", 1)
    for source in (saved(tmp_path, CLEAN), pd.DataFrame(EXPECTED, columns=ROWS[0])):
        with pytest.raises(InputError, match="more than 1 rows"):
            read(source)
    monkeypatch.setattr(workbook, "MAX_CELLS", 7)
    with pytest.raises(InputError, match="more than 7 cells"):
        read(book(tmp_path))
    monkeypatch.setattr(workbook, "MAX_UNPACKED_BYTES", 1000)
    with pytest.raises(InputError, match="unpacks to more than"):
        read(book(tmp_path))
