"""A fit for ArviZ: the draws, the sampler's statistics, and each unit's log-likelihood."""

from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np

from skrel import _arguments as check
from skrel._typing import Draws, Floats, Ints
from skrel._warn import warn
from skrel.data._limits import check_limit
from skrel.fitted._record import Record
from skrel.fitted._summary import axes_of
from skrel.models._sampling import Fit

if TYPE_CHECKING:
    from arviz import InferenceData

#: Unasked, the log-likelihood takes at most 200 MB, of which ``arviz.loo`` makes several copies.
_MOST_VALUES = 25_000_000
#: All the episodes of repaired units are worked on at once, so the draws go a few at a time.
_DRAWS_WITH_REPAIRS = 200
_COUNTS = "divergences", "n_steps", "tree_depth"


def _chains_and_draws(record: Record) -> tuple[int, int]:
    shapes = {next(iter(part.fit.posterior.values())).shape[:2] for part in record.fits.values()}
    if len(shapes) > 1:
        raise ValueError(
            f"The modes have different numbers of chains and draws, {sorted(shapes)}, and ArviZ "
            "needs one. Give their estimators the same num_chains and num_samples, or take one "
            "mode, as in model.estimators_[mode].to_arviz()."
        )
    chains, draws = shapes.pop()
    return chains, draws


def _suffixes(record: Record) -> list[str]:
    """What each life adds to its names. A slash there would be a path to netCDF and to xarray."""
    if record.modes is None:
        return [""]
    names = ["pooled" if mode is None else str(mode).replace("/", "|") for mode in record.fits]
    return [f"[{name}]" + f"_{k}" * (names.count(name) > 1) for k, name in enumerate(names)]


def _statistics(fit: Fit, shape: tuple[int, int], thin: int) -> Draws:
    """Those of the draws that are kept, each with the divergences since the one before."""
    statistics = dict(fit.statistics)
    if not statistics and not fit.divergences:
        statistics["divergences"] = np.zeros(shape)
    kept = {name: values[:, ::thin] for name, values in statistics.items()}
    if kept:
        total = statistics["divergences"].cumsum(axis=1)
        # The last draw that is kept also answers for any after it.
        reached = np.column_stack([total[:, ::thin][:, :-1], total[:, -1]])
        kept["divergences"] = np.diff(reached, axis=1, prepend=0)
    return {name: v.astype(np.int64) if name in _COUNTS else v for name, v in kept.items()}


def _sample_stats(record: Record, shape: tuple[int, int], thin: int) -> Draws:
    """Each life's statistics, and ``diverging`` if any life's did. None if those are not known."""
    lives = [_statistics(part.fit, shape, thin) for part in record.fits.values()]
    if not all(lives):
        return {}
    stats = {"diverging": np.sum([life["divergences"] for life in lives], axis=0) > 0}
    for suffix, life in zip(_suffixes(record), lives, strict=True):
        stats |= {name + suffix: values for name, values in life.items()}
    return stats


def _fits_in_memory(record: Record, n_draws: int, choice: object) -> bool:
    """Whether the log-likelihood is wanted, and not too large."""
    if check.choice("log_likelihood", choice, ("auto", True, False)) is False:
        return False
    table = record.training.rows.table
    units = table.count[table.last].sum()
    if choice == "auto" and units * n_draws > _MOST_VALUES:
        warn(
            f"The log-likelihood of {units:,.0f} units under {n_draws:,} draws would take "
            f"{8e-9 * units * n_draws:,.1f} GB, so it is left out, and arviz.loo will not work. "
            "skrel.model_selection.compare gives the same estimate in little memory. Or pass "
            "thin= for fewer draws, log_likelihood=True to have it anyway, or False to do without."
        )
        return False
    check_limit("log-likelihoods (units x draws)", units * n_draws)
    return True


def _log_likelihood(record: Record, draws: Ints, n_jobs: int | None) -> tuple[Floats, Ints]:
    """Values shaped (draw, unit), and the place in the training table of each unit's last row."""
    rows = record.training.rows
    step = len(draws) if record.training.repair is None else _DRAWS_WITH_REPAIRS
    batches = []
    for start in range(0, len(draws), step):
        inverse, _, parts = record.log_likelihoods(rows, n_jobs, draws[start : start + step])
        batches.append(np.vstack([values for _, values in parts]).T)
    units = rows.table.take(rows.table.last & (rows.table.count > 0))
    order = np.argsort(units.row, kind="stable")
    copies = np.repeat(order, units.count[order].astype(np.int64))
    return np.vstack(batches).take(inverse[copies], axis=1), units.row[copies]


def as_arviz(
    record: Record, log_likelihood: object, thin: int, n_jobs: int | None
) -> "InferenceData":
    """An ``InferenceData`` under ArviZ 0.x, and a ``DataTree`` under 1.x."""
    try:
        import arviz
    except ImportError:
        raise ImportError("to_arviz needs ArviZ: pip install arviz") from None
    thin = check.whole_number("thin", thin, 1)
    shape = _chains_and_draws(record)
    draws = np.arange(shape[0] * shape[1]).reshape(shape)[:, ::thin]
    coords: dict[str, list[Hashable]] = {}
    dims = {}
    posterior = {}
    for suffix, part in zip(_suffixes(record), record.fits.values(), strict=True):
        for name, values in part.fit.posterior.items():
            axes = axes_of(part.model.parameters, name, record.groups)
            # Each mode may have covariates of its own.
            axes = {axis + suffix * (axis == "covariate"): axes[axis] for axis in axes}
            # xarray keeps the name "quantile" for a coordinate of its own.
            exported = ("t_p" if name == "quantile" else name) + suffix
            coords.update(axes)
            dims[exported] = list(axes)
            posterior[exported] = values[:, ::thin]
    groups = {"posterior": posterior}
    if stats := _sample_stats(record, shape, thin):
        groups["sample_stats"] = stats
    row = None
    if _fits_in_memory(record, draws.size, log_likelihood):
        values, row = _log_likelihood(record, draws.ravel(), n_jobs)
        groups["log_likelihood"] = {"outcome": values.reshape(*draws.shape, -1)}
        dims["outcome"] = ["unit"]
    if arviz.__version__.startswith("0."):
        data = arviz.from_dict(**groups, coords=coords, dims=dims)
    else:
        data = arviz.from_dict(groups, coords=coords, dims=dims)
    if row is not None:
        data["log_likelihood"].coords["row"] = ("unit", row)
    return data
