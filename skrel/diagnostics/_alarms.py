"""Batches that fail more than their age explains, after Wu and Meeker (2002).

The fitted curves give each batch's expected failures. A Poisson regression on the batches that are
in good standing corrects those by age, group and, with drift, calendar period. Each batch is then
tested against the others, so that it cannot hide in its own fit.

A repaired unit's failures are not independent, so a batch's count is then negative binomial.
"""

from collections.abc import Hashable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.special import betainc, betaincinv

from skrel import _arguments as check
from skrel._blas import one_blas_thread
from skrel._inputs import Labels
from skrel._typing import Bools, Floats, Ints
from skrel._warn import warn
from skrel.data._batches import batch_labels, column_of_units
from skrel.data._labels import as_labels, respellings
from skrel.diagnostics._batches import Batches, Failures, read_batches
from skrel.diagnostics._intensity import follow_up_dispersion
from skrel.drift._record import Drift
from skrel.estimators._estimator import Estimator
from skrel.fitted._record import Record, record_of
from skrel.lifetime._blocks import merge_rows
from skrel.lifetime._calendar import Calendar
from skrel.lifetime._frailty import likeliest_variance
from skrel.lifetime._hazard_model import spread_draws
from skrel.lifetime._poisson import PoissonRegression

_BANDS, _PERIODS = 12, 24
#: More groups than this share their corrections.
_MOST_GROUPS = 200
#: The least age of a band, over the oldest's, since a repaired unit may fail at age 0.
_YOUNGEST = 1e-4
#: Prior deviations of the corrections: a level or a slope in log age, a band's, and a period's.
_FREE = 3.0
_BAND_SD = 0.1
_PERIOD_SD = 0.5


class _Tally(NamedTuple):
    """The failures that the curves expect of one unit, in pieces of its time."""

    unit: Ints
    band: Ints
    period: Ints
    expected: Floats


class _Cells(NamedTuple):
    """Failures by batch, group, band and period, with the corrections' design and prior ``sd``."""

    batch: Ints
    design: sparse.csr_array
    sd: Floats
    observed: Floats
    expected: Floats
    of_failure: Ints


class _Comparison(NamedTuple):
    """A batch is expected to have ``odds`` times the failures of the ``others`` that inform it."""

    odds: Floats
    others: Floats


def _expected(batches: Batches, edges: Floats, calendar: Calendar | None) -> _Tally:
    tallies = []
    for intensity in batches.intensities:
        curve = intensity._replace(life=intensity.life.by_age_alone)
        exposure = curve.cut(edges, calendar)
        expected = np.zeros(len(exposure.unit))
        for part, values in curve.expected(exposure, spread_draws(curve.life)):
            expected[part] = np.median(values, axis=1)
        tallies.append(_Tally(exposure.unit, exposure.band, exposure.period, expected))
    return _Tally(*map(np.concatenate, zip(*tallies, strict=True)))


def _design(group: Ints, log_age: Floats, band: Ints, period: Ints) -> sparse.csr_array:
    """For each cell: its group's level and slope in log age, its band's, and its period's."""
    rows = np.arange(len(group))

    def term(level: Ints, values: Floats) -> sparse.csr_array:
        return sparse.csr_array((values, (rows, level)))

    ones = np.ones(len(rows))
    terms = [term(group, ones), term(group, log_age), term(band, ones)]
    return sparse.hstack([*terms, term(period, ones * period.any())], format="csr")


def _cells(record: Record, batches: Batches) -> tuple[_Cells, Floats]:
    """The cells, and the failures that the curves expect of each unit."""
    failures = batches.failures
    failing = batches.count[failures.unit]
    shares = np.arange(1, 2 * _BANDS) / (2 * _BANDS)
    quantiles = np.quantile(failures.age, shares, weights=failing, method="inverted_cdf")
    middles = quantiles[::2]
    edges = quantiles[1::2]
    calendar = None
    failure_period = np.zeros_like(failures.unit)
    if record.drifts and (span := np.ptp(failures.day)):
        calendar = Calendar.even(failures.day.max(), span, span / _PERIODS)
        failure_period = calendar.period_of(failures.day)
    tally = _expected(batches, edges, calendar)

    unit = np.append(tally.unit, failures.unit)
    band = np.append(tally.band, np.searchsorted(edges, failures.age))
    period = np.append(tally.period, failure_period)
    group = batches.group[unit] * (len(record.groups) <= _MOST_GROUPS)
    example, cell = merge_rows(batches.batch[unit], group, band, period)
    cell_of_piece, cell_of_failure = np.split(cell, [len(tally.unit)])
    middles = np.maximum(middles, _YOUNGEST * middles[-1])
    log_age = np.log(middles / np.median(middles))[band[example]]
    n_groups, n_bands, n_periods = (level.max() + 1 for level in (group, band, period))
    cells = _Cells(
        batch=batches.batch[unit[example]],
        design=_design(group[example], log_age, band[example], period[example]),
        sd=np.repeat([_FREE, _BAND_SD, _PERIOD_SD], [2 * n_groups, n_bands, n_periods]),
        observed=np.bincount(cell_of_failure, failing, len(example)),
        expected=np.bincount(
            cell_of_piece, batches.count[tally.unit] * tally.expected, len(example)
        ),
        of_failure=cell_of_failure,
    )
    return cells, np.bincount(tally.unit, tally.expected, len(batches.count))


