"""Seasonal warranty returns (the paper's section 5.3), on a SIMULATED fleet like its Product A.

Regions are clustered, both covariate models are fitted to the end of 2016, and each month of 2017
is forecast and compared with what happened.
"""

import matplotlib.pyplot as plt
import pandas as pd
from common import command_line, save

from skrel import CumulativeDamage, PropHazards, make_pipeline, plotting
from skrel.model_selection import backtest
from skrel.preprocessing import DatesToAges, SeasonalClusterer
from skrel.simulation import simulate_warranty_fleet

MONTHS = pd.period_range("2017-01", "2017-12", freq="M")


def main() -> None:
    arguments = command_line(
        __doc__, mechanism={"choices": ["damage", "hazard"], "default": "hazard"}
    )
    fleet = simulate_warranty_fleet(
        600 if arguments.quick else 63_132, mechanism=arguments.mechanism, random_state=0
    )
    print(f"A simulated fleet, whose true mechanism is {arguments.mechanism!r}.")
    settings = {
        "distribution": "frechet",
        "covariates": ["country"],
        "seasonal": "month",
        "time_unit": "day",
    }
    figure, axes = plt.subplots(2, 2, figsize=(12, 9), layout="constrained")
    scores = {}
    for estimator in CumulativeDamage, PropHazards:
        pipeline = make_pipeline(
            DatesToAges(freeze_date="2016-12-31"),
            SeasonalClusterer(n_clusters=4),
            estimator(**settings, **arguments.sampling),
        ).fit(fleet.data)
        name, model = estimator.__name__, pipeline[-1]
        later = pipeline[1].transform(
            DatesToAges(freeze_date="2017-12-31").fit_transform(fleet.later)
        )
        result = backtest(model, later, MONTHS, by="group", risk_set="frozen")
        scores[name] = pd.concat(
            [result.summary(), pd.Series({"score x 1000": 1000 * pipeline.score(fleet.data)})]
        )
        print(f"\n{model}\n{result.totals}")
        plotting.plot_forecast(
            model, MONTHS, observed=later, group=1, cumulative=False, label=name, ax=axes[1, 0]
        )
    print(f"\nMonths of 2017 by cluster, foreseen at the end of 2016\n{pd.DataFrame(scores)}")
    plotting.plot_probability(model, group=1, ax=axes[0, 0])
    plotting.plot_seasonal(model, ax=axes[0, 1])
    plotting.plot_events(model, group=1, ax=axes[1, 1])
    figure.suptitle("A simulated warranty fleet")
    save(figure, arguments.out, "warranty")


if __name__ == "__main__":
    main()
