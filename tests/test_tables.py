"""Input as users hold it: data frames of either library, with names, text, gaps and dates."""

import datetime
import io
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import polars as pl
import pytest
import scipy.stats

import fwprob as fw
from fwprob.objectives import (
    Censored,
    GaussianMixture,
    MaximumMeanDiscrepancy,
    Mixture,
    OneHiddenLayer,
    OptimalDesign,
    PMeans,
    PoissonMixture,
)

FRAMES = pytest.mark.parametrize("Frame", [pd.DataFrame, pl.DataFrame], ids=["pandas", "polars"])
SIZES = {"height": [1.5, 1.9], "mass": [55.0, 90.0]}
POINT, Y = fw.Measure([[1.7, 70]], [1]), np.column_stack([*SIZES.values()])
LAW = fw.Measure(Y, [1, 1])


def backwards(columns):
    return dict(reversed(columns.items()))


@FRAMES
def test_scales_are_matched_to_the_data_by_name(Frame):
    scale = {"height": [0.1, 0.3], "mass": [8.0, 5.0]}
    cells = np.column_stack([*scale.values()])
    suffixed = {f"{name}_se": values for name, values in scale.items()}
    for given, expected in [
        (Frame(backwards(scale) | {"source": ["a", "b"]}), cells),
        (Frame(suffixed), cells),
        (Frame(backwards(scale)).max(), [0.3, 8]),
    ]:
        found = GaussianMixture(Frame(SIZES), given).log_likelihood(POINT)
        assert found == pytest.approx(scipy.stats.norm.logpdf(Y, [1.7, 70], expected).sum())
    with pytest.raises(ValueError, match=r"scale are \['mass', 'se'\].*to_numpy"):
        GaussianMixture(Frame(SIZES), Frame({"mass": [1, 1], "se": [1, 1]}))


def test_a_covariance_is_matched_by_name_in_its_rows_and_its_columns():
    cov = pd.DataFrame([[0.04, 1], [1, 64]], index=[*SIZES], columns=[*SIZES])
    expected = scipy.stats.multivariate_normal([1.7, 70], cov).logpdf(Y).sum()
    flipped = cov.iloc[::-1, ::-1]
    for given in (
        flipped,
        cov.iloc[::-1],
        cov.iloc[:, ::-1],
        pl.DataFrame(flipped.to_dict("list")),
    ):
        model = GaussianMixture(pd.DataFrame(SIZES), cov=given)
        assert model.log_likelihood(POINT) == pytest.approx(expected)


@FRAMES
def test_new_rows_are_matched_to_the_model_by_name(Frame):
    model = GaussianMixture(Frame(SIZES), [[0.1, 4]])
    new, own = Frame({"who": ["a", "b"]} | backwards(SIZES)), model.log_density(LAW)
    scale = Frame({"mass": [4, 4], "height": [0.1, 0.1]})
    for found in (
        model.log_density(LAW, new),
        model.log_density(LAW, y=new),
        model.log_density(LAW, new, scale),
        model.log_density(LAW, Y, scale=scale),
    ):
        np.testing.assert_allclose(found, own)
    np.testing.assert_allclose(
        model.log_density(LAW, pd.Series({"mass": 55, "height": 1.5})), own[0]
    )
    with pytest.raises(ValueError, match=r"needs the columns \['height', 'mass'\].*Rename"):
        model.posterior(LAW, Frame({"height": [1.5], "age": [30]}))
    counts, rate = PoissonMixture(Frame({"claims": [0, 2]})["claims"], 2), fw.Measure([1], [1])
    found = counts.density(rate, counts=Frame({"age": [30], "claims": [3]}))
    assert found == pytest.approx(scipy.stats.poisson.pmf(3, 2))


@FRAMES
def test_a_measure_and_points_are_matched_by_name(Frame):
    frame, flipped = Frame(SIZES), Frame(backwards(SIZES))
    model, law = GaussianMixture(frame), fw.Measure(flipped, [1, 1])
    assert model.log_likelihood(law) == model.log_likelihood(LAW)
    np.testing.assert_allclose(model.posterior(law).mean(), Y)
    np.testing.assert_allclose(law.cdf(frame), [[0.5, 0.5], [1, 1]])
    box = fw.Box(frame.min(), flipped.max())
    np.testing.assert_array_equal([box.lower, box.upper], Y)
    np.testing.assert_array_equal(box.project(flipped), Y)
    np.testing.assert_array_equal(fw.minimize(model, box, init=law, max_steps=0).measure.atoms, Y)
    np.testing.assert_allclose(fw.influence(model, LAW)(flipped), 0, atol=1e-12)
    network, neuron = OneHiddenLayer(frame, [0, 1]), fw.Measure([[1, 1, -0.02, 0]], [1])
    np.testing.assert_allclose(network.predict(neuron, flipped), np.tanh(Y @ [1, -0.02]))
    design = OptimalDesign(lambda x: x, previous_runs=frame, new_runs=2)
    np.testing.assert_allclose(design.information(law), Y.T @ Y / 2)


