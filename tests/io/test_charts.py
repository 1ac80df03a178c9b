"""Ship-and-return charts, and separate tables of shipments and returns."""

import warnings
from contextlib import nullcontext, suppress

import numpy as np
import pandas as pd
import pytest
from helpers import fitted_log_likelihood, known
from hypothesis import given, settings
from hypothesis import strategies as st

from skrel import HierWeibull
from skrel.exceptions import DataWarning
from skrel.io import from_nevada, from_shipments, read_table
from skrel.io._period_labels import as_period, is_period


def read(tmp_path, content, **options):
    path = tmp_path / "file"
    path.write_bytes(content if isinstance(content, bytes) else content.encode())
    return read_table(path, **options)


RETURNS = pd.DataFrame(
    {
        "lower": [0.0, 1, 2, 3, 1, 2, 0, 1],
        "upper": [1, 2, 3, np.nan, 2, np.nan, 1, np.nan],
        "count": [3, 5, 7, 1185, 4, 1496, 2, 898],
    }
)
CHART = pd.DataFrame(
    {
        "month": ["2020-11", "2020-12", "2021-01"],
        "shipped": [1200, 1500, 900],
        "2020-12": [3, None, None],
        "2021-01": [5, None, None],
        "2021-02": [7, 4, 2],
    }
)


def test_a_nevada_chart_from_a_european_excel_gives_the_clean_forecast(tmp_path):
    text = (
        "R\u00fcckl\u00e4ufer;;;;\r\n;;;;\r\nMonat;St\u00fcck;Dez 20;Jan 21;Feb 21\r\n"
        "Nov 20;1.200;3;5;7\r\nDez 20;1.500;;0;4\r\nJan 21;900;;;2\r\n"
    )
    table = from_nevada(read(tmp_path, text.encode("cp1252"), encoding="cp1252", decimal=","))
    pd.testing.assert_frame_equal(table[list(RETURNS)], RETURNS)
    forecasts = (
        known(HierWeibull(), t, quantile=9, sigma=0.6).predict_interval(12)
        for t in (table, RETURNS)
    )
    pd.testing.assert_frame_equal(*forecasts)


@pytest.mark.parametrize(
    ("chart", "options"),
    [
        (CHART, {}),
        (
            CHART.set_axis(["m", "n", "12/01/2020", "01/01/2021", "02/01/2021"], axis=1).assign(
                m=["11/01/2020", "12/01/2020", "01/01/2021"]
            ),
            {},
        ),
        (
            CHART.set_axis(["m", "n", *pd.date_range("2020-12-31", periods=3, freq="ME")], axis=1),
            {},
        ),
        (CHART.set_axis(["m", "n", 2, 3, 4], axis=1).assign(m=[1, 2, 3]), {"by": "period"}),
        (
            CHART.set_axis(["m", "n", "2021Q1", "2021Q2", "2021Q3"], axis=1).assign(
                m=["Q4 2020", "Q1 2021", "Q2 2021"]
            ),
            {},
        ),
        (CHART.iloc[:, :2].assign(**{"1": [3, 0, 2], "2": [5, 4, None], "3": [7, None, None]}), {}),
        (CHART.assign(line="A")[["line", *CHART]], {"keep": "line"}),
    ],
)
def test_forms_of_chart(chart, options):
    pd.testing.assert_frame_equal(from_nevada(chart, **options)[list(RETURNS)], RETURNS)


@pytest.mark.parametrize(
    ("chart", "options", "message"),
    [
        (
            CHART.assign(shipped=[1200, 3, 900]),
            {},
            "Cohort '2020-12' has more returns than shipments.*4 returned of 3",
        ),
        (
            CHART.assign(**{"2020-12": [3, None, 1]}),
            {},
            "Cohort '2021-01' has returns before it shipped",
        ),
        (CHART.fillna(0), {}, "ship_at='start'"),
        (CHART.fillna(0).set_axis(["m", "n", 1, 2, 3], axis=1), {}, "does not fit the length"),
        (CHART.drop(columns="2021-01"), {}, "successive periods"),
        (CHART.assign(total=1), {}, "'total' is not a period"),
        (CHART.assign(month=["2020-11", "2020-12", "Total"]), {}, "a total"),
        (
            CHART.set_axis(["m", "n", 1, 2, 3], axis=1).assign(m=[1, 2, 3]),
            {},
            "by='period' or by='age'",
        ),
        (CHART, {"age_limit": 2}, "returns after age_limit"),
        (CHART.assign(**{"2021-02": [7, -4, 2]}), {}, "'2021-02' is missing, negative"),
    ],
)
def test_bad_charts(chart, options, message):
    with pytest.raises(ValueError, match=message):
        from_nevada(chart, **options)


