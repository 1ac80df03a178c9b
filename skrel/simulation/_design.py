"""One cell of the paper's simulation experiment (its sections 6.2, 6.3 and 6.6)."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.optimize import brentq

from skrel import _arguments as check
from skrel._typing import Floats, Ints
from skrel.priors import LogNormal
from skrel.simulation._fleet import simulate_fleet


@dataclass(frozen=True, kw_only=True)
class Design:
    """Weibull groups that enter service together and are watched to one age.

    Parameters
    ----------
    n_groups : int
        G, the number of groups.
    expected_failures : number or tuple
        E(r), the failures expected by the censoring age: in all, shared equally, or by group.
    p_fail : float
        p_f, the share expected to have failed by the censoring age.
    p_delta : float or tuple
        The share expected to fail in the forecast window. Several values share their fits.
    quantile, sigma : pair
        The central 95% intervals of the groups' t_p and sigma.
    p : float
        The share that has failed by t_p.

    Examples
    --------
    >>> from skrel.simulation import Design
    >>> Design(n_groups=5, expected_failures=50, p_fail=0.05).n_units.tolist()
    [200, 200, 200, 200, 200]
    """

    n_groups: int = 5
    expected_failures: float | Sequence[float] | Floats = 50
    p_fail: float = 0.05
    p_delta: float | Sequence[float] | Floats = (0.1, 0.2)
    quantile: tuple[float, float] = (4.0, 8.0)
    sigma: tuple[float, float] = (0.5, 0.75)
    p: float = 0.05

    def __post_init__(self) -> None:
        check.whole_number("n_groups", self.n_groups, 1)
        check.proportion("p", self.p)
        # One spelling for each design, because its text seeds the study and names its checkpoint.
        for name in "expected_failures", "p_delta", "quantile", "sigma":
            values = tuple(float(value) for value in np.atleast_1d(getattr(self, name)))
            alone = name == "expected_failures" and len(values) == 1
            object.__setattr__(self, name, values[0] if alone else values)
        for delta in np.atleast_1d(self.p_delta).tolist():
            total = check.proportion("p_fail", self.p_fail) + check.proportion("p_delta", delta)
            check.proportion("p_fail + p_delta", total)
        if np.size(self.expected_failures) not in (1, self.n_groups) or self.n_units.min() < 1:
            raise ValueError(
                "expected_failures must be one total or a number for each group, large enough to "
                f"give every group a unit, not {self.expected_failures!r}."
            )

    @property
    def balanced(self) -> bool:
        """Whether ``expected_failures`` is one total."""
        return np.ndim(self.expected_failures) == 0

    @property
    def n_units(self) -> Ints:
        """The units in each group: E(r_g) / p_f."""
        failures = np.divide(self.expected_failures, self.n_groups if self.balanced else 1)
        return np.round(np.broadcast_to(failures, self.n_groups) / self.p_fail).astype(np.int64)

    @cached_property
    def ages(self) -> Floats:
        """The censoring age, then each window's end, from the cdf averaged over the groups."""
        z, weight = np.polynomial.hermite_e.hermegauss(96)
        quantile, sigma = (LogNormal.from_interval(*pair) for pair in (self.quantile, self.sigma))
        t_p, scale = (np.exp(prior.mu + prior.sigma * z) for prior in (quantile, sigma))

        def excess(x: float, share: float) -> float:
            cdf = -np.expm1(-self._hazard(np.exp(x), t_p[:, None], scale))
            return float(weight @ cdf @ weight / weight.sum() ** 2 - share)

        shares = self.p_fail + np.append(0.0, self.p_delta)
        return np.exp([brentq(excess, quantile.mu - 200, quantile.mu + 200, (s,)) for s in shares])

    def _hazard(self, age: Floats | float, t_p: Floats, sigma: Floats) -> Floats:
        with np.errstate(over="ignore"):
            return np.asarray(-np.log1p(-self.p) * (age / t_p) ** (1 / sigma))

    def _simulate(self, seed: list[int]) -> tuple[pd.DataFrame, Floats]:
        """A data set, and each group's true probability that a survivor fails in each window."""
        fleet = simulate_fleet(
            self.n_groups,
            self.n_units,
            quantile=self.quantile,
            sigma=self.sigma,
            p=self.p,
            age=self.ages[0],
            random_state=np.random.default_rng(seed),
        )
        data = fleet.data.groupby(["group", "duration", "event"]).size().reset_index(name="count")
        t_p, sigma = fleet.truth[["quantile", "sigma"]].to_numpy().T[..., None]
        hazard = self._hazard(self.ages, t_p, sigma)
        return data, -np.expm1(hazard[:, :1] - hazard[:, 1:])
