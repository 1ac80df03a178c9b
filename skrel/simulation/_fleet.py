"""Simulated fleets of groups, with a known truth."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from skrel import _arguments as check
from skrel._inputs import DateLike, FamilyName, RandomState, TimeUnit
from skrel._typing import Bools, Floats, Ints
from skrel.data._dates import dates_of, day_of
from skrel.data._time import unit_days
from skrel.lifetime._families import FAMILIES
from skrel.models._parameters import centre_prior
from skrel.priors import LogitNormal, LogNormal

#: The groups' values: one for all, a 95% interval, an array with one each, or a distribution.
Population: TypeAlias = float | Sequence[float] | Floats | LogNormal | LogitNormal


@dataclass(frozen=True)
class SimulatedFleet:
    """A simulated data set and the truth behind it.

    Attributes
    ----------
    data : pandas.DataFrame
        What an analyst would have, one row a unit.
    truth : pandas.DataFrame
        The true parameters, one row a group.
    later : pandas.DataFrame
        What becomes of the units afterwards, in the form that ``backtest`` takes.
    """

    data: pd.DataFrame
    truth: pd.DataFrame
    later: pd.DataFrame


def group_values(name: str, value: Population, size: int, rng: np.random.Generator) -> Floats:
    """One value for all groups, an array with one each, or draws from a 95% interval or a prior."""
    if np.isscalar(value) or isinstance(value, np.ndarray):
        return np.broadcast_to(np.asarray(value, dtype=float), size).copy()
    kind = LogitNormal if name == "defective" else LogNormal
    population = centre_prior(name, value, kind(0, 1))
    return np.asarray(population._unlink(rng.normal(population.mu, population.sigma, size)))


def simulate_fleet(
    n_groups: int = 5,
    n_units: int | Sequence[int] | Ints = 500,
    *,
    quantile: Population = (4.0, 8.0),
    sigma: Population = (0.5, 0.75),
    p: float = 0.05,
    distribution: FamilyName = "weibull",
    defective: Population | None = None,
    early_median: float = 0.5,
    early_sigma: float = 1.0,
    age: float | Sequence[float] = 6.0,
    watched_for: float = np.inf,
    inspected_every: float | None = None,
    follow_up: float = 6.0,
    freeze_date: DateLike | None = None,
    time_unit: TimeUnit = "year",
    random_state: RandomState = None,
) -> SimulatedFleet:
    """Simulate groups of units from the hierarchical model, with or without early failures.

    Parameters
    ----------
    n_groups : int
        The number of groups, labelled 0, 1, and so on.
    n_units : int or sequence of int
        The units built in each group.
    quantile, sigma : pair, number or numpy.ndarray
        The p quantile and sigma of the (wear-out) life. A pair is the central 95% interval of a
        lognormal population of groups, a number holds for all, and an array gives one each.
    p : float
        The share that has failed by ``quantile``.
    distribution : str
        The lifetime family.
    defective : pair, number or numpy.ndarray, optional
        The proportion that can also fail early, as in ``HierGLFP``. A pair is logit-normal.
    early_median, early_sigma : float
        The early mode.
    age : number or pair
        The age of every unit now, or the range of uniformly staggered ages.
    watched_for : float
        How long ago observation began. Units that had failed by then are never seen.
    inspected_every : float, optional
        Makes failures interval-censored, with inspections at this spacing back from now.
    follow_up : float
        How much further ``later`` follows the survivors.
    freeze_date : date, optional
        Adds ``entry_date`` and ``exit_date``, for ages in ``time_unit``.
    time_unit : str
        The unit of the ages, which matters only with ``freeze_date``.
    random_state : int or numpy.random.Generator, optional
        The seed.

    Examples
    --------
    >>> from skrel.simulation import simulate_fleet
    >>> fleet = simulate_fleet(3, 100, random_state=0)
    >>> list(fleet.data), list(fleet.truth)
    (['group', 'entry', 'duration', 'event'], ['group', 'quantile', 'sigma'])
    """
    rng = np.random.default_rng(check.seed_from(random_state))
    family = FAMILIES[check.choice("distribution", distribution, FAMILIES)]
    size = check.whole_number("n_groups", n_groups, 1)
    settings = {"quantile": quantile, "sigma": sigma, "defective": defective}
    truth = {k: group_values(k, v, size, rng) for k, v in settings.items() if v is not None}
    group = np.repeat(np.arange(size), np.broadcast_to(n_units, size))

    def lives(t_p: Floats | float, scale: Floats | float, share: float) -> Floats:
        z = family.inverse_cumulative_hazard(rng.exponential(size=len(group)))
        return np.asarray(t_p * np.exp(scale * (z - family.quantile(share))))

    life = lives(truth["quantile"][group], truth["sigma"][group], check.proportion("p", p))
    if defective is not None:
        is_defective = rng.uniform(size=len(group)) < truth["defective"][group]
        life = np.minimum(
            life, np.where(is_defective, lives(early_median, early_sigma, 0.5), np.inf)
        )
    now = rng.uniform(np.min(age), np.max(age), size=len(group))
    seen = life > now - watched_for
    group, life, now = group[seen], life[seen], now[seen]

    def table(
        rows: slice | Bools, entry: Floats, end: Floats, spacing: float | None
    ) -> pd.DataFrame:
        failed = life <= end
        last = np.minimum(life, end)
        columns = {"group": group, "entry": entry, "duration": last, "event": failed.astype(int)}
        if spacing is not None:
            last = end - spacing * np.floor((end - last) / spacing)
            lower = np.where(failed, np.maximum(last - spacing, entry), end)
            columns = {"group": group, "entry": entry, "lower": lower}
            columns["upper"] = np.where(failed, last, np.nan)
        if freeze_date is not None:
            today = day_of(freeze_date, "freeze_date")
            length = unit_days(time_unit) or np.nan
            for name, ages in ("entry_date", entry), ("exit_date", last):
                columns[name] = dates_of(today + (ages - now) * length)
        return pd.DataFrame(columns)[rows]

    return SimulatedFleet(
        table(slice(None), np.maximum(now - watched_for, 0.0), now, inspected_every),
        pd.DataFrame({"group": np.arange(size), **truth}),
        table(life > now, now, now + follow_up, None),
    )
