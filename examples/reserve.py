"""From shipments and returns to next year's reserve and spares order, on SIMULATED data."""

import numpy as np
import pandas as pd
from common import command_line

from skrel import HierWeibull
from skrel.io import from_shipments

WARRANTY, FREEZE, PRICE = 24, pd.Timestamp("2025-12-31"), 400.0


def simulated_books() -> tuple[pd.DataFrame, pd.DataFrame]:
    """Three years of monthly shipments of three products, and the returns under warranty."""
    rng, months = np.random.default_rng(0), pd.date_range("2023-01-01", FREEZE, freq="MS")
    shipments = pd.MultiIndex.from_product(
        [["A", "B", "C"], months], names=["product", "ship_date"]
    ).to_frame(index=False)
    shipments = shipments.assign(
        ship_date=shipments["ship_date"] + np.timedelta64(14, "D"),
        quantity=rng.integers(300, 800, len(shipments)),
    )
    units = shipments.loc[shipments.index.repeat(shipments["quantity"]), ["product", "ship_date"]]
    life = units["product"].map({"A": 120, "B": 160, "C": 220}) * rng.weibull(1.5, len(units))
    units["return_date"] = units["ship_date"] + pd.to_timedelta(
        life.clip(upper=99) * 365.25 / 12, unit="D"
    )
    return shipments, units[(life < WARRANTY) & (units["return_date"] <= FREEZE)]


def main() -> None:
    arguments = command_line(__doc__)
    table = from_shipments(
        *simulated_books(), freeze_date=FREEZE, keep="product", age_limit=WARRANTY
    )
    model = HierWeibull(group_col="product", **arguments.sampling).fit(table)
    print(f"Simulated books, with ages in months.\n{model}")

    plan = pd.MultiIndex.from_product(
        [model.groups_, np.arange(12) + 0.5], names=["product", "joins"]
    ).to_frame(index=False)
    fleet = pd.concat(
        [model.fleet_, plan.assign(lower=0.0, count=600, in_service=True, age_limit=WARRANTY)],
        ignore_index=True,
    )

    def refund(age: np.ndarray) -> np.ndarray:
        return PRICE * np.maximum(1 - age / WARRANTY, 0)

    reserve = model.predict_cost(
        12, fleet, cost=refund, discount_rate=1.05 ** (1 / 12) - 1, side="upper"
    )
    print(f"\nPro-rata refunds in 2026, with planned shipments, discounted at 5% a year\n{reserve}")
    print(f"The reserve at 95% confidence is {reserve['upper'][0]:,.0f}.")
    spares = model.predict_spares(3, fleet, service_level=0.98, by="product")
    print(f"\nSpares for a lead time of 3 months and a service level of 98%\n{spares}")


if __name__ == "__main__":
    main()
