import csv
import datetime

import numpy as np
import openpyxl
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import mmlr_bayes as mb
from mmlr_bayes.errors import collect_warnings
from tests.support.helpers import ENV, FORMULA, quietly, simulated

CLEAN = "y,x1,duration,start,end\n1234.5,-2,0.25,sèche,None\n7,3,1.5,None,\n8.125,1,2,sèche,sèche\n"
EXPECTED = pd.DataFrame(
    {
        "y": [1234.5, 7, 8.125],
        "x1": [-2, 3, 1],
        "duration": [0.25, 1.5, 2],
        "start": ["sèche", "None", "sèche"],
        "end": ["None", np.nan, "sèche"],
    }
)
EUROPEAN = CLEAN.replace(",", ";").replace(".", ",")
LINES = CLEAN.replace("None,\n", "None,NA\n").splitlines()


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        path = tmp_path / "table.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return mb.read_table(path, **options)

    return read


@pytest.mark.parametrize(
    "content",
    [
        CLEAN,
        *(CLEAN.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")),
        CLEAN.replace("\n", "\r\n"),
        CLEAN.replace("\n", "\r"),
        CLEAN.replace(",", "\t"),
        CLEAN.replace(",", " , "),
        CLEAN.replace("\n", ",,\n"),
        CLEAN.replace("\n", "\n\n,,,,\n"),
        CLEAN.replace("1234.5", '"1,234.5"'),
        CLEAN.replace("-2", "−2"),
        CLEAN.replace("duration,start", " Duration,START"),
        CLEAN.replace("2,sèche", "2,SÈCHE "),
        CLEAN + "Source: the meter\n",
        "Readings, by site\n\n" + CLEAN,
        "Readings,,,,\nexported 2024,,,,\n" + CLEAN,
        EUROPEAN,
        EUROPEAN.replace("1234,5", "1.234,5"),
        EUROPEAN.replace("1234,5", "1\u00a0234,5"),
        "sep=;\n" + EUROPEAN,
        "\n".join(f'"{number or ""}",{line}' for number, line in enumerate(LINES)),
        "\n".join(f"{number or ''} {line.replace(',', ' ')}" for number, line in enumerate(LINES)),
    ],
)
def test_variants_read_as_the_clean_file(read, content):
    pd.testing.assert_frame_equal(quietly(read, content), EXPECTED, check_dtype=False)


def test_excel_and_parquet(tmp_path):
    EXPECTED.to_excel(tmp_path / "a.xlsx", index=False, startrow=2, startcol=1)
    EXPECTED.to_parquet(tmp_path / "a.parquet")
    for name in ("a.xlsx", "a.parquet"):
        pd.testing.assert_frame_equal(mb.read_table(tmp_path / name), EXPECTED, check_dtype=False)
    with pd.ExcelWriter(tmp_path / "two.xlsx") as book:
        for sheet in ("first", "second"):
            EXPECTED.to_excel(book, sheet_name=sheet, index=False)
    with pytest.raises(mb.InputError, match=r"'first', 'second'.*sheet="):
        mb.read_table(tmp_path / "two.xlsx")
    assert len(mb.read_table(tmp_path / "two.xlsx", sheet="second")) == 3


def test_a_guessed_code_page_is_shown(read):
    text = "y,start\n1,сухая погода\n2,сильный дождь\n"
    with pytest.warns(mb.MMLRWarning, match="encoding="):
        assert read(text.encode("cp1251"))["start"][1] == "сильный дождь"
    assert read("y,start\n1,déšť\n".encode("cp1250"), encoding="cp1250")["start"][0] == "déšť"


@pytest.mark.parametrize(
    ("content", "states"),
    [
        ("0,0.2\n0.1,0\n", (0, 1)),
        ("0;0,2\n0,1;0\n", (0, 1)),
        ("Rates\n\n-0.2 ,0.2\n0.1,-0.1\n", (0, 1)),
        ("dry,None\n0,0.2\n0.1,0\n", ("dry", "None")),
        ("dry,wet,from\n0,0.2,dry\n0.1,0,wet\n", ("dry", "wet")),
        ("1,2\n0,0.2\n0.1,0\n", (1, 2)),
        (",dry,None\ndry,0,0.2\nNone,0.1,0\n", ("dry", "None")),
        ("from, WET ,Dry\ndry,0.2,0\nwet,0,0.1\n", ("dry", "wet")),
        (",1.0,2.0\n1,0,0.2\n2,0.1,0\n", (1, 2)),
        ('"","a","b"\n"1",0,0.2\n"2",0.1,0\n', ("a", "b")),
    ],
)
def test_rate_matrices(read, content, states):
    env = mb.Environment(read(content))
    assert env.states == states
    assert env.rates.to_numpy().tolist() == [[0, 0.2], [0.1, 0]]


def test_a_model_finds_columns_and_states_in_any_case(read):
    names = np.array(["dry", "wet", "None"])
    data, env = simulated(60, 1), mb.Environment(ENV.rates.to_numpy(), names)
    expected = mb.Model(FORMULA, data, ENV).fit_gls()
    shouted = read(data.assign(start=names[data["start"]], end=names[data["end"]]).to_csv().upper())
    fit = mb.Model(FORMULA, shouted, env).fit_gls()
    assert_allclose(fit.beta, expected.beta)
    assert_allclose(fit.predict(shouted), expected.predict(data))
    floats = read(data.astype(float).to_csv(index=False))
    assert floats["start"].dtype.kind == "i"


@pytest.mark.parametrize(
    "dates",
    [
        ("2024-02-01 13:30", "2024-02-20 00:00"),
        ("2024/2/1 13:30", "2024/2/20"),
        ("01/02/2024 13:30", "20/02/2024"),
        ("2/1/24 1:30 PM", "2/20/24 12:00 AM"),
        ("01.02.2024 13:30", "20.02.2024"),
        ("1 Feb 2024 13:30", "20-Feb-24"),
        ("February 1, 2024 13:30", "Feb 20, 2024"),
    ],
)
def test_dates(read, dates):
    times = read(f"n;when\n1;{dates[0]}\n2;{dates[1]}\n")["when"]
    assert times.tolist() == [pd.Timestamp("2024-02-01 13:30"), pd.Timestamp("2024-02-20")]


@pytest.mark.parametrize(
    ("content", "message", "option", "value"),
    [
        ("a;b\n1,234;5\n", "Line 2, column 'a'.*decimal=", {"decimal": ","}, 1.234),
        ("a;b\n1.234;5\n", "decimal=", {"decimal": ","}, 1234),
        ('a,b\n"1,234",5\n', "decimal=", {"decimal": "."}, 1234),
        ("a,b\n01/02/2024,5\n", "dayfirst=", {"dayfirst": True}, pd.Timestamp("2024-02-01")),
    ],
)
def test_ambiguity_names_the_option_that_settles_it(read, content, message, option, value):
    with pytest.raises(mb.InputError, match=message):
        read(content)
    assert read(content, **option)["a"][0] == value


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        ("a,b\n", "no rows"),
        ("a,b,c\n1,2,3\n4,5\n6,7,8\n", "Line 3 has 2 fields"),
        ("a,b\n1,2\n3,4,5\n6,7\n", "Line 3 has 3 fields"),
        ("a,b\n1,2,5\n3,4,5\n6,7,5\n", "fields"),
        ("a,a\n1,2\n", "Several columns"),
        ("1,2\n3,4\n5,6\n7,8\n", "header="),
        (b"\x89PNG\r\n\x1a\n\0\0\0\rIHDR" + bytes(range(256)), "not"),
        (b"PK\x03\x04broken", "workbook"),
        (b"PAR1broken", "Parquet"),
    ],
)
def test_unreadable_files(read, content, message):
    with pytest.raises(mb.InputError, match=f"table.csv: .*{message}"):
        read(content)


