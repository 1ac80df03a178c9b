"""A Gaussian approximation to the joint posterior of the curve's coordinates and drift's terms.

The cells' counts are replaced by Gaussian sites, taken at the *mean* of each cell's hazard under
the last approximation. The sites, the overdispersion and the terms' standard deviations are
updated in turn until they agree. That is a fixed point, and the maximum of no one function, so
steps are damped where a maximiser would search along them.
"""

from copy import copy
from itertools import pairwise, starmap
from typing import NamedTuple

import numpy as np
from scipy import sparse
from scipy.linalg import block_diag

from skrel._typing import Floats
from skrel.drift._cells import Cells
from skrel.drift._gaussian import Posterior, Site
from skrel.drift._grid import Grid
from skrel.drift._learnt import LearntTerms
from skrel.drift._overdispersion import Overdispersion
from skrel.drift._terms import (
    DEGREES,
    HEAVY_TAILED,
    LARGEST_SD,
    LOG_SD_PRECISION,
    MEDIAN_SDS,
    NULL_PROBABILITY,
    Columns,
    Term,
    learnt_terms,
    loadings,
)

_MOST_STEPS = 200
#: The first steps move the means alone, which may start far from the counts.
_WARMUP_STEPS = 2
#: The search stops when steps are, on average, below this share of a posterior deviation.
_TOLERANCE = 0.05
#: The longest step in a cell's log hazard, and in the logarithm of a standard deviation.
_LONGEST_STEP, _LONGEST_SD_STEP = 1.5, 0.7
#: The share of its EM step that the variance of a heavy-tailed innovation takes.
_EM_DAMPING = 0.7
#: The evidence for a model is taken once a step moves its logarithm so little, or after so many.
_EVIDENCE_TOLERANCE, _MOST_EVIDENCE_STEPS = 0.1, 12


class CurvePrior(NamedTuple):
    """The coordinates are ``mean`` (group, d) from the point, give or take two deviations (d)."""

    mean: Floats
    fleet_sd: Floats
    group_sd: Floats


class _Level:
    """The prior of the fleet's part of the coefficients, or of each group's.

    Its covariance is the curve's and the ``learnt`` terms', plus sd^2 L diag(v) L' for each term
    with loadings L. A Student's t is a normal with a random variance, so v is estimated for
    heavy-tailed terms, and is otherwise 1.
    """

    def __init__(
        self, term_loadings: list[Floats], learnt: LearntTerms, curve_sd: Floats, n_members: int
    ) -> None:
        self.learnt = learnt
        self._loadings = term_loadings
        self._curve = np.diag(np.pad(curve_sd**2, (0, len(term_loadings[0]) - len(curve_sd))))
        self._variances = [np.ones((n_members, loading.shape[1])) for loading in term_loadings]
        self._kernels = [(loading @ loading.T)[None] for loading in term_loadings]

    def covariance(self, sds: Floats) -> Floats:
        """Shaped (member, coefficient, coefficient)."""
        terms = (sd**2 * kernel for sd, kernel in zip(sds, self._kernels, strict=True))
        return np.asarray(sum(terms, self._curve + self.learnt.covariance))

    def update(self, sds: Floats, a: Floats, w: Floats) -> tuple[Floats, Floats]:
        """Take an EM step in v, and return the evidence's score and information in the log sds.

        With (a, W) from :meth:`Posterior.sensitivities`, and K_i the covariance of term i,

            score_i = tr((a a' - W) K_i),    information_ij = 2 tr(W K_i W K_j).

        The score is a sum over innovations u of E[u^2] / v - 1, and EM moves v to
        (degrees + E[u^2]) / (degrees + 1).
        """
        products = np.array([sds[term] ** 2 * w @ self._kernels[term] for term in Term])
        information = 2 * products.reshape(len(Term), -1) @ products.mT.reshape(len(Term), -1).T
        score = np.zeros(len(Term))
        for term, loading, v in zip(Term, self._loadings, self._variances, strict=True):
            excess = (a @ loading) ** 2 - ((w @ loading) * loading).sum(axis=1)
            excess *= v * sds[term] ** 2
            score[term] = excess.sum()
            if term in HEAVY_TAILED:
                v += _EM_DAMPING * ((DEGREES + v * (1 + excess)) / (DEGREES + 1) - v)
                self._kernels[term] = (loading * v[:, None]) @ loading.T
        self.learnt.update(a, w)
        return score, information


