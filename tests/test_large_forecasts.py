"""The short cuts of large forecasts, against the exact path; and forecasts that are asked twice."""

import copy

import numpy as np
import pandas as pd
import pytest
from helpers import known

from skrel import HierWeibull
from skrel.forecast import _counts, _draws
from skrel.forecast._skeleton import TOLERANCE

HORIZONS = [0.5, 1, 2, 4]


def fleet(spread, units=4000, draws=600):
    rng = np.random.default_rng(0)
    table = pd.DataFrame({"duration": rng.uniform(0, 9, units), "event": 0})
    table["group"] = np.arange(units) % 2
    quantile, sigma = (rng.lognormal(mean, spread, (draws, 2)) for mean in (1.8, -0.7))
    return known(HierWeibull(), table, draws=draws, quantile=quantile, sigma=sigma)


@pytest.mark.parametrize("spread", [0.02, 0.3])
@pytest.mark.parametrize("cumulative", [True, False])
def test_skeletons_and_pooled_draws_stay_within_their_bounds(monkeypatch, spread, cumulative):
    exact = fleet(spread).predict_distribution(HORIZONS, by="group", cumulative=cumulative)
    found, find = [], _draws.find_skeleton
    monkeypatch.setattr(_draws, "_LARGE", 0)
    monkeypatch.setattr(_counts, "MOST_TRANSFORMS", 0)
    monkeypatch.setattr(
        _draws, "find_skeleton", lambda *a, **k: found.append(find(*a, **k)) or found[-1]
    )
    quick = fleet(spread).predict_distribution(HORIZONS, by="group", cumulative=cumulative)
    assert len(found) == 2
    assert all(len(skeleton.fleet) < 30 for skeleton in found)
    for a, b in zip(quick, exact, strict=True):
        counts = np.arange(b.ppf(0.9999))
        assert abs(a.mean() - b.mean()) < TOLERANCE * b.std()
        # A shift by that much moves a normal's cdf by 0.4 times as much.
        assert np.abs(a.cdf(counts) - b.cdf(counts)).max() < 0.4 * TOLERANCE


def test_a_total_can_be_made_of_each_groups_skeleton(monkeypatch):
    exact, find, sizes = fleet(0.3).predict_distribution(4), _draws.find_skeleton, []

    def one_group_only(cohorts, *arguments, **options):
        sizes.append(len(np.unique(cohorts.group)))
        return find(cohorts, *arguments, **options) if sizes[-1] == 1 else None

    monkeypatch.setattr(_draws, "_LARGE", 0)
    monkeypatch.setattr(_draws, "find_skeleton", one_group_only)
    quick, counts = fleet(0.3).predict_distribution(4), np.arange(exact.ppf(0.9999))
    assert sizes == [2, 1, 1]
    assert 0 < np.abs(quick.cdf(counts) - exact.cdf(counts)).max() < 0.4 * TOLERANCE


@pytest.fixture
def calls(monkeypatch):
    made, count = [], _counts.Counter.__call__
    monkeypatch.setattr(_counts.Counter, "__call__", lambda *a: made.append(1) or count(*a))
    return made


def test_another_level_or_side_is_not_worked_out_again(calls):
    model = fleet(0.1, 200, 20)
    model.predict_interval(HORIZONS, by="group")
    again = model.predict_interval(HORIZONS[::-1], by="group", level=0.8, side="upper")
    model.predict_distribution(HORIZONS, by="group")
    assert len(calls) == 2
    fresh = copy.copy(model).predict_interval(HORIZONS[::-1], by="group", level=0.8, side="upper")
    assert len(calls) == 4
    pd.testing.assert_frame_equal(again, fresh)


def test_nothing_stale_is_given(calls):
    model = fleet(0.1, 200, 20)
    table = model.fleet_.copy()

    def ask(*arguments, **options):
        answer = model.predict_interval(*arguments, **options)
        fresh = copy.copy(model).predict_interval(*arguments, **options)
        pd.testing.assert_frame_equal(answer, fresh)
        return tuple(answer["mean"])

    answers = [ask([1, 2]), ask([1, 3]), ask([1, 2], cumulative=False), ask([1, 2], by="group")]
    for column, value in ("duration", 1.0), ("leaves", 1.5), ("group", 1):
        table[column] = value
        answers.append(ask([1, 2], table))
    ask([1, 2])
    model.posterior_["quantile"] *= 2
    answers += [ask([1, 2]), ask([1, 2], method="simulation"), ask([1, 2], replace=True)]
    assert len(set(answers)) == len(answers)
