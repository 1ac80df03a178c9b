import jax
import mpmath
import numpy as np
import pytest
from helpers import STANDARD
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from skrel import priors
from skrel.lifetime._families import FAMILIES

#: log F and log S without cancellation, for mpmath.
EXACT = {
    "weibull": lambda z: mpmath.exp(z),
    "lognormal": lambda z: (
        -mpmath.log1p(-mpmath.ncdf(z)) if z < 0 else -mpmath.log(mpmath.ncdf(-z))
    ),
    "frechet": lambda z: (
        -mpmath.log1p(-mpmath.exp(-mpmath.exp(-z)))
        if z < 0
        else -mpmath.log(-mpmath.expm1(-mpmath.exp(-z)))
    ),
    "loglogistic": lambda z: mpmath.log1p(mpmath.exp(z)),
}


@pytest.mark.parametrize("name", FAMILIES)
def test_families_match_scipy(name):
    family, reference, z = FAMILIES[name], STANDARD[name], np.linspace(-3, 3, 25)
    np.testing.assert_allclose(family.cumulative_hazard(z), -reference.logsf(z), rtol=1e-7)
    np.testing.assert_allclose(
        family.log_hazard(z), reference.logpdf(z) - reference.logsf(z), atol=1e-12
    )
    np.testing.assert_allclose(family.quantile(reference.cdf(z)), z, atol=1e-7)


@pytest.mark.parametrize("name", FAMILIES)
def test_values_and_gradients_hold_far_into_both_tails(name):
    family, points = FAMILIES[name], [-60.0, -30.0, -7.0, -1.0, 0.5, 9.0, 40.5, 300.0]
    with jax.enable_x64(True):
        both = jax.jit(jax.vmap(jax.value_and_grad(family.log_cumulative_hazard)))
        values, slopes = map(np.asarray, both(np.array(points)))
        others = jax.jit(
            jax.vmap(jax.grad(lambda z: family.cumulative_hazard(z) + family.log_hazard(z)))
        )
        assert np.isfinite(others(np.array(points))).all()
    with mpmath.workdps(60):
        logs = [mpmath.log(EXACT[name](mpmath.mpf(z))) for z in points]
        nudged = [mpmath.log(EXACT[name](mpmath.mpf(z) + mpmath.mpf("1e-20"))) for z in points]
        expected = [float((b - a) * 10**20) for a, b in zip(logs, nudged, strict=True)]
    np.testing.assert_allclose(values, np.array(logs, dtype=float), rtol=1e-8)
    np.testing.assert_allclose(family.log_cumulative_hazard(np.array(points)), values, rtol=1e-8)
    np.testing.assert_allclose(slopes, expected, rtol=1e-6)


@given(st.sampled_from(list(FAMILIES)), st.floats(-25, 6))
def test_the_inverse_undoes_the_cumulative_hazard(name, log_hazard):
    z = FAMILIES[name].inverse_cumulative_hazard(np.exp(log_hazard))
    assert FAMILIES[name].log_cumulative_hazard(z) == pytest.approx(log_hazard, abs=1e-9)


def test_a_pair_is_the_central_95_percent_interval():
    prior = priors.LogNormal.from_interval(0.63, 31.78)
    assert stats.lognorm(prior.sigma, scale=np.exp(prior.mu)).interval(0.95) == pytest.approx(
        (0.63, 31.78)
    )
    assert priors.LogitNormal.from_interval(0.001, 0.71).interval() == pytest.approx((0.001, 0.71))
    assert priors.Normal.from_interval(-19.6, 19.6).sigma == pytest.approx(10, rel=1e-4)


def test_spread_priors_match_scipy():
    assert priors.HalfCauchy(2).interval() == pytest.approx(
        stats.halfcauchy(scale=2).interval(0.95)
    )
    assert priors.HalfNormal(2).interval() == pytest.approx(stats.halfnorm(scale=2).interval(0.95))
    assert priors.HalfT().interval(0.9)[1] == pytest.approx(stats.t(4).ppf(0.975))


@pytest.mark.parametrize(
    "make",
    [
        lambda: priors.LogNormal.from_interval(0, 1),
        lambda: priors.LogitNormal.from_interval(0.5, 2),
        lambda: priors.Normal(0, -1),
        lambda: priors.HalfT(df=0),
    ],
)
def test_impossible_priors_are_refused(make):
    with pytest.raises(ValueError, match=r"must|needs"):
        make()