def test_separate_shipment_and_return_tables():
    shipments = pd.DataFrame(
        {
            "ship_date": ["2020-11-03", "2020-11-20", "2020-12-01", "2021-01-31", "2021-03-05"],
            "quantity": [700, 500, 1500, 900, 50],
        }
    )
    rows = [
        ("2020-11-03", "2020-12-09", 3),
        ("2020-11-20", "2021-01-09", 5),
        ("2020-11-03", "2021-02-28", 7),
        ("2020-12-01", "2021-02-01", 4),
        ("2021-01-31", "2021-02-02", 2),
        ("2020-12-01", "2021-03-01", 9),
    ]
    returns = pd.DataFrame(rows, columns=["ship_date", "return_date", "quantity"])
    one_each = returns.loc[returns.index.repeat(returns["quantity"])].drop(columns="quantity")
    for table in returns, one_each:
        pd.testing.assert_frame_equal(
            from_shipments(shipments, table, freeze_date="2021-02-28", ship_at="end")[
                list(RETURNS)
            ],
            RETURNS,
        )
    assert from_shipments(shipments, returns, freeze_date="2021-02-28")["lower"][:4].tolist() == [
        0.5,
        1.5,
        2.5,
        3.5,
    ]
    with pytest.raises(ValueError, match="Cohort '2020-12' has more returns"):
        from_shipments(shipments.drop(index=2), returns, freeze_date="2021-02-28")
    with pytest.raises(ValueError, match="use 2021-01-31"):
        from_shipments(shipments, returns, freeze_date="2021-02-20")


def test_cohorts_past_the_warranty_have_left_the_fleet():
    chart = pd.DataFrame({"m": ["2015-01", "2021-01"], "n": 100, "1": [3, 2], "2": [4, None]})
    survivors = from_nevada(chart, age_limit=2).query("upper.isna()")
    assert survivors[["lower", "count", "in_service"]].to_numpy().tolist() == [
        [2, 93, False],
        [1, 98, True],
    ]


MONTHS = pd.period_range("2023-09", periods=24, freq="M")
LIFE = ["lower", "upper", "count"]


def steady(size=8, returns=20.0, planned=0, seen=lambda ship, month: True):
    """1,000 units a month, with the same returns in every later month."""
    cells = {
        str(MONTHS[j]): [returns if i < j and seen(i, j) else np.nan for i in range(size + planned)]
        for j in range(1, size + 1)
    }
    return pd.DataFrame({"month": MONTHS[: size + planned].astype(str), "shipped": 1000} | cells)


def rows(table, columns=LIFE):
    return table[columns].fillna(-1).to_numpy().tolist()


def exponential(table, mean=50, **options):
    return known(HierWeibull(**options), table, quantile=-mean * np.log(0.95), sigma=1)


SPELLINGS = [
    *("%Y-%m", "%b-%y", "%b '%y", "%m/%y", "%y-%b", "%B %Y", "%Y%m", "%m.%Y", "%YM%m", "%Y %b"),
    *("%Y-%m-01", "01.%m.%Y", "%b\u00a0%Y", "%Y/%m", "%b %y*", "%Y.%m", "%B, %Y"),
]


