"""skrel against the plain NumPyro program of examples/plain_model.py, on simulated fleets."""

from functools import partial

import jax
import numpy as np
import pytest
from plain_fleet import Observation, lay_out
from plain_model import Specification, log_likelihoods
from plain_study import DELAY, RETIREMENT, SEASON, Case
from plain_truth import NOW, Design, simulate

from skrel import CumulativeDamage, HierGLFP, HierWeibull, PropHazards
from skrel.models._sampling import TOLERANCE

N_GROUPS, N_POINTS = 2, 6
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
        n_groups = 1 if name.startswith("early") else N_GROUPS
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
