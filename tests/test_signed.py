"""Weights of either sign, in a user's own function."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import fwprob as fw

# On these points, the problem is soft thresholding.
GRID, TARGET = fw.Points([0.0, 1.0, 2.0]), np.array([3.0, -2.0, 0.25])
FREE = {"mass": np.inf, "signed": True}


def indicators(x):
    return jnp.stack([(x - 1) * (x - 2) / 2, x * (2 - x), x * (x - 1) / 2])


def lasso(atoms, weights, penalty):
    misfit = indicators(atoms[:, 0]) @ weights - TARGET
    return misfit @ misfit / 2 + penalty * abs(weights).sum()


def amplitudes(measure):
    return measure.integrate(lambda x: indicators(x[0]))


@pytest.mark.parametrize(
    ("penalty", "mass", "expected"),
    [
        (0.5, np.inf, [2.5, -1.5, 0]),
        (0.0, 3, [2, -1, 0]),
        (0.0, (0, 50), TARGET),
        (4.0, 1, [0] * 3),
    ],
)
def test_a_penalty_or_a_bound_shrinks_the_weights(penalty, mass, expected):
    sol = fw.minimize(lasso, GRID, args=(penalty,), mass=mass, signed=True)
    assert sol.converged and sol.measure.mass == pytest.approx(np.abs(expected).sum(), abs=1e-6)
    np.testing.assert_allclose(amplitudes(sol.measure), expected, atol=1e-6)
    assert len(sol.measure.weights) == max(np.count_nonzero(expected), 1)


def test_a_moment_integrates_with_the_signs():
    balanced = fw.Moment(lambda x: 1.0, 0, 0)
    sol = fw.minimize(lasso, GRID, args=(0.0,), constraints=[balanced], **FREE)
    np.testing.assert_allclose(amplitudes(sol.measure), TARGET - TARGET.mean(), atol=1e-6)
    np.testing.assert_allclose(sol.multipliers, [TARGET.mean()], atol=1e-6)


def test_a_composite_takes_signs_unless_it_takes_logarithms():
    parts = lambda x: indicators(x[0]), lambda m: ((m - TARGET) ** 2).sum()  # noqa: E731
    sol = fw.minimize(fw.Composite(*parts), GRID, **FREE)
    np.testing.assert_allclose(amplitudes(sol.measure), TARGET, atol=1e-6)
    with pytest.raises(fw.ObjectiveError, match="log=True"):
        fw.minimize(fw.Composite(*parts, log=True), GRID, **FREE)


def test_any_signed_measure_can_be_judged():
    guess = fw.Measure([0.0, 1.0], [2.5, -1], normalize=False)
    g = fw.influence(lasso, guess, args=(0.5,), **FREE)
    np.testing.assert_allclose(g([0, 1, 2]), [0, 1.5, 0.25], atol=1e-12)
    found = fw.certify(lasso, guess, GRID, args=(0.5,), mass=4, signed=True)
    assert found.witness == 1 and found.gap == pytest.approx(0.5 * (4 - 1))
    assert found.restart.weights[1] < -1
    heights = fw.plot.influence(lasso, guess, GRID, args=(0.5,)).lines[1].get_ydata()
    np.testing.assert_allclose(sorted(heights), [-0.5, 0, 0.25], atol=1e-12)


def test_the_weights_can_be_differentiated():
    def second(penalty):
        return amplitudes(fw.minimize(lasso, GRID, args=(penalty,), **FREE).measure)[1]

    assert jax.grad(second)(0.5) == pytest.approx(1, rel=1e-6)


def test_a_saved_measure_keeps_its_signs_in_a_format_of_its_own(tmp_path):
    fw.Measure({"at": [0.0, 1.0]}, [2, -1], normalize=False).save(tmp_path / "signed")
    loaded = fw.Measure.load(tmp_path / "signed")
    assert np.load(tmp_path / "signed")["format_version"] == 3
    assert loaded.weights.tolist() == [2, -1] and loaded.atoms["at"].tolist() == [[0], [1]]


SIGNED = fw.Measure([0.0, 1.0], [0.5, -0.5], normalize=False)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: fw.minimize(lasso, GRID, args=(0.0,), mass=(1, 2), signed=True), "from above"),
        (lambda: fw.minimize(lasso, GRID, args=(0.0,), mass=2, init=SIGNED), "signed=True"),
        (lambda: fw.certify(lasso, SIGNED, GRID, args=(0.0,)), "signed=True"),
        (lambda: fw.Measure([0.0, 1.0], [2, -1]), "normalize=False"),
        (SIGNED.mean, "has no law"),
    ],
)
def test_a_mistake_names_its_cure(call, words):
    with pytest.raises(ValueError, match=words):
        call()


def moment_and_total(atoms, weights, power):
    return (weights @ atoms[:, 0] ** power - 2) ** 2 + (weights.sum() - 0.5) ** 2


def test_the_width_of_the_domain_does_not_loosen_the_tolerance():
    sol = fw.minimize(lambda x, w: moment_and_total(x, w, 2), fw.Box(0, 1e6), signed=True)
    assert sol.converged and sol.value < 1e-9 and sol.tol < 1e-4


def test_far_atoms_that_cancel_do_not_pass_for_a_fit():
    sol = fw.minimize(lambda x, w: moment_and_total(x, w, 4), fw.Box(0, 1e4), signed=True)
    assert sol.value < 1e-9 or not sol.converged


def test_no_answer_is_worse_than_the_zero_measure():
    sol = fw.minimize(lambda x, w: moment_and_total(x, w, 4), fw.Box(0, 1e6), signed=True)
    assert sol.value <= moment_and_total(np.zeros((1, 1)), np.zeros(1), 4)


def test_a_moment_may_list_a_number_beside_an_array():
    """A push and an equal pull, as far apart as they can be, move furthest for their size."""
    arrives = fw.Moment(lambda t: [1.0, 10 - t], [0, 40], [0, 40])
    sol = fw.minimize(lambda t, w: abs(w).sum(), fw.Box(0, 10), constraints=[arrives], **FREE)
    assert sol.converged and sol.value == pytest.approx(8)
