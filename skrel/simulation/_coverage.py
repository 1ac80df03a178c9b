"""The paper's simulation study (its section 6), for any design."""

import hashlib
import json
from collections.abc import Iterable
from dataclasses import asdict
from itertools import product
from pathlib import Path
from typing import Literal, TypeAlias

import numpy as np
import pandas as pd
from joblib import Parallel, delayed

from skrel import _arguments as check
from skrel._inputs import FilePath
from skrel._progress import progress_bar
from skrel._typing import Floats, Ints
from skrel._warn import warn
from skrel.simulation._design import Design
from skrel.simulation._replicate import BOUNDS, METHODS, most_blocks, run_replicate

#: Sampling settings and priors that a study may set.
_OPTIONS = (
    *("quantile_prior", "sigma_prior", "shape_prior"),
    *("quantile_spread_prior", "sigma_spread_prior"),
    *("num_chains", "num_warmup", "num_samples"),
)
#: Data sets in one task. It divides the work, and has no bearing on the result.
_TASK = 10
_Record: TypeAlias = dict[str, object]


def _run_task(
    design: Design, seeds: list[list[int]], options: dict[str, object], n_blocks: tuple[int, int]
) -> list[_Record]:
    return [{"index": seed[-1], **run_replicate(design, seed, options, n_blocks)} for seed in seeds]


class _Log:
    """A design's finished replicates, in memory and, a line each, in a checkpoint file."""

    def __init__(self, folder: FilePath | None, settings: str) -> None:
        self.done: dict[object, _Record] = {}
        self._path = None if folder is None else Path(folder) / f"{_digest(settings):016x}.jsonl"
        if self._path is not None:
            self._path.parent.mkdir(parents=True, exist_ok=True)
            for line in self._path.read_text().splitlines() if self._path.exists() else ():
                try:
                    record = json.loads(line)
                except ValueError:
                    continue  # Cut short by the interruption, and so to be run again.
                self.done[record["index"]] = record

    def add(self, records: list[_Record]) -> None:
        self.done |= {record["index"]: record for record in records}
        if self._path is not None:
            with self._path.open("a") as file:
                file.write("".join("\n" + json.dumps(record) for record in records))


def _digest(text: str) -> int:
    return int.from_bytes(hashlib.sha256(text.encode()).digest()[:8])


def _ratio(totals: Floats, cases: Ints) -> tuple[float, float]:
    """The mean over all cases, and its standard error with data sets as the independent units."""
    if not cases.sum():
        return np.nan, np.nan
    mean = totals.sum() / cases.sum()
    spread = np.square(totals - mean * cases).sum() * len(cases) / (len(cases) - 1)
    return float(mean), float(np.sqrt(spread) / cases.sum())


def _summarize(design: Design, records: list[_Record]) -> list[_Record]:
    bounds, coverage, failures, converged = (
        np.array([record[key] for record in records])
        for key in ("bounds", "coverage", "failures", "converged")
    )
    no_failures = np.column_stack([failures, failures.sum(axis=1)]) == 0
    targets = {"group": slice(0, -1), "fleet": slice(-1, None)}
    targets |= {} if design.balanced else {"first group": slice(0, 1)}
    rows = []
    deltas = np.atleast_1d(design.p_delta)
    for window, method, target, (bound, (side, level)) in product(
        range(len(deltas)), range(len(METHODS)), targets, enumerate(BOUNDS)
    ):
        cell = np.s_[:, method, targets[target], window]
        known = ~np.isnan(bounds[cell][..., bound])
        mean, error = _ratio(np.nansum(coverage[cell][..., bound], axis=1), known.sum(axis=1))
        lower, upper = (bounds[cell][..., BOUNDS.index((end, level))] for end in ("lower", "upper"))
        widths = upper - lower
        row = asdict(design) | {"p_delta": deltas[window], "method": METHODS[method]}
        row |= {"target": target, "side": side, "level": level, "coverage": mean, "mc_error": error}
        row |= {"width": widths[known].mean() if known.any() else np.nan, "cases": known.size}
        row |= {"no_estimate": (~known).sum(), "no_failures": no_failures[:, targets[target]].sum()}
        rows.append(row | {"not_converged": 0 if method else (~converged).sum()})
    return rows


def coverage_study(
    designs: Design | Iterable[Design],
    n_datasets: int = 300,
    *,
    random_state: int = 0,
    n_jobs: int | None = None,
    checkpoint: FilePath | None = None,
    progress: bool | Literal["auto"] = "auto",
    **options: object,
) -> pd.DataFrame:
    """Measure how often one-sided prediction bounds hold, for single groups and for the fleet.

    Each simulated data set is fitted by ``HierWeibull`` ("hierarchical"), by the same priors group
    by group ("unpooled"), and by maximum likelihood taken as the truth ("plug-in"). A bound's
    coverage in a data set is its probability under the true distribution of the future count.

    Parameters
    ----------
    designs : Design or sequence of Design
        The cells to run.
    n_datasets : int
        Data sets in each cell.
    random_state : int
        The seed. The result does not depend on ``n_jobs``, or on which other cells are run.
    n_jobs : int, optional
        Processes, through joblib, so its backends (Dask among them) apply. -1 uses every core.
    checkpoint : path, optional
        A folder where results are kept as they come. The same call then resumes where it stopped.
    progress : "auto" or bool
        As for the estimators.
    **options
        Priors and sampling settings of ``HierWeibull``. The paper's are
        ``quantile_prior=(2.75, 19.7)`` and ``sigma_prior=(0.08, 4)``. By default each fit is
        two chains that keep 700 draws each, from a run as long as convergence takes.

    Returns
    -------
    pandas.DataFrame
        The design's factors, ``method``, ``target`` ("group", averaged over the groups; "fleet";
        and "first group" in an unbalanced design), ``side``, ``level``, ``coverage``, its
        ``mc_error``, and the mean ``width`` between the two bounds at that level. Of the ``cases``,
        ``no_estimate`` are left out of those, and ``no_failures`` had none to learn from.
        ``not_converged`` counts fits that did not converge, which are kept in.
    """
    designs = [designs] if isinstance(designs, Design) else list(designs)
    size = check.whole_number("n_datasets", n_datasets, 2)
    seed = check.whole_number("random_state", random_state, 0)
    if unknown := [name for name in options if name not in _OPTIONS]:
        raise TypeError(
            f"coverage_study got {unknown}; the estimator's options here are {_OPTIONS}."
        )
    rows = []
    with (
        progress_bar(progress, "coverage_study") as report,
        Parallel(n_jobs=n_jobs, return_as="generator_unordered") as parallel,
    ):
        report(size * len(designs), 0)
        for design in designs:
            log = _Log(checkpoint, repr((design, size, seed, sorted(options.items()))))
            seeds = [[seed, _digest(repr(design)), index] for index in range(size)]
            left = [seeds[index] for index in range(size) if index not in log.done]
            report(0, size - len(left))
            if left:
                settings = options | {"quantile": design.p}, most_blocks(design, seeds)
                tasks = (left[start : start + _TASK] for start in range(0, len(left), _TASK))
                for records in parallel(delayed(_run_task)(design, t, *settings) for t in tasks):
                    log.add(records)
                    report(0, len(records))
            rows += _summarize(design, [log.done[index] for index in range(size)])
            if failed := sum(not record["converged"] for record in log.done.values()):
                warn(f"{failed} of {size} fits did not converge in {design}. They are kept in.")
    return pd.DataFrame(rows)
