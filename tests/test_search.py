import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import fwprob as fw

from .problems import LINE, THREE_SPIKES_OPTIMUM, nll, scanned_gap, three_spikes

Y = three_spikes()


def grid_oracle(h, domain, key):
    return jnp.linspace(domain.lower, domain.upper, 7)


@pytest.mark.parametrize(
    "oracle",
    [optax.adam(1e-2), fw.Multistart(optax.lbfgs(), iterations=10), optax.sgd(0.0), grid_oracle],
    ids=["adam", "lbfgs", "useless", "own"],
)
def test_any_oracle_gives_the_optimum_and_a_true_gap(oracle):
    sol = fw.minimize(nll, LINE, fw.FullyCorrective(oracle=oracle), args=(Y,), tol=1e-7)
    assert sol.converged and sol.value == pytest.approx(THREE_SPIKES_OPTIMUM, abs=1e-7)
    assert sol.gap == pytest.approx(scanned_gap(Y, sol.measure, -5, 15), abs=1e-9)


def test_a_staircase_is_descended_without_gradients():
    def stairs(atoms, weights):
        return weights @ jnp.floor(
            2000 * jnp.linalg.norm(atoms - jnp.array([0.3, 0.8, 0.5]), axis=1)
        )

    sol = fw.minimize(stairs, fw.Box([0, 0, 0], 1))
    assert sol.converged and sol.value == pytest.approx(0)


def test_a_minimum_on_the_edge_of_a_jump():
    def cliff(atoms, weights):
        return weights @ jnp.where(atoms[:, 0] >= 0.637, atoms[:, 0] - 1, atoms[:, 0])

    sol = fw.minimize(cliff, fw.Box(0, 1))
    assert sol.converged and sol.value == pytest.approx(-0.363, abs=1e-7)


def test_a_narrow_curved_valley():
    def rosenbrock(atoms, weights):
        x, y = atoms.T
        return weights @ (100 * (y - x**2) ** 2 + (1 - x) ** 2)

    sol = fw.minimize(rosenbrock, fw.Box([-2, -2], [2, 2]), tol=1e-9)
    assert sol.converged and sol.value < 1e-9


def test_runs_repeat_and_keys_vary_the_path():
    a, b, c = (
        fw.minimize(nll, LINE, args=(Y,), key=k) for k in (None, None, jax.random.PRNGKey(1))
    )
    np.testing.assert_array_equal(a.history.gap, b.history.gap)
    assert a.history.gap[0] != c.history.gap[0] and a.value == pytest.approx(c.value, abs=1e-9)
