"""skrel's posterior beside NUTS on the plain program of plain_model.py, on small SIMULATED fleets.

For each case: the shift of each posterior mean, in the deviations of NUTS's posterior, and the
ratio of the deviations, with the Monte Carlo standard errors of both.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import numpy as np
import pandas as pd
from common import command_line
from jax.flatten_util import ravel_pytree
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import init_to_median
from numpyro.infer.hmc import HMCState, hmc
from numpyro.infer.util import constrain_fn, initialize_model, potential_energy
from plain_fleet import DriftGrid, Fleet, Observation, lay_out, rate_nodes
from plain_model import Specification, log_likelihoods, model
from plain_truth import NOW, RATE, Design, simulate
from scipy import optimize, stats

from skrel import CompetingRisks, CumulativeDamage, HierWeibull, PropHazards, Repairable
from skrel.estimators._estimator import Estimator, fit_quietly
from skrel.fitted._record import record_of
from skrel.priors import HalfNormal, LogNormal, Normal

DELAY, RETIREMENT = stats.gamma(2, scale=20), stats.weibull_min(2, scale=600)
FRAILTY_PRIOR = LogNormal.from_interval(0.005, 8.0)
SEASON = 0.5 * np.cos(2 * np.pi * np.arange(12) / 12)
#: Cells are short where the probability of a report changes fast.
RECENT_DAYS = (5, 12, 20, 40, 50, 75, 105)
N_PERIODS = 12
WARMUP, MOST_DIVERGENT = 100, 0.03
#: Where the search for a central point begins, if not at 0.
_STARTS = {"quantile_link": np.log(100), "quantile_eta": np.log(100), "rate": np.log(RATE)}


class Case(NamedTuple):
    """A fleet, and each mode's true parameters. Groups differ in their quantiles alone."""

    design: Design
    modes: tuple[dict, ...]
    n_groups: int = 1
    drift: bool = False
    quantile_prior: LogNormal = LogNormal(np.log(100), 1.0)
    sigma_prior: LogNormal = LogNormal(-0.2, 0.5)

    def truth(self) -> dict[str, np.ndarray]:
        """The parameters, shaped as the plain program has them."""
        theta = {name: np.array([m[name] for m in self.modes], float) for name in self.modes[0]}
        for name in theta.keys() - {"frailty", "power"}:
            theta[name] = np.repeat(theta[name][:, None], self.n_groups, axis=1)
        theta["quantile"] *= np.exp(0.3 * (np.arange(self.n_groups) - (self.n_groups - 1) / 2))
        return theta


def _hard_spring(days_ago: np.ndarray) -> np.ndarray:
    return 0.7 * ((days_ago > 180) & (days_ago < 360)) - 0.4 * (days_ago < 120)


_PLAIN = {"quantile": 90, "sigma": 0.8}
_EFFECTS = _PLAIN | {"coef": [0.6], "seasonal": SEASON}
_FRAIL = {"quantile": 40, "frailty": 0.8}
_BOARD, _PUMP = {"sigma": 1.1, "power": 0.0}, {"quantile": 80, "sigma": 0.6, "power": 1.2}
_COVER = {"age_limit": 540, "usage_limit": 12_000}
CASES = {
    "groups, late reports, hidden retirement": Case(
        Design(900, delay=DELAY, retirement=RETIREMENT), (_PLAIN,), n_groups=3
    ),
    "effects, late reports, hidden retirement": Case(
        Design(900, delay=DELAY, retirement=RETIREMENT), (_EFFECTS,)
    ),
    "damage, late reports": Case(Design(800, damage=True, delay=DELAY), (_EFFECTS,)),
    "usage limits": Case(Design(1200, lots=6, delay=DELAY, **_COVER), (_PLAIN | _PUMP,)),
    "drift": Case(Design(1000, drift=_hard_spring), (_PLAIN,), drift=True),
    "drift, late reports": Case(
        Design(600, drift=_hard_spring, delay=DELAY), (_PLAIN,), drift=True
    ),
    "repeats, effects": Case(Design(400, repeats=True), (_EFFECTS | _FRAIL,)),
    "repeats, effects, late reports": Case(
        Design(400, repeats=True, delay=DELAY), (_EFFECTS | _FRAIL,)
    ),
    "repeats, drift": Case(
        Design(400, repeats=True, drift=_hard_spring), (_PLAIN | _FRAIL,), drift=True
    ),
    "combined": Case(
        Design(300, lots=4, repeats=True, delay=DELAY, **_COVER),
        (_EFFECTS | _FRAIL | _BOARD, _EFFECTS | _FRAIL | _PUMP),
    ),
}


