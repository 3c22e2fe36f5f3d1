"""Many problems in one call."""

import numpy as np
import pytest
from scipy.stats import norm

import fwprob as fw
from fwprob import _batch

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
