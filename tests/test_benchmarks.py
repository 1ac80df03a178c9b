"""The benchmarks compare like with like: the peers' models are skrel's."""

from functools import partial

import numpy as np
import peers
import plain_numpyro
import pytest
import workloads

SMALL = [("heat_exchanger", {}), ("backblaze", {"quick": True})]


def skrel_change(name, work, points):
    model = partial(getattr(plain_numpyro, name), work.data(True), work.log_likelihood())
    return plain_numpyro.density_change(model, points)


def normal_draws(seed):
    return np.random.default_rng(seed).normal(size=(4, 1000, 5))


def row(draws, seconds, gap=np.nan):
    return peers.judged(draws, 0.0) | {"cold_s": 10 + seconds, "warm_s": seconds, "gap": gap}


@pytest.mark.parametrize("merged", [False, True])
@pytest.mark.parametrize(("name", "size"), SMALL)
def test_the_plain_numpyro_likelihood_is_that_of_skrel(name, size, merged):
    work = getattr(workloads, name)(**size)
    model, points = partial(getattr(plain_numpyro, name), work.data(merged)), peers.starts(work)[:2]
    plain = plain_numpyro.density_change(model, points)
    assert plain == pytest.approx(skrel_change(name, work, points), abs=1e-3)


@pytest.mark.filterwarnings("ignore:::arviz", "ignore:::pytensor")
@pytest.mark.parametrize(("name", "size"), SMALL)
def test_the_pymc_density_is_that_of_skrel(name, size):
    pytest.importorskip("pymc")
    import pymc_models

    work = getattr(workloads, name)(**size)
    model, points = getattr(pymc_models, name)(work.data(True)), peers.starts(work)[:2]
    theirs = pymc_models.density_change(model, points)
    assert theirs == pytest.approx(skrel_change(name, work, points), abs=1e-3)


def test_a_matrix_of_draws_is_laid_out_as_its_columns_would_be():
    theta = np.arange(48.0).reshape(2, 4, 3, 2)
    columns = {"log_tp": theta[..., 1], "log_sigma": theta[..., 0]}
    np.testing.assert_array_equal(peers.stacked({"theta": theta}), peers.stacked(columns))


@pytest.mark.parametrize(
    ("shift", "scale", "agrees"), [(0, 1, True), (0.2, 1, False), (0, 1.3, False), (50, 1, False)]
)
def test_posteriors_agree_only_within_monte_carlo_error(shift, scale, agrees):
    theirs = normal_draws(1)
    theirs[..., 2] = shift + scale * theirs[..., 2]
    assert (peers.largest_gap(normal_draws(0), theirs) <= peers.LARGEST_GAP) == agrees


def test_only_a_peer_that_converged_and_agrees_gets_a_ratio():
    good = normal_draws(0)
    stuck = good + np.arange(4)[:, None, None]
    rows = {"skrel": row(good, 1), "slow": row(good, 50, 2), "fast": row(good, 5, 2)}
    table = peers.tabulated(rows | {"stuck": row(stuck, 0.001, 2), "wrong": row(good, 2, 9)})
    assert table["warm_ratio"].dropna().to_dict() == pytest.approx(
        {"skrel": 1, "slow": 50, "fast": 5}
    )
    said = "\n".join(peers.verdicts(table))
    assert "stuck DID NOT CONVERGE" in said
    assert "wrong DOES NOT AGREE" in said
    assert (
        "Warm, skrel has 5 times the ESS per second of the best peer that converged, fast" in said
    )


def test_there_is_no_ratio_unless_skrel_converged():
    good = normal_draws(0)
    table = peers.tabulated({"skrel": row(good[:, :20], 1), "peer": row(good, 5, 2)})
    assert table["warm_ratio"].isna().all()


def test_a_missing_peer_comes_with_advice(monkeypatch, tmp_path):
    monkeypatch.setenv("PATH", str(tmp_path))
    assert "rstan" in peers.missing("stan", "python")
    assert "--nutpie-python" in peers.missing("nutpie_jax", str(tmp_path / "python"))
