import gzip
import io
import warnings
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import femspde as fs

CLEAN = pd.DataFrame(
    {
        "station": ["Zürich, Kloten", "Genève", "Basel", "Sion"],
        "lon": [8.536, 6.125, -7.5831, 7.33],
        "elev": [426, 1411, 316, 12482],
        "date": pd.to_datetime(["2011-07-01", "2011-07-02", "2011-07-13", "2011-08-01"]).as_unit(
            "us"
        ),
        "temp": [19.8, np.nan, -1.25, 21.0],
    }
)


def csv(**options):
    return CLEAN.to_csv(index=False, **options)


def zipped(text):
    stream = io.BytesIO()
    with zipfile.ZipFile(stream, "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.csv", text)
    return stream.getvalue()


def binary(write):
    stream = io.BytesIO()
    write(stream)
    return stream.getvalue()


FORMS = {
    "plain": csv(),
    "tabs": csv(sep="\t"),
    "bars": csv(sep="|"),
    "semicolons": csv(sep=";", decimal=","),
    "quoted_commas": csv(decimal=","),
    "hint": "sep=;\n" + csv(sep=";", decimal=","),
    "all_quoted": csv(quoting=1),
    "windows": csv(lineterminator="\r\n"),
    "old_mac": csv(lineterminator="\r"),
    "title": "Swiss stations, July 2011\n\n" + csv(),
    "padded_title": "Swiss stations;;;;\n;;;;\n" + csv(sep=";"),
    "comments": "# made in 2011\n# by us\n" + csv(),
    "empty_rows": csv().replace("\n", "\n\n,,,,\n"),
    "trailing_delimiter": csv().replace("\n", ",\n"),
    "spaces": csv(sep=";").replace(";", " ; "),
    "thousands": csv(sep=";", decimal=",").replace("12482", "12.482").replace("1411", "1 411"),
    "minus_sign": csv().replace(",-", ",−"),
    "repeated_header": csv() + csv().splitlines()[0],
    **{
        f"missing_{word}": csv(na_rep=word)
        for word in ("NA", "n/a", "#N/A", "NULL", "-", ".", "NaN", "None")
    },
    **{
        f"date_{form}": csv(date_format=form)
        for form in (
            "%d/%m/%Y",
            "%m/%d/%y",
            "%d.%m.%Y",
            "%Y/%m/%d",
            "%Y%m%d",
            "%d-%b-%y",
            "%B %d, %Y",
            "%Y-%m-%dT%H:%M:%SZ",
            "%m/%d/%Y %I:%M %p",
        )
    },
    **{name: csv().encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32")},
    "gzip": gzip.compress(csv().encode()),
    "zip": zipped(csv()),
    "excel": binary(lambda s: CLEAN.to_excel(s, index=False)),
    "excel_lower_down": binary(lambda s: CLEAN.to_excel(s, index=False, startrow=3, startcol=1)),
    "parquet": binary(CLEAN.to_parquet),
}


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_clean_table(read, form):
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        pd.testing.assert_frame_equal(read(FORMS[form]), CLEAN, check_dtype=False)


def test_code_pages_and_notes_are_read_with_a_warning(read):
    with pytest.warns(UserWarning, match="Windows-1252.*encoding="):
        pd.testing.assert_frame_equal(read(csv().encode("cp1252")), CLEAN, check_dtype=False)
    for footer in ("Source: MeteoSwiss", "Total,14.4,14635,,39.55"):
        with pytest.warns(UserWarning, match="Line 6 was left out"):
            assert len(read(csv() + footer)) == 4


def test_columns_match_loosely_and_codes_stay_text(read):
    table = read(
        " Temp C ,ID,Country,other\n1.5,007,NA,-9999\n2.5,010,ZA,-9999\n",
        columns=["temp_c", "id", "country"],
    )
    assert table.to_dict("list") == {
        "temp_c": [1.5, 2.5],
        "id": ["007", "010"],
        "country": ["NA", "ZA"],
    }


@pytest.mark.parametrize(
    ("content", "message", "options", "expected"),
    [
        (
            "a,b\n1,01/07/2011\n2,02/07/2011\n",
            r"'01/07/2011' \(line 2\).*dayfirst",
            {"dayfirst": True},
            pd.Timestamp("2011-07-01"),
        ),
        (
            "a,b\n1,01/07/2011\n2,02/07/2011\n",
            "dayfirst",
            {"dayfirst": False},
            pd.Timestamp("2011-01-07"),
        ),
        ("a;b\n1;1.234\n2;2.500\n", "thousands.*decimal=", {"decimal": ","}, 1234),
        ("a\tb\n1\t1,234\n2\t2,500\n", "thousands.*decimal=", {"decimal": ","}, 1.234),
        (
            "a,b\n1,-9999\n2,3.5\n3,4\n",
            "-9999 in 1 of 3.*na_values=-9999",
            {"na_values": -9999},
            np.nan,
        ),
        ("a,b\n1,-9999.0\n2,-9999.0\n", "na_values", {"keep_codes": True}, -9999),
        (
            "a,b\n1,Москва\n".encode("cp1251"),
            "Line 2 .*encoding=",
            {"encoding": "cp1251"},
            "Москва",
        ),
    ],
)
def test_ambiguity_names_the_option_that_settles_it(read, content, message, options, expected):
    with pytest.raises(fs.InputError, match=message):
        read(content)
    np.testing.assert_equal(read(content, **options).b[0], expected)


def test_an_ordinary_999_is_no_code(read):
    assert read("a,elev\n1,120\n2,999\n3,1500\n").elev[1] == 999


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("a,b,c\n", "no rows"),
        ("1.5,2.5\n3.5,4.5\n", "names of the columns"),
        ("a,b,c\n1,2,3\n4,5,6\n7,8\n", "Line 4 has 2 cells"),
        ("a,b,c\n1,2,3\n4,5,6\n7,8,9,5\n", "Line 4 has 4 cells"),
        ("a,a\n1,2\n", "more than one column"),
        ("a;b\n1,5;1\n2.25;2\n", "mixes decimal"),
        ('a,b\n1,"x\n2,y\n', "quotation mark"),
        (FORMS["excel"][:900], "damaged"),
        (FORMS["parquet"][:900], "damaged"),
        (FORMS["gzip"][:50], "damaged"),
    ],
    ids=lambda value: value if isinstance(value, str) else "bytes",
)
def test_broken_files(read, content, message):
    with pytest.raises(fs.InputError, match=message):
        read(content)


