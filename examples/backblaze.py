"""Hard drives, as in the paper's section 5.2: fit, check, and backtest 26 weeks.

The path is a folder or zip of Backblaze's daily files, or a lifetime table. Without one, the fleet
is simulated. Given --freeze, the data after that date are held out for the backtest.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from common import BACKBLAZE_PRIORS, WEEKS, command_line, drives, save

from skrel import HierGLFP, HierWeibull, plotting
from skrel.diagnostics import check_drift
from skrel.model_selection import backtest


def main() -> None:
    arguments = command_line(__doc__, path={"nargs": "?", "type": Path}, freeze={"help": "a date"})
    table, later = drives(arguments.path, quick=arguments.quick)
    later = table if arguments.freeze else later
    shared = {"time_unit": "hour", "freeze_date": arguments.freeze, **arguments.sampling}
    model = HierGLFP(**BACKBLAZE_PRIORS, **shared).fit(table)
    model.save(arguments.out / "backblaze.skrel")
    print(f"{model}\n{check_drift(model)}\n{model.predict_interval(WEEKS[[0, 12, 25]])}")

    # The paper shows models 14, 6 and 23.
    failures = table.groupby("group")["event"].sum()
    shown = (
        [6, 23]
        if {6, 23} <= set(model.groups_)
        else list(model.fleet_["group"].value_counts().index[:2])
    )
    figure, axes = plt.subplots(2, 2, figsize=(12, 8), layout="constrained")
    plotting.plot_exposure(model, ax=axes[0, 0])
    plotting.plot_probability(model, group=failures.idxmax(), ax=axes[0, 1])
    plotting.plot_hazard(model, ax=axes[1, 0])
    plotting.plot_prior_posterior(model, "defective", ax=axes[1, 1])
    save(figure, arguments.out, "backblaze_fit")
    figure, axes = plt.subplots(
        1, 2, figsize=(12, 2.5 + 0.17 * len(failures)), layout="constrained"
    )
    for ax, quantity in zip(axes, [0.1, "defective"], strict=True):
        plotting.plot_groups(model, quantity, ax=ax)
    save(figure, arguments.out, "backblaze_groups")
    if later is None:
        return

    figure, axes = plt.subplots(1, 2, figsize=(12, 5), layout="constrained")
    for ax, group in zip(axes, shown, strict=True):
        plotting.plot_forecast(model, WEEKS, observed=later, group=group, cumulative=False, ax=ax)
    save(figure, arguments.out, "backblaze_weeks")
    fleet = backtest(model, later, WEEKS)
    print(f"\nThe whole fleet, with the risk set updated weekly\n{fleet.summary()}\n{fleet.totals}")
    two = backtest(model, later[later["group"].isin(shown)], WEEKS, by="group").periods.groupby(
        "group"
    )
    print(two.agg(covered=("covered", "sum"), first=("at_risk", "first"), last=("at_risk", "last")))

    if "in_service" in table and not arguments.freeze:
        # A drive that left without failing is the event here, and a failure only ends the watch.
        removed = (table["event"] == 0) & ~table["in_service"].astype(bool)
        removals = table.assign(event=removed, in_service=~removed)[
            table["duration"] > table["entry"]
        ]
        retirement = HierWeibull(**arguments.sampling).fit(removals)
        print("\nAll 26 weeks foreseen at the freeze, with and without retirement fitted before it")
        for given in None, retirement:
            print(backtest(model, later, WEEKS[-1], risk_set="frozen", retirement=given).totals)
        gone = np.sum((later["event"] == 0) & (later["duration"] - later["entry"] < WEEKS[-1]))
        foreseen = retirement.predict_interval(WEEKS[-1], model.fleet_)
        print(f"Removals: {gone:,} happened, against\n{foreseen}")


if __name__ == "__main__":
    main()
