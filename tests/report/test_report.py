import base64
import datetime
import re
import subprocess
import sys
import warnings
import zipfile
from dataclasses import replace
from html.parser import HTMLParser
from xml.etree import ElementTree

import numpy as np
import openpyxl
import pandas as pd
import pytest
from helpers import known, mixed_table, slow
from scipy import stats
from warranty_truth import Warranty

import skrel
from skrel import CompetingRisks, HierWeibull, write_report
from skrel.data._time import Clock
from skrel.diagnostics import batch_alarms
from skrel.fitted._record import record_of
from skrel.forecast._periods import read_periods
from skrel.inference._convergence import Diagnostics
from skrel.model_selection import rolling_backtest
from skrel.preprocessing import DatesToAges
from skrel.repair._record import Repair

BOUNDS, RANGE = ["mean", "lower", "upper"], ["Expected", "Low", "High"]
MEASURES = ["number", "cost"]
HOSTILE = [
    "<script>alert(1)</script>",
    "=1+1",
    "$x^$",
    "a\x00\x1bb",
    "@A1",
    "+1",
    "-1",
    "#N/A",
    "日本",
]
SHOWN = [label.replace("\x00\x1b", r"\x00\x1b") for label in HOSTILE]


class Page(HTMLParser):
    def __init__(self, model, folder, horizon, **options):
        super().__init__()
        write_report(model, folder / "r.html", horizon, **{"backtest": False} | options)
        self.tags, self.texts, self.links = [], [], []
        self.feed((folder / "r.html").read_text(encoding="utf-8"))
        self.text = " ".join(self.texts)
        self.answer = self.text.split("The answer")[1].split("By period")[0]

    def handle_starttag(self, tag, attrs):
        self.tags.append(tag)
        self.links += [value for name, value in attrs if name in ("src", "href")]

    def handle_data(self, data):
        self.texts.append(data)


class Book:
    def __init__(self, model, folder, horizon, **options):
        write_report(model, folder / "r.xlsx", horizon, **{"backtest": False} | options)
        self.book = openpyxl.load_workbook(folder / "r.xlsx")

    def table(self, sheet, corner):
        """The first table whose first column has that title."""
        rows = [*self.book[sheet].values, (None,)]
        start = next(k for k, row in enumerate(rows) if row[0] == corner and row[1])
        stop = next(k for k in range(start, len(rows)) if rows[k][0] is None)
        table = pd.DataFrame(rows[start + 1 : stop], columns=rows[start])
        return table.rename(columns={f"{bound} {of}": bound for bound in RANGE for of in MEASURES})

    def text(self, sheet):
        return " ".join(str(v) for row in self.book[sheet].values for v in row if v is not None)


def warranty(size=6_000, **options):
    modes = {"board": (1.0, 4_000.0, 0.0, 100.0)}
    return Warranty.simulate(size, 0, modes=modes, usage_limit=np.inf, **options).table()


def exponential(table, **options):
    estimator = HierWeibull(time_unit="day", random_state=0, **options)
    return known(estimator, table, quantile=205, sigma=1)


def undated(table=None):
    table = mixed_table(0) if table is None else table
    return known(HierWeibull(random_state=0), table, quantile=2, sigma=0.8)


def test_the_workbook_has_the_models_own_numbers_and_real_dates(tmp_path):
    table = warranty(delay=20, hazard=lambda sold: np.where(sold < 31, 4.0, 1.0))
    table["group"] = np.resize(["a", "b", "b"], len(table))
    table["month"] = table["entry_date"].dt.to_period("M")
    model = exponential(table, reporting_delay=stats.expon(scale=20))
    book = Book(model, tmp_path, 365, level=0.9)
    assert book.book.sheetnames == [
        *("The answer", "By period", "By group", "Reserve", "Alarms"),
        *("How the data were read", "Convergence", "Warnings", "Backtest"),
    ]
    answers = [
        model.predict_interval(365, level=0.9),
        model.predict_reserve(level=0.9),
        model.predict_interval(0, level=0.9, count="backlog"),
    ]
    answer = book.table("The answer", "Forecast")
    np.testing.assert_allclose(answer[RANGE], pd.concat(answers)[BOUNDS])
    assert answer["Forecast"][1] == "Reserve to the end of cover"
    assert book.book["The answer"]["B5"].number_format == "#,##0.00"

    assert answer["Measured in"].tolist() == ["failures", "money", "failures"]
    assert "Expected number" in book.text("By period")
    assert "Expected cost" in book.text("Reserve")
    assert "Expected number" not in book.text("Reserve")

    periods = book.table("By period", "Period")
    ends = [*pd.date_range("2024-12-31", periods=12, freq="ME"), pd.Timestamp("2025-12-21")]
    assert periods["To"].tolist() == ends
    assert periods["From"][1] == datetime.datetime(2025, 1, 1)
    for found, expected in [
        (periods, model.predict_interval(ends, cumulative=False, level=0.9)),
        (book.table("Reserve", "Period"), model.predict_cost(ends, cumulative=False, level=0.9)),
        (book.table("By group", "group"), model.predict_interval(365, by="group", level=0.9)[::-1]),
        (book.table("Reserve", "group"), model.predict_reserve(by="group", level=0.9)[::-1]),
    ]:
        np.testing.assert_allclose(found[RANGE], expected[BOUNDS])
    alarms = book.table("Alarms", "Month")
    assert alarms["Month"][alarms["Alarm"] == "Yes"].tolist() == [datetime.datetime(2023, 1, 1)]
    np.testing.assert_allclose(
        alarms.sort_values("Month")["Expected"], batch_alarms(model, "month")["expected"]
    )
    assert "Jan 2023" in book.text("The answer")


