"""Forecasts under random combinations of features, against a unit-by-unit simulation.

SKREL_EXAMPLES sets the number of combinations. ``check(Case(seed))`` repeats one, and keywords
such as ``Case(seed, replace=False)`` turn its features off in the search for a cause.
"""

import os
import tempfile
import warnings
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from helpers import known
from hypothesis import Phase, given, note, settings
from hypothesis import strategies as st
from scipy import stats
from sklearn.preprocessing import FunctionTransformer
from unit_by_unit import (
    FAMILIES,
    Damage,
    Defective,
    Hazards,
    Mode,
    Plain,
    Sampled,
    Unit,
    World,
)

import skrel

EXAMPLES = int(os.environ.get("SKREL_EXAMPLES", 20 if os.environ.get("SKREL_SLOW") else 3))
RUNS, COST_RUNS = 6000, 1500
#: The futures that skrel simulates for a small fleet, and the draws for method="simulation".
THEIR_RUNS, MANY_DRAWS = 20_000, 1000
#: The chance of a false alarm in one comparison: 1 in 1,000 for a run, at 500 an example.
ALPHA = 1e-3 / (500 * max(EXAMPLES, 1000))
Z = stats.norm.isf(ALPHA / 2)
#: The manual's accuracy for integrals over cells of time.
QUADRATURE = 2e-4

NOW = pd.Timestamp("2024-03-11")
DAYS = {None: 1.0, "day": 1.0, "week": 7.0, "month": 365.25 / 12}
LEVELS = {"lower": 0.1, "median": 0.5, "upper": 0.9}

#: Repeats make a choice more likely.
FEATURES = {
    "estimator": ["HierWeibull", "HierWeibull", "HierGLFP", "CumulativeDamage", "PropHazards"],
    "family": list(FAMILIES),
    "groups": [1, 2, 3],
    "counts": [True, True, True, False],
    "late_entry": [False, True],
    "time_unit": [None, None, "day", "day", "week", "month"],
    "dates": ["both", "both", "exit_date", "entry_date"],
    "freeze": [False, True],
    "fleet": ["default", "default", "fleet_", "new", "new"],
    "joins": [False, True],
    "leaves": [False, True],
    "age_limit": [False, True],
    "use_rate": [False, True],
    "covariates": [False, True, True],
    "episodes": [False, True],
    "future": [None, "all", "units"],
    "seasons": [False, True],
    "retirement": [None, None, None, "smooth", "sharp", "fitted"],
    "hidden": [None, None, None, "smooth", "sharp"],
    "delay": [None, None, "short", "long", "discrete", "column"],
    "count": ["failures", "reports", "reports", "backlog"],
    "replace": [False, False, True],
    "cumulative": [False, True],
    "by": [None, "group", "lot"],
    "method": ["exact", "exact", "poisson", "simulation"],
    "horizons": ["usual", "usual", "dates", "short", "long"],
    "cost": ["constant", "column", "function", "random"],
    "discount": [False, True],
    "route": ["direct", "direct", "saved", "pipeline", "reordered"],
    "overreach": [True] + [False] * 9,
}


def choose_features(rng, chosen):
    """Random features, less those that mean nothing beside the others."""
    f = SimpleNamespace(**{k: v[rng.integers(len(v))] for k, v in FEATURES.items()} | chosen)
    stressed = f.estimator in ("CumulativeDamage", "PropHazards")
    f.covariates &= stressed
    f.seasons &= stressed and bool(f.time_unit)
    f.episodes &= f.covariates
    f.freeze &= bool(f.time_unit)
    if not f.covariates:
        f.future = None
    if f.delay == "column" and not f.time_unit:
        f.delay = "long"
    if f.delay == "column" or f.freeze or f.episodes:
        f.dates = "both"
    if not f.overreach:
        f.late_entry &= not (f.estimator == "CumulativeDamage" and f.episodes)
        if f.future and f.route in ("pipeline", "reordered"):
            f.route = "direct"
    if not f.delay:
        f.count = "failures"
    if f.replace:
        f.method = "exact"
    if f.by == "group" and f.groups == 1:
        f.by = None
    return f


