"""Whole fits under random combinations of features, through the public interface alone.

Each case simulates a fleet that has its features, fits it, and holds the forecasts to each other
and to the fleet's future. The only errors allowed are the rows of docs/limits.md.

SKREL_FITS=40 runs the seeds from 0 to 39, and SKREL_FITS=17:18 the seed 17 alone.
"""

import os
import re
import warnings
from contextlib import nullcontext
from dataclasses import dataclass, fields, replace
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd
import pytest
from combined_truth import CombinedFleet, Mode, dates
from helpers import (
    FEW_DEFECTS,
    NARROWEST,
    WIDEST,
    WIDEST_WITH_DRIFT,
    count_error,
    slow,
    within_error,
)
from scipy import stats
from sklearn.exceptions import ConvergenceWarning

import skrel
from skrel.exceptions import PriorWarning

pytestmark = slow

REGRESSIONS = ["PropHazards", "CumulativeDamage"]
ESTIMATORS = ["HierWeibull", *REGRESSIONS, "HierGLFP"]
USUAL_SEEDS = [2, 17, 40]
HORIZONS = [60, 240]
UNITS_A_CELL = 1500
#: The effects are strong, so that a forecast that ignored one would be far from the truth.
MODES = {
    "board": Mode(0.9, 4000.0, power=0.0, season=0.3, frailty_variance=0.8, mean_cost=120.0),
    "pump": Mode(1.6, 1500.0, power=1.0, season=0.7, frailty_variance=0.5, mean_cost=480.0),
}
GROUP_HAZARDS = {"north": 0.8, "south": 1.0, "west": 1.3}
HOT_HAZARD = 2.0
MEAN_DELAY = 80.0
USAGE_LIMIT = 18_000
RETIREMENT = stats.weibull_min(2.5, scale=600)
INTERVAL_DAYS = 7
#: With a step, the hazard before this day is this share of the hazard since.
STEP_DAY, STEP_SHARE = 450, 0.6
#: With a rush, the hazard before the last days of cover is this share of the hazard in them.
RUSH_DAYS, RUSH_SHARE = 60, 0.4
ARRIVAL_SHARE = 0.01
#: With a bad span, units sold outside these days have this share of the hazard.
BAD_DAYS, SOUND_SHARE = (608, 668), 0.5
#: With a signal, units wear at ages of this mean, and until then have this share of the hazard.
WEAR_DAYS, UNWORN_SHARE = 400, 0.4
YEARLY_PRICE_RISE = 1.2
#: The fewest futures that a forecast by simulation draws.
FEWEST_FUTURES = 400


@dataclass(frozen=True)
class Case:
    seed: int
    estimator: str
    groups: bool
    covariates: bool
    seasons: bool
    drift: bool
    step: bool
    usage: bool
    modes: bool
    repeats: bool
    renewal: bool
    modes_outside: bool
    late_reports: bool
    intervals: bool
    hidden_retirement: bool
    shuffled: bool
    unpooled: bool
    arrival: bool
    rush: bool
    bad_span: bool
    prices: bool
    one_life: bool
    signals: bool

    @classmethod
    def draw(cls, seed):
        """Features by the toss of a coin, less those that mean nothing beside the others."""
        rng = np.random.default_rng(seed)
        on = {field.name: bool(rng.random() < 0.55) for field in fields(cls)[2:-1]}
        estimator = ESTIMATORS[seed % len(ESTIMATORS)]
        on["unpooled"] &= on["groups"]
        for name in "covariates", "seasons", "unpooled":
            on[name] &= estimator in REGRESSIONS
        # These two are refused beside several others, which would leave few cases to fit.
        for rare, others in [
            ("hidden_retirement", ["usage", "modes", "repeats"]),
            ("renewal", ["usage", "late_reports"]),
        ]:
            on[rare] &= bool(rng.random() < 0.4)
            if on[rare] and rng.random() < 0.75:
                on |= dict.fromkeys(others, False)
        on["step"] &= on["drift"]
        on["bad_span"] &= on["drift"]
        # Modes that share a life differ in how they age, and in nothing else.
        on["one_life"] &= on["modes"] and not (on["seasons"] or on["usage"] or on["renewal"])
        on["renewal"] &= on["repeats"]
        on["modes_outside"] &= on["modes"] and on["repeats"]
        on["signals"] = estimator == "PropHazards" and bool(rng.random() < 0.6)
        return cls(seed, estimator, **on)

    def __str__(self):
        features = [field.name for field in fields(self)[2:] if getattr(self, field.name)]
        return "-".join([str(self.seed), self.estimator, *features])

    @property
    def terms(self):
        """The features in the words of docs/limits.md."""
        words = {
            self.estimator: True,
            "repair='renewal'": self.renewal,
            "reporting_delay": self.late_reports,
            "usage_limit": self.usage,
            "signals": self.signals,
            "Repairable": self.repeats,
            "CompetingRisks": self.modes,
            "hidden_retirement": self.hidden_retirement,
        }
        return {word for word, is_on in words.items() if is_on}


