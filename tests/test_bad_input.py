import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import fwprob as fw
from fwprob.objectives import BinomialMixture, GaussianMixture, Mixture, PMeans, PoissonMixture

from .problems import LINE, counting_compilations, nll, three_spikes

Y = three_spikes(50)


def median(atoms, weights):
    order = jnp.argsort(atoms[:, 0])
    return atoms[order, 0][jnp.searchsorted(jnp.cumsum(weights[order]), 0.5)]


def mean(atoms, weights):
    return weights @ atoms[:, 0]


FAULTY = {
    "vector": (lambda x, w: w @ x, r"must return a scalar.*shape \(1,\)"),
    "nothing": (lambda x, w: None, "must return a scalar.*NoneType"),
    "nowhere finite": (lambda x, w: jnp.log(-1 - w @ x[:, 0] ** 2), "not finite at any measure"),
    "numpy": (lambda x, w: np.exp(x[:, 0]) @ w, "NumPy.*jax.numpy"),
    "math": (lambda x, w: math.exp(mean(x, w)), "math module"),
    "no weights": (lambda x, w: jnp.mean(x**2), "ignores its weights"),
    "order": (lambda x, w: w[0] * x[0, 0], "Reordering"),
    "splitting": (lambda x, w: w @ w, "Splitting"),
    "support": (
        lambda x, w: mean(x, w) + jnp.sum(jnp.unique(x, size=len(x), fill_value=0)),
        "negligible",
    ),
    "quantile": (median, "contradict.*searchsorted"),
    "quantile and more": (lambda x, w: median(x, w) + mean(x, w) ** 2, "contradict"),
    "frozen weights": (
        lambda x, w: mean(x, w) * jax.lax.stop_gradient(mean(x, w)),
        "in the weights",
    ),
    "frozen atoms": (lambda x, w: mean(x * jax.lax.stop_gradient(x), w), "in the atoms"),
    "nan on a face": (
        lambda x, w: w @ jnp.sqrt(x[:, 0] + 4.999),
        r"NaN when an atom lies at \[-[45]",
    ),
    "dimension": (lambda x, w: w @ (x @ jnp.ones(3)), "1-dimensional domain"),
    "missing coordinate": (lambda x, w: w @ (x[:, 0] * x[:, 1]), "1-dimensional domain"),
}


@pytest.mark.parametrize("fault", FAULTY)
def test_a_faulty_objective_is_named_before_the_solver_compiles(fault):
    objective, message = FAULTY[fault]
    for entry in (fw.check_objective, fw.minimize):
        with counting_compilations() as compiled, pytest.raises(fw.ObjectiveError, match=message):
            entry(objective, LINE)
        assert not any("influence" in name or "curvature" in name for name in compiled)


SOUND = {
    "kink in the weights": lambda x, w: jnp.abs(mean(x, w) - 5),
    "jump in x": lambda x, w: (w @ (x[:, 0] > 3) - 0.3) ** 2 + mean(x, w),
    "large offset": lambda x, w: nll(x, w, Y) + 1e9,
    "steep": lambda x, w: jnp.exp(3 * mean(x, w)),
    "pairwise": lambda x, w: -w @ jnp.abs(x - x.T) @ w,
    "tail average": lambda x, w: jnp.min(x[:, 0] + jnp.maximum(x.T - x, 0) @ w / 0.1),
}


@pytest.mark.parametrize("name", SOUND)
def test_awkward_but_sound_objectives_pass(name):
    assert "It is" in fw.check_objective(SOUND[name], LINE)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"args": ([1, np.nan],)}, ValueError, r"args\[0\]\[1\] is nan. Drop"),
        ({"args": ([1, np.inf],)}, ValueError, r"args\[0\]\[1\] is inf. Drop"),
        ({"args": (pd.Series([1, None], dtype="Int64"),)}, ValueError, r"args\[0\]"),
        ({"args": ([],)}, ValueError, r"args\[0\] is empty"),
        ({"args": Y}, TypeError, r"args=\(y,\)"),
        (
            {"init": fw.Measure([0, 20], [1, 1])},
            ValueError,
            r"init.atoms\[1\] is \[20.0\], outside",
        ),
        ({"init": fw.Measure([[0, 1]], [1])}, ValueError, "init have 2 coordinates"),
        ({"init": [0, 1]}, TypeError, "init must be a Measure"),
        ({"tol": -1}, ValueError, "tol must"),
        ({"tol": np.nan}, ValueError, "tol must"),
        ({"max_steps": -1}, ValueError, "max_steps must"),
        ({"max_seconds": "1"}, ValueError, "max_seconds must"),
        ({"key": 0}, TypeError, r"jax.random.key\(0\)"),
        ({"solver": fw.FrankWolfe}, TypeError, "solver must"),
        ({"domain": (-5, 15)}, TypeError, "fw.Box"),
        ({"callback": 3}, TypeError, "callback must"),
    ],
)
def test_a_bad_argument_is_named(options, error, message):
    with pytest.raises(error, match=message):
        fw.minimize(nll, **({"domain": LINE, "args": (Y,)} | options))


def test_data_and_domain_of_different_dimensions():
    with pytest.raises(ValueError, match="y has 2 coordinates, but the atoms have 1"):
        fw.minimize(GaussianMixture(np.ones((5, 2))), LINE)


@pytest.mark.parametrize(
    ("objective", "domain", "args"),
    [
        (nll, fw.Box(1e6 - 5, 1e6 + 15), (Y,)),
        (GaussianMixture(Y + 1e6), fw.Box(0, 2e6), ()),
        (nll, fw.Box(0, 2e6), (Y + 1e6,)),
    ],
)
def test_float32_refuses_what_it_cannot_resolve(objective, domain, args):
    with pytest.raises(ValueError, match="float32 cannot resolve.*jax_enable_x64"):
        fw.minimize(objective, domain, args=args, dtype="float32")


COLUMN = pd.Series([3.0, 1, 2])
SORTED = COLUMN.sort_values()


@pytest.mark.parametrize(
    "build",
    [
        lambda: GaussianMixture(SORTED, COLUMN),
        lambda: GaussianMixture(SORTED.to_frame(), sample_weight=COLUMN),
        lambda: PoissonMixture(SORTED, COLUMN),
        lambda: BinomialMixture(SORTED, COLUMN + 5),
        lambda: Mixture(lambda x, row: -((x[0] - row["y"]) ** 2), {"y": SORTED, "s": COLUMN}),
        lambda: PMeans(SORTED, demand_weight=COLUMN),
        lambda: fw.Measure(SORTED, COLUMN),
        lambda: fw.Box(SORTED, COLUMN + 5),
        lambda: fw.minimize(nll, LINE, args=(SORTED, COLUMN)),
    ],
)
def test_columns_whose_indexes_disagree_are_not_paired(build):
    with pytest.raises(ValueError, match=r"pandas index.*\.loc"):
        build()


@pytest.mark.parametrize("convert", [np.array, pd.Series, pd.DataFrame, list])
@pytest.mark.parametrize("dtype", ["timedelta64[s]", "datetime64[s]"])
def test_a_missing_time_is_not_a_number(convert, dtype):
    times = convert(np.array([1, "NaT", 2], dtype))
    with pytest.raises(ValueError, match=r"y\[1.* is nan|real numbers"):
        GaussianMixture(times)
    with pytest.raises(TypeError, match="NaT"):
        fw.minimize(nll, LINE, args=(times,))