@settings(max_examples=150)
@given(st.integers(0, 2**32), st.sampled_from(SPELLINGS), st.sampled_from(["", "-", "*", "n/a"]))
def test_a_known_fleet_is_read_back_from_any_layout(tmp_path_factory, seed, spelling, mark):
    rng = np.random.default_rng(seed)
    size, planned, first = rng.integers(2, 7), rng.integers(3), rng.integers(12)
    by_age, totals, note, turned, saved = rng.random(5) < [0.4, 0.5, 0.5, 0.25, 0.6]
    months = MONTHS[first : first + size + planned]
    shipped = rng.integers(900, 3000, len(months))
    counts = np.triu(rng.integers(1, 9, (len(months), size)))
    right = []
    for i in range(len(months)):
        right += [[max(j - i - 0.5, 0), j - i + 0.5, counts[i, j], -1] for j in range(i, size)]
        age = size - i - 0.5
        right += [[max(age, 0), -1, shipped[i] - counts[i].sum(), -age if age < 0 else -1]]

    labels = [month.start_time.strftime(spelling) for month in months]
    headings = [f"{k} MIS" for k in range(size)] if by_age else labels[:size]
    if by_age:
        counts = np.array([np.roll(row, -i) for i, row in enumerate(counts)])
    chart = pd.DataFrame(np.column_stack([shipped, counts]), labels, ["Qty sold", *headings])
    if totals:
        chart["Total returns"] = counts.sum(axis=1)
        chart.loc["Grand Total"] = chart.sum()
    order = rng.permutation(len(chart)) if rng.random() < 0.3 else np.arange(len(chart))
    chart = chart.astype(object).where(chart > 0, mark).iloc[order]
    chart = (chart.T if turned else chart).rename_axis("Ship month").reset_index()
    if note:
        chart.loc[len(chart)] = ["Source: ledger 7"] + [""] * (chart.shape[1] - 1)
    chart = chart[list(rng.permutation(chart.columns))]
    if saved:
        text = "Returns\n\n" + chart.to_csv(index=False, sep=rng.choice(list(",;\t")))
        encoded = text.encode(rng.choice(["utf-8", "utf-8-sig", "utf-16"]))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", ".*was left out", DataWarning)
            chart = read(tmp_path_factory.mktemp("c"), encoded, header=3, decimal=".")

    table = from_nevada(chart, ship_at="middle" if by_age else None)
    assert sorted(rows(table.reindex(columns=[*LIFE, "joins"]), [*LIFE, "joins"])) == sorted(right)
    assert table["exit_date"].max() == months[size - 1].end_time.normalize()


@pytest.mark.parametrize(
    ("labels", "last_day"),
    [
        (["2020-W52", "2020-W53", "2021-W01", "2021-W02"], "2021-01-17"),
        (["KW 51/2024", "KW 52/2024", "KW 1/2025", "KW 2/2025"], "2025-01-12"),
        (["3Q24", "4Q24", "1Q25", "2Q25"], "2025-06-30"),
        (["Q3 '24", "Q4 '24", "Q1 '25", "Q2 '25"], "2025-06-30"),
        (["H2 2023", "H1 2024", "H2 2024", "H1 2025"], "2025-06-30"),
        (["24/11", "24/12", "25/01", "25/02"], "2025-02-28"),
        (["01/01/2020", "02/01/2020", "03/01/2020", "04/01/2020"], "2020-04-30"),
        ([45597, 45627, 45658, 45689], "2025-02-28"),
        (["FY24 Q3", "FY24 Q4", "FY25 Q1", "FY25 Q2"], None),
        (["011.2024", "012.2024", "001.2025", "002.2025"], None),
        (["2024-P11", "2024-P12", "2025-P01", "2025-P02"], None),
        (["November", "December", "January", "February"], None),
        ([2010, 2011, 2012, 2013], None),
    ],
)
def test_labels_of_periods(labels, last_day):
    table = from_nevada(CHART.set_axis(["m", "n", *labels[1:]], axis=1).assign(m=labels[:3]))
    assert rows(table) == rows(RETURNS)
    assert (str(table["exit_date"].max().date()) if "exit_date" in table else None) == last_day


PIECES = [
    *"0129-/.' _*()+wqmph\u00b2\u0663",
    "20",
    "2024",
    "9999",
    "0000",
    "nov",
    "fy",
    "mis",
    "53",
]


