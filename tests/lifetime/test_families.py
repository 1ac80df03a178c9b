from dataclasses import dataclass, make_dataclass

import jax
import mpmath
import numpy as np
import pytest
from helpers import STANDARD, slow
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from skrel import priors
from skrel.families import Family, Lognormal, namespace, special
from skrel.lifetime._baselines import SingleMode
from skrel.lifetime._families import FAMILIES, resolve_family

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


class Burr(Family):
    k = 2.0

    def cumulative_hazard(self, z):
        return self.k * namespace(z).logaddexp(0.0, z)

    def log_hazard(self, z):
        return np.log(self.k) - namespace(z).logaddexp(0.0, -z)


class PlainBurr(Burr):
    def __init__(self, k):
        self.k = k


@dataclass(frozen=True)
class GeneralizedGamma(Family):
    k: float

    def cumulative_hazard(self, z):
        xp, sp = namespace(z), special(z)
        x = xp.exp(z)
        early = -xp.log1p(-sp.gammainc(self.k, xp.minimum(x, self.k + 1)))
        return xp.where(x < self.k, early, -xp.log(sp.gammaincc(self.k, x)))

    def log_hazard(self, z):
        log_density = self.k * z - namespace(z).exp(z) - special(z).gammaln(self.k)
        return log_density + self.cumulative_hazard(z)


@pytest.mark.parametrize(
    ("family", "reference"),
    [
        (Burr, stats.burr12(2, 2)),
        (PlainBurr(0.1), stats.burr12(2, 0.1)),
        (GeneralizedGamma(3.0), stats.gengamma(3, 2)),
    ],
)
def test_two_methods_make_a_family_that_matches_scipy(family, reference):
    curve, t = SingleMode(resolve_family(family), 0.05), reference.ppf([1e-6, 0.1, 0.5, 0.999])
    own, x = curve.parameters(None, np.log([0.5, reference.ppf(0.05)])), np.log(t)
    hazard = -reference.logsf(t)
    np.testing.assert_allclose(curve.cumulative_hazard(own, x), hazard, rtol=1e-8)
    np.testing.assert_allclose(curve.log_hazard(own, x), reference.logpdf(t) + x + hazard)
    between = curve.log_hazard_between(own, x[:-1], x[1:], False)
    np.testing.assert_allclose(between, np.log(np.diff(hazard)))


def test_the_default_methods_hold_in_the_tails_and_have_gradients():
    family, z, hazard = PlainBurr(1.0), np.array([-900.0, -300, 0, 900]), np.array([1e-30, 1, 900])
    for method, at in ("log_cumulative_hazard", z), ("inverse_cumulative_hazard", hazard):
        with jax.enable_x64(True):
            ours, exact = (
                np.array(jax.jit(jax.vmap(jax.value_and_grad(getattr(f, method))))(at))
                for f in (family, FAMILIES["loglogistic"])
            )
        np.testing.assert_allclose(ours, exact, rtol=1e-8)
        np.testing.assert_allclose(getattr(family, method)(at), exact[0], rtol=1e-8)
    assert list(family.inverse_cumulative_hazard(np.array([0, np.inf]))) == [-np.inf, np.inf]


@slow
@pytest.mark.parametrize(
    "make",
    [
        PlainBurr,
        lambda k: PlainBurr(np.array(k)),
        make_dataclass("Loose", ["k"], bases=(Burr,)),
        make_dataclass("Frozen", ["k"], bases=(Burr,), frozen=True),
        make_dataclass("Slotted", ["k"], bases=(Burr,), frozen=True, slots=True),
    ],
)
def test_families_share_compiled_code_only_if_their_parameters_agree(make):
    traced = []

    def hazard(curve):
        traced.append(curve)
        return curve.family.cumulative_hazard(np.zeros(()))

    compiled = jax.jit(hazard, static_argnums=0)
    values = [compiled(SingleMode(resolve_family(make(k)), 0.05)) for k in (2.0, 3.0, 2.0)]
    np.testing.assert_allclose(values, np.log([4, 8, 4]), rtol=1e-6)
    assert len(traced) == 2


def test_later_changes_do_not_reach_a_resolved_family(monkeypatch):
    originals = PlainBurr(np.array(2.0)), Burr()
    copies = list(map(resolve_family, originals))
    assert copies == list(originals)
    originals[0].k += 1
    monkeypatch.setattr(Burr, "k", 3.0)
    for family, original in zip(copies, originals, strict=True):
        assert family.cumulative_hazard(0.0) == pytest.approx(np.log(4))
        assert family != resolve_family(original)


def test_families_have_names_for_display():
    names = [resolve_family(value).name for value in (*FAMILIES, Lognormal, PlainBurr(2.0))]
    assert names == ["Weibull", "lognormal", "Fréchet", "log-logistic", "lognormal", "PlainBurr"]


@pytest.mark.parametrize("name", FAMILIES)
def test_the_built_in_formulas_pass_the_checks_on_a_users_family(name):
    assert resolve_family(type("Mine", (type(FAMILIES[name]),), {})).name == "Mine"


def _with_a_bad_branch(self, z):
    xp = namespace(z)
    return xp.where(z > 1e3, xp.sqrt(z - 1e3), Burr.log_hazard(self, z))


@pytest.mark.parametrize(
    ("method", "wrong", "advice"),
    [
        ("cumulative_hazard", lambda _, z: namespace(z).exp(-z), "increases from 0"),
        ("cumulative_hazard", lambda _, z: namespace(z).exp(z) + 1, "increases from 0"),
        ("cumulative_hazard", lambda _, z: special(z).expit(z), "to infinity"),
        ("cumulative_hazard", lambda _, z: np.exp(z), "does not run under JAX.*namespace"),
        ("cumulative_hazard", lambda _, z: jax.numpy.exp(z), "NumPy array.*namespace"),
        ("log_hazard", lambda _, z: z if z < 0 else 0, "in place of if"),
        ("log_hazard", lambda _, z: z, "derivative"),
        ("log_hazard", _with_a_bad_branch, "finite value and gradient"),
        ("log_cumulative_hazard", lambda _, z: z, "the log of"),
        ("inverse_cumulative_hazard", lambda _, h: namespace(h).log(h), "the inverse of"),
    ],
)
def test_a_faulty_family_is_told_what_to_fix(method, wrong, advice):
    with pytest.raises(ValueError, match=rf"Faulty\.{method} .*{advice}"):
        resolve_family(type("Faulty", (Burr,), {method: wrong}))


@pytest.mark.parametrize("value", ["gamma", None, ["weibull"], stats.norm, int, Family, PlainBurr])
def test_what_is_not_a_family_is_refused(value):
    with pytest.raises(ValueError, match=r"^distribution must be one of"):
        resolve_family(value)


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
