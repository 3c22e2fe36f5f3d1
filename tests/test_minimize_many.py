"""Many problems in one call."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import norm

import fwprob as fw
from benchmarks.traffic import as_on_an_accelerator, counting_traffic
from fwprob import _batch
from fwprob._functionals import own_points
from fwprob._inputs import as_key
from fwprob._iterate.replicates import Statement, replicates_of
from fwprob._numerics import batching
from fwprob._numerics.sequences import seed_of

from .problems import scanned_gap
from .spellings import nll

UNIT, LINE = fw.Box(0, 1), fw.Box(-6, 8)


def distance(atoms, weights, target):
    return (weights @ atoms[:, 0] - target) ** 2


def means(solutions):
    return [float(sol.measure.mean()[0]) for sol in solutions]


def test_lists_of_args_objectives_and_domains():
    path = fw.minimize_many(distance, UNIT, args=[(0.2,), (0.7,), (3.0,)], tol=1e-14)
    assert means(path) == pytest.approx([0.2, 0.7, 1], abs=1e-6)
    found = fw.minimize_many([distance, distance], [UNIT, fw.Box(0, 2)], args=(3.0,))
    assert means(found) == pytest.approx([1, 2])
    assert fw.minimize_many(distance, UNIT, args=[]) == []


def test_each_problem_may_have_its_own_start():
    starts = [fw.Measure([0.2], [1]), fw.Measure([0.9], [1])]
    found = fw.minimize_many(distance, UNIT, args=(0.5,), init=starts, max_steps=0)
    assert means(found) == [0.2, 0.9]


def test_one_bad_problem_does_not_lose_the_others():
    first, bad, last = fw.minimize_many(distance, UNIT, args=[(2.0,), (np.nan,), (-1.0,)])
    assert means([first, last]) == pytest.approx([1, 0]) and first.converged and last.converged
    assert bad.status == fw.Status.UNSOLVED and not bad.converged
    assert np.isnan([bad.value, *means([bad])]).all()
    assert "args[0] must have no NaN" in bad.message and "unsolved" in repr(bad)
    assert "no NaN" in bad._repr_html_() and bad.to_frame()["x"].isna().all()


def test_an_interrupt_keeps_what_is_done():
    def interrupted(atoms, weights, target):
        raise KeyboardInterrupt

    found = fw.minimize_many([distance, interrupted, distance], UNIT, args=(2.0,))
    assert [sol.status for sol in found] == [fw.Status.CONVERGED, *[fw.Status.UNSOLVED] * 2]


@pytest.mark.parametrize(
    ("objective", "options", "error", "words"),
    [
        (distance, {"args": (1.0,)}, TypeError, "list"),
        (distance, {"args": [np.ones(1), np.ones(1)]}, TypeError, r"\(y,\) for y"),
        ([distance], {"args": [(1.0,), (2.0,)]}, ValueError, "objective has 1 and args has 2"),
        (distance, {"args": [(1.0,)], "tolerance": 1}, TypeError, "tolerance"),
        (lambda a, w, c: c * a.mean(), {"args": [(1.0,), (2.0,)]}, fw.ObjectiveError, "ignores"),
    ],
)
def test_bad_input(objective, options, error, words):
    with pytest.raises(error, match=words):
        fw.minimize_many(objective, UNIT, **options)


@pytest.mark.slow
def test_ragged_problems_share_a_compiled_solve_and_keep_their_checks(monkeypatch):
    monkeypatch.setattr(_batch, "_FEWEST_COMPILED", 24)
    rng = np.random.default_rng(0)
    sets = [rng.choice([-1.0, 2], n) + rng.normal(size=n) for n in rng.choice([40, 57, 90], 32)]
    sets[28][0], sets[29][0] = np.nan, 11  # The second lies beyond the domain.
    sets[30] = rng.normal(size=300)
    args, starts = [(y,) for y in [*sets, sets[0]]], [*[None] * 32, "no measure"]
    *found, last = fw.minimize_many(nll, LINE, args=args, init=starts, tol=1e-6)
    assert "init must be a Measure" in last.message
    assert "args[0][0] is nan" in found[28].message and "running off" in found[29].message
    is_compiled = [np.isnan(sol.history.seconds).any() for sol in found]
    assert sum(is_compiled) >= 25 and is_compiled[29] and not is_compiled[30]
    for y, sol in zip(sets[:28] + sets[29:], found[:28] + found[29:], strict=True):
        density = norm.pdf(y[:, None], sol.measure.atoms[:, 0]) @ sol.measure.weights
        h = 1 - (1 / density) @ norm.pdf(y[:, None], np.linspace(-6, 8, 2000)) / len(y)
        assert sol.converged and h.min() > -2e-6 and (sol.measure.weights > 0).all()
        assert sol.value == pytest.approx(-np.log(density).mean(), abs=1e-12)
        assert len(sol.history.value) == sol.steps


def shifted_root(atoms, weights, y, shift):
    """Undefined on a part of `UNIT` if the shift is negative, and steep at 0 if there is none."""
    return jnp.mean((y - weights @ jnp.sqrt(atoms[:, 0] + shift)) ** 2)


def replicates(objective, domain, args, dtype=None):
    def pose(statement):
        return fw.Problem(*statement[:2], args=statement.args, dtype=dtype)

    statements = [Statement(objective, domain, own) for own in args]
    with as_on_an_accelerator():
        model, seed = pose(statements[0]), seed_of(as_key(None))
        with counting_traffic() as traffic:
            return [*replicates_of(model, statements, pose, seed)], traffic.round_trips


def test_one_kernel_poses_like_problems_and_leaves_any_doubtful_one_to_python():
    sets = np.random.default_rng(0).normal(size=(12, 40))
    shifts = [1.0, -1e-3, 0.0, 1.0, 1.0, *np.linspace(1, 2, 7).tolist()]
    sets[3, 5], sets[4, 5] = np.nan, 1e200
    args = [*zip(sets, shifts, strict=True)]
    found, round_trips = replicates(shifted_root, UNIT, args)
    assert [problem is None for problem in found] == [True] * 4 + [False] * 7 and round_trips == 1
    alone = fw.Problem(shifted_root, UNIT, args=args[-1])
    assert found[-1].start.value == pytest.approx(alone.start.value, rel=1e-12)
    coarse = [args[0], args[-1], (1e6 + sets[0], 1.0)]
    found, _ = replicates(shifted_root, UNIT, coarse, "float32")
    assert [problem is None for problem in found] == [False, True]


def test_no_kernel_poses_problems_whose_derivatives_other_data_could_spoil():
    def spoilt(atoms, weights, y, share):
        x = atoms[:, 0] + share * jax.lax.stop_gradient(atoms[:, 0])
        return jnp.mean((y - weights @ x) ** 2)

    assert replicates(spoilt, UNIT, [(np.ones(40), 0.0), (np.ones(40), 1.0)]) == ([None], 0)


@pytest.mark.slow
def test_no_kernel_poses_problems_whose_hints_it_would_miss(monkeypatch):
    args = [(y,) for y in np.random.default_rng(0).normal(size=(2, 40))]
    assert replicates(nll, LINE, args)[0] != [None]
    searched = own_points._searched  # Python needs no search, since each row peaks at its datum.
    monkeypatch.setattr(own_points, "_searched", lambda *given: searched(*given) + 1e-3)
    assert replicates(nll, LINE, args)[0] == [None]


def test_a_problem_that_is_solved_alone_is_posed_once(monkeypatch):
    monkeypatch.setattr(_batch, "_FEWEST_COMPILED", 3)
    pose, calls = fw.Problem._pose, []
    monkeypatch.setattr(fw.Problem, "_pose", lambda *a, **k: calls.append(pose(*a, **k)))
    found = fw.minimize_many(distance, UNIT, args=[(0.2,), (0.7,), (3.0,)], tol=1e-14)
    assert means(found) == pytest.approx([0.2, 0.7, 1], abs=1e-6) and len(calls) == 3


@pytest.mark.slow
def test_an_accelerator_takes_its_problems_in_groups(monkeypatch):
    monkeypatch.setattr(batching, "_MOST_SENT", 32)
    monkeypatch.setattr(_batch, "_FEWEST_COMPILED", 24)
    rng = np.random.default_rng(0)
    sets = rng.choice(rng.choice([-1.0, 2], 40) + rng.normal(size=40), (160, 40))
    sets[50, 0], sets[51, 0] = np.nan, 11
    args, solver = [(y,) for y in sets], fw.FullyCorrective(max_atoms=8)
    starts = [fw.Measure(y[1 : 3 + k % 3], np.ones(2 + k % 3)) for k, y in enumerate(sets)]
    with as_on_an_accelerator(), counting_traffic() as traffic:
        alone = [fw.minimize(nll, LINE, solver, args=args[k], init=starts[k]) for k in range(3)]
        pilots = traffic.round_trips
        found = fw.minimize_many(nll, LINE, solver, args=args, init=starts)
    is_compiled = [np.isnan(sol.history.seconds).any() for sol in found]
    assert sum(is_compiled) == 156 and traffic.round_trips - 2 * pilots < len(sets) / 2
    assert "args[0][0] is nan" in found.pop(50).message and "running off" in found[50].message
    assert [sol.value for sol in found[:3]] == pytest.approx([sol.value for sol in alone])
    for y, sol in zip(np.delete(sets, 50, axis=0), found, strict=True):
        assert sol.converged and scanned_gap(y, sol.measure, -6, 8) <= sol.tol
