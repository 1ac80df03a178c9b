"""The jobs on which skrel meets its peers: the estimator, the table, and the peers' data.

The peers' priors and unit of age are read from inside skrel, so that they cannot differ.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from measure import data_file

from skrel import HierGLFP, HierWeibull
from skrel.datasets import load_heat_exchanger
from skrel.fitted._training import Training

Data = dict[str, Any]


@dataclass
class Workload:
    """``arrange`` maps the table, the unit of age and whether to merge rows to the peers' data."""

    estimator: Any
    table: pd.DataFrame
    arrange: Callable[[pd.DataFrame, float, bool], Data]

    @cached_property
    def setup(self) -> Training:
        return self.estimator._read(self.table)

    def data(self, merged: bool) -> Data:
        """What the Stan program and the NumPyro model read."""
        prior = self.setup.model.parameters.prior(self.setup.model.age_unit)
        priors = {"prior_mean": prior.mean, "prior_sd": prior.sd, "G": len(self.setup.groups)}
        priors |= {"shared_mean": prior.shared_mean, "shared_sd": prior.shared_sd}
        return self.arrange(self.table, self.setup.model.age_unit, merged) | priors

    def log_likelihood(self, exact: bool = False) -> Callable[[Any, Any], Any]:
        """skrel's log-likelihood, as a function of the shared and the groups' values."""
        likelihood = self.setup.model.likelihood
        terms = self.setup.arranged().terms(None if exact else 0)
        return lambda shared, theta: likelihood(shared, theta, terms).sum()


def named(shared: np.ndarray, theta: np.ndarray, least_tau: float = 0.01) -> Data:
    """A point under every name that a peer's model has. Each takes those that it knows."""
    eta, tau = theta.mean(axis=0), theta.std(axis=0) + least_tau
    columns = dict(zip(("log_tp", "log_sigma", "logit_defective"), theta.T[::-1], strict=False))
    return {
        "early": shared,
        "eta": eta,
        "tau": tau,
        "z": (theta - eta) / tau,
        "theta": theta,
    } | columns


def _rows(table: pd.DataFrame, merged: bool) -> pd.DataFrame:
    """Sort by every column but ``count``, and if ``merged`` add up the counts of equal rows."""
    keys = list(table.columns.drop("count"))
    if not merged:
        return table.sort_values(keys)
    return table.groupby(keys, as_index=False).sum().query("count != 0")


def _tubes(table: pd.DataFrame, unit: float, merged: bool) -> Data:
    if not merged:
        table = table.loc[table.index.repeat(table["count"])].assign(count=1)
    columns = {
        "group": table["plant"].factorize(sort=True)[0] + 1,
        "low": table["lower"] / unit,
        "high": table["upper"].fillna(0) / unit,
        "count": table["count"],
    }
    return {"N": len(table)} | {name: np.asarray(values) for name, values in columns.items()}


def _drives(table: pd.DataFrame, unit: float, merged: bool) -> Data:
    group = table["group"].factorize(sort=True)[0]
    exits, entries = (
        pd.DataFrame({"group": group, "age": table[column].to_numpy() / unit, "count": sign})
        for column, sign in (("duration", 1), ("entry", -1))
    )
    ages = _rows(pd.concat([exits, entries.query("age > 0")]), merged)
    failures = _rows(exits[table["event"].to_numpy() == 1], merged)
    return {
        "N": len(ages),
        "M": len(failures),
        "ages_in": np.bincount(ages["group"], minlength=group.max() + 1),
        "failures_in": np.bincount(failures["group"], minlength=group.max() + 1),
        "age": np.log(ages["age"].to_numpy()),
        "weight": ages["count"].to_numpy(),
        "failure_age": np.log(failures["age"].to_numpy()),
        "failure_count": failures["count"].to_numpy(),
    }


def heat_exchanger() -> Workload:
    """The paper's section 5.1, with its informative prior on t_p."""
    priors = {"quantile_prior": (0.63, 31.78), "sigma_prior": (0.08, 4)}
    return Workload(
        HierWeibull(group_col="plant", random_state=0, **priors), load_heat_exchanger(), _tubes
    )


def backblaze(quick: bool = False) -> Workload:
    """The paper's section 5.2, or without SKREL_DATA a simulated fleet."""
    from common import BACKBLAZE_PRIORS, drives

    table = drives(None if quick else data_file("backblaze_paper.csv.gz"), quick=quick)[0]
    return Workload(HierGLFP(time_unit="hour", random_state=0, **BACKBLAZE_PRIORS), table, _drives)
