"""Work out a fleet's chances under every posterior draw, on as few cohorts as will do."""

from collections.abc import Callable, Iterator
from functools import partial

import numpy as np

from skrel._blas import one_blas_thread
from skrel._typing import Floats, Ints
from skrel.forecast._batches import Result, in_threads, slices
from skrel.forecast._chances import Chances
from skrel.forecast._cohorts import Condensed, Crowds
from skrel.forecast._fleet import Fleet
from skrel.forecast._skeleton import PILOT, Skeleton, find_skeleton
from skrel.lifetime._life import ByDraw

#: With drift or usage the draws differ by far more than this share, which a rule may be off by.
_ROUGH_SLACK = 1e-3
#: With fewer cohorts times windows than this, condensing them saves too little to be worth it.
_WORTH_CONDENSING = 1000
#: A forecast that would work out more chances than this uses skeletons. Rough ones cost more each.
_LARGE, _LARGE_IF_ROUGH = 6e7, 3e6
_LARGEST_PILOT = 6e7
_FIRST_DRAWS = 32
#: Skeletons by group pay for no more groups than these, with no more cohorts each.
_MOST_GROUPS, _MOST_COHORTS = 200, 30

#: Gets cohorts that stand for the fleet, their chances (cohort, window, draw), and the draws.
Work = Callable[[Fleet, Floats, Ints], Result]


def _defined(p: Floats) -> Floats:
    if np.isnan(p.sum()):
        raise FloatingPointError("A failure probability is undefined for some posterior draw.")
    return p


def _batches(draws: Ints, fleet: Fleet, chances: Chances) -> list[Ints]:
    width = max(len(fleet), 8) * chances.width
    return [draws[part] for part in slices(len(draws), width, smallest=4)]


def _pilot(chances: Chances, fleet: Fleet) -> Ints:
    """Evenly spaced draws, and those in which the oldest units fare worst beside the middling."""
    order, n_draws = np.argsort(fleet.age), chances.life.n_draws
    whole = Chances(chances.life, chances.times[-1:])
    with np.errstate(all="ignore"):
        middling, oldest = whole.of(fleet.take(order[[len(order) // 2, -1]]))(slice(None))[:, 0]
    extremes = [np.argsort(-own)[: PILOT // 8] for own in (oldest, oldest - middling)]
    return np.unique(np.append(np.linspace(0, n_draws - 1, PILOT * 7 // 8).astype(int), extremes))


def _enough(chances: Chances, n_cells: int) -> float:
    """The cohorts that make a cell's forecast a large one."""
    large = _LARGE_IF_ROUGH if chances.life.rough or chances.linear else _LARGE
    return large / n_cells / chances.width / chances.life.n_draws


def _skeleton(chances: Chances, fleet: Fleet, n_cells: int, n_threads: int) -> Skeleton | None:
    life, size, enough = (
        chances.life,
        len(chances.times) * chances.n_parts,
        _enough(chances, n_cells),
    )
    if len(fleet) < max(enough, 16) or life.n_draws < 3 * PILOT:
        return None
    crowds = Crowds(fleet, chances.grid, life, exact=len(fleet) < 100)
    draws = _pilot(chances, fleet)
    while True:
        cohorts = crowds.condense()
        if not enough <= len(cohorts.fleet) <= _LARGEST_PILOT / size / PILOT:
            return None
        batches = _batches(draws, cohorts.fleet, chances)
        p = _defined(np.dstack(list(in_threads(chances.of(cohorts.fleet), batches, n_threads))))
        if not len(
            faulty := cohorts.faults(p, _ROUGH_SLACK, linear=chances.linear, sums_only=True)[1]
        ):
            with one_blas_thread():
                used = cohorts.fleet.take(np.arange(cohorts.n_used))
                return find_skeleton(used, p[: cohorts.n_used], linear=chances.linear)
        crowds.refine(faulty)


def _skeleton_by_group(
    chances: Chances, fleet: Fleet, n_cells: int, n_threads: int
) -> Skeleton | None:
    """Each group's skeleton, side by side: the groups' draws are too unlike to share a pilot."""
    groups = np.unique(fleet.group)
    if not 1 < len(groups) <= _MOST_GROUPS or len(fleet) < _enough(chances, n_cells):
        return None
    parts = [fleet.take(np.flatnonzero(fleet.group == group)) for group in groups]
    found = [_skeleton(chances, part, n_cells * len(groups), n_threads) for part in parts]
    whole = [
        own or Skeleton(part, np.ones(len(part))) for own, part in zip(found, parts, strict=True)
    ]
    if not any(found) or sum(len(own.scale) for own in whole) > _MOST_COHORTS * len(groups):
        return None
    return Skeleton(
        Fleet.joined([own.fleet for own in whole]), np.hstack([own.scale for own in whole])
    )


def _by_crowds(
    chances: Chances, fleet: Fleet, work: Work[Result], n_threads: int
) -> Iterator[Result]:
    draws, few = np.arange(chances.life.n_draws), len(fleet) * chances.width < _WORTH_CONDENSING
    crowds = Crowds(fleet, chances.grid, chances.life, exact=few)
    slack = _ROUGH_SLACK if chances.life.rough or chances.linear else 0.0

    def batch(
        cohorts: Condensed, used: Fleet, of: ByDraw, draws: Ints
    ) -> tuple[list[Result], Ints, Ints]:
        p = _defined(of(draws))
        distrusted, faulty = cohorts.faults(p, slack, linear=chances.linear)
        p = p[: len(used), :, ~distrusted] if distrusted.any() else p[: len(used)]
        return [work(used, p, draws[~distrusted])] if p.size else [], draws[distrusted], faulty

    # A first few draws find most of the crowds that need refining, before the rest pay for it.
    waiting, draws = (draws[:0], draws) if few else (draws[_FIRST_DRAWS:], draws[:_FIRST_DRAWS])
    while len(draws):
        cohorts = crowds.condense()
        used = cohorts.fleet.take(np.arange(cohorts.n_used))
        own = partial(batch, cohorts, used, chances.of(cohorts.fleet))
        again, blamed = [], []
        for results, distrusted, faulty in in_threads(
            own, _batches(draws, cohorts.fleet, chances), n_threads
        ):
            yield from results
            again.append(distrusted)
            blamed.append(faulty)
        crowds.refine(np.unique(np.concatenate(blamed)))
        if not len(draws := np.concatenate(again)):
            waiting, draws = draws, waiting


def over_draws(
    chances: Chances, fleet: Fleet, work: Work[Result], n_cells: int, n_threads: int
) -> Iterator[Result]:
    """Call ``work`` on batches that hold each draw once. The fleet is one of ``n_cells``."""
    size = chances, fleet, n_cells, n_threads
    if (skeleton := _skeleton(*size) or _skeleton_by_group(*size)) is None:
        return _by_crowds(chances, fleet, work, n_threads)
    (cohorts, scale), of = skeleton, chances.of(skeleton.fleet)
    batches = _batches(np.arange(chances.life.n_draws), cohorts, chances)
    return in_threads(
        lambda draws: work(cohorts, _defined(of(draws)) * scale[:, None, None], draws),
        batches,
        n_threads,
    )
