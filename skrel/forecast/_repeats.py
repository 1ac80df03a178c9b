"""A forecast of all the failures of repairable units."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy.special import gammaincinv

from skrel import _arguments as check
from skrel._typing import Floats, Ints, Picks
from skrel.forecast import _units
from skrel.forecast._chances import Chances
from skrel.forecast._counts import MOST_TRANSFORMS, Counter, from_samples
from skrel.forecast._distribution import CountDistribution
from skrel.forecast._draws import over_draws
from skrel.forecast._events import Failures, Value
from skrel.forecast._fleet import Fleet
from skrel.forecast._negative_binomial import mixed_counts
from skrel.forecast._outlook import Outlook
from skrel.forecast._process import Cumulants, Process, RepairSimulator
from skrel.forecast._request import Request, Windows
from skrel.lifetime._blocks import merge_rows
from skrel.lifetime._life import ByDraw, Life

_SHAPES, _SHARES = np.geomspace(0.02, 1e8, 200), 400


@dataclass(frozen=True, kw_only=True)
class RepairCounter(Counter):
    """Of ``chances`` it uses the windows alone."""

    request: "RepairRequest"

    def __call__(self, fleet: Fleet) -> list[CountDistribution]:
        request, times, cumulative = self.request, self.chances.times, self.chances.cumulative
        if self.method == "simulation" or not request.exact_means:
            samples = request.totals(request.simulate(fleet, times), cumulative)
            exposed = np.tile(self.chances.countable(fleet), request.n_parts)
            return from_samples(samples, np.where(exposed, np.inf, 0))
        weights = request.weights.reshape(request.n_parts, -1, *request.weights.shape[1:])
        sums = self.cumulants(fleet, weights.sum(axis=1))
        pooling = sums.size / 3 * self.n_cells > MOST_TRANSFORMS / 4
        with np.errstate(all="ignore"):
            return [mixed_counts(row, pooling=pooling) for part in sums for row in part]

    def cumulants(self, fleet: Fleet, weights: Floats) -> Floats:
        """Those of all processes, shaped (part, window, 3, draw), for weights of each part."""
        times, cumulative = self.chances.times, self.chances.cumulative
        sums = np.zeros((len(weights), len(times), 3, weights.shape[-1]))
        for process, weight in zip(self.request.processes, weights.swapaxes(0, 1), strict=True):
            own = self._sums(Cumulants(process.life, times, cumulative, process=process), fleet)
            sums += own * weight[:, None, None] ** np.arange(1, 4)[:, None]
        return sums

    def _sums(self, cumulants: Cumulants, fleet: Fleet) -> Floats:
        """Shaped (window, 3, draw)."""
        fleet = cumulants.process.view(fleet).until(cumulants.times[-1]).merged()[0]
        sums = np.zeros((3 * len(cumulants.times), cumulants.life.n_draws))

        def add(cohorts: Fleet, values: Floats, draws: Ints) -> None:
            sums[: values.shape[1], draws] = np.tensordot(cohorts.count, values, 1)

        if len(fleet):
            list(over_draws(cumulants, fleet, add, self.n_cells, self.n_threads))
        found = np.maximum(sums, 0.0).reshape(3, len(cumulants.times), -1)
        if (own := cumulants.process.follow_ups) is not None and len(fleet):
            # Failures then come in chains, whose length is about geometric.
            gain = (cumulants.times - cumulants.starts) * np.median(fleet.use_rate)
            more = own.size(gain)[:, None] - 1
            found[1:] += [2 * more * found[0], 3 * more * (found[1] + more * found[0])]
        return found.swapaxes(0, 1)

    def log_probability(self, fleet: Fleet, window: int, count: CountDistribution, k: int) -> float:
        """log P(Y = k), with a floor where the distribution is not known so finely."""
        return float(np.log(max(float(count.pmf(k)), 1e-10)))


@dataclass(frozen=True, kw_only=True)
class RepairRequest(Request):
    """Mode m has ``weights[m, p]`` (draw) failures for each one of ``processes[p]``."""

    processes: tuple[Process, ...]
    weights: Floats

    repeats = True

    @property
    def exact_means(self) -> bool:
        return not any(process.renews for process in self.processes)

    def with_life(self, life: Life) -> Request:
        process = self.processes[0]._replace(
            life=life, renews=False, follow_ups=None, variance=None
        )
        weights = np.ones((1, 1, life.n_draws))
        return replace(self, outlook=Outlook(life), processes=(process,), weights=weights)

    def counter(self, windows: Windows, method: str = "exact", count: str = "failures") -> Counter:
        self.counted(count)
        method = check.choice("method", method, ("exact", "simulation"))
        return self._counter(windows.times, windows.cumulative, method)

    def _counter(
        self, times: Floats, cumulative: bool = True, method: str = "exact"
    ) -> RepairCounter:
        chances = Chances(self.life, times, cumulative)
        return RepairCounter(chances, method, self.seed, self.n_threads, self.n_cells, request=self)

    def counts(
        self, windows: Windows, method: str, count: str, renew: bool
    ) -> Callable[[Fleet], list[CountDistribution]]:
        """Every failure is counted, whether or not it is put right by a replacement."""
        check.flag("replace", renew)
        return self.counter(windows, method, count)

    def _simulators(self, times: Floats, value: Value | None) -> list[RepairSimulator]:
        return [
            RepairSimulator(
                Outlook(own.life),
                times,
                value,
                False,
                False,
                None,
                self.seed + k,
                self.n_threads,
                process=own,
                weights=self.weights[:, k],
            )
            for k, own in enumerate(self.processes)
        ]

    def simulate(
        self,
        fleet: Fleet,
        times: Floats,
        count: str = "failures",
        *,
        renew: bool = False,
        value: Value | None = None,
        size: int | None = None,
    ) -> Floats:
        self.counted(count)
        runs = [(own, own.process.view(fleet)) for own in self._simulators(times, value)]
        size = size or min(own.plan(units.merged()[0])[0] for own, units in runs)
        return np.sum([replace(own, size=size)(units) for own, units in runs], axis=0)

    def mean_counts(self, fleet: Fleet, times: Floats, size: int | None) -> Floats:
        """The mean failures of each mode between successive times."""
        if not self.exact_means:
            return self.simulate(fleet, times, size=size).mean(axis=-1)
        return self._counter(times, False).cumulants(fleet, self.weights)[:, :, 0].mean(axis=-1)

    def time_to_count(
        self, fleet: Fleet, k: int, levels: list[float], count: str, scale: float, part: int
    ) -> Floats:
        def reached(times: Floats) -> Floats:
            own = self._counter(times)(fleet)[part * len(times) :]
            return np.array([count.sf(k - 1) for count in own[: len(times)]])

        highest, last = max(level for level in levels if level < 1), scale / 100
        while last < 1000 * scale and reached(np.array([last]))[0] < highest:
            last *= 3
        times = last * np.geomspace(1e-4, 1, 41)
        chance = reached(times)
        lowest = min(level for level in levels if level > 0)
        ends = np.clip(np.searchsorted(chance, [lowest, highest]) + np.array([-2, 1]), 0, 40)
        times = np.geomspace(times[ends[0]], times[ends[1]], 48)
        found = np.interp(levels, np.append(0, reached(times)), np.append(0, times), right=np.inf)
        return np.where(np.equal(levels, 0), 0.0, np.where(np.equal(levels, 1), np.inf, found))

    def unit_chances(self, fleet: Fleet, times: Floats, levels: list[float], draws: Ints) -> Floats:
        """The interval holds the doubt about each unit's frailty too."""
        views = [process.view(fleet) for process in self.processes]
        example, inverse = merge_rows(*(c for view in views for c in (*view.traits(), view.age)))
        n_draws, size = self.life.n_draws, len(times)
        weights, rng = self.weights.sum(axis=0), np.random.default_rng([self.seed, 10])
        shares = rng.integers(_SHARES, size=(len(views), n_draws))

        def prepare(units: Ints) -> ByDraw:
            own = [
                (p, view.take(example[units]))
                for p, view in zip(self.processes, views, strict=True)
            ]
            ahead = [(p.ahead(view, times), p.followed(view, times)) for p, view in own]

            def evaluate(draws: Picks) -> Floats:
                values = np.zeros((len(units), 3 * size, len(shares[0, draws])))
                for k, (one, (chain, pending, raised)) in enumerate(ahead):
                    total, shape, rate = np.split(one(draws), [-2, -1], axis=1)
                    odds = total / rate * weights[k, draws]
                    frailty = _gamma_quantile(shape, shares[k, draws]) if levels else shape
                    values += np.hstack(
                        [
                            shape * np.log1p(odds) + raised,
                            odds * frailty + raised,
                            shape * odds * chain + pending * weights[k, draws],
                        ]
                    )
                values[:, : 2 * size] = -np.expm1(-values[:, : 2 * size])
                return values

            return evaluate

        summary = _units.summarize(
            prepare, (len(example), 3 * size), draws, levels, self.n_threads
        )[inverse]
        chance, bounds, expected = (
            summary[:, :size, :1],
            summary[:, size : 2 * size, 1:],
            summary[:, 2 * size :, :1],
        )
        if levels and not self.exact_means:
            expected = self._simulated_means(fleet, times)[..., None]
        return np.concatenate([chance, bounds, expected], axis=-1)

    def _simulated_means(self, fleet: Fleet, times: Floats) -> Floats:
        """Each unit's mean count, from the very simulations that the fleet's forecast makes."""
        runs = [(own, *own.process.view(fleet).merged()) for own in self._simulators(times, None)]
        size = min(own.plan(cohorts)[0] for own, cohorts, _ in runs)
        means = np.zeros((len(fleet), len(times)))

        def tally(cohorts: Fleet, failures: Failures, *_: object) -> Floats:
            slot = failures.cohort * len(times) + np.searchsorted(times, failures.time)
            return np.bincount(slot, minlength=len(cohorts) * len(times)).reshape(len(cohorts), -1)

        for own, cohorts, inverse in runs if len(fleet) else ():
            total = sum(
                replace(own, size=size).batches(cohorts, tally),
                np.zeros((len(cohorts), len(times))),
            )
            means = (
                means
                + (total.cumsum(axis=1) / size / np.maximum(cohorts.count, 1)[:, None])[inverse]
            )
        return np.asarray(means)


@cache
def _gamma_table() -> Floats:
    return np.log(
        gammaincinv(_SHAPES[:, None], (np.arange(_SHARES) + 0.5) / _SHARES) / _SHAPES[:, None]
        + 1e-300
    )


def _gamma_quantile(shape: Floats, share: Ints) -> Floats:
    """The gamma's quantile numbered ``share``, by interpolation in the shape."""
    place = np.interp(np.log(shape), np.log(_SHAPES), np.arange(len(_SHAPES)))
    below, table = np.minimum(place.astype(np.int64), len(_SHAPES) - 2), _gamma_table()
    lower, upper = table[below, share], table[below + 1, share]
    return np.asarray(shape * np.exp(lower + (place - below) * (upper - lower)))
