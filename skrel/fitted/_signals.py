"""The stage of a fit that learns the signals' term, and what a fitted model says of it."""

from collections.abc import Hashable, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from skrel._blas import one_blas_thread
from skrel._progress import progress_bar
from skrel.data._labels import as_labels
from skrel.exceptions import DataWarning
from skrel.fitted._record import Record
from skrel.fitted._recurrences import recurrences
from skrel.fitted._training import Training, telling
from skrel.fitted._warnings import FitWarning
from skrel.forecast._reader import Rows
from skrel.lifetime._paths import SurvivalData
from skrel.models._model import Arguments
from skrel.signals._coding import Coding, Memory, read_signals, remember
from skrel.signals._fit import Spells, distinct_codes, fit_risk
from skrel.signals._health import LEVEL_STEP
from skrel.signals._reading import Readings, by_frame_row
from skrel.signals._record import Risk, Signals

#: With this share of the time at risk, units without any reading have a level of their own.
_MANY_UNREAD = 0.05


def _lives(training: Training) -> SurvivalData:
    """The time at risk and the failures, weighted for those that the records miss."""
    if training.repair is None:
        lives = telling(training.unit_lives(episodes=True))
    else:
        records = recurrences(training, training.rows, episodes=True)
        lives = records.counted(records.rows.table.failed.astype(float))
    return training.on_record(lives)[0]


def learn_signals(
    training: Training,
    seed: int,
    each: Sequence[Arguments],
    mode_codes: Sequence[tuple[int, ...]] = ((),),
) -> tuple[Training, list[FitWarning]]:
    """The training rows with their levels of risk. ``each`` has the arguments of each life."""
    labels = tuple(dict.fromkeys(s for of_life in each for s in as_labels(of_life.get("signals"))))
    if not labels:
        return training, []
    if both := [label for label in labels if label in training.layout.reserved]:
        raise ValueError(
            f"{both} is in both covariates and signals. A covariate's future is known, and a "
            "signal's is not: choose one."
        )
    with progress_bar(False, f"Signals {list(labels)}"):
        return _learn(training, seed, labels, each, mode_codes)


def _learn(
    training: Training,
    seed: int,
    labels: tuple[Hashable, ...],
    each: Sequence[Arguments],
    mode_codes: Sequence[tuple[int, ...]],
) -> tuple[Training, list[FitWarning]]:
    rows = training.rows
    table = rows.table
    values = read_signals(rows.frame, labels)[table.row]
    blank = Memory.blank(int(table.last.sum()), len(labels))
    memory = remember(table, values, blank, table.entry)
    values = memory.value
    coding = Coding.learn(table, values, rows.group, len(training.groups))
    row, start = coding.spells(table, memory.rose)
    of_spells = coding.codes(values[row], memory.rose[row], start, rows.group[row])
    spells = Spells(row, start, *distinct_codes(of_spells))
    unread = np.isnan(values).all(axis=1)
    # The lives are first cut by pattern, as they later are by level.
    patterns = by_frame_row(table, len(rows.frame), row, start, spells.pattern[:, None], unread)
    coded = replace(training, rows=rows._replace(health=patterns))
    ago = np.nan_to_num(((rows.clock.now or np.nan) - table.day) / (rows.clock.unit_days or np.nan))
    risks: list[Risk | None] = []
    for part, (arguments, codes) in enumerate(zip(each, mode_codes, strict=True)):
        if not (of_life := as_labels(arguments.get("signals"))):
            risks.append(None)
            continue
        with np.errstate(all="ignore"), one_blas_thread():
            risk = fit_risk(
                _lives(replace(coded, mode_codes=codes)),
                table,
                rows.group,
                ago,
                spells,
                coding,
                np.array([label in of_life for label in labels]),
                n_groups=len(training.groups),
                drifts=bool(arguments["drift"]),
                rng=np.random.default_rng([seed, 25, part]),
            )
        risks.append(risk)
    exposure = table.count * (table.exit - table.entry)
    knows_unread = bool(exposure @ unread > _MANY_UNREAD * exposure.sum())
    last = Memory(memory.value[table.last], memory.rose[table.last])
    signals = Signals(labels, coding, tuple(risks), last, knows_unread)
    nobody = np.zeros(len(table), dtype=bool)
    readings = Readings(signals, table, values, memory.rose, strangers=nobody, unmet=nobody)
    rows = rows._replace(health=readings.health(rows.group, len(rows.frame)))
    return replace(training, rows=rows, signals=signals), _warnings(readings)


