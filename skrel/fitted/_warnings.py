"""What a user should be told of a table that may mean something other than it says."""

import numpy as np
import pandas as pd

from skrel._typing import Floats
from skrel.data._batches import reads_batches
from skrel.data._dates import to_days
from skrel.data._labels import respellings
from skrel.data._namesakes import inverted_warnings, namesake_warnings, used_columns
from skrel.data._risk_set import past_limits, straddling, time_since
from skrel.data._table import pace_warnings, read_rows, usage_warnings
from skrel.data._values import listing
from skrel.exceptions import DataWarning
from skrel.fitted._training import Training
from skrel.models._model import Arguments

#: A message and its category.
FitWarning = tuple[str, type[Warning]]

#: Past this share of delays longer than the history, the prior decides how many are unreported.
_UNSEEN_DELAYS = 0.05
#: Reports count as prompt if no more than this share of them are late.
_PROMPT = 0.05
_ROWS_SEARCHED, _MOST_INSPECTIONS = 20_000, 30


def idle_arguments(arguments: Arguments, training: Training) -> list[FitWarning]:
    """Refuse an argument that can have no effect. Warn of one that another has switched off."""

    def idle(needs: dict[str, tuple[str, object]]) -> list[str]:
        return [
            f"{name} has no effect without {need}. Add that, or leave {name} out."
            for name, (need, met) in needs.items()
            if arguments.get(name) is not None and not met
        ]

    if reads_batches(arguments.get("batches")) and not arguments["drift"]:
        raise ValueError("batches are a term of drift. Add drift=True, or leave batches out.")
    free = "a shape that is not fixed", training.model.fixed("sigma") is None
    wears_out = "wearout=True", arguments.get("wearout", True)
    wearout_priors = (n for n in arguments if n.startswith("wearout") and n.endswith("prior"))
    for message in idle({"sigma_spread_prior": free, **dict.fromkeys(wearout_priors, wears_out)}):
        raise ValueError(message)
    # A search over drift, covariates, pooling or the family passes these to every candidate.
    names = {parameter.name for parameter in training.model.named}
    effects = bool(arguments.get("covariates") is not None or arguments.get("seasonal"))
    switched = {
        "drift_period": ("drift=True", arguments["drift"]),
        "coef_prior": ("covariates or seasonal", effects),
        "coef_spread_prior": ("pooling='partial'", arguments.get("pooling") == "partial"),
        "intercept_prior": ("effects and a family other than Weibull", "intercept" in names),
    }
    return [(message, DataWarning) for message in idle(switched)]


def _delay_warnings(training: Training) -> list[str]:
    delay = training.reader.observation.delay
    label = training.layout.report_col
    if training.reader.observation.fitted is None or delay is None:
        return []
    table = training.rows.table
    history = time_since(table, training.rows.clock)[table.failed].max()
    if delay.cdf(history) >= 1 - _UNSEEN_DELAYS:
        return []
    finding = (
        f"The delays in {label!r} cannot be estimated well: too "
        "few failures are old enough to show how common the long ones are"
    )
    remedy = (
        "Pass reporting_delay as a distribution from what you know of past reports, such as "
        "scipy.stats.expon(scale=mean_delay)."
    )
    return [f"{finding}, so the count of unreported failures rests on the prior. {remedy}"]


def late_report_remedy(training: Training) -> str:
    """How this model could allow for the table's report dates."""
    remedy = "Fit with reporting_delay='report_date'"
    if not training.rows.table.dated:
        remedy += " and time_unit="
    if training.repair is not None and training.repair.choice == "renewal":
        remedy += (
            " under repair='minimal', or set freeze_date early enough for all reports to be in"
        )
    return remedy


def _unused_report_warnings(training: Training) -> list[str]:
    """Report dates that show late reports, in a model that takes every failure to be on record."""
    frame, table = training.rows.frame, training.rows.table
    if training.reader.observation.delay is not None or "report_date" not in frame.columns:
        return []
    exits = training.layout.column(frame, "exit_date", optional=True)
    try:
        reported = to_days(frame["report_date"])[table.row]
        failed = table.exit_day if table.dated or exits is None else to_days(exits)[table.row]
    except ValueError:
        # A column that holds no dates is none of the model's business.
        return []
    known = table.failed & np.isfinite(reported - failed)
    if not known.any():
        return []
    # Reports that came in after the freeze date have filled in the last of the record.
    waited = max(0.0, reported[known].max() - np.nanmax(failed))
    delays = (reported - failed)[known]
    if np.average(delays >= waited + 1, weights=table.count[known] + 1e-300) <= _PROMPT:
        return []
    remedy = late_report_remedy(training)
    return [
        f"The model does not use 'report_date', by which reports are {delays.mean():.3g} days late "
        "on average. Failures not yet reported are then taken for a fall in the rate, so forecasts "
        f"run low, and more so with drift. {remedy}. If no report is to come, drop the column."
    ]


def inspections(training: Training) -> Floats:
    """The ages of the exact failures, if they look like the ages at which lots were inspected."""
    table = training.rows.table
    failed = table.failed & (table.count > 0)
    survives = table.last & ~table.failed & (table.count > 0)
    ages = np.intersect1d(table.lower[failed & (table.lower == table.upper)], table.lower[survives])
    if not len(ages) or training.repair is not None or training.model.fixed("sigma") is not None:
        return ages[:0]
    tied = np.isin(table.lower, ages) & (~failed | (table.lower == table.upper))
    failures, survivors = (table.count[rows & tied].sum() for rows in (failed, survives))
    shared = failures > 0.9 * table.count[failed].sum()
    shared &= survivors > 0.8 * table.count[survives].sum() and failures >= 2 * len(ages)
    # Ages that are merely rounded tie as well, but they are many, or begin a few steps from zero.
    most = pd.Series(table.lower[failed]).groupby(training.rows.group[failed]).nunique().max()
    youngest = table.lower[survives].min()
    late = 2 < len(ages) <= _MOST_INSPECTIONS and youngest > 4 * np.median(np.diff(ages))
    sparse = most == 1 or len(ages) <= 2 or late
    return ages if shared and sparse else ages[:0]