def true_modes(case, hazard_ratio):
    modes = {}
    for name in MODES if case.modes else ["pump"]:
        mode = MODES[name]
        # Without ageing a renewal and a minimal repair are the same, so one simulator does both.
        shape = 1.0 if case.renewal else mode.shape
        modes[name] = mode._replace(
            shape=shape,
            scale=mode.scale / hazard_ratio ** (1 / shape),
            power=mode.power * case.usage,
            season=mode.season * case.seasons,
            frailty_variance=mode.frailty_variance * case.repeats,
        )
    return modes


def on_arrival(units, claims, rng):
    """Claims on the day of sale, with the modes, delays and costs of some of the others."""
    faulty = units[rng.random(len(units)) < ARRIVAL_SHARE]
    like = claims.sample(len(faulty), replace=True, random_state=rng).set_axis(faulty.index)
    reported = faulty["sold"] + like["reported"] - like["day"]
    of_unit = {"unit": faulty.index, "site": faulty["site"], "hot": faulty["hot"]}
    return like.assign(age=0.0, day=faulty["sold"], reported=reported, usage=0.0, **of_unit)


def simulate(case, rng):
    """One fleet, made of a cell for each group and value of the covariate."""
    units, claims = [], []
    for group, group_hazard in GROUP_HAZARDS.items():
        for hot in False, True:
            ratio = group_hazard**case.groups * HOT_HAZARD ** (hot and case.covariates)
            cell = CombinedFleet.simulate(
                UNITS_A_CELL,
                rng.integers(2**32),
                modes=true_modes(case, ratio),
                usage_limit=USAGE_LIMIT if case.usage else None,
                mean_delay=MEAN_DELAY * case.late_reports,
            )
            first_unit = UNITS_A_CELL * len(units)
            units.append(cell.units.assign(site=group, hot=hot))
            claims.append(
                cell.claims.assign(unit=cell.claims["unit"] + first_unit, site=group, hot=hot)
            )
    units = pd.concat(units, ignore_index=True)
    claims = pd.concat(claims, ignore_index=True).sort_values("day")
    if case.step:
        claims = claims[(claims["day"] > STEP_DAY) | (rng.random(len(claims)) < STEP_SHARE)]
    if case.rush:
        in_rush = claims["age"] > cell.age_limit - RUSH_DAYS
        claims = claims[in_rush | (rng.random(len(claims)) < RUSH_SHARE)]
    if case.bad_span:
        is_bad = (claims["day"] - claims["age"]).between(*BAD_DAYS)
        claims = claims[is_bad | (rng.random(len(claims)) < SOUND_SHARE)]
    if case.signals:
        units["wears"] = np.ceil(rng.exponential(WEAR_DAYS, len(units)))
        is_worn = claims["age"] > units["wears"].to_numpy()[claims["unit"]]
        claims = claims[is_worn | (rng.random(len(claims)) < UNWORN_SHARE)]
    if case.arrival:
        claims = pd.concat([on_arrival(units, claims, rng), claims], ignore_index=True)
    if case.prices:
        claims = claims.assign(cost=claims["cost"] * YEARLY_PRICE_RISE ** (claims["day"] / 365))
    if case.hidden_retirement:
        retired_at = RETIREMENT.rvs(len(units), random_state=rng)
        claims = claims[claims["age"] < retired_at[claims["unit"]]]
    if not case.repeats:
        claims = claims.drop_duplicates("unit")
    return replace(cell, units=units, claims=claims)


