"""The short cuts of large forecasts, against the exact path."""

import numpy as np
import pandas as pd
import pytest
from helpers import known

from skrel import HierWeibull
from skrel.forecast import _condense, _counts
from skrel.forecast._coreset import TOLERANCE

HORIZONS = [0.5, 1, 2, 4]


def fleet(spread, units=4000, draws=600):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"duration": rng.uniform(0, 9, units), "event": 0})
    table["group"] = np.arange(units) % 2
    quantile, sigma = (rng.lognormal(mean, spread, (draws, 2)) for mean in (1.8, -0.7))
    return known(HierWeibull(), table, draws=draws, quantile=quantile, sigma=sigma)


@pytest.mark.parametrize("spread", [0.02, 0.3])
@pytest.mark.parametrize("cumulative", [True, False])
def test_coresets_and_pooled_draws_stay_within_their_bounds(monkeypatch, spread, cumulative):
    exact = fleet(spread).predict_distribution(HORIZONS, by="group", cumulative=cumulative)
    found, find = [], _condense.find_coreset
    monkeypatch.setattr(_condense, "_LARGE", 0)
    monkeypatch.setattr(_counts, "MOST_TRANSFORMS", 0)
    monkeypatch.setattr(
        _condense, "find_coreset", lambda *a, **k: found.append(find(*a, **k)) or found[-1]
    )
    quick = fleet(spread).predict_distribution(HORIZONS, by="group", cumulative=cumulative)
    assert len(found) == 2
    assert all(len(coreset) < 30 for coreset in found)
    for a, b in zip(quick, exact, strict=True):
        counts = np.arange(b.ppf(0.9999))
        assert abs(a.mean() - b.mean()) < TOLERANCE * b.std()
        # A shift by that much moves a normal's cdf by 0.4 times as much.
        assert np.abs(a.cdf(counts) - b.cdf(counts)).max() < 0.4 * TOLERANCE


def test_a_total_can_be_made_of_each_groups_coreset(monkeypatch):
    exact, find, sizes = fleet(0.3).predict_distribution(4), _condense.find_coreset, []

    def one_group_only(cohorts, *arguments, **options):
        sizes.append(len(np.unique(cohorts.group)))
        return find(cohorts, *arguments, **options) if sizes[-1] == 1 else None

    monkeypatch.setattr(_condense, "_LARGE", 0)
    monkeypatch.setattr(_condense, "find_coreset", one_group_only)
    quick, counts = fleet(0.3).predict_distribution(4), np.arange(exact.ppf(0.9999))
    assert sizes == [2, 1, 1]
    assert 0 < np.abs(quick.cdf(counts) - exact.cdf(counts)).max() < 0.4 * TOLERANCE
