"""The benchmarks compare like with like: the peers' models are skrel's."""

from functools import partial

import jax
import peers
import plain_numpyro
import pytest
import workloads


@pytest.mark.parametrize("merged", [False, True])
@pytest.mark.parametrize(
    ("name", "size"),
    [("heat_exchanger", {}), ("backblaze", {"quick": True}), ("warranty", {"size": 4000})],
)
def test_the_plain_numpyro_likelihood_is_that_of_skrel(name, size, merged):
    work = getattr(workloads, name)(**size)
    model, points = partial(getattr(plain_numpyro, name), work.data(merged)), peers.points(work)
    with jax.enable_x64(True):
        plain = peers.density_change(model, points)
        ours = peers.density_change(partial(model, work.log_likelihood()), points)
    assert plain == pytest.approx(ours, abs=1e-3)


def test_a_peer_is_charged_for_sampling_on_until_it_converges():
    needed = {"warmup": 1000, "sampling": 3000, "ess": 100}
    figures = peers.extrapolated({"gradient_ms": 2.0}, needed)
    assert (figures["warm_s"], figures["ess"]) == (13.0, 400)
