"""Simulated repairable fleets, failure by failure, with code that skrel does not share."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import pandas as pd

NOW = pd.Timestamp("2025-01-01")


@dataclass
class Repairs:
    """``units`` have their ages now, and ``failures`` all that they have had and will have."""

    units: pd.DataFrame
    failures: pd.DataFrame

    @classmethod
    def simulate(
        cls,
        size: int,
        seed: int,
        *,
        shape: float = 1.5,
        scale: float | np.ndarray = 400.0,
        variance: float = 0.5,
        renewal: bool = False,
        oldest: int = 1000,
        watched: float = np.inf,
        ahead: float = 400.0,
        follow_up: float = 0.0,
    ) -> Self:
        """A power law with gamma frailties. Units are ``watched`` for so many days, at most.

        A failure brings another, three days later on average, with the chance ``follow_up``.
        """
        rng = np.random.default_rng(seed)
        now = rng.integers(oldest // 10, oldest + 1, size).astype(float)
        frailty = rng.gamma(1 / variance, variance, size) if variance else np.ones(size)
        units = pd.DataFrame(
            {"now": now, "since": np.maximum(now - watched, 0), "frailty": frailty}
        )
        own, age, found = np.arange(size), np.zeros(size), []
        scale = np.broadcast_to(scale, size)
        while len(own):
            gain = rng.exponential(size=len(own)) / (frailty[own] + 1e-12)
            before = 0 if renewal else (age / scale[own]) ** shape
            age = age * renewal + scale[own] * (before + gain) ** (1 / shape)
            own, age = own[age <= now[own] + ahead], age[age <= now[own] + ahead]
            found.append(pd.DataFrame({"unit": own, "age": age, "time": age - now[own]}))
        last = pd.concat(found)
        while len(last := last[rng.random(len(last)) < follow_up]):
            wait = rng.exponential(3.0, len(last))
            found.append(last := last.assign(age=last["age"] + wait, time=last["time"] + wait))
        return cls(units, pd.concat(found, ignore_index=True))

    def episodes(self, later: float = 0.0) -> pd.DataFrame:
        """The table as it stands so many days from now."""
        since = self.units["since"].to_numpy()
        seen = self.failures[
            (self.failures["time"] <= later) & (self.failures["age"] > since[self.failures["unit"]])
        ]
        ends = pd.DataFrame(
            {"unit": self.units.index, "age": self.units["now"] + later, "time": later}
        )
        rows = pd.concat([seen.assign(event=1), ends.assign(event=0)]).sort_values(
            ["unit", "age"], ignore_index=True
        )
        entry = rows.groupby("unit")["age"].shift().fillna(pd.Series(since[rows["unit"]]))
        dates = NOW + pd.to_timedelta(rows["time"], "D")
        return rows[["unit", "event"]].assign(entry=entry, duration=rows["age"], exit_date=dates)

    def future(self, horizon: float) -> np.ndarray:
        """Each unit's failures within the horizon."""
        coming = self.failures[self.failures["time"].between(0, horizon, "right")]
        return np.bincount(coming["unit"], minlength=len(self.units))


def outages(folder: str) -> pd.DataFrame:
    """The episodes of the Los Alamos cluster nodes, from the folder of real fleets."""
    nodes = pd.read_csv(
        f"{folder}/lanl_nodes.csv.gz", parse_dates=["entry_date", "until"]
    ).set_index("unit")
    failures = pd.read_csv(f"{folder}/lanl_repairs.csv.gz").assign(event=1)
    last = nodes["entry"] + (nodes["until"] - nodes["entry_date"]).dt.days
    ends = nodes[["group"]].assign(age=last, date=nodes["until"], event=0).reset_index()
    rows = pd.concat([failures.assign(date=pd.to_datetime(failures["date"])), ends])
    rows = rows.sort_values(
        ["unit", "age", "event"], ascending=[True, True, False], ignore_index=True
    )
    entry = rows.groupby("unit")["age"].shift().fillna(rows["unit"].map(nodes["entry"]))
    rows = rows.assign(entry=entry, in_service=rows["date"] == rows["date"].max())
    return rows.rename(columns={"age": "duration", "date": "exit_date"})
