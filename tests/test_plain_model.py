"""skrel against the plain NumPyro program of examples/plain_model.py, on simulated fleets."""

from functools import partial

import jax
import numpy as np
import pytest
from helpers import slow
from plain_fleet import Observation, lay_out
from plain_model import Specification, log_likelihoods
from plain_study import CASES, DELAY, RETIREMENT, SEASON, Case, compare
from plain_truth import NOW, Design, simulate

from skrel import CumulativeDamage, HierGLFP, HierWeibull, PropHazards, Repairable
from skrel.fitted._histories import unit_log_likelihoods
from skrel.models._sampling import TOLERANCE

N_GROUPS, N_POINTS = 2, 6
#: The approximations may shift an effect by so many deviations, and scale any deviation by so much.
EFFECT_SHIFT, WIDENING = 0.15, 1.15
#: Monte Carlo alone passes so many standard errors in one comparison of 2,000.
ERRORS = 3.5
CURVE = {"quantile": 90, "sigma": 0.8}
EFFECTS = CURVE | {"coef": [0.6], "seasonal": SEASON}
GLFP = {"early_quantile": 60, "early_sigma": 1.0, "defective": 0.1}
GLFP |= {"wearout_quantile": 400, "wearout_sigma": 0.5}
REGRESSION = {"covariates": ["hot"], "seasonal": "month"}
MISSED = {"reporting_delay": DELAY, "hidden_retirement": RETIREMENT}


def points_about(centre, rng):
    """Parameters, shaped (point, group, ...), some 10% from the centre."""
    points = {}
    for name, value in centre.items():
        n_groups = 1 if name.startswith(("early", "frailty")) else N_GROUPS
        noise = rng.normal(0, 0.1, (N_POINTS, n_groups, *np.shape(value)))
        if name == "seasonal":
            noise -= noise.mean(axis=-1, keepdims=True)
        points[name] = value + noise if name in ("coef", "seasonal") else value * np.exp(noise)
    return points


def plain_values(spec, fleet, points):
    """The whole table's log-likelihood at each point."""
    theta = {
        name: np.broadcast_to(values, (N_POINTS, N_GROUPS, *values.shape[2:]))[:, None]
        for name, values in points.items()
    }
    if "frailty" in points:
        theta["frailty"] = points["frailty"]
    with jax.enable_x64(True):
        by_unit = jax.jit(jax.vmap(partial(log_likelihoods, spec), (None, 0)))(fleet, theta)
    return np.asarray(by_unit) @ fleet.count


def sampled_values(estimator, table, points, level):
    """The same, from the function and the arrays that the sampler is given."""
    training = estimator._read(table)
    model = training.model
    posterior = {
        name: (values[:, 0] if name.startswith("early") else values)[None]
        / (model.age_unit if name.endswith("quantile") else 1)
        for name, values in points.items()
    }
    terms = training.arranged().terms(level)
    coordinates = zip(*model.parameters.coordinates(posterior), strict=True)
    return np.array([model.likelihood(shared, theta, terms).sum() for shared, theta in coordinates])


