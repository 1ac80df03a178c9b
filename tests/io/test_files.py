"""Cells and dates have the right value however they are written, and any bytes fail cleanly."""

import csv
import datetime
import gzip
import io
import json
import warnings
import zipfile
from contextlib import suppress
from decimal import Decimal

import numpy as np
import openpyxl
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from helpers import known
from hypothesis import given, settings
from hypothesis import strategies as st

import skrel
from skrel.data._columns import as_frame
from skrel.data._dates import parse_date, parse_month, to_dates, to_days
from skrel.data._numbers import parse_number
from skrel.data._values import to_events, to_numbers, to_spans
from skrel.exceptions import DataWarning
from skrel.io import read_table
from skrel.preprocessing import DatesToAges

pytestmark = pytest.mark.filterwarnings("error::skrel.exceptions.DataWarning")
DAY = pd.Timestamp("2024-01-25")


def seeded(examples):
    return settings(max_examples=examples, derandomize=True, deadline=None, database=None)


@pytest.fixture(scope="module")
def path(tmp_path_factory):
    return tmp_path_factory.mktemp("files") / "file"


@pytest.fixture(scope="module")
def read(path):
    def read(content, **options):
        path.write_bytes(content if isinstance(content, bytes) else content.encode())
        return read_table(path, **options)

    return read


def workbook(rows):
    book, file = openpyxl.Workbook(), io.BytesIO()
    for row in rows:
        book.active.append(row)
    book.save(file)
    return file.getvalue()


def rezipped(data, change):
    file = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(file, "w") as new:
        for name in old.namelist():
            new.writestr(name, change(name, old.read(name)))
    return file.getvalue()


def ages(table, **options):
    return DatesToAges(freeze_date="2024-12-31", **options).fit_transform(pd.DataFrame(table))


@pytest.mark.parametrize(
    "text",
    [
        *("25/01/2024", "1/25/2024", "25.1.2024", "25-Jan-2024", "25JAN2024:00:00:00", "45316"),
        *("Thursday, January 25, 2024", "25. Januar 2024", "25 de enero de 2024", "20240125"),
        *("2024\u5e741\u670825\u65e5", "2024-01-25 00:00:00+01", "2024-01-25 00:00:00 UTC"),
        *("2024-01-25T00:00:00.000-0800", "1/25/2024 12:00:00 AM", "2024-01-25 00:00 CET"),
    ],
)
def test_a_date_is_the_same_in_a_file_and_in_a_column(read, text):
    assert read(f'start_date,n\n"{text}",1\n')["start_date"][0] == DAY
    assert to_dates(pd.Series([text, None, "2024-01-25"])).dropna().tolist() == [DAY, DAY]


@pytest.mark.parametrize(
    "column",
    [
        pd.Series([45316, None]),
        pd.Series([20240125, None], dtype="Int64"),
        pd.Series([DAY.date(), None], dtype=pd.ArrowDtype(pa.date32())),
        pd.Series([DAY.tz_localize("Asia/Tokyo"), None]).convert_dtypes(dtype_backend="pyarrow"),
        pd.Series([DAY.date(), datetime.date.max]),
        pd.Series(np.array(["2024-01-25", "9999-12-31"], "datetime64[s]")),
        *(
            pd.Series(["2024-01-25", none])
            for none in ("9999-12-31 23:59:59", "31.12.9999", "4712-12-31", "0001-01-01")
        ),
        pd.Series(["2024-01-25", "0000-00-00"], dtype="category"),
        as_frame(pl.DataFrame({"d": [DAY.date(), datetime.date.max]}))["d"],
    ],
)
def test_columns_of_any_type_give_the_date_or_none(column):
    np.testing.assert_array_equal(to_days(column), [19_747, np.nan])


def test_offsets_that_differ_keep_the_date_on_the_wall():
    column = pd.Series(["2024-01-25 00:30+01", "2024-07-25 23:30:00-07:00", "2024-01-25 00:30"])
    assert to_dates(column).dt.strftime("%d %H").tolist() == ["25 00", "25 23", "25 00"]


