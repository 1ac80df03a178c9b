"""The Stan programs again, as a NumPyro user would write them.

Each model takes the same data as its Stan program, or in their place a ``log_likelihood``.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.special import expit
from measure import by_group
from numpyro.infer.util import log_density

Data = dict[str, Any]
Likelihood = Callable[[Any, Any], Any] | None


def heat_exchanger(data: Data, log_likelihood: Likelihood = None) -> None:
    eta = numpyro.sample("eta", dist.Normal(data["prior_mean"], data["prior_sd"]))
    tau = numpyro.sample("tau", dist.FoldedDistribution(dist.StudentT(4.0)).expand([2]))
    z = numpyro.sample("z", dist.Normal().expand([data["G"], 2]))
    theta = numpyro.deterministic("theta", eta + tau * z)
    if log_likelihood is not None:
        numpyro.factor("data", log_likelihood(jnp.zeros(0), theta))
        return
    log_sigma, log_tp = theta[data["group"] - 1].T

    def log_survival(age: np.ndarray) -> jnp.ndarray:
        power = jnp.exp((np.log(np.where(age > 0, age, 1)) - log_tp) * jnp.exp(-log_sigma))
        return jnp.where(age > 0, np.log(0.95) * power, 0)

    before, failed = log_survival(data["low"]), np.flatnonzero(data["high"])
    fails = jnp.log(-jnp.expm1((log_survival(data["high"]) - before)[failed]))
    numpyro.factor("data", data["count"] @ before + data["count"][failed] @ fails)


def backblaze(data: Data, log_likelihood: Likelihood = None) -> None:
    early = numpyro.sample("early", dist.Normal(data["shared_mean"], data["shared_sd"]))
    eta = numpyro.sample("eta", dist.Normal(data["prior_mean"], data["prior_sd"]))
    tau = numpyro.sample("tau", dist.HalfCauchy(1.0).expand([3]))
    with numpyro.plate("groups", data["G"]):
        logit = numpyro.sample("logit_defective", dist.Normal(eta[0], tau[0]))
        below_one = dist.TruncatedNormal(eta[1], tau[1], low=np.log(0.005), high=0.0)
        log_sigma = numpyro.sample("log_sigma", below_one)
        log_tp = numpyro.sample("log_tp", dist.Normal(eta[2], tau[2]))
    if log_likelihood is not None:
        numpyro.factor("data", log_likelihood(early, jnp.stack([logit, log_sigma, log_tp], -1)))
        return
    shape1, shape2 = jnp.exp(-early[0]), jnp.exp(-log_sigma)
    shift1 = np.log(-np.log(0.5)) - shape1 * early[1]
    shift2 = np.log(-np.log(0.8)) - shape2 * log_tp
    defective, sound = expit(logit), expit(-logit)

    def modes(g: int, log_age: np.ndarray) -> tuple[Any, ...]:
        first = jnp.exp(shape1 * log_age + shift1)
        return first, jnp.exp(shape2[g] * log_age + shift2[g]), defective[g] * jnp.exp(-first)

    # A slice for each group gives a faster gradient than indexing by group does.
    for g, (age, weight) in by_group(data, "ages_in", "age", "weight"):
        _, second, weak = modes(g, age)
        numpyro.factor(f"survival_{g}", weight @ (jnp.log(sound[g] + weak) - second))
    for g, (age, count) in by_group(data, "failures_in", "failure_age", "failure_count"):
        first, second, weak = modes(g, age)
        hazard = shape1 * first * weak / (sound[g] + weak) + shape2[g] * second
        numpyro.factor(f"hazard_{g}", count @ jnp.log(hazard))


def density_change(model: Callable[[], None], at: list[Data]) -> float:
    """By how much the log posterior density differs between two points."""
    with jax.enable_x64(True):
        first, second = map(jax.jit(lambda point: log_density(model, (), {}, point)[0]), at)
        return float(second - first)
