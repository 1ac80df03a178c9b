"""One suite for all four estimators: scikit-learn, storage, and awkward inputs that need a fit."""

import io
import pickle
import zipfile
from pathlib import Path

import joblib
import numpy as np
import pandas as pd
import polars as pl
import pytest
from helpers import known, slow
from scipy import stats
from sklearn.base import clone
from sklearn.compose import make_column_transformer
from sklearn.exceptions import NotFittedError
from sklearn.model_selection import GridSearchCV, cross_val_score
from sklearn.pipeline import Pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils import estimator_checks, get_tags

import skrel
from skrel import CumulativeDamage, HierGLFP, HierWeibull, PropHazards
from skrel.preprocessing import DatesToAges, SeasonalClusterer

TABLE = pd.DataFrame(
    {
        "duration": [2.0, 3.5, 5.0, 6.0, 1.0, 4.0, 6.0, 2.5, 5.5, 6.0],
        "event": [1, 1, 1, 0, 1, 1, 0, 1, 1, 0],
        "count": [1, 2, 3, 40, 1, 2, 30, 1, 3, 50],
        "group": list("aaaabbbccc"),
        "load": [1.0, 3, 1, 1, 3, 3, 3, 1, 3, 1],
    }
)
COVARIATES = {"covariates": ["load"], "pooling": "partial"}
ESTIMATORS = [HierWeibull(), HierGLFP(), CumulativeDamage(**COVARIATES), PropHazards(**COVARIATES)]
#: For fits whose precision is beside the point.
BRIEF = {"num_warmup": 100, "num_samples": 50}
UNCONVERGED = pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
FIXTURES = Path(__file__).parents[1] / "saved"


@pytest.fixture(
    scope="module",
    params=[pytest.param(e, marks=[slow] * isinstance(e, HierGLFP)) for e in ESTIMATORS],
    ids=lambda estimator: type(estimator).__name__,
)
def model(request):
    return clone(request.param).set_params(random_state=0).fit(TABLE)


@pytest.mark.parametrize(
    "estimator", [*ESTIMATORS, DatesToAges(), SeasonalClusterer()], ids=lambda e: type(e).__name__
)
@pytest.mark.parametrize(
    "check",
    [
        "check_estimator_cloneable",
        "check_estimator_repr",
        "check_no_attributes_set_in_init",
        "check_parameters_default_constructible",
        "check_get_params_invariance",
        "check_set_params",
        "check_valid_tag_types",
        "check_estimator_tags_renamed",
        "check_mixin_order",
        "check_do_not_raise_errors_in_init_or_set_params",
    ],
)
def test_scikit_learns_data_free_checks(estimator, check):
    assert getattr(estimator_checks, check)(type(estimator).__name__, estimator) is None


def test_a_clone_is_unfitted_and_says_so(model, tmp_path):
    fresh = clone(model)
    assert fresh.get_params() == model.get_params()
    assert not get_tags(fresh).target_tags.required
    calls = {
        "predict_interval": [1],
        "predict_distribution": [1],
        "predict": [TABLE],
        "score": [TABLE],
        "life_quantile": [0.1],
        "summary": [],
        "save": [tmp_path / "m"],
        "to_arviz": [],
        "predict_samples": [1],
        "predict_spares": [1],
        "predict_time_to_count": [1],
    }
    for method, arguments in calls.items():
        with pytest.raises(NotFittedError):
            getattr(fresh, method)(*arguments)
    with pytest.raises(TypeError):
        type(model)("weibull")


def test_fitted_attributes(model):
    assert model.converged_
    assert (list(model.feature_names_in_), model.n_features_in_, list(model.groups_)) == (
        list(TABLE),
        5,
        list("abc"),
    )
    assert all(
        d.dtype == np.float64 and d.shape[:2] == (4, 1000) for d in model.posterior_.values()
    )
    summary = model.summary()
    assert len(summary) == sum(draws[0, 0].size for draws in model.posterior_.values())
    assert (summary["r_hat"] <= 1.01).all()
    pd.testing.assert_frame_equal(model.fleet_, TABLE[TABLE["event"] == 0])
    pd.testing.assert_frame_equal(
        model.predict_interval(2, model.fleet_.drop(columns="event")), model.predict_interval(2)
    )


def test_empty_forecasts_are_zeros_and_far_ones_stay_in_range(model):
    values = ["at_risk", "mean", "lower", "median", "upper"]
    for table in (
        model.predict_interval(0),
        model.predict_interval(1, TABLE[:3]),
        model.predict_interval(1, TABLE[:0]),
    ):
        assert table[values].to_numpy().tolist() == [[0] * 5]
    with pytest.raises(ValueError, match="not negative"):
        model.predict_interval(-1)
    far = model.predict_interval([30, 1e9])
    assert (far["upper"] <= 120).all()
    assert far["median"][1] == 120
    chances = model.predict_failure_probability(TABLE, horizon=[1e-9, 1e9])
    assert ((chances >= 0) & (chances <= 1)).all()


