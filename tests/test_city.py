import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy.spatial.distance import cdist

import fwprob as fw
from benchmarks.trust.shaped import Outline, Volunteers
from fwprob.objectives import VolunteerPlacement

BAY = np.array([[0.0, 0], [3, 0], [3, 3], [2, 3], [2, 1], [1, 1], [1, 3], [0, 3]])
CITY = fw.Polygon(BAY)
DEMAND = np.array([[0.9, 2.8], [2.1, 2.8], [0.9, 1.6], [2.1, 1.8], [1.5, 0.9]])
SHARES = np.array([0.22, 0.2, 0.2, 0.21, 0.17])
TIMES = np.random.default_rng(0).exponential(size=(7, 5))
TIMES[0, 1] = TIMES[3, :2] = np.inf
SITES = np.random.default_rng(1).random((7, 2))


def survival(t):
    return jnp.exp(-t)


def best_on_sites(times, volunteers):
    """J as a sum of exponentials of the mass within each site's time, for CVXPY."""
    w, total = cp.Variable(len(times), nonneg=True), 0
    for share, own in zip(SHARES, times.T, strict=True):
        order = np.argsort(own)
        levels = np.append(np.exp(-own[order]), 0)
        missed = -np.diff(levels) @ cp.exp(-volunteers * cp.cumsum(w[order]))
        total += share * (1 - levels[0] + missed)
    return cp.Problem(cp.Minimize(total), [cp.sum(w) == 1]).solve(cp.CLARABEL)


def test_volunteers_stay_out_of_the_bay_and_no_place_on_land_is_better():
    model = VolunteerPlacement(DEMAND, survival, 1, demand_weight=SHARES, speed=2, region=CITY)
    sol, land = fw.minimize(model, model.domain(), tol=1e-4), Outline([BAY])
    atoms, weights = np.asarray(sol.measure.atoms), np.asarray(sol.measure.weights)
    np.testing.assert_allclose(land.nearest(atoms), atoms, atol=1e-12)
    truth = Volunteers(SHARES, cdist(DEMAND, atoms) / 2, weights)
    assert sol.converged and sol.value == pytest.approx(truth.value(), abs=1e-12)
    assert land.least(lambda x: truth.h(cdist(DEMAND, x) / 2), atoms) > -2e-4
    water = np.column_stack([np.full(20, 1.5), np.linspace(1.1, 3, 20)])
    assert truth.h(cdist(DEMAND, water) / 2).min() < -1e-3  # So the shore does bind.
    grid = np.indices((16, 16)).reshape(2, -1).T / 5
    grid = np.vstack([DEMAND, np.unique(land.nearest(grid), axis=0)])
    assert -1e-4 < best_on_sites(cdist(grid, DEMAND) / 2, 1) - sol.value < 1e-3


@pytest.mark.parametrize(("demand", "sites"), [(None, None), (DEMAND, 5e6 + SITES)])
def test_a_matrix_of_travel_times_gives_the_optimum_of_a_conic_programme(demand, sites):
    model = VolunteerPlacement(
        demand, survival, 3, demand_weight=SHARES, travel_times=TIMES, sites=sites
    )
    sol, baseline = fw.minimize(model, model.domain()), model.proportional()
    assert sol.converged and sol.value == pytest.approx(best_on_sites(TIMES, 3), abs=1e-6)
    nearest = Volunteers(SHARES, TIMES[TIMES.argmin(axis=0)].T, 3 * SHARES)
    assert model(baseline.atoms, baseline.weights) == pytest.approx(nearest.value(), abs=1e-12)


@pytest.mark.slow
def test_the_sampled_form_reads_the_matrix():
    model = VolunteerPlacement(None, survival, 3, demand_weight=SHARES, travel_times=TIMES)
    mu = model.proportional()
    found = fw.certify(model.sampled(), mu, model.domain(), key=jax.random.key(0))
    assert found.value == pytest.approx(float(model(mu.atoms, mu.weights)), abs=0.02)


def test_a_polygon_of_demand_is_even_and_is_the_domain():
    city = fw.Polygon(pd.DataFrame(BAY, columns=["east", "north"]))
    model = VolunteerPlacement(city, survival, 3)
    np.testing.assert_allclose(
        model.demand.mean(0), Outline([BAY]).centroid(np.zeros(2)), atol=0.01
    )
    assert model.domain() is city and model.coordinate_labels == ("east", "north")
    swapped = pd.DataFrame(DEMAND[:, ::-1], columns=["north", "east"])
    np.testing.assert_array_equal(
        VolunteerPlacement(swapped, survival, 3, region=city).demand, DEMAND
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"travel_times": TIMES.T}, "7 columns for 5 demand points"),
        ({"travel_times": TIMES, "sites": SITES[:5]}, "7 rows for 5 sites"),
        ({"travel_times": TIMES[0]}, "must be a matrix"),
        ({"travel_times": TIMES * np.nan}, r"travel_times\[0, 0\] is nan. Use inf"),
        ({"travel_times": TIMES, "speed": 2}, "speed must be left out"),
        ({"travel_times": TIMES, "region": CITY}, "Drop region"),
        ({"travel_times": TIMES[:3], "sites": SITES[[0, 1, 0]]}, r"sites\[2\] repeats sites\[0\]"),
        ({"region": fw.Box(0, 1)}, "demand has 2 coordinates"),
        ({"demand": None}, "Give the demand points"),
        ({"demand": CITY, "demand_weight": SHARES}, "demand is a Polygon"),
        (
            {
                "travel_times": pd.DataFrame(TIMES, columns=[*"abcde"]),
                "demand_weight": pd.Series(SHARES, [*"edcba"]),
            },
            "index of travel_times.T differs",
        ),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        VolunteerPlacement(**{"demand": DEMAND, "survival": survival, "volunteers": 3, **options})


def test_a_survival_curve_may_be_undefined_at_infinity():
    model = VolunteerPlacement([[0.0, 0]], lambda t: (1 + t) * jnp.exp(-t), volunteers=2)
    nobody, death = np.exp(-2), 1 - 2 * np.exp(-1)
    assert model(np.eye(2)[:1], np.ones(1)) == pytest.approx(nobody + (1 - nobody) * death)