@given(st.one_of(st.binary(max_size=60), st.text('ab12.,;"\t\n -/#', max_size=60)))
@pytest.mark.filterwarnings("ignore::UserWarning")
def test_any_bytes_give_a_table_or_an_input_error(read, content):
    try:
        assert len(read(content)) > 0
    except fs.InputError:
        return


def test_a_workbook_with_two_tables_needs_a_choice(read):
    def write(stream):
        with pd.ExcelWriter(stream) as book:
            CLEAN.to_excel(book, sheet_name="one", index=False)
            CLEAN[:2].to_excel(book, sheet_name="two", index=False)

    with pytest.raises(fs.InputError, match="'one', 'two'.*sheet="):
        read(binary(write))
    assert len(read(binary(write), sheet="two")) == 2


def test_a_sheet_of_prose_is_passed_over(read):
    def write(stream):
        with pd.ExcelWriter(stream) as book:
            pd.Series(["Made in 2011.", "Ask us."]).to_excel(book, sheet_name="About", index=False)
            CLEAN.to_excel(book, sheet_name="one", index=False)

    pd.testing.assert_frame_equal(read(binary(write)), CLEAN, check_dtype=False)


@pytest.mark.parametrize("pack", [str.encode, zipped, lambda text: gzip.compress(text.encode())])
def test_the_size_limit_holds_before_and_after_unpacking(read, monkeypatch, pack):
    content = pack("a,b\n" + "1,2\n" * 5000)
    monkeypatch.setattr(fs.limits, "file_bytes", 10_000)
    with pytest.raises(fs.InputError, match="limits.file_bytes"):
        read(content)
    monkeypatch.setenv("FEMSPDE_MAX_FILE_BYTES", "1e6")
    assert len(read(content)) == 5000


def test_text_stays_text(tmp_path):
    hostile = ["=1+1", "+SUM(A1)", "-2+3", "@x", "\t=1", "a\r=b", "-5", "plain"]
    table = pd.DataFrame({"=name": hostile, "number": -1.5})
    fs.write_table(table, tmp_path / "t.csv")
    back = pd.read_csv(tmp_path / "t.csv")
    assert back["'=name"].tolist() == [f"'{text}" for text in hostile[:5]] + hostile[5:]
    assert (back.number == -1.5).all()
    fs.write_table(table, tmp_path / "t.xlsx")
    cells = [row[0] for row in openpyxl.load_workbook(tmp_path / "t.xlsx").active]
    assert {cell.data_type for cell in cells} == {"s"}
    assert [cell.value for cell in cells[:3]] == ["=name", *hostile[:2]]