@settings(max_examples=600)
@given(
    st.lists(st.sampled_from(PIECES), max_size=7).map("".join)
    | st.text()
    | st.binary()
    | st.floats()
    | st.integers()
    | st.datetimes()
)
def test_any_label_is_a_period_or_is_refused(label):
    for dayfirst in True, False:
        found = as_period(label, dayfirst)
        assert found is None or (isinstance(found, int | pd.Timestamp) and is_period(label))
    if isinstance(label, str) and len(label) < 5:
        with (
            pytest.raises(ValueError, match=r"[a-z]\.$")
            if not is_period(label)
            else suppress(ValueError)
        ):
            from_nevada(CHART.assign(month=["2020-11", label, "2021-01"]))


@pytest.mark.parametrize("label", ["margin", "outlet", "2024-W54", "13/25", "1" * 10**6], ids=len)
def test_near_misses_are_not_periods(label):
    assert not is_period(label)


def test_minitab_worksheets():
    """The figures of its help page "Enter your data for Pre-Process Warranty Data"."""
    sold, n = [10_000, 15_000, 23_000, 32_000], np.nan
    by_year = [[50, 60, 100, 300], [n, 78, 130, 200], [n, n, 275, 600], [n, n, n, 400]]
    by_age = np.array([np.roll(row, -k) for k, row in enumerate(by_year)])
    years, months = range(2010, 2014), [f"Month{k}" for k in range(1, 5)]
    in_a_column = pd.DataFrame(by_year, columns=[f"Returned {year + 1}" for year in years])
    for chart in [
        in_a_column.assign(**{"Quantity Shipped": sold, "Year Shipped": years}),
        pd.DataFrame([sold, *by_age.T], columns=[f"Shipped {year}" for year in years]),
        pd.DataFrame(by_year, columns=months).assign(Ship=sold),
        pd.DataFrame(by_age, columns=months).assign(Ship=sold),
    ]:
        table = from_nevada(chart)
        assert table.groupby("upper")["count"].sum().to_dict() == {1: 803, 2: 790, 3: 300, 4: 300}
        survivors = rows(table[table["upper"].isna()], ["lower", "count"])
        assert survivors == [[4, 9490], [3, 14_592], [2, 22_125], [1, 31_600]]


@pytest.mark.parametrize(
    "chart",
    [
        CHART.set_index("month"),
        CHART.assign(**{"Return rate %": 0.3, "Returned": [15, 4, 2]}),
        CHART.assign(shipped=["1.200", "1 500*", "900"]),
        CHART.assign(month=["2020-11-15", "2020-12-09", "2021-01-20"]),
        CHART.rename(columns={"shipped": "Total"}),
        CHART.rename(columns={"shipped": "Total shipped"}).iloc[:, ::-1],
        pd.concat([CHART, CHART.iloc[:, 1:].sum().to_frame().T], ignore_index=True),
        pd.concat([CHART, pd.DataFrame({"month": ["2021-02", "Average"], "shipped": ["-", 1200]})]),
    ],
)
def test_what_surrounds_the_counts_is_left_out(chart):
    assert rows(from_nevada(chart)) == rows(RETURNS)


def test_subtotals_of_groups_are_left_out():
    total = CHART.iloc[:, 1:].sum().to_frame().T
    parts = [(CHART.assign(line=k), total.assign(line=f"{k} Total")) for k in ("A", "All terrain")]
    table = from_nevada(pd.concat([*parts[0], *parts[1]]), keep="line")
    assert table.groupby("line")["count"].sum().to_dict() == {"A": 3600, "All terrain": 3600}


def test_a_total_gives_away_running_totals():
    running = CHART.assign(**{"2021-01": [8, None, None], "2021-02": [15, 4, 2]}, total=[15, 4, 2])
    with pytest.raises(ValueError, match="not a running total"):
        from_nevada(running)


