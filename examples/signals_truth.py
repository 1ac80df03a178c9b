"""A simulated fleet whose readings go bad at random, day by day, with each unit's true future.

A unit is sound until it starts to wear, and wears until it is failing. Its "errors" rise at each
step, and now and then while it is failing. "heat" runs high in some units, and bears on the mode
"fan" alone. "noise" bears on nothing.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

START = pd.Timestamp("2024-01-01")
#: The daily probabilities of the next step, from sound, worn and failing; and the hazard ratios.
STEPS = np.array([1 / 1200, 1 / 120, 0.0])
RATIOS = np.array([1.0, 8.0, 60.0])
DAILY_HAZARD = 1e-4
GROUPS = {"a": 0.7, "b": 1.0, "c": 1.5}
FAN_HAZARD, HOT_RATIO = 1e-4, 10.0


class SignalFleet(NamedTuple):
    """``table`` and ``readings`` run to the last day. ``state`` is shaped (day, unit)."""

    table: pd.DataFrame
    readings: pd.DataFrame
    state: np.ndarray
    hazard: np.ndarray

    def probability(self, day: int, horizon: int) -> np.ndarray:
        """Each unit's true probability of failing within a horizon, in a fleet without fans."""
        survives = np.ones((len(self.hazard), 3))
        for _ in range(horizon):
            survives = survives * (1 - STEPS) + np.roll(survives, -1, axis=1) * STEPS
            survives *= np.exp(-self.hazard[:, None] * RATIOS)
        return 1 - survives[np.arange(len(survives)), self.state[day]]


def simulate(
    n_units: int,
    n_days: int,
    seed: int,
    *,
    fans: bool = False,
    repeats: bool = False,
    mean_delay: float = 0.0,
) -> SignalFleet:
    """Units enter over the first third of the days. A repair leaves a unit as it was."""
    rng = np.random.default_rng(seed)
    group = rng.choice(list(GROUPS), n_units)
    hazard = DAILY_HAZARD * pd.Series(GROUPS)[group].to_numpy()
    entered = rng.integers(n_days // 3, size=n_units)
    hot = rng.random(n_units) < 0.1
    state, errors = np.zeros((2, n_units), dtype=int)
    working = np.ones(n_units, dtype=bool)
    states, readings, failures = [], [], []
    for day in range(n_days + 1):
        running = working & (entered < day)
        disk = running & (rng.random(n_units) < -np.expm1(-hazard * RATIOS[state]))
        fan = running & fans & (rng.random(n_units) < FAN_HAZARD * HOT_RATIO**hot)
        failures += [
            (unit, day, "disk" if disk[unit] else "fan") for unit in np.flatnonzero(disk | fan)
        ]
        working &= ~(disk | fan) | repeats
        steps = running & (rng.random(n_units) < STEPS[state])
        rises = steps | running & (state == 2) & (rng.random(n_units) < 0.03)
        state = state + steps
        errors = errors + rises * np.where(state == 2, 20, 1)
        states.append(state)
        # The noise is read on days of its own, since when a unit is read would be a signal too.
        routine = (entered == day) | running & (rng.random(n_units) < 0.01)
        read = np.flatnonzero(working & (rises | routine))
        noise = np.where(routine[read], rng.normal(size=len(read)), np.nan)
        values = errors[read], 30 + 25 * hot[read], noise
        readings.append(np.column_stack([read, np.full(len(read), day), *values]))
    readings = pd.DataFrame(
        np.vstack(readings), columns=["unit", "date", "errors", "heat", "noise"]
    )
    readings = readings.assign(unit=readings["unit"].astype(int), date=_dates(readings["date"]))

    ends = [*failures, *((unit, n_days, None) for unit in np.flatnonzero(working))]
    unit, day, mode = map(np.array, zip(*sorted(ends, key=lambda end: end[:2]), strict=True))
    began = np.where(np.diff(unit, prepend=-1) != 0, entered[unit], np.roll(day, 1))
    table = pd.DataFrame({"unit": unit, "group": group[unit], "event": pd.notna(mode).astype(int)})
    table = table.assign(entry=began - entered[unit], duration=day - entered[unit])
    table = table.assign(entry_date=_dates(began), exit_date=_dates(day))
    if fans:
        table["mode"] = mode
    if mean_delay:
        reported = _dates(day + np.round(rng.exponential(mean_delay, len(day))))
        table["report_date"] = pd.Series(reported).where(table["event"] == 1)
    return SignalFleet(table, readings, np.array(states), hazard)


def _dates(days: object) -> pd.DatetimeIndex:
    return START + pd.to_timedelta(np.asarray(days), unit="D")