def estimator_for(case: Case, **sampling: int) -> tuple[Estimator, Specification]:
    """The same model twice: as an estimator, and for the plain program."""
    design, has = case.design, case.modes[0]
    priors = {"quantile": case.quantile_prior, "sigma": case.sigma_prior}
    if case.n_groups > 1:
        priors |= {"quantile_spread": HalfNormal(0.4), "sigma_spread": HalfNormal(0.1)}
    settings = {f"{name}_prior": prior for name, prior in priors.items()} | sampling
    settings |= {"reporting_delay": design.delay, "hidden_retirement": design.retirement}
    settings |= {"time_unit": "day", "freeze_date": NOW, "n_jobs": 1}
    if case.drift:
        settings |= {"drift": True, "drift_period": design.span / N_PERIODS}
    if "coef" in has:
        effect = Normal(0, 0.5)
        priors |= {"coef": {"hot": effect}, "seasonal": effect}
        kind = CumulativeDamage if design.damage else PropHazards
        estimator = kind(covariates=["hot"], seasonal="month", coef_prior=effect, **settings)
    else:
        estimator = HierWeibull(**settings)
    if len(case.modes) > 1:
        estimator = CompetingRisks(estimator)
    if design.repeats:
        priors["frailty"] = FRAILTY_PRIOR
        estimator = Repairable(estimator, repair="minimal", follow_ups=False)
    shape = {"n_modes": len(case.modes), "n_groups": case.n_groups}
    return estimator, Specification(priors, damage=design.damage, repeats=design.repeats, **shape)


def layout_for(case: Case, table: pd.DataFrame) -> Callable[[pd.DataFrame], Fleet]:
    """How to lay out this table, and others on the same grids."""
    design, grid = case.design, None
    if case.drift:
        period, failed = design.span / N_PERIODS, table[table["event"] == 1]
        ago = (NOW - failed["entry_date"]) / pd.Timedelta("1D") + failed["entry"]
        by_period = np.histogram(failed["duration"] - ago, period * np.arange(-N_PERIODS, 1))[0]
        cohorts = design.span / design.lots * (np.arange(1, design.lots) + 0.5)
        grid = DriftGrid(period, N_PERIODS, cohorts, design.span, by_period / len(failed))
    settings = {
        "days_ago": RECENT_DAYS if design.delay else (),
        "covariates": ["hot"] * ("hot" in table),
        "seasonal": "seasonal" in case.modes[0],
        "observation": Observation(design.delay, design.retirement),
        "log_rates": rate_nodes(table),
        "drift": grid,
    }
    return lambda rows: lay_out(rows, NOW, **settings)