def _outcome_warnings(training: Training) -> list[str]:
    """No survivors, groups that are outcomes, or an inspection taken for the time of failure."""
    table = training.rows.table
    group = training.rows.group
    groups = training.groups
    failed = table.failed & (table.count > 0)
    survives = table.last & ~table.failed & (table.count > 0)
    failures, survivors = (
        np.bincount(group[r], table.count[r], len(groups)) for r in (failed, survives)
    )
    if training.repair is not None:
        ever = table.count @ (table.last & (np.bincount(table.unit, failed) > 0)[table.unit])
        if table.count @ (table.last & failed) <= max(2, 0.5 * min(survivors.sum(), ever)):
            return []
        return [
            "Many units' last episodes end in a failure, so their time since is not counted, and "
            "the forecast may be far off. Give each unit one more episode, from its last failure "
            "until now or until it left, with 'event' 0; and give one to each unit that never "
            "failed."
        ]
    if not survivors.any():
        return [
            "The table has no survivors, so it says that every unit has failed. If it lists only "
            "claims, add the units that have not: rows with their age now, event 0 and a count."
        ]
    if failures.sum() > 5 and failures[survivors == 0].sum() > 0.9 * failures.sum():
        return [
            f"The failures are in groups of {groups.name!r} that have no survivors, so the "
            "survivors are forecast hardly to fail. A failure mode or a status is not a group: "
            "pass group_col=False."
        ]
    if len(ages := inspections(training)):
        return [
            f"The failures are at the ages at which survivors were last seen, {listing(ages)}, "
            "so the survivors are forecast to fail too soon. If those are ages at inspection, give "
            "each failure an interval: 'upper' that age, and 'lower' the inspection before, or 0."
        ]
    return []


def _repeat_warnings(training: Training) -> list[str]:
    """A column that is not read, and whose rows follow one another like the episodes of a unit."""
    frame, table = training.rows.frame, training.rows.table
    layout = training.layout
    table = table.take(np.flatnonzero(table.row < _ROWS_SEARCHED))
    follows = np.isin(table.entry, table.exit[table.failed & (table.exit > 0)])
    if follows.sum() < 3 or layout.column(frame, "unit", optional=True) is not None:
        return []
    for label in frame.columns.difference(used_columns(frame, layout), sort=False):
        unit = pd.factorize(frame[label].iloc[table.row].astype(str))[0]
        order = np.lexsort((table.exit, table.entry, unit))
        before = order[:-1]
        after = order[1:]
        step = (table.entry[after] - table.exit[before])[same := unit[before] == unit[after]]
        again = (table.failed[before][same] & (step == 0)).sum()
        if (step >= 0).all() and again >= max(3, len(step) / 2):
            return [
                f"Rows with the same {label!r} go on after a failure, but each is taken for "
                f"another unit that fails once. To forecast all failures, pass unit_col={label!r} "
                "and use skrel.Repairable(estimator)."
            ]
    return []


def _limit_warnings(training: Training) -> list[str]:
    """Claims that stop at the age limit, or all but stop, or limits in another unit."""
    frame, table = training.rows.frame, training.rows.table
    layout = training.layout
    label = layout.label("age_limit")
    late, expected = past_limits(table, frame, layout)
    if training.past_cover:
        return [
            f"{training.past_cover:,.0f} survivors are older than their {label!r}, and no failure "
            "is. Claims seem to stop there, so they count as watched only until that age: cap "
            "their ages at it to confirm. If later failures would have been recorded, fit with "
            "age_limit_col=False."
        ]
    if 0 < late < expected / 5 - 1:
        return [
            f"Only {late:,.0f} failures are past their {label!r}, where the rate before gives "
            f"{expected:,.0f}. If claims stop there, the forecast runs low: make those failures "
            "survivors, and cap every age at its limit."
        ]
    if late > max(5, 0.8 * table.count[table.failed].sum()):
        return [
            f"{late:,.0f} failures, nearly all, are past their {label!r}. It must be in the unit "
            "of the ages: convert it if it is not."
        ]
    return []


def table_warnings(training: Training) -> list[FitWarning]:
    """The warnings that are due. A table that could only mislead is refused."""
    frame, table = training.rows.frame, training.rows.table
    layout = training.layout
    messages = namesake_warnings(frame, layout) + inverted_warnings(frame, layout)
    messages += (
        pace_warnings(table, frame, layout) + _delay_warnings(training) + _repeat_warnings(training)
    )
    messages += (
        _limit_warnings(training)
        + _outcome_warnings(training)
        + respellings(training.groups.name, training.groups)
    )
    messages += _unused_report_warnings(training) + usage_warnings(frame, layout)
    for covariate in training.reader.covariates:
        messages += respellings(covariate.label, covariate.levels or ())
    freeze = layout.freeze_day
    if freeze is not None and (unknown := straddling(read_rows(frame, layout), freeze)):
        messages.append(
            f"{unknown:,.0f} failures lie in intervals that contain the freeze date. They "
            "count as working on that date, so the forecast runs low: freeze at an inspection "
            "instead."
        )
    return [(message, DataWarning) for message in messages]
