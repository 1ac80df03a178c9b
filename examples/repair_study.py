"""Repairable fleets: coverage on SIMULATED ones, and with a folder, backtests on real outages.

The folder is that of scoreboard.py, with lanl_nodes.csv.gz and lanl_repairs.csv.gz.
"""

import json
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import command_line
from joblib import Parallel, delayed
from repair_truth import Repairs, outages

from skrel import HierWeibull, Repairable
from skrel.model_selection import backtest

KINDS = {
    "minimal repair": {},
    "follow-ups": {"follow_up": 0.25},
    "no frailty": {"variance": 0},
    "renewal": {"renewal": True, "shape": 2.5, "scale": 200},
    "renewal, late entry": {"renewal": True, "shape": 2.5, "scale": 100, "watched": 500},
    "decades, few failures": {
        "shape": 2,
        "scale": 15_000,
        "oldest": 25_000,
        "watched": 5000,
        "variance": 1.5,
    },
}


def simulated(kind: str, seed: int, sampling: dict) -> dict:
    """400 units, or 3,000 if they seldom fail, a year ahead."""
    fleet = Repairs.simulate(3000 if "few" in kind else 400, seed, **KINDS[kind])
    life = HierWeibull(n_jobs=1, **sampling | {"random_state": seed})
    with warnings.catch_warnings(action="ignore"):
        model = Repairable(life).fit(fleet.episodes())
    count, actual = model.predict_distribution(365), fleet.future(365).sum()
    bounds = model.summary().set_index("parameter").loc["frailty"]
    return {
        "kind": kind,
        "95% hold": count.ppf(0.025) <= actual <= count.ppf(0.975),
        "50% hold": count.ppf(0.25) <= actual <= count.ppf(0.75),
        "forecast / actual": count.mean() / actual,
        "frailty held": bounds["lower"] <= KINDS[kind].get("variance", 0.5) <= bounds["upper"],
        "right repair": (model.repair_ == "renewal") == ("renewal" in kind),
    }


def real(
    table: pd.DataFrame, origin: str, step: int, repair: str, sampling: dict
) -> tuple[pd.DataFrame, list]:
    """Forecasts 1, 4 and 12 steps ahead, and the outages of the tenth of nodes ranked riskiest."""
    life = HierWeibull(time_unit="day", freeze_date=origin, drift=True, n_jobs=1, **sampling)
    model, parts, rankings = Repairable(life, repair=repair).fit(table), [], []
    for by in None, "group":
        options = {"risk_set": "planned", "cumulative": True, "baseline": True}
        result = backtest(model, table, step * np.array([1, 4, 12]), by=by, **options)
        for name, own in ("model", result), ("the recent rate", result.baseline):
            parts.append(own.periods.assign(forecaster=name, target="groups" if by else "totals"))
    failures = table[table["event"] == 1]
    days = (failures["exit_date"] - pd.Timestamp(origin)).dt.days
    for horizon in step, 4 * step:
        units = model.predict_units(horizon).set_index("unit")
        past, coming = (
            failures["unit"][own].value_counts().reindex(units.index, fill_value=0)
            for own in (days <= 0, days.between(1, horizon))
        )
        for name, risk in ("model", units["expected"]), ("past count", past):
            # Units that tie at the cut share the places that are left.
            above, upto = (risk.rank(method=m, ascending=False) for m in ("min", "max"))
            share = ((len(risk) / 10 - above + 1) / (upto - above + 1)).clip(0, 1)
            rankings.append(
                {"horizon": horizon, "ranking": name, "found": share @ coming, "all": coming.sum()}
            )
    rows = pd.concat(parts).assign(repair=model.repair_, converged=model.converged_)
    return rows[rows["at_risk"] >= 30], rankings


def main() -> None:
    options = {"replicates": {"type": int, "default": 100}, "repair": {"default": "auto"}}
    arguments = command_line(__doc__, folder={"nargs": "?", "type": Path}, **options)
    run = Parallel(1 if arguments.quick else -1)
    if arguments.folder is None:
        sampling = {"num_chains": 2, "num_samples": 500} | arguments.sampling
        tasks = [(kind, seed) for kind in KINDS for seed in range(arguments.replicates)]
        rows = run(
            delayed(simulated)(*task, sampling) for task in tasks[: 1 if arguments.quick else None]
        )
        print(f"Simulated fleets\n{pd.DataFrame(rows).groupby('kind', sort=False).mean()}")
        return
    plan = json.loads((arguments.folder / "origins.json").read_text())["lanl_nodes"]
    table, settings = (
        outages(arguments.folder),
        (plan["step"], arguments.repair, arguments.sampling),
    )
    results = run(delayed(real)(table, origin, *settings) for origin in plan["origins"])
    rows = pd.concat([rows for rows, _ in results])
    print(rows.groupby(["target", "forecaster"])[["score", "covered", "covered_50"]].mean())
    print(f"Repair: {set(rows['repair'])}; converged: {rows['converged'].all()}")
    found = (
        pd.DataFrame([row for _, own in results for row in own])
        .groupby(["horizon", "ranking"])
        .sum()
    )
    print(found.assign(share=found["found"] / found["all"]))


if __name__ == "__main__":
    main()
