"""skrel's model as a plain NumPyro program, to be read beside docs/mathematics.md.

For mode m, a unit with the frailty z and the rate of use r, at the age t:

    intensity(t) = z exp(sum of terms) u'(t) h0(u(t))
    recorded(t)  = P(reported by now) P(not retired) [within the limits of age and usage]

Nothing is reduced, linearised or fitted in stages. plain_fleet.py cuts each unit's life into cells,
within which the terms and ``recorded`` are constant. Arrays are shaped (mode, row, cell). Numbers
in brackets are the manual's equations.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.special import expit, gammaln, log_ndtr, logit, ndtri
from plain_fleet import Fleet

#: Each family's cumulative hazard in the standardized log age, and its quantile function.
FAMILIES = {
    "weibull": (jnp.exp, lambda p: jnp.log(-jnp.log1p(-p))),
    "lognormal": (lambda w: -log_ndtr(-w), ndtri),
    "frechet": (lambda w: -jnp.log1p(-jnp.exp(-jnp.exp(-w))), lambda p: -jnp.log(-jnp.log(p))),
    "loglogistic": (jax.nn.softplus, logit),
}
#: The prior medians of drift's standard deviations, for the fleet and for a group.
DRIFT_MEDIANS = {"shock": (0.15, 0.15), "lasting": (0.2, 0.2), "walk": (0.07, 0.07)}
DRIFT_MEDIANS |= {"trend": (0.3, 0.02), "age": (0.2, 0.2), "cohort": (0.1, 0.15)}
WEAROUT_LOG_SIGMA = {"low": np.log(0.005), "high": 0.0}


class Specification(NamedTuple):
    """``priors`` is an estimator's ``priors_``. A parameter without a prior is left out."""

    priors: dict
    family: str = "weibull"
    damage: bool = False
    repeats: bool = False
    n_modes: int = 1
    n_groups: int = 1


def baseline(family: str, theta: dict, u: jax.Array) -> jax.Array:
    """(1) The cumulative hazard H0(u): of one family, or of the GLFP."""
    standard_hazard, standard_quantile = FAMILIES[family]

    def single(prefix: str, p: float) -> jax.Array:
        level = jnp.exp(theta.get("intercept", 0.0))
        w = (jnp.log(u) - jnp.log(theta[f"{prefix}quantile"])) / theta[f"{prefix}sigma"]
        return level * standard_hazard(w + standard_quantile(1 - (1 - p) ** (1 / level)))

    if "defective" not in theta:
        return single("", 0.05)
    fails_early = theta["defective"] * -jnp.expm1(-single("early_", 0.5))
    return -jnp.log1p(-fails_early) + single("wearout_", 0.2)


def log_likelihoods(spec: Specification, fleet: Fleet, theta: dict) -> jax.Array:
    """Each unit's log-likelihood. A group's parameters in ``theta`` are (mode, group, ...)."""
    group = fleet.group[:, None]

    # (2) The terms.
    zeta = jnp.zeros((spec.n_modes, *fleet.length.shape))
    if "coef" in theta:
        zeta += (theta["coef"][:, group] * fleet.x).sum(axis=-1)
    if "seasonal" in theta:
        zeta += theta["seasonal"][:, group, fleet.month]
    terms = 0.0 if spec.damage else zeta
    if "power" in theta:
        log_rate = fleet.log_rate - jnp.log(theta["rate"])[fleet.group]
        terms += theta["power"][:, None, None] * log_rate[:, None]
    if "age" in theta:
        calendar = theta["shock"] + theta["lasting"] + theta["walk"] + theta["trend"]
        terms += calendar[:, group, fleet.period] + theta["cohort"][:, group, fleet.cohort]
        terms += (theta["age"] @ fleet.spline)[:, group, fleet.band]

    # (3) The time scale u at the end of each cell: the age, or the damage.
    log_pace = zeta if spec.damage else jnp.zeros_like(zeta)
    u = (fleet.length * (jnp.exp(zeta) if spec.damage else 1.0)).cumsum(axis=-1)
    u = jnp.broadcast_to(u, zeta.shape)

    # (4) The intensity at z = 1: its integral over each cell, and its log at each failure.
    curve = {name: v for name, v in theta.items() if v.shape == (spec.n_modes, spec.n_groups)}
    cumulative = baseline(spec.family, {name: v[:, group] for name, v in curve.items()}, u)
    hazard = fleet.watched * jnp.exp(terms) * jnp.diff(cumulative, prepend=0.0)
    mode, row, _ = fleet.failures
    failed_curve = {name: v[mode, fleet.group[row]] for name, v in curve.items()}
    h0 = jax.grad(lambda at: baseline(spec.family, failed_curve, at).sum())(u[fleet.failures])
    log_intensity = (terms + log_pace)[fleet.failures] + jnp.log(h0)
    n = jnp.zeros(hazard.shape[:2]).at[mode, row].add(1)
    values = jnp.zeros(len(group)).at[row].add(log_intensity)

    # (5) The records, with (6) one failure a unit or (7) minimal repair.
    expected = (fleet.recorded * hazard).sum(axis=-1)
    if not spec.repeats:
        survival = jnp.exp(-jnp.cumsum(hazard.sum(axis=0), axis=-1))
        on_record = (fleet.recorded * -jnp.diff(survival, prepend=1.0)).sum(axis=-1)
        silent = n.sum(axis=0) == 0
        values += jnp.log1p(-on_record * silent) - hazard.sum(axis=(0, 2)) * ~silent
    elif "frailty" in theta:
        v = theta["frailty"][:, None]
        repeats = gammaln(1 / v + n) - gammaln(1 / v) + n * jnp.log(v)
        values += (repeats - (1 / v + n) * jnp.log1p(v * expected)).sum(axis=0)
    else:
        values -= expected.sum(axis=0)

    # (8) The rate of use. A unit without a reading has a row for each rate that it may have.
    if "power" not in theta:
        return values
    values += dist.Normal(0, theta["rate_sd"]).log_prob(log_rate) + jnp.log(fleet.rate_step)
    top = jax.lax.stop_gradient(jax.ops.segment_max(values, fleet.unit, len(fleet.count)))
    return top + jnp.log(jnp.zeros_like(top).at[fleet.unit].add(jnp.exp(values - top[fleet.unit])))


