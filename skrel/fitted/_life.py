"""A fitted life in an engineer's terms: shape, scale, mean life, B-lives and reliability."""

from collections.abc import Hashable

import numpy as np
import pandas as pd
from scipy.special import gamma

from skrel._typing import Draws, Floats, Ints
from skrel.data._limits import check_limit
from skrel.fitted._new_units import BOUNDS, NewUnits, credible_bounds, every_mode, side_by_side
from skrel.fitted._record import Fitted, Record
from skrel.forecast._batches import slices
from skrel.forecast._fleet import Fleet
from skrel.forecast._units import mean_life_draws, quantile_draws
from skrel.lifetime._baselines import GLFP
from skrel.lifetime._damage import DamageHazard
from skrel.lifetime._effects import CovariateHazard
from skrel.lifetime._families import FAMILIES, Family, Frechet, LogLogistic, Weibull
from skrel.lifetime._hazard_model import BaselineHazard, HazardModel, running_sum
from skrel.lifetime._months import ANY_MONTH
from skrel.lifetime._terms import WrappedHazard


def _usual_parameters(family: Family, mu: Floats, sigma: Floats, prefix: str = "") -> Draws:
    """Shape 1 / sigma and scale exp(mu), for the families that are known by those."""
    if family in (Weibull(), Frechet(), LogLogistic()):
        return {f"{prefix}shape": 1 / sigma, f"{prefix}scale": np.exp(mu)}
    return {f"{prefix}mu": mu, f"{prefix}sigma": sigma}


def _family_mean(family: Family, mu: Floats, sigma: Floats) -> Floats:
    """exp(mu) E[exp(sigma z)] for a built-in family. Two have no mean from sigma = 1 on."""
    if family == Weibull():
        return np.asarray(np.exp(mu) * gamma(1 + sigma))
    if family == Frechet():
        return np.where(sigma < 1, np.exp(mu) * gamma(1 - sigma), np.inf)
    if family == LogLogistic():
        return np.where(sigma < 1, np.exp(mu) / np.sinc(sigma), np.inf)
    return np.exp(mu + sigma**2 / 2)


def _glfp_parameters(part: Fitted, curve: HazardModel, group: Ints) -> Draws:
    early_mu, early_shape, _, mu, shape, _, _, defective, _ = (t[group] for t in curve.tables)
    family = part.model.family
    draws = _usual_parameters(family, early_mu, 1 / early_shape, "early_")
    draws["defective"] = defective
    if part.model.fixed("wearout_quantile") is None:
        draws |= _usual_parameters(family, mu, 1 / shape, "wearout_")
    return draws


def _parameter_draws(part: Fitted, life: HazardModel, units: Fleet) -> Draws:
    """One life's usual parameters and its mean, each shaped (unit, draw).

    An effect exp(zeta) divides the scale by exp(zeta) if it speeds up ageing, and by
    exp(sigma zeta) if it multiplies a Weibull's hazard. A multiple of another family's hazard is
    not in that family, so the parameters are then the baseline's.
    """
    family = part.model.family
    curve = life
    while isinstance(curve, WrappedHazard):
        curve = curve.base
    mu, sigma = curve.tables[0][units.group], 1 / curve.tables[1][units.group]
    in_family = True
    if isinstance(curve, CovariateHazard):
        zeta = curve.zeta(units.group, units.x, np.full(len(units), ANY_MONTH))(slice(None))
        if isinstance(curve, DamageHazard):
            mu = mu - zeta
        elif family == Weibull():
            mu = mu - sigma * zeta
        else:
            in_family = not curve.effects.intercept
    if isinstance(curve, BaselineHazard) and isinstance(curve.curve, GLFP):
        draws, in_family = _glfp_parameters(part, curve, units.group), False
    else:
        draws = _usual_parameters(family, mu, sigma, "" if in_family else "baseline_")
    if in_family and curve is life and family in FAMILIES.values():
        return draws | {_name_of_mean(part): _family_mean(family, mu, sigma)}
    return draws | {_name_of_mean(part): mean_life_draws(life, units, part.model.age_unit)}


def _name_of_mean(record: Record) -> str:
    return "mean_life" if record.training.repair is None else "mean_time_to_first_failure"