@pytest.mark.parametrize("never", ["9999-12-31", "12/31/9999", "2958465", "99991231", "1900-01-01"])
def test_no_end_in_a_file_is_no_limit_and_no_failure(read, never):
    row = ages(read(f"start_date,failure_date,end_date\n2024-12-01,{never},{never}\n")).iloc[0]
    assert row[["duration", "event", "in_service", "age_limit"]].tolist() == [30, 0, True, np.inf]


def test_the_whole_of_the_freeze_day_and_of_the_last_day_of_cover_counts():
    table = ages(
        {
            "start_date": ["2024-12-01"] * 3 + ["2024-12-31 08:00"],
            "failure_date": ["2024-12-31 23:59", "2025-01-01 00:00", "2024-12-11 15:00", None],
            "end_date": [None, None, "2024-12-11", None],
        }
    )
    assert table["event"].tolist() == [1, 0, 1, 0]
    assert table["duration"].tolist() == [30, 30, 10, 0]
    assert not table["joins"].any()


def test_the_advice_on_dates_gives_the_right_day():
    for column, message, options in [
        (pd.Series([23_400]), "'1960-01-01' for SAS", {"unit": "D", "origin": "1960-01-01"}),
        (pd.Series([1_706_140_800]), "unit='s'", {"unit": "s"}),
        (pd.Series(["25/01/24"]), "format=", {"format": "%d/%m/%y"}),
    ]:
        with pytest.raises(ValueError, match=message):
            to_dates(column)
        assert to_dates(pd.to_datetime(column, **options))[0] == DAY
    with pytest.raises(ValueError, match="first seconds of 1970"):
        to_dates(pd.to_datetime(pd.Series([45316])))
    with pytest.raises(ValueError, match="3 April"):
        to_dates(pd.Series(["03/04/2020"]))


def test_two_digit_years(read):
    text = "installed,end_date\n21/01/62,21/01/45\n21/01/19,21/01/29\n"
    with pytest.warns(DataWarning, match="'installed'.*read as 1962.*latest_year=2068 for 2062"):
        table = read(text)
    assert table.map(lambda date: date.year).to_numpy().tolist() == [[1962, 2045], [2019, 2029]]
    pd.testing.assert_frame_equal(read(text, latest_year=2050), table)
    assert read(text, latest_year=2068)["installed"][0].year == 2062
    with pytest.warns(DataWarning, match="year came first"):
        read("sold,n\n" + "".join(f"24-03-{day},1\n" for day in range(10, 20)))


def test_dayfirst_is_honoured_or_refused(read):
    months = [read("d,n\n04.03.2020,1\n", dayfirst=o)["d"][0].month for o in (None, True, False)]
    assert months == [3, 3, 4]
    with pytest.raises(ValueError, match="line 2: '25/03/2020' cannot be read with dayfirst=False"):
        read("d,n\n25/03/2020,1\n", dayfirst=False)


@pytest.mark.parametrize(
    ("cells", "values"),
    [
        (["$1,234.50", "($20.00)", "-$3", "$ -"], [1234.5, -20, -3, 0]),
        (["1.234,50 \u20ac", "20,- \u20ac", "3,10-"], [1234.5, 20, -3.1]),
        (["CHF 1'234.50", "7"], [1234.5, 7]),
        (["\u20b91,23,456.00"], [123_456]),
    ],
)
def test_amounts_are_numbers(read, cells, values):
    assert read("\n".join(["a\tcost", *(f"x\t{c}" for c in cells)]))["cost"].tolist() == values
    assert to_numbers(pd.Series(cells)).tolist() == values


def test_amounts_with_two_readings_are_not_guessed(read):
    with pytest.warns(DataWarning, match="mixes the currencies"):
        table = read("a,cost\nx,$5\ny,\u20ac6\n")
    with pytest.raises(ValueError, match="mixes the currencies"):
        to_numbers(table["cost"])
    with pytest.raises(ValueError, match=r"two numbers.*\.str\.replace\(',', ''\)"):
        to_numbers(pd.Series(["1,234"]))
    assert read('count,cost\n"1,234","$2,500"\n').iloc[0].tolist() == [1234, 2500]


def test_part_numbers_stay_text(read):
    table = read('P/N,PartNo.,SKU,ref,tag,cycles\n1.10,10-11-12,5,12E3,="007",1E+03\n')
    assert table.iloc[0].tolist() == ["1.10", "10-11-12", "5", "12E3", "007", 1000]