def test_labels_stay_text_and_the_page_loads_nothing(tmp_path):
    table = warranty().rename(columns={"mode": "<i>"})
    table["group"] = np.resize(HOSTILE, len(table))
    table["=lot<b>"] = np.resize(HOSTILE, len(table))[::-1]
    model, options = exponential(table), {"alarms_by": "=lot<b>", "title": "=</title><script>"}
    page = Page(model, tmp_path, 90, **options)
    assert not {"script", "i", "b", "link", "iframe"} & set(page.tags)
    assert set(SHOWN) <= set(page.texts)
    assert f"{model.predict_interval(90)['upper'][0]:,}" in page.answer
    charts = [link.partition(";base64,")[2] for link in page.links if not link.startswith("#")]
    drawings = [ElementTree.fromstring(base64.b64decode(chart)) for chart in charts]
    assert len(drawings) == 3
    assert set(SHOWN) <= set(drawings[-1].itertext())

    book = Book(model, tmp_path, 90, **options)
    assert set(book.table("By group", "group")["group"]) == set(SHOWN)
    assert {c.data_type for sheet in book.book for row in sheet for c in row} <= {"s", "n", "d"}
    with zipfile.ZipFile(tmp_path / "r.xlsx") as archive:
        assert not any(re.search(b"<f[ >]", archive.read(name)) for name in archive.namelist())


@slow
def test_modes_of_a_loaded_model(tmp_path):
    table = mixed_table(0, size=200)
    table["mode"] = np.where(table["upper"].isna(), None, np.resize(["=a", "=a", "b"], 200))
    CompetingRisks(HierWeibull(random_state=0)).fit(table).save(tmp_path / "m")
    model, cost = skrel.load(tmp_path / "m"), {"=a": 10, "b": 1}
    book = Book(model, tmp_path, [1, 3], cost=cost, backtest=True)
    found = book.table("By failure mode", "Failure mode")
    np.testing.assert_allclose(found[RANGE], model.predict_interval(3, by="mode")[BOUNDS])
    reserve = model.predict_reserve(3, cost=cost, by="mode")
    np.testing.assert_allclose(book.table("Reserve", "Failure mode")[RANGE], reserve[BOUNDS])
    assert book.table("By period", "Time from now")["To"].tolist() == [1, 3]
    assert "no end of cover" in book.text("Reserve")
    assert "needs data with dates" in book.text("Backtest")
    assert "By failure mode" not in Page(model.estimators_["b"], tmp_path, 3, cost=2).text


def test_a_pipeline(tmp_path):
    table = warranty()
    sales = pd.DataFrame(
        {"start_date": table["entry_date"], "failure_date": table["exit_date"][table["event"] == 1]}
    )
    dates = DatesToAges(freeze_date="2024-12-21")
    pipeline = skrel.make_pipeline(dates, exponential(dates.fit_transform(sales)))
    book = Book(pipeline, tmp_path, pd.DateOffset(months=6), backtest="2030-01-01")
    expected = pipeline.predict_interval("2025-06-21")[BOUNDS]
    np.testing.assert_allclose(book.table("The answer", "Forecast")[RANGE], expected)
    assert "No test could be made at 1 Jan 2030. It is too recent" in book.text("Backtest")
    dates.centre_ = 1.0
    assert "would know the future" in Book(pipeline, tmp_path, 9, backtest=True).text("Backtest")


