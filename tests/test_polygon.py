import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.special
from hypothesis import given
from hypothesis import strategies as st

import fwprob as fw
from benchmarks.trust.shaped import Outline, star
from fwprob._domains import quadrature

SQUARE = np.array([[0.0, 0], [1, 0], [1, 1], [0, 1]])
ELL = np.array([[0.0, 0], [4, 0], [4, 2], [2, 2], [2, 4], [0, 4]])
HOLE = 0.5 + SQUARE
CITY = fw.Polygon(ELL, [HOLE])
MAP = np.array([5e5, 5e6])


def distance(atoms, weights, target):
    return weights @ ((atoms - target) ** 2).sum(axis=1)


@given(
    seed=st.integers(0, 10**6),
    count=st.sampled_from([8, 30, 700]),
    frame=st.sampled_from([(1, 0), (1e-6, 0), (1e6, 0), (1e3, MAP)]),
)
def test_projection_and_its_derivative_are_those_of_a_scan_of_the_edges(seed, count, frame):
    rng, (scale, origin) = np.random.default_rng(seed), frame
    rings = [origin + scale * ring[:: rng.choice([-1, 1])] for ring in star(rng, count)]
    domain, truth = fw.Polygon(rings[0], rings[1:]), Outline(rings)
    x = origin + scale * rng.normal(size=(200, 2)) * 10 ** rng.uniform(-1, 1, (200, 1))
    np.testing.assert_allclose(domain.project(x), truth.nearest(x), rtol=0, atol=1e-9 * scale)
    assert truth.holds(np.asarray(domain.sample(jax.random.key(seed), 200))).all()
    nodes, weights = quadrature(domain)
    np.testing.assert_allclose(
        weights @ (nodes - origin) / weights.sum(), truth.centroid(origin), atol=1e-9 * scale
    )

    frozen, ways = domain.frozen(), 1e-7 * scale * rng.normal(size=x.shape)
    change = (frozen.retract(x + ways) - frozen.retract(x - ways)) / 2
    errors = abs(frozen.tangent(x, ways) - change).max(axis=1)
    assert np.sort(errors)[-2] <= 1e-11 * scale  # One may straddle a kink.


def test_a_trace_gives_the_same_points_and_derivatives():
    rng = np.random.default_rng(0)
    ring, *holes = star(rng, 300)
    domain, (x, ways) = fw.Polygon(ring, holes), rng.normal(size=(2, 100, 2))
    found = jax.jit(lambda domain, x: jax.jvp(domain.project, (x,), (ways,)))(domain, x)
    expected = domain.project(x), domain.frozen().tangent_of_nearest(x, ways)
    np.testing.assert_allclose(found, expected, atol=1e-12)


def test_a_traced_projection_is_as_long_for_any_number_of_vertices():
    def steps(count):
        domain = fw.Polygon(star(np.random.default_rng(0), count)[0])
        return len(jax.make_jaxpr(lambda d, x: d.project(x))(domain, np.zeros((8, 2))).eqns)

    assert steps(3000) == steps(10)


@pytest.mark.parametrize(
    ("vertices", "holes"),
    [
        (ELL[::-1], [HOLE[::-1]]),
        (np.vstack([ELL, ELL[:1]]), [np.vstack([HOLE, HOLE[:1] + 1e-16])]),
        (np.repeat(ELL, 2, axis=0).astype(int).tolist(), HOLE[None]),
        (np.insert(ELL, 1, [[1, 0], [3, 0]], axis=0), (HOLE,)),
        (pd.DataFrame(ELL + [0, 0], columns=["x", "y"]), [pd.DataFrame(HOLE, columns=["y", "x"])]),
    ],
)
def test_every_spelling_gives_the_same_region(vertices, holes):
    domain, x = fw.Polygon(vertices, holes), np.random.default_rng(0).uniform(-1, 5, (200, 2))
    np.testing.assert_allclose(domain.project(x), CITY.project(x), atol=1e-14)
    assert domain.coordinate_labels == tuple(getattr(vertices, "columns", ()))


def test_a_holes_columns_are_matched_by_name_and_it_may_touch_the_outside():
    hole = pd.DataFrame({"y": [0, 1, 1], "x": [3, 2.5, 3.5]})
    domain = fw.Polygon(pd.DataFrame(ELL, columns=["x", "y"]), [hole])
    np.testing.assert_allclose(domain.project([[3, 0.9], [0.9, 3]]), [[3, 1], [0.9, 3]])


@pytest.mark.parametrize(
    ("vertices", "holes", "message"),
    [
        (SQUARE[[0, 1, 3, 2]], (), r"vertices\[1\] = \(1, 0\) to vertices\[2\] = \(0, 1\)"),
        (SQUARE[[0, 0, 1, 3, 2]], (), r"vertices\[2\] .* to vertices\[3\]"),
        (ELL, [HOLE + [3, 0]], r"vertices\[1\] .* vertices\[2\] .* crosses .* holes\[0\]\["),
        (ELL, [HOLE, HOLE + 0.2], r"holes\[0\]\[.* crosses .* holes\[1\]\["),
        (ELL, [HOLE, HOLE + 2], r"holes\[1\] must lie inside .* the edge from holes\[1\]\["),
        (ELL, [HOLE, 0.9 + SQUARE / 5], r"holes\[1\] must lie inside .* outside the other holes"),
        (HOLE, [ELL], r"holes\[0\] must lie inside"),
        (ELL, [SQUARE + [1, 0]], "runs along"),
        ([[0, 0], [2, 0], [1, 0], [1, 1]], (), "runs along"),
        ([[0, 0], [1, 1], [3, 3], [3, -1], [1, 1], [0, 2]], (), "passes to the wrong side of"),
        ([[0, 0], [0.1, 0.3], [0.3, 0.9]], (), "lie on one line"),
        (SQUARE[[0, 1, 1, 0]], (), "at least 3 distinct points"),
        (ELL.T, (), r"must have shape \(n, 2\)"),
        (ELL, HOLE, r"holes=\[ring\]"),
        (ELL, pd.DataFrame(HOLE), r"holes=\[ring\]"),
        (np.vstack([ELL, [np.nan, 0]]), (), r"vertices\[6, 0\] is nan"),
    ],
)
def test_a_bad_ring_is_named(vertices, holes, message):
    with pytest.raises(ValueError, match=message):
        fw.Polygon(vertices, holes)


