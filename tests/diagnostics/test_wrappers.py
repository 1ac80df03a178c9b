"""The checks of ``Repairable`` and ``CompetingRisks``, on simulated fleets."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from skrel import CompetingRisks, HierWeibull, Repairable
from skrel.diagnostics import prior_sensitivity
from skrel.model_selection import compare

RATES = {"pump": 0.1, "seal": 0.05}


def constant_rate(**arguments):
    return HierWeibull(shape_prior=1, num_samples=500, random_state=0, **arguments)


def episodes(size, seed, frailty_variance=1.0):
    """Units watched to age 10, whose modes are Poisson processes with frailties of their own."""
    rng = np.random.default_rng(seed)
    rows = [pd.DataFrame({"unit": range(size), "duration": 10.0, "event": 0})]
    for mode, rate in RATES.items():
        frailty = rng.gamma(1 / frailty_variance, frailty_variance, size)
        unit = np.repeat(np.arange(size), rng.poisson(10 * rate * frailty))
        ages = rng.uniform(0, 10, len(unit))
        rows.append(pd.DataFrame({"unit": unit, "duration": ages, "event": 1, "mode": mode}))
    table = pd.concat(rows).sort_values(["unit", "duration"], ignore_index=True)
    return table.assign(entry=table.groupby("unit")["duration"].shift(fill_value=0.0))


@pytest.fixture(scope="module")
def table():
    return episodes(400, 0)


@pytest.fixture(scope="module")
def poisson(table):
    inner = CompetingRisks(constant_rate())
    return Repairable(inner, repair="minimal", frailty=False, follow_ups=False).fit(table)


def test_compare_leaves_out_whole_units_as_the_conjugate_closed_form_does(table, poisson):
    # With a flat prior on the log rate, the other units leave it Gamma(their failures, exposure).
    expected = 0.0
    for mode in RATES:
        n = (table["mode"] == mode).groupby(table["unit"]).sum().to_numpy()
        counts = stats.nbinom.logpmf(n, n.sum() - n, 1 - 1 / len(n))
        ages = stats.poisson.logpmf(n, 10) + 10  # n! / 10^n is the density of the ordered ages.
        expected += (counts - ages).sum()
    frail = CompetingRisks(Repairable(constant_rate(), repair="minimal", follow_ups=False))
    result = compare({"poisson": poisson, "frail": frail.fit(table)})
    # Over 200 draws, a penalty of about 4 has the Monte Carlo error 4 sqrt(2 / 200).
    assert result.loc["poisson", "elpd_loo"] == pytest.approx(expected, abs=4 * 0.4)
    assert result.loc["poisson", "elpd_diff"] < -2 * result.loc["poisson", "se_diff"]
    within = result.loc["frail", ["elpd_loo", "p_loo"]].sum()
    assert within == pytest.approx(400 * frail.score(table))
    with pytest.raises(ValueError, match="same failure modes"):
        compare(frail.estimators_)


def test_the_same_priors_give_a_wrapper_the_same_forecast(poisson):
    assert (prior_sensitivity(poisson, 5, factor=1, by="mode")["shift"] == 0).all()


def test_each_mode_has_its_own_priors_widened(table):
    # The seal's prior is firm, and wrong by a factor of 2.
    firm = constant_rate(quantile_prior=(0.49, 0.51))
    first_failures = table.groupby("unit").head(1).drop(columns="unit")
    model = CompetingRisks({"seal": firm, "pump": constant_rate()}).fit(first_failures)
    result = prior_sensitivity(model, 1, factor=100, by="mode").set_index("mode")
    exposure = first_failures["duration"].sum()
    rate = (first_failures["mode"] == "seal").sum() / exposure
    pump = (first_failures["mode"] == "pump").sum() / exposure
    failing = result.loc["seal", "at_risk"] * -np.expm1(-rate - pump) * rate / (rate + pump)
    assert result.loc["seal", "wide_mean"] == pytest.approx(failing, rel=0.03)
    assert result.loc["seal", "mean"] > 2 * failing