def with_readings(table, units):
    """Each unit is read when it is sold, and on the day that it wears."""
    sold = pd.DataFrame({"unit": units.index, "date": dates(units["sold"]), "worn": 0})
    worn = sold.assign(date=dates(units["sold"] + units["wears"]), worn=1)
    readings = pd.concat([sold, worn], ignore_index=True)
    last_seen = table.groupby("unit")["exit_date"].max()
    readings = readings[readings["date"] <= readings["unit"].map(last_seen)]
    return skrel.io.join_readings(table, readings, time_unit="day")


def make_table(case, fleet, rng):
    sales, claims = fleet.files()
    sales = sales.join(fleet.units[["site", "hot"]])
    table = skrel.io.from_claims(sales, claims, repeats=case.repeats, **fleet.terms)
    if case.intervals:
        # Half of the failures are known only to lie in the week before they were found.
        is_vague = (table["event"] == 1) & (rng.random(len(table)) < 0.5)
        earliest = np.maximum(table["duration"] - INTERVAL_DAYS, table.get("entry", 0.0))
        table["lower"] = table["duration"].mask(is_vague, earliest)
        table["upper"] = table["duration"].where(table["event"] == 1)
        table = table.drop(columns=["duration", "event"])
    if case.signals:
        table = with_readings(table, fleet.units)
    return table.sample(frac=1, random_state=rng) if case.shuffled else table


def make_estimator(case):
    arguments = {
        "group_col": "site" if case.groups else None,
        "time_unit": "day",
        "drift": case.drift,
        "reporting_delay": "report_date" if case.late_reports else None,
        "hidden_retirement": RETIREMENT if case.hidden_retirement else None,
        "batches": case.bad_span,
        "arrival": case.arrival,
        "expiry_rush": case.rush,
        "num_chains": 2,
        "num_samples": 100,
        "random_state": 0,
    }
    if case.covariates:
        arguments["covariates"] = ["hot"]
    if case.signals:
        arguments["signals"] = ["worn"]
    if case.seasons:
        arguments["seasonal"] = "month"
    if case.estimator in REGRESSIONS:
        arguments["pooling"] = "none" if case.unpooled else "partial"
    if case.estimator == "HierGLFP":
        arguments |= FEW_DEFECTS
    estimator = getattr(skrel, case.estimator)(**arguments)
    max_lives = 1 if case.one_life else None
    if case.modes and not case.modes_outside:
        estimator = skrel.CompetingRisks(estimator, max_lives=max_lives)
    if case.repeats:
        estimator = skrel.Repairable(estimator, repair="renewal" if case.renewal else "minimal")
    return skrel.CompetingRisks(estimator, max_lives=max_lives) if case.modes_outside else estimator


def is_documented(error, case):
    """Whether the error is a row of docs/limits.md, and the case has what that row names."""
    manual = (Path(__file__).parents[1] / "docs/limits.md").read_text(encoding="utf-8")
    for combination in re.findall(r"^\| (`.*?) \|", manual, re.MULTILINE):
        if str(error).startswith(combination.replace("`", "") + " is refused"):
            return set(re.findall("`(.*?)`", combination)) <= case.terms
    return False


class Trial(NamedTuple):
    case: Case
    fleet: CombinedFleet
    model: object
    total: pd.DataFrame


