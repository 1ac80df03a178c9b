"""Files as people save them give the clean table, or a message that names the cause."""

import gzip

import pandas as pd
import pytest
from helpers import real_path
from hypothesis import given
from hypothesis import strategies as st

from skrel import HierWeibull
from skrel.data import _limits
from skrel.data._dates import to_date, to_dates
from skrel.io import read_table
from skrel.preprocessing import DatesToAges

CLEAN = pd.DataFrame(
    {
        "serial": ["007", "NA", "12"],
        "plant": ["M\u00fcnchen", "NA", "Li\u00e8ge"],
        "duration": [1234.5, 20.25, 3.0],
        "count": [1, 12_000, 3],
        "exit_date": pd.to_datetime(["2020-04-03", "2020-12-25", "2021-01-02"]).astype(
            "datetime64[us]"
        ),
    }
)
CSV = CLEAN.to_csv(index=False)
EUROPEAN = (
    "Serial;Plant;Duration;Count;Exit Date\r\n007;M\u00fcnchen;1.234,5;1;03.04.2020\r\n"
    "NA;NA;20,25;12.000;25.12.2020\r\n12;Li\u00e8ge;3;3;02.01.2021\r\n"
)


def read(tmp_path, content, **options):
    path = tmp_path / "file"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(path, **options)


@pytest.mark.parametrize(
    "content",
    [
        CSV,
        *(CSV.encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")),
        gzip.compress(CSV.encode()),
        CSV.replace("\n", "\r"),
        CSV.replace(",", "\t"),
        CSV.replace(",", " | "),
        EUROPEAN,
        "sep=;\n" + EUROPEAN,
        EUROPEAN.replace("1.234", "1\u00a0234").replace("12.000", "12'000"),
        "Returns, all plants;;;;\nExported;2021-02-01;;;\n;;;;\n" + EUROPEAN + ";;;;\n\n",
        "Returns\n\n" + CSV.replace("\nNA", "\n\n,,,,\n" + CSV.split("\n")[0] + "\nNA"),
        CSV.replace("\n", ",,\n"),
        CSV.replace("serial,plant,duration", ' SERIAL , "Plant",Duration '),
        CSV.replace("1234.5", '"1,234.5"').replace("12000", '"12,000"'),
        *(
            CLEAN.to_csv(index=False, date_format=f)
            for f in (
                "%m/%d/%Y",
                "%d/%m/%y",
                "%d-%b-%Y",
                "%B %d, %Y",
                "%Y/%m/%d",
                "%Y%m%d",
                "%Y-%m-%dT00:00:00Z",
            )
        ),
    ],
    ids=lambda _: "",
)
def test_text_files(tmp_path, content):
    pd.testing.assert_frame_equal(read(tmp_path, content), CLEAN)


def test_a_legacy_code_page_is_read_with_a_warning_or_as_told(tmp_path):
    with pytest.warns(UserWarning, match="line 2 has 'M\u00fcnchen'.*encoding="):
        pd.testing.assert_frame_equal(read(tmp_path, EUROPEAN.encode("cp1252")), CLEAN)
    assert (
        read(tmp_path, "plant,count\n\u0141\u00f3d\u017a,1".encode("cp1250"), encoding="cp1250")[
            "plant"
        ][0]
        == "\u0141\u00f3d\u017a"
    )


def test_a_row_of_totals_is_left_out_with_a_warning(tmp_path):
    with pytest.warns(UserWarning, match="line 5, is a row of totals"):
        pd.testing.assert_frame_equal(read(tmp_path, CSV + "Total,,1257.75,12004,\n"), CLEAN)


def test_workbooks_and_parquet(tmp_path):
    CLEAN.rename(columns=str.title).to_parquet(tmp_path / "a")
    pd.testing.assert_frame_equal(read_table(tmp_path / "a"), CLEAN)
    with pd.ExcelWriter(tmp_path / "a.xlsx") as book:
        CLEAN.to_excel(book, sheet_name="Returns", index=False, startrow=2, startcol=1)
        book.sheets["Returns"]["A1"] = "A title"
        CLEAN[:1].to_excel(book, sheet_name="Old")
    pd.testing.assert_frame_equal(read_table(tmp_path / "a.xlsx", sheet="Returns"), CLEAN)
    with pytest.raises(ValueError, match=r"several sheets.*sheet="):
        read_table(tmp_path / "a.xlsx")


@pytest.mark.parametrize(
    ("content", "message", "options", "value"),
    [
        (
            "a,b\nx,03/04/2020\n",
            "'b', line 2: '03/04/2020' could be 2020-04-03 or 2020-03-04.*dayfirst=",
            {"dayfirst": True},
            pd.Timestamp("2020-04-03"),
        ),
        ('a,b\nx,"1,234"\n', "'1,234' could be 1234.0 or 1.234.*decimal=", {"decimal": "."}, 1234),
        ("a;b\n2.5;1.234\n", "'1.234' could be.*decimal=", {"decimal": ","}, 1234),
    ],
)
def test_ambiguous_files_name_the_argument_that_settles_them(
    tmp_path, content, message, options, value
):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)
    assert read(tmp_path, content, **options)["b"][0] == value


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"", "is empty"),
        (gzip.compress(CSV.encode())[:-9], "damaged gzip"),
        (b"PK\x03\x04 and no more", "damaged workbook"),
        (b"\xd0\xcf\x11\xe0", "old or encrypted Excel"),
        ("a,b\n1,2\n3,4,5\n6,7\n8,9\n", "line 3, has more cells"),
        ("1,2\n3,4\n", "no header"),
        (CSV.encode() + b"1,\xff,2,3,2020-01-01", "line 5, is not utf-8"),
        ("Age,age\n1,2\n", "more than one column named"),
        ('a,b\n1,"x\n2,y\n', "never closes"),
    ],
    ids=lambda _: "",
)
def test_broken_files_name_the_cause(tmp_path, content, message):
    with pytest.raises(ValueError, match=message):
        read(tmp_path, content)


