"""Usage limits, modes, reserves and alarms on SIMULATED fleets, against their known truth.

Each fleet is sold over 720 days with cover for two years or 24,000 miles. One mode runs on age and
one on usage, and usage is known at claims alone.
"""

import warnings

import numpy as np
import pandas as pd
from common import command_line
from joblib import Parallel, delayed
from warranty_truth import RATES, Warranty

from skrel import CompetingRisks, HierWeibull
from skrel.diagnostics import batch_alarms
from skrel.exceptions import DriftWarning


def fit(table: pd.DataFrame, sampling: dict, **arguments: object) -> tuple[CompetingRisks, bool]:
    """The model, and whether it warned of drift."""
    delay = "report_date" if "report_date" in table else None
    life = HierWeibull(time_unit="day", reporting_delay=delay, n_jobs=1, **sampling, **arguments)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = CompetingRisks(life).fit(table)
    return model, any(warning.category is DriftWarning for warning in caught)


def accuracy(rates: str, seed: int, size: int, sampling: dict) -> list[dict]:
    """Next year's claims against their mean in twenty such fleets, with the limit and without."""
    truth = Warranty.simulate(20 * size, 1000, rates=rates).claims(365)["mode"].value_counts() / 20
    table, rows = Warranty.simulate(size, seed, rates=rates).table(), []
    for limit, own in ("modelled", table), ("ignored", table.drop(columns="usage_limit")):
        forecast = fit(own, sampling)[0].predict_interval(365, by="mode").set_index("mode")
        errors = forecast["mean"] / truth - 1
        rows += [{"rates": rates, "limit": limit, "mode": m, "error": e} for m, e in errors.items()]
    return rows


def coverage(rates: str, seed: int, size: int, sampling: dict) -> dict:
    """Whether the 95% intervals hold, with reports that take 20 days on average."""
    fleet = Warranty.simulate(size, seed, rates=rates, delay=20)
    model, warned = fit(fleet.table(), sampling)
    claims, owed = fleet.claims(365), fleet.claims(np.inf, unreported=True)

    def holds(forecast: pd.DataFrame, actual: object) -> np.ndarray:
        return ((forecast["lower"] <= actual) & (actual <= forecast["upper"])).to_numpy()

    counts = claims["mode"].value_counts().reindex(model.modes_, fill_value=0).to_numpy()
    by_mode = holds(model.predict_interval(365, by="mode"), counts)
    return {
        "rates": rates,
        **dict(zip(model.modes_, by_mode, strict=True)),
        "total": holds(model.predict_interval(365), len(claims))[0],
        "reserve": holds(model.predict_reserve(), owed["cost"].sum())[0],
        "warned": warned,
    }


def alarms(case: str, factor: float, seed: int, size: int, sampling: dict) -> dict:
    """24 months of sales, 1% of which fail in four months; the fifth from last may be bad."""
    fleet = Warranty.simulate(
        size,
        seed,
        modes={"board": (1.0, 12_000.0, 0.0, 100.0)},
        usage_limit=np.inf,
        delay=10 * (case != "plain"),
        hazard=lambda sold: np.where(sold // 30 == 19, factor, 1.0),
    )
    table = fleet.table().assign(month=fleet.units["sold"] // 30)
    model = fit(table, sampling, drift=case == "late reports and drift")[0]
    raised = batch_alarms(model, "month")["alarm"]
    return {
        "case": case,
        "factor": factor,
        "found": raised[19],
        "false": raised.drop([19] * (factor > 1)).any(),
    }


def main() -> None:
    options = {"replicates": {"type": int, "default": 100}, "parts": {"nargs": "+"}}
    arguments = command_line(__doc__, **options)
    quick, run = arguments.quick, Parallel(1 if arguments.quick else -1)
    count, kinds = (1, ["gamma"]) if quick else (arguments.replicates, list(RATES))
    parts = arguments.parts or ["accuracy", "coverage", "alarms"]

    def sampling(seed: int) -> dict:
        return {"num_chains": 2, "num_samples": 500} | arguments.sampling | {"random_state": seed}

    if "accuracy" in parts:
        size, seeds = 5000 if quick else 200_000, range(min(count, 5))
        rows = run(delayed(accuracy)(r, s, size, sampling(s)) for r in kinds for s in seeds)
        errors = pd.DataFrame([row for own in rows for row in own]).groupby(
            ["limit", "rates", "mode"]
        )
        print(
            f"Relative error of next year's claims\n{errors['error'].agg(['mean', 'min', 'max'])}"
        )
    if "coverage" in parts:
        rows = run(
            delayed(coverage)(r, s, 10_000, sampling(s)) for r in kinds for s in range(count)
        )
        print(f"\n95% intervals that hold\n{pd.DataFrame(rows).groupby('rates').mean()}")
    if "alarms" in parts:
        cases = ["plain", "late reports and drift"][: 1 if quick else 2]
        tasks = [(c, f, s) for c in cases for f in (1, 2) for s in range(count)]
        rows = run(delayed(alarms)(*task, 72_000, sampling(task[2])) for task in tasks)
        print(f"\nFleets with an alarm\n{pd.DataFrame(rows).groupby(['case', 'factor']).mean()}")


if __name__ == "__main__":
    main()
