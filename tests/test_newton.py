"""Newton's method and forward differences, against closed forms."""

import numpy as np
import pytest

from skrel._newton import jacobian, maximize, stencil

COUNTS = np.array([[3.0, 500.0], [40.0, 0.01], [1.0, 7.0]])


def poisson(log_mean):
    return (COUNTS * log_mean - np.exp(log_mean)).sum(axis=-1)


def poisson_derivatives(log_mean):
    mean = np.exp(log_mean)
    return COUNTS - mean, mean[..., None] * np.eye(2)


def test_independent_problems_each_reach_their_maximum():
    best = maximize(poisson, poisson_derivatives, np.zeros((3, 2)), tolerance=1e-12)
    assert best.converged
    assert best.point == pytest.approx(np.log(COUNTS), abs=1e-6)
    assert best.value == pytest.approx(poisson(np.log(COUNTS)))
    assert np.diagonal(best.information, axis1=1, axis2=2) == pytest.approx(COUNTS, rel=1e-4)


def test_a_search_cut_short_says_so():
    best = maximize(poisson, poisson_derivatives, np.zeros((3, 2)), tolerance=1e-12, max_steps=2)
    assert not best.converged


def test_a_step_out_of_the_domain_is_shortened():
    def objective(x):
        with np.errstate(invalid="ignore", divide="ignore"):
            return (np.log(x) - x)[..., 0]

    def derivatives(x):
        return 1 / x - 1, np.diag(x**-2)

    best = maximize(objective, derivatives, np.array([5.0]), tolerance=1e-12, longest_step=100)
    assert best.point == pytest.approx([1.0])


def test_forward_differences_give_the_jacobian():
    values = poisson(stencil(np.ones((3, 2))))
    assert jacobian(values) == pytest.approx(COUNTS - np.e, abs=1e-4)
    assert jacobian(values.T, axis=1) == pytest.approx(COUNTS - np.e, abs=1e-4)
