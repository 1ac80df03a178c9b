"""The sampler's likelihood and that of score, against row-by-row sums and published figures."""

from unittest import mock

import jax
import numpy as np
import pandas as pd
import pytest
from helpers import (
    STANDARD,
    Lifetime,
    Mixed,
    fitted_log_likelihood,
    known,
    mixed_table,
    naive_log_likelihood,
    real_data,
)
from hypothesis import given
from hypothesis import strategies as st

from skrel import HierGLFP, HierWeibull
from skrel.fitted._record import fitted
from skrel.lifetime import _likelihood
from skrel.lifetime._quadrature import Panels, point_rule
from skrel.models import _sampling
from skrel.simulation import simulate_fleet

GLFP = {
    "early_sigma": 1.3,
    "early_quantile": 0.6,
    "defective": 0.2,
    "wearout_sigma": 0.3,
    "wearout_quantile": 5.0,
}


def both_likelihoods(model, table):
    return [fitted_log_likelihood(model), model.score(table) * table["count"].sum()]


@given(st.sampled_from(list(STANDARD)), st.integers(0, 99), st.floats(0.5, 2), st.floats(0.6, 2))
def test_single_mode_matches_a_row_by_row_sum(family, seed, quantile, sigma):
    table = mixed_table(seed)
    model = known(HierWeibull(distribution=family), table, quantile=quantile, sigma=sigma)
    expected = naive_log_likelihood(Lifetime(family, quantile, sigma), table)
    assert both_likelihoods(model, table) == pytest.approx([expected] * 2, rel=1e-6)


@pytest.mark.parametrize("groups", [1, 3])
@pytest.mark.parametrize("family", STANDARD)
def test_glfp_divides_by_the_survival_of_the_whole_mixture(family, groups):
    table = mixed_table(1, groups=groups)
    model = known(HierGLFP(distribution=family), table, **GLFP)
    life = Mixed(0.2, Lifetime(family, 0.6, 1.3, p=0.5), Lifetime(family, 5.0, 0.3, p=0.2))
    assert both_likelihoods(model, table) == pytest.approx(
        [naive_log_likelihood(life, table)] * 2, rel=1e-8
    )


def test_survival_at_entry_too_small_for_a_float_is_not_floored():
    table = pd.DataFrame(
        {"entry": 1000.0, "lower": [1002, 1001, 1001], "upper": [np.nan, 1001, 1003], "count": 1}
    )
    model = known(HierWeibull(), table, quantile=-np.log(0.95), sigma=1.0)
    expected = -2 - 1 - 1 + np.log(1 - np.exp(-2))
    assert both_likelihoods(model, table) == pytest.approx([expected] * 2, rel=1e-6)
    assert model.predict_failure_probability(table, horizon=1)[0] == pytest.approx(1 - np.exp(-1))


def test_a_left_censored_failure_far_in_the_lower_tail_keeps_its_logarithm():
    table = pd.DataFrame({"lower": [0.0], "upper": [1e-4], "count": 1})
    model = known(HierWeibull(distribution="frechet"), table, quantile=1.0, sigma=1.0)
    assert both_likelihoods(model, table) == pytest.approx([1e4 * np.log(0.05)] * 2)


@pytest.mark.parametrize("estimator", [HierWeibull(distribution="frechet"), HierGLFP()])
def test_gradients_are_finite_at_age_zero_and_match_differences(estimator):
    setup = estimator._read(mixed_table(2))
    terms, theta = setup.arranged().terms(None), setup.model.guesses[:1] - 0.3

    def total(theta):
        return setup.model.likelihood(np.zeros(0), theta, terms).sum()

    with jax.enable_x64(True):
        gradient = np.asarray(jax.jit(jax.grad(total))(theta))[0]
    steps = 1e-6 * np.eye(theta.shape[1])
    np.testing.assert_allclose(
        gradient, [(total(theta + h) - total(theta - h)) / 2e-6 for h in steps], rtol=1e-5
    )


@pytest.mark.parametrize(
    ("file", "family", "mu", "sigma", "published", "digits"),
    [
        ("bearing_cage.csv", "weibull", np.log(11792.178), 1 / 2.035319, -76.436896, 6),
        ("shock_absorber.csv", "weibull", 10.229863, 0.316409, -123.9954, 4),
        ("shock_absorber.csv", "lognormal", 10.144771, 0.530068, -124.6085, 4),
    ],
)
def test_published_log_likelihoods(file, family, mu, sigma, published, digits):
    table, quantile = real_data(file), np.exp(mu + sigma * STANDARD[family].ppf(0.05))
    model = known(HierWeibull(distribution=family), table, quantile=quantile, sigma=sigma)
    assert np.round(both_likelihoods(model, table), digits).tolist() == [published] * 2


