"""The quadratic programme on the simplex, where its Hessian is singular."""

from unittest import mock

import jax
import numpy as np
import pytest
import scipy.optimize

from fwprob._numerics import simplex_qp as module


@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "traced"])
def test_a_walk_past_many_bounds_ends_at_the_optimum_of_least_squares(transform):
    rng = np.random.default_rng(0)
    A, start = rng.normal(size=(20, 100)), np.full(100, 0.01)
    b = A @ start + rng.normal(size=20)
    heavy = 1e5  # On the row that holds the sum to one.
    best = scipy.optimize.nnls(np.vstack([A, np.full(100, heavy)]), np.append(b, heavy))[0]
    with (
        mock.patch.object(module, "_past_many_bounds", wraps=module._past_many_bounds) as walk,
        np.errstate(all="ignore"),
    ):
        solve = transform(lambda *given: module.simplex_qp(*given, max_releases=100))
        found = np.asarray(solve(A.T @ A, A.T @ (A @ start - b), start, start > 0))
    assert walk.called
    np.testing.assert_allclose(found, best, atol=1e-7)


@pytest.mark.parametrize(("slack", "last"), [(0.0, 0.05), (0.2, 0.0)])
def test_an_empty_entry_is_filled_only_if_it_gains_more_than_the_slack(slack, last):
    """It is no lower than the first until mass has moved to the second, which it then wants."""
    hessian, start = np.array([[0.0, 0, 0], [0, 2, -0.2], [0, -0.2, 2]]), np.array([1.0, 0, 0])
    with np.errstate(all="ignore"):
        found = module.simplex_qp(hessian, np.array([0, -1.0, 0]), start, start < 2, slack=slack)
    assert found[2] == pytest.approx(last, abs=1e-3)
