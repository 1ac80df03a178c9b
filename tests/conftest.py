import pytest
from hypothesis import settings

from skrel import HierWeibull
from skrel.datasets import load_heat_exchanger

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def heat():
    """The heat exchanger at the defaults. Warnings are errors, so this shows there are none."""
    return HierWeibull(group_col="plant", random_state=0).fit(load_heat_exchanger())