def _parameter_rows(units: NewUnits, batches: list[Draws]) -> pd.DataFrame:
    """A row for each unit and parameter, from batches of bounds shaped (unit, bound)."""
    names = list(batches[0])
    bounds = np.vstack([np.stack(list(batch.values()), axis=1) for batch in batches])
    table = pd.DataFrame(bounds.reshape(-1, len(BOUNDS)), columns=BOUNDS)
    table.insert(0, "parameter", names * len(bounds))
    return units.labelled(table, np.arange(len(bounds)).repeat(len(names)))


def _batches(fleet: Fleet, width: int) -> list[Fleet]:
    return [fleet.take(np.arange(some.start, some.stop)) for some in slices(len(fleet), width)]


def parameters_of_life(
    record: Record, part: Fitted, units: NewUnits, levels: list[float]
) -> pd.DataFrame:
    """The usual parameters and the mean of one of the record's lives, acting alone."""
    life = part.life(units.new_groups, record.seed).by_age_alone
    batches = []
    with np.errstate(all="ignore"):
        for fleet in _batches(units.seen_by(record, part), life.n_draws):
            draws = _parameter_draws(part, life, fleet)
            batches.append({name: credible_bounds(v, levels) for name, v in draws.items()})
    return _parameter_rows(units, batches)


def parameter_table(record: Record, units: NewUnits, levels: list[float]) -> pd.DataFrame:
    """Those of every life; and with modes, the mean life under them all."""
    tables: dict[Hashable, pd.DataFrame] = {
        mode: parameters_of_life(record, part, units, levels) for mode, part in record.fits.items()
    }
    if record.modes is None:
        return tables[None]
    life = record.life(units.new_groups).by_age_alone
    means = (
        mean_life_draws(life, fleet, record.model.age_unit)
        for fleet in _batches(units.fleet, life.n_draws)
    )
    batches = [{_name_of_mean(record): credible_bounds(draws, levels)} for draws in means]
    tables[every_mode(record)] = _parameter_rows(units, batches)
    modes = [mode for mode, table in tables.items() for _ in range(len(table))]
    labels = pd.DataFrame({record.modes.name: pd.Series(modes, dtype=object)})
    return side_by_side(labels, pd.concat(tables.values()))


def quantile_table(record: Record, units: NewUnits, p: float, levels: list[float]) -> pd.DataFrame:
    """The age by which a share ``p`` of such units fail."""
    life = record.life(units.new_groups).by_age_alone
    bounds = [
        credible_bounds(quantile_draws(life, fleet, p, record.model.age_unit), levels)
        for fleet in _batches(units.fleet, life.n_draws)
    ]
    table = pd.DataFrame(np.vstack(bounds), columns=BOUNDS)
    return units.labelled(table, np.arange(len(table)))


def reliability_draws(life: HazardModel, units: Fleet, ages: Floats) -> Floats:
    """R(t) = exp(-H(t)) at ascending ages, shaped (unit, age, draw)."""
    hazards = life.hazards(units.paths(life), np.tile(np.append(0.0, ages), (len(units), 1)))
    with np.errstate(all="ignore"):
        return np.exp(-running_sum(hazards(slice(None))))


def reliability_table(
    record: Record, units: NewUnits, labels: pd.Index, ages: Floats, levels: list[float]
) -> pd.DataFrame:
    """The mean and the bounds of R(t) for each unit, at ``ages`` that the user wrote as labels."""
    check_limit("forecast rows (horizons x groups)", len(units.fleet) * len(ages))
    life = record.life(units.new_groups).by_age_alone
    distinct, position = np.unique(ages, return_inverse=True)

    def figures(fleet: Fleet, some: slice) -> Floats:
        draws = reliability_draws(life, fleet, distinct[some])
        return np.dstack([draws.mean(axis=-1), credible_bounds(draws, levels)])

    values = [
        np.hstack([figures(fleet, some) for some in slices(len(distinct), life.n_draws)])
        for fleet in _batches(units.fleet, life.n_draws * len(distinct))
    ]
    columns = ["mean", *BOUNDS]
    table = pd.DataFrame(np.vstack(values)[:, position].reshape(-1, len(columns)), columns=columns)
    unit, age = np.divmod(np.arange(len(table)), len(ages))
    table.insert(0, "age", labels[age])
    return units.labelled(table, unit)