def test_a_row_of_sums_is_not_data(read):
    with collect_warnings() as messages:
        assert len(read("y,t,s\n1,2,a\n3,4,b\n5,1,a\n2,2,b\n11,9,\n")) == 4
    assert "line 6" in messages[0]


def test_size_limit_and_absent_file(tmp_path):
    with pytest.raises(mb.InputError, match="cannot be opened"):
        mb.read_table(tmp_path / "big.csv")
    with (tmp_path / "big.csv").open("wb") as file:
        file.truncate(251_000_000)
    with pytest.raises(mb.InputError, match="limit of 250 MB"):
        mb.read_table(tmp_path / "big.csv")


def notes(**cells):
    lines = [f"{k},{k}.5,a,{cells.get(f'r{k}', 'fine')}" for k in range(200)]
    return "\n".join(["n,y,s,note", *lines, ""])


@pytest.mark.parametrize(
    "cells",
    [
        {"r49": '"check this'},
        {"r49": '"check this', "r80": '"and this'},
        {"r49": '"check this', "r80": '5"'},
        {"r49": '"', "r50": '"'},
    ],
)
def test_a_stray_quote_swallows_no_rows(read, cells):
    with pytest.raises(mb.InputError, match="Line 51 opens a quotation"):
        read(notes(**cells))