def test_a_file_too_large_when_unpacked_is_refused(tmp_path, monkeypatch):
    monkeypatch.setitem(_limits._LIMITS, "bytes when unpacked", (10_000, "Split it."))
    with pytest.raises(ValueError, match="bytes when unpacked is over"):
        read(tmp_path, gzip.compress(b"a,b\n" * 10_000))


def test_labels_that_look_like_numbers_stay_text(tmp_path):
    table = read(
        tmp_path,
        "firmware,site,group,lower,upper,line\n1.1,01,1,01,NA,1\n1.10,2,2,2,3,2\n",
        text="Line",
    )
    assert table.iloc[1].tolist() == ["1.10", "2", "2", 2, 3.0, "2"]


@given(
    st.lists(st.integers(-(10**11), 10**11), min_size=1, max_size=8),
    st.sampled_from([",.", ".,", " ,", "'."]),
)
def test_numbers_survive_any_locale(tmp_path_factory, cents, marks):
    lines = [f"x;{value / 100:,.2f}".translate(str.maketrans(",.", marks)) for value in cents]
    assert read(tmp_path_factory.mktemp("n"), "\n".join(["name;cost", *lines]))[
        "cost"
    ].tolist() == [value / 100 for value in cents]


def test_vehicles_go_to_a_forecast_by_country():
    vehicles = read_table(real_path("vehicle_field.csv.gz"))
    with pytest.raises(ValueError, match="'registration_date' is missing in 9,140 rows"):
        DatesToAges(
            start_date_col="registration_date",
            failure_date_col="repair_date",
            freeze_date="2015-12-31",
        ).fit_transform(vehicles)
    vehicles["country"] = vehicles["country"].fillna("unknown")
    model = HierWeibull(
        duration_col="days_in_service",
        event_col="failed",
        time_unit="day",
        freeze_date="2015-12-31",
        random_state=0,
    )
    table = model.fit(vehicles).predict_interval("2016-12-31", by="country")
    assert table["at_risk"].sum() == 10_000
    assert set(table["country"]) == set(vehicles["country"])


@pytest.mark.parametrize(
    "text", ["2020-04-03 15:00", "2020. 4. 3. 15:00", "2020/4/3 3:00 PM", "20200403T15:00+02:00"]
)
def test_files_columns_and_arguments_read_a_date_alike(tmp_path, text):
    (tmp_path / "a.csv").write_text(f"start,n\n{text},1\n")
    column = to_dates(pd.Series(["2020-01-01", None, text, ""], index=[0, 0, 1, 1]))
    assert column.isna().tolist() == [False, True, False, True]
    found = read_table(tmp_path / "a.csv")["start"][0], column.iloc[2], to_date(text, "date")
    assert set(found) == {pd.Timestamp("2020-04-03 15:00")}
