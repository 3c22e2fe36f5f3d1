"""Compiled code is shared when it can be, is never stale, and does not pile up."""

import gc
import weakref
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fwprob as fw
from fwprob._gap import atomic
from fwprob._numerics import kernels, lifting
from fwprob.objectives import GaussianMixture, MaximumMeanDiscrepancy, OptimalDesign

from .problems import LINE, counting_compilations, nll, three_spikes

UNIT, HALF = fw.Box(0, 1), fw.Measure([0.5], [1])
held = {}


def mean(atoms, weights):
    return weights @ atoms[:, 0]


def slope_at_half(objective):
    """h(1) at δ_½, over the distance."""
    return 2 * fw.influence(objective, HALF)([1.0])[0]


def by_a_key():
    held["key"] = jax.random.key(int(10 * held["c"]))
    found = slope_at_half(scaled_by_a_draw)
    return found / jax.random.uniform(held["key"]) * held["c"]


def scaled_by_a_draw(atoms, weights):
    return jax.random.uniform(held["key"]) * mean(atoms, weights)


class Interval:
    def project(self, x):
        return jnp.clip(x, held["c"], 1)

    def sample(self, key, n):
        return jax.random.uniform(key, (n, 1), minval=held["c"])


@jax.custom_jvp
def forward_rule(m):
    return m


@jax.custom_vjp
def reverse_rule(m):
    return m


forward_rule.defjvp(lambda primals, tangents: (primals[0], held["c"] * tangents[0]))
reverse_rule.defvjp(lambda m: (m, None), lambda _, cotangent: (held["c"] * cotangent,))
held["c"] = 0.5
INTERVAL, IN_A_PRODUCT = Interval(), fw.Product(Interval())
SCHEDULED = fw.FrankWolfe(lambda k: held["c"])
ASKING = fw.FrankWolfe(1.0, oracle=lambda h, domain, key: jnp.array([held["c"]]))
COMPOSITE = fw.Composite(lambda x: held["c"] * x[0], lambda m: m)
SAMPLED = fw.Expectation(
    lambda x, w, z: z * mean(x, w), lambda k: held["c"] + 0 * jax.random.normal(k)
)
FLOOR = fw.Moment(lambda x: x - held["c"], lower=0)
DESIGN = OptimalDesign(lambda x: x / held["c"] ** 0.5, "A")


def constant_kernel(x, y):
    return held["c"]


def one_step_from_one(solver):
    return fw.minimize(mean, UNIT, solver, init=fw.Measure([1], [1]), max_steps=1).value


READERS = {  # Each gives back the global that one of the user's functions reads.
    "typed key": by_a_key,
    "domain": lambda: fw.minimize(mean, INTERVAL).value,
    "domain in a product": lambda: fw.minimize(mean, IN_A_PRODUCT).value,
    "schedule": lambda: 1 - one_step_from_one(SCHEDULED),
    "oracle": lambda: one_step_from_one(ASKING),
    "forward rule": lambda: slope_at_half(lambda x, w: forward_rule(mean(x, w))),
    "reverse rule": lambda: slope_at_half(lambda x, w: reverse_rule(mean(x, w))),
    "rule in a loss": lambda: slope_at_half(fw.Composite(lambda x: x[0], forward_rule)),
    "kernel": lambda: MaximumMeanDiscrepancy([0, 1], constant_kernel).sample_energy,
    "feature": lambda: slope_at_half(COMPOSITE),
    "sampler": lambda: slope_at_half(SAMPLED),
    "constraint": lambda: fw.minimize(mean, UNIT, constraints=[FLOOR]).value,
    "regressors": lambda: DESIGN(jnp.ones((1, 1)), jnp.ones(1)),
}


@pytest.mark.parametrize("name", READERS)
def test_a_changed_global_is_never_served_from_the_cache(name):
    for held["c"] in (0.2, 0.7):
        assert READERS[name]() == pytest.approx(held["c"])


@pytest.mark.parametrize("x64", [False, True])
def test_an_array_that_is_changed_in_place_is_read_again(x64):
    slopes = np.array([0.1, 0.1])
    with jax.enable_x64(x64):
        for slopes[0] in (0.1, 0.6):
            h = fw.influence(lambda x, w: jnp.sum(slopes * mean(x, w)), fw.Measure([0], [1]))
            assert h([1.0])[0] == pytest.approx(slopes.sum())


