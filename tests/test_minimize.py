"""The loop around the solvers: limits, interruptions, reuse of compiled code and reporting."""

import dataclasses
import signal
import time

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import fwprob as fw
from fwprob._functionals import Derivatives
from fwprob.objectives import GaussianMixture

from .problems import LINE, counting_compilations, nll, three_spikes

Y = three_spikes(300)
SLOW = fw.FrankWolfe()


def assert_keeps_its_best(sol, status):
    assert sol.status == status and not sol.converged
    # Between values that differ by rounding alone, the smaller gap decides.
    assert sol.value <= sol.history.value.min() + 16 * np.spacing(sol.value)
    assert sol.value == pytest.approx(nll(sol.measure.atoms, sol.measure.weights, Y))


def test_running_out_of_steps():
    sol = fw.minimize(nll, LINE, SLOW, args=(Y,), max_steps=5)
    assert_keeps_its_best(sol, fw.Status.MAX_STEPS)
    assert [len(column) for column in jax.tree.leaves(sol.history)] == [5] * 5
    assert "max_steps" in sol.message and "max steps after 5 steps" in repr(sol)


def test_running_out_of_time():
    sol = fw.minimize(nll, LINE, SLOW, args=(Y,), max_seconds=0)
    assert sol.status == fw.Status.MAX_SECONDS and np.isfinite(sol.gap)


@pytest.mark.parametrize("status", [fw.Status.MAX_SECONDS, fw.Status.INTERRUPTED])
def test_a_step_is_cut_short_at_the_next_kernel_and_keeps_its_work(status, monkeypatch):
    curvature, calls, now = Derivatives.curvature, [], time.perf_counter

    def counted(*args):
        calls.append(1)
        if len(calls) == 3 and status == fw.Status.INTERRUPTED:
            raise KeyboardInterrupt
        return curvature(*args)

    start = fw.minimize(nll, LINE, args=(Y,), max_steps=0)
    monkeypatch.setattr(Derivatives, "curvature", counted)
    # The clock jumps past the deadline in the middle of the first step.
    monkeypatch.setattr(time, "perf_counter", lambda: now() + 1e6 * (len(calls) >= 3))
    sol = fw.minimize(nll, LINE, args=(Y,), max_seconds=1e5)
    assert (sol.status, sol.steps, len(calls)) == (status, 0, 3)
    assert sol.value == pytest.approx(nll(sol.measure.atoms, sol.measure.weights, Y))
    assert sol.value < start.value - 0.01


def test_a_kink_in_the_weights_stalls():
    def worse_miss(atoms, weights):
        return jnp.max(weights @ (atoms - jnp.array([0.0, 1.0])) ** 2 * jnp.array([1, 3]))

    sol = fw.minimize(worse_miss, fw.Box(0, 1))
    assert sol.status == fw.Status.STALLED and "kink" in sol.message
    assert sol.value - sol.gap <= 3 / (1 + 3**0.5) ** 2 <= sol.value + 1e-12


def test_an_h_that_depends_on_its_probes_is_not_believed():
    # J is sound where it is checked, but its slope is infinite once no mass lies beyond 0.5.
    def root_of_tail(atoms, weights):
        return weights @ atoms[:, 0] + jnp.sqrt(weights @ (atoms[:, 0] > 0.5))

    def with_pairs(atoms, weights):  # No integrals are found in it, so h comes from probes.
        return root_of_tail(atoms, weights) + weights @ jnp.maximum(atoms, atoms.T) @ weights

    assert fw.minimize(root_of_tail, fw.Box(0, 1)).status == fw.Status.NOT_FINITE
    sol = fw.minimize(with_pairs, fw.Box(0, 1))
    assert sol.status == fw.Status.UNSOUND_DERIVATIVE and "gap means nothing" in sol.message


def test_running_out_of_atoms():
    sol = fw.minimize(nll, LINE, fw.FullyCorrective(max_atoms=2), args=(Y,))
    assert_keeps_its_best(sol, fw.Status.MAX_ATOMS)


def test_a_callback_sees_each_step_and_can_stop():
    seen = []
    sol = fw.minimize(
        nll, LINE, SLOW, args=(Y,), callback=lambda s: seen.append(s.value) or s.steps == 4
    )
    assert_keeps_its_best(sol, fw.Status.STOPPED_BY_CALLBACK)
    assert seen == sol.history.value.tolist()