def test_later_changes_to_the_table_or_the_arguments_leave_the_fit_alone(model):
    other = pickle.loads(pickle.dumps(model)).set_params(distribution="frechet", group_col="load")
    pd.testing.assert_frame_equal(other.predict_interval(2, TABLE), model.predict_interval(2))


@UNCONVERGED
def test_seconds_and_years_give_the_same_forecast(model):
    model = clone(model).set_params(**BRIEF).fit(TABLE)
    seconds = clone(model).fit(TABLE.assign(duration=TABLE["duration"] * 31_557_600))
    forecasts = seconds.predict_interval(2 * 31_557_600), model.predict_interval(2)
    pd.testing.assert_frame_equal(*(forecast.drop(columns="horizon") for forecast in forecasts))


@UNCONVERGED
def test_survivors_with_no_time_at_risk_add_nothing_and_stay_at_risk(model):
    idle = pd.DataFrame(
        {
            "duration": [0.0, 7.0],
            "entry": [0.0, 7.0],
            "event": 0,
            "count": 500,
            "group": "a",
            "load": 1.0,
        }
    )
    brief = clone(model).set_params(**BRIEF)
    before, after = clone(brief).fit(TABLE), brief.fit(pd.concat([TABLE.assign(entry=0.0), idle]))
    pd.testing.assert_frame_equal(before.summary(), after.summary())
    assert after.predict_interval(1)["at_risk"][0] == 1120


@UNCONVERGED
@pytest.mark.parametrize("failures", [pytest.param(0, marks=slow), 1])
def test_next_to_no_failures_give_a_finite_posterior_and_a_warning(model, failures):
    table = TABLE.assign(event=[failures] + [0] * 9, duration=[6.0, *TABLE["duration"][1:]])
    with pytest.warns(UserWarning, match="prior drives.*inverted"):
        sparse = clone(model).set_params(**BRIEF).fit(table)
    assert all(np.isfinite(draws).all() for draws in sparse.posterior_.values())
    assert np.isfinite(sparse.score(TABLE))
    assert 0 <= sparse.predict_interval(5)["median"][0] < 30


@pytest.mark.filterwarnings("ignore:The data show no wear-out")
def test_tied_failures_with_every_survivor_at_one_age(model):
    tied = clone(model).fit(TABLE.assign(duration=np.where(TABLE["event"], 3.0, 6.0)))
    assert tied.converged_
    failed = 1 - tied.predict_survival_function(TABLE, times=[6]).iloc[0] @ TABLE["count"] / 133
    assert stats.beta(13, 120).ppf(0.005) < failed < stats.beta(14, 120).ppf(0.995)


@UNCONVERGED
def test_cross_validation_with_unseen_groups_and_folds_without_failures(model):
    folds = [(np.arange(7), np.arange(7, 10)), (np.arange(9), np.array([9]))]
    assert np.isfinite(
        cross_val_score(clone(model).set_params(**BRIEF), TABLE, cv=folds, error_score="raise")
    ).all()


@UNCONVERGED
@slow
def test_grid_search_in_two_jobs_prefers_the_sensible_prior(model):
    name = "wearout_quantile_prior" if isinstance(model, HierGLFP) else "quantile_prior"
    spread = {name.replace("_prior", "_spread_prior"): skrel.priors.HalfNormal(0.01)}
    search = GridSearchCV(
        clone(model).set_params(**BRIEF, **spread),
        {name: [(0.01, 0.011), (2, 20)]},
        cv=[(np.arange(10), np.arange(10))],
        n_jobs=2,
    )
    # Processes would each compile again; one estimator shows that they work.
    with joblib.parallel_config(backend="loky" if isinstance(model, HierWeibull) else "threading"):
        assert search.fit(TABLE).best_params_ == {name: (2, 20)}


@UNCONVERGED
def test_a_scikit_survival_outcome_and_a_polars_table(model):
    y = np.array(
        list(zip(TABLE["event"] == 1, TABLE["duration"], strict=True)),
        dtype=[("status", bool), ("days", float)],
    )
    features, brief = TABLE.drop(columns=["duration", "event"]), clone(model).set_params(**BRIEF)
    apart, together = clone(brief).fit(pl.DataFrame(features.to_dict("list")), y), brief.fit(TABLE)
    pd.testing.assert_frame_equal(apart.predict_interval(2), together.predict_interval(2))
    assert apart.score(features, y) == together.score(TABLE)
    np.testing.assert_allclose(
        apart.predict(features), together.predict(TABLE.assign(duration=0, event=0))
    )
    with pytest.raises(ValueError, match="y must be"):
        brief.fit(TABLE, TABLE["event"])


@UNCONVERGED
def test_pipelines_transform_the_fleet_on_the_way(model):
    model = clone(model).set_params(**BRIEF).fit(TABLE)
    scaler = make_column_transformer(
        (StandardScaler(), ["load"]), remainder="passthrough", verbose_feature_names_out=False
    )
    pipeline = skrel.make_pipeline(scaler, clone(model)).fit(TABLE)
    assert isinstance(clone(pipeline), type(pipeline))
    assert not hasattr(Pipeline, "predict_interval")
    fleet = model.fleet_.drop(columns="event").assign(age_limit=7.0)
    # The estimators standardize covariates themselves, so scaling changes nothing.
    pd.testing.assert_frame_equal(
        pipeline.predict_interval(2, fleet, by="group"),
        model.predict_interval(2, fleet, by="group"),
    )
    assert Pipeline(pipeline.steps).score(TABLE) == pytest.approx(model.score(TABLE))
    with pytest.raises(ValueError, match="future= holds bare covariates"):
        pipeline.predict_interval(2, future=pd.DataFrame({"start": [0], "load": [2.0]}))


