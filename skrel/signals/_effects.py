"""What the signals' present codes do to the hazard.

    term[signal]   = value[bin] + rise[recency]
    log multiplier = f(t) / t x sum over signals of strength[group, signal] x term[signal]

where t is the sum of the terms, and f saturates it.

A signal's effect is made of three blocks: a jump and a slope on each side of its usual bin, a step
at each edge, and a step at each window of a rise. Each block has the prior
deviation with the most evidence, and is left out unless that plainly beats none. The groups'
strengths are then fitted about 1, with the spread that has the most evidence.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from skrel._typing import Bools, Floats, Ints
from skrel.lifetime._blocks import merge_rows, ranges
from skrel.lifetime._effects import episodes_of
from skrel.lifetime._paths import Pieces, SurvivalData, cut_at_days
from skrel.signals._coding import N_RECENCIES, N_RISES, Codes, Coding
from skrel.signals._cox import Laplace, Regression, saturation
from skrel.signals._health import levels_of, watched_pieces

#: The prior deviations that a block may have, and those of the groups' strengths.
_BLOCK_SDS = (0.0, 0.1, 0.3, 1.0, 3.0, 10.0)
_STRENGTH_SDS = (0.0, 0.07, 0.15, 0.3)
#: The bends that are tried, in turn, for as long as the evidence rises.
_BENDS = (0.0, 0.3, 0.6)
#: How far the mere lack of a reading may move the log hazard, as a prior deviation.
_MISSING_SD = 0.3
#: The log Bayes factor that a block needs. Pure noise reaches it about once in a hundred times.
_PLAIN_EVIDENCE = 2.0
#: Units are compared within their group, and one of so many bands of age and of the calendar.
_BANDS = 8
#: Covariates are only allowed for here, so they are rounded to this share of their deviation.
_COVARIATE_STEP = 0.5
#: Distinct draws of the effects. Each serves several posterior draws.
N_SETS = 64


class Cells(NamedTuple):
    """Time at risk and failures, by stratum, ``pattern`` of codes, and covariates."""

    group: Ints
    stratum: Ints
    pattern: Ints
    x: Floats
    exposure: Floats
    failures: Floats


def _inner_edges(values: Floats) -> Floats:
    return np.unique(np.quantile(values, np.arange(1, _BANDS) / _BANDS)) if len(values) else values


def _cut_at_ages(pieces: Pieces, edges: Floats) -> tuple[Pieces, Ints]:
    first = np.searchsorted(edges, pieces.lower, side="right")
    piece, band = ranges(first, np.maximum(np.searchsorted(edges, pieces.upper) - first, 0) + 1)
    parts = pieces.take(piece)
    lower = np.maximum(parts.lower, np.append(0.0, edges)[band])
    return parts._replace(
        lower=lower, upper=np.minimum(parts.upper, np.append(edges, np.inf)[band])
    ), band


def tally(lives: SurvivalData) -> Cells:
    """The cells of lives whose episodes have their patterns as ``health``.

    A failure in an interval is taken at its middle.
    """
    episodes = episodes_of(lives.paths)
    failed = np.flatnonzero(lives.failed)
    end = np.where(lives.failed, (lives.lower + lives.upper) / 2, lives.lower)
    pieces = watched_pieces(lives, lives.lower if lives.repeats else end)
    last = episodes.locate(failed, end[failed], ending=True)

    age_edges = _inner_edges(end[failed])
    pieces, band = _cut_at_ages(pieces, age_edges)
    period = np.zeros(len(band) + len(failed), dtype=np.int64)
    if np.isfinite(episodes.day[np.append(pieces.episode, last)]).all():
        days = episodes.day_at(last, end[failed])
        day_edges = _inner_edges(days)
        parts, period = cut_at_days(
            episodes, pieces._replace(owner=np.arange(len(band))), day_edges
        )
        pieces, band = parts._replace(owner=pieces.owner[parts.owner]), band[parts.owner]
        period = np.append(period, np.searchsorted(day_edges, days))
    band = np.append(band, np.searchsorted(age_edges, end[failed]))

    life, episode = np.append(pieces.owner, failed), np.append(pieces.episode, last)
    group = lives.paths.group[life]
    stratum = (group * _BANDS + band) * _BANDS + period
    scale = episodes.x.std(axis=0) + 1e-300
    x = np.round(episodes.x / scale / _COVARIATE_STEP) * _COVARIATE_STEP
    pattern = levels_of(episodes, 0)
    kind = merge_rows(pattern, *x.T)[1]
    example, cell = merge_rows(stratum * (kind.max() + 1) + kind[episode])
    time = np.append(pieces.upper - pieces.lower, np.zeros(len(failed)))
    exposure = np.bincount(cell, lives.count[life] * time)
    failures = np.bincount(cell, lives.count[life] * (np.arange(len(life)) >= len(pieces.owner)))
    episode = episode[example]
    return Cells(group[example], stratum[example], pattern[episode], x[episode], exposure, failures)


def _regression(cells: Cells, rows: Ints, design: sparse.csr_array, offset: Floats) -> Regression:
    """The regression on some cells, less the strata without a failure, which say nothing."""
    stratum = np.unique(cells.stratum[rows], return_inverse=True)[1]
    rows = rows[
        np.bincount(stratum, cells.failures[rows] * (cells.exposure[rows] > 0))[stratum] > 0
    ]
    stratum = np.unique(cells.stratum[rows], return_inverse=True)[1]
    failures = cells.failures[rows] * (cells.exposure[rows] > 0)
    return Regression(
        design[rows], cells.x[rows], offset[rows], stratum, cells.exposure[rows], failures
    )


def _width(coding: Coding) -> int:
    """A signal's coefficients: one for each bin, and then for each rise one for each recency."""
    return coding.n_bins + N_RISES * N_RECENCIES


