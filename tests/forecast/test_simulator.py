"""The simulator: joint futures, discounts, fixes, and repaired units with every other effect."""

import numpy as np
import pandas as pd
import pytest
from combined_truth import CombinedFleet, Mode
from helpers import exponential_quantile, known, slow, within_error
from scipy import integrate, stats
from sklearn.preprocessing import FunctionTransformer

import skrel
from skrel import CompetingRisks, HierWeibull, Repairable
from skrel.exceptions import DataWarning
from skrel.io import from_claims

TRAINING = pd.DataFrame({"duration": [1.0, 2.0], "event": [1, 0]})
SITES = pd.DataFrame({"duration": [3.0, 1.0], "count": 200, "site": ["a", "b"]})
#: Claims are frequent, so that frailty, rates of use and repeats all matter.
MODES = {"board": Mode(1, 900, 0, 0, 0.6, 120), "pump": Mode(1.5, 600, 1, 0, 0.4, 480)}
DELAY = stats.expon(scale=30)


def exponential(rate):
    quantile = exponential_quantile(np.reshape(rate, (-1, 1)))
    return known(HierWeibull(), TRAINING, draws=np.size(rate), quantile=quantile, sigma=1)


def life(**arguments):
    return HierWeibull(time_unit="day", random_state=0, **{"num_samples": 250} | arguments)


@pytest.fixture(scope="module")
def truth():
    return CombinedFleet.simulate(4000, 0, modes=MODES)


@pytest.fixture(scope="module")
def combined(truth):
    table = from_claims(*truth.files(), repeats=True, **truth.terms)
    return Repairable(CompetingRisks(life(reporting_delay="report_date"))).fit(table)


@pytest.fixture(scope="module")
def constant():
    """A repaired fleet with a constant hazard, a frailty and a known delay."""
    modes = {"board": MODES["board"]}
    fleet = CombinedFleet.simulate(500, 1, modes=modes, usage_limit=None, mean_delay=1e-9)
    table = from_claims(*fleet.files(), repeats=True, **fleet.terms)
    estimator = life(shape_prior=1, reporting_delay=DELAY, num_samples=None)
    return Repairable(estimator, repair="minimal", follow_ups=False).fit(table)


def test_sums_of_samples_have_the_distribution_of_the_total():
    """The sites must share each draw's rate, and must not share their luck."""
    rates, size = np.array([0.1, 0.3]), 4000
    samples = exponential(rates).predict_samples(
        [1, 2], SITES, by="site", cumulative=False, size=size
    )
    assert list(samples) == ["draw", "horizon", "site", "failures"]
    totals = samples.groupby("draw")["failures"].sum().to_numpy()
    counts = np.array([64, 72, 80, 130, 170, 180, 190])[:, None]
    expected = stats.binom.cdf(counts, 400, -np.expm1(-2 * rates)).mean(axis=1)
    error = np.sqrt(expected * (1 - expected) / size)
    assert within_error((totals <= counts).mean(axis=1), expected, error)


def test_samples_have_costs_and_pass_through_a_pipeline():
    model = exponential(0.2)
    samples = model.predict_samples([1, 2], SITES, cost=2.5, size=50)
    assert samples["cost"].to_numpy() == pytest.approx(2.5 * samples["failures"])
    assert (samples.groupby("draw")["failures"].diff().dropna() >= 0).all()
    pipeline = skrel.make_pipeline(FunctionTransformer().fit(SITES), model)
    pd.testing.assert_frame_equal(
        pipeline.predict_samples([1, 2], SITES, cost=2.5, size=50), samples
    )
    with pytest.raises(ValueError, match="Pass cost="):
        model.predict_samples(1, discount_rate=0.1)
    with pytest.raises(ValueError, match="also a column"):
        model.predict_samples(1, SITES.assign(draw=1), by="draw")


@pytest.mark.parametrize("horizon", [5, 1e4])
def test_a_discount_does_not_depend_on_how_far_off_the_horizon_is(horizon):
    rate, force = 0.2, np.log(1.1)
    fleet = pd.DataFrame({"duration": 0.0, "count": [5000, 100], "age_limit": [2, np.inf]})
    ends = np.minimum(fleet["age_limit"], horizon)
    expected = fleet["count"] @ (rate / (rate + force) * -np.expm1(-(rate + force) * ends))
    reserve = exponential(rate).predict_reserve(horizon, fleet, cost=1, discount_rate=0.1)
    assert reserve["mean"].item() == pytest.approx(expected, rel=1e-3)


def test_a_single_claim_is_discounted_from_its_own_time():
    one = pd.DataFrame({"duration": [0.0]})
    costs = exponential(0.2).predict_samples(1e4, one, cost=1, discount_rate=0.1, size=2000)["cost"]
    times = -np.log(costs) / np.log(1.1)
    assert times.nunique() == len(times)
    assert stats.kstest(times, stats.expon(scale=5).cdf).pvalue > 1e-3


def posterior_of(model, failures, age):
    """The draws of the hazard, and of the frailty's shape and rate after a record."""
    hazard = -np.log(0.95) / model.posterior_["quantile"].ravel()
    prior = 1 / model.posterior_["frailty"].ravel()
    return hazard, prior + failures, prior + hazard * integrate.quad(DELAY.cdf, 0, age)[0]


RECORD = pd.DataFrame(
    {"unit": "x", "entry": [0, 20, 50], "duration": [20, 50, 100], "event": [1, 1, 0]}
).assign(
    age_limit=np.inf,
    exit_date=lambda t: pd.Timestamp("2025-03-11") + pd.to_timedelta(t["duration"], "D"),
)


