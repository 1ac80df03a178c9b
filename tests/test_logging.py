"""The log of a job's stages."""

import logging
import re
import subprocess
import sys

import pytest
from helpers import slow

from skrel import HierWeibull
from skrel._progress import progress_bar
from skrel.datasets import load_heat_exchanger


def stages(caplog):
    records = [record for record in caplog.records if record.name == "skrel"]
    assert {record.levelno for record in records} == {logging.INFO}
    return [re.sub(r", \d+\.\d s", "", record.getMessage()) for record in records]


def test_a_fit_logs_its_stages_without_a_bar(caplog, capsys):
    tubes = load_heat_exchanger()
    with caplog.at_level(logging.INFO, "skrel"):
        model = HierWeibull(group_col="plant", random_state=0, progress=False).fit(tubes)
    first, sampling, sampled, *last = stages(caplog)
    assert first == f"HierWeibull: preparing {len(tubes)} rows in 3 groups"
    assert sampling == "HierWeibull: sampling 4 chains from seed 0"
    assert f"R-hat up to {model.summary()['r_hat'].max():.3f}" in sampled
    assert last == ["HierWeibull: finishing a fit that has converged", "HierWeibull: done"]
    assert capsys.readouterr() == ("", "")


def test_a_job_that_fails_is_not_logged_as_done(caplog):
    with caplog.at_level(logging.INFO), pytest.raises(KeyError), progress_bar(True, "100%s"):
        raise KeyError
    assert stages(caplog) == ["100%s: stopped by KeyError"]


@slow
def test_importing_sets_up_no_logging_and_no_optional_engine():
    script = (
        "import logging, sys, skrel, skrel.io; log = logging.getLogger('skrel');"
        "assert not (log.handlers or log.level or logging.root.handlers);"
        "assert not {'polars', 'dask.dataframe'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", script], check=True)