@pytest.mark.parametrize(
    ("estimator", "centre"),
    [
        (HierWeibull(distribution="lognormal", **MISSED), CURVE),
        (HierGLFP(), GLFP),
        (CumulativeDamage(distribution="frechet", **REGRESSION), EFFECTS),
        (PropHazards(distribution="loglogistic", **REGRESSION), EFFECTS | {"intercept": 0.5}),
    ],
    ids=lambda value: type(value).__name__,
)
def test_the_samplers_likelihood_is_the_plain_programs(estimator, centre):
    rng = np.random.default_rng(0)
    estimator.set_params(time_unit="day", freeze_date=NOW)
    observation = Observation(estimator.reporting_delay, estimator.hidden_retirement)
    design = Design(400, delay=observation.delay, retirement=observation.retirement)
    table = simulate(design, Case(design, (EFFECTS,), N_GROUPS).truth(), rng)
    # The oldest units enter the records late, if they last that long.
    late = (table["entry_date"] < "2020-03-01") & (observation == Observation())
    table.loc[late, "entry"] += 100
    table.loc[late, "entry_date"] += np.timedelta64(100, "D")
    table = table[table["duration"] > table["entry"]]

    thinned = observation != Observation()
    fleet = lay_out(
        table,
        NOW,
        days_ago=np.arange(4, 720, 4) if thinned else (),
        covariates=["hot"],
        seasonal="seasonal" in centre,
        observation=observation,
    )
    damage = isinstance(estimator, CumulativeDamage)
    spec = Specification({}, estimator.distribution, damage, n_groups=N_GROUPS)
    points = points_about(centre, rng)
    plain = plain_values(spec, fleet, points)
    assert np.ptp(plain) > 2
    # The two differ by a constant: the unit of age, and each failure's probability of a record.
    exact, reduced = (sampled_values(estimator, table, points, level) for level in (None, 0))
    # Thinned, each side is a quadrature. Otherwise they differ by the rounding of ages to 36 bits.
    assert np.ptp(exact - plain) < (0.005 if thinned else 1e-5)
    assert np.ptp(reduced - plain) < TOLERANCE


def test_a_repaired_fleets_likelihood_is_the_plain_programs():
    rng = np.random.default_rng(0)
    centre = EFFECTS | {"frailty": 0.8}
    design = Design(200, repeats=True, delay=DELAY)
    table = simulate(design, Case(design, (centre,), N_GROUPS).truth(), rng)
    points = points_about(centre, rng)
    layout = {"covariates": ["hot"], "seasonal": True, "observation": Observation(DELAY)}
    fleet = lay_out(table, NOW, days_ago=np.arange(4, 300, 4), **layout)
    plain = plain_values(Specification({}, repeats=True, n_groups=N_GROUPS), fleet, points)

    estimator = PropHazards(**REGRESSION, reporting_delay=DELAY, time_unit="day", freeze_date=NOW)
    training = estimator._read(table, Repairable(estimator, repair="minimal")._repair())
    model = training.model
    life = model.life(*model.parameters.coordinates({k: v[None] for k, v in points.items()}))
    with np.errstate(divide="ignore"):
        by_unit = unit_log_likelihoods(training, training.rows, life, points["frailty"][:, 0])
    draws = np.linspace(0, N_POINTS - 1, by_unit.shape[1]).astype(int)
    # Each side is a quadrature over the delay.
    np.testing.assert_allclose(by_unit.sum(axis=0), plain[draws], rtol=0, atol=0.01)


@slow
@pytest.mark.parametrize(
    ("case", "curve_shift", "probe_shift"),
    [
        # skrel learns the power of the rate of use from the readings alone, and samples the curve
        # given that. The program also learns it from the ages of the claims.
        ("combined", 0.8, 0.8),
        # The curve trades with drift's terms, whose prior in skrel also has a null model.
        ("drift, late reports", 0.6, 0.2),
    ],
)
def test_the_posterior_is_that_of_nuts_on_the_plain_program(case, curve_shift, probe_shift):
    """The shifts are what the approximations may cost, in posterior deviations."""
    result = compare(CASES[case], size=300, num_chains=2, num_warmup=150, num_samples=300)
    is_effect = result.index.str.startswith(("coef", "seasonal"))
    is_curve = result.index.str.startswith(("quantile", "sigma", "frailty"))
    allowed = np.select([is_effect, is_curve], [EFFECT_SHIFT, curve_shift], probe_shift)
    assert (result["shift"].abs() < allowed + ERRORS * result["shift_error"]).all(), result
    log_ratio = np.log(result["ratio"]).abs()
    assert (log_ratio < np.log(WIDENING) + ERRORS * result["ratio_error"]).all(), result
