"""Optima of hundreds of atoms, for which a Hessian in all the positions is too large."""

import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fwprob as fw
from benchmarks import data, scoring
from fwprob._functionals import Derivatives, functional_of
from fwprob._numerics.sizes import size_class
from fwprob._weights.correction import in_turns
from fwprob.objectives import GaussianMixture

from .problems import random_measure

SQUARE = fw.Box([-2, -2], [2, 2])
ROWS = np.random.default_rng(0).standard_normal((40, 2))
OBJECTIVES = {
    "log": GaussianMixture(ROWS),
    "rows": fw.Composite(lambda x, y: jnp.tanh(x - y), lambda m, y: jnp.cosh(m - y).sum(), ROWS),
    "outer product": fw.Composite(
        fw.OuterProduct(lambda x: jnp.append(x, 1)), lambda M: -jnp.linalg.slogdet(M)[1]
    ),
}


@pytest.mark.parametrize("name", OBJECTIVES)
def test_holding_some_atoms_leaves_j_and_its_derivatives_in_the_others(name):
    objective, mu = OBJECTIVES[name], random_measure(SQUARE, 1, size=9)
    atoms, weights = np.asarray(mu.atoms), np.asarray(mu.weights)
    whole, mass = Derivatives(functional_of(objective, (), 2)), weights[:3].sum()
    part = whole.with_held(atoms[3:], weights[3:], 3).gradient(atoms[:3], weights[:3] / mass)
    _, h, slope = whole.gradient(atoms, weights)
    assert part.value == pytest.approx(float(objective(atoms, weights)), rel=1e-12)
    np.testing.assert_allclose(part.h, mass * h[:3] - weights[:3] @ h[:3], atol=1e-12)
    np.testing.assert_allclose(part.slope, mass * slope[:3], atol=1e-12)


def test_unsettled_atoms_are_settled_apart_and_an_interruption_keeps_them_all(monkeypatch):
    y = data.mixture("heavy tails", 400, 0, 7)[0]
    model, newton, gains = GaussianMixture(y), in_turns.newton, []

    def watched(sub, start, move):
        found = newton(sub, start, move)
        gains.append(start.gradient.value - found.gradient.value)
        return found

    monkeypatch.setattr(in_turns, "newton", watched)
    sol = fw.minimize(model, model.domain(), tol=1e-7)
    assert sol.converged and max(gains) > 1e-12
    assert scoring.mixture_gap(y, *map(np.asarray, (sol.measure.atoms, sol.measure.weights))) < 2e-7

    def interrupted(sub, start, move):
        # Alone, the few would have a far higher J. So the last whole iterate would be lost.
        gains[:] = [start.gradient.value]
        newton(sub, start, move)
        raise KeyboardInterrupt

    monkeypatch.setattr(in_turns, "newton", interrupted)
    stopped = fw.minimize(model, model.domain(), tol=1e-7)
    assert stopped.status == fw.Status.INTERRUPTED
    assert stopped.value <= gains[0] + 1e-13 < stopped.history.value[-1]


def test_where_most_rows_want_an_atom_of_their_own_the_start_has_one_for_each():
    y = data.mixture("spike and slab", 1000, 1, 8)[0]
    model = GaussianMixture(y)
    start = fw.minimize(model, model.domain(), max_steps=0)
    assert len(start.measure.weights) == len(y)


@given(st.integers(2048, 10**6))
def test_heavy_work_on_many_atoms_is_padded_by_under_an_eighth(count):
    assert count <= size_class(count, fine=True) < count * 9 / 8