class Case:
    """A fleet told twice: as tables and arguments for skrel, and as units for the simulation."""

    def __init__(self, seed, **chosen):
        self.seed, self.rng = seed, np.random.default_rng(seed)
        self.f = f = choose_features(self.rng, chosen)
        self.day = 1 / DAYS[f.time_unit]
        self.training, self.units = self.make_table(new=False)
        self.table = self.training
        if f.fleet == "new":
            self.table, self.units = self.make_table(new=True)
        self.hidden, self.retirement = self.make_retirement(f.hidden), None
        self.retirement = self.make_retirement(f.retirement)
        self.delay = self.make_delay()
        self.future = self.make_future()
        self.values = self.make_parameters()
        days = {"short": [1e-3, 0.5, 3], "long": [300, 1500, 2500 if f.replace else 1e5]}
        days = np.array(days.get(f.horizons, np.cumsum(self.rng.integers(10, 250, 3))))
        self.times = self.horizons = days * self.day
        if f.horizons == "dates" and f.time_unit:
            self.horizons = [date(d) for d in days]
        self.until = self.times[-1] if f.replace else 1e5 * self.day

    def make_table(self, new):
        kinds = ["working"] * 3 + ["stale", "left", "left", "failed", "later", "joins", "joins"]
        kinds += [] if new else ["failed"] * 5 + ["unreported"]
        rows, units = [], {}
        for serial, kind in enumerate(kinds):
            own, unit = self.make_unit(serial, kind, new)
            rows += own
            if unit:
                units[serial] = unit
        f, table = self.f, pd.DataFrame(rows)
        wanted = {
            "group": f.groups > 1,
            "count": f.counts,
            "entry": f.late_entry or f.episodes,
            "unit": f.episodes or f.future == "units",
            "reported": f.delay == "column",
            "entry_date": f.time_unit and f.dates != "exit_date",
            "exit_date": f.time_unit and f.dates != "entry_date",
        } | {name: getattr(f, name) for name in ("joins", "leaves", "age_limit", "use_rate")}
        return table.drop(columns=[name for name, keep in wanted.items() if not keep]), units

    def make_unit(self, serial, kind, new):
        """One unit's rows, and the unit itself unless nothing more can come of it."""
        f, rng, day = self.f, self.rng, self.day
        able = {
            "stale": f.time_unit and f.dates != "entry_date",
            "later": f.freeze,
            "unreported": f.freeze and f.delay == "column",
            "joins": f.joins and (new or not f.time_unit),
        }
        kind = kind if able.get(kind, True) else "working"
        rate = [1.0, rng.uniform(0.6, 1.6)][f.use_rate]
        count = [1, int(rng.integers(1, 16))][f.counts]
        ago, span, unseen, wait, stay, lag = map(int, rng.integers(2, [60, 400, 200, 300, 500, 50]))
        ago = 1 + ago * (1 + serial % 3)
        unseen *= f.late_entry and serial % 2
        limited, leaving, used = rng.random(3) < 0.6
        limit = rng.uniform(1, 400)
        loads, hard = rng.normal(5, 1, 2), bool(serial % 3 == 1)

        last = {"working": 0, "joins": 0, "later": ago}.get(kind, -ago)
        first, joins = min(last, 0) - span, np.nan
        if kind == "joins":
            # Damage done in a past that has no dates is not defined under seasons.
            joins, first, unseen = wait, -span * (used and not f.seasons), 0
        born = first - unseen
        shift = wait if kind == "joins" else 0
        unit = Unit(count, serial % f.groups, (born + shift) * day, rate)
        unit.entered = (wait if kind == "joins" else first) * day
        duration = (last - born) * day * rate
        if f.age_limit and limited:
            unit.age_limit = duration + limit * day * (0.1 if kind == "unreported" else 1)
        leaves = shift + stay + max(last, 0) if f.leaves and leaving else np.nan
        unit.leaves = last * day if kind == "left" else np.nan_to_num(leaves * day, nan=np.inf)
        unit.covariates = [(-np.inf, np.array([loads[1], hard]))]
        failed = kind in ("failed", "later", "unreported")
        reported = {"failed": last + lag % (ago + 1), "later": last + lag, "unreported": lag}
        schedule = date if f.time_unit and f.horizons == "dates" else lambda days: days * day
        row = {
            "serial": serial,
            "unit": serial,
            "group": unit.group,
            "lot": "ab"[serial // 2 % 2],
            "price": 10.0 + 7 * serial,
            "count": count,
            "entry": unseen * day * rate,
            "duration": duration,
            "event": int(failed),
            "in_service": kind != "left",
            "entry_date": pd.NaT if kind == "joins" else date(first),
            "exit_date": pd.NaT if kind == "joins" else date(last),
            "reported": date(reported.get(kind, np.nan)),
            "joins": schedule(joins),
            "leaves": schedule(leaves if kind != "left" else np.nan),
            "age_limit": unit.age_limit if np.isfinite(unit.age_limit) else np.nan,
            "use_rate": rate,
            "load": loads[1],
            "hard": hard,
        }
        rows = [row]
        if f.episodes and kind != "joins":
            change = first + span // 2
            age = (change - born) * day * rate
            past = {"duration": age, "exit_date": date(change), "event": 0, "load": loads[0]}
            rows = [row | past, row | {"entry": age, "entry_date": date(change)}]
            unit.covariates = [
                (-np.inf, np.array([loads[0], hard])),
                (change * day, unit.covariates[0][1]),
            ]
        over = kind == "failed" or (kind == "left" and not (f.time_unit and f.delay))
        return rows, None if over else unit

    def make_retirement(self, kind):
        at, width = self.rng.uniform([350, 1], [800, 20]) * self.day
        if kind == "sharp":
            return stats.uniform(at, width)
        return kind and stats.weibull_min(2.5, scale=at)

    def make_delay(self):
        return {
            "short": stats.expon(scale=2 * self.day),
            "long": stats.lognorm(0.8, scale=120 * self.day),
            "discrete": stats.poisson(45 * self.day),
        }.get(self.f.delay)

    def make_future(self):
        if not self.f.future:
            return None
        owners = [np.nan, np.nan] + ([0, 0, 2] if self.f.future == "units" else [])
        future = pd.DataFrame(
            {
                "unit": owners,
                "start": np.sort(self.rng.uniform(0, 400, len(owners))) * self.day,
                "load": self.rng.normal(5, 1, len(owners)),
            }
        )
        for serial, unit in self.units.items():
            own = future[future["unit"] == serial if serial in owners else future["unit"].isna()]
            hard = unit.covariates[-1][1][1]
            unit.covariates += [(r.start, np.array([r.load, hard])) for r in own.itertuples()]
        if self.f.future == "all":
            return future.drop(columns="unit")
        return future.astype({"unit": "Int64"})

    def make_parameters(self):
        """Two unlike draws, so that forecasts have to be mixed rather than averaged."""
        f, uniform, shape = self.f, self.rng.uniform, (2, self.f.groups)
        if f.estimator == "HierGLFP":
            return {
                "early_quantile": uniform(50, 300, 2) * self.day,
                "early_sigma": uniform(0.6, 1.5, 2),
                "defective": uniform(0.05, 0.4, shape),
                "wearout_quantile": uniform(450, 800, shape) * self.day,
                "wearout_sigma": uniform(0.25, 0.6, shape),
            }
        sigma = uniform(0.4, 1.3, shape)
        values = {"quantile": uniform(500, 900, shape) * np.exp(-2 * sigma) * self.day}
        values["sigma"] = sigma
        if f.covariates:
            values["coef"] = uniform(-0.4, 0.4, (*shape, 2))
        if f.seasons:
            effects = uniform(-0.7, 0.7, (*shape, 12))
            values["seasonal"] = effects - effects.mean(axis=-1, keepdims=True)
        if f.estimator == "PropHazards" and f.family != "weibull" and (f.covariates or f.seasons):
            values["intercept"] = uniform(-0.5, 0.5, shape)
        return values

    def model(self):
        f = self.f
        arguments = {
            "distribution": f.family,
            "time_unit": f.time_unit,
            "freeze_date": NOW if f.freeze else None,
            "hidden_retirement": self.hidden,
            "reporting_delay": "reported" if f.delay == "column" else self.delay,
            "random_state": 0,
            "n_jobs": 1,
        }
        if f.covariates:
            arguments["covariates"] = ["load", "hard"]
        if f.seasons:
            arguments["seasonal"] = "month"
        draws = MANY_DRAWS if f.method == "simulation" else 2
        values = {name: np.repeat(value, draws // 2, 0) for name, value in self.values.items()}
        estimator = getattr(skrel, f.estimator)(**arguments)
        return known(estimator, self.training, draws, delay_known=True, **values)

    def retirement_argument(self):
        if self.f.retirement != "fitted":
            return self.retirement
        removals = pd.DataFrame({"duration": [1.0, 2.0, 3.0], "event": [1, 1, 0]})
        quantile = self.retirement.ppf(0.05)
        return known(skrel.HierWeibull(), removals, quantile=quantile, sigma=1 / 2.5)

    def life(self, draw, group, reference):
        f = self.f
        v = {k: a[draw] if a.ndim == 1 else a[draw, group] for k, a in self.values.items()}
        if f.estimator == "HierGLFP":
            early = Mode(f.family, v["early_quantile"], v["early_sigma"], 0.5)
            wearout = Mode(f.family, v["wearout_quantile"], v["wearout_sigma"], 0.2)
            return Defective(v["defective"], early, wearout)
        # The quantile is the reference unit's, whose hazard includes the intercept.
        p = 1 - 0.95 ** np.exp(-v.get("intercept", 0.0))
        mode = Mode(f.family, v["quantile"], v["sigma"], p)
        if f.estimator == "HierWeibull":
            return Plain(mode)
        months, effects = np.array([-np.inf]), np.zeros(1)
        if f.seasons:
            starts = np.arange("2019-01", "2301-01", dtype="datetime64[M]")
            months = (starts - np.datetime64(NOW.date())).astype(float) * self.day
            effects = np.resize(v["seasonal"], len(starts))
        coef = v.get("coef", np.zeros(2))
        intercept = v.get("intercept", 0.0) - coef[0] * reference
        kind = Damage if f.estimator == "CumulativeDamage" else Hazards
        return kind(mode, coef, months, effects, intercept)

    def simulate(self, model, replace):
        reference = model.covariate_reference_["load"] if self.f.covariates else 0.0
        lives = [[self.life(d, g, reference) for g in range(self.f.groups)] for d in range(2)]
        delay = Sampled(model.reporting_delay_) if self.f.delay == "column" else self.delay
        world = World(lives, self.hidden, delay, self.retirement, replace)
        return world.simulate(self.rng, self.units, RUNS, self.until)


def date(days):
    return NOW + pd.to_timedelta(days, "D")


def assert_mean(theirs, sample, their_runs, step, what):
    """Bernstein's bound: a normal one is too tight for rare failures, each worth ``step``."""
    share = 1 / len(sample) + 1 / their_runs
    error = Z * sample.std() * np.sqrt(share) + Z**2 * step * share
    ours = sample.mean()
    assert abs(theirs - ours) <= error + QUADRATURE * ours, f"{what}: {theirs}, simulated {ours}"


def chance_error(p, their_runs):
    share = 1 / RUNS + 1 / their_runs
    return Z * np.sqrt(p * (1 - p) * share) + Z**2 * share / 2 + QUADRATURE


def assert_quantile(theirs, p, sample, their_runs, what, slack=1e-9):
    error = chance_error(p, their_runs)
    below, up_to = np.mean(sample < theirs * (1 - slack)), np.mean(sample <= theirs * (1 + slack))
    message = f"{what}: the {p} quantile is {theirs}, where the cdf goes from {below} to {up_to}"
    assert below - error <= p <= up_to + error, message


class Comparison:
    """Each of a case's forecasts beside the simulated failures."""

    def __init__(self, case):
        self.case, self.f = case, case.f
        f, model = case.f, case.model()
        self.failures = case.simulate(model, f.replace)
        if f.route == "saved":
            with tempfile.TemporaryDirectory() as folder:
                model.save(Path(folder) / "model.skrel")
                model = skrel.load(Path(folder) / "model.skrel")
        self.X = {"default": None, "fleet_": model.fleet_, "new": case.table}[f.fleet]
        if f.route in ("pipeline", "reordered"):
            step = FunctionTransformer(lambda t: t.iloc[:: -1 if f.route == "reordered" else 1])
            model = skrel.make_pipeline(step.fit(case.training), model)
        self.model, self.rows = model, case.table.groupby("serial").last()
        self.common = {"future": case.future, "retirement": case.retirement_argument()}
        self.options = self.common | {"by": f.by, "count": f.count}
        self.windows = self.options | {"replace": f.replace, "cumulative": f.cumulative}
        self.their_runs = THEIR_RUNS if f.replace else np.inf
        self.clock = self.failures.reported if f.count == "reports" else self.failures.time

    def members(self, label):
        """Whether each unit, by its serial number, has this label."""
        return (self.rows[self.f.by] == label).to_numpy() if self.f.by else self.rows.index >= 0

    def cells(self, result, cumulative):
        """Each row of a forecast, with its window and the failures that it counts."""
        f, failures, edges = self.f, self.failures, np.r_[0, self.case.times]
        parts = dict(list(result.groupby(f.by))) if f.by else {None: result}
        for label in self.rows[f.by].unique() if f.by else [None]:
            members = self.members(label)
            for i, end in enumerate(edges[1:]):
                start = 0 if cumulative else edges[i]
                counted = (start < self.clock) & (self.clock <= end)
                if f.count == "backlog":
                    counted = (failures.time <= end) & (end < failures.reported)
                counted &= members[failures.unit]
                what = f"{label} in ({start:.4g}, {end:.4g}]"
                if label in parts:
                    yield parts[label].iloc[i], counted, what, (members, start, end)
                else:
                    assert not counted.any(), f"{what} is missing"

    def totals(self, counted, worth=None):
        weights = None if worth is None else worth[counted]
        return np.bincount(self.failures.run[counted], weights, RUNS)

    def counts(self, counted):
        """Counts as the method has them, and the number of runs whose error they carry."""
        counts = self.totals(counted)
        if self.f.method == "poisson":
            means = counts.reshape(-1, 2).mean(axis=0)
            return self.case.rng.poisson(np.resize(means, RUNS)), RUNS
        return counts, MANY_DRAWS if self.f.method == "simulation" else self.their_runs

    def interval(self):
        f, case = self.f, self.case
        result = self.model.predict_interval(
            case.horizons, self.X, level=0.8, method=f.method, **self.windows
        )
        runs = MANY_DRAWS if f.method == "simulation" else self.their_runs
        for row, counted, what, (members, start, end) in self.cells(result, f.cumulative):
            assert_mean(row["mean"], self.totals(counted), runs, 1, f"mean of {what}")
            sample, sample_runs = self.counts(counted)
            for name, p in LEVELS.items():
                assert_quantile(row[name], p, sample, sample_runs, f"count of {what}")
            if f.count == "failures":
                exposed = [
                    unit.count
                    for serial, unit in case.units.items()
                    if members[serial] and max(unit.entered, start) < min(unit.ends, end)
                ]
                assert row["at_risk"] == sum(exposed), f"at_risk of {what}"

    def distribution(self):
        result = self.model.predict_distribution(
            self.case.horizons, self.X, method=self.f.method, **self.windows
        )
        result = result.rename("count").reset_index()
        for row, counted, what, _ in self.cells(result, self.f.cumulative):
            sample, runs = self.counts(counted)
            for k in np.unique(np.quantile(sample, np.linspace(0.01, 0.99, 9), method="lower")):
                theirs, ours = row["count"].cdf(k), np.mean(sample <= k)
                error = chance_error(ours, runs)
                assert abs(theirs - ours) <= error, f"cdf({k}) of {what}: {theirs}, not {ours}"

    def cost(self):
        f, case, failures = self.f, self.case, self.failures

        def pro_rata(age):
            return 100 * np.maximum(1 - age / (900 * case.day), 0.1)

        amount = stats.uniform(20, 80)
        cost, worth = {
            "constant": (40.0, np.full(len(failures.run), 40.0)),
            "column": ("price", self.rows["price"].to_numpy()[failures.unit]),
            "function": (pro_rata, pro_rata(failures.age)),
            "random": (amount, amount.rvs(len(failures.run), random_state=case.rng)),
        }[f.cost]
        rate = 1.002 ** (1 / case.day) - 1 if f.discount else 0.0
        arguments = self.windows | {"cost": cost, "discount_rate": rate, "level": 0.8}
        arguments["num_simulations"] = COST_RUNS
        if f.count == "backlog" and (f.discount or f.replace or f.cost != "constant"):
            with pytest.raises(ValueError, match="backlog"):
                self.model.predict_cost(case.horizons, self.X, **arguments)
            return
        result = self.model.predict_cost(case.horizons, self.X, **arguments)
        worth = worth * (1 + rate) ** -np.maximum(self.clock, 0)
        for row, counted, what, _ in self.cells(result, f.cumulative):
            sample = self.totals(counted, worth)
            assert_mean(row["mean"], sample, COST_RUNS, 120, f"mean cost of {what}")
            for name, p in LEVELS.items():
                # Over a short window a discounted cost is all but discrete.
                assert_quantile(row[name], p, sample, COST_RUNS, f"cost of {what}", slack=1e-3)

    def spares(self):
        result = self.model.predict_spares(
            self.case.horizons, self.X, service_level=0.9, replace=self.f.replace, **self.options
        )
        for row, counted, what, _ in self.cells(result, cumulative=True):
            sample = self.totals(counted)
            assert_mean(row["mean"], sample, self.their_runs, 1, f"demand of {what}")
            assert_quantile(row["spares"], 0.9, sample, self.their_runs, f"spares of {what}")

    def probability(self):
        table, failures = self.case.table if self.X is None else self.X, self.failures
        result = self.model.predict_failure_probability(
            table, horizon=self.case.horizons, **self.common
        )
        last = table["duration"] == table.groupby("serial")["duration"].transform("max")
        for serial, is_last, chances in zip(table["serial"], last, result, strict=True):
            unit = self.case.units.get(serial) if is_last else None
            if unit is None:
                assert not chances.any(), f"unit {serial} cannot fail"
                continue
            times, size = failures.time[failures.unit == serial], RUNS * unit.count
            for end, chance in zip(self.case.times, chances, strict=True):
                sample = np.arange(size) < np.sum((times > 0) & (times <= end))
                assert_mean(chance, sample, np.inf, 1, f"chance of unit {serial} by {end:.4g}")

    def time_to_count(self):
        f, failures, until = self.f, self.failures, self.case.until
        result = self.model.predict_time_to_count([1, 5], self.X, level=0.8, **self.options)
        for _, row in result.iterrows():
            counted = self.members(row.get(f.by))[failures.unit] & (self.clock > 0)
            run, time = failures.run[counted], self.clock[counted]
            order = np.lexsort((time, run))
            run, time = run[order], time[order]
            kth = np.arange(len(run)) - np.searchsorted(run, run) == row["k"] - 1
            sample = np.full(RUNS, until)
            sample[run[kth]] = np.minimum(time[kth], until)
            for name, p in LEVELS.items():
                what = f"time to {row['k']} of {row.get(f.by)}"
                assert_quantile(min(row[name], until), p, sample, np.inf, what, slack=1e-3)

    def forecasts(self):
        counts = [self.interval, self.distribution, self.spares]
        if self.f.replace:
            # Each would repeat the same slow simulation.
            return [counts[self.case.seed % 3], self.cost]
        timed = [] if self.f.count == "backlog" else [self.time_to_count]
        return [*counts, self.cost, self.probability, *timed]


def check(case):
    f = case.f
    unknown_damage = f.estimator == "CumulativeDamage" and f.late_entry and f.episodes
    if unknown_damage:
        with pytest.raises(ValueError, match="after age 0"):
            case.model().fit(case.training)
        return
    comparison = Comparison(case)
    untransformed = f.future and f.route in ("pipeline", "reordered")
    for forecast in comparison.forecasts():
        if untransformed:
            with pytest.raises(ValueError, match="future"):
                comparison.interval()
            return
        forecast()


# A smaller seed is no simpler a case, so there is nothing to shrink.
@settings(max_examples=EXAMPLES, phases=[Phase.generate])
@given(st.integers(0, 2**32))
def test_forecasts_match_a_unit_by_unit_simulation(seed):
    case = Case(seed)
    note(vars(case.f))
    with warnings.catch_warnings():
        # Tables this small and odd draw advice, which is not what is tested here.
        warnings.simplefilter("ignore", UserWarning)
        check(case)
