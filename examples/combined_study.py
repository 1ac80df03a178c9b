"""The reserve of SIMULATED warranty fleets with every effect at once, against its outcome.

They have repeat claims, two modes, seasons, late reports and both limits: see combined_truth.py.
"""

import warnings

import pandas as pd
from combined_truth import CombinedFleet
from common import command_line
from joblib import Parallel, delayed

from skrel import CompetingRisks, PropHazards, Repairable
from skrel.io import from_claims


def trial(seed: int, size: int, sampling: dict) -> list[dict]:
    """One fleet's reserve and its claims in 90 days, each forecast beside its outcome."""
    fleet = CombinedFleet.simulate(size, seed)
    table = from_claims(*fleet.files(), repeats=True, return_claims=True, **fleet.terms)[0]
    part = PropHazards(
        seasonal="month", reporting_delay="report_date", time_unit="day", n_jobs=1, **sampling
    )
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = Repairable(CompetingRisks(part)).fit(table)
        results = {
            "reserve": (model.predict_reserve(), fleet.outstanding()["cost"].sum()),
            "claims in 90 days": (model.predict_interval(90), len(fleet.future(90))),
        }
    return [
        {
            "forecast": name,
            "seed": seed,
            "error": forecast["mean"].item() / outcome - 1,
            "holds": forecast["lower"].item() <= outcome <= forecast["upper"].item(),
            "half width": (forecast["upper"] - forecast["lower"]).item() / 2 / outcome,
            "warned": bool(caught),
        }
        for name, (forecast, outcome) in results.items()
    ]


def main() -> None:
    arguments = command_line(
        __doc__, fleets={"type": int, "default": 40}, jobs={"type": int, "default": -1}
    )
    fleets, size = (1, 1500) if arguments.quick else (arguments.fleets, 30_000)
    trials = Parallel(1 if arguments.quick else arguments.jobs)(
        delayed(trial)(seed, size, arguments.sampling) for seed in range(fleets)
    )
    results = pd.DataFrame([row for rows in trials for row in rows])
    results.to_csv(arguments.out / "combined_study.csv", index=False)
    by_forecast = results.drop(columns="seed").groupby("forecast")
    print(f"Means over the fleets\n{by_forecast.mean().assign(sd=by_forecast['error'].std())}")


if __name__ == "__main__":
    main()
