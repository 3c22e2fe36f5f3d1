"""A `Product` with names gives what the same one without them gives, under those names."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import fwprob as fw
from fwprob.objectives import GaussianMixture, Mixture, OptimalDesign

# Out of alphabetical order, into which JAX puts a dict.
FACTORS = {"scale": fw.Box(0.5, 2), "mean": fw.Box([-4, -4], [4, 4])}
NAMED, LABELS = fw.Product(**FACTORS), ["scale", "mean[0]", "mean[1]"]
Y = np.random.default_rng(0).normal(size=(12, 2))


def log_normal(scale, mean, y):
    return -jnp.sum((y - mean) ** 2) / (2 * scale**2) - 2 * jnp.log(scale)


MODEL = Mixture(lambda x, y: log_normal(x["scale"][0], x["mean"], y), Y)
FLAT = Mixture(lambda x, y: log_normal(x[0], x[1:], y), Y)


def bowl(atoms, weights, centre=1.0):
    return weights @ (((atoms["mean"] - centre) ** 2).sum(axis=1) + atoms["scale"][:, 0])


@pytest.fixture(scope="module")
def fits():
    return fw.minimize(MODEL, NAMED), fw.minimize(FLAT, fw.Product(*FACTORS.values()))


def joined(named):
    return np.concatenate([named["scale"], named["mean"]], axis=-1)


def test_a_fit_and_its_summaries_are_those_without_names(fits):
    (named, flat), key = fits, jax.random.key(0)
    assert named.converged and named.value == pytest.approx(flat.value, abs=1e-12)
    for summary in (
        lambda mu, _: mu.atoms,
        lambda mu, _: mu.mean(),
        lambda mu, _: mu.quantile([0.3, 0.9]),
        lambda mu, _: mu.cdf(0.7),
        lambda mu, _: mu.sample(key, 5),
        lambda mu, model: model.posterior(mu).mean(),
    ):
        found = joined(summary(named.measure, MODEL))
        np.testing.assert_allclose(found, summary(flat.measure, FLAT), atol=1e-6)
    np.testing.assert_allclose(named.measure.cov(), flat.measure.cov(), atol=1e-6)
    assert MODEL.log_likelihood(named) == pytest.approx(-len(Y) * named.value)
    assert list(named.to_frame()) == [*LABELS, "weight"] and "mean[1]" in repr(named)


def test_a_measure_is_matched_by_name_and_keeps_its_names_when_saved(fits, tmp_path):
    mu = fits[0].measure
    fw.Measure(dict(sorted(mu.atoms.items())), mu.weights).save(tmp_path / "law")
    loaded = fw.Measure.load(tmp_path / "law")
    assert np.array_equal(joined(loaded.atoms), joined(mu.atoms))
    found = fw.certify(MODEL, loaded, NAMED)
    assert found.gap < 1e-6 and found.witness["mean"].shape == (2,)
    assert set(found.restart.atoms) == set(FACTORS)


def test_the_influence_function_takes_and_gives_dicts():
    mu = fw.Measure({"mean": [[1.0, 1.0]], "scale": [0.5]}, [1.0])
    points = NAMED.sample(jax.random.key(0), 4)
    expected = ((points["mean"] - 1) ** 2).sum(axis=1) + points["scale"][:, 0] - 0.5
    h, at = fw.influence(bowl, mu), fw.Problem(bowl, NAMED).linearize(mu)
    np.testing.assert_allclose([h(points), at.influence(points)], [expected] * 2, atol=1e-12)
    np.testing.assert_allclose(at.slope(points)["mean"], 2 * (points["mean"] - 1), atol=1e-12)


def test_moments_and_regions_see_the_names():
    region = fw.Region(NAMED, lambda x: 1 - x["scale"])
    left = fw.Moment(lambda x: x["mean"][0], upper=-1)
    sol = fw.minimize(bowl, region, constraints=[left])
    assert sol.converged and sol.value == pytest.approx(5, abs=1e-7)
    np.testing.assert_allclose(joined(sol.measure.mean()), [1, -1, 1], atol=1e-5)


def test_a_free_mass_sees_the_names():
    def J(atoms, weights):
        return (weights @ atoms["a"][:, 0] - 3) ** 2 + weights.sum()

    sol = fw.minimize(J, fw.Product(a=fw.Box(0, 1)), mass=(0, np.inf))
    assert sol.converged and sol.measure.integrate(lambda x: x["a"]) == pytest.approx([2.5])


def test_the_solution_can_be_differentiated():
    def mean(centre):
        return fw.minimize(bowl, NAMED, args=(centre,)).measure.mean()["mean"].sum()

    assert jax.grad(mean)(0.3) == pytest.approx(2, rel=1e-6)


def test_pictures_carry_the_names(fits):
    ax = fw.plot.measure(fits[0], dims=["mean[1]", "scale"])
    assert (ax.get_xlabel(), ax.get_ylabel()) == ("mean[1]", "scale")
    assert fw.plot.influence(MODEL, fits[0], NAMED, dims=["scale"]).get_xlabel() == "scale"


def test_a_model_with_its_own_coordinates_gives_them_the_names():
    design = OptimalDesign(lambda x: jnp.array([1, x[0]]))
    sol = fw.minimize(design, fw.Product(weight=fw.Box(0, 2)))
    assert sol.to_frame().round(6).to_dict("list") == {"weight_x": [0, 2], "weight": [0.5, 0.5]}
    assert design.efficiency(sol.measure, fw.Measure([0, 2], [1, 1])) == pytest.approx(1)


def test_a_frame_keeps_the_columns_of_the_data():
    model = GaussianMixture(pd.DataFrame(Y, columns=["east", "north"]))
    assert list(fw.minimize(model, model.domain()).to_frame()) == ["east", "north", "weight"]


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: fw.Product(fw.Box(0, 1), scale=fw.Box(0, 1)), "Name them all"),
        (lambda: fw.Product(NAMED, fw.Box(0, 1)), "Name them all"),
        (lambda: fw.minimize(lambda x, w: w @ x[:, 0], NAMED), "atoms is a dict"),
        (lambda: fw.minimize(bowl, NAMED, init=fw.Measure({"a": [1.0]}, [1])), "the keys"),
        (lambda: fw.Measure({"a": [1.0, 2], "b": [1.0, 2, 3]}, [1, 1]), "equally long"),
    ],
)
def test_a_mistake_names_its_cure(call, words):
    with pytest.raises(ValueError, match=words):
        call()


@pytest.mark.parametrize("x64", [True, False])
def test_a_measure_that_is_rebuilt_keeps_the_order_of_its_names(x64):
    with jax.enable_x64(x64):
        model = GaussianMixture(np.array([[0.2, 12], [0.2, 12], [0.9, 18]]), 0.05)
        mu = fw.minimize(model, fw.Product(z=fw.Box(0, 1), a=fw.Box(10, 20))).measure
        rebuilt = fw.Measure(mu.atoms, mu.weights)
        assert model.log_likelihood(rebuilt) == pytest.approx(model.log_likelihood(mu))
        passed, draws = jax.jit(lambda mu: mu)(mu), mu.sample(jax.random.key(0), 3)
        for points in passed.atoms, draws, mu.mean(), model.posterior(mu).mean():
            assert list(points) == ["z", "a"]


@pytest.mark.parametrize(
    "model",
    [
        GaussianMixture(Y),
        OptimalDesign(lambda x: x),
        fw.objectives.MaximumMeanDiscrepancy(Y),
        fw.objectives.PMeans(Y),
    ],
    ids=lambda model: type(model).__name__,
)
def test_a_model_of_vectors_that_is_called_with_names_says_how_to_join_them(model):
    with pytest.raises(TypeError, match=r"jnp.hstack\(\[atoms\['z'\], atoms\['a'\]\]\)"):
        model({"z": Y[:, :1], "a": Y[:, 1:]}, np.full(12, 1 / 12))


def test_a_bound_that_is_a_dict_is_refused():
    with pytest.raises(TypeError, match="give a list in that order"):
        fw.Moment(lambda x: x, lower={"scale": 1})


def test_a_frame_keeps_every_digit_without_x64(float32):
    def two_times(atoms, weights):
        offsets = atoms["t"] - 1.7e9 - np.array([10.0, 30.0])
        return -jnp.log(weights @ jnp.exp(-(offsets**2))).mean()

    sol = fw.minimize(two_times, fw.Product(t=fw.Box(1.7e9, 1.7e9 + 60)))
    np.testing.assert_allclose(sol.to_frame()["t"] - 1.7e9, [10, 30], atol=1e-4)
    assert "2 atoms" in repr(sol)