def nuts(spec: Specification, fleet: Fleet, size: int, seed: int) -> dict[str, np.ndarray]:
    """Draws of the plain program's "theta", by NumPyro's NUTS.

    The coordinates are first whitened by the curvature at a central point, which spares a long
    warm-up and affects nothing but speed.
    """
    program, key = partial(model, spec, fleet), jax.random.key(seed)
    start = partial(initialize_model, model=program, validate_grad=False)
    sites = jax.eval_shape(lambda: start(key, init_strategy=init_to_median).param_info.z)
    origin = {name: np.zeros(site.shape) for name, site in sites.items()}
    origin |= {name: origin[name] + value for name, value in _STARTS.items() if name in origin}
    point, unflatten = ravel_pytree(origin)

    def potential(flat: jax.Array) -> jax.Array:
        return potential_energy(program, (), {}, unflatten(flat))

    # The joint mode inflates drift's deviations, so they are held at their prior medians.
    held = {name: np.full(site.shape, name.endswith("log_sd")) for name, site in sites.items()}
    bounds = [(0, 0) if fixed else (None, None) for fixed in ravel_pytree(held)[0].tolist()]
    gradient = jax.jit(jax.value_and_grad(potential))
    centre = optimize.minimize(lambda flat: gradient(flat), point, jac=True, bounds=bounds).x
    curvature = optimize.approx_fprime(centre, lambda flat: np.asarray(gradient(flat)[1]), 1e-5)
    values, axes = np.linalg.eigh((curvature + curvature.T) / 2)
    root = axes / np.sqrt(np.maximum(values, 1.0))

    begin, step = hmc(lambda white: potential(centre + root @ white))

    def transition(state: HMCState, _: None) -> tuple[HMCState, dict]:
        state = step(state)
        draw = unflatten(centre + root @ state.z)
        theta = constrain_fn(program, (), {}, draw, return_deterministic=True)["theta"]
        return state, theta | {"diverging": state.diverging}

    @jax.jit
    def run() -> dict:
        tuning = {"step_size": 0.2, "adapt_mass_matrix": False, "target_accept_prob": 0.9}
        state = begin(0 * point, WARMUP, rng_key=key, **tuning)
        return jax.lax.scan(transition, state, length=WARMUP + size)[1]

    draws = {name: np.asarray(values)[WARMUP:] for name, values in run().items()}
    if (share := draws.pop("diverging").mean()) > MOST_DIVERGENT:
        raise RuntimeError(f"{share:.0%} of NUTS's transitions diverged, so it is no reference.")
    return draws


def probes(table: pd.DataFrame, design: Design) -> pd.DataFrame:
    """Survivors, labelled, whose probabilities of no failure on record are compared."""
    oldest, half = min(design.span, design.age_limit), design.span / 2
    rows = {
        "the oldest unit": (0.0, oldest, design.span, np.nan),
        "a young unit": (0.0, design.span / 6, design.span / 6, np.nan),
    }
    if np.isinf(design.usage_limit):
        rows["the last 60 days"] = (half - 60, half, half, np.nan)
    elif design.repeats:
        rows["a light user"] = (0.0, half, half, half * RATE / 1.5)
        rows["a heavy user"] = (0.0, half / 2, half / 2, half / 2 * RATE * 1.5)
    units = pd.DataFrame(rows, index=["entry", "duration", "age_now", "usage"]).T
    units["entry_date"] = NOW - pd.to_timedelta(units.pop("age_now") - units["entry"], "D")
    units["unit"] = np.arange(len(units)) - len(units)
    units["in_service"] = units["duration"] < design.age_limit
    units = units.assign(event=0, group=0, mode=np.nan, hot=True, usage_limit=design.usage_limit)
    return units[table.columns]


def skrel_log_likelihoods(estimator: Estimator, table: pd.DataFrame) -> np.ndarray:
    """What ``score`` averages, shaped (unit, draw), with the units in the table's order."""
    record = record_of(estimator)
    rows = record.training.observed_rows(table.reset_index(drop=True))
    position, _, parts = record.log_likelihoods(rows, 1)
    return np.vstack([values for _, values in parts])[position]


def _on_link_scale(theta: dict[str, np.ndarray], design: Design) -> dict[str, np.ndarray]:
    """Each scalar's draws, from arrays shaped (draw, mode, ...).

    With usage limits the two quantiles are those of different rates of use, and are left out.
    """
    names = ["quantile"] * bool(np.isinf(design.usage_limit))
    names += [name for name in ("sigma", "frailty", "coef", "seasonal") if name in theta]
    draws = {}
    for name in names:
        linked = theta[name] if name in ("coef", "seasonal") else np.log(theta[name])
        for mode, values in enumerate(np.moveaxis(linked, 1, 0)):
            for index, column in enumerate(values.reshape(len(values), -1).T):
                draws[f"{name}[{mode}, {index}]"] = column
    return draws