def group_parameter(spec: Specification, name: str, width: tuple[int, ...] = ()) -> jax.Array:
    """(9) On the scale of its link: normal across groups, common to them, or apart for each."""
    prior, shape = spec.priors[name], (spec.n_modes, spec.n_groups, *width)
    each = list(prior.values()) if name == "coef" else [prior]
    centre = dist.Normal(np.array([p.mu for p in each]), np.array([p.sigma for p in each]))
    bounds = WEAROUT_LOG_SIGMA if name == "wearout_sigma" else {}
    spread = spec.priors.get(f"{name}_spread")
    if spread is None and not name.startswith("early"):
        apart = dist.TruncatedNormal(centre.loc, centre.scale, **bounds)
        return numpyro.sample(f"{name}_link", apart.expand(shape))
    eta = numpyro.sample(f"{name}_eta", centre.expand((spec.n_modes, 1, *width)))
    if spread is None:
        return jnp.broadcast_to(eta, shape)
    # A half-t, which is what all three kinds of spread are. The months share one.
    degrees = {"HalfNormal": 1e6, "HalfCauchy": 1.0}.get(type(spread).__name__) or spread.df
    half_t = dist.FoldedDistribution(dist.StudentT(degrees, 0.0, spread.scale))
    tau = numpyro.sample(f"{name}_tau", half_t.expand(eta.shape[:2] + (len(each),) * len(width)))
    if bounds:
        truncated = dist.TruncatedNormal(eta, tau, **bounds)
        return numpyro.sample(f"{name}_link", truncated.expand(shape))
    return eta + tau * numpyro.sample(f"{name}_residual", dist.Normal().expand(shape))


def drift_terms(spec: Specification, fleet: Fleet) -> dict:
    """(10) Six terms, each the sum of the fleet's part and the group's."""
    common = numpyro.sample("common_log_sd", dist.Normal(0, 0.7).expand((spec.n_modes, 1, 1)))
    terms = dict.fromkeys(DRIFT_MEDIANS, 0.0)
    for name, medians in DRIFT_MEDIANS.items():
        root = fleet.covariance_roots[name]
        innovation = dist.StudentT(5) if name in ("lasting", "walk") else dist.Normal()
        for level, size in enumerate((1, spec.n_groups)):
            site = f"{name}_{level}"
            log_sd = numpyro.sample(f"{site}_log_sd", dist.Normal(0, 0.8).expand(common.shape))
            steps = numpyro.sample(site, innovation.expand((spec.n_modes, size, root.shape[1])))
            terms[name] += medians[level] * jnp.exp(common + log_sd) * (steps @ root.T)
    return terms


def model(spec: Specification, fleet: Fleet) -> None:
    """The priors, and then the likelihood. "theta" records the parameters."""
    theta = drift_terms(spec, fleet) if fleet.covariance_roots else {}
    for name, prior in spec.priors.items():
        if name.endswith(("quantile", "sigma")):
            theta[name] = jnp.exp(group_parameter(spec, name))
        elif name == "defective":
            theta[name] = expit(group_parameter(spec, name))
        elif name in ("coef", "intercept"):
            theta[name] = group_parameter(spec, name, (len(prior),) if name == "coef" else ())
        elif name == "seasonal":
            months = group_parameter(spec, name, (12,))
            theta[name] = months - months.mean(axis=-1, keepdims=True)
        elif name == "frailty":
            variance = dist.LogNormal(prior.mu, prior.sigma)
            theta[name] = numpyro.sample(name, variance.expand((spec.n_modes,)))
    if fleet.log_rate is not None:
        median = dist.LogNormal(fleet.log_rate.mean(), 2.0)
        theta["rate"] = numpyro.sample("rate", median.expand((spec.n_groups,)))
        theta["rate_sd"] = numpyro.sample("rate_sd", dist.LogNormal(np.log(0.5), 0.5))
        beta = numpyro.sample("beta", dist.Normal(0.5, 0.45).expand((spec.n_modes,)))
        theta["power"] = beta / theta["sigma"].mean(axis=1)
    numpyro.deterministic("theta", theta)
    numpyro.factor("records", fleet.count @ log_likelihoods(spec, fleet, theta))
