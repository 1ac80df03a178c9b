"""Learn the rates of use from a training table."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from skrel._blas import one_blas_thread
from skrel._typing import Ints
from skrel.data._usage import refuse_ages_cut_by_usage
from skrel.fitted._training import Training
from skrel.forecast._reader import Rows
from skrel.lifetime._blocks import merge_rows
from skrel.usage._fit import fit_usage
from skrel.usage._record import RatePosterior


def learn_usage(training: Training, seed: int, owned: Sequence[tuple[int, ...]] = ()) -> Training:
    """Learn the rates of use, if there are limits, and their link to each set of modes."""
    if not training.layout.usage or training.usage is not None:
        return training
    (frame, table), censoring = training.rows[:2], training.reader.censoring
    if censoring.retirement is not None:
        raise ValueError(
            "hidden_retirement is not defined with usage limits: the claims cannot tell units "
            "that were retired unseen from those that left cover unseen. Leave one out."
        )
    gone = table.row[table.last & ~table.failed & ~table.in_service]
    refuse_ages_cut_by_usage(frame, training.layout, np.isin(np.arange(len(frame)), gone))
    lives, rate = training.reader.lives(training.rows), table.rate[table.last]
    counted = np.flatnonzero(lives.count > 0)
    lives, rate = lives.take(counted), rate[counted]
    if (readings := lives.count[rate > 0].sum()) < 3:
        raise ValueError(
            f"The table has a 'usage_limit', but {readings:.0f} readings in 'usage' by the "
            "freeze date, so nobody can tell who has left cover. Give the usage at each claim, "
            "or drop 'usage_limit' to forecast as if there were no such limit."
        )
    shares = training.mode_shares(lives, owned)
    rng = np.random.default_rng([seed, 6])
    with np.errstate(all="ignore"), one_blas_thread():
        usage = fit_usage(lives, rate, shares, len(training.groups), censoring, rng)
    return replace(training, usage=usage)


def rate_posterior_of(training: Training, rows: Rows, sets: Ints) -> RatePosterior:
    """The rate of use of each unit of a table, given its claims but no reading."""
    assert training.usage is not None
    table, last = rows.table, rows.table.last
    keys = rows.group[last], table.usage_limit[last], table.entry[table.first], table.exit[last]
    example, history = merge_rows(*keys)
    posterior = training.usage.rate_posterior(*(key[example] for key in keys), sets=sets)
    return posterior._replace(history=history)