@pytest.mark.parametrize("error", ["#N/A", "#DIV/0!", "#NAME?", "#WERT!", "#####", "=A3+1"])
@pytest.mark.parametrize("excel", [False, True])
def test_a_spreadsheet_error_is_never_a_survivor(read, error, excel):
    rows = [["lower", "upper"], [1, 2.5], [2, error], [3, ""]]
    content = workbook(rows) if excel else "\n".join(f"{a},{b}" for a, b in rows)
    with pytest.warns(DataWarning, match="'upper', line 3, has a spreadsheet error.*missing="):
        table = read(content)
    with pytest.raises(ValueError, match=r"spreadsheet error.* in 1 row \(index 1"):
        to_spans(table["upper"], None, np.inf)
    np.testing.assert_array_equal(read(content, missing=error)["upper"], [2.5, np.nan, np.nan])


def test_formulas_give_their_stored_values(read):
    def calculated(name, xml):
        xml = xml.replace(b"<v />", b"<v/>").replace(b"<v></v>", b"<v/>")
        xml = xml.replace(b"<f>A2+1</f><v/>", b"<f>A2+1</f><v>2</v>")
        return xml.replace(b'<c r="B3">', b'<c r="B3" t="str">')

    content = rezipped(workbook([["lower", "upper"], [1, "=A2+1"], [2, '=""']]), calculated)
    np.testing.assert_array_equal(read(content)["upper"], [2, np.nan])


def test_nulls_and_decimals_from_other_libraries():
    columns = {"g": ["a", None], "t": [Decimal("1.50"), None], "e": [Decimal("1.00"), Decimal(0)]}
    arrow = pa.table(columns | {"g": pa.array(columns["g"]).dictionary_encode()})
    polars = pl.DataFrame(columns, schema_overrides={"g": pl.Categorical})
    for table in (
        arrow,
        polars,
        pd.DataFrame(columns),
        arrow.to_pandas(types_mapper=pd.ArrowDtype),
    ):
        frame = as_frame(table)
        assert frame["g"].isna().tolist() == [False, True]
        np.testing.assert_array_equal(to_spans(frame["t"], None, np.inf), [1.5, np.inf])
        assert to_events(frame["e"]).tolist() == [True, False]


def test_totals_and_footnotes_leave_a_table_and_stay_in_a_chart(read):
    with pytest.warns(DataWarning, match="totals|footnote"):
        table = read("duration,event,count\n1,1,2\nTotal,,2\n3,0,4\nTotal,,6\nSource: our ERP\n")
    assert table.to_numpy().tolist() == [[1, 1, 2], [3, 0, 4]]
    chart = read("m;n;Feb 24;Mar 24\nJan 24;1.200;1;2,0\nTotal;1.200;1;x\n* an estimate\n")
    assert chart["m"].tolist() == ["Jan 24", "Total", "* an estimate"]
    assert chart.iloc[1, 1:].tolist() == [1200, 1, "x"]


def test_a_survivor_with_only_a_name_is_no_footnote(read):
    table = read("id,failure_date\nPump no. 1,2024-01-25\nPump no. 2,\n")
    assert table["id"].tolist() == ["Pump no. 1", "Pump no. 2"]


def test_a_row_of_units_wide_digits_and_loose_accents(read):
    with pytest.warns(DataWarning, match="line 2, is a row of units"):
        table = read("plant,duration,end_date\n,(h),\nKo\u0308ln,\uff11\uff0e\uff15,NULL\n")
    assert table.iloc[0, :2].tolist() == ["K\u00f6ln", 1.5]
    assert table["end_date"].isna().all()


def test_an_argument_with_no_effect_is_warned_of(read):
    parquet = pd.DataFrame({"a": [1, 2]}).to_parquet()
    for content, options in [
        ("a,b\n1,2\n", {"sheet": 0}),
        (workbook([["a"], [1]]), {"sep": ";"}),
        (parquet, {"dayfirst": True}),
    ]:
        with pytest.warns(UserWarning, match=f"{next(iter(options))}= has no effect"):
            read(content, **options)
    assert read(parquet, text="a")["a"].tolist() == ["1", "2"]
    with pytest.raises(ValueError, match="no sheet 'x'"):
        read(workbook([["a"], [1]]), sheet="x")