def test_costs_of_other_kinds(tmp_path):
    model = undated(mixed_table(0).assign(cost=np.arange(60.0)))
    found = Book(model, tmp_path, 2).table("The answer", "Forecast")
    assert found["Forecast"][1].startswith("Cost of failures")
    np.testing.assert_allclose(found[RANGE][1:], model.predict_cost(2)[BOUNDS])
    for table in mixed_table(0), mixed_table(0).assign(cost=np.nan):
        assert "no costs were given" in Page(undated(table), tmp_path, 2).text
    spoilt = undated(mixed_table(0).assign(cost="unknown"))
    assert "the costs could not be used" in Page(spoilt, tmp_path, 2).answer


@pytest.mark.parametrize(
    ("column", "values", "title"),
    [
        ("lot", ["a", "b"], "lot"),
        ("Production date", ["2022-01-05", "2022-01-06", "2022-02-01"], "Production date"),
        ("slot", ["a", "b"], "Month"),
        ("lot", ["a", "b", None], "Month"),
    ],
)
def test_the_batches_are_a_production_column_or_the_month_of_entry(tmp_path, column, values, title):
    table = warranty(1_200)
    table[column] = np.resize(np.array(values, dtype=object), len(table))
    found = Book(exponential(table), tmp_path, 30).table("Alarms", title)
    assert (len(found), found["Units"].sum()) == (24 if title == "Month" else 2, 1_200)


def test_every_warning_is_in_the_report_and_none_is_raised(tmp_path):
    table = warranty(delay=20)
    table.attrs = {"claims": {"used": 9, "repeated": 2}, "sales": {"used": 5, "duplicated": 1}}
    model = exponential(table)
    record = record_of(model)
    fit = replace(
        record.fit,
        diagnostics=Diagnostics(1.5 * record.fit.diagnostics.r_hat, *record.fit.diagnostics[1:]),
    )
    model._adopt(replace(record, fit=fit, named_warnings=(("From the <fit>.", "DataWarning"),)))
    model.save(tmp_path / "m")
    filters = list(warnings.filters)
    page = Page(skrel.load(tmp_path / "m"), tmp_path, 30)
    assert warnings.filters == filters
    assert "has not converged" in page.answer
    assert "4 warnings" in page.answer
    for words in "From the <fit>.", "repeated 2", "duplicated 1", "has no reporting_delay":
        assert page.text.count(words) == 1


def test_many_groups_make_a_short_page_and_a_full_workbook(tmp_path):
    model = undated(mixed_table(0, size=840, groups=210))
    page = Page(model, tmp_path, 2, cost=5)
    assert "The first 20 of 210" in page.text
    assert "costs are not split" in page.text
    assert page.tags.count("tr") < 50
    assert len(Book(model, tmp_path, 2).table("By group", "group")) == 210


@pytest.mark.parametrize(
    ("now", "horizon", "first", "last", "size"),
    [
        ("2024-12-31", 365, "Jan 2025", "Dec 2025", 12),
        ("2024-12-31", 365.25, "Jan 2025", "Dec 2025", 12),
        ("2024-12-21", 365, "22\u201331 Dec 2024", "1\u201321 Dec 2025", 13),
        ("2024-12-31", "2027-12-31", "Q1 2025", "Q4 2027", 12),
        ("2024-12-31", 3652, "2025", "2034", 10),
        ("2024-12-31", 7, "1 Jan 2025", "7 Jan 2025", 7),
        ("2024-12-31", 1, "to 31 Dec 2024 06:00", "to 1 Jan 2025", 4),
        ("2024-12-31", [pd.Period("2025-02"), pd.Period("2025-05")], "Feb 2025", "May 2025", 2),
        (None, 3, "0 to 1", "2 to 3", 3),
        (None, 365, "0 to 50", "350 to 365", 8),
    ],
)
def test_periods(now, horizon, first, last, size):
    day = now and (pd.Timestamp(now) - pd.Timestamp(0)).days
    names = read_periods(horizon, Clock(day, 1.0)).names()
    assert (names[0], names[-1], len(names)) == (first, last, size)