def test_traced_vertices_are_refused():
    with pytest.raises(ValueError, match="cannot be traced"):
        jax.jit(lambda v: fw.Polygon(v).project(jnp.zeros(2)))(ELL)


def test_samples_are_uniform():
    x = np.asarray(fw.Polygon([[0, 0], [4, 0], [3, 2], [2, 2]]).sample(jax.random.key(0), 40_000))
    areas = np.array([[0.5, 1, 1, 0.75], [0, 0.5, 1, 0.25]]).T
    shares = np.histogram2d(*x.T, bins=[np.arange(5), np.arange(3)])[0] / len(x)
    np.testing.assert_allclose(shares, areas / 5, atol=0.006)


@pytest.mark.parametrize(("scale", "origin"), [(1, 0), (1e-6, 0), (1e3, MAP)])
@pytest.mark.parametrize(
    ("target", "best"),
    [([3, 2.5], [3, 2]), ([5, 3], [4, 2]), ([1.1, 1], [1.5, 1]), ([3, 1], [3, 1])],
)
def test_an_atom_slides_to_an_edge_a_corner_or_the_shore_of_a_hole(target, best, scale, origin):
    domain = fw.Polygon(origin + scale * ELL, [origin + scale * HOLE])
    sol = fw.minimize(distance, domain, args=(origin + scale * np.array(target, float),))
    assert sol.converged
    np.testing.assert_allclose((sol.measure.atoms - origin) / scale, [best], atol=1e-5)


@pytest.mark.parametrize("shaped", [lambda D: D, lambda D: fw.Product(D, fw.Box(0, 1))])
def test_a_narrow_well_in_a_thin_corridor_is_found(shaped):
    def wells(atoms, weights):
        atoms = atoms[:, :2]
        narrow = jnp.exp(-((atoms - jnp.array([0.5, 0.313])) ** 2).sum(axis=1) / 0.002**2)
        return weights @ (0.1 * ((atoms - jnp.array([0.2, 0.8])) ** 2).sum(axis=1) - narrow)

    left = [[0.4, 0.313], [0.4, 1], [0, 1], [0, 0], [0.4, 0], [0.4, 0.31299]]
    right = [[1 - x, y] for x, y in left[::-1]]
    sol = fw.minimize(wells, shaped(fw.Polygon(left + right)))
    assert sol.converged and sol.value < -0.96


def test_a_polygon_is_a_factor_or_a_member():
    target, island = np.array([3, 2.5]), fw.Polygon(SQUARE + [3, 2.7])
    joined = fw.minimize(distance, fw.Union(CITY, island), args=(target,))
    paired = fw.minimize(distance, fw.Product(fw.Box(0, 1), CITY), args=(np.r_[2, target],))
    assert joined.converged and paired.converged
    np.testing.assert_allclose(joined.measure.atoms, [[3, 2.7]], atol=1e-6)
    np.testing.assert_allclose(paired.measure.atoms, [[1, 3, 2]], atol=1e-6)


def test_a_mean_outside_the_polygon_takes_an_atom_on_each_side_of_the_notch():
    mean = fw.Moment(lambda x: x, lower=[2.5, 2.5], upper=[2.5, 2.5])
    sol = fw.minimize(distance, CITY, args=(np.zeros(2),), constraints=[mean])
    assert sol.converged and sol.value == pytest.approx(13)  # Half at (2, 3), and half at (3, 2).


def test_a_density_has_the_free_energy_of_a_sum_over_rectangles():
    def integral(lower, upper):
        return np.prod(scipy.special.erf(upper - target) - scipy.special.erf(lower - target))

    target = np.array([2.5, 1.5])
    total = np.pi / 4 * (integral(0, 4) - integral(2, 4) - integral(0.5, 1.5))
    sol = fw.minimize(distance, CITY, args=(target,), density=fw.Density(entropy=1))
    assert sol.converged and sol.value == pytest.approx(-np.log(total / 11), abs=1e-5)


@pytest.mark.slow
def test_an_atom_on_an_edge_follows_its_target_along_that_edge_alone():
    def mean(target):
        measure = fw.minimize(distance, CITY, args=(target,)).measure
        return measure.weights @ measure.atoms

    np.testing.assert_allclose(jax.jacrev(mean)(jnp.array([3, 2.5])), [[1, 0], [0, 0]], atol=1e-8)


def test_a_picture_shows_nothing_in_a_slit_that_its_grid_steps_over():
    domain = fw.Polygon(SQUARE, [[0.2, 0.497] + SQUARE * [0.6, 0.006]])
    ax = fw.plot.influence(distance, fw.Measure([[0.0, 0]], [1]), domain, args=(np.ones(2),))
    ax.set_ylim(0.48, 0.52)
    ax.figure.canvas.draw()
    image = np.asarray(ax.figure.canvas.buffer_rgba())[::-1]
    x, y = ax.transData.transform([[0.5, 0.5], [0.1, 0.5]]).astype(int).T
    assert (image[y, x] == 255).all(axis=1).tolist() == [True, False]