@pytest.mark.parametrize("time_unit", [None, "month"])
@pytest.mark.parametrize("age_limit", [None, 24])
def test_planned_sales_join_the_forecast_and_not_the_fit(time_unit, age_limit):
    table = from_nevada(steady(3, planned=3), age_limit=age_limit)
    assert table["joins"].dropna().tolist() == [1, 2]
    model = exponential(table, time_unit=time_unit)
    now = 940 + 960 + 980 + 1000
    right = np.array([now, 1000, 1000]) @ -np.expm1(-np.array([4, 3, 2]) / 50)
    for fleet in None, model.fleet_:
        forecast = model.predict_interval(4, fleet)
        assert forecast["at_risk"][0] == now + 2000
        assert forecast["mean"][0] == pytest.approx(right)
    without = exponential(from_nevada(steady(3), age_limit=age_limit), time_unit=time_unit)
    assert fitted_log_likelihood(model) == pytest.approx(fitted_log_likelihood(without))
    assert not time_unit or model.freeze_date_ == pd.Timestamp("2023-12-31")


def test_empty_columns_of_months_to_come_are_not_service():
    chart = steady(3, planned=3)
    table = from_nevada(chart.assign(**{"2024-01": None, "2024-02": "-"}))
    pd.testing.assert_frame_equal(table, from_nevada(chart))
    with pytest.warns(DataWarning, match="'2024-01' has only zeros.*Drop"):
        from_nevada(steady(3).assign(**{"2024-01": 0}))


def test_an_empty_last_column_of_a_sparse_chart_has_two_readings():
    chart = steady(2, returns=1)
    with pytest.raises(ValueError, match=r"'2023-12', is empty. Drop it.*or write 0"):
        from_nevada(chart.assign(**{"2023-12": None}))
    assert from_nevada(chart)["lower"].max() == 2
    assert from_nevada(chart.assign(**{"2023-12": 0}))["lower"].max() == 3


def test_cohorts_older_than_the_records_enter_late():
    chart = steady(4, seen=lambda ship, month: month >= 3)
    for given_chart in chart, chart.dropna(axis=1, how="all"):
        with pytest.warns(DataWarning, match="'2023-09', '2023-10' shipped before the returns"):
            table = from_nevada(given_chart)
        assert table.groupby("month")["entry"].first().tolist() == [2, 1, 0, 0]
        assert rows(table[:3]) == [[2, 3, 20], [3, 4, 20], [4, -1, 960]]
        assert table["entry_date"][0] == pd.Timestamp("2023-11-30")
    exposure = 3 * (20 + 2 * 960) + 980
    right = 140 * np.log(-np.expm1(-1 / 50)) - exposure / 50
    assert fitted_log_likelihood(exponential(table, time_unit="month")) == pytest.approx(right)


def test_blanks_after_the_warranty_need_its_length():
    chart = steady(seen=lambda ship, month: month - ship <= 3)
    with pytest.raises(ValueError, match="give age_limit=3"):
        from_nevada(chart)
    survivors = from_nevada(chart, age_limit=3).query("upper.isna()")
    assert survivors["lower"].tolist() == [3] * 6 + [2, 1]
    zeros = chart.fillna(steady(returns=0))
    assert from_nevada(zeros)["lower"].max() == 8


def test_blanks_are_zeros_where_returns_are_rare_and_doubted_where_they_are_not():
    for returns, expectation in (
        (1, nullcontext()),
        (40, pytest.warns(DataWarning, match="2024-01")),
    ):
        chart = steady(returns=returns, seen=lambda ship, month: (ship, month) != (1, 4))
        with expectation:
            table = from_nevada(chart)
        pd.testing.assert_frame_equal(table, from_nevada(chart.fillna(steady(returns=0))))


OWN = pd.DataFrame({"m": ["2024-11"], "n": 1000, "2024-11": 1, "2024-12": 3, "2025-01": 5})


def test_returns_in_the_month_of_sale_mean_sales_through_the_month():
    assert rows(from_nevada(OWN)) == [[0, 0.5, 1], [0.5, 1.5, 3], [1.5, 2.5, 5], [2.5, -1, 991]]
    assert from_nevada(OWN, ship_at="start")["lower"].tolist() == [0, 1, 2, 3]
    with pytest.raises(ValueError, match=r"before it shipped.*ship_at='middle'"):
        from_nevada(OWN, ship_at="end")


