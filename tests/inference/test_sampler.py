"""The sampler's parts, and the sampler against posteriors known by other means."""

import inspect
import pickle
import subprocess
import sys
import textwrap

import jax
import numpy as np
import pandas as pd
import pytest
from arviz_stats.base import array_stats
from helpers import known, mean_error, mixed_table, slow, within_error
from numpyro.infer import hmc_util
from scipy import integrate, stats
from sklearn.exceptions import ConvergenceWarning

from skrel import HierGLFP, HierWeibull
from skrel.datasets import load_heat_exchanger
from skrel.inference import _sampler
from skrel.inference._convergence import diagnose
from skrel.inference._nuts import Averaging, State, transition
from skrel.inference._random import make_key
from skrel.inference._target import Structure, Target
from skrel.inference._transport import Geometry, Sites, to_point, to_position


@pytest.mark.parametrize("memory", [0.0, 0.9, -0.5])
def test_convergence_figures_match_arviz(memory):
    noise = np.random.default_rng(0).standard_t(5, size=(4, 1000))
    for step in range(1, 1000):
        noise[:, step] += memory * noise[:, step - 1]
    noise[0] += 0.1
    ours = np.ravel(diagnose(noise[..., None]))
    theirs = [
        array_stats.rhat(noise),
        array_stats.ess(noise, method="bulk"),
        array_stats.ess(noise, method="tail", prob=(0.05, 0.95)),
    ]
    np.testing.assert_allclose(ours, np.ravel(theirs), rtol=1e-3)


def test_numpyro_keeps_the_signatures_and_fields_that_the_adapter_uses():
    def arguments(function):
        return " ".join(inspect.signature(function).parameters)

    assert arguments(hmc_util.build_tree) == (
        "verlet_update kinetic_fn verlet_state inverse_mass_matrix step_size rng_key "
        "max_delta_energy max_tree_depth"
    )
    assert list(map(arguments, hmc_util.dual_averaging())) == ["prox_center", "g state"]
    assert hmc_util.IntegratorState._fields == ("z", "r", "potential_energy", "z_grad")
    used = "z_proposal z_proposal_pe z_proposal_grad sum_accept_probs num_proposals diverging"
    assert set(used.split()) <= set(hmc_util.TreeInfo._fields)


def test_numpyro_keeps_the_order_of_its_dual_averaging_state():
    # Hoffman and Gelman's equation 6, with t0 = 10, gamma = 0.05 and kappa = 0.75.
    first, second = 3 - 0.2 / 11 / 0.05, 3 - np.sqrt(2) * 0.6 / 12 / 0.05
    assert Averaging.start(3.0).update(0.2).update(0.4)._asdict() == pytest.approx(
        {
            "log_step_size": second,
            "mean_log_step_size": first + 2**-0.75 * (second - first),
            "mean_error": 0.6 / 12,
            "steps": 2,
            "centre": 3,
        },
        rel=1e-5,
    )


def test_numpyro_stops_a_trajectory_at_a_depth_chosen_after_compiling():
    potential, u = jax.value_and_grad(lambda u: u @ u / 2), np.ones(50, dtype=np.float32)
    move = jax.jit(
        lambda depth: transition(potential, State(u, 25.0, u), jax.random.key(0), 0.01, depth)
    )
    for depth in 1, 3:
        state, tree = jax.device_get(move(depth))
        assert (tree.leapfrogs, tree.diverging) == (2**depth - 1, False)
        assert tree.acceptance == pytest.approx(1, abs=1e-3)
        assert state.energy == pytest.approx(state.position @ state.position / 2, rel=1e-5)
        np.testing.assert_allclose(state.gradient, state.position, rtol=1e-5)


def test_split_keys_give_independent_uniform_numbers():
    with jax.enable_x64(True):
        draw = jax.jit(
            lambda seed: jax.vmap(lambda key: jax.random.uniform(key, (2,)))(
                jax.random.split(make_key(seed), 20_000)
            )
        )
        values = np.asarray(draw(np.int64(7)))
    assert stats.kstest(values.ravel(), "uniform").pvalue > 0.001
    for pair in values.T, (values[1:, 0], values[:-1, 0]), (values[1:, 0], values[:-1, 1]):
        assert stats.chisquare(np.histogram2d(*pair, bins=8)[0].ravel()).pvalue > 0.001


