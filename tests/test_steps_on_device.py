"""The parts of a step that are compiled for an accelerator, forced on whatever device there is."""

import jax
import numpy as np
import pytest
import scipy.spatial
import scipy.special

import fwprob as fw
from benchmarks.traffic import as_on_a_cpu, as_on_an_accelerator, counting_traffic
from fwprob._domains import descent
from fwprob._functionals import Derivatives
from fwprob._numerics import distances, kernels, precision, settings, sizes
from fwprob._weights.correction import Subproblem, newton, quasi_newton
from fwprob.objectives import GaussianMixture

Y = 2 * np.random.default_rng(0).normal(size=(600, 3))


@pytest.fixture(autouse=True)
def small_thresholds(monkeypatch):
    monkeypatch.setattr(sizes, "_ROOMY_SIZE", 64)
    monkeypatch.setattr(quasi_newton, "_WORTH_A_KERNEL", 100)


def posed(atoms, target=1e-9):
    """The subproblem of a mixture, and its start with equal weights."""
    n, noise = len(atoms), 30 * precision.eps()
    problem = fw.Problem(GaussianMixture(Y), fw.Box([-9] * 3, 9), dtype=precision.real_dtype())
    masks = np.ones(n, bool), np.ones(atoms.shape, bool)
    sub = Subproblem(
        Derivatives(problem.functional), problem.domain, *masks, target, 1, noise, noise
    )
    return sub, sub.evaluate(atoms, np.full(n, 1 / n))


def log_kernel(atoms):
    return -scipy.spatial.distance.cdist(Y, atoms, "sqeuclidean") / 2 - 1.5 * np.log(2 * np.pi)


def nll(atoms, weights):
    return -scipy.special.logsumexp(log_kernel(np.asarray(atoms)), 1, np.asarray(weights)).mean()


def on_both(run):
    """The result on the host and on the device, each with its traffic."""
    with as_on_a_cpu(), settings.solver_settings(), counting_traffic() as host:
        expected = run()
    with as_on_an_accelerator(), settings.solver_settings(), counting_traffic() as device:
        return expected, host, run(), device


@pytest.mark.parametrize(("x64", "error"), [(True, 1e-9), (False, 1e-4)])
def test_compiled_lbfgs_takes_the_steps_of_the_host_in_a_few_calls(x64, error):
    with jax.enable_x64(x64):
        sub, start = posed(Y[:40])
        with settings.solver_settings():
            lengths = quasi_newton.scales(sub, start, move=True)
        expected, host, at, device = on_both(
            lambda: quasi_newton.descend(sub, start, lengths, 25)[0]
        )
    assert device.round_trips == 3 and host.round_trips >= 25
    assert at.atoms.shape == (40, 3) and at.weights.dtype == float
    assert at.gradient.value == pytest.approx(nll(at.atoms, at.weights), abs=error)
    assert at.gradient.value == pytest.approx(expected.gradient.value, abs=error)


@pytest.mark.parametrize(("x64", "error"), [(True, 1e-8), (False, 1e-4)])
def test_many_weights_are_optimised_without_fetching_their_hessian(monkeypatch, x64, error):
    monkeypatch.setattr(newton, "MANY_VARIABLES", 8)
    with jax.enable_x64(x64):
        sub, start = posed(Y[:200], target=error / 10)
        _, host, at, device = on_both(lambda: newton.newton(sub, start, move=False))
    densities = np.exp(log_kernel(Y[:200]))
    assert (densities.T / (densities @ at.weights)).mean(axis=1).max() < 1 + error
    assert at.weights.min() == 0 and at.weights.sum() == pytest.approx(1, abs=1e-12)
    assert device.fetched < host.fetched / 5


def test_a_compiled_joint_step_is_that_of_the_host(monkeypatch):
    monkeypatch.setattr(newton, "_WORTH_A_KERNEL", 40)
    sub, start = posed(Y[:13])
    expected, host, at, device = on_both(lambda: newton.newton(sub, start, True, 2))
    assert device.round_trips == host.round_trips + 2
    np.testing.assert_allclose(at.atoms, expected.atoms, atol=1e-8)
    np.testing.assert_allclose(at.weights, expected.weights, atol=1e-10)


def test_an_interrupt_keeps_what_the_compiled_loop_has_gained(monkeypatch):
    kernel, reached = quasi_newton._advanced_kernel, []

    def interrupted(*arguments):
        if reached:
            raise KeyboardInterrupt
        done, now = kernel(*arguments)
        reached.append(float(now.at.gradient.value))
        return done, now

    monkeypatch.setattr(quasi_newton, "_advanced_kernel", interrupted)
    monkeypatch.setattr(quasi_newton, "_ITERATIONS_PER_CALL", 3)
    monkeypatch.setattr(Derivatives, "affords_curvature", lambda *_, **__: False)
    init = fw.Measure(Y[:40], np.full(40, 1 / 40))
    with as_on_an_accelerator():
        sol = fw.minimize(GaussianMixture(Y), fw.Box([-9] * 3, 9), init=init)
    assert sol.status == fw.Status.INTERRUPTED
    assert nll(sol.measure.atoms, sol.measure.weights) == pytest.approx(reached[0], abs=1e-12)


def test_one_kernel_serves_a_growing_measure(monkeypatch):
    monkeypatch.setattr(sizes, "_ROOMY_SIZE", 2048)
    derivatives = posed(Y[:2])[0].derivatives
    with as_on_an_accelerator():
        assert {derivatives.slots(n) for n in (257, 600, 2048)} == {2048}
        assert derivatives.slots(40) == 64
    with as_on_a_cpu():
        assert derivatives.slots(257) == 512


def test_every_descent_of_a_solve_shares_one_kernel(monkeypatch):
    monkeypatch.setattr(kernels, "_cache", type(kernels._cache)())
    with as_on_an_accelerator():
        sol = fw.minimize(GaussianMixture(Y[:60]), fw.Box([-9] * 3, 9))
    compiled = [kernel for key, kernel in kernels._cache.items() if key[0] is descent._descent]
    assert sol.converged and [kernel._cache_size() for kernel in compiled] == [1]


def test_repeats_are_found_on_the_device():
    rng = np.random.default_rng(0)
    points, reach = rng.normal(size=(700, 10)), rng.uniform(0, 6, (700, 1))
    expected, host, found, device = on_both(lambda: distances.has_earlier_within(points, reach))
    assert (host.round_trips, device.round_trips) == (0, 1)
    assert 0.1 < expected.mean() < 0.9 and (found == expected).all()