def test_each_remedy_for_returns_after_the_limit():
    with pytest.raises(ValueError, match=r"ship_at='middle'.*age_limit=3.*leave them out"):
        from_nevada(OWN, ship_at="start", age_limit=2)
    assert rows(from_nevada(OWN, ship_at="middle", age_limit=2))[2:] == [[1.5, 2, 5], [2, -1, 991]]
    assert rows(from_nevada(OWN, ship_at="start", age_limit=3))[2:] == [[2, 3, 5], [3, -1, 991]]
    without = OWN.assign(**{"2025-01": 0})
    assert rows(from_nevada(without, ship_at="start", age_limit=2))[2:] == [[2, -1, 996]]


def test_ship_at_shortens_the_first_column_of_a_chart_by_age():
    chart = OWN.set_axis(["m", "n", 0, 1, 2], axis=1)
    assert rows(from_nevada(chart, ship_at="middle")) == rows(from_nevada(OWN))
    assert rows(from_nevada(chart)) == rows(from_nevada(OWN, ship_at="start"))


NUMBERED = CHART.set_axis(["m", "n", 1, 2, 3], axis=1).assign(m=[0, 1, 2])
BY_AGE = CHART.iloc[:, :2].assign(**{"1": [3, 0, 2], "2": [5, 4, None], "3": [7, None, None]})


@pytest.mark.parametrize(
    ("chart", "options", "message", "mended", "mended_options"),
    [
        (CHART.fillna(0), {}, "ship_at='end'", None, {"ship_at": "end"}),
        (NUMBERED, {}, "by='period'", None, {"by": "period"}),
        (CHART.assign(line="A"), {}, "keep=", None, {"keep": "line"}),
        (CHART.assign(total=1), {}, "drop this column", CHART, {}),
        (CHART.drop(columns="shipped"), {}, "Add what is missing", CHART, {}),
        (CHART.assign(month=["2020-11", None, "2021-01"]), {}, "Give each cohort", CHART, {}),
        (BY_AGE.assign(month=["2020-11", "Dce", "2021-01"]), {}, "like 2020-01", BY_AGE, {}),
        (BY_AGE.fillna(0), {}, "leave empty those still to come", BY_AGE, {}),
        (BY_AGE.rename(columns={"1": "1 MIS"}), {"by": "period"}, "Leave out by=", None, {}),
        (CHART, {"shipped_col": "shipped", "keep": "shipped"}, "must all differ", None, {}),
        (CHART, {"age_limit": "two"}, "positive number", None, {}),
    ],
)
def test_following_a_remedy_gives_the_right_table(chart, options, message, mended, mended_options):
    with pytest.raises(ValueError, match=message):
        from_nevada(chart, **options)
    assert rows(from_nevada(chart if mended is None else mended, **mended_options)) == rows(RETURNS)


SENT = pd.DataFrame({"ship_date": ["2024-01-15", "2024-02-15"], "sold": [1000, 1200]})
BACK = pd.DataFrame(
    {"ship_date": ["2024-01-15", "2024-02-15"], "return_date": ["2024-03-10", "2024-03-31 23:30"]}
)


def returned(back, **options):
    table = from_shipments(SENT, back, freeze_date="2024-03-31", quantity_col="sold", **options)
    return table.dropna(subset="upper")["count"].sum()


@pytest.mark.parametrize("name", ["sold", "returned", "Qty", "ReturnQty", "no_of_claims", "count"])
def test_the_quantity_of_returns_is_found_under_another_name(name):
    assert returned(BACK.assign(**{name: [8, 9]}, claim_no=[71, 72], unit_cost=40)) == 17


def test_a_doubtful_quantity_of_returns_is_named_or_declined():
    assert returned(BACK.assign(claim_id=[71, 72], cost=40)) == 2
    odd, both = BACK.assign(rejects=[8, 9]), BACK.assign(sold=[1000, 1200], returned=[8, 9])
    with pytest.warns(DataWarning, match="'rejects' was not used.*return_quantity_col="):
        returned(odd)
    with pytest.raises(ValueError, match=r"'sold', 'returned'.*return_quantity_col="):
        returned(both)
    for back, name in (odd, "rejects"), (both, "returned"):
        assert returned(back, return_quantity_col=name) == 17
        assert returned(back, return_quantity_col=False) == 2


