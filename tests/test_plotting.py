import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import Lifetime, known, mixed_table

from skrel import CumulativeDamage, HierGLFP, HierWeibull, plotting
from skrel.simulation import simulate_fleet

PLOTS = {
    "probability": plotting.plot_probability,
    "hazard": plotting.plot_hazard,
    "events": plotting.plot_events,
    "exposure": plotting.plot_exposure,
    "groups": plotting.plot_groups,
    "forecast": lambda model, **options: plotting.plot_forecast(model, [1, 2, 3], **options),
    "prior": lambda model, **options: plotting.plot_prior_posterior(model, "sigma", **options),
}


@pytest.fixture(autouse=True)
def _close_figures():
    yield
    plt.close("all")


def weibull(table, **options):
    noise = np.exp(np.random.default_rng(0).normal(0, 0.1, (50, 1)))
    values = {"quantile": 2 * noise, "sigma": 0.8 * noise[::-1]}
    if table["group"].nunique() > 1:
        values["sigma_eta"] = np.log(noise[:, 0])
    return known(HierWeibull(**options), table, draws=50, **values)


@pytest.mark.parametrize("groups", [1, 44])
@pytest.mark.parametrize("name", PLOTS)
def test_plots_follow_matplotlibs_conventions_and_keep_labels_as_text(name, groups):
    table = mixed_table(0, size=440, groups=groups)
    table["group"] = [
        f"_$\\frac$ <b> drive model with a very long name, number {g:02}" for g in table["group"]
    ]
    style, model = dict(plt.rcParams), weibull(table)
    own = PLOTS[name](model)
    own.figure.canvas.draw()  # This fails if a label is taken for mathematics.
    assert own.has_data()
    assert own.get_xlabel() or own.figure.axes[1].get_xlabel()
    for axis in own.xaxis, own.yaxis:
        boxes = [
            tick.label1.get_window_extent()
            for tick in axis._update_ticks()
            if tick.label1.get_visible() and tick.label1.get_text()
        ]
        assert all(box.count_overlaps(boxes) == 1 for box in boxes)
    ax = plt.subplots()[1]
    assert PLOTS[name](model, ax=ax) is ax
    assert len(plt.get_fignums()) == 2
    assert dict(plt.rcParams) == style


@pytest.mark.parametrize("family", ["weibull", "lognormal", "frechet", "loglogistic"])
def test_a_family_is_a_straight_line_on_its_own_paper(family):
    ax = plotting.plot_probability(
        known(HierWeibull(distribution=family), mixed_table(0), quantile=2, sigma=0.8)
    )
    age, cdf = ax.lines[0].get_data()
    np.testing.assert_allclose(cdf, 1 - Lifetime(family, 2, 0.8).sf(age), atol=1e-12)
    x, y = ax.transData.transform(np.column_stack([age, cdf])[cdf > 1e-12]).T
    np.testing.assert_allclose(np.polyval(np.polyfit(x, y, 1), x), y, atol=1e-3)


def test_the_hazard_plot_shows_the_hazard():
    age, hazard = (
        plotting.plot_hazard(known(HierWeibull(), mixed_table(0), quantile=2, sigma=0.5))
        .lines[0]
        .get_data()
    )
    life = Lifetime("weibull", 2, 0.5)
    np.testing.assert_allclose(hazard, life.pdf(age) / life.sf(age))


@pytest.mark.parametrize("cumulative", [True, False])
def test_the_forecast_plot_shows_what_happened_and_the_risk_set(cumulative):
    fleet = simulate_fleet(2, 200, random_state=0)
    model, later = weibull(fleet.data), fleet.later.query("group == 1")
    ax = plotting.plot_forecast(model, [3, 6], observed=fleet.later, group=1, cumulative=cumulative)
    plotting.plot_forecast(
        model, [3, 6], observed=fleet.later, group=1, cumulative=cumulative, label="again", ax=ax
    )
    (observed,) = (line.get_ydata() for line in ax.lines if line.get_label() == "Observed")
    early = later.eval("event * (duration <= 9)").sum()
    assert list(observed) == [early, later["event"].sum() - early * (not cumulative)]
    (risk_set,) = ax.figure.axes[1:]
    assert list(risk_set.lines[0].get_ydata()) == [
        len(later),
        len(later) - early * (not cumulative),
    ]


def test_two_groups_on_one_forecast_plot_each_keep_their_risk_set():
    table = simulate_fleet(2, [200, 90], random_state=0).data
    model = weibull(table)
    ax = plotting.plot_forecast(model, 3, group=0, label="first")
    plotting.plot_forecast(model, 3, group=1, label="second", ax=ax)
    shown = [line.get_ydata()[0] for line in ax.figure.axes[1].lines]
    assert shown == table.query("event == 0").groupby("group").size().tolist()
    assert ax.get_title() == ""
    with pytest.raises(TypeError, match="with group="):
        plotting.plot_forecast(model, 3, by="group")


def test_the_crosses_are_each_groups_own_maximum_likelihood():
    table = simulate_fleet(
        3, [500, 500, 1], quantile=np.array([1, 4, 999]), sigma=1, random_state=0
    ).data
    ax = plotting.plot_groups(known(HierWeibull(), table, quantile=[2, 3, 4], sigma=1), 0.1)
    sums = table.groupby("group").sum()
    expected = -np.log(0.9) * sums["duration"] / sums["event"].replace(0, np.nan)
    np.testing.assert_allclose(
        next(line for line in ax.lines if line.get_marker() == "x").get_xdata(), expected, rtol=0.02
    )


def test_plots_of_particular_models():
    values = {
        "early_sigma": 1,
        "early_quantile": 1,
        "defective": [0.3, 0.1],
        "wearout_sigma": 0.3,
        "wearout_quantile": 5,
    }
    ax = plotting.plot_groups(known(HierGLFP(), mixed_table(0, groups=2), **values), "defective")
    assert [label.get_text() for label in ax.get_yticklabels()] == ["group 1", "group 0"]
    table, season = (
        simulate_fleet(1, 50, freeze_date="2020-01-01", random_state=0).data,
        np.arange(12) / 10 - 0.55,
    )
    model = known(
        CumulativeDamage(seasonal="month", time_unit="year"),
        table,
        quantile=2,
        sigma=1,
        seasonal=season,
    )
    np.testing.assert_allclose(
        plotting.plot_seasonal(model).lines[0].get_ydata().astype(float), np.exp(season)
    )
    assert plotting.plot_probability(model).has_data()
    with pytest.raises(ValueError, match="no drift"):
        plotting.plot_drift(model)
    with pytest.raises(ValueError, match="not among the fitted groups"):
        plotting.plot_hazard(model, group="other")
