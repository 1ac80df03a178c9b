"""What the sampler does where NUTS alone will not serve, against NUTS where it will."""

import numpy as np
import pytest
from helpers import assert_same_posterior, slow

from skrel import HierGLFP, HierWeibull
from skrel.inference import _sampler
from skrel.models import _sampling
from skrel.priors import HalfNormal
from skrel.simulation import simulate_fleet

pytestmark = pytest.mark.filterwarnings("ignore::skrel.exceptions.PriorWarning")


@slow
def test_metropolis_moves_give_the_posterior_of_nuts(monkeypatch):
    """Few units leave the prior most of the say, so that a wrong Jacobian would show."""
    truth = {"quantile": 8, "sigma": 0.3, "p": 0.2, "defective": 0.2, "early_median": 1}
    table = simulate_fleet(3, 40, age=(1, 9), random_state=0, **truth).data
    names = "defective", "wearout_sigma", "wearout_quantile"
    priors = {f"{name}_spread_prior": HalfNormal(0.5) for name in names}
    nuts = HierGLFP(random_state=0, **priors).fit(table)

    def walk(chains, draws, report):
        return _sampler._walk_until_converged(chains, chains.advance(600), report)

    monkeypatch.setattr(_sampler, "_LEARNING_RUNS", ())
    monkeypatch.setattr(_sampler, "_sample_until_converged", walk)
    assert_same_posterior(HierGLFP(random_state=1, **priors).fit(table), nuts)


def test_a_chain_in_a_false_mode_starts_again(monkeypatch):
    table = simulate_fleet(4, 300, age=(0, 9), random_state=0).data
    right, advance, calls = HierWeibull(random_state=0).fit(table), _sampler.Chains.advance, []

    def astray(self, draws, **options):
        points = advance(self, draws, **options)
        if draws == 1000 and not calls:
            points.theta[0] = [-4.0, -1.0] + 0.01 * points.theta[0]
            calls.append(self)
        return points

    monkeypatch.setattr(_sampler.Chains, "advance", astray)
    fits = []
    monkeypatch.setattr(_sampling, "sample", lambda *a: fits.append(1) or _sampler.sample(*a))
    assert_same_posterior(HierWeibull(random_state=1).fit(table), right)
    assert len(calls) == len(fits) == 1


@slow
def test_many_groups_on_few_nodes_give_the_exact_posterior():
    table = simulate_fleet(32, 60, quantile=(2, 5), age=(0, 9), random_state=0).data
    reduced = HierWeibull(random_state=0).fit(table)
    assert 0 < reduced.likelihood_error_ < _sampling.TOLERANCE
    assert_same_posterior(reduced, HierWeibull(random_state=1, reduce_likelihood=False).fit(table))
    assert np.isfinite(reduced.predict_interval(1)["upper"]).all()