def distance(atoms, weights, points, *_):
    return weights @ ((atoms - points[0]) ** 2).sum(1)


@FRAMES
@pytest.mark.parametrize(
    "build",
    [
        lambda a, b: fw.minimize(GaussianMixture(a), fw.Box(b.min(), b.max())),
        lambda a, b: fw.minimize(PMeans(a), fw.Points(b)),
        lambda a, b: fw.minimize(MaximumMeanDiscrepancy(a), fw.Ball(b.mean(), 50)),
        lambda a, b: fw.minimize(Mixture(lambda x, row: -x @ row, a), fw.Points(b)),
        lambda a, b: fw.minimize(OptimalDesign(lambda x: x, "I", region=a), fw.Points(b)),
        lambda a, b: fw.minimize(distance, fw.Points(b), args=(a,)),
        lambda a, b: fw.minimize(distance, fw.Box([0, 0], 99), args=(a, b)),
        lambda a, b: fw.influence(GaussianMixture(a), fw.Measure(b, [1, 1])),
        lambda a, b: fw.Union(fw.Points(a), fw.Points(b)),
        lambda a, b: Mixture(lambda x, row: -x @ row["y"], {"y": a, "scale": b}),
    ],
)
def test_two_orders_for_the_coordinates_are_refused(Frame, build):
    with pytest.raises(ValueError, match="columns of .* same columns in one order"):
        build(Frame(SIZES), Frame(backwards(SIZES)))


DAYS = [datetime.timedelta(days=1), datetime.timedelta(days=3)]


@pytest.mark.parametrize(
    "times",
    [
        DAYS,
        np.array(DAYS, "timedelta64[s]"),
        [np.timedelta64(1, "ns"), np.inf],
        pd.Series(DAYS),
        pd.Series(DAYS, dtype="category"),
        pd.date_range("2020-01-01", periods=2, tz="UTC"),
        pd.DataFrame({"wait": DAYS}),
        pl.Series(DAYS),
        pl.Series([datetime.date(2020, 1, 1), None]),
    ],
)
def test_durations_and_dates_need_a_unit(times):
    for build in (
        lambda: Censored([0, 0], times),
        lambda: PoissonMixture([1, 2], times),
        lambda: fw.Points(times),
        lambda: LAW.cdf(times),
        lambda: Mixture(lambda x, row: -x[0] * row, times),
    ):
        with pytest.raises(ValueError, match="dates or durations.*unit of your choice"):
            build()


@pytest.mark.parametrize(
    "column",
    [
        pd.Series([True, None], dtype="boolean"),
        pd.Series([1, pd.NA], dtype=object),
        pd.Series([1, None], dtype="category"),
        pl.Series([True, None]),
        pl.Series([1, None]),
        np.ma.array([1, 2], mask=[False, True]),
    ],
)
def test_every_mark_of_a_missing_number_is_named(column):
    with pytest.raises(ValueError, match=r"y\[1\] is nan"):
        GaussianMixture(column)


def test_a_frame_that_is_not_all_numbers_is_named():
    with pytest.raises(ValueError, match=r"y\['site'\] must be real numbers.*north"):
        GaussianMixture(pl.DataFrame({"y": [1.0], "site": ["north"]}))
    with pytest.raises(ValueError, match="text, such as '01'"):
        GaussianMixture(pd.Series(["01", "02"]))
    with pytest.raises(ValueError, match="collect"):
        GaussianMixture(pl.LazyFrame(SIZES))
    with pytest.raises(ValueError, match=r"data\['y'\]\[1\] is nan"):
        Mixture(lambda x, row: 0, {"y": [1, None]})


RECORDS = {"site": ["north", "south"], "wait": DAYS, "age": [40, None], "y": [-1.0, 3.0]}


@pytest.mark.parametrize(
    "columns",
    [
        RECORDS,
        {name: np.array(values) for name, values in RECORDS.items()},
        dict(pd.DataFrame(RECORDS)),
        pl.DataFrame(RECORDS).to_dict(),
    ],
)
def test_columns_that_are_never_read_do_no_harm(columns):
    model = Mixture(lambda x, row: -((row["y"] - x[0]) ** 2), columns, groups=columns["site"])
    assert model.log_likelihood(fw.Measure([0], [1])) == -10
    assert model.labels.tolist() == ["north", "south"]
    assert jax.tree.structure(pickle.loads(pickle.dumps(model.data))) == jax.tree.structure(
        model.data
    )
    sol = fw.minimize(model, fw.Points([-1, 3]))
    assert sol.converged and sol.value == pytest.approx(np.log(2), abs=1e-6)


@pytest.mark.parametrize(
    ("read", "message"),
    [
        (lambda x, row: x * (row["site"] == "north"), r"\['site'\].*Convert it to numbers"),
        (lambda x, row: x * {"north": 1}.get(row["site"], 0), r"\['site'\]"),
        (lambda x, row: x * jnp.exp(row["site"]), r"\['site'\]"),
        (lambda x, row: jnp.where(row["site"], x, 0), r"\['site'\]"),
        (lambda x, row: x[row["site"]], r"\['site'\]"),
        (lambda x, row: x * row["wait"], r"\['wait'\].*durations"),
        (lambda x, row: row["age"] - x, r"\['age'\]\[1\] is nan"),
    ],
)
def test_such_a_column_is_named_once_it_is_read(read, message):
    with pytest.raises(fw.ObjectiveError, match=message):
        fw.minimize(Mixture(read, RECORDS), fw.Box(0, 1))


