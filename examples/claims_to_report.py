"""From a sales extract and a claims extract to a reserve and a report, on SIMULATED files."""

from pathlib import Path

import numpy as np
import pandas as pd
from common import command_line
from warranty_truth import Warranty, days

import skrel


def write_extracts(folder: Path, size: int) -> None:
    """Two years of sales, of which those of April 2024 fail twice as often."""
    fleet = Warranty.simulate(
        size, 0, now=731, delay=15, hazard=lambda sold: np.where((sold >= 456) & (sold < 486), 2, 1)
    )
    units = fleet.units.rename_axis("unit")
    pd.DataFrame({"start_date": days(units["sold"])}).to_csv(folder / "sales.csv")
    units = units[units["claims"] & (units["reported"] < 730)]
    claims = units[["mode", "cost"]].assign(
        failure_date=days(np.ceil(units["sold"] + units["age"])),
        report_date=days(np.ceil(units["reported"])),
        usage=(units["age"] * units["rate"]).round(),
    )
    claims.to_csv(folder / "claims.csv")


def main() -> None:
    arguments = command_line(__doc__, units={"type": int, "default": 100_000})
    out = arguments.out
    write_extracts(out, 4000 if arguments.quick else arguments.units)

    cover = {"age_limit": 730, "usage_limit": 24_000}
    table = skrel.io.from_claims(
        out / "sales.csv", out / "claims.csv", freeze_date="2024-12-31", **cover
    )
    model = skrel.WarrantyModel(skrel.HierWeibull(**arguments.sampling)).fit(table)
    skrel.write_report(model, out / "warranty.html", horizon=365, backtest=not arguments.quick)

    print(f"Simulated extracts.\n{model}\n\nNext year\n{model.predict_interval(365, by='mode')}")
    print(f"\nThe reserve\n{model.predict_reserve().round()}")
    print(f"\nThe report is {out / 'warranty.html'}.")


if __name__ == "__main__":
    main()
