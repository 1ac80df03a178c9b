import matplotlib.pyplot as plt
import numpy as np
import pytest
from helpers import Lifetime, known, mixed_table
from scipy import stats
from warranty_truth import Warranty

from skrel import CompetingRisks, CumulativeDamage, HierGLFP, HierWeibull, plotting
from skrel.families import Family, namespace
from skrel.simulation import simulate_fleet

PLOTS = {
    "reliability": plotting.plot_reliability,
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
    plt.close("all")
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


class Burr(Family):
    def cumulative_hazard(self, z):
        return 2 * namespace(z).logaddexp(0.0, z)

    def log_hazard(self, z):
        return np.log(2) - namespace(z).logaddexp(0.0, -z)


@pytest.mark.parametrize(("distribution", "straight"), [(Burr(), True), ("weibull", False)])
def test_a_users_family_is_paper_on_which_it_alone_is_straight(distribution, straight):
    model = known(HierWeibull(distribution=distribution), mixed_table(0), quantile=0.5, sigma=0.8)
    ax = plotting.plot_probability(model, paper=Burr())
    ax.figure.canvas.draw()
    x, y = ax.transData.transform(ax.lines[0].get_xydata()).T
    assert np.allclose(np.polyval(np.polyfit(x, y, 1), x), y, atol=0.01) == straight
    assert "burr" in ax.get_ylabel().lower()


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


def test_the_modes_are_stacked_and_the_interval_is_that_of_their_sum():
    table = mixed_table(0, size=200)
    table["mode"] = np.where(
        table["upper"].isna(), None, np.resize(["_$a^$", "b\x07", "b\x07"], 200)
    )
    model = CompetingRisks(HierWeibull(random_state=0)).fit(table)
    ax = plotting.plot_modes(model, 3)
    ax.figure.canvas.draw()
    parts = model.predict_interval([1, 2, 3], by="mode", cumulative=False)
    heights = [[bar.get_height() for bar in bars] for bars in ax.containers[:2]]
    np.testing.assert_allclose(heights, parts["mean"].to_numpy().reshape(2, 3)[::-1])
    np.testing.assert_allclose([bar.get_y() for bar in ax.containers[1]], heights[0])
    total = model.predict_interval([1, 2, 3], cumulative=False)
    ends = np.array(ax.collections[0].get_segments())[:, :, 1]
    np.testing.assert_allclose(ends, total[["lower", "upper"]])
    assert [t.get_text() for t in ax.get_legend().texts[:2]] == ["b\\x07", r"_\$a^\$"]
    with pytest.raises(ValueError, match="no failure modes"):
        plotting.plot_modes(model.estimators_["b\x07"], 3)


@pytest.mark.parametrize("cost", [0, 7.5, stats.gamma(2, scale=50)])
def test_the_reserve_plot_shows_the_reserve(cost):
    model = weibull(mixed_table(0), random_state=0)
    ax, row = (
        plotting.plot_reserve(model, 2, cost=cost),
        model.predict_reserve(2, cost=cost).iloc[0],
    )
    ax.figure.canvas.draw()
    (heights, edges, _), span = ax.patches[0].get_data(), ax.patches[1]
    assert ax.lines[0].get_xdata()[0] == row["mean"]
    assert (span.get_x(), span.get_width()) == pytest.approx((row.lower, row.upper - row.lower))
    assert heights.sum() > 0.99
    centre = np.average((edges[1:] + edges[:-1]) / 2, weights=heights)
    assert centre == pytest.approx(row["mean"], rel=0.01, abs=0.1)


def test_claims_per_thousand_allow_for_young_units_and_late_reports_and_mark_alarms():
    fleet = Warranty.simulate(
        240_000,
        1,
        modes={"board": (1.0, 1_000.0, 0.0, 1.0)},
        now=365,
        usage_limit=np.inf,
        delay=40,
        hazard=lambda sold: np.where((sold >= 59) & (sold < 90), 2.0, 1.0),
    )
    estimator = HierWeibull(time_unit="day", reporting_delay=stats.expon(scale=40))
    model = known(estimator, fleet.table(), quantile=51.3, sigma=1)
    ax = plotting.plot_claims_per_thousand(model, ages=[60, 180])
    factor = np.where(np.arange(12) == 2, 2, 1)
    for line, age, shown in zip(ax.lines, (60, 180), (10, 6), strict=True):
        truth = -1000 * np.expm1(-factor * age / 1000)
        np.testing.assert_allclose(line.get_ydata()[:shown], truth[:shown], rtol=0.1)
        assert np.isnan(line.get_ydata()[shown:]).all()
    assert [span.get_x() for span in ax.patches] == [1.5]
    with pytest.raises(ValueError, match="no dates and no production column"):
        plotting.plot_claims_per_thousand(weibull(mixed_table(0)))