def test_proper_quotes_and_inch_marks_are_read(read):
    table = read(notes(r3='"two,\nlines" ', r5='5" pipe', r7='"say ""no"""'))
    assert table["note"][[3, 5, 7]].tolist() == ["two, lines", '5" pipe', 'say "no"']
    assert len(table) == 200


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("a,b,c\n1,2,3\na,b,c\n4,5,6\n", "repeats of the header on line 3"),
        ("site,north\na,b,c,d\n1,2,3,4\n4,5,6,7\n", "above the header on line 1"),
        ("a,b,c\n1,2,3\n4,5,6\nTotal,7,9\n", "totals on line 4"),
        ("id,a,b\np,1,2\nq,4,5\nAverage,2.5,3.5\nsource: us\n", "totals on line 4"),
    ],
)
def test_no_line_is_skipped_without_a_word(read, content, message):
    with collect_warnings() as messages:
        assert read(content)["a"].tolist() == [1, 4]
    assert message in messages[0]


def test_a_sign_inside_most_cells_is_no_separator(read):
    assert read("n,s\n1,a\n2,a;b\n3,a;c\n4,b;c\n")["s"].tolist() == ["a", "a;b", "a;c", "b;c"]


def test_a_first_row_of_text_is_no_header(read):
    assert read(",a,b\np,x,NA\nq,y,1\nr,z,2\n")["a"].tolist() == ["x", "y", "z"]


def workbook(path, rows, formats=()):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    for letter, style in formats:
        for cell in book.active[letter]:
            cell.number_format = style
    book.save(path)
    return path


def test_a_workbooks_text_cells_are_judged_by_themselves(tmp_path):
    day = datetime.datetime(2024, 2, 1)
    rows = [["a", "b", "c", "d"], [0.5, 1.125, day, 0.1], ["1,250", 2.5, "20.02.2024", "x"]]
    path = workbook(tmp_path / "a.xlsx", rows)
    with pytest.raises(mb.InputError, match=r"Line 3, column 'a'.*decimal="):
        mb.read_table(path)
    assert mb.read_table(path, decimal=".")["a"].tolist() == [0.5, 1250]
    assert mb.read_table(path, decimal=",").to_dict("list") == {
        "a": [0.5, 1.25],
        "b": [1.125, 2.5],
        "c": [day, day.replace(day=20)],
        "d": ["0.1", "x"],
    }


SPANS = pd.Series(pd.to_timedelta(["02:30:00", "1 days 02:00:00.5", None]), name="span")