FLEET = pd.DataFrame(
    {
        "part_number": ["1.10", "1.1", "007", "NA"],
        "plant": ["K\u00f6ln", "Li\u00e8ge, Nord", "NA", "A; B"],
        "start_date": np.array(["1998-01-25", "2020-03-04", "2021-12-01", "2022-05-06"], "M8[us]"),
        "failure_date": np.array(["2020-02-03", "NaT", "2023-11-30", "NaT"], "M8[us]"),
        "count": [1, 12_000, 3, 450],
        "cost": [1234.5, 20.25, np.nan, 1_000_000.0],
    }
)
DATES = [
    "%Y-%m-%d",
    "%d/%m/%Y",
    "%m/%d/%y",
    "%d.%m.%Y",
    "%d-%b-%y",
    "%B %d, %Y",
    "%Y%m%d",
    "serial",
]


@seeded(60)
@given(
    order=st.permutations(list(FLEET)),
    form=st.sampled_from([*",;\t|", "xlsx"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252"]),
    dates=st.sampled_from([*DATES, "%Y-%m-%d %H:%M:%S+02"]),
    marks=st.sampled_from([",.", ".,", " ,", "'."]),
    money=st.sampled_from(["{}", "${}", "{} \u20ac", "EUR {}"]),
    empty=st.sampled_from(["", "NULL", "n/a", "-"]),
    case=st.sampled_from([str.lower, str.upper, str.title]),
    extras=st.sets(st.sampled_from(["title", "gaps", "quotes", "gzip", "crlf"])),
)
def test_a_fleet_in_any_layout_is_read_back(
    read, order, form, encoding, dates, marks, money, empty, case, extras
):
    def spell(name, cell):
        if pd.isna(cell):
            return empty
        if name.endswith("date"):
            serial = (cell - pd.Timestamp("1899-12-30")).days
            return serial if dates == "serial" else cell.strftime(dates)
        if name in ("count", "cost"):
            text = format(cell, ",.2f" if name == "cost" else ",")
            text = text.translate(str.maketrans(",.", marks))
            return money.format(text) if name == "cost" else text
        return cell

    rows = [["Field returns"], []] if "title" in extras else []
    rows.append([case(name.replace("_", " ")) for name in order])
    for _, row in FLEET.iterrows():
        rows += [[spell(name, row[name]) for name in order]] + [[""] * 6] * ("gaps" in extras)
    if form == "xlsx":
        content, options = workbook(rows), {}
    else:
        file, end = io.StringIO(), "\r\n" if "crlf" in extras else "\n"
        quoting = csv.QUOTE_ALL if "quotes" in extras else csv.QUOTE_MINIMAL
        csv.writer(file, delimiter=form, quoting=quoting, lineterminator=end).writerows(rows)
        content = file.getvalue().encode(encoding)
        options = {"encoding": encoding} if encoding == "cp1252" else {}
    content = gzip.compress(content) if "gzip" in extras else content
    pd.testing.assert_frame_equal(read(content, **options), FLEET[order])


PIECES = [
    *"0123456789,;.:/-+ \t\n\"'()$#=TZeE\u00b2\u0663\u20ac\x00",
    *("2024", "9999", "0000", "01", "31", "45316", "jan", "q1", "total", "date", "count", "inf"),
    *("2024-01-25", "25/01/24", " 12:30", "+01", "#N/A", "1e999", "start_date,count\n", "a;1;2\n"),
]
TEXTS = st.lists(st.sampled_from(PIECES), max_size=12).map("".join) | st.text(max_size=20)
EDITS = st.lists(st.tuples(st.integers(0, 2**20), st.binary(max_size=3)), min_size=1, max_size=3)


def edited(data, edits):
    for place, new in edits:
        place %= len(data) or 1
        data = data[:place] + new + data[place + max(len(new), 1) :]
    return data


def result_or_clear_error(call, argument, naming):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)
        try:
            call(argument)
        except ValueError as error:
            if not any(name in str(error) for name in (*naming, "skrel's limit")):
                raise


@seeded(200)
@given(st.lists(TEXTS, min_size=1, max_size=3))
def test_any_cells_give_a_value_or_name_the_column(texts):
    for text in texts:
        assert isinstance(parse_number(text, ","), float | None)
        for date in (parse_date(text, True), parse_date(text), parse_month(text)):
            assert isinstance(date, pd.Timestamp | None)
    for convert in (to_days, to_numbers, to_events):
        result_or_clear_error(convert, pd.Series(texts, name="x", dtype=object), ["Column 'x'"])


@pytest.mark.parametrize("piece", ["1", "1,", "12 ", "a", "$", "1:", "#"])
def test_long_cells_do_not_stall_the_parsers(read, piece):
    with suppress(ValueError, DataWarning):
        read(f'date,count\n"{piece * 40_000}x","{piece * 40_000}x"\n')


SAMPLES = [FLEET.to_csv().encode(), FLEET.to_parquet(), workbook([["a", "b"], [1, "=A2"]])]


@seeded(300)
@given(
    st.binary(max_size=60)
    | st.lists(TEXTS, max_size=6).map(lambda texts: "".join(texts).encode())
    | st.builds(edited, st.sampled_from(SAMPLES), EDITS)
    | EDITS.map(lambda e: rezipped(SAMPLES[2], lambda n, x: edited(x, e) if "sheet" in n else x))
)
def test_any_bytes_give_a_table_or_name_the_file(read, path, content):
    result_or_clear_error(read, content, [str(path), "Column "])


@pytest.fixture(scope="module")
def saved(path):
    table = pd.DataFrame({"duration": [1.0, 2, 3], "event": [1, 1, 0], "group": list("aab")})
    known(skrel.HierWeibull(group_col=False), table, quantile=9, sigma=0.6).save(path)
    return path.read_bytes()


def with_value(text, place, value):
    """JSON with one of its values, at any depth, replaced."""
    header = json.loads(text)
    nodes, places = [header], []
    for node in nodes:
        keys = list(node) if isinstance(node, dict) else range(len(node))
        places += [(node, key) for key in keys]
        nodes += [node[key] for key in keys if isinstance(node[key], dict | list)]
    node, key = places[place % len(places)]
    node[key] = value
    return json.dumps(header)


@seeded(300)
@given(
    EDITS,
    st.sampled_from(["bytes", "array", "value", "value", "value"]),
    st.sampled_from([None, -1, 10**30, "x", [], {}, [[]], {"array": 0}, {"tuple": []}, 1.5]),
)
def test_any_bytes_give_a_model_or_name_the_file(path, saved, edits, where, value):
    def change(name, data):
        if name.endswith("json"):
            return with_value(data, edits[0][0], value) if where == "value" else data
        return edited(data, edits) if where == "array" else data

    path.write_bytes(edited(saved, edits) if where == "bytes" else rezipped(saved, change))
    result_or_clear_error(skrel.load, path, [str(path)])


@pytest.mark.parametrize("foot", ["2023 Total,,35\n", ",,35\n"])
def test_a_subtotal_and_an_unlabelled_sum_are_left_out(read, foot):
    rows = "part,start,cost\nA,2023-01-15,10\nB,2023-04-03,20\nC,2023-05-20,5\n"
    with pytest.warns(DataWarning, match="a row of totals"):
        assert read(rows + foot)["cost"].sum() == 35
    assert len(read(rows + "Acme Total,2023-06-01,35\n")) == len(read(rows + ",,34\n")) == 4


@pytest.mark.parametrize("zero", ["00000000", "1/0/1900", "00.01.1900", "00:00:00"])
def test_a_date_of_zero_is_empty(zero):
    assert to_dates(pd.Series(["2024-01-25", zero])).tolist() == [DAY, pd.NaT]


def test_dates_to_ages_points_to_the_columns_that_were_meant():
    sales = pd.DataFrame({"start_date": [DAY], "claim_date": None, "warranty_end": "2024-02-04"})
    with pytest.raises(ValueError, match="Did you mean 'claim_date'"):
        DatesToAges(freeze_date="2024-12-31").fit(sales)
    step = DatesToAges(freeze_date="2024-12-31", failure_date_col="claim_date")
    with pytest.warns(DataWarning, match="end_date_col='warranty_end'"):
        step.fit(sales)
    assert step.set_params(end_date_col="warranty_end").fit_transform(sales)["duration"][0] == 10