def _indicators(coding: Coding, codes: Codes) -> sparse.csr_array:
    """The coefficients that add up to the log multiplier, shaped (pattern, coefficient)."""
    size, n_signals = codes.bin.shape
    rises = coding.n_bins + N_RECENCIES * np.arange(N_RISES) + codes.recency
    column = np.dstack([codes.bin, rises]) + _width(coding) * np.arange(n_signals)[:, None]
    # The usual bin and an old rise have no effect, and most codes are those.
    matters = np.dstack(
        [(codes.bin != coding.usual) & (codes.bin < coding.n_bins - 1), codes.recency > 0]
    )
    entries = np.ones(matters.sum()), (np.nonzero(matters)[0], column[matters])
    return sparse.csr_array(entries, (size, n_signals * _width(coding)))


def _blocks(coding: Coding, signal: int, n_coefs: int) -> list[Floats]:
    """A signal's blocks, each shaped (coefficient, z)."""
    n_edges, usual = np.isfinite(coding.edges[signal]).sum(), coding.usual[signal]
    bins, edges = np.arange(n_edges + 1)[:, None], np.arange(n_edges)
    steps = 1.0 * np.where(edges >= usual, bins > edges, bins <= edges)
    sides = [steps[:, edges >= usual], steps[:, edges < usual]]
    shapes = [f(side, axis=1) for side in sides if side.size for f in (np.max, np.mean)]
    recent = np.arange(N_RECENCIES)[:, None] > np.arange(N_RECENCIES - 1)
    parts = [
        (0, np.reshape(shapes, (len(shapes), n_edges + 1)).T),
        (0, steps),
        (coding.n_bins, np.kron(np.eye(N_RISES), recent)),
    ]
    blocks = []
    for offset, part in parts:
        start = signal * _width(coding) + offset
        blocks.append(np.pad(part, ((start, n_coefs - start - len(part)), (0, 0))))
    return blocks


def _root(blocks: list[Floats], sds: Floats) -> Floats:
    return np.hstack(
        [block[:, : block.shape[1] * (sd > 0)] * sd for block, sd in zip(blocks, sds, strict=True)]
    )


