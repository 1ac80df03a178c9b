"""The calendar grid, against pandas' periods."""

import numpy as np
import pandas as pd
import pytest

from skrel.lifetime._calendar import Calendar

EPOCH = pd.Timestamp("1970-01-01")


@pytest.mark.parametrize("frequency", "DWMQY")
@pytest.mark.parametrize(("first", "last"), [(-400.5, 3.0), (19_723.0, 20_088.9), (59.0, 59.0)])
def test_civil_periods_are_those_of_pandas(frequency, first, last):
    periods = pd.period_range(*(EPOCH + pd.to_timedelta([first, last], "D")), freq=frequency)
    starts = [(period.start_time - EPOCH).days for period in [*periods, periods[-1] + 1]]
    assert Calendar.civil(first, last, frequency).edges.tolist() == starts


def test_a_period_holds_its_last_moment_and_the_outer_ones_all_beyond():
    calendar = Calendar.even(end=100.0, span=30.5, period=10.0)
    assert calendar.edges.tolist() == [70, 80, 90, 100]
    assert calendar.period_of(np.array([0, 80, 80.1, 100, 500])).tolist() == [0, 0, 1, 2, 2]
