"""The log-rank test of two sets of training units, from lifelines, where it is valid."""

from typing import NamedTuple

import numpy as np

from skrel._typing import Bools
from skrel.fitted._training import Training


class LogRank(NamedTuple):
    """The p-value, or NaN and the ``obstacle`` to one."""

    p_value: float = np.nan
    obstacle: str = ""


def log_rank(training: Training, rows: Bools, reference: Bools) -> LogRank:
    """Test the units of some of the training rows against those of others, over all ages.

    In the life of a mode, failures by the others censor a unit. lifelines takes counts as weights,
    but no late entry.
    """
    from lifelines.statistics import logrank_test

    observation = training.reader.observation
    if training.repair is not None:
        return LogRank(obstacle="units fail more than once")
    if observation.delay is not None:
        return LogRank(obstacle="reports come late")
    if observation.retirement is not None or training.usage is not None:
        return LogRank(obstacle="units retire or leave cover unseen")
    table, unit = training.rows.table, training.rows.unit_of_row
    last = np.flatnonzero(table.last)
    if any((side != side[last][unit]).any() for side in (rows, reference)):
        return LogRank(obstacle="units change level")
    either = (rows | reference) & (table.count > 0)
    if (table.failed & (table.lower < table.upper))[either].any():
        return LogRank(obstacle="failures are in intervals")
    if table.unit_entry[either].any():
        return LogRank(obstacle="units enter late")
    failed = table.failed
    if training.mode_codes and training.rows.mode is not None:
        mode = training.rows.mode[table.row]
        if (mode < 0)[failed & either].any():
            return LogRank(obstacle="some failures have no mode")
        failed = failed & np.isin(mode, training.mode_codes)
    a, b = (side & either & table.last for side in (rows, reference))
    both_at_risk = table.lower <= min(table.lower[a].max(), table.lower[b].max())
    if not (failed & either & both_at_risk).any():
        return LogRank(obstacle="none failed while both were at risk")
    test = logrank_test(
        table.lower[a],
        table.lower[b],
        failed[a],
        failed[b],
        weights_A=table.count[a],
        weights_B=table.count[b],
    )
    return LogRank(float(test.p_value))
