"""Batch alarms, against exact tests and against fleets whose bad batch is known."""

import numpy as np
import pandas as pd
import pytest
from helpers import exponential_quantile, known, slow
from scipy import stats
from warranty_truth import Warranty

from skrel import CompetingRisks, HierWeibull, PropHazards
from skrel.diagnostics import batch_alarms

BOARD = {"board": (1.0, 12_000.0, 0.0, 100.0)}


def fleet(seed, factor=1.0, month=19, size=72_000, **options):
    options = {"modes": BOARD, "usage_limit": np.inf} | options
    own = Warranty.simulate(
        size, seed, hazard=lambda sold: np.where(sold // 30 == month, factor, 1.0), **options
    )
    return own.table().assign(month=own.units["sold"] // 30)


def roughly(table, **arguments):
    """A model whose curve is somewhat wrong, as a fitted one is."""
    return known(HierWeibull(time_unit="day", **arguments), table, quantile=500, sigma=0.9)


def test_batches_of_one_age_get_the_exact_conditional_test():
    failures, units = np.array([30, 41, 22, 35]), np.array([1000, 1000, 1000, 2000])
    table = pd.DataFrame(
        {
            "duration": 5.0,
            "event": np.repeat([1, 0], 4),
            "count": [*failures, *units - failures],
            "lot": [*"abcd"] * 2,
        }
    )
    model = known(HierWeibull(), table, quantile=exponential_quantile(0.005), sigma=1)
    found = batch_alarms(model, "lot", false_alarm=1e-6)
    exact = stats.binom(failures.sum(), units / units.sum())
    assert found["p_value"].tolist() == pytest.approx(
        exact.sf(failures) + exact.pmf(failures) / 2, rel=0.02
    )
    others = (failures.sum() - failures) / (units.sum() - units)
    assert found["ratio"].tolist() == pytest.approx(failures / units / others, rel=0.005)
    assert ([units, failures] == found[["units", "observed"]].to_numpy().T).all()


@slow
def test_false_alarms_are_held_over_all_batches_and_a_young_bad_one_is_found():
    size = 24_000
    modes = {"board": (1.0, 4000.0, 0.0, 100.0)}
    sound = [
        batch_alarms(roughly(fleet(s, size=size, modes=modes)), "month")["alarm"].any()
        for s in range(60)
    ]
    assert sum(sound) <= stats.binom.ppf(0.999, 60, 0.05)
    bad = pd.concat(
        [
            batch_alarms(roughly(fleet(s, 2, size=size, modes=modes)), "month").iloc[[19]]
            for s in range(30)
        ]
    )
    assert bad["alarm"].sum() >= stats.binom.ppf(0.001, 30, 0.9)
    assert bad.eval("lower < 2 < upper").sum() >= stats.binom.ppf(0.001, 30, 0.95)


def test_late_reports_do_not_hide_a_young_batch():
    table = fleet(1, 3, month=21, delay=60, size=300_000)
    found = batch_alarms(roughly(table, reporting_delay=stats.expon(scale=60)), "month")
    assert found.index[found["alarm"]].tolist() == [21]
    assert found["lower"][21] < 3 < found["upper"][21]


def test_a_batch_cannot_hide_in_its_own_groups_fit():
    table = fleet(2, 2, month=10).assign(group=lambda t: t["month"] // 2)
    table = table[table["month"] != 11]
    quantiles = np.where(np.arange(12) == 5, 308, 616)
    found = batch_alarms(
        known(HierWeibull(time_unit="day"), table, quantile=quantiles, sigma=1), "group"
    )
    assert found.index[found["alarm"]].tolist() == [5]


def test_a_mix_of_groups_or_covariates_is_no_alarm():
    hot = fleet(3, size=20_000, modes={"board": (1.0, 3000.0, 0.0, 1.0)}).query("month == 5")
    table = pd.concat(
        [fleet(4).assign(hot=False), hot.assign(hot=True), hot.assign(hot=True, month=9)],
        ignore_index=True,
    )
    assert batch_alarms(roughly(table), "month")["alarm"].any()
    assert not batch_alarms(roughly(table, group_col="hot"), "month")["alarm"].any()
    model = known(
        PropHazards(time_unit="day", covariates="hot"), table, quantile=616, sigma=1, coef=np.log(4)
    )
    assert not batch_alarms(model, "month")["alarm"].any()
    assert batch_alarms(model, "hot")["alarm"].tolist() == [False, True]


def test_with_drift_a_bad_season_is_no_alarm_and_a_bad_batch_is_one():
    rng = np.random.default_rng(5)
    sold = rng.integers(0, 720, 150_000)
    # From day 630 on, every unit's hazard is three times as high.
    need, calm = (
        12_000 * rng.exponential(size=len(sold)) / np.where(sold // 30 == 8, 1.6, 1),
        np.maximum(630 - sold, 0),
    )
    life = np.where(need < calm, need, calm + (need - calm) / 3)
    table = pd.DataFrame(
        {"duration": np.minimum(life, 720 - sold), "event": life < 720 - sold, "month": sold // 30}
    )
    table["entry_date"] = pd.Timestamp("2023-01-01") + pd.to_timedelta(sold, "D")
    found = batch_alarms(
        HierWeibull(time_unit="day", drift=True, random_state=0).fit(table), "month"
    )
    assert found.index[found["alarm"]].tolist() == [8]
    assert batch_alarms(roughly(table), "month")["alarm"].sum() > 2


@slow
def test_by_mode_with_usage_limits():
    modes = {"board": (1.0, 12_000.0, 0.0, 1.0), "pump": (2.2, 2_600.0, 1.0, 1.0)}
    table = fleet(6, 2, month=12, modes=modes, usage_limit=24_000)
    table.loc[table.index % 10 == 0, "mode"] = None
    model = CompetingRisks(HierWeibull(time_unit="day", drift=True, random_state=0)).fit(table)
    parts = [batch_alarms(own, "month") for own in (model, *model.estimators_.values())]
    assert [part.index[part["alarm"]].tolist() for part in parts] == [[12]] * 3
    assert parts[0]["observed"].tolist() == pytest.approx(
        parts[1]["observed"] + parts[2]["observed"]
    )


def test_what_is_refused():
    model = roughly(fleet(7, size=2000).assign(plant="a"))
    for by, message in (
        ("plant", "at least two values"),
        ("lot", "which the table lacks"),
        (None, "must name"),
    ):
        with pytest.raises(ValueError, match=message):
            batch_alarms(model, by)
