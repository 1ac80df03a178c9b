"""Saved models: what a file holds, what it keeps out, and what goes wrong with files."""

import contextlib
import json
import os
import zipfile
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import known, slow, within_error
from hypothesis import given
from hypothesis import strategies as st

import skrel
from skrel import HierWeibull
from skrel.diagnostics import prior_sensitivity
from skrel.families import Family, namespace
from skrel.fitted._record import fitted

SAVED = Path(__file__).parents[1] / "saved"
NAMES = ["HierWeibull", "HierGLFP", "CumulativeDamage", "PropHazards", "drift", "late_reports"]
#: These have follow-ups or renewals, so both releases simulated so many futures of them.
SIMULATED, FUTURES = ["minimal_repair", "renewal"], 20_000
TABLE = pd.DataFrame(
    {"duration": [2.0, 5.0, 7.0, 9.0], "event": [1, 1, 0, 0], "count": [1, 2, 5, 9]}
)


def simple(estimator=None, table=TABLE):
    return known(estimator or HierWeibull(), table, quantile=3, sigma=1)


@pytest.mark.parametrize(
    ("version", "name"),
    [
        *product(["v1", "v2"], NAMES),
        *product(["v2"], ["modes_and_usage", "minimal_repair", "renewal"]),
    ],
)
def test_files_of_every_format_still_give_their_forecasts(version, name, tmp_path):
    """These files are never rewritten. expected.json holds what each gave when it was saved."""
    expected = json.loads((SAVED / version / "expected.json").read_text())[name]
    opened = skrel.load(SAVED / version / f"{name}.skrel")
    opened.save(tmp_path / "again")
    for model in opened, skrel.load(tmp_path / "again"):
        table = model.predict_interval([1, 2], by="group")
        assert (
            table[["at_risk", "lower", "median", "upper"]].to_numpy().tolist() == expected["bounds"]
        )
        # The terms of the joint drift are added up in single precision.
        slack = 1e-5 if (version, name) == ("v2", "drift") else 1e-9
        if name in SIMULATED:
            counts = model.predict_distribution([1, 2], by="group")
            error = np.sqrt([2 * count.var() / FUTURES for count in counts])
            assert within_error(table["mean"], expected["mean"], error)
        else:
            assert table["mean"].tolist() == pytest.approx(expected["mean"], rel=slack)
        assert model.summary()["median"].tolist() == pytest.approx(expected["posterior"], rel=1e-12)


@pytest.mark.parametrize("name", NAMES)
def test_a_file_is_loaded_and_forecast_without_reading_a_column(name, monkeypatch):
    def broken(*_, **__):
        raise AssertionError("A column was read.")

    for module, reader in [
        ("fitted._training", "Training.read"),
        ("forecast._reader", "read_schedule"),
        ("forecast._reader", "design_matrix"),
        ("data._table", "_read_lives"),
    ]:
        monkeypatch.setattr(f"skrel.{module}.{reader}", broken)
    assert skrel.load(SAVED / "v2" / f"{name}.skrel").predict_interval(1)["mean"].item() > 0


@pytest.mark.filterwarnings("ignore::skrel.exceptions.DriftWarning")
@slow
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_the_first_formats_drift_is_not_held_against_the_priors():
    table = prior_sensitivity(skrel.load(SAVED / "v1" / "drift.skrel"), 2, factor=1)
    assert table["wide_mean"].item() == pytest.approx(table["mean"].item())


@pytest.mark.filterwarnings("ignore::skrel.exceptions.DriftWarning")
def test_today_is_fixed_at_the_fit(tmp_path):
    table = TABLE.assign(exit_date="2020-01-01", in_service=True)
    model = HierWeibull(time_unit="year", freeze_date="today", random_state=0).fit(table)
    model.save(tmp_path / "m")
    loaded = skrel.load(tmp_path / "m")
    assert loaded.freeze_date == loaded.freeze_date_ == model.freeze_date_ < pd.Timestamp("now")


def test_saving_keeps_permissions_and_links(tmp_path):
    path, soft, hard = (tmp_path / name for name in ("m", "soft", "hard"))
    path.write_text("old")
    path.chmod(0o640)
    soft.symlink_to(path)
    simple().save(soft)
    assert (soft.is_symlink(), path.stat().st_mode & 0o777) == (True, 0o640)
    os.link(path, hard)
    simple(table=TABLE[1:]).save(path)
    assert len(fitted(skrel.load(hard)).training.rows.frame) == 3
    assert len(list(tmp_path.iterdir())) == 3


def test_no_label_of_a_row_that_was_filtered_out_is_saved(tmp_path):
    labels = pd.Categorical(["Acme", "Acme", "Acme", "Secret"])
    table = TABLE.assign(group=labels, customer=labels).set_index(["customer", "count"], drop=False)
    simple(table=table[:3]).save(tmp_path / "m")
    with zipfile.ZipFile(tmp_path / "m") as archive:
        content = b"".join(archive.read(name) for name in archive.namelist())
    assert b"Acme" in content
    assert b"Secret" not in content


def test_what_could_not_be_loaded_is_refused_at_save(tmp_path):
    @dataclass(kw_only=True, eq=False, repr=False)
    class Sited(HierWeibull):
        site: str = "x"

    class Logistic(Family):
        def cumulative_hazard(self, z):
            return namespace(z).logaddexp(0.0, z)

        def log_hazard(self, z):
            return -namespace(z).logaddexp(0.0, -z)

    for estimator in Sited(), HierWeibull(distribution=Logistic()):
        with pytest.raises(TypeError, match="Use pickle"):
            simple(estimator).save(tmp_path / "m")
    assert not list(tmp_path.iterdir())
    type("Renamed", (HierWeibull,), {})(random_state=0).fit(TABLE).save(tmp_path / "m")
    assert type(skrel.load(tmp_path / "m")) is HierWeibull


@pytest.fixture(scope="module")
def latest(tmp_path_factory):
    path = tmp_path_factory.mktemp("latest") / "model"
    skrel.load(SAVED / "v2" / "HierWeibull.skrel").save(path)
    return path


@given(st.integers(-2500, 400), st.integers(0, 7))
def test_a_flipped_bit_is_harmless_or_called_damage(tmp_path_factory, latest, position, bit):
    original = latest if position % 2 else SAVED / "v2" / "HierWeibull.skrel"
    path = tmp_path_factory.getbasetemp() / "flipped"
    data = bytearray(original.read_bytes())
    data[position] ^= 1 << bit
    path.write_bytes(data)
    with contextlib.suppress(ValueError):
        np.testing.assert_array_equal(
            *(skrel.load(p).posterior_["sigma"] for p in (path, original))
        )


def test_a_missing_file_and_a_lack_of_memory_are_not_called_damage(tmp_path, monkeypatch):
    with pytest.raises(FileNotFoundError):
        skrel.load(tmp_path / "none")

    def exhausted(*_, **__):
        raise MemoryError

    monkeypatch.setattr(np, "load", exhausted)
    with pytest.raises(MemoryError):
        skrel.load(SAVED / "v2" / "HierWeibull.skrel")
