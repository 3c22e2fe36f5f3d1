"""A quick slice of `python -m benchmarks trust`."""

from types import SimpleNamespace

import numpy as np
import pytest

import fwprob as fw
from benchmarks.trust import ALLOWED, FAMILIES, RIGHT, judge
from benchmarks.trust.verdicts import verdict_on

FAMILIES_IN_CI = [
    "gaussian-1d-model",
    "gaussian-1d-float32",
    "gaussian-2d-model",
    "poisson-model",
    "binomial-plain",
    "design-emax",
    "moments-kinked",
]


@pytest.mark.parametrize("family", FAMILIES_IN_CI)
def test_converged_means_converged(family):
    verdicts = [judge(family, seed) for seed in range(4, 8)]
    assert [verdict for verdict in verdicts if verdict.outcome not in RIGHT] == []


WIDER_FAMILIES = [
    name
    for name in FAMILIES
    if name.startswith(("unhinted", "regression", "panel", "network", "event", "wide", "precision"))
]


@pytest.mark.slow
@pytest.mark.parametrize("family", WIDER_FAMILIES)
def test_no_false_answer_where_faults_were_found(family):
    """A search may decline to vouch for its gap, but only beyond ten dimensions."""
    verdicts = [judge(family, seed) for seed in range(2)]
    declined = [v for v in verdicts if v.outcome == "unconfirmed" and v.dim > 10]
    assert [v for v in verdicts if v.outcome not in ALLOWED and v not in declined] == []


def test_a_well_between_the_mass_and_a_trace_of_it_a_million_times_further():
    assert judge("moments-smooth", 40046).outcome == "converged"


def test_the_weight_of_the_probes_is_no_gap_where_the_objective_is_zero():
    assert judge("moments-indicator", 94002).outcome == "converged"


def test_a_solve_goes_on_while_its_gap_falls_back_from_a_leap():
    assert judge("moments-indicator", 70258).outcome == "converged"


@pytest.mark.parametrize(
    ("family", "seed"),
    [("surface-free", 0), pytest.param("surface-budget", 20, marks=pytest.mark.slow)],
)
def test_a_well_that_no_screen_finds_on_a_lattice_of_them(family, seed):
    assert judge(family, seed).outcome == "converged"


def test_a_design_of_many_atoms_goes_on_while_each_new_one_gains_its_share():
    assert judge("surface-free", 12).outcome == "converged"


@pytest.mark.parametrize("seed", [96_000, 96_005, 131_007])
def test_a_design_converges_although_its_vacant_wells_are_nearly_level(seed):
    assert judge("surface-free", seed).outcome == "converged"


@pytest.mark.parametrize("seed", [96_002, 96_009])
def test_an_exact_fit_converges_although_two_atoms_share_one_target(seed):
    assert judge("unhinted-discrepancy-16d", seed).outcome == "converged"


@pytest.mark.parametrize(
    "family",
    [
        "gaussian-2d-model",
        "poisson-model",
        "design-emax",
        "surface-free",
        "effects-normal",
        "censored",
        "intercepts",
        "unhinted-quartic-8d",
        "panel-poisson-3d-model",
        "network-4d-plain",
    ],
)
def test_the_judges_see_a_small_fault(family):
    case = FAMILIES[family](np.random.default_rng(4))
    mu = case.solve().measure
    weights = np.asarray(mu.weights) * (1 + 1e-3 * np.cos(np.arange(len(mu.weights))))
    with np.errstate(all="ignore"):
        assert case.gap(np.asarray(mu.atoms), weights / weights.sum()) > 1e-5


def claimed(status, case, atom, tol):
    """A point mass, reported with its true value and a gap of `tol`."""
    measure = fw.Measure([atom], [1.0])
    value = case.value(np.array([atom]), np.ones(1))
    return SimpleNamespace(status=status, measure=measure, value=value, gap=tol, tol=tol)


def test_a_loose_tol_does_not_excuse_a_wrong_value():
    case = FAMILIES["wide-bowl-1d"](np.random.default_rng(0))
    sol = claimed(fw.Status.CONVERGED, case, [7.0], tol=1e6)
    assert verdict_on(case, sol, is_float32=False).outcome == "false"


def test_only_float32_may_end_at_the_limit_of_precision():
    case = FAMILIES["wide-bowl-1d"](np.random.default_rng(0))
    sol = claimed(fw.Status.PRECISION_LIMIT, case, [7.0], tol=1e-7)
    assert verdict_on(case, sol, is_float32=False).outcome == "stalled"
    assert verdict_on(case, sol, is_float32=True).outcome == "float32's limit"


@pytest.mark.slow
def test_a_flat_objective_that_spreads_its_weight_over_every_slot_stays_feasible():
    assert judge("event-markov-8d", 150001).outcome == "converged"
