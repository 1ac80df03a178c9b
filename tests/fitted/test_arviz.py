"""What ArviZ gets beside the draws, and the names in a comparison."""

from dataclasses import replace
from pathlib import Path

import arviz
import numpy as np
import pandas as pd
import pytest
from helpers import Lifetime, known
from scipy import stats
from sklearn.base import clone

import skrel
from skrel import HierWeibull, PropHazards
from skrel.datasets import load_heat_exchanger
from skrel.fitted._record import record_of
from skrel.inference._chains import Run
from skrel.inference._sampler import _extended_statistics
from skrel.model_selection import compare

SAVED = Path(__file__).parents[1] / "saved" / "v2"
TABLE = pd.DataFrame(
    {
        "duration": [7.0, 2, 5, 2],
        "event": [0, 1, 1, 1],
        "count": [3, 1, 0, 2],
        "load": [1.0, 2, 3, 4],
    }
)


def test_each_unit_of_a_count_has_its_log_likelihood():
    quantiles = np.linspace(1, 3, 6)
    model = known(HierWeibull(), TABLE, draws=6, quantile=quantiles[:, None], sigma=0.5)
    data = model.to_arviz(thin=2)
    assert data.log_likelihood["row"].to_numpy().tolist() == [0, 0, 0, 1, 3, 3]
    life = Lifetime("weibull", quantiles[::2], 0.5)
    expected = np.log([life.sf(7)] * 3 + [life.pdf(2)] * 3).T
    np.testing.assert_allclose(data.log_likelihood["outcome"][0], expected)
    np.testing.assert_allclose(data.posterior["t_p"][0, :, 0], quantiles[::2])


@pytest.mark.filterwarnings("ignore:.*(Pareto|unreliable)")
def test_loo_agrees_with_compare_and_the_statistics_are_those_of_nuts(heat):
    data = heat.to_arviz()
    assert arviz.loo(data).elpd_loo == pytest.approx(compare([heat])["elpd_loo"].item(), abs=0.05)
    sampler = {name: values.to_numpy() for name, values in data.sample_stats.items()}
    assert sampler["diverging"].shape == (4, 1000)
    assert sampler["divergences"].sum() == record_of(heat).fit.divergences
    assert (sampler["n_steps"] < 2 ** sampler["tree_depth"]).all()
    assert (sampler["n_steps"] >= 2 ** (sampler["tree_depth"] - 1)).all()
    assert np.ptp(sampler["step_size"][:, -100:]) == 0
    assert 0.7 < sampler["acceptance_rate"].mean() < 1
    assert (arviz.bfmi(data) > 0.3).all()


@pytest.mark.parametrize("name", ["drift", "minimal_repair", "renewal", "modes_and_usage"])
def test_old_files_and_wrappers_give_the_log_likelihood_of_score(name):
    model = skrel.load(SAVED / f"{name}.skrel")
    data = model.to_arviz()
    assert "energy" not in data.sample_stats
    assert ("sigma[pump]" in data.posterior) == (name == "modes_and_usage")
    values = data.log_likelihood["outcome"].to_numpy()
    assert values.shape[:2] == (data.posterior.sizes["chain"], data.posterior.sizes["draw"])
    score = model.score(record_of(model).training.rows.frame)
    assert np.log(np.exp(values).mean(axis=(0, 1))).mean() == pytest.approx(score, abs=2e-3)


def test_thinning_hides_no_divergence_and_an_old_file_invents_none():
    divergences = np.array([[1.0, 0, 0, 2]])
    earlier = {"divergences": divergences, "energy": np.array([[1.0, 2, 3, 4]])}
    joined = _extended_statistics(earlier, {name: np.zeros((1, 2)) for name in earlier})
    assert joined["divergences"].tolist() == [[1, 2, 0, 0]]
    assert joined["energy"].tolist() == [[2, 4, 0, 0]]
    model = known(HierWeibull(), TABLE, draws=4, quantile=3, sigma=1)
    record = record_of(model)
    model._adopt(replace(record, fit=replace(record.fit, divergences=3, statistics=earlier)))
    assert model.to_arviz(thin=2).sample_stats["divergences"].to_numpy().tolist() == [[1, 2]]
    model._adopt(replace(record, fit=replace(record.fit, divergences=3)))
    assert not hasattr(model.to_arviz(), "sample_stats")


def test_a_large_fleet_is_left_out_with_a_reason():
    model = known(HierWeibull(), TABLE.assign(count=10**7), draws=50, quantile=3, sigma=1)
    with pytest.warns(UserWarning, match="left out"):
        assert not hasattr(model.to_arviz(), "log_likelihood")
    assert not hasattr(model.to_arviz(log_likelihood=False), "log_likelihood")
    with pytest.raises(ValueError, match="thin="):
        model.to_arviz(log_likelihood=True)


def test_models_of_one_kind_are_named_by_the_arguments_that_differ():
    def names(*estimators):
        models = [
            known(
                each,
                TABLE,
                quantile=3,
                sigma=1,
                **{"coef": 0} if "covariates" in repr(each) else {},
            )
            for each in estimators
        ]
        return set(compare(models).index)

    assert names(
        PropHazards(covariates=["load"], random_state=1), PropHazards(), HierWeibull()
    ) == {
        "PropHazards(covariates=['load'])",
        "PropHazards(covariates=None)",
        "HierWeibull (weibull)",
    }
    retiring = [HierWeibull(hidden_retirement=stats.expon(scale=s)) for s in (9, 9, 20)]
    assert names(*retiring) == {
        f"HierWeibull(hidden_retirement=expon(scale={end}" for end in ("9)) 1", "9)) 2", "20))")
    }


def test_a_run_that_was_doubled_has_statistics_for_the_draws_that_it_kept(heat, monkeypatch):
    verdicts = iter([False, True])
    monkeypatch.setattr(Run, "converged", property(lambda _: next(verdicts)))
    doubled = clone(heat).fit(load_heat_exchanger()).to_arviz(log_likelihood=False)
    first = heat.to_arviz(log_likelihood=False)
    assert doubled.sample_stats["energy"].shape == (4, 1000)
    for group, name in ("posterior", "sigma"), ("sample_stats", "energy"):
        np.testing.assert_array_equal(doubled[group][name][:, :500], first[group][name][:, 1::2])
