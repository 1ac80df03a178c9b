"""WarrantyModel's reserve for SIMULATED fleets, against its outcome: see claims_truth.py.

With --plain the fleets have none of its effects, and the interval is also set against that of the
estimators that have just what these fleets do. Otherwise every third fleet is dated by the month.
"""

import warnings

import pandas as pd
from claims_truth import EFFECTS, ClaimsFleet
from common import command_line
from joblib import Parallel, delayed

from skrel import CompetingRisks, HierWeibull, Repairable, WarrantyModel
from skrel.io import from_claims


def trial(seed: int, size: int, plain: bool, sampling: dict) -> dict:
    """One fleet's reserve beside its outcome."""
    fleet = ClaimsFleet.simulate(size, seed, frozenset() if plain else EFFECTS)
    by_month = not plain and seed % 3 == 2
    table = from_claims(*fleet.files(by_month=by_month), return_claims=True, **fleet.terms())[0]
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        model = WarrantyModel(HierWeibull(n_jobs=1, **sampling)).fit(table)
        reserve = model.predict_reserve().iloc[0]
    outcome = fleet.outstanding()
    result = {
        "seed": seed,
        "by month": by_month,
        "error": reserve["mean"] / outcome["cost"].sum() - 1,
        "error in claims": reserve["claims"] / len(outcome) - 1,
        "holds": reserve["lower"] <= outcome["cost"].sum() <= reserve["upper"],
        "upper over lower": reserve["upper"] / reserve["lower"],
        "warned": bool(caught),
        **{f"says {word}": word in str(model) for word in ("arrival", "rush", "season")},
    }
    if plain:
        part = HierWeibull(
            time_unit="day", reporting_delay="report_date", cost_model="flat", n_jobs=1, **sampling
        )
        true = Repairable(CompetingRisks(part), repair="minimal").fit(table).predict_reserve()
        width = reserve["upper"] - reserve["lower"]
        result["width over the true model's"] = width / (true["upper"] - true["lower"]).item()
    print(result, *(warning.message for warning in caught), flush=True)
    return result


def main() -> None:
    arguments = command_line(
        __doc__,
        fleets={"type": int, "default": 60},
        units={"type": int, "default": 30_000},
        plain={"action": "store_true"},
        jobs={"type": int, "default": -1},
    )
    fleets, size = (1, 1500) if arguments.quick else (arguments.fleets, arguments.units)
    trials = Parallel(1 if arguments.quick else arguments.jobs)(
        delayed(trial)(seed, size, arguments.plain, arguments.sampling) for seed in range(fleets)
    )
    results = pd.DataFrame(trials).set_index("seed").astype(float)
    results.to_csv(arguments.out / f"claims_study_{size}{'_plain' * arguments.plain}.csv")
    print(f"Over the fleets\n{results.agg(['mean', 'median', 'std']).T}")


if __name__ == "__main__":
    main()
