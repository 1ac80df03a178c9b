import gc

import pytest
from hypothesis import settings
from threadpoolctl import threadpool_limits

from skrel import HierWeibull
from skrel.datasets import load_heat_exchanger

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")

# Together these save a tenth of the time: every core has a worker, and tracing makes many objects.
threadpool_limits(1, "blas")
gc.set_threshold(100_000, 50, 100)


@pytest.fixture(scope="session")
def heat():
    """The heat exchanger at the defaults. Warnings are errors, so this shows there are none."""
    return HierWeibull(group_col="plant", random_state=0).fit(load_heat_exchanger())