def reasons(record: Record, rows: Rows) -> pd.DataFrame:
    """For each unit, the ``signal`` that raises its hazard most, and the ``hazard_ratio`` of all.

    With modes, each life counts by its share of the failures so far. The table has the positions
    of the units' last rows as its index.
    """
    training = record.training
    readings = training.readings(rows, fleet=rows is not training.rows)
    last = np.flatnonzero(rows.table.last)
    by_life = readings.by_signal(last, rows.table.exit[last], rows.group)
    ratio, excess = np.zeros(len(last)), np.zeros((len(last), len(readings.signals.labels)))
    modes = training.reader.modes
    lives = [part.training for part in record.fits.values()]
    failures = np.array(
        [
            1.0 if modes is None else modes.counts[list(life.mode_codes)].sum() + 0.5
            for life in lives
        ]
    )
    for life, share in zip(lives, failures / failures.sum(), strict=True):
        if life.risk is None:
            ratio += share
            continue
        scale, parts = life.risk.scale, by_life[life.part]
        multiplier = scale.multipliers[scale.level(parts, rows.group[last])]
        ratio += share * multiplier
        raised = np.maximum(parts, 0.0)
        weight = share * np.maximum(multiplier - 1, 0.0) / (raised.sum(axis=1) + 1e-300)
        excess += weight[:, None] * raised
    labels = pd.Series([*readings.signals.labels, None], dtype=object)
    is_raised = (np.log(ratio) > LEVEL_STEP / 2) & excess.any(axis=1)
    signal = labels.iloc[np.where(is_raised, excess.argmax(axis=1), -1)]
    assert rows.health is not None
    unread = rows.health.unread[rows.table.row[last]]
    table = pd.DataFrame({"signal": signal.array, "hazard_ratio": np.where(unread, np.nan, ratio)})
    return table.set_axis(pd.Index(rows.table.row[last]))


def signal_findings(training: Training) -> str:
    """The most that each signal alone multiplies the hazard by, in a typical group."""
    if training.signals is None or training.risk is None:
        return ""
    coding, effects = training.signals.coding, training.risk.scale.effects
    words = []
    for signal, label in enumerate(training.signals.labels):
        bins = np.arange(np.isfinite(coding.edges[signal]).sum() + 1)
        draws = [effects.alone(coding, signal, bins, -1, risen=risen) for risen in (False, True)]
        highest = float(f"{np.exp(np.median(draws, axis=2).max()):.2g}")
        finding = f"up to {highest:,g} times the hazard" if highest > 1 else "no rise in the hazard"
        words.append(f"{label}: {finding if effects.coef[signal].any() else 'no effect'}")
    return "; ".join(words)


def _warnings(readings: Readings) -> list[FitWarning]:
    labels, table = readings.signals.labels, readings.table
    messages = []
    if empty := [labels[k] for k in np.flatnonzero(np.isnan(readings.values).all(axis=0))]:
        messages.append(
            f"The signal {empty} has no value by the freeze date, so it has no effect. Check its "
            "readings, or leave it out of signals."
        )
    if table.first.all() and len(empty) < len(labels):
        messages.append(
            "Every unit has one row, so its signals are taken to have held since it entered. If "
            "they are its latest values, they give its outcome away and the forecast is wrong: "
            "make the table with skrel.io.join_readings. If they never change, use covariates=."
        )
    return [(message, DataWarning) for message in messages]