class Joint:
    """The state of the search. ``log_sds`` runs over the fleet's terms and then a group's."""

    def __init__(self, cells: Cells, grid: Grid, prior: CurvePrior) -> None:
        n_groups, n_coordinates = prior.mean.shape
        self.cells = cells
        self.grid = grid
        self.prior = prior
        self.columns = Columns.of(grid, n_coordinates)
        expected = np.bincount(cells.period, cells.expected, grid.calendar.n_periods)
        self.period_weights = expected + 1e-12
        self._start_levels(yearly=grid.yearly)

        entries = self.columns.design(
            grid, cells.jacobian, cells.age, cells.kind, cells.cohort, cells.period
        )
        self._design = np.zeros((len(cells.group), self.columns.size))
        np.put_along_axis(self._design, *entries, axis=1)
        starts = np.searchsorted(cells.group, np.arange(n_groups + 1))
        self._group_rows = list(starmap(slice, pairwise(starts)))

        self._prior_mean = np.pad(prior.mean, ((0, 0), (0, self.columns.size - n_coordinates)))
        self._mean = np.zeros_like(self._prior_mean)
        self._cell_variance = np.zeros(len(cells.group))
        self.log_sds = np.log(MEDIAN_SDS)
        self.log_sd_precision = LOG_SD_PRECISION
        self.overdispersion = Overdispersion()

    def _start_levels(self, *, yearly: bool) -> None:
        term_loadings = loadings(self.grid, self.columns, self.period_weights)
        of_fleet, of_groups = learnt_terms(self.grid, self.columns, yearly=yearly)
        self._fleet = _Level(term_loadings, of_fleet, self.prior.fleet_sd, 1)
        self._groups = _Level(term_loadings, of_groups, self.prior.group_sd, len(self.prior.mean))

    def _by_cell(self, coefs: Floats) -> Floats:
        """What the groups' coefficients add to each cell's log hazard."""
        return np.asarray((self._design * coefs[self.cells.group]).sum(axis=1))

    def multiplier(self) -> Floats:
        """The posterior mean of each cell's hazard, over that at the linearisation point."""
        log_mean = self._by_cell(self._mean) + np.minimum(self._cell_variance, 6) / 2
        return np.asarray(np.exp(np.clip(log_mean, -60, 60)))

    def _precision(self, information: Floats, shared: sparse.csr_array) -> Floats:
        """Each group's X' diag(information) X, less what is lost to interval censoring.

        A row of ``shared`` is the part of each cell's information that is due to one such failure,
        which informs on the weighted mean of its cells and not on each (Louis 1982).
        """
        design = self._design
        alone = np.maximum(information - shared.sum(axis=0), 0.0)[:, None]
        precision = np.array([design[r].T @ (design[r] * alone[r]) for r in self._group_rows])
        if shared.nnz:
            together = (shared @ design) / np.sqrt(shared.sum(axis=1) + 1e-300)[:, None]
            first_cell = shared.indices[np.minimum(shared.indptr[:-1], shared.nnz - 1)]
            owner = self.cells.group[first_cell]
            for group in np.unique(owner):
                precision[group] += together[owner == group].T @ together[owner == group]
        return precision

    def _update_sites(self, *, with_overdispersion: bool) -> None:
        """Expand each group's log-likelihood to second order, in coefficients less prior means."""
        cells = self.cells
        multiplier = self.multiplier()
        units = cells.frail_units
        reweighting = 1.0 if units is None else units.reweighting(multiplier)
        mean = np.maximum(cells.expected * multiplier * reweighting, 1e-12)
        censored = cells.censored
        if censored.nnz:
            tilted = sparse.csr_array(censored * multiplier)
            scale = censored.sum(axis=1) / np.maximum(tilted.sum(axis=1), 1e-300)
            censored = sparse.csr_array(tilted * scale[:, None])
        observed = cells.exact + censored.sum(axis=0)
        if with_overdispersion:
            self.overdispersion.update(observed, mean)
        score, information = self.overdispersion.derivatives(observed, mean)

        shared = sparse.csr_array(censored * (information / np.maximum(observed, mean)))
        precision = self._precision(information, shared)
        if units is not None:
            lost = units.lost_information(multiplier, information / mean, self._design)
            precision -= units.by_group(lost, len(precision))
            if censored.nnz:
                # Censoring and the frailties may both have taken the same information away.
                spectrum, axes = np.linalg.eigh(precision)
                precision = (axes * np.maximum(spectrum, 0.0)[:, None]) @ axes.mT
            effective = 1 + score / (mean * self.overdispersion.clusters_per_failure)
            units.discount(multiplier, observed / mean, effective)
        shift = np.array([score[rows] @ self._design[rows] for rows in self._group_rows])
        shift += (precision @ (self._mean - self._prior_mean)[..., None])[..., 0]

        # Within a cell only the covariates and seasons differ; they precede the last two.
        effects = slice(self.columns.age - 2)
        inflation = 1 + self.overdispersion.value
        within = cells.within_information[:, effects, effects] / inflation
        precision[:, effects, effects] += within
        shift[:, effects] += cells.within_score[:, effects] / inflation
        shift[:, effects] -= (within @ self.prior.mean[:, effects, None])[..., 0]
        self._sites = Site(precision, shift)

    def posterior(self, sds: Floats) -> Posterior:
        """The posterior of the coefficients less their prior means, given standard deviations."""
        fleet_sds, group_sds = np.split(sds, 2)
        fleet = self._fleet.covariance(fleet_sds)[0]
        return Posterior(self._sites, fleet, self._groups.covariance(group_sds))

    def _sd_step(self, posterior: Posterior) -> Floats:
        """A step of Fisher scoring in the log standard deviations."""
        fleet_sds, group_sds = np.split(np.exp(self.log_sds), 2)
        of_fleet, of_groups = posterior.sensitivities()
        fleet_score, fleet_information = self._fleet.update(fleet_sds, *of_fleet)
        group_score, group_information = self._groups.update(group_sds, *of_groups)
        self.log_sd_precision = LOG_SD_PRECISION + block_diag(fleet_information, group_information)
        score = np.append(fleet_score, group_score)
        score -= LOG_SD_PRECISION @ (self.log_sds - np.log(MEDIAN_SDS))
        # One that presses on its limit stays there, and must not drag the others along.
        headroom = np.log(LARGEST_SD) - self.log_sds
        free = np.flatnonzero((headroom > 0.02) | (score < 0))
        step = np.zeros(len(score))
        step[free] = np.linalg.solve(self.log_sd_precision[np.ix_(free, free)], score[free])
        return np.clip(step, -_LONGEST_SD_STEP, np.minimum(headroom, _LONGEST_SD_STEP))

    def _move_toward(self, posterior: Posterior, damping: float) -> Floats:
        """Update the means and variances. Return each cell's whole step, squared, in deviations."""
        change = self._prior_mean + posterior.mean - self._mean
        moves = np.abs(self._by_cell(change))
        largest = np.array([moves[rows].max(initial=0.0) for rows in self._group_rows])
        self._mean += damping * change / np.maximum(largest / _LONGEST_STEP, 1.0)[:, None]
        variance = np.zeros(len(moves))
        for rows, covariance in zip(self._group_rows, posterior.covariances(), strict=True):
            variance[rows] = ((self._design[rows] @ covariance) * self._design[rows]).sum(axis=1)
        self._cell_variance += damping * (variance - self._cell_variance)
        return np.asarray(moves**2 / np.maximum(variance, 1e-12))

    def search(self) -> bool:
        """Iterate until nothing moves, and say whether that came about."""
        for step in range(_MOST_STEPS):
            # Shorter steps as time goes on put an end to any swinging.
            damping = 0.85 / (1 + step / 40)
            self._update_sites(with_overdispersion=step >= _WARMUP_STEPS)
            posterior = self.posterior(np.exp(self.log_sds))
            moves = self._move_toward(posterior, damping)
            if step < _WARMUP_STEPS:
                continue
            # Their variance is slow to find and soon steady, so it is found ever less often.
            if self.cells.frail_units is not None and step.bit_count() == 1:
                self.cells.frail_units.update_variance(self.multiplier())
            sd_step = self._sd_step(posterior)
            self.log_sds = self.log_sds + damping * sd_step
            mean_move = np.average(moves, weights=self.cells.expected * self.multiplier() + 1e-300)
            sd_move = sd_step @ self.log_sd_precision @ sd_step / len(sd_step)
            if max(mean_move, sd_move) < _TOLERANCE**2:
                return True
        return False

    def _log_evidence(self) -> float:
        """That of drift and of the null model together, with the sites held as they are.

        The standard deviations go to their mode, and are integrated out by Laplace's method.
        """
        value = -np.inf
        for _ in range(_MOST_EVIDENCE_STEPS):
            posterior = self.posterior(np.exp(self.log_sds))
            gap = self.log_sds - np.log(MEDIAN_SDS)
            previous, value = value, posterior.log_evidence - gap @ LOG_SD_PRECISION @ gap / 2
            self.log_sds = self.log_sds + _EM_DAMPING * self._sd_step(posterior)
            if abs(value - previous) < _EVIDENCE_TOLERANCE:
                break
        narrowing = np.linalg.solve(LOG_SD_PRECISION, self.log_sd_precision)
        drift = value - np.linalg.slogdet(narrowing).logabsdet / 2 + np.log1p(-NULL_PROBABILITY)
        null = self.posterior(0 * MEDIAN_SDS).log_evidence + np.log(NULL_PROBABILITY)
        learnt = self._fleet.learnt.log_occam_factor + self._groups.learnt.log_occam_factor
        return float(np.logaddexp(drift, null) + learnt)

    def season_evidence(self) -> float:
        """The log Bayes factor of a yearly season against none, after a search with or without."""
        with_season, without = copy(self), copy(self)
        with_season._start_levels(yearly=True)
        without._start_levels(yearly=False)
        return with_season._log_evidence() - without._log_evidence()