def _best_sds(regression: Regression, blocks: list[Floats], coef: Floats, sds: Floats) -> Floats:
    """Improve each block's deviation in turn, with the likelihood as a Gaussian about ``coef``.

    The last block, of the covariates, stays as it is.
    """
    score, information = regression.derivatives(coef)
    basis = np.hstack(blocks)
    pull, curvature = basis.T @ (score + information @ coef), basis.T @ information @ basis
    sizes = [block.shape[1] for block in blocks]

    def log_evidence(trial: Floats) -> float:
        scale = np.repeat(trial, sizes)
        used = np.flatnonzero(scale)
        precision = curvature[np.ix_(used, used)] + np.diag(scale[used] ** -2)
        fit = pull[used] @ np.linalg.solve(precision, pull[used]) / 2
        volume = np.linalg.slogdet(precision)[1] / 2 + np.log(scale[used]).sum()
        return float(fit - volume - _PLAIN_EVIDENCE * np.count_nonzero(trial))

    for block in [*range(len(blocks) - 1)] * 2:
        trials = np.tile(sds, (len(_BLOCK_SDS), 1))
        trials[:, block] = _BLOCK_SDS
        sds = max(trials, key=log_evidence)
    return sds


def _search(regression: Regression, blocks: list[Floats]) -> tuple[Regression, Floats, Laplace]:
    """The regression with its best bend, the root of its best prior, and its posterior."""
    if not len(regression.stratum):
        return regression, blocks[0][:, :0], regression.posterior(blocks[0][:, :0])
    sds = np.ones(len(blocks))
    root = _root(blocks, sds)
    best = regression, root, regression.posterior(root)
    most_evidence = -np.inf
    for bend in _BENDS:
        _, root, posterior = best
        bent = regression._replace(bend=bend)
        coef = root @ bent.posterior(root, posterior.mode).mode
        sds = _best_sds(bent, blocks, coef, sds)
        root = _root(blocks, sds)
        posterior = bent.posterior(root, np.linalg.lstsq(root, coef)[0])
        evidence = posterior.log_evidence - _PLAIN_EVIDENCE * (np.count_nonzero(sds) + (bend > 0))
        if evidence <= most_evidence:
            break
        best, most_evidence = (bent, root, posterior), evidence
    return best


class Effects(NamedTuple):
    """``coef`` (signal, coefficient) and ``strength`` (group, signal), with draws of their errors.

    ``missing`` (group, signal) is added for a value that is missing.
    The last row of each serves the groups that were not fitted.
    """

    coef: Floats
    bend: float
    strength: Floats
    coef_errors: Floats
    strength_errors: Floats
    missing: Floats

    def terms(self, coding: Coding, codes: Codes) -> Floats:
        """Each signal's term of the sum that saturates, shaped (spell, signal)."""
        signal = np.arange(len(self.coef))
        total = self.coef[signal, codes.bin]
        for rise in range(N_RISES):
            total += self.coef[
                signal, codes.recency[..., rise] + (coding.n_bins + N_RECENCIES * rise)
            ]
        return np.asarray(total)

    def saturated(self, terms: Floats) -> Floats:
        """Each signal's part in the log multiplier at a strength of 1."""
        return np.asarray(terms * saturation(terms.sum(axis=1), self.bend)[0][:, None])

    def by_signal(self, coding: Coding, codes: Codes) -> Floats:
        """The same, from codes."""
        return self.saturated(self.terms(coding, codes))

    def in_group(self, coding: Coding, parts: Floats, bins: Ints, group: Ints) -> Floats:
        """Those ``parts`` as they are in each spell's group."""
        group = np.minimum(group, len(self.strength) - 1)
        is_missing = bins == coding.n_bins - 1
        return np.asarray(parts * self.strength[group] + is_missing * self.missing[group])

    def alone(self, coding: Coding, signal: int, bins: Ints, group: int, *, risen: bool) -> Floats:
        """Draws (bin, set) of the log multiplier, where only one signal is not as usual."""
        draws = self.coef[signal, :, None] + self.coef_errors[signal]
        total = draws[bins] + risen * draws[coding.n_bins + N_RECENCIES - 1]
        strength = self.strength[group, signal] + self.strength_errors[group, signal]
        return np.asarray(strength * self.saturated(total.reshape(-1, 1)).reshape(total.shape))

    def errors(self, coding: Coding, codes: Codes, mix: sparse.csr_array) -> Floats:
        """Those of the mean log multiplier of each ``mix`` of patterns: (group, mix, set)."""
        slope = saturation(self.terms(coding, codes).sum(axis=1), self.bend)[1]
        jacobian = mix.multiply(slope) @ _indicators(coding, codes)
        indicators = jacobian.toarray().reshape(-1, *self.coef.shape)
        of_coef = np.einsum("msc,scd->msd", indicators, self.coef_errors)
        of_strength = mix @ self.by_signal(coding, codes) @ self.strength_errors
        return np.asarray(np.einsum("gs,msd->gmd", self.strength, of_coef) + of_strength)


