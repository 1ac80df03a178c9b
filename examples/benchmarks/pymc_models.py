"""The Stan programs again in PyMC, tuned for nutpie. Nothing here needs skrel or JAX."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from measure import by_group
from pymc.model.transform.conditioning import remove_value_transforms

Data = dict[str, Any]


def heat_exchanger(data: Data) -> pm.Model:
    """Non-centred, because eleven failures say little about each plant."""
    group, count, failed = data["group"] - 1, data["count"], data["high"] > 0
    with pm.Model() as model:
        eta = pm.Normal("eta", data["prior_mean"], data["prior_sd"])
        tau = pm.HalfStudentT("tau", nu=4, sigma=1, shape=2)
        z = pm.Normal("z", shape=(data["G"], 2))
        theta = pm.Deterministic("theta", eta + tau * z)
        shape, log_tp = pt.exp(-theta[:, 0])[group], theta[:, 1][group]

        def log_survival(age: np.ndarray) -> pt.TensorVariable:
            log_age = np.log(np.where(age > 0, age, 1))
            return np.log(0.95) * (age > 0) * pt.exp(shape * (log_age - log_tp))

        before = log_survival(data["low"])
        fails = pt.log1mexp((log_survival(data["high"]) - before)[np.flatnonzero(failed)])
        pm.Potential("data", (count * before).sum() + (count[failed] * fails).sum())
    return model


def backblaze(data: Data) -> pm.Model:
    """Centred, because every group has many failures.

    A slice for each group gives a faster gradient than indexing by group does.
    """
    with pm.Model() as model:
        early = pm.Normal("early", data["shared_mean"], data["shared_sd"])
        eta = pm.Normal("eta", data["prior_mean"], data["prior_sd"])
        tau = pm.HalfCauchy("tau", 1, shape=3)
        logit = pm.Normal("logit_defective", eta[0], tau[0], shape=data["G"])
        # Written out, because pm.TruncatedNormal needs TensorFlow Probability on JAX.
        bounds = np.log([0.005, 1])
        log_sigma = pm.Uniform("log_sigma", *bounds, shape=data["G"])
        below = pt.erfc((eta[1] - bounds) / (np.sqrt(2) * tau[1])) / 2
        normal = pm.logp(pm.Normal.dist(eta[1], tau[1]), log_sigma)
        pm.Potential("truncated", (normal - pt.log(below[1] - below[0])).sum())
        log_tp = pm.Normal("log_tp", eta[2], tau[2], shape=data["G"])
        shape1, shape2 = pt.exp(-early[0]), pt.exp(-log_sigma)
        shift1 = np.log(-np.log(0.5)) - shape1 * early[1]
        shift2 = np.log(-np.log(0.8)) - shape2 * log_tp
        defective, sound = pt.sigmoid(logit), pt.sigmoid(-logit)

        def modes(g: int, log_age: np.ndarray) -> tuple[pt.TensorVariable, ...]:
            """Each mode's cumulative hazard, and the share that is defective and still alive."""
            first = pt.exp(shape1 * log_age + shift1)
            return first, pt.exp(shape2[g] * log_age + shift2[g]), defective[g] * pt.exp(-first)

        terms = []
        for g, (age, weight) in by_group(data, "ages_in", "age", "weight"):
            _, second, weak = modes(g, age)
            terms.append((weight * (pt.log(sound[g] + weak) - second)).sum())
        for g, (age, count) in by_group(data, "failures_in", "failure_age", "failure_count"):
            first, second, weak = modes(g, age)
            hazard = shape1 * first * weak / (sound[g] + weak) + shape2[g] * second
            terms.append((count * pt.log(hazard)).sum())
        pm.Potential("data", pt.add(*terms))
    return model


def density_change(model: pm.Model, at: list[Data]) -> float:
    """By how much the log posterior density differs between two points."""
    plain = remove_value_transforms(model)
    density = plain.compile_logp(mode="FAST_COMPILE")
    first, second = (density({v.name: point[v.name] for v in plain.free_RVs}) for point in at)
    return float(second - first)