def test_saved_pickled_and_dumped_models_forecast_identically(model, tmp_path):
    model.save(tmp_path / "model.skrel")
    joblib.dump(model, tmp_path / "model.joblib")
    fleet = TABLE.assign(group=list("aaaabbbzzz"))
    for other in skrel.load(tmp_path / "model.skrel"), joblib.load(tmp_path / "model.joblib"):
        assert type(other) is type(model)
        assert (other.get_params(), other.priors_, str(other)) == (
            model.get_params(),
            model.priors_,
            str(model),
        )
        pd.testing.assert_frame_equal(other.summary(), model.summary(), check_exact=True)
        pd.testing.assert_frame_equal(
            *(m.predict_interval(2, fleet, by="load") for m in (other, model)), check_exact=True
        )
        pd.testing.assert_frame_equal(
            *(m.predict_cost(2, cost="load", num_simulations=99) for m in (other, model)),
            check_exact=True,
        )


def test_to_arviz_names_the_groups(model):
    import arviz

    data = model.to_arviz()
    assert list(data.posterior["group"].to_numpy()) == list("abc")
    # A wear-out age that the data leave open has a tail on which ArviZ's moments overflow.
    with np.errstate(over="ignore", invalid="ignore"):
        theirs = arviz.summary(data, round_to="none")
    np.testing.assert_allclose(theirs["ess_bulk"], model.summary()["ess_bulk"], rtol=1e-3)


def test_every_kind_of_column_and_argument_survives_saving(tmp_path):
    extras = {
        "text": ["007", np.nan] * 5,
        "category": pd.Categorical(list("xy") * 5, list("yxz"), ordered=True),
        "nullable": pd.array([1, None] * 5, dtype="Int64"),
        "zoned": pd.date_range("2020-01-01", periods=10, tz="Europe/Paris"),
        "period": pd.period_range("2020-01", periods=10, freq="M"),
        "band": pd.cut(TABLE["duration"], 2),
        7: [1, "one"] * 5,
    }
    table = pd.concat([TABLE, pd.DataFrame(extras)], axis=1).set_index(
        ["group", "load"], drop=False
    )
    estimator = HierWeibull(
        hidden_retirement=stats.weibull_min(2, scale=9),
        sigma_prior=skrel.priors.LogNormal(0, 1),
        freeze_date=pd.Timestamp("2020-01-01"),
        time_unit="year",
    )
    model = known(estimator, table, quantile=3, sigma=1)
    model.save(tmp_path / "m")
    loaded = skrel.load(tmp_path / "m")
    used = model.fleet_.assign(category=lambda t: t["category"].cat.remove_categories("z"))
    pd.testing.assert_frame_equal(loaded.fleet_, used, check_dtype=False)
    pd.testing.assert_frame_equal(
        loaded.predict_interval(1, by="category"), model.predict_interval(1, used, by="category")
    )
    before = (tmp_path / "m").read_bytes()
    with pytest.raises(TypeError, match="Column 'odd' cannot be saved"):
        known(HierWeibull(), TABLE.assign(odd=object()), quantile=3, sigma=1).save(tmp_path / "m")
    assert [path.read_bytes() for path in tmp_path.iterdir()] == [before]


def rewritten(data, name, change):
    result = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as source, zipfile.ZipFile(result, "w") as target:
        for member in source.namelist():
            target.writestr(
                member, change(source.read(member)) if member == name else source.read(member)
            )
    return result.getvalue()


def pickled_array(_):
    result = io.BytesIO()
    np.save(result, np.array([{}], dtype=object))
    return result.getvalue()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda data: data[: len(data) // 2], "truncated or damaged"),
        (lambda data: b"", "truncated or damaged"),
        (lambda data: data[:200] + bytes(50) + data[250:], "truncated or damaged"),
        (lambda data: pickle.dumps({}), "not a skrel model"),
        (lambda data: rewritten(data, "model.json", lambda _: b"[]"), "not a skrel model"),
        (
            lambda data: rewritten(
                data, "model.json", lambda t: t.replace(b'"version": 1', b'"version": 99')
            ),
            "version 99.*Upgrade",
        ),
        (
            lambda data: rewritten(
                data, "model.json", lambda t: t.replace(b"HierWeibull", b"Other")
            ),
            "damaged",
        ),
        (lambda data: rewritten(data, "0.npy", pickled_array), "damaged"),
    ],
)
def test_files_that_cannot_be_loaded_say_why(tmp_path, change, message):
    (tmp_path / "m").write_bytes(change((FIXTURES / "v1" / "HierWeibull.skrel").read_bytes()))
    with pytest.raises(ValueError, match=message):
        skrel.load(tmp_path / "m")
