"""A quick slice of `python -m benchmarks trust`."""

import numpy as np
import pytest

from benchmarks.trust import FAMILIES, RIGHT, judge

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


def test_a_well_between_the_mass_and_a_trace_of_it_a_million_times_further():
    assert judge("moments-smooth", 40046).outcome == "converged"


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


def test_a_design_converges_although_its_vacant_wells_are_nearly_level():
    assert judge("surface-free", 131_007).outcome == "converged"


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
    ],
)
def test_the_judges_see_a_small_fault(family):
    case = FAMILIES[family](np.random.default_rng(4))
    mu = case.solve().measure
    weights = np.asarray(mu.weights) * (1 + 1e-3 * np.cos(np.arange(len(mu.weights))))
    with np.errstate(all="ignore"):
        assert case.gap(np.asarray(mu.atoms), weights / weights.sum()) > 1e-5
