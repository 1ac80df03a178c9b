"""Forecasts from the drift of a model that skrel 0.1.0 fitted and saved.

In period t, group g's hazard is multiplied by exp(c_g + f + u_g + e_t) v_gt. The AR(1) terms f,
for the fleet, and u_g are stationary and step every ``_KNOT`` periods, and c_g is
the unknown distance from the fitted curve to their long-run level. The independent effects are
e_t, normal, and v_gt, gamma with mean 1 and variance group_shock^2 + clumping / failures expected.
"""

from typing import NamedTuple

import numpy as np

from skrel._typing import Floats, Ints, Picks
from skrel.drift._futures import Futures
from skrel.lifetime._calendar import Calendar
from skrel.lifetime._hazard_model import ByDraw
from skrel.lifetime._paths import Paths

_KNOT = 4
_STEPS = np.array([1] * 104 + [_KNOT] * 130)


class _Hyperparameters(NamedTuple):
    """Under their names in ``drift_``."""

    fleet_lasting: Floats
    fleet_half_life: Floats
    fleet_shock: Floats
    group_lasting: Floats
    group_half_life: Floats
    group_shock: Floats
    clumping: Floats


class FirstDrift(NamedTuple):
    """``edges`` bound equal periods, in which half-lives are counted.

    ``sizes`` is shaped (size, draw). ``fleet_now`` (draw) and ``group_now`` (group, draw) are f and
    u at the freeze, ``levels`` (group, draw) is c, and ``expected`` is each group's failures a
    period then. ``fleet_path`` (3, period) and ``group_path`` (3, group, period) are the 5%, 50%
    and 95% points of f + e and of c + f + e + u.
    """

    edges: Floats
    sizes: Floats
    fleet_now: Floats
    group_now: Floats
    levels: Floats
    expected: Floats
    fleet_path: Floats
    group_path: Floats

    @property
    def converged(self) -> bool:
        """These fits recorded no check of the drift."""
        return True

    def named_sds(self, unit_days: float) -> dict[str, Floats]:
        """The rows of ``drift_``, with half-lives in units of ``unit_days``."""
        period = (self.edges[1] - self.edges[0]) / unit_days
        named = _Hyperparameters(*self.sizes)._asdict()
        return {k: v * period if k.endswith("half_life") else v for k, v in named.items()}

    def findings(self) -> list[str]:
        """None: this model of drift has no season and no spans of production."""
        return []

    def path(self, group: int | None) -> Floats:
        """The 5%, 50% and 95% points of each period's log multiplier."""
        return self.fleet_path if group is None else self.group_path[:, group]


class _FirstFutures(Futures):
    def __init__(self, drift: FirstDrift, n_groups: int, seed: int) -> None:
        edges = drift.edges[-1] + (drift.edges[1] - drift.edges[0]) * np.append(0, _STEPS.cumsum())
        super().__init__(edges, n_groups, len(drift.fleet_now))
        self._sizes = _Hyperparameters(*drift.sizes)
        self._seed = seed
        unseen = n_groups - len(drift.expected)
        self._expected = np.append(drift.expected, np.full(unseen, np.median(drift.expected)))
        fresh = np.random.default_rng([seed, 2]).normal(size=(unseen, len(drift.fleet_now)))
        self._fleet = drift.fleet_now
        self._levels = np.vstack([drift.levels, np.tile(drift.levels.mean(axis=0), (unseen, 1))])
        self._groups = np.vstack([drift.group_now, self._sizes.group_lasting * fresh])

    def _step(self, step: int) -> Floats:
        sizes, groups = self._sizes, self._groups
        if step == len(_STEPS):
            variance = sizes.fleet_lasting**2 + sizes.fleet_shock**2 + sizes.group_lasting**2
            return np.asarray(np.exp(self._levels + variance / 2))
        levels, shocks = (np.random.default_rng([self._seed, 3, step, k]) for k in range(2))
        noise = levels.normal(size=(len(groups) + 2, groups.shape[1]))
        if _STEPS[:step].sum() % _KNOT == 0:
            rho = 0.5 ** (_KNOT / sizes.fleet_half_life)
            self._fleet = rho * self._fleet + sizes.fleet_lasting * np.sqrt(1 - rho**2) * noise[0]
            rho = 0.5 ** (_KNOT / sizes.group_half_life)
            self._groups = rho * groups + sizes.group_lasting * np.sqrt(1 - rho**2) * noise[2:]
        variance = sizes.fleet_shock**2 / _STEPS[step]
        shock = np.sqrt(variance) * noise[1] + (sizes.fleet_shock**2 - variance) / 2
        shape = _STEPS[step] / (sizes.group_shock**2 + sizes.clumping / self._expected[:, None])
        lasting = self._levels + self._fleet + self._groups
        return np.asarray(np.exp(lasting + shock) * shocks.gamma(shape) / shape)


class FirstMultiplier:
    """See :class:`Multiplier`. The past is at its median."""

    def __init__(self, drift: FirstDrift, n_groups: int, seed: int) -> None:
        self._futures = _FirstFutures(drift, n_groups, seed)
        self._n_past = len(drift.edges)
        self.calendar = Calendar(np.r_[-np.inf, drift.edges[:-1], self._futures.edges, np.inf])
        self.cohorts: Floats | None = None
        unseen = np.tile(drift.fleet_path[1], (n_groups - len(drift.expected), 1))
        self._past = np.exp(np.pad(np.vstack([drift.group_path[1], unseen]), ((0, 0), (1, 0))))

    def of(
        self, paths: Paths, unit: Ints, episode: Ints, period: Ints, draw: Ints | None
    ) -> ByDraw:
        """See :class:`Multiplier`."""
        group = paths.group[unit]
        gone = period < self._n_past
        step = np.maximum(period - self._n_past, 0)
        past = self._past[group[gone], period[gone]]
        future = self._futures.upto(step.max(initial=0) + 1)

        def evaluate(draws: Picks) -> Floats:
            values = (
                future[..., draws][group, step] if draw is None else future[group, step, draw, None]
            )
            values[gone] = past[:, None]
            return values

        return evaluate
