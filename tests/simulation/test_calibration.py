"""Simulation-based calibration in its quick form. examples/calibration.py is the full one."""

import calibration
import pandas as pd
import pytest
from helpers import slow

from skrel.lifetime import _blocks, _proportional


@slow
@pytest.mark.parametrize(
    "estimator",
    calibration.PRIORS,
    ids=lambda kind: kind.__name__,
)
def test_the_truths_ranks_are_uniform(estimator, monkeypatch):
    # Coarser padding than usual, so that these fleets of random size share a compiled sampler.
    for module in _blocks, _proportional:
        monkeypatch.setattr(
            module, "padded_size", lambda n, smallest=1: max(128, 1 << int(n).bit_length())
        )
    brief = {"num_chains": 1, "num_warmup": 100, "num_samples": 60}
    table = pd.DataFrame([calibration.ranks(estimator, seed, **brief) for seed in range(16)])
    assert table["reduced"].all()
    tests = calibration.p_values(table)
    assert tests.min(axis=None) > 0.001 / tests.size
    # The same test sees a posterior that sits above the truth.
    assert calibration.p_values(table.astype(int) // 5).min(axis=None) < 0.001 / tests.size