def test_a_repaired_units_unreported_claims_are_negative_binomial(constant):
    hazard, shape, rate = posterior_of(constant, 2, 100)
    unreported = integrate.quad(DELAY.sf, 0, 100)[0]
    arriving = 200 + unreported - integrate.quad(DELAY.sf, 0, 300)[0]
    counts = np.arange(4)[:, None]
    for count, horizon, exposure in [
        ("backlog", 0, unreported),
        ("reports", 200, arriving),
        ("failures", 200, 200),
    ]:
        expected = stats.nbinom.cdf(counts, shape, rate / (rate + hazard * exposure)).mean(axis=1)
        forecast = constant.predict_distribution(horizon, RECORD, count=count)
        error = np.sqrt(expected * (1 - expected) / 20_000) + 1e-4
        assert within_error(forecast.cdf(counts[:, 0]), expected, error), count


def test_repaired_units_retire(constant):
    hazard, shape, rate = (np.tile(v, 200) for v in posterior_of(constant, 2, 100))
    rng, retirement = np.random.default_rng(0), stats.expon(scale=1500)
    exposure = np.minimum(rng.exponential(1500, len(hazard)), 3000)
    sample = rng.poisson(rng.gamma(shape) / rate * hazard * exposure)
    count = constant.predict_distribution(3000, RECORD, retirement=retirement)
    counts = np.array([0, 2, 5, 10])
    error = 0.5 * np.sqrt(1 / len(sample) + 1 / 20_000)
    assert within_error(count.cdf(counts), (sample <= counts[:, None]).mean(axis=1), error)
    unit = constant.predict_units(3000, RECORD, retirement=retirement).iloc[0]
    assert within_error(unit["probability"], (sample > 0).mean(), error)
    assert within_error([unit["expected"], count.mean()], sample.mean(), 2 * error * sample.std())


@slow
def test_the_reserve_with_every_effect_at_once(truth, combined):
    outstanding = truth.outstanding()
    reserve = combined.predict_reserve(by="mode").set_index("mode")
    for mode, claims in outstanding.groupby("mode"):
        # The claims' own noise, which repeats raise, and as much again for the fit.
        error = np.sqrt(2 * (claims.groupby("unit")["cost"].sum() ** 2).sum())
        assert within_error(reserve.loc[mode, "mean"], claims["cost"].sum(), error)
        assert 0.7 < (reserve["upper"] - reserve["lower"])[mode] / 3.92 / error < 1.4
        past = claims.loc[claims["day"] <= truth.now, "cost"]
        assert within_error(reserve.loc[mode, "unreported"], past.sum(), np.sqrt(2 * past @ past))


def test_a_new_unit_carries_one_rate_of_use_through_all_its_claims(combined):
    new = CombinedFleet.simulate(20_000, 2, modes=MODES)
    actual = np.bincount(new.claims["unit"], minlength=20_000)
    unit = pd.DataFrame({"duration": [0.0], "age_limit": 730, "usage_limit": 24_000})
    count = combined.predict_distribution(730, unit)
    # The fit has about 4,000 claims, which fix a mean to 2%.
    assert within_error(
        [count.mean(), count.std()], [actual.mean(), actual.std()], 0.02 * actual.mean()
    )


def test_a_fix_leaves_the_failures_that_have_happened(combined):
    some = combined.fleet_.query("unit < 200")
    before, after = (
        combined.predict_reserve(X=some, by="mode", fixed=fixed).set_index("mode")
        for fixed in (None, "pump")
    )
    assert after["unreported"].to_numpy() == pytest.approx(before["unreported"], rel=0.005)
    assert after["future"].tolist() == pytest.approx([before.loc["board", "future"], 0], rel=0.005)


@slow
def test_a_replacement_inherits_its_places_rate_of_use():
    """With a constant hazard, replacing a part is the same as repairing it."""
    modes = {"pump": Mode(1, 500, 1, 0, 0, 480)}
    truth = CombinedFleet.simulate(8000, 3, modes=modes, mean_delay=1e-9)
    sales, claims = truth.files()
    first = claims.sort_values("failure_date").drop_duplicates("unit")
    model = life(drift=False).fit(from_claims(sales, first, **truth.terms))
    coming = truth.future(730).query("unit not in @first.unit")
    error = np.sqrt(2 * (coming["unit"].value_counts() ** 2).sum())
    assert within_error(model.predict_spares(730)["mean"].item(), len(coming), error)
    assert len(coming) - coming["unit"].nunique() > 8 * error


@pytest.mark.filterwarnings("ignore::skrel.exceptions.DriftWarning")
def test_the_advice_on_late_reports_can_be_followed_under_renewal():
    fleet = CombinedFleet.simulate(300, 4, modes=MODES, usage_limit=None)
    table = from_claims(*fleet.files(), repeats=True, **fleet.terms).drop(columns="mode")
    model = Repairable(life(drift=False), repair="renewal", frailty=False)
    with pytest.warns(DataWarning, match="report_date"):
        model.fit(table)
    with pytest.warns(DataWarning, match="reporting_delay='report_date' under repair='minimal'"):
        model.predict_reserve(num_simulations=10)


def test_a_new_system_may_be_like_the_only_one_seen():
    ends = [*np.linspace(20, 980, 40), 1000]
    table = pd.DataFrame({"unit": 0, "entry": [0, *ends[:-1]], "duration": ends})
    table["event"] = table["duration"] < 1000
    model = Repairable(HierWeibull(random_state=0), repair="minimal").fit(table)
    row = model.predict_interval(300, pd.DataFrame({"unit": [1], "duration": [0]})).iloc[0]
    assert row["lower"] <= 12 <= row["upper"]