@given(st.integers(0, 999), st.integers(1, 300))
def test_gauss_rules_have_positive_weights_and_integrate_smooth_functions(seed, size):
    rng = np.random.default_rng(seed)
    x, weight = -rng.exponential(size=size), rng.integers(1, 9, size) * 1.0
    rule = point_rule(Panels(x.max(keepdims=True), 0), np.zeros(size, dtype=int), x, weight)
    assert (rule.weight > 0).all()
    assert rule.weight @ np.exp(2 * rule.x) == pytest.approx(weight @ np.exp(2 * x), rel=1e-6)


@pytest.mark.parametrize("inspected_every", [None, 0.3])
def test_the_reduced_likelihood_is_close_and_does_not_grow_with_the_fleet(inspected_every):
    sizes = []
    for n_units in 20_000, 200_000:
        options = {"quantile": 3.0, "sigma": 0.3, "defective": 0.1, "age": (0, 9), "watched_for": 4}
        table = simulate_fleet(
            1, n_units, inspected_every=inspected_every, random_state=0, **options
        ).data
        model = known(HierGLFP(), table, **GLFP)
        exact = fitted_log_likelihood(model)
        errors = [abs(fitted_log_likelihood(model, level) - exact) for level in (0, 1)]
        assert errors[0] < _sampling.TOLERANCE
        assert errors[1] < errors[0] / 10 + 1e-6
        sizes.append(
            sum(leaf.size for leaf in jax.tree.leaves(fitted(model).training.arranged().terms(0)))
        )
    assert sizes[1] < 2 * sizes[0] < 4000  # Only thinly filled panels can still grow.


@given(st.integers(0, 99), st.integers(1, 80))
def test_the_number_at_risk_is_a_plain_count_however_the_rows_are_batched(seed, at_once):
    rng = np.random.default_rng(seed)
    cell, start = rng.choice([0, 0, 0, 1, 4, 5], 60), rng.integers(0, 5, 60) * 1.0
    stop, weight = start + rng.integers(0, 6, 60), rng.integers(1, 4, 60) * 1.0
    with mock.patch.object(_likelihood, "_SORTED_AT_ONCE", at_once):
        steps = _likelihood.risk_set(cell, start, stop, weight)
    ages = np.exp(steps.x).round()[:, None]
    watched = (cell == steps.cell[:, None]) & (start < ages) & (ages <= stop)
    assert list(steps.at_risk) == list(watched @ weight)
    widths = np.where(steps.first, ages[:, 0], np.diff(ages[:, 0], prepend=0))
    assert widths @ steps.at_risk == (stop - start) @ weight


@given(st.integers(0, 99), st.floats(0.3, 2.0), st.booleans(), st.sampled_from([3, 40, 400]))
def test_eight_nodes_a_group_match_a_row_by_row_sum(seed, sigma, late, size):
    rng = np.random.default_rng(seed)
    entry = rng.uniform(0.1, 2, 3 * size) * late
    life = 6 * ((entry / 6) ** (1 / sigma) + rng.exponential(size=3 * size)) ** sigma
    lower = np.minimum(life, entry + rng.uniform(0.1, 5, 3 * size))
    table = pd.DataFrame({"entry": entry, "lower": lower, "group": np.arange(3 * size) % 3})
    table = table.assign(upper=np.where(life == lower, life, np.nan), count=1)
    quantile = 6 * (-np.log(0.95)) ** sigma
    model = known(HierWeibull(), table, quantile=quantile, sigma=sigma)
    assert fitted(model).training.arranged().terms(_likelihood.POWER_LAW).spans is None
    expected = naive_log_likelihood(Lifetime("weibull", quantile, sigma), table)
    error = fitted_log_likelihood(model, _likelihood.POWER_LAW) - expected
    assert abs(error) < _sampling.TOLERANCE


def test_a_steep_hazard_cannot_hide_beyond_the_last_node():
    table = pd.DataFrame({"duration": np.linspace(1, 9, 60), "event": [0] * 59 + [1]})
    model = known(HierWeibull(), table, quantile=8.9, sigma=1e-3)
    assert fitted_log_likelihood(model, _likelihood.POWER_LAW) < fitted_log_likelihood(model) < 0
