"""Claims on arrival and the rush before expiry, against closed forms and simulated truths."""

import warnings

import numpy as np
import pandas as pd
import pytest
from helpers import count_error, foretells, is_calibrated, slow, within_error
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats
from sklearn.exceptions import ConvergenceWarning

import skrel
from skrel.ends._record import Arrival, Ends, Rush
from skrel.exceptions import DataWarning, DriftWarning
from skrel.fitted._record import fitted
from skrel.forecast._outlook import KnownHazard
from skrel.lifetime._paths import Marks, Paths

NOW, DAY_0 = 1095, np.datetime64("2022-01-01")
LIMITS, RUSH_DAYS, RUSH, ARRIVAL = (500, 730), 45, 3.0, 0.01
SHORT = {"time_unit": "day", "num_chains": 2, "num_samples": 300, "random_state": 0}


def daily_hazard(limit, rush=RUSH):
    """For the days of age from 1 to the limit."""
    age = np.arange(1, limit + 1)
    return np.diff((np.arange(limit + 1) / 2600) ** 1.4) * np.where(
        age > limit - RUSH_DAYS, rush, 1
    )


def simulate(size=20_000, *, arrival=ARRIVAL, rush=RUSH, repeats=False, seed=0):
    """Two plans, so that the rush is at no one age. Also return the claims still to come."""
    rng = np.random.default_rng(seed)
    sold = rng.integers(0, NOW, size)
    limit = rng.choice(LIMITS, size)
    lots = [pd.DataFrame({"unit": np.flatnonzero(rng.random(size) < arrival), "age": 0})]
    for days in LIMITS:
        hazard = daily_hazard(days, rush)
        unit = np.flatnonzero(limit == days)
        unit = np.repeat(unit, rng.poisson(hazard.sum(), len(unit)))
        age = 1 + rng.choice(days, len(unit), p=hazard / hazard.sum())
        lots.append(pd.DataFrame({"unit": unit, "age": age}))
    claims = pd.concat(lots).sort_values("age").drop_duplicates(None if repeats else "unit")
    claims["failure_date"] = DAY_0 + sold[claims["unit"]] + claims["age"].to_numpy()
    sales = pd.DataFrame({"unit": range(size), "start_date": DAY_0 + sold, "age_limit": limit})
    table, _ = skrel.io.from_claims(
        sales, claims, freeze_date=DAY_0 + NOW, repeats=repeats, return_claims=True
    )
    return table, claims[claims["failure_date"] > DAY_0 + NOW]


def fit(estimator, table):
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return estimator.fit(table)


def total_error(table, coming):
    """Poisson noise in the claims to come, and in those from which their rate is learnt."""
    return np.sqrt(len(coming) + len(coming) ** 2 / table["event"].sum())


@pytest.fixture(scope="module")
def fleet():
    return simulate()


@pytest.fixture(scope="module")
def model(fleet):
    return fit(skrel.HierWeibull(arrival=True, expiry_rush=True, **SHORT), fleet[0])


@given(
    ages=st.lists(st.floats(0, 130), min_size=2, max_size=5).map(sorted),
    expiry=st.floats(20, 120) | st.just(np.inf),
    renewed=st.booleans(),
)
def test_the_hazard_is_the_integral_of_its_rate(ages, expiry, renewed):
    arrival = Arrival(np.array([1.0, 4.0]), np.array([[0.3], [0.1]]), np.array([[2.0], [1.0]]))
    rush = Rush(np.array([5.0, 15.0]), np.array([[4.0], [2.0]]), np.ones(1))
    life = Ends(arrival, rush).around(KnownHazard.of(stats.expon(scale=50)))
    marks = Marks.of(1, expiry=np.array([expiry]), renewed=np.array([renewed]))
    hazards = life.hazards(Paths(np.zeros(1, dtype=int), None, marks), np.array([ages]))

    t = np.linspace(0, 130, 1_300_001)
    rate = np.select([t > expiry, t > expiry - 5, t > expiry - 15], [1, 4, 2], 1) / 50
    rate = rate if renewed else np.select([t <= 1, t <= 4], [0.6, 0.2], rate)
    expected = np.diff(np.interp(ages, t, rate.cumsum() * 1e-4))
    assert hazards(slice(None))[0, :, 0] == pytest.approx(expected, abs=3e-4)


def test_the_reserve_has_both_ends(model, fleet):
    table, coming = fleet
    assert foretells(model.predict_interval(730), len(coming), total_error(table, coming))


def test_the_sizes_of_both_ends_are_recovered_and_printed(model, fleet):
    table = fleet[0]
    ends = fitted(model).fit.ends
    assert ends.rush.widths.tolist() == [RUSH_DAYS]
    in_rush = (table["event"] * (table["duration"] > table["age_limit"] - RUSH_DAYS)).sum()
    # The curve that it is measured against is about half as uncertain as its own count.
    error = RUSH * 1.2 / np.sqrt(in_rush)
    assert is_calibrated(ends.rush.overall.mean(), ends.rush.overall.std(), RUSH, error)
    share = ends.arrival.share
    assert is_calibrated(share.mean(), share.std(), ARRIVAL, np.sqrt(ARRIVAL / len(table)))
    assert "in the last 45 days of cover" in str(model)
    assert "claim on arrival, on the day of sale" in str(model)


