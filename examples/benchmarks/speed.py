"""skrel's own speed and memory. Name cases to run only those. The real data need SKREL_DATA.

python examples/benchmarks/speed.py [case ...]
"""

import json
import os
import subprocess
import sys
import tempfile
import warnings
from collections.abc import Callable
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import workloads
from measure import Figures, data_file, quality, run, timed
from scipy import stats

from skrel import (
    CompetingRisks,
    CumulativeDamage,
    HierGLFP,
    HierWeibull,
    PropHazards,
    Repairable,
    WarrantyModel,
    io,
    write_report,
)
from skrel.preprocessing import DatesToAges
from skrel.simulation import Design, coverage_study, simulate_fleet, simulate_warranty_fleet


def backblaze(
    paper: bool = True, seeds: tuple[int, ...] = (0,), copies: int = 1, **options: object
) -> Figures:
    """The converged fit. Copies of the fleet get slightly different ages, so none are merged."""
    from common import BACKBLAZE_PRIORS, WEEKS

    table = workloads.backblaze().table
    if copies > 1:
        table = table[["group", "entry", "duration", "event", "in_service"]]
        table = table.iloc[np.tile(np.arange(len(table)), copies)].reset_index(drop=True)
        table[["entry", "duration"]] *= np.random.default_rng(0).uniform(0.9, 1.1, (len(table), 1))
    figures: Figures = {"rows": len(table)}
    for seed in seeds:
        model = HierGLFP(
            time_unit="hour", random_state=seed, **(BACKBLAZE_PRIORS if paper else {}), **options
        )
        seconds = timed(model.fit, table)[1]
        figures |= {f"{k}_{seed}": v for k, v in ({"fit_s": seconds} | quality(model)).items()}
    if copies == 1 and paper and not options:
        for name, own in {
            "weekly_by_model_s": {"by": "group", "cumulative": False},
            "cumulative_by_model_s": {"by": "group"},
            "another_level_s": {"by": "group", "level": 0.8},
            "total_s": {},
        }.items():
            figures[name] = timed(model.predict_interval, WEEKS, **own)[1]
    return figures


def gradient() -> Figures:
    """The reduced GLFP likelihood against the same model written row by row in JAX."""
    setup = workloads.backblaze().setup
    lives, terms = setup.lives_to_fit(), setup.arranged().terms(0)
    rows = (
        lives.paths.group,
        *(np.log(age / setup.model.age_unit) for age in (lives.entry, lives.lower)),
        np.isfinite(lives.upper),
    )

    def row_by_row(shared: jax.Array, theta: jax.Array, rows: tuple) -> jax.Array:
        group, entry, end, failed = rows
        own = setup.model.likelihood.curve
        parameters = tuple(value[group] for value in own.parameters(shared, theta))
        hazard = own.cumulative_hazard(parameters, end) - own.cumulative_hazard(parameters, entry)
        return jnp.where(failed, own.log_hazard(parameters, end), 0.0) - hazard

    def milliseconds(likelihood: Callable, data: tuple, repeats: int) -> float:
        slope = jax.grad(lambda point, data: likelihood(*point, data).sum())

        def step(point: tuple, data: tuple) -> tuple:
            return jax.tree.map(
                lambda value, change: value + 1e-12 * change, point, slope(point, data)
            )

        loop = jax.jit(
            lambda point, data: jax.lax.fori_loop(0, repeats, lambda _, p: step(p, data), point)
        )
        start = np.array([0.3, -1.5]), np.tile([-3.0, -1.0, 1.0], (len(setup.groups), 1))
        return (
            1000
            * min(timed(lambda: jax.block_until_ready(loop(start, data)))[1] for _ in range(4))
            / repeats
        )

    with jax.enable_x64(True):
        reduced, plain = (
            milliseconds(setup.model.likelihood, terms, 2000),
            milliseconds(row_by_row, rows, 50),
        )
    return {"reduced_ms": reduced, "row_by_row_ms": plain, "ratio": plain / reduced}