def _clustering(record: Record) -> float:
    """How many failures count as one event, by drift's overdispersion and by follow-ups."""
    drifts = [fit.fit.drift for fit in record.fits.values() if isinstance(fit.fit.drift, Drift)]
    excess = [np.median(drift.overdispersion) * (1 - drift.null.mean()) for drift in drifts]
    return float(max(1 + max(excess, default=0.0), follow_up_dispersion(record)))


def _frailty_dispersion(batches: Batches, expected: Floats, clustering: float) -> Floats:
    """Each batch's variance over its mean: 1 + v sum(L^2) / sum(L), for its units' expected L.

    v is fitted to the units' totals, so it takes in the modes' frailties and the rates of use.
    """
    count = batches.count
    size = len(batches.labels)
    events = np.bincount(batches.failures.unit, minlength=len(count)) / clustering
    expected = expected * (count @ events) / (count @ expected)
    if any(intensity.origin.any() for intensity in batches.intensities):
        # Renewals make L depend on the failures, so the time at risk has to stand in for it.
        excess = count @ ((events - expected) ** 2 - events)
        lives, unit = batches.intensities[0].lives, batches.intensities[0].unit
        time = np.bincount(unit, lives.lower - lives.entry, len(count))
        expected = time * (count @ events) / (count @ time)
        variance = max(excess / (count @ expected**2), 0.0)
    else:
        variance = likeliest_variance(events, expected, count)
    total = np.bincount(batches.batch, count * expected, size)
    return 1 + variance * np.bincount(batches.batch, count * expected**2, size) / (total + 1e-300)


def _against_the_rest(cells: _Cells, sound: Bools, clustering: float) -> _Comparison:
    """Fit log E[observed] = log expected + design @ corrections to the sound batches' cells."""
    used = sound[cells.batch]
    # Where several failures count as one event, the prior weighs so much more beside them.
    sd = cells.sd / np.sqrt(clustering)
    best = PoissonRegression(
        cells.design[used], cells.observed[used], cells.expected[used], sd
    ).fit()
    mean = cells.expected * np.exp(cells.design @ best.point)
    by_batch = sparse.csr_array(
        (mean, (cells.batch, np.arange(len(mean)))), (len(sound), len(mean))
    )
    fitted = by_batch.sum(axis=1) + 1e-300
    gradient = (by_batch @ cells.design).toarray()
    variance = (gradient * np.linalg.solve(best.information, gradient.T).T).sum(axis=1)
    # The share of a batch's fitted count that its own failures would decide.
    leverage = np.maximum(variance / fitted, 1e-12)
    in_the_fit = sound * np.bincount(cells.batch, cells.observed, len(sound))
    odds = np.where(sound, leverage / np.maximum(1 - leverage, 1e-12), leverage)
    return _Comparison(odds, np.maximum(fitted / leverage - in_the_fit, 0.0) / clustering)


def _p_values(events: Floats, rest: _Comparison, dispersion: Floats, typical: float) -> Floats:
    """P(more events), with ties as half, where the other batches have a ``typical`` dispersion.

    Given the sum of two Poisson counts, each is binomial, and its tail is that of a negative
    binomial whose variance is 1 + odds times its mean. Overdispersion adds to the variance.
    """
    odds = dispersion - 1 + typical * rest.odds
    share = odds / (1 + odds)
    size = rest.odds / odds
    at_least = np.where(events > 0, betainc(events, size * (rest.others + 1), share), 1.0)
    return np.asarray((at_least + betainc(events + 1, size * rest.others + 1e-9, share)) / 2)


def _ratio_bound(
    events: Floats, rest: _Comparison, dispersion: Floats, typical: float, level: float
) -> Floats:
    """A quantile of the ratio of the rates, under Jeffreys's prior."""
    # The variance that frailties add grows with the square of the rate.
    dispersion = 1 + (dispersion - 1) * np.maximum(events / (rest.odds * rest.others + 1e-300), 1)
    share = betaincinv(events / dispersion + 0.5, rest.others / typical + 0.5, level)
    return np.asarray(share / (1 - share) * dispersion / (typical * rest.odds))