def test_units_to_be_sold_claim_on_arrival_and_rush_at_their_own_expiry(model):
    new = pd.DataFrame({"duration": 0.0, "count": 100_000, "age_limit": [300.0], "joins": 10.0})
    means = model.predict_interval([12, 265, 310], new, cumulative=False)["mean"]
    surviving = (1 - ARRIVAL) * np.exp(-daily_hazard(300).cumsum()[[1, 254, 299]])
    truth = -100_000 * np.diff(surviving, prepend=1.0)
    # Each is learnt from 200 claims or more.
    assert within_error(means, truth, truth / np.sqrt(200))


def test_a_replacement_arrives_anew_and_expires_with_its_place(model):
    new = pd.DataFrame({"duration": 0.0, "count": [4000], "age_limit": 730.0})
    once = model.predict_interval(730, new)["mean"].item()
    samples = model.predict_samples(730, new, replace=True, size=300)["failures"]
    # By the renewal equation in days, the first claims bring so many more.
    hazard, later = daily_hazard(730, 1.0), np.zeros(731)
    for start in range(730, -1, -1):
        left = 730 - start
        own = np.append(ARRIVAL, hazard[:left] * np.where(np.arange(left) >= left - 45, RUSH, 1))
        failing = -np.diff(np.exp(-own.cumsum()), prepend=1.0)
        later[start] = (failing.sum() + failing[1:] @ later[start + 1 :]) / (1 - failing[0])
    ratio = later[0] / failing.sum()
    assert within_error(samples.mean() / once, ratio, 0.003 + samples.sem() / once)


def test_a_saved_model_keeps_its_ends(model, tmp_path):
    model.save(tmp_path / "model.skrel")
    loaded = skrel.load(tmp_path / "model.skrel")
    pd.testing.assert_frame_equal(loaded.predict_interval(730), model.predict_interval(730))
    assert str(loaded) == str(model)


def test_a_plain_fit_names_each_end_and_scores_worse(model, fleet):
    table = fleet[0]
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DriftWarning)
        with pytest.warns(DataWarning) as caught:
            plain = fit(skrel.HierWeibull(**SHORT), table)
    messages = " ".join(str(warning.message) for warning in caught)
    assert "claims on arrival" in messages
    assert "arrival=True" in messages
    assert "rush before expiry" in messages
    assert "expiry_rush=True" in messages
    assert model.score(table) > plain.score(table) + 100 / len(table)


def test_ends_that_the_claims_do_not_show_change_nothing():
    table, _ = simulate(arrival=0.0, rush=1.0)
    asked = fit(skrel.HierWeibull(arrival=True, expiry_rush=True, **SHORT), table)
    plain = fit(skrel.HierWeibull(**SHORT), table)
    assert "Found" not in str(asked)
    pd.testing.assert_frame_equal(asked.predict_interval(730), plain.predict_interval(730))


def test_claims_on_arrival_show_through_dates_that_lack_a_day():
    rng = np.random.default_rng(0)
    sold = rng.integers(0, 300, 12_000)
    life = np.where(rng.random(len(sold)) < 0.02, 0, np.ceil(rng.exponential(5000, len(sold))))
    failed = pd.Series(DAY_0 + sold + life.astype(int))
    sales = pd.DataFrame({"unit": range(len(sold)), "start_date": DAY_0 + sold})
    claims = sales[["unit"]].assign(failure_date=failed.dt.strftime("%Y-%m"))[failed < "2022-11"]
    table = skrel.io.from_claims(sales, claims, freeze_date="2022-10-31", age_limit=365)
    model = fit(skrel.HierWeibull(arrival=True, expiry_rush=True, **SHORT), table)
    coming = (failed >= "2022-11") & (life <= 365)
    error = count_error(life[(life > 31) & (failed < "2022-11")], life[coming])
    assert foretells(model.predict_interval(365), coming.sum(), error)
    assert "No unit has reached the end of its cover" in str(model)


def test_ages_in_whole_months_are_no_rush():
    rng = np.random.default_rng(0)
    life = np.ceil(rng.exponential(60, 40_000))
    table = pd.DataFrame({"duration": np.minimum(life, 24), "event": life <= 24, "age_limit": 24})
    model = fit(skrel.HierWeibull(**SHORT | {"time_unit": "month", "expiry_rush": True}), table)
    assert fitted(model).fit.ends.rush is None


@pytest.mark.parametrize(
    ("argument", "remedy"), [("arrival", "time_unit="), ("expiry_rush", "'age_limit'")]
)
def test_an_end_that_cannot_be_placed_is_refused(argument, remedy):
    table = pd.DataFrame({"duration": [1.0, 2, 3, 4], "event": [1, 1, 1, 0]})
    with pytest.raises(ValueError, match=remedy):
        skrel.HierWeibull(**{argument: True}).fit(table)


@slow
@pytest.mark.parametrize("repair", ["minimal", "renewal"])
def test_repaired_units_have_both_ends(repair):
    table, coming = simulate(repeats=True)
    life = skrel.HierWeibull(arrival=True, expiry_rush=True, **SHORT)
    model = fit(skrel.Repairable(life, repair=repair, frailty=False), table)
    assert "in the last 45 days of cover" in str(model)
    assert foretells(model.predict_interval(730), len(coming), total_error(table, coming))