def seeds():
    if setting := os.environ.get("SKREL_FITS"):
        return range(*map(int, setting.split(":")))
    return USUAL_SEEDS


@pytest.fixture(scope="module", params=[Case.draw(seed) for seed in seeds()], ids=str)
def trial(request):
    case = request.param
    rng = np.random.default_rng([case.seed, 1])
    fleet = simulate(case, rng)
    table = make_table(case, fleet, rng)
    try:
        with warnings.catch_warnings():
            # The chains are short, to save time. Any other warning is a failure.
            warnings.simplefilter("ignore", ConvergenceWarning)
            model = make_estimator(case).fit(table)
    except ValueError as error:
        if not is_documented(error, case):
            raise
        pytest.skip("refused, as docs/limits.md says")
    return Trial(case, fleet, model, model.predict_interval(HORIZONS))


def deviation(rows):
    """The standard deviation that rows with 95% intervals imply."""
    return np.asarray(rows["upper"] - rows["lower"]) / 3.92


def assert_same_means(means, trial):
    """Means that are worked out agree to half a percent, and simulated ones to their error."""
    expected = trial.total["mean"].to_numpy()
    tolerance = 0.005 * expected
    if trial.case.renewal:
        tolerance = 4 * deviation(trial.total) * np.sqrt(2 / FEWEST_FUTURES)
    assert np.all(np.abs(np.asarray(means) - expected) <= tolerance), (list(means), expected)


def ages_on_curve(seen, coming):
    """Claims on arrival say nothing of the curve of age."""
    return seen["age"][seen["age"] > 0], coming["age"].clip(lower=1)


def assert_foretells(row, claims, trial, worth=None):
    """The forecast has the outcome, and about the spread that so many claims seen leave."""
    case, fleet = trial.case, trial.fleet
    seen = fleet.claims[fleet.claims["reported"] <= fleet.now]
    if case.step:
        seen = seen[seen["day"] > STEP_DAY]
    for column in {"site", "hot", "mode"} & set(row.index):
        seen = seen[seen[column] == row[column]]
        claims = claims[claims[column] == row[column]]
    amounts = claims[worth] if worth else pd.Series(1.0, claims.index)
    # A unit's claims come together, so the variance of a sum is that of the units' totals.
    dispersion = (amounts.groupby(claims["unit"]).sum() ** 2).mean() / amounts.mean() ** 2
    dispersion *= claims["unit"].nunique() / len(claims)
    error = amounts.mean() * count_error(*ages_on_curve(seen, claims), dispersion)
    if case.prices and worth:
        # A trend is a second slope to learn, and is followed as far beyond its data as age is.
        error *= np.sqrt(2)
    widest = (WIDEST_WITH_DRIFT if case.drift else WIDEST) * error
    tolerance = 4 * error
    if case.step:
        # Drift allows that the hazard may move as far again, and expects it to go part way back.
        step = -np.log(STEP_SHARE) * amounts.sum()
        widest = np.hypot(widest, step)
        tolerance = np.hypot(tolerance, step / 2)
    message = f"{row.to_dict()} against {amounts.sum():.0f} +- {error:.0f}"
    assert abs(row["mean"] - amounts.sum()) < tolerance, message
    assert NARROWEST * error < deviation(row) < widest, message


def splits(case):
    """The columns that the truth depends on."""
    columns = {"site": case.groups, "hot": case.covariates, "mode": case.modes}
    return [column for column, matters in columns.items() if matters]


def test_the_total_is_true(trial):
    for (_, row), horizon in zip(trial.total.iterrows(), HORIZONS, strict=True):
        assert_foretells(row, trial.fleet.future(horizon), trial)


