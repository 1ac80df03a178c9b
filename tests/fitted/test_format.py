"""Format 3: its keys and arrays, and that nothing of a record is lost on the way through it."""

import dataclasses
import json
import re
import warnings
import zipfile
from itertools import pairwise
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import known, slow
from scipy import stats

import skrel
from skrel import CompetingRisks, HierGLFP, HierWeibull, PropHazards, Repairable
from skrel.fitted._record import record_of

SAVED = Path(__file__).parents[1] / "saved"
FILES = sorted(SAVED.glob("v*/*.skrel"))
TABLE = pd.DataFrame({"duration": [2.0, 5.0, 7.0, 9.0], "event": [1, 1, 0, 0]})
BRIEF = {"num_chains": 2, "num_warmup": 30, "num_samples": 10, "random_state": 0}


def assert_same(loaded, expected, where="record"):
    """Every field, by reflection, so that one which the schema leaves out is noticed."""
    if isinstance(expected, pd.DataFrame):
        pd.testing.assert_frame_equal(loaded, expected, check_index_type=False)
    elif isinstance(expected, pd.Index):
        assert (loaded.name, loaded.tolist()) == (expected.name, expected.tolist()), where
    elif isinstance(expected, np.ndarray):
        np.testing.assert_array_equal(loaded, expected, err_msg=where, strict=True)
    elif isinstance(expected, stats.distributions.rv_frozen):
        assert (loaded.dist.name, loaded.args) == (expected.dist.name, expected.args), where
        assert loaded.kwds == expected.kwds, where
    elif dataclasses.is_dataclass(expected) or hasattr(expected, "_fields"):
        assert type(loaded) is type(expected), where
        names = getattr(expected, "_fields", None)
        for name in names or [field.name for field in dataclasses.fields(expected)]:
            assert_same(getattr(loaded, name), getattr(expected, name), f"{where}.{name}")
    elif isinstance(expected, dict):
        assert loaded.keys() == expected.keys(), where
        for key, value in expected.items():
            assert_same(loaded[key], value, f"{where}[{key!r}]")
    elif isinstance(expected, tuple | list):
        assert type(loaded) is type(expected), where
        for index, pair in enumerate(zip(loaded, expected, strict=True)):
            assert_same(*pair, f"{where}[{index}]")
    else:
        assert loaded == expected or (loaded != loaded and expected != expected), where


def assert_round_trip(model, path):
    model.save(path)
    loaded = skrel.load(path)
    assert type(loaded) is type(model)
    assert_same(record_of(loaded), record_of(model))
    return loaded


def private_classes():
    source = "".join(path.read_text() for path in Path(skrel.__file__).parent.rglob("*.py"))
    public = {*skrel.__all__, *skrel.priors.__all__, *vars(skrel.exceptions)}
    return set(re.findall(r"^class (\w+)", source, re.MULTILINE)) - public


@pytest.mark.parametrize("file", FILES, ids=lambda file: f"{file.parent.name}-{file.stem}")
def test_every_field_survives_and_no_private_class_is_named(file, tmp_path):
    model = skrel.load(file)
    assert_round_trip(model, tmp_path / "m")
    with zipfile.ZipFile(tmp_path / "m") as archive:
        words = set(re.findall(r'"(\w+)"', archive.read("model.json").decode()))
    assert not words & private_classes()
    for mode in getattr(model, "estimators_", {}).values():
        assert_round_trip(mode, tmp_path / "mode")


def test_the_specification_and_the_draws_can_be_read_without_skrel(tmp_path):
    model = skrel.load(SAVED / "v2" / "HierWeibull.skrel")
    model.save(tmp_path / "m")
    with np.load(tmp_path / "m") as archive:
        np.testing.assert_array_equal(archive["posterior/sigma"], model.posterior_["sigma"])
        header = json.loads(archive["model.json"])
    content = header["content"]
    assert header["version"] == 3
    assert content["estimator"] == "HierWeibull"
    assert content["arguments"]["num_samples"] == model.num_samples
    assert content["posterior"]["sigma"] == {"$array": "posterior/sigma.npy"}
    prior = model.priors_["sigma"]
    assert content["model"]["parameters"][0]["priors"] == [
        {"$prior": ["LogNormal", {"mu": prior.mu, "sigma": prior.sigma}]}
    ]


