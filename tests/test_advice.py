"""What a solve says of the cause when its answer cannot be taken as it stands."""

import pickle
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.special import logsumexp
from jax.scipy.stats import norm, poisson

import fwprob as fw
from fwprob._iterate import remarks

from .problems import LINE, three_spikes

Y = three_spikes(40)


def log_kernel(atoms):
    return -((Y[:, None] - atoms[:, 0]) ** 2) / 2


def shifted_by_hand(atoms, weights):
    terms = log_kernel(atoms) + jnp.log(weights)
    top = terms.max(axis=1)
    return -jnp.mean(top + jnp.log(jnp.exp(terms - top[:, None]).sum(axis=1)))


def moments(atoms, weights):
    return weights @ (atoms - jnp.array([1.0, 4.0, 6.0])) ** 2


SMOOTH = {
    "logsumexp": lambda x, w: -logsumexp(log_kernel(x), b=w, axis=1).mean(),
    "shifted by hand": shifted_by_hand,
    "floor": lambda x, w: -jnp.log(jnp.maximum(jnp.exp(log_kernel(x)) @ w, 1e-300)).mean(),
    "soft maximum": lambda x, w: logsumexp(moments(x, w)) + jnp.logaddexp(*moments(x, w)[:2]),
    "guard": lambda x, w: jnp.where(moments(x, w).max() < 1e6, moments(x, w).sum(), jnp.inf),
    "design": fw.objectives.OptimalDesign(lambda x: x ** jnp.arange(3)),
    "kink in x": lambda x, w: (w @ jnp.abs(x[:, 0] - 2)) ** 2,
}
KINKED = {
    "max": lambda x, w: moments(x, w).max(),
    "abs": lambda x, w: jnp.abs(w @ x[:, 0] - 2) + w @ x[:, 0] ** 2,
    "composite": fw.Composite(lambda x: (x - jnp.array([1.0, 4.0])) ** 2, jnp.max),
}


@pytest.mark.parametrize("name", [*SMOOTH, *KINKED])
def test_only_a_maximum_of_integrals_is_sent_to_worst_case(name):
    sol = fw.minimize((SMOOTH | KINKED)[name], LINE, max_steps=0)
    assert sol.status == fw.Status.MAX_STEPS and ("WorstCase" in sol.message) == (name in KINKED)


def undefined_at_five(atoms):
    return jnp.sin(atoms[:, 0] - 5) / (atoms[:, 0] - 5)


def design(atoms, weights):
    f = jnp.column_stack([atoms**0, atoms, undefined_at_five(atoms)])
    return -jnp.log(jnp.linalg.cholesky((f.T * weights) @ f).diagonal()).sum()


@pytest.mark.parametrize(
    ("objective", "size"),
    [
        (lambda x, w: w @ undefined_at_five(x), 9),
        (lambda x, w: w @ undefined_at_five(x), 5000),
        (design, 9),
    ],
)
def test_a_nan_at_one_point_of_a_finite_domain_is_named(objective, size):
    with pytest.raises(ValueError, match=r"NaN when an atom lies at \[5.0\]"):
        fw.minimize(objective, fw.Points(np.arange(size)))


def counts_fit(atoms, weights, counts, is_truncated):
    """If no zero can be seen, each count's chance is divided by that of being seen."""
    chances = jnp.exp(poisson.logpmf(counts[:, None], atoms[:, 0])) @ weights
    return is_truncated * jnp.log(-jnp.expm1(-atoms[:, 0]) @ weights) - jnp.log(chances).mean()


COUNTS = np.repeat([0.0, 1, 2, 3, 4, 5], [60, 8, 10, 10, 7, 5])


@pytest.mark.parametrize("edge", [1e-6, 1e-3, 0.05])
def test_an_edge_at_zero_is_flagged_only_if_it_decides_the_answer(edge):
    """With an excess of ones, the chance of going unseen tends to 1 as the edge nears zero."""
    seen, unseen = (
        fw.minimize(counts_fit, fw.Box(edge, 10), args=(COUNTS + shift, shift))
        for shift in (0.0, 1.0)
    )
    assert seen.measure.atoms[0, 0] == edge and "running off to 0" not in seen.message
    assert unseen.measure.weights[0] > 1 - 20 * edge and "running off to 0" in unseen.message


def test_a_mixture_of_truncated_laws_is_flagged_too():
    def each_truncated(atoms, weights):
        rates = atoms[:, 0]
        chances = jnp.exp(poisson.logpmf(COUNTS[:, None] + 1, rates)) / -jnp.expm1(-rates)
        return -jnp.log(chances @ weights).mean()

    assert "running off to 0" in fw.minimize(each_truncated, fw.Box(0, 10)).message


def test_a_scale_that_shrinks_onto_one_observation_is_flagged():
    def scale_mixture(atoms, weights, y):
        return -logsumexp(norm.logpdf(y[:, None], 0, atoms[:, 0]), b=weights, axis=1).mean()

    y, scales = np.random.default_rng(0).normal(size=30), fw.Box(1e-3, 5)
    assert "running off" not in fw.minimize(scale_mixture, scales, args=(y,)).message
    y[0] = 0
    assert "running off to 0" in fw.minimize(scale_mixture, scales, args=(y,)).message


@pytest.mark.parametrize("read", ["at once", "after pickling", "inside jit"])
def test_a_remark_waits_until_it_is_read_and_describes_the_problem_as_it_was(read):
    held = {"y": jnp.array([0.0, 0.7, -1.3, 2.1, 0.4])}

    def scale_mixture(atoms, weights):
        return -logsumexp(norm.logpdf(held["y"][:, None], 0, atoms.T), b=weights, axis=1).mean()

    with mock.patch.object(remarks, "runaway_note", wraps=remarks.runaway_note) as spy:
        sol = fw.minimize(scale_mixture, fw.Box(1e-3, 5))
        held.pop("y").delete()
        assert sol.converged and not spy.called
        if read == "inside jit":
            assert jax.jit(lambda sol: sol.confidence_interval()[1])(sol) == sol.value
        sol = pickle.loads(pickle.dumps(sol)) if read == "after pickling" else sol
        assert "running off to 0" in sol.message and "running" in repr(sol)
        assert spy.call_count == 1


def test_a_set_too_small_to_find_is_named_as_the_cause():
    quota = fw.Moment(lambda x: 1.0 * (jnp.abs(x - 7) <= 1e-3), lower=0.3)
    options = {"constraints": [quota], "dtype": "float32"}
    sol = fw.minimize(lambda x, w: w @ x[:, 0] ** 2, fw.Box(-1e3, 1e3), **options)
    assert sol.status == fw.Status.UNCONFIRMED and "an atom there as init" in sol.message
    options["init"] = fw.Measure([[7.0], [0.0]], [0.5, 0.5])
    sol = fw.minimize(lambda x, w: w @ x[:, 0] ** 2, fw.Box(-1e3, 1e3), **options)
    assert sol.violation < 1e-6 and sol.value == pytest.approx(0.3 * 49, rel=1e-2)
