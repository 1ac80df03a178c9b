"""Warnings that a forecast rests on the prior."""

import numpy as np
import pandas as pd
import pytest
from helpers import slow

from skrel import HierWeibull
from skrel.exceptions import PriorWarning


# The spared group's shape runs up against a wall, which the sampler does not always get past.
@slow
@pytest.mark.filterwarnings("ignore::sklearn.exceptions.ConvergenceWarning")
def test_a_group_that_cannot_fail_gets_a_warning_whose_advice_is_right():
    rng = np.random.default_rng(0)
    has_part = rng.random(4000) < 0.5
    age = rng.integers(1, 9, len(has_part))
    life = np.where(has_part, rng.exponential(300, len(age)), np.inf)
    table = pd.DataFrame(
        {"group": has_part, "duration": np.minimum(life, age), "event": life < age}
    )
    with pytest.warns(PriorWarning, match="Group False of 'group' has no failures.*shape_prior"):
        HierWeibull(random_state=0).fit(table)
    advised = HierWeibull(shape_prior=1, random_state=0).fit(table)
    means = advised.predict_interval(10, by="group").set_index("group")["mean"]
    assert means[False] < means[True] / 10