def _strengths(
    cells: Cells, parts: Floats, offset: Floats, n_groups: int, rng: np.random.Generator
) -> tuple[Floats, Floats]:
    """The groups' strengths and their errors. Half of the variance is shared by all signals."""
    n_signals = parts.shape[1]
    design = sparse.csr_array(parts)
    members = np.split(
        np.arange(len(parts)), np.searchsorted(cells.group, np.arange(1, n_groups + 1))
    )
    regressions = [_regression(cells, rows, design, offset) for rows in members]
    unit_root = np.column_stack([np.ones(n_signals), np.eye(n_signals)]) / np.sqrt(2)
    fits: dict[float, list[Laplace]] = {}
    for sd in _STRENGTH_SDS if n_groups > 1 and parts.any() else (0.0,):
        fits[sd] = [regression.posterior(sd * unit_root) for regression in regressions]
    sd = max(fits, key=lambda sd: sum(fit.log_evidence for fit in fits[sd]))
    strength = np.array([1 + sd * unit_root @ fit.mode for fit in fits[sd]])
    return strength, np.array([sd * unit_root @ fit.errors(N_SETS, rng) for fit in fits[sd]])


def _missing(cells: Cells, is_missing: Bools, offset: Floats, n_groups: int) -> Floats:
    """Each group's effect of each signal's being missing, beside the log multiplier ``offset``.

    Its prior mean gives the units without the signal the mean hazard of those with it. So the
    hazard does not seem to jump on the day when a fleet begins to log another signal.
    """
    design = sparse.csr_array(is_missing.astype(float))
    effects = np.zeros((n_groups + 1, is_missing.shape[1]))
    identity = np.eye(is_missing.shape[1])
    hazards = cells._replace(stratum=cells.group, failures=cells.exposure * np.exp(offset))
    for group in np.unique(cells.group[is_missing.any(axis=1)]):
        rows = np.flatnonzero(cells.group == group)
        prior = -_regression(hazards, rows, design, 0 * offset).posterior(identity).mode
        regression = _regression(cells, rows, design, offset + design @ prior)
        effects[group] = prior + _MISSING_SD * regression.posterior(_MISSING_SD * identity).mode
    return effects


def fit_effects(
    cells: Cells,
    coding: Coding,
    patterns: Codes,
    wanted: Bools,
    n_groups: int,
    rng: np.random.Generator,
) -> Effects:
    """The effects of the ``wanted`` signals."""
    design = _indicators(coding, patterns)[cells.pattern]
    n_of_signals = design.shape[1]
    n_coefs = n_of_signals + cells.x.shape[1]
    every = np.arange(len(cells.group))
    regression = _regression(cells, every, design, np.zeros(len(every)))
    blocks = [block for s in np.flatnonzero(wanted) for block in _blocks(coding, int(s), n_coefs)]
    blocks.append(np.eye(n_coefs)[:, n_of_signals:])
    regression, root, posterior = _search(regression, blocks)
    coef, of_covariates = np.split(root @ posterior.mode, [n_of_signals])
    shape = len(wanted), _width(coding)
    errors = (root @ posterior.errors(N_SETS, rng))[:n_of_signals].reshape(*shape, N_SETS)
    pooled = Effects(coef.reshape(shape), regression.bend, np.ones(0), errors, *np.zeros((2, 0)))
    parts = pooled.by_signal(coding, patterns)[cells.pattern]
    offset = parts.sum(axis=1) + cells.x @ of_covariates
    without_x = cells._replace(x=cells.x[:, :0])
    strength, strength_errors = _strengths(without_x, parts, offset, n_groups, rng)
    offset += (parts * (strength[cells.group] - 1)).sum(axis=1)
    is_missing = wanted & (patterns.bin[cells.pattern] == coding.n_bins - 1)
    missing = _missing(without_x, is_missing, offset, n_groups)
    return pooled._replace(strength=strength, strength_errors=strength_errors, missing=missing)