def test_time_spans(read, tmp_path):
    rows = [["n", "span"], [1, 2.5 / 24], [2, 93_600.5 / 86_400], [3, None]]
    tables = [
        mb.read_table(workbook(tmp_path / "a.xlsx", rows, [("B", "[h]:mm:ss")])),
        read(SPANS.to_frame().assign(n=1).to_csv(index=False)),
        read("n,span\n1,2:30:00\n2,26:00:00.5\n3,\n"),
        read('n,span\n1,2:30:00\n2,"1 day, 2:00:00.500000"\n3,\n'),
        read("n,span\n1,PT2H30M\n2,P1DT2H0.5S\n3,\n"),
    ]
    for table in tables:
        assert table["span"].tolist() == SPANS.tolist()
    table = read("slot,plan,duration\n08:00:00,7 days,2 days\n09:00:00,30 days,3 days\n")
    assert table.iloc[0].tolist() == ["08:00:00", "7 days", pd.Timedelta(days=2)]


@pytest.mark.parametrize(
    "content",
    [
        ",dry,wet\ndry,0,0.2\nwet,0.1,0\nTotal,0.1,0.2\n",
        "from,dry,wet,Total\ndry,0,0.2,0.2\nwet,0.1,0,0.1\nTotal,0.1,0.2,0.3\n",
        "from,dry,wet,exit rate\ndry,0,0.2,0.2\nwet,0.1,0,0.1\n",
        "from,dry,wet,remarks\ndry,0,0.2,from the survey\nwet,0.1,0,\n",
    ],
)
def test_totals_and_remarks_beside_a_rate_matrix(read, content):
    with pytest.warns(mb.MMLRWarning, match="Skipped"):
        env = mb.Environment(read(content))
    assert env.rates.to_dict("index") == {
        "dry": {"dry": 0, "wet": 0.2},
        "wet": {"dry": 0.1, "wet": 0},
    }


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("from,dry,wet\ndyr,0,0.2\nwet,0.1,0\n", "no column for the row 'dyr'"),
        (",dyr,wet\ndry,0,0.2\nwet,0.1,0\n", "no row for the column 'dyr'"),
        ("from,dry,wet,dead\ndry,0,0.2,0.3\nwet,0.1,0,0.4\n", "no row for the column 'dead'"),
        ("dry,wet\n0,0.2\n0.1,0\n0.1,0.2\n", "last row holds totals"),
        ("a;b\ndry;26:00:00\n", "square"),
        ("Rates\n0,0.2\n0.1\n", r"missing.*\(1, 1\)"),
        (",dry,wet\ndry,0,#REF!\nwet,0.1,0\n", "'#REF!' in row 'dry', column 'wet'"),
        ("dry,wet,note\n0,0.2,a\n0.1,0,b\n", "'note' holds text"),
    ],
)
def test_a_faulty_rate_matrix_is_blamed_rightly(read, content, message):
    with pytest.raises(mb.InputError, match=message):
        mb.Environment(read(content))


WORDS = st.text(alphabet='ab é,;"\n\t|', max_size=8).map(lambda text: f"w{text}z")


@settings(max_examples=120)
@given(
    st.lists(
        st.tuples(st.integers(-(10**12), 10**12), st.floats(-1e9, 1e9), WORDS),
        min_size=4,
        max_size=9,
    ),
    st.sampled_from(
        [(",", "."), (";", ","), (";", "."), ("\t", ","), ("|", "."), "xlsx", "parquet"]
    ),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16"]),
    st.sampled_from([csv.QUOTE_MINIMAL, csv.QUOTE_ALL]),
)
def test_a_written_table_is_read_back_whole_or_refused(tmp_path_factory, rows, form, code, quoting):
    table, path = (
        pd.DataFrame(rows, columns=["n", "y", "label"]),
        tmp_path_factory.mktemp("t") / "t",
    )
    if form == "parquet":
        table.to_parquet(path)
    elif form == "xlsx":
        workbook(path, [list(table), *rows])
    else:
        table.to_csv(
            path, sep=form[0], decimal=form[1], encoding=code, quoting=quoting, index=False
        )
    try:
        with collect_warnings() as messages:
            again = mb.read_table(path)
    except mb.InputError as error:
        assert "decimal=" in str(error) or "quotation" in str(error)  # noqa: PT017
        return
    if "holds the sums" not in " ".join(messages):
        assert_allclose(again[["n", "y"]], table[["n", "y"]], rtol=1e-14)
        assert again["label"].tolist() == [" ".join(label.split()) for label in table["label"]]