@pytest.mark.parametrize(("estimator", "groups"), [(HierWeibull, 3), (HierGLFP, 3), (HierGLFP, 1)])
def test_the_transport_inverts_and_has_the_jacobian_it_claims(estimator, groups):
    rng, model = np.random.default_rng(0), estimator()._read(mixed_table(0, groups=groups)).model
    structure, prior, size = model.structure, model.parameters.prior(1.0), model.guesses.shape[1]
    n_shared, root = len(prior.shared_mean), rng.normal(size=(groups, size, size))
    n_top, target = (
        n_shared + 2 * len(structure.spread_index),
        Target(prior, None, rng.normal(size=groups)),
    )
    shapes = (
        (groups, size),
        (groups, size, n_shared),
        (groups,),
        (groups,),
        (groups, n_shared + size - 1),
    )
    sites = Sites(root @ root.mT, *(rng.random(shape) for shape in shapes))
    geometry = Geometry(
        sites,
        *rng.random((3, size)),
        np.zeros(n_top),
        np.eye(n_top),
        np.zeros((groups, size)),
        np.ones((groups, size)),
    )

    def forward(u):
        return np.concatenate(
            [np.ravel(part) for part in to_point(structure, target, geometry, u)[0]]
        )

    u = 0.5 * rng.normal(size=n_top + groups * size)
    point, claimed = to_point(structure, target, geometry, u)
    jacobian = [(forward(u + h) - forward(u - h)) / 2e-6 for h in 1e-6 * np.eye(len(u))]
    assert np.linalg.slogdet(jacobian)[1] == pytest.approx(claimed, abs=1e-5)
    np.testing.assert_allclose(to_position(structure, target, geometry, point), u, atol=1e-9)


@pytest.mark.parametrize(("eta", "tau"), [(-1.0, 0.5), (0.7, 1.3), (6.0, 0.4), (-3.0, 30.0)])
def test_the_truncated_prior_of_sigma_integrates_to_the_same_for_every_eta_and_tau(eta, tau):
    structure = Structure(None, bounds=(np.log(0.005), 0.0))
    free = np.linspace(-40, 40, 40_001)
    density = structure.group_log_prior(
        np.array([eta, 0]), np.log([tau, 1]), np.column_stack([free, 0 * free])
    )
    assert integrate.trapezoid(np.exp(density), free) * (1 - 0.005) == pytest.approx(
        np.sqrt(2 * np.pi), rel=1e-6
    )


def test_the_hierarchical_posterior_matches_importance_sampling_from_the_prior():
    table, rng, size = load_heat_exchanger(), np.random.default_rng(0), 1_000_000
    model = HierWeibull(
        group_col="plant", quantile_prior=(0.63, 31.78), sigma_prior=(0.37, 1), random_state=1
    ).fit(table)
    eta = np.array([[np.log(0.37) / 2], [np.log(0.63 * 31.78) / 2]]) + np.array(
        [[np.log(1 / 0.37)], [np.log(31.78 / 0.63)]]
    ) / 3.92 * rng.normal(size=(2, size))
    tau, log_weight = np.abs(rng.standard_t(4, (2, size))), 0.0
    with np.errstate(all="ignore"):
        for _, rows in table.groupby("plant"):
            log_sigma, log_quantile = eta + tau * rng.normal(size=(2, size))
            ages = rows["lower"].to_numpy()[:, None]
            survival = 0.95 ** np.exp((np.log(ages) - log_quantile) / np.exp(log_sigma))
            log_weight += rows["count"].to_numpy() @ np.log(-np.diff(survival, axis=0, append=0))
    weight = np.nan_to_num(np.exp(log_weight - np.nanmax(log_weight)))
    weight /= weight.sum()
    posterior = model.posterior_
    for draws, prior_draws in [
        (posterior["quantile_eta"], eta[1]),
        (np.log(posterior["sigma_tau"]), np.log(tau[0])),
        (np.log(posterior["quantile_tau"]), np.log(tau[1])),
        (np.log(posterior["quantile"][..., 2]), log_quantile),
        (np.log(posterior["sigma"][..., 2]) ** 2, log_sigma**2),
    ]:
        mean = weight @ prior_draws
        error = np.hypot(mean_error(draws), np.sqrt(weight**2 @ (prior_draws - mean) ** 2))
        assert within_error(draws.mean(), mean, error)


def test_the_draws_depend_on_the_seed_and_not_on_the_threads(heat):
    table = load_heat_exchanger()
    again = HierWeibull(group_col="plant", random_state=0, n_jobs=1).fit(table)
    np.testing.assert_array_equal(again.posterior_["quantile"], heat.posterior_["quantile"])
    other = HierWeibull(group_col="plant", random_state=1).fit(table)
    assert not np.isin(other.posterior_["quantile"], heat.posterior_["quantile"]).any()


def test_refits_on_data_of_like_size_compile_nothing_and_keep_nothing(heat):
    events, table = [], load_heat_exchanger()

    def listen(event, *_, **__):
        events.append(event)

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        before = len(jax.live_arrays())
        for seed, rows in enumerate(
            [table, table[:-2], pd.concat([table, table.assign(plant="Plant4")[4:7]])]
        ):
            HierWeibull(group_col="plant", sigma_prior=(0.3, 1 + seed), random_state=seed).fit(
                rows
            ).predict_interval(1)
        assert not [event for event in events if "compile" in event]
        assert len(jax.live_arrays()) == before
        jax.jit(lambda x: x + 1)(0.0)
        assert [event for event in events if "compile" in event]
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)


