"""A SIMULATED company closes its warranty reserve twelve months in a row: see claims_truth.py.

Each month it fits that month's extracts, saves the model, and rolls the reserve forward from the
model that it loads from the month before. One month's boards fail about three times as often.
"""

import pandas as pd
from claims_truth import NOW, START, ClaimsFleet, dates
from common import command_line

import skrel
from skrel import accounting


def main() -> None:
    arguments = command_line(
        __doc__, units={"type": int, "default": 20_000}, seed={"type": int, "default": 0}
    )
    size, n_closes = (1500, 1) if arguments.quick else (arguments.units, 12)
    fleet = ClaimsFleet.simulate(size, arguments.seed)
    bad = fleet.units[fleet.units["quality"] > 1]
    print(f"The bad boards were built in {dates(bad['built'])[0]:%b %Y}.")
    month_ends = pd.date_range(end=dates([NOW])[0], periods=n_closes + 1, freq="ME")
    path = arguments.out / "last_close.skrel"
    closes, in_file = [], None
    for month_end in month_ends:
        now = (month_end - START).days
        sales, claims = fleet.files(now)
        table = skrel.io.from_claims(sales, claims, return_claims=True, **fleet.terms(now))[0]
        model = skrel.WarrantyModel(skrel.HierWeibull(**arguments.sampling)).fit(table)
        if in_file is not None:
            close = accounting.roll_forward(skrel.load(path), model).assign(month=month_end)
            problems = accounting.emerging_problems(model)
            close["off the file by"] = close["reported"] - (claims["cost"].sum() - in_file)
            close["outcome"] = fleet.outstanding(now)["cost"].sum()
            close["alarms"] = "; ".join(
                f"{row.mode} of {row.value}: {row.cost_at_stake:,.0f}"
                for row in problems.itertuples()
            )
            closes.append(close.set_index("month"))
        model.save(path)
        in_file = claims["cost"].sum()
    result = pd.concat(closes)
    result.to_csv(arguments.out / "close_study.csv")
    share = result["change_in_estimate"] / result["opening"]
    print(result.round(2).to_string())
    print(f"Changes in estimate average {share.mean():+.1%} of the reserve, sd {share.std():.1%}.")


if __name__ == "__main__":
    main()