def test_the_parts_are_true_and_add_up(trial):
    for column in splits(trial.case) or ["site"]:
        parts = trial.model.predict_interval(HORIZONS, by=column)
        assert_same_means(parts.groupby("horizon")["mean"].sum(), trial)
        if splits(trial.case):
            for _, row in parts[parts["horizon"] == HORIZONS[-1]].iterrows():
                assert_foretells(row, trial.fleet.future(HORIZONS[-1]), trial)


def test_the_periods_add_up(trial):
    periods = trial.model.predict_interval(HORIZONS, cumulative=False)
    assert_same_means(periods["mean"].cumsum(), trial)


def test_the_units_add_up(trial):
    units = trial.model.predict_units(HORIZONS)
    assert_same_means(units.groupby("horizon")["expected"].sum(), trial)


def test_the_order_of_the_rows_does_not_matter(trial):
    backwards = trial.model.fleet_.iloc[::-1]
    assert_same_means(trial.model.predict_interval(HORIZONS, backwards)["mean"], trial)


def test_a_saved_model_forecasts_the_same(trial, tmp_path):
    trial.model.save(tmp_path / "model.skrel")
    loaded = skrel.load(tmp_path / "model.skrel")
    pd.testing.assert_frame_equal(loaded.predict_interval(HORIZONS), trial.total)


def test_the_reserve_is_true(trial):
    row = trial.model.predict_reserve(num_simulations=FEWEST_FUTURES).iloc[0]
    assert_foretells(row, trial.fleet.outstanding(), trial, worth="cost")


def test_reports_and_the_backlog_are_true(trial):
    if not trial.case.late_reports:
        return
    fleet, horizon = trial.fleet, HORIZONS[-1]
    unreported = fleet.outstanding()
    reports = trial.model.predict_interval(horizon, count="reports").iloc[0]
    assert_foretells(reports, unreported[unreported["reported"] <= fleet.now + horizon], trial)
    backlog = trial.model.predict_interval([0, horizon], count="backlog")
    assert_foretells(backlog.iloc[0], unreported[unreported["day"] <= fleet.now], trial)
    # What is reported was in the backlog or has failed since, and is no longer in the backlog.
    before, after = backlog["mean"]
    failures = trial.total["mean"].iloc[-1]
    assert reports["mean"] == pytest.approx(before + failures - after, rel=0.01)


def test_samples_have_the_distribution_of_the_intervals(trial):
    size = FEWEST_FUTURES
    samples = trial.model.predict_samples(HORIZONS, size=size)
    counts = samples.pivot_table(index="draw", columns="horizon", values="failures")
    assert (counts.diff(axis=1).iloc[:, 1:] >= 0).all(axis=None)
    # Either side may be simulated.
    assert within_error(counts.mean(), trial.total["mean"], counts.std() * np.sqrt(2 / size))
    quartiles = trial.model.predict_interval(HORIZONS, level=0.5)
    error = np.sqrt(2 * 0.25 * 0.75 / size)
    for bound, share in ("lower", 0.25), ("upper", 0.75):
        assert np.all((counts < quartiles[bound].to_numpy()).mean() < share + 4 * error)
        assert np.all((counts <= quartiles[bound].to_numpy()).mean() > share - 4 * error)


def test_an_unseen_group_is_like_the_others_but_less_certain(trial):
    if not trial.case.groups:
        return
    sites = [*GROUP_HAZARDS, "unseen"]
    ages = {"lower": 0.0, "upper": np.nan} if trial.case.intervals else {"duration": 0.0}
    new = pd.DataFrame({"site": sites, "hot": True, "count": 5000, "age_limit": 730.0} | ages)
    if trial.case.usage:
        new["usage_limit"] = USAGE_LIMIT
    with pytest.warns(PriorWarning, match="borrows") if trial.case.unpooled else nullcontext():
        rows = trial.model.predict_interval(HORIZONS[-1], new, by="site").set_index("site")
    seen, unseen = rows.drop("unseen"), rows.loc["unseen"]
    assert seen["lower"].min() < unseen["median"] < seen["upper"].max()
    assert deviation(unseen) > deviation(seen).min()