def test_a_return_without_a_date_is_not_to_be_removed():
    with pytest.raises(ValueError, match="only if it is not a return"):
        returned(BACK.assign(return_date=["2024-03-10", None]))


def test_returns_that_stop_at_an_age_suggest_the_limit():
    back, options = BACK.assign(qty=30), {"freeze_date": "2024-12-31", "quantity_col": "sold"}
    with pytest.warns(DataWarning, match="give age_limit=2"):
        from_shipments(SENT, back, **options)
    table = from_shipments(SENT, back, age_limit=2, **options)
    assert rows(table) == [[1.5, 2, 30], [2, -1, 970], [0.5, 1.5, 30], [2, -1, 1170]]


def test_a_spreadsheet_error_is_no_value_only_where_none_can_be():
    chart = CHART.assign(**{"2021-01": [5, 0, None]}).astype(object)
    chart = chart.where(chart.notna(), "#N/A")
    assert rows(from_nevada(chart)) == rows(RETURNS)
    with pytest.raises(ValueError, match=r"'2021-01' has a spreadsheet error.*index 1.*write 0"):
        from_nevada(chart.assign(**{"2021-01": [5, "#N/A", "#N/A"]}))


def test_a_doubtful_ship_at_is_questioned():
    chart = pd.DataFrame({"m": ["2024-01"], "n": 9000, 0: 100, 1: 200, 2: 198})
    with pytest.warns(DataWarning, match="pass ship_at='middle'.*ship_at='start' confirms"):
        assumed = from_nevada(chart)
    pd.testing.assert_frame_equal(assumed, from_nevada(chart, ship_at="start"))
    assert from_nevada(chart, ship_at="middle")["upper"][0] == 0.5
    from_nevada(chart.set_axis(["m", "n", 0, 2, 1], axis=1).replace({200: 260}))
    with pytest.warns(DataWarning, match="pass ship_at='end'"):
        from_nevada(steady().assign(**{"2023-09": None}), ship_at="middle")


def test_the_shape_of_a_chart_by_age_is_checked_without_dates():
    with pytest.raises(ValueError, match=r"as in a chart by period.*by='period'"):
        from_nevada(NUMBERED, by="age")
    chart = pd.DataFrame({"lot": list("abc"), "n": 1000, 1: 20, 2: [20, 20, 0], 3: [20, 0, 0]})
    with pytest.raises(ValueError, match="leave empty those still to come"):
        from_nevada(chart)
    survivors = from_nevada(chart.replace(0, np.nan)).query("upper.isna()")
    assert rows(survivors) == [[3, -1, 940], [2, -1, 960], [1, -1, 980]]


@pytest.mark.parametrize("remark", ["(forecast)", "(plan)", "(MTD)"])
def test_a_column_of_forecasts_or_of_part_of_a_month_is_refused(tmp_path, remark):
    text = f"Month,Shipped,Oct-24,Nov-24,Dec-24 {remark}\nSep-24,1200,3,5,90\nOct-24,1500,,2,90\n"
    chart = read(tmp_path, text)
    with pytest.raises(ValueError, match="headed as a forecast"):
        from_nevada(chart)
    assert from_nevada(chart.iloc[:, :-1]).dropna(subset="upper")["count"].sum() == 10


def test_a_part_number_is_not_taken_for_the_period(tmp_path):
    text = "Part No,Ship Month,Shipped,Oct-24,Nov-24\n00123,Sep-24,1200,3,5\n00123,Oct-24,1500,,2\n"
    with pytest.raises(ValueError, match="'part_no' is not a period"):
        from_nevada(read(tmp_path, text))


def test_a_title_that_says_cumulative_is_pointed_out(tmp_path):
    text = "Cumulative returns\nMonth,Sold,1 MIS,2 MIS\n2024-01,900,10,20\n2024-02,900,10,\n"
    with pytest.warns(DataWarning, match="is cumulative"):
        read(tmp_path, text)