def test_a_short_run_warns_and_says_what_to_do(capsys):
    model = HierWeibull(
        group_col="plant", num_warmup=10, num_samples=20, num_chains=3, random_state=0
    )
    with pytest.warns(ConvergenceWarning, match="effective draws.*Leave num_samples") as caught:
        model.fit(load_heat_exchanger())
    assert caught[0].filename == __file__
    assert not model.converged_
    assert model.posterior_["sigma"].shape == (3, 20, 3)
    assert "NO" in str(model)
    assert capsys.readouterr() == ("", "")


@slow
def test_a_run_that_mixes_badly_turns_the_group_moves_on(monkeypatch):
    sweeps, diagnose = [], _sampler.Chains.diagnose

    def poor_at_first(chains, *arguments):
        run = diagnose(chains, *arguments)
        sweeps.append(chains.problem.structure.sweeps)
        return (
            run
            if len(sweeps) > 1
            else run._replace(
                diagnostics=run.diagnostics._replace(ess_bulk=0 * run.diagnostics.ess_bulk + 99)
            )
        )

    table = load_heat_exchanger()
    usual = HierWeibull(group_col="plant", random_state=0).fit(table).posterior_
    monkeypatch.setattr(_sampler.Chains, "diagnose", poor_at_first)
    moved = HierWeibull(group_col="plant", random_state=1).fit(table).posterior_
    assert sweeps[0] == 0 < sweeps[-1]
    for name in "sigma", "quantile":
        for power in 1, 2:
            draws = [np.log(posterior[name][..., 2]) ** power for posterior in (usual, moved)]
            assert within_error(draws[0].mean(), draws[1].mean(), np.hypot(*map(mean_error, draws)))


def test_the_progress_bar_shows_when_asked(capsys):
    HierWeibull(group_col="plant", progress=True, random_state=0).fit(load_heat_exchanger())
    assert "HierWeibull" in capsys.readouterr().err


def test_an_unseen_group_is_drawn_from_the_population_and_shared_by_its_units():
    values = {
        "quantile": 2,
        "sigma": 1,
        "quantile_eta": 1,
        "quantile_tau": 0.5,
        "sigma_eta": 0,
        "sigma_tau": 1e-9,
    }
    model = known(HierWeibull(), mixed_table(0, groups=2), draws=4000, **values)
    fleet = pd.DataFrame({"group": [7, 7, 8], "duration": [1.0, 2.0, 1.0], "count": [500, 500, 0]})
    count = model.predict_distribution(3, fleet)
    p = 1 - 0.95 ** (3 / stats.lognorm(0.5, scale=np.e).ppf((np.arange(9999) + 0.5) / 9999))
    assert within_error(count.mean(), 1000 * p.mean(), 1000 * p.std() / np.sqrt(4000))
    variance = 1e6 * p.var() + 1000 * (p * (1 - p)).mean()
    assert within_error(count.var(), variance, 1e6 * ((p - p.mean()) ** 2).std() / np.sqrt(4000))
    assert model.predict_distribution(3, fleet[1::-1]).mean() == pytest.approx(count.mean())


@slow
def test_skrel_leaves_the_process_as_it_found_it(tmp_path, heat):
    (tmp_path / "model").write_bytes(pickle.dumps(heat))
    script = f"""
        import os, pickle, sys, warnings
        import jax, numpy as np, numpyro, pandas, sklearn.base, scipy.stats
        assert jax.numpy.ones(1).dtype == np.float32
        def state():
            settings = dict(jax.config.values), dict(os.environ), np.geterr(), warnings.filters[:]
            return settings, np.random.get_state()[1].sum()
        before = state()
        import skrel
        assert not {{"lifelines", "matplotlib"}} & set(sys.modules)
        loaded = pickle.load(open({str(tmp_path / "model")!r}, "rb"))
        fresh = sklearn.base.clone(loaded).fit(skrel.datasets.load_heat_exchanger())
        assert fresh.posterior_["sigma"].dtype == np.float64
        print(loaded.predict_interval(3)["mean"][0], fresh.predict_interval(3)["mean"][0])
        assert state() == before and jax.numpy.ones(1).dtype == np.float32
    """
    result = subprocess.run(
        [sys.executable, "-c", textwrap.dedent(script)], capture_output=True, text=True, check=False
    )
    assert result.returncode == 0, result.stderr
    assert list(map(float, result.stdout.split())) == pytest.approx(
        [heat.predict_interval(3)["mean"][0]] * 2, rel=1e-12
    )
