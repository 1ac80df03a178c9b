"""The two estimators with covariates."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

from skrel._inputs import Labels
from skrel.estimators._types import Interval, Spread
from skrel.estimators._weibull import SingleModeEstimator
from skrel.fitted._record import Record
from skrel.models._regression import DamageModel, ProportionalModel
from skrel.priors import Normal


@dataclass(kw_only=True, eq=False, repr=False)
class CovariateEstimator(SingleModeEstimator):
    """A baseline family and the effect exp(zeta), zeta = x' coef + month effect."""

    covariates: Labels = None
    seasonal: Literal["month"] | None = None
    pooling: Literal["none", "partial"] = "none"
    coef_prior: Interval | Normal | Mapping[str, Interval | Normal] | None = None
    coef_spread_prior: Spread | None = None

    def _adopt(self, record: Record) -> None:
        super()._adopt(record)
        covariates = record.training.reader.covariates
        self.covariate_names_ = [name for covariate in covariates for name in covariate.names]
        self.covariate_reference_ = {
            c.label: c.levels[0] if c.levels else c.centre for c in covariates
        }


@dataclass(kw_only=True, eq=False, repr=False)
class CumulativeDamage(CovariateEstimator):
    """Covariates speed up or slow down ageing: the paper's section 5.3.2.

    A unit gains damage at the rate exp(zeta), where zeta = x' coef + month effect, and fails when
    its damage passes a random threshold from ``distribution``. A hard past shortens the future.

    Parameters
    ----------
    covariates : list of str, optional
        Numeric or categorical columns. They may change from one episode of a unit to the next.
    seasonal : "month", optional
        Twelve effects that sum to zero, worked out from the dates.
    pooling : {"none", "partial"}
        Whether groups are fitted apart, as in the paper, or share strength in every parameter.
    coef_prior : pair, skrel.priors.Normal or dict, optional
        The 95% interval of every coefficient and month effect, in the covariate's own units; or a
        dict of those by column, with the key "seasonal" for the months. By default the deviation
        is 2.5 per standard deviation of a numeric covariate, 2.5 for a category, and 1 for a month.
    coef_spread_prior : HalfT, HalfCauchy or HalfNormal, optional
        With partial pooling, the prior of the effects' deviation across groups, per standard
        deviation of the covariate. By default ``HalfT()``.

    Attributes
    ----------
    covariate_names_ : list of str
        The names along the last axis of ``posterior_["coef"]``.
    covariate_reference_ : dict
        The reference unit, which "quantile" and its prior describe: numeric covariates at their
        mean over the time at risk, booleans False, and categories at their first level.

    Notes
    -----
    The baseline's arguments are those of :class:`HierWeibull`. The rest, with the attributes and
    the methods, are common to all estimators: see ``LifetimeEstimator`` in the API reference.
    """

    _kind = DamageModel


@dataclass(kw_only=True, eq=False, repr=False)
class PropHazards(CovariateEstimator):
    """Covariates multiply the hazard while they last: the paper's section 5.3.3.

    h(t) = exp(zeta(t)) h0(t), where zeta = x' coef + month effect. The past leaves no trace.

    Parameters
    ----------
    signals : list of str, optional
        Numeric columns of readings, whose future is not known, as ``skrel.io.join_readings`` gives
        them. They need no scaling, and may be missing. The shape of each one's effect is learned,
        with that of a recent rise, and is pooled over the groups whatever ``pooling`` is. Forecasts
        allow for how readings go on to change. A fleet passed as ``X`` has their latest values.
    intercept_prior : pair or skrel.priors.Normal, optional
        Unless the baseline is Weibull, a multiple of its hazard is not in the same family, so a
        model with effects has a free log-hazard "intercept". By default its interval is (-4, 4).

    Notes
    -----
    The other arguments and the attributes are those of :class:`CumulativeDamage`.
    """

    signals: Labels = None
    intercept_prior: Interval | Normal | None = None

    _kind = ProportionalModel
