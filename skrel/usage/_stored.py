"""The rates of use in a saved model."""

import numpy as np

from skrel.io._schema import Stored, by_field, by_key
from skrel.usage._grid import Grid, Z
from skrel.usage._pilot import Refit
from skrel.usage._rates import Coefficients, Plans, RateModel
from skrel.usage._record import Usage
from skrel.usage._strata import Strata

# Each of these maps a key of the format to the field that holds it now.
_GRID = {"log_rate_centre": "centre", "log_rate_scale": "scale", "oldest_age": "oldest"}
_PLANS = {"plan_lowest": "lowest", "plan_highest": "highest", "plan_units": "units"}
_COEFFICIENTS = {
    "density_slope": "slope",
    "density_curvature": "curvature",
    "density_bumps": "bumps",
    "link_power": "power",
    "link_power_by_age": "power_by_age",
    "link_bend": "bend",
    "link_bend_by_age": "bend_by_age",
    "plan_tilt": "plan_tilt",
    "stratum_tilt": "stratum_tilt",
    "group_tilt": "group_tilt",
}
_PILOT = {"pilot_level": "level", "pilot_shape": "shape", "pilot_frailty": "frailty_variance"}
_STRATA = {"stratum_weights": "weights", "stratum_centres": "centres"}
_REFIT = {"refit_height": "height", "refit_slope": "slope"}


def store_usage(usage: Usage) -> Stored:
    """What a fit learned about usage, as plain data."""
    model = usage.model
    return {
        **by_key(model.grid, _GRID),
        **by_key(model.plans, _PLANS),
        **by_key(model.coefs, _COEFFICIENTS),
        **by_key(model, _PILOT),
        **by_key(usage.strata, _STRATA),
        **by_key(usage.refit, _REFIT),
        "mode_codes": [list(codes) for codes in usage.mode_codes],
        "converged": usage.converged,
    }


def restore_usage(stored: Stored) -> Usage:
    """The inverse of :func:`store_usage`."""
    model = RateModel(
        grid=Grid(**by_field(stored, _GRID)),
        plans=Plans(**by_field(stored, _PLANS)),
        coefs=Coefficients(**by_field(stored, _COEFFICIENTS)),
        **by_field(stored, _PILOT),
    )
    mode_codes = tuple(tuple(codes) for codes in stored["mode_codes"])
    strata = Strata(**by_field(stored, _STRATA))
    return Usage(model, strata, Refit(**by_field(stored, _REFIT)), mode_codes, stored["converged"])


def from_format_2(usage: Stored, n_covariates: int) -> Stored:
    """Format 2 had one plan, put the groups in classes, and scaled the link to a mean of 1."""
    design, baseline = usage["design"], usage["baseline"]
    grid = Grid(design["centre"], design["scale"], design["oldest"])
    n_modes = design["n_modes"]
    classes = np.append(usage["classes"], usage["classes"].max())
    ends = np.cumsum([1, 1, 1, 9, design["n_classes"], n_modes, n_modes])
    slope, curvature, bend_by_age, bumps, tilt, power, power_by_age, bend = np.split(
        usage["coefs"].T, ends, axis=1
    )
    coefs = Coefficients(
        slope=slope,
        curvature=curvature,
        bumps=bumps,
        power=power,
        power_by_age=power_by_age,
        bend=bend,
        bend_by_age=bend_by_age,
        plan_tilt=0 * slope,
        stratum_tilt=0 * slope,
        group_tilt=tilt[:, classes],
    )
    link = np.exp(coefs.log_link(grid, Z))
    by_rate = np.einsum("cmbz,smbz->scmz", baseline["weight"], link)[:, classes]
    mean_link = np.einsum("sgmz,sgz->sgm", by_rate, coefs.density(np.arange(len(classes)), 0))
    level = baseline["hazard"][classes, :, 0] / grid.weibull_steps(usage["shapes"])[:, 0]
    model = RateModel(
        grid=grid,
        plans=Plans(np.zeros(1), np.full(1, np.inf), np.ones((len(classes), 1))),
        coefs=coefs,
        level=level / mean_link,
        shape=usage["shapes"],
        frailty_variance=None,
    )
    refit = Refit(*np.moveaxis(usage["refit"][:, classes], -1, 1))
    refit = refit._replace(height=refit.height - np.log(mean_link))
    strata = Strata(np.zeros(n_covariates), np.zeros(1))
    # No unit went on after a claim, so it does not matter whose a claim was.
    return store_usage(Usage(model, strata, refit, ((),) * n_modes, usage["settled"]))