def test_ctrl_c_returns_the_best_measure():
    def press(sol):
        if sol.steps == 6:
            signal.default_int_handler(signal.SIGINT, None)

    assert_keeps_its_best(
        fw.minimize(nll, LINE, SLOW, args=(Y,), callback=press), fw.Status.INTERRUPTED
    )


def test_an_error_in_a_callback_carries_the_best_measure():
    with pytest.raises(ZeroDivisionError) as caught:
        fw.minimize(nll, LINE, SLOW, args=(Y,), callback=lambda sol: 1 / 0)
    assert_keeps_its_best(caught.value.solution, fw.Status.FAILED)


def test_an_objective_that_fails_midway_returns_the_best_measure():
    broken = []

    def fragile(atoms, weights):
        def touch():
            if broken:
                raise OSError("the disk is gone")
            return np.float64(1)

        return nll(atoms, weights, Y) * jax.pure_callback(touch, jax.ShapeDtypeStruct((), float))

    sol = fw.minimize(
        fragile, LINE, SLOW, callback=lambda s: broken.append(1) if s.steps == 3 else None
    )
    assert_keeps_its_best(sol, fw.Status.FAILED)
    assert "the disk is gone" in sol.message


def test_a_hidden_nan_is_never_convergence():
    def holed(atoms, weights):
        x = atoms[:, 0] - 0.4321
        return weights @ jnp.where(jnp.abs(x) < 1e-4, jnp.nan, x**2)

    sol = fw.minimize(holed, fw.Box(0, 1))
    assert sol.status == fw.Status.NOT_FINITE and np.isfinite(sol.value)


def test_new_data_of_the_same_shape_compiles_nothing():
    def solve(seed):
        y = three_spikes(300, seed)
        model = GaussianMixture(y, scale=1 + seed / 100)
        return fw.minimize(nll, fw.Box(y.min(), y.max()), args=(y, 1 + seed / 100)), fw.minimize(
            model, model.domain()
        )

    with counting_compilations() as first:
        solve(0)
    with counting_compilations() as later:
        solutions = [sol for seed in range(1, 5) for sol in solve(seed)]
    assert first and later == [] and all(sol.converged for sol in solutions)


def test_a_changed_closure_is_not_served_from_the_cache():
    center = np.array([0.2])

    def distance(atoms, weights):
        return weights @ jnp.sum((atoms - center) ** 2, axis=1)

    fw.minimize(distance, fw.Box(0, 1))
    center = np.array([0.7])
    assert fw.minimize(distance, fw.Box(0, 1)).measure.mean()[0] == pytest.approx(0.7)


@dataclasses.dataclass
class Unhashable:
    y: np.ndarray

    def __call__(self, atoms, weights):
        return nll(atoms, weights, self.y)


class Branching(eqx.Module):
    y: np.ndarray
    scale: float

    def __call__(self, atoms, weights):
        return nll(atoms, weights, self.y, self.scale if self.scale > 0 else 1.0)


def test_ordinary_kinds_of_input():
    y = [1, 2, 2, 9, 10]
    expected = fw.minimize(nll, LINE, args=(np.array(y, float),)).value
    for data in (y, np.array(y), pd.Series(y, index=list("edcba")), pd.Series(y, dtype="Int64")):
        assert fw.minimize(nll, fw.Box(-5, 15), args=(data,)).value == pytest.approx(expected)
    for objective in (Unhashable(np.array(y)), Branching(np.array(y), -1.0)):
        assert fw.minimize(objective, LINE).value == pytest.approx(expected)


@pytest.mark.parametrize(("progress", "shown"), [(True, True), (False, False), (None, False)])
def test_the_progress_bar(progress, shown, capsys):
    fw.minimize(nll, LINE, SLOW, args=(Y,), max_steps=3, progress=progress)
    assert ("gap" in capsys.readouterr().err) == shown


def test_a_solution_is_a_pytree_that_explains_its_gap():
    sol = jax.tree.map(lambda x: x, fw.minimize(nll, LINE, args=(Y,)))
    assert sol.converged is True and sol.violation == 0
    assert "estimate from below" in sol.message and "if the objective is convex" in sol.message


def test_a_solution_as_a_table():
    sol = fw.minimize(nll, LINE, args=(Y,))
    frame = sol.to_frame()
    assert list(frame) == ["x", "weight"] and frame.x @ frame.weight == pytest.approx(
        Y.mean(), abs=1e-4
    )
    assert sol._repr_html_().count("<tr>") == 4 + len(frame) and "converged" in sol._repr_html_()
    assert sol.confidence_interval() == (sol.value - sol.gap, sol.value)
