"""Long files give the same by the fast path as by the plain one."""

import warnings

import numpy as np
import pandas as pd
import pytest

import femspde as fs
from femspde.io import _formats

ROWS = 600
rng = np.random.default_rng(0)
TABLE = pd.DataFrame(
    {
        "name": [f"Zürich, {k % 7}" for k in range(ROWS)],
        "x": rng.normal(size=ROWS) * 10.0 ** rng.integers(-30, 12, ROWS),
        "count": rng.integers(0, 50, ROWS),
        "date": pd.date_range("2011-07-01", periods=ROWS).strftime("%Y%m%d"),
        "z": np.where(rng.random(ROWS) < 0.1, np.nan, rng.normal(size=ROWS).round(3)),
    }
)
PLAIN = TABLE.to_csv(index=False)
COMMAS = TABLE.to_csv(index=False, sep=";", decimal=",")


def with_line(line, text=PLAIN, at=550):
    lines = text.splitlines()
    return "\n".join([*lines[:at], line, *lines[at:]]) + "\n"


FAST = {
    "plain": PLAIN,
    "windows": ("Title\n\n" + PLAIN + "\n").replace("\n", "\r\n").encode("utf-16"),
    "quoted": TABLE.to_csv(index=False, quoting=1, na_rep="NA"),
    "tabs": TABLE.to_csv(sep="\t", na_rep="-").rstrip("\n"),
    "commas": COMMAS,
    "truth": TABLE.assign(wet=TABLE.z > 0, far="inf", empty="").to_csv(index=False),
    "units": with_line(",m,,,degC", at=1),
    "grouped_late": with_line("a;1,5;1.234;20110701;1.234", COMMAS),
    **{
        f"count_{cell}": with_line(f"a,1.5,{cell},20110701,2")
        for cell in ("007", " 007", '"007"', "1.0", "n/a", "ND", "inf", "1e400", "1" * 17, "-9999")
    },
    **{
        f"name_{k}": with_line(f"{cell},1.5,1,20110701,TRUE")
        for k, cell in enumerate(["NA", " a ", '"a ""b"""', "#12", ""])
    },
}
SLOW = {
    "empty_row": with_line(",,,,"),
    "blank_line": with_line(""),
    "comment": with_line("# a remark,,,,"),
    "commented_row": with_line("# a,1.5,1,20110701,TRUE"),
    "header_again": with_line(PLAIN.partition("\n")[0]),
    "short_row": with_line("a,1,2"),
    "long_row": with_line("a,1,2,3,4,5"),
    "line_in_cell": with_line('"a\nb",1,2,20110701,4'),
    "stray_quotes": with_line('5" a,1,2,20110701,4\n6" b,1,2,20110701,4'),
    "total": PLAIN + "Total,1,2,,4\n",
    "other_mark": with_line('a,1.5,"1,5",20110701,2'),
    "in_doubt": "a;b\n" + "1;1.234\n" * ROWS,
}


def outcome(read, content):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            result = read(content)
        except fs.InputError as error:
            result = str(error)
    return result, [str(warning.message) for warning in caught]


@pytest.mark.parametrize("form", FAST | SLOW)
def test_both_paths_agree(read, tmp_path, monkeypatch, form):
    content = (FAST | SLOW)[form]
    fast, said = outcome(read, content)
    contents = _formats.load(tmp_path / "table") if form in FAST else None
    monkeypatch.setattr(_formats, "clean_table", lambda *_: None)
    plain, expected = outcome(read, content)
    assert said == expected
    if isinstance(plain, str):
        assert fast == plain
    else:
        pd.testing.assert_frame_equal(fast, plain, check_exact=True)
        assert fast.attrs == plain.attrs
    if contents:
        assert contents.is_parsed
        cells = _formats.load(tmp_path / "table").as_it_came()
        pd.testing.assert_frame_equal(contents.as_it_came(), cells)


def test_a_name_for_each_of_many_rows(read):
    names = [*map("P{}".format, range(120_000)), "NA", "P1", "NA"]
    table = read("id,z\n" + "".join(f"{name},1.5\n" for name in names))
    assert table.id.fillna("NA").tolist() == names
    assert table.id.count() == len(names) - 2


def test_every_digit_survives(read):
    np.testing.assert_array_equal(read(PLAIN).x, TABLE.x)