def skrel_parameters(estimator: Estimator) -> dict[str, np.ndarray]:
    """The posterior, shaped (draw, mode, ...)."""
    posteriors = [fit.fit.posterior for fit in record_of(estimator).fits.values()]
    n_draws = min(posterior["sigma"][..., 0].size for posterior in posteriors)
    return {
        name: np.stack([np.concatenate(mode[name])[:n_draws] for mode in posteriors], axis=1)
        for name in posteriors[0]
    }


def skrel_quantities(estimator: Estimator, case: Case, table: pd.DataFrame) -> dict:
    """Draws of each parameter, and of each probe's log(-log P(no failure on record))."""
    units = probes(table, case.design)
    silent = skrel_log_likelihoods(estimator, units)
    quantities = _on_link_scale(skrel_parameters(estimator), case.design)
    return quantities | dict(zip(units.index, np.log(-silent), strict=True))


def plain_quantities(spec: Specification, case: Case, table: pd.DataFrame, theta: dict) -> dict:
    """The same under the plain program, for its parameters shaped (draw, mode, ...)."""
    units = probes(table, case.design)
    fleet = layout_for(case, table)(units.assign(mode=0))
    with jax.enable_x64(True):
        by_draw = jax.jit(jax.vmap(partial(log_likelihoods, spec), (None, 0)))
        silent = np.array(by_draw(fleet, theta)).T
    if "usage" in units:
        # A probe's rate of use is given, so its density is no part of the probability.
        log_rate = np.log(units["usage"] / units["duration"]).to_numpy()[:, None]
        density = stats.norm(np.log(theta["rate"][:, 0]), theta["rate_sd"]).logpdf(log_rate)
        silent -= np.nan_to_num(density)
    return _on_link_scale(theta, case.design) | dict(zip(units.index, np.log(-silent), strict=True))


def _effective_size(draws: np.ndarray) -> float:
    """For the mean and for the variance, whichever is less, and no more than the draws."""
    sizes = effective_sample_size(np.column_stack([draws, (draws - draws.mean()) ** 2])[None])
    return float(np.clip(np.abs(sizes).min(), 1, len(draws)))


def compare(case: Case, seed: int = 0, size: int = 1000, **sampling: int) -> pd.DataFrame:
    """A row for each parameter and probe: ``shift``, ``ratio`` and their standard errors."""
    table = simulate(case.design, case.truth(), np.random.default_rng(seed))
    estimator, spec = estimator_for(case, **{"random_state": seed} | sampling)
    fit_quietly(estimator, table)
    fast = skrel_quantities(estimator, case, table)
    with jax.enable_x64(True):
        theta = nuts(spec, layout_for(case, table)(table), size, seed)
    plain = plain_quantities(spec, case, table, theta)

    rows = {}
    for name, reference in plain.items():
        ratio = fast[name].std() / reference.std()
        variances = np.array([1 / _effective_size(draws) for draws in (fast[name], reference)])
        rows[name] = {
            "shift": (fast[name].mean() - reference.mean()) / reference.std(),
            "shift_error": np.sqrt(variances @ [ratio**2, 1]),
            "ratio": ratio,
            "ratio_error": np.sqrt(variances.sum() / 2),
        }
    return pd.DataFrame(rows).T


def main() -> None:
    arguments = command_line(
        __doc__, case={"choices": list(CASES), "action": "append"}, seed={"type": int, "default": 0}
    )
    for name in arguments.case or list(CASES)[: 1 if arguments.quick else None]:
        sampling = arguments.sampling | {"random_state": arguments.seed}
        result = compare(CASES[name], arguments.seed, 50 if arguments.quick else 2000, **sampling)
        result.to_csv(arguments.out / f"plain_{name.replace(', ', '_').replace(' ', '_')}.csv")
        print(f"\nSIMULATED fleet: {name}\n{result.round(2)}", flush=True)


if __name__ == "__main__":
    main()