def test_an_influence_function_is_that_of_the_objective_when_it_was_made():
    held["c"] = 0.2
    h = fw.influence(lambda x, w: held["c"] * mean(x, w), HALF)
    held["c"] = 0.7
    assert h([1.0])[0] == pytest.approx(0.1)


@pytest.mark.parametrize("read", [np.asarray, jnp.asarray])
@pytest.mark.parametrize("dtype", [float, int])
def test_an_influence_function_shares_no_memory_with_the_user(read, dtype):
    room = np.ones(1032, dtype)
    slopes = room[-room.ctypes.data % 64 // 8 :][:1024]  # JAX adopts an array that is so aligned.
    h = fw.influence(lambda x, w: jnp.mean(read(slopes) * mean(x, w)), HALF)
    slopes[:] = 5
    assert h([1.0])[0] == pytest.approx(0.5)


def test_a_setting_that_changes_the_draws_is_never_served_from_the_cache():
    def draw():
        return jax.random.uniform(jax.random.key(1), (5,))[3]

    for is_partitionable in (True, False):
        with jax.threefry_partitionable(is_partitionable):
            assert slope_at_half(lambda x, w: draw() * mean(x, w)) == pytest.approx(draw())


def test_the_same_code_in_a_fresh_lambda_compiles_nothing():
    def solve(seed):
        y = three_spikes(77, seed)
        return fw.minimize(lambda x, w: nll(x, w, y) + jax.nn.relu(mean(x, w) - 20), LINE)

    with counting_compilations() as first:
        before = solve(0)
    with counting_compilations() as later:
        after = solve(1)
    assert len(first) >= 3 and later == [] and after.converged and after.value != before.value


def test_data_sets_of_similar_lengths_share_their_code():
    fw.minimize(GaussianMixture(three_spikes(40)), LINE)
    with counting_compilations() as compiled:
        solutions = [fw.minimize(GaussianMixture(three_spikes(n)), LINE) for n in (41, 200, 400)]
    assert compiled == [] and all(sol.converged for sol in solutions)


def test_the_cache_frees_what_it_drops(monkeypatch):
    monkeypatch.setattr(kernels, "_cache", type(kernels._cache)())
    monkeypatch.setattr(kernels, "MOST_KERNELS", 2)
    client, counts = jax.devices()[0].client, []
    for power in range(2, 7):
        fw.influence(lambda x, w, power=power: mean(x**power, w), HALF)
        gc.collect()
        counts.append(len(client.live_executables()))
    assert counts[-1] <= counts[1]


def test_a_rule_inside_jit_is_differentiated_only_once():
    rule = jax.jit(forward_rule)
    with mock.patch.object(lifting, "_with_derivative", wraps=lifting._with_derivative) as spy:
        first = slope_at_half(lambda x, w: rule(mean(x, w)))
        assert spy.called
        spy.reset_mock()
        assert slope_at_half(fw.Composite(lambda x: x[0], rule)) == first
        spy.reset_mock()
        assert slope_at_half(fw.Composite(lambda x: x[0], rule)) == first and not spy.called


def test_rounding_is_measured_only_at_the_search_that_decides():
    with mock.patch.object(atomic, "measure_rounding", wraps=atomic.measure_rounding) as spy:
        sol = fw.minimize(GaussianMixture(three_spikes(40)), LINE)
    assert sol.converged and spy.call_count == sol.steps  # The start has a search too.


def test_the_cache_keeps_no_data_alive():
    y = jnp.asarray(np.linspace(0, 1, 33))
    alive = weakref.ref(y)
    fw.influence(lambda x, w, y=y: jnp.mean((mean(x, w) - y) ** 2), HALF)([0.0])
    del y
    gc.collect()
    assert alive() is None


def test_confirming_an_optimum_evaluates_j_only_a_few_times(monkeypatch):
    objective, calls, call = GaussianMixture(three_spikes(40)), [], kernels.Kernel.__call__
    problem, solver = fw.Problem(objective, LINE), fw.FullyCorrective()
    optimum = fw.minimize(objective, LINE).measure

    def counted(kernel, *args, **options):
        calls.append(kernel.__name__)
        return call(kernel, *args, **options)

    monkeypatch.setattr(kernels.Kernel, "__call__", counted)
    assert solver.init(problem, optimum).status == fw.Status.CONVERGED
    assert calls.count("_gradient") <= 9