@pytest.mark.parametrize(
    ("name", "options", "error", "message"),
    [
        ("r.pdf", {"model": None}, ValueError, "must end in .html or .xlsx"),
        ("absent/r.html", {"model": None}, FileNotFoundError, "no folder"),
        ("r.html", {"model": HierWeibull()}, ValueError, "not fitted"),
        ("r.html", {"horizon": 0}, ValueError, "after now"),
        ("r.html", {"horizon": [2, 1]}, ValueError, "must increase"),
        ("r.html", {"alarms_by": "lott"}, ValueError, "lott"),
        ("r.html", {"cost": "price"}, ValueError, "price"),
        ("r.html", {"cost": -1}, ValueError, "negative"),
        ("r.html", {"level": 95}, ValueError, "level"),
        ("r.html", {"backtest": None}, ValueError, "backtest"),
    ],
)
def test_slips_are_refused_and_leave_the_old_file(tmp_path, name, options, error, message):
    (tmp_path / "r.html").write_text("old")
    with pytest.raises(error, match=message):
        write_report(path=tmp_path / name, **{"model": undated(), "horizon": 1} | options)
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]


def test_progress_is_shown(tmp_path, capsys):
    Book(undated(), tmp_path, 1, progress=True)
    assert "write_report" in capsys.readouterr().err


def test_the_backtest_is_that_of_rolling_backtest_and_knows_no_future(tmp_path):
    table, date = warranty(3_000), pd.Timestamp("2024-03-01")
    model = exponential(table)
    book = Book(model, tmp_path, 60, backtest=[date, "2020-01-01"])
    found = book.table("Backtest", "Made on")
    expected = rolling_backtest(model, table, date, [60], risk_set="frozen").periods
    np.testing.assert_allclose(found[[*RANGE, "Actual"]], expected[[*BOUNDS, "observed"]])
    assert "No test could be made at 1 Jan 2020" in book.text("Backtest")
    # Another future, in which nothing fails.
    other = table.assign(event=table["event"] * (table["exit_date"].dt.normalize() <= date))
    again = Book(exponential(other), tmp_path, 60, backtest=date).table("Backtest", "Made on")
    np.testing.assert_allclose(again[RANGE], found[RANGE])
    assert again["Actual"][0] == 0 < found["Actual"][0]


@slow
def test_by_default_three_backtests_end_where_reports_are_in(tmp_path):
    model = exponential(warranty(delay=20), reporting_delay=stats.expon(scale=20))
    found = Book(model, tmp_path, 90, backtest=True).table("Backtest", "Made on")
    assert (model.freeze_date_ - found["Up to"]).dt.days.tolist() == [240, 150, 60]
    assert (found["Up to"] - found["Made on"]).dt.days.tolist() == [90] * 3


@slow
def test_importing_skrel_loads_no_library_of_the_reports():
    code = "import sys, skrel; assert not {'matplotlib', 'openpyxl'} & set(sys.modules)"
    subprocess.run([sys.executable, "-c", code], check=True)


def test_the_report_says_what_prices_it_is_at(tmp_path):
    table = warranty()
    assert "without discounting or inflation" in Book(exponential(table), tmp_path, 90).text(
        "Reserve"
    )
    years = (table["exit_date"] - table["exit_date"].max()).dt.days / 365.25
    model = exponential(table.assign(cost=(100 * 1.2**years).where(table["event"] == 1)))
    learned = Book(model, tmp_path, 90).text("Reserve")
    assert "carry forward any trend" in learned
    assert "costs rise by 20.0% a year" in learned
    book = Book(model, tmp_path, 90, inflation=0.03)
    assert "inflation of 3% a year from now" in book.text("Reserve")
    reserve = book.table("The answer", "Forecast")["Expected"][1]
    assert reserve == pytest.approx(model.predict_reserve(inflation=0.03)["mean"].item())
    with pytest.raises(ValueError, match="inflation must be"):
        write_report(model, tmp_path / "r.html", 90, inflation="3%")


def test_a_reserve_of_first_claims_says_so_and_that_of_a_repairable_does_not(tmp_path):
    table = warranty(1_000)
    table["unit"] = np.arange(len(table))
    table.attrs["claims"] = {"used": 90, "repeated": 12}
    model = exponential(table)
    book = Book(model, tmp_path, 90)
    for sheet in "Reserve", "The answer":
        assert re.search("first claims only.*leaves out 12 repeat claims", book.text(sheet))
    repairable = skrel.Repairable(model)
    training = model._read(table, Repair("minimal", False, False))
    repairable._adopt(replace(record_of(model), training=training))
    text = Book(repairable, tmp_path, 90).text("Reserve")
    assert "The reserve is the cost" in text
    assert "first claims" not in text