def growth(groups: int, units: int, again: bool = True) -> Figures:
    """HierWeibull on a simulated fleet: the first fit, which compiles, and a second."""
    table = simulate_fleet(groups, units // groups, age=(0, 9), random_state=0).data
    model, cold = timed(HierWeibull(random_state=0).fit, table)
    return {"cold_s": cold, "warm_s": again and timed(model.fit, table)[1]} | quality(model)


def warranty(kind: type, size: int = 63_132) -> Figures:
    """A simulated fleet like that of the paper's section 5.3."""
    mechanism = "damage" if kind is CumulativeDamage else "hazard"
    sales = simulate_warranty_fleet(size, mechanism=mechanism, random_state=0).data
    table = DatesToAges(freeze_date="2016-12-31").fit_transform(sales)
    effects = {"covariates": ["country"], "seasonal": "month", "time_unit": "day"}
    model = kind(group_col="cluster", distribution="frechet", random_state=0, **effects)
    seconds, months = timed(model.fit, table)[1], pd.period_range("2017-01", "2017-12", freq="M")
    forecast = timed(model.predict_interval, months, cumulative=False)[1]
    return {"fit_s": seconds, "forecast_s": forecast} | quality(model)


def product_2() -> Figures:
    table = pd.read_csv(data_file("product2_start_stop.csv.gz"))
    columns = {
        "unit_col": "id",
        "entry_col": "start",
        "duration_col": "stop",
        "event_col": "failed",
    }
    models = [
        kind(covariates=["x1"], random_state=0, **columns)
        for kind in (CumulativeDamage, PropHazards)
    ]
    return {f"{type(model).__name__}_s": timed(model.fit, table)[1] for model in models}


def decisions() -> Figures:
    """60,000 units of distinct ages, 12 periods, and about 3,000 failures to come."""
    table = simulate_fleet(4, 15_700, quantile=(25, 40), age=(0, 48), random_state=0).data
    table["price"] = np.random.default_rng(0).uniform(1, 9, len(table))
    retirement, months = stats.weibull_min(3, scale=60), range(1, 13)
    model = HierWeibull(random_state=0).fit(table)
    hidden = HierWeibull(hidden_retirement=retirement, random_state=0).fit(table)
    late = HierWeibull(reporting_delay=stats.gamma(2, scale=0.5), random_state=0).fit(table)
    calls = {
        "cost_by_column": partial(model.predict_cost, months, cost="price", discount_rate=0.004),
        "cost_by_age": partial(
            model.predict_cost, months, cost=lambda age: np.maximum(60 - age, 0)
        ),
        "replacement": partial(model.predict_interval, months, replace=True),
        "threshold": partial(model.predict_time_to_count, 2000),
        "retirement": partial(model.predict_interval, months, retirement=retirement),
        "hidden_retirement": partial(hidden.predict_interval, months),
        "late_reports": partial(late.predict_interval, months, count="reports"),
    }
    return {"units": len(model.fleet_)} | {
        f"{name}_s": timed(call)[1] for name, call in calls.items()
    }


def dated(name: str, origin: int) -> tuple[pd.DataFrame, dict]:
    """A real fleet's table, and the arguments that stop it at one of the scoreboard's origins."""
    from scoreboard import read_fleet

    warnings.simplefilter("ignore")
    folder = data_file("fleets")
    date = pd.Timestamp(json.loads((folder / "origins.json").read_text())[name]["origins"][origin])
    table = read_fleet(folder, name)
    settings = {"time_unit": "day", "freeze_date": date, "random_state": 0}
    return table[table["entry_date"] < date], settings


def wind() -> Figures:
    """Twelve quarters by group, with drift, and with a date on which each turbine leaves."""
    table, settings = dated("dk_wind", 4)
    plain = HierWeibull(**settings).fit(table)
    model, drift = timed(HierWeibull(drift=True, **settings).fit, table)
    fleet = model.fleet_.assign(leaves=lambda t: np.linspace(100, 3000, len(t)))
    forecast = timed(model.predict_interval, 91 * np.arange(1, 13), fleet, by="group")[1]
    return {"plain_fit_s": timed(plain.fit, table)[1], "drift_fit_s": drift, "forecast_s": forecast}


def lapses() -> Figures:
    """A posterior that NUTS cannot cross."""
    table, settings = dated("us_lapse", 3)
    model, seconds = timed(HierGLFP(**settings).fit, table)
    return {"fit_s": seconds} | quality(model)


def refit(kind: type) -> Figures:
    """Backblaze with 30 more days, from scratch and from the last fit, once compiled."""
    table, settings = dated("backblaze", 7)
    now = settings.pop("freeze_date")
    warm = kind(warm_start=True, freeze_date=now - pd.Timedelta(days=30), **settings).fit(table)
    kind(freeze_date=now, num_warmup=0, num_samples=1, **settings).fit(table)
    scratch = timed(kind(freeze_date=now, **settings).fit, table)[1]
    seconds = timed(warm.set_params(freeze_date=now).fit, table)[1]
    return {"from_scratch_s": scratch, "warm_start_s": seconds} | quality(warm)


def cache() -> Figures:
    """The heat exchanger in a new process: as it fills JAX's compilation cache, and after."""
    code = "import skrel; skrel.HierWeibull(group_col='plant').fit(skrel.datasets.{}())"
    command = [sys.executable, "-c", code.format("load_heat_exchanger")]
    with tempfile.TemporaryDirectory() as folder:
        own = {
            "JAX_COMPILATION_CACHE_DIR": folder,
            "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0",
        }
        start = partial(timed, subprocess.run, command, env=os.environ | own, check=True)
        return {"first_s": start()[1], "cached_s": start()[1]}


def episodes(units: int) -> Figures:
    """A repairable fleet, of which each unit has about three episodes."""
    from repair_truth import Repairs

    table = Repairs.simulate(units, 0).episodes()
    model, seconds = timed(Repairable(HierWeibull(random_state=0)).fit, table)
    forecast = timed(model.predict_interval, 365)[1]
    figures = {"rows": len(table), "fit_s": seconds, "forecast_s": forecast}
    return figures | {"converged": model.converged_}


def claims(every_effect: bool = False) -> Figures:
    """A million sales from files to a report, with modes, both limits, late reports and drift.

    With ``every_effect`` the model is ``WarrantyModel``.
    """
    from claims_to_report import write_extracts

    with tempfile.TemporaryDirectory() as name:
        write_extracts(folder := Path(name), 1_000_000)
        files = folder / "sales.csv", folder / "claims.csv"
        cover = {"freeze_date": "2024-12-31", "age_limit": 730, "usage_limit": 24_000}
        table, read = timed(io.from_claims, *files, **cover)
        life = HierWeibull(
            time_unit="day", reporting_delay="report_date", drift=True, random_state=0
        )
        estimator = WarrantyModel(random_state=0) if every_effect else CompetingRisks(life)
        model, fit = timed(estimator.fit, table)
        report = timed(write_report, model, folder / "report.html", 365)[1]
    return {"read_s": read, "fit_s": fit, "report_s": report}


def study() -> Figures:
    """Data sets a second in the five-group design, with its forecasts and both rivals."""
    design, priors = (
        Design(expected_failures=75),
        {"quantile_prior": (2.75, 19.7), "sigma_prior": (0.08, 4)},
    )
    table, seconds = timed(coverage_study, design, 300, n_jobs=-1, **priors)
    return {"per_second": 300 / seconds, "not_converged": int(table["not_converged"].max())}


if __name__ == "__main__":
    run(
        {
            "gradient": gradient,
            "backblaze": partial(backblaze, seeds=(0, 1, 2)),
            "backblaze_default_priors": partial(backblaze, paper=False, seeds=(0, 1, 2)),
            "backblaze_x10": partial(backblaze, copies=10),
            "backblaze_10_million": partial(backblaze, copies=134),
            "backblaze_drift": partial(backblaze, drift=True),
            **{f"units_1e{k}": partial(growth, 10, 10**k) for k in range(3, 8)},
            **{f"groups_{n}": partial(growth, n, 500 * n) for n in (3, 10, 100, 1000)},
            "groups_10000": partial(growth, 10_000, 2_000_000, again=False),
            "wind": wind,
            "lapses": lapses,
            "refit_weibull": partial(refit, HierWeibull),
            "refit_glfp": partial(refit, HierGLFP),
            "cache": cache,
            "episodes_1e5": partial(episodes, 35_000),
            "episodes_1e6": partial(episodes, 350_000),
            "claims": claims,
            "warranty_model": partial(claims, every_effect=True),
            "damage": partial(warranty, CumulativeDamage),
            "hazards": partial(warranty, PropHazards),
            "damage_x10": partial(warranty, CumulativeDamage, 631_320),
            "hazards_x10": partial(warranty, PropHazards, 631_320),
            "product_2": product_2,
            "decisions": decisions,
            "study": study,
        }
    )