def test_names_are_drawn_as_text():
    name, law = r"$ per $\unit_", fw.Measure([1], [1])
    sol = fw.minimize(distance, fw.Points(pd.DataFrame({name: [0.0, 1]})), args=([[1.0]],))
    for ax in (
        fw.plot.measure(sol),
        fw.plot.cdf(law, names=name),
        fw.plot.marginal(GaussianMixture(pl.Series(name, [0.0, 1])), law),
    ):
        ax.figure.savefig(io.BytesIO(), dpi=20)
        assert ax.get_xlabel() == name
    ax = fw.plot.history({name: sol, "_warm": sol}, y="value")
    ax.figure.savefig(io.BytesIO(), dpi=20)
    assert [text.get_text() for text in ax.get_legend().texts] == [name, "_warm"]


def mean_square(atoms, weights):
    return weights @ (atoms**2).sum(axis=1)


def test_the_bounds_of_a_moment_are_matched_by_name():
    lower, upper = pd.Series({"height": 1.6, "mass": 60}), pd.Series({"mass": 70, "height": 1.7})
    crossed = fw.Moment(lambda x: x, lower, upper)
    np.testing.assert_allclose(crossed.upper, [1.7, 70])
    box = fw.Box(pd.DataFrame(SIZES).min(), pd.DataFrame(SIZES).max())
    sol = fw.minimize(mean_square, box, constraints=[crossed])
    np.testing.assert_allclose(sol.measure.mean(), [1.6, 60], rtol=1e-4)


def test_bounds_in_another_order_than_the_coordinates_are_refused():
    mean, frame = pd.Series({"mass": 70, "height": 1.7}), pd.DataFrame(SIZES)
    box = fw.Box(frame.min(), frame.max())
    with pytest.raises(ValueError, match=r"constraints\[0\] are labelled .* Reorder"):
        fw.minimize(mean_square, box, constraints=[fw.Moment(lambda x: x, upper=mean)])
    model, unnamed = fw.objectives.GaussianMixture(frame), fw.Box([0, 0], 100)
    with pytest.raises(ValueError, match=r"constraints\[0\] are labelled .* Reorder"):
        fw.minimize(model, unnamed, constraints=[fw.Moment(lambda x: x, upper=mean)])


@pytest.mark.parametrize("labels", [(2020, 2010), (1, 0)])
def test_numbers_that_name_columns_are_matched_like_words(labels):
    a, b = labels
    y = pd.DataFrame({a: [0.0, 0, 50], b: [0.0, 1, 500]})
    scale, law = pd.Series({b: 30.0, a: 1.0}), fw.Measure([[0.0, 0.0]], [1])
    expected = scipy.stats.norm.logpdf(y, 0, [1, 30]).sum(axis=1)
    cov = pd.DataFrame(np.diag(scale**2), scale.index, scale.index)
    by_cell = pd.DataFrame([scale] * 3)
    for errors in ({"scale": scale}, {"cov": cov}, {"scale": by_cell}):
        np.testing.assert_allclose(GaussianMixture(y, **errors).log_density(law), expected)
    np.testing.assert_allclose(GaussianMixture(y, scale).log_density(law, y[[b, a]]), expected)


def test_numbered_columns_in_another_order_are_refused():
    y = pd.DataFrame([[0.0, 1], [2, 5]])
    with pytest.raises(ValueError, match=r"columns of .* are \['1', '0'\]"):
        GaussianMixture(y).log_density(fw.Measure([[0.0, 3.0]], [1]), y[[1, 0]])


@pytest.mark.parametrize("dtype", ["int8", "uint8", "int32", "uint32", "uint64"])
def test_narrow_integers_neither_wrap_nor_lose_digits(dtype):
    def objective(atoms, weights, age):
        return weights @ ((age[:, None] ** 2 / 7 - (age[:, None] - 20) - atoms[:, 0]) ** 2).mean(0)

    age = np.array([5, 15, 30, 127])
    for given in (age.astype(dtype), jax.numpy.asarray(age, dtype)):
        sol = fw.minimize(objective, fw.Box(0, 1000), args=(given,))
        assert sol.value == pytest.approx(np.var(age**2 / 7 - age), rel=1e-12)


def test_a_raw_key_among_the_args_stays_a_key():
    def objective(atoms, weights, key):
        return weights @ (atoms[:, 0] - jax.random.uniform(key)) ** 2

    sol = fw.minimize(objective, fw.Box(0, 1), args=(key := jax.random.PRNGKey(3),))
    assert sol.measure.mean()[0] == pytest.approx(float(jax.random.uniform(key)), abs=1e-6)
