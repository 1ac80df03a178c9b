"""The simulators, the coverage study, and calibration in its quick form."""

import numpy as np
import pandas as pd
import pytest
from helpers import Lifetime, slow, within_error
from scipy import stats

from skrel import HierWeibull
from skrel.priors import LogNormal
from skrel.simulation import (
    Design,
    _coverage,
    coverage_study,
    simulate_fleet,
    simulate_warranty_fleet,
)
from skrel.simulation._replicate import _coverage as true_coverage
from skrel.simulation._rivals import plug_in_probabilities, unpooled_probabilities


@pytest.mark.parametrize("family", ["weibull", "frechet"])
def test_simulated_fleets_follow_their_truth(family):
    fleet = simulate_fleet(
        2, 20_000, distribution=family, age=9, watched_for=5, inspected_every=2, random_state=0
    )
    for group, truth in fleet.truth.iterrows():
        life, rows = (
            Lifetime(family, truth["quantile"], truth["sigma"]),
            fleet.data[fleet.data["group"] == group],
        )
        probabilities = np.array([life.sf(4), life.sf(5) - life.sf(7), life.sf(9) - life.sf(15)])
        counts = (
            len(rows),
            (rows["upper"] == 7).sum(),
            fleet.later[fleet.later["group"] == group]["event"].sum(),
        )
        assert within_error(
            counts, 20_000 * probabilities, np.sqrt(20_000 * probabilities * (1 - probabilities))
        )


@pytest.mark.parametrize("mechanism", ["damage", "hazard"])
def test_the_warranty_fleet_is_like_product_a(mechanism):
    fleet = simulate_warranty_fleet(mechanism=mechanism, random_state=0)
    assert (len(fleet.data), fleet.data["cluster"].nunique(), fleet.data["country"].nunique()) == (
        63_132,
        4,
        2,
    )
    assert round(100 * fleet.later["failure_date"].notna().mean()) == 8
    assert (
        fleet.data["failure_date"].max()
        <= pd.Timestamp("2016-12-31")
        < fleet.later["failure_date"].max()
    )


def test_censoring_ages_give_the_designs_shares_of_failures():
    design = Design(p_fail=0.05, p_delta=(0.1, 0.2), quantile=(10, 14), sigma=(0.15, 0.4))
    lives = simulate_fleet(
        200_000, 1, quantile=(10, 14), sigma=(0.15, 0.4), age=99, random_state=0
    ).data["duration"]
    shares = np.array([0.05, 0.15, 0.25])
    assert within_error(
        [(lives < age).mean() for age in design.ages], shares, np.sqrt(shares / 200_000)
    )


def test_the_plug_in_rival_is_maximum_likelihood_and_needs_a_failure():
    ages = np.array([0.3, 0.5, 0.8, 0.9])
    shape, _, scale = stats.weibull_min.fit(stats.CensoredData(ages, right=np.ones(40)), floc=0)
    life = stats.weibull_min(shape, scale=scale)
    assert plug_in_probabilities(np.log(ages), 40, np.log([2.0]))[0, 0] == pytest.approx(
        1 - life.sf(2) / life.sf(1), rel=1e-3
    )
    assert plug_in_probabilities(ages[:0], 40, np.log([2.0])) is None


@pytest.mark.filterwarnings("ignore:The data have")
@pytest.mark.parametrize("ages", [[0.3, 0.5, 0.8, 0.9], []])
def test_the_unpooled_rival_is_hierweibull_on_one_group(ages):
    table = pd.DataFrame(
        {"duration": [*ages, 1.0], "event": [1] * len(ages) + [0], "count": [1] * len(ages) + [40]}
    )
    priors = LogNormal(0.5, 0.5), LogNormal(-0.5, 1)
    model = HierWeibull(quantile_prior=priors[0], sigma_prior=priors[1], random_state=0).fit(table)
    probabilities = unpooled_probabilities(np.log(ages), 40, np.log([2.0]), 0.05, *priors)
    sampled = model.predict_failure_probability(table, horizon=1)[-1]
    assert within_error(
        sampled,
        probabilities.mean(),
        probabilities.std() / np.sqrt(model.summary()["ess_bulk"].min()),
    )


def test_coverage_is_the_bounds_probability_under_the_truth():
    bounds = np.array([[2.0, 1, 7, 8], [0, 0, np.nan, 3], [4, 3, 9, 11]])[None, :, None]
    result = true_coverage(bounds, np.array([40.0, 20.0]), np.array([[0.1], [0.1]]))[0, :, 0]
    counts = stats.binom(np.array([[40], [20], [60]]), 0.1)
    np.testing.assert_allclose(
        result, np.hstack([counts.sf(bounds[0, :, 0, :2] - 1), counts.cdf(bounds[0, :, 0, 2:])])
    )


@slow
def test_a_study_resumes_after_an_interruption(tmp_path, monkeypatch):
    design, calls = Design(n_groups=3, expected_failures=(1, 5, 5), p_delta=0.2), []
    monkeypatch.setattr(_coverage, "_TASK", 2)
    whole, original = coverage_study(design, 6), _coverage.run_replicate

    def interrupted(design, seed, *settings):
        calls.append(seed[-1])
        if len(calls) == 4:
            raise KeyboardInterrupt
        return original(design, seed, *settings)

    monkeypatch.setattr(_coverage, "run_replicate", interrupted)
    with pytest.raises(KeyboardInterrupt):
        coverage_study(design, 6, checkpoint=tmp_path)
    (log,) = tmp_path.iterdir()
    log.write_text(log.read_text() + '\n{"index": 2, "bou')
    pd.testing.assert_frame_equal(coverage_study(design, 6, checkpoint=tmp_path), whole)
    assert calls == [0, 1, 2, 3, 2, 3, 4, 5]
    rows = whole.query("target == 'group' and side == 'upper' and level == 0.95").set_index(
        "method"
    )
    assert rows.loc["plug-in", "no_estimate"] == rows.loc["hierarchical", "no_failures"] > 0
    assert rows.loc["hierarchical", "no_estimate"] == 0
