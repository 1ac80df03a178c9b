"""Does drift=True make intervals hold? On SIMULATED fleets, and on Backblaze's drives.

Without a path: coverage and width on simulated fleets with and without drift.
With the paper's Backblaze table and --origins: rolling backtests before its freeze date.
With the table alone: the 26 weeks after the freeze, as given and with misdated failures bounded.
"""

from pathlib import Path

import numpy as np
import pandas as pd
from common import BACKBLAZE_PRIORS, WEEKS, command_line, drives, save
from joblib import Parallel, delayed

from skrel import HierGLFP, HierWeibull, plotting
from skrel.model_selection import Backtest, backtest, rolling_backtest
from skrel.simulation import simulate_drifting_fleet

SCENARIOS = {"drift": {}, "no drift": {"lasting": 0, "shock": 0}}


def replicate(scenario: str, seed: int, sampling: dict, size: int) -> pd.DataFrame:
    """Both models' cumulative forecasts for one simulated fleet, against what happened."""
    fleet, tables = (
        simulate_drifting_fleet(4, size, weeks=104, random_state=seed, **SCENARIOS[scenario]),
        [],
    )
    for drift in False, True:
        model = HierWeibull(time_unit="day", drift=drift, n_jobs=1, **sampling).fit(fleet.data)
        for by in None, "group":
            table = model.predict_interval([7, 91, 364], by=by)
            failed = fleet.later[(fleet.later["event"] == 1) & (fleet.data["event"] == 0)]
            days = (failed["exit_date"] - model.freeze_date_) / np.timedelta64(1, "D")
            observed = [
                ((days <= row.horizon) & (True if by is None else failed[by] == row.group)).sum()
                for row in table.itertuples()
            ]
            tables.append(
                table.assign(
                    observed=observed,
                    scenario=scenario,
                    drift=drift,
                    target=by or "fleet",
                    seed=seed,
                )
            )
    return pd.concat(tables)


def simulated(replicates: int, sampling: dict, size: int, jobs: int) -> pd.DataFrame:
    """Every replicate of both scenarios."""
    tasks = (
        delayed(replicate)(name, seed, sampling, size)
        for name in SCENARIOS
        for seed in range(replicates)
    )
    return pd.concat(Parallel(n_jobs=jobs)(tasks))


def scored(table: pd.DataFrame) -> pd.DataFrame:
    """Coverage of 95% intervals with its standard error, their width, and the interval score."""
    miss = np.maximum(table["lower"] - table["observed"], table["observed"] - table["upper"]).clip(
        lower=0
    )
    table = table.assign(coverage=miss == 0, width=table["upper"] - table["lower"])
    table["score"] = table["width"] + 40 * miss
    keys = ["scenario", "target", "horizon", "drift"]
    by_fleet = table.groupby([*keys, "seed"])[["coverage", "width", "score"]].mean().groupby(keys)
    return by_fleet.mean().assign(error=by_fleet["coverage"].sem()).unstack("drift")


def report(name: str, result: Backtest) -> None:
    """Print the whole fleet's weeks and their total."""
    print(
        f"\n{name}\n{result.summary().round(3).to_dict()}\n{result.totals.to_string(index=False)}",
        flush=True,
    )


def bounded(table: pd.DataFrame, path: Path) -> pd.DataFrame:
    """Censor misdated failures: each happened before the drive's first report after its flag."""
    seen = pd.read_csv(
        path.with_name("backblaze_seen_after_failure.csv"), index_col=0, parse_dates=[1]
    )
    latest = table["serial_number"].map(seen["first_date_after_failure"])
    early = (table["event"] == 1) & (latest < table["exit_date"]) & (latest > table["entry_date"])
    share = (latest - table["entry_date"]) / (table["exit_date"] - table["entry_date"])
    upper = table["duration"].mask(
        early, table["entry"] + share * (table["duration"] - table["entry"])
    )
    ages = {"lower": upper.mask(early, table["entry"]), "upper": upper.where(table["event"] == 1)}
    return table.assign(**ages, exit_date=table["exit_date"].mask(early, latest)).drop(
        columns=["duration", "event"]
    )


def main() -> None:
    options = {
        "origins": {"nargs": "+"},
        "replicates": {"type": int, "default": 100},
        "jobs": {"type": int, "default": -1},
    }
    arguments = command_line(__doc__, path={"nargs": "?", "type": Path}, **options)
    if arguments.path is None:
        brief = {"num_chains": 2, "num_samples": 1000} | arguments.sampling
        size = (
            (1, brief, 60, 1)
            if arguments.quick
            else (arguments.replicates, brief, 4000, arguments.jobs)
        )
        forecasts = simulated(*size)
        forecasts.to_csv(arguments.out / "drift_simulated.csv", index=False)
        print(f"Simulated fleets; horizons in days\n{scored(forecasts).round(2)}")
        return
    table, later = drives(arguments.path)
    settings = {"time_unit": "hour", **BACKBLAZE_PRIORS, **arguments.sampling}
    if arguments.origins:
        for drift in False, True:
            report(
                f"drift={drift}",
                rolling_backtest(
                    HierGLFP(drift=drift, **settings), table, arguments.origins, WEEKS
                ),
            )
        return
    for form, data in ("as given", table), ("bounded", bounded(table, arguments.path)):
        for drift in False, True:
            model = HierGLFP(drift=drift, **settings).fit(data)
            outcomes = (
                later
                if form == "as given"
                else later.assign(
                    lower=later["duration"], upper=later["duration"].where(later["event"] == 1)
                ).drop(columns=["duration", "event"])
            )
            report(f"{form}, drift={drift}", backtest(model, outcomes, WEEKS))
            print(
                "Model 40:",
                backtest(model, outcomes[outcomes["group"] == 40], WEEKS)
                .totals.iloc[0, 2:7]
                .to_dict(),
            )
            if drift:
                print(model.drift_)
                save(
                    plotting.plot_drift(model).figure,
                    arguments.out,
                    f"drift_{form.replace(' ', '_')}",
                )


if __name__ == "__main__":
    main()
