"""The public function: its arguments, and the choice of format."""

from collections.abc import Callable, Hashable, Iterable
from functools import partial
from pathlib import Path
from typing import IO, Literal

import numpy as np
from sklearn.pipeline import Pipeline

from skrel import _arguments as check
from skrel._atomic import check_writable, replace_file
from skrel._inputs import DateLike, FilePath, Horizon
from skrel._progress import progress_bar
from skrel.data._dates import day_of
from skrel.data._labels import as_labels
from skrel.estimators._estimator import Estimator
from skrel.estimators._pipeline import estimator_of
from skrel.fitted._record import record_of
from skrel.forecast._cost import Cost, MoneyRates
from skrel.forecast._periods import read_periods
from skrel.report._document import Document

#: What a step has after ``fit`` even if it learns nothing from the rows.
_BOOKKEEPING = "n_features_in_", "feature_names_in_", "end_date_col_"


def _writer(path: Path) -> Callable[[Document, IO[bytes]], None]:
    if path.suffix.lower() == ".html":
        from skrel.report._page import write_page

        return write_page
    if path.suffix.lower() != ".xlsx":
        raise ValueError(f"A report's name must end in .html or .xlsx, unlike {path.name!r}.")
    try:
        from skrel.report._workbook import write_workbook
    except ImportError:
        raise ImportError("Writing xlsx needs openpyxl: pip install openpyxl") from None
    return write_workbook


def _origins(model: Estimator | Pipeline, backtest: object) -> list[float] | str | None:
    """The days to refit at, None to choose them, or why there is to be no backtest."""
    days = None
    if not isinstance(backtest, bool | np.bool_):
        if not (days := [day_of(date, "backtest") for date in as_labels(backtest)]):
            raise ValueError(f"backtest must be True, False or some dates, not {backtest!r}.")
    elif not backtest:
        return "It was turned off."
    for _, step in model.steps[:-1] if isinstance(model, Pipeline) else ():
        names = set(getattr(step, "__dict__", ())) - set(_BOOKKEEPING)
        if isinstance(step, Pipeline) or any(n.endswith("_") and n[0] != "_" for n in names):
            return (
                f"The pipeline's {type(step).__name__} has learned from all the data, so a test "
                "on the past would know the future."
            )
    return days


def write_report(
    model: Estimator | Pipeline,
    path: FilePath,
    horizon: Horizon,
    *,
    previous: Estimator | Pipeline | None = None,
    cost: Cost | None = None,
    inflation: float | None = None,
    level: float = 0.95,
    alarms_by: Hashable = None,
    backtest: bool | DateLike | Iterable[DateLike] = True,
    title: str = "Failure forecast",
    progress: bool | Literal["auto"] = "auto",
) -> None:
    """Write the forecast, and what it rests on, as one page or one workbook.

    The answer comes first. Then come the forecast by period, group and mode, the reserve, alarms,
    how the data were read, convergence, the warnings and a backtest. Warnings that arise on the
    way are written in the report, and not raised.

    Parameters
    ----------
    model : estimator or pipeline
        A fitted skrel estimator, or a pipeline that ends in one.
    path : str or path
        Ends in ``.html`` or ``.xlsx``. A file that is there is replaced, once the new one is whole.
    horizon : number or sequence
        As in ``predict_interval``. A sequence gives the ends of the periods. A single horizon is
        cut into periods, by the calendar if there is one.
    previous : estimator, optional
        The model of the last close. The report then begins with the movement of the reserve, the
        period's claims against those expected, accruals and payments, and emerging problems.
    cost : str, number, frozen SciPy distribution or dict, optional
        As in ``predict_reserve``; by default the column ``cost``, if there is one. The reserve runs
        to the end of cover, or to the horizon if some cover does not end. Any other cost of
        ``predict_cost`` gives the cost to the horizon instead.
    inflation : float, optional
        As in ``predict_cost``: the yearly rise in costs from now on, in place of any learned trend.
    level : float
        The coverage probability of the forecasts' ranges.
    alarms_by : str, optional
        The column of the batches. Dates are taken by the month. By default a column named like
        ``production_month``, ``build_date`` or ``lot``, or else the month of entry into service.
    backtest : bool or dates
        Refit at three past dates, or at those given, and compare with what then happened.
    title : str
        The heading.
    progress : "auto" or bool
        Show a progress bar. With "auto", only after a few seconds in a terminal or a notebook.

    Examples
    --------
    >>> import pathlib, tempfile
    >>> from skrel import HierWeibull, write_report
    >>> from skrel.datasets import load_heat_exchanger
    >>> model = HierWeibull(group_col="plant", random_state=0).fit(load_heat_exchanger())
    >>> with tempfile.TemporaryDirectory() as folder:
    ...     write_report(model, pathlib.Path(folder, "tubes.html"), horizon=3, cost=1200)
    """
    write = _writer(path := Path(path))
    check_writable(path)
    if path.is_dir():
        raise IsADirectoryError(f"Cannot save to {path}: it is a folder.")
    # These bring in matplotlib, which importing skrel must not.
    from skrel.diagnostics._batches import batch_keys
    from skrel.report._compose import compose
    from skrel.report._subject import Subject

    estimator = estimator_of(model)
    record, shown = record_of(estimator), check.choice("progress", progress, ("auto", True, False))
    if not isinstance(alarms_by, Hashable):
        raise TypeError(f"alarms_by must name one column, not {alarms_by!r}.")
    periods, pictures = read_periods(horizon, record.clock), path.suffix.lower() == ".html"
    MoneyRates(inflation=inflation).check(record.clock.unit_days)
    subject = Subject(estimator, periods, check.proportion("level", level), pictures, inflation)
    earlier = None if previous is None else estimator_of(previous)
    origins, batches = _origins(model, backtest), batch_keys(record, alarms_by)
    with progress_bar(str(shown) if shown == "auto" else bool(shown), "write_report") as report:
        document = compose(subject, str(title), cost, batches, origins, report, earlier)
        replace_file(path, partial(write, document))