def batch_alarms(model: Estimator, by: Labels, *, false_alarm: float = 0.05) -> pd.DataFrame:
    """Which production months, lots or plants fail more than their age explains.

    Each is compared with the others at the same ages, in the same groups and, with drift, in the
    same calendar periods. Late reports and usage limits are allowed for as in the fit. If ``by`` is
    the group or a covariate, its fitted effect is left out. For one failure mode, pass
    ``model.estimators_[mode]``. With ``Repairable`` every failure counts, and the test allows for
    some units failing much more often than others.

    Parameters
    ----------
    model : estimator
        A fitted skrel estimator.
    by : str or list of str
        The columns of the training table that name a batch. Dates are taken by the month.
    false_alarm : float
        The probability that a fleet of sound batches raises any alarm, in one look.

    Returns
    -------
    pandas.DataFrame
        The ``by`` columns; the ``units``; the failures ``observed``, and ``expected`` from the
        other batches that raise no alarm; their ``ratio``, with its 95% interval ``lower`` to
        ``upper``; the one-sided ``p_value`` of that batch alone; and ``alarm``, by Holm's method.
    """
    record = record_of(model)
    false_alarm = check.proportion("false_alarm", false_alarm)
    if not (names := as_labels(by)):
        raise ValueError("by must name the column of the batches, such as a production month.")
    frame, table, layout = *record.training.rows[:2], record.training.layout
    columns = {name: column_of_units(frame, table, layout, name) for name in names}
    keys = pd.DataFrame({name: batch_labels(column) for name, column in columns.items()})
    return alarms_of(record, keys, names, false_alarm)


def _checked_batches(record: Record, keys: pd.DataFrame) -> Batches:
    names = list(keys.columns)
    if (modes := record.training.reader.modes) is not None and modes.labels.name in names:
        raise ValueError("A mode is not a batch. For a common one's, pass model.estimators_[mode].")
    batches = read_batches(record, keys)
    if len(batches.labels) < 2 or not len(batches.failures.unit):
        raise ValueError(f"Alarms need failures, and at least two values of {names} to compare.")
    for name, values in batches.labels.items():
        for message in respellings(name, values.dropna().unique()):
            warn(message)
    return batches


def alarms_of(
    record: Record, keys: pd.DataFrame, names: list[Hashable], false_alarm: float = 0.05
) -> pd.DataFrame:
    """The same by columns of ``keys``, which has a row for each row of the training table."""
    return next(alarms_by_mode(record, keys[names], [None], false_alarm))[1]


def alarms_by_mode(
    record: Record, keys: pd.DataFrame, codes: Sequence[int | None], false_alarm: float
) -> Iterator[tuple[int | None, pd.DataFrame]]:
    """The same for the failures of each of some modes, which share a life; or for None, of all."""
    batches = _checked_batches(record, keys)
    with np.errstate(all="ignore"), one_blas_thread():
        cells, expected_of_unit = _cells(record, batches)
    # A life of one mode also has its share of the failures without any.
    is_whole = len(record.training.mode_codes) == 1
    for code in codes:
        chosen = (batches.failures.mode == code) | (code is None or is_whole)
        failures = Failures(*(column[chosen] for column in batches.failures))
        failing = batches.count[failures.unit]
        observed = np.bincount(cells.of_failure[chosen], failing, len(cells.batch))
        share = observed.sum() / cells.observed.sum()
        of_mode = cells._replace(observed=observed, expected=share * cells.expected)
        with np.errstate(all="ignore"), one_blas_thread():
            columns = _test_batches(
                record, batches._replace(failures=failures), of_mode, expected_of_unit, false_alarm
            )
        if clash := [name for name in keys.columns if name in columns]:
            raise ValueError(f"by={clash} is also a column of the result. Copy it to another name.")
        yield code, batches.labels.assign(**columns)


def _test_batches(
    record: Record, batches: Batches, cells: _Cells, expected_of_unit: Floats, false_alarm: float
) -> dict[str, Floats | Ints | Bools]:
    """Test each batch, set aside those that raise an alarm, and test the rest again."""
    size = len(batches.labels)
    observed = np.bincount(cells.batch, cells.observed, size)
    by_curve = np.bincount(cells.batch, cells.expected, size)
    watched = by_curve > 0
    clustering = _clustering(record)
    events = observed / clustering
    dispersion = np.ones(size)
    if record.training.repair is not None:
        dispersion = _frailty_dispersion(batches, expected_of_unit, clustering)
    typical = float(np.average(dispersion, weights=by_curve))
    sound = np.ones(size, dtype=bool)
    while True:
        rest = _against_the_rest(cells, sound, clustering)
        p_value = np.where(watched, _p_values(events, rest, dispersion, typical), np.nan)
        threshold = 1 - (1 - false_alarm) ** (1 / max((sound & watched).sum(), 1))
        raised = sound & (p_value < threshold)
        if not raised.any() or not (sound & watched & ~raised).any():
            break
        sound &= ~raised
    lower, upper = (_ratio_bound(events, rest, dispersion, typical, q) for q in (0.025, 0.975))
    expected = rest.odds * rest.others * clustering
    return {
        "units": batches.sizes.astype(np.int64),
        "observed": observed if (observed % 1).any() else observed.astype(np.int64),
        "expected": expected * watched,
        "ratio": np.where(watched, observed / expected, np.nan),
        "lower": np.where(watched, lower * (observed > 0), np.nan),
        "upper": np.where(watched, upper, np.nan),
        "p_value": p_value,
        "alarm": ~sound,
    }