@pytest.mark.parametrize("labels", [["a b", "a/b", "a_b", "", "../\u00e9" * 40], ["$array"], [7]])
def test_any_column_label_gives_an_array_of_its_own(labels, tmp_path):
    table = TABLE.copy()
    for index, label in enumerate(labels):
        table[label] = index + np.arange(4.0)
    assert_round_trip(known(HierWeibull(), table, quantile=3, sigma=1), tmp_path / "m")
    with zipfile.ZipFile(tmp_path / "m") as archive:
        assert all(re.fullmatch(r"[\w/-]+\.(npy|json)", name) for name in archive.namelist())


def test_a_schedule_that_cannot_be_read_keeps_its_message(tmp_path):
    model = known(HierWeibull(), TABLE.assign(use_rate=-1.0), quantile=3, sigma=1)
    with pytest.raises(ValueError, match="use_rate"):
        assert_round_trip(model, tmp_path / "m").predict_interval(1)


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ('"intervals"', '"other"'),
        ('"estimator": "HierWeibull", "arguments"', '"estimator": "HierGLFP", "arguments"'),
        ("posterior/sigma.npy", "posterior/none.npy"),
        ("posterior/sigma.npy", "data/group.npy"),
        ("$family", "$other"),
    ],
)
def test_content_that_does_not_hang_together_is_called_damage(old, new, tmp_path):
    skrel.load(SAVED / "v2" / "HierWeibull.skrel").save(tmp_path / "m")
    with zipfile.ZipFile(tmp_path / "m") as source, zipfile.ZipFile(tmp_path / "n", "w") as target:
        target.writestr("model.json", source.read("model.json").decode().replace(old, new))
        for name in set(source.namelist()) - {"model.json"}:
            target.writestr(name, source.read(name))
    with pytest.raises(ValueError, match="damaged"):
        skrel.load(tmp_path / "n")


def repeated_failures():
    """Simulated episodes in which a third of the repairs are soon followed by another failure."""
    rng, rows = np.random.default_rng(0), []
    for unit in range(150):
        ages = rng.uniform(0, 400, rng.poisson(3))
        ages = np.sort(np.append(ages, (ages + rng.uniform(0, 3, len(ages)))[::3]))
        edges = [0, *ages[ages < 400], 400]
        for entry, end in pairwise(edges):
            mode = rng.choice(["class", "seal"]) if end < 400 else np.nan
            rows.append((unit, entry, end, end < 400, mode, unit % 2))
    table = pd.DataFrame(rows, columns=["unit", "entry", "duration", "event", "mode", "load"])
    return table.assign(entry_date=pd.Timestamp("2020-01-01") + pd.to_timedelta(table.entry, "D"))


@slow
@pytest.mark.parametrize(
    "estimator",
    [
        Repairable(HierWeibull(time_unit="day", drift=True, **BRIEF), repair="minimal"),
        Repairable(CompetingRisks(HierWeibull(time_unit="day", **BRIEF))),
        CompetingRisks(
            {
                "class": Repairable(HierWeibull(time_unit="day", **BRIEF), repair="renewal"),
                "seal": Repairable(
                    PropHazards(time_unit="day", covariates=["load"], **BRIEF), frailty=False
                ),
            }
        ),
    ],
    ids=["follow-ups with drift", "modes inside repairs", "repairs inside named modes"],
)
def test_a_fresh_fit_of_nested_estimators_comes_back_whole(estimator, tmp_path):
    with warnings.catch_warnings(action="ignore"):
        model = estimator.fit(repeated_failures())
    loaded = assert_round_trip(model, tmp_path / "m")
    pd.testing.assert_frame_equal(loaded.predict_interval(30), model.predict_interval(30))


def test_fixed_parameters_and_hidden_retirement_come_back_whole(tmp_path):
    estimator = HierGLFP(wearout=False, hidden_retirement=stats.expon(scale=20))
    values = {"early_quantile": 3, "early_sigma": 1, "defective": 0.5}
    model = known(estimator, TABLE, wearout_quantile=1e9, wearout_sigma=1, **values)
    assert_round_trip(model, tmp_path / "m")
