"""The heat exchanger tubes of the paper's section 5.1, under its two priors."""

import matplotlib.pyplot as plt
from common import command_line, save

from skrel import HierWeibull, plotting
from skrel.datasets import load_heat_exchanger


def main() -> None:
    arguments, tubes, years = command_line(__doc__), load_heat_exchanger(), range(1, 11)
    shared = {"quantile_prior": (0.63, 31.78), "time_unit": "year", **arguments.sampling}
    models = {
        name: HierWeibull(group_col="plant", sigma_prior=prior, **shared).fit(tubes)
        for name, prior in [("Weak prior", (0.08, 4.0)), ("Informative prior", (0.37, 1.0))]
    }
    figure, axes = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
    for name, model in models.items():
        print(
            f"\n{name}: further cracked tubes, by years from now\n{model.predict_interval(years)}"
        )
        for ax, group in zip(axes, ["Plant1", None], strict=True):
            plotting.plot_forecast(model, years, group=group, label=name, risk_set=False, ax=ax)
    axes[1].set_title("All three plants", fontsize="medium")
    save(figure, arguments.out, "heat_exchanger_forecast")

    informed = models["Informative prior"]
    print("\nYears until 30 more tubes, a tenth of all, are plugged")
    print(informed.predict_time_to_count(30))

    figure, axes = plt.subplots(2, 2, figsize=(11, 8), layout="constrained")
    plotting.plot_events(informed, ax=axes[0, 0])
    pooled = HierWeibull(sigma_prior=(0.08, 4.0), **shared).fit(tubes)
    plotting.plot_probability(pooled, ax=axes[0, 1]).set_title(
        "All plants pooled", fontsize="medium"
    )
    plotting.plot_prior_posterior(models["Weak prior"], "sigma", ax=axes[1, 0])
    plotting.plot_groups(informed, ax=axes[1, 1])
    save(figure, arguments.out, "heat_exchanger_fit")


if __name__ == "__main__":
    main()
