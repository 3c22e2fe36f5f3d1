"""Long arrays are read in blocks, with the same results and the same errors."""

import numpy as np
import pytest

import fwprob as fw
from fwprob._inputs import as_data, on_device
from fwprob._inputs.working_precision import working_precision
from fwprob._numerics import bulk, threads
from fwprob.objectives import GaussianMixture
from fwprob.objectives.mixtures._covariances import errors_of, whitener_of

N = 101
Y = np.random.default_rng(0).normal(size=(N, 2))


@pytest.fixture(autouse=True)
def small_blocks(monkeypatch):
    monkeypatch.setattr(threads, "_NUMBERS_PER_BLOCK", 16)


def changed(array, row, value):
    array = array.copy()
    array[row] = value
    return array


@pytest.mark.parametrize("row", [0, 50, N - 1])
def test_a_fault_is_found_in_any_block(row):
    with pytest.raises(ValueError, match=rf"points\[{row}, 0\] is inf"):
        fw.Points(changed(Y, row, np.inf))
    with pytest.raises(ValueError, match=rf"args\[{row}, 0\] is nan"):
        as_data("args", changed(Y, row, np.nan))
    with working_precision("float32"):
        with pytest.raises(ValueError, match=r"cannot resolve y.* near 1e\+06"):
            GaussianMixture(changed(Y, row, 1e6))
        with pytest.raises(ValueError, match=r"cannot resolve args.* near 1e\+40"):
            as_data("args", changed(Y, row, -1e40))


def test_copies_and_extremes_are_those_of_numpy():
    with working_precision("float32"):
        np.testing.assert_array_equal(on_device(Y), Y.astype(np.float32))
    y = Y.round()  # Of equal points, the first is taken.
    np.testing.assert_array_equal(bulk.extremes(y), y[np.r_[y.argmin(axis=0), y.argmax(axis=0)]])


@pytest.mark.parametrize("dim", [1, 2, 5, 17])
def test_each_rows_covariance_is_factorised_as_lapack_would(dim):
    rng = np.random.default_rng(dim)
    roots = rng.normal(size=(N, dim, dim + 1)) * 10.0 ** rng.uniform(-8, 8, (N, dim, 1))
    cov = roots @ roots.mT
    cov[::2, 0, 1:] = cov[::2, 1:, 0] = 0
    whitener, sizes = whitener_of(cov), cov.diagonal(0, 1, 2) ** 0.5
    expected = np.linalg.inv(np.linalg.cholesky(cov / sizes[:, None] / sizes[..., None]))
    np.testing.assert_allclose(whitener * sizes[:, None], expected, atol=1e-5)
    errors, is_correlated = errors_of(whitener)
    np.testing.assert_allclose(errors, sizes, rtol=1e-5)
    assert is_correlated[(cov != 0).sum(axis=2) > 1].all()
    assert dim > 5 or not is_correlated[::2, 0].any()


@pytest.mark.parametrize(
    ("last", "message"),
    [
        ([[1, 0.1], [0, 1]], r"symmetric, but cov\[100, 0, 1\]"),
        ([[1, 2], [2, 1]], r"least eigenvalue of cov\[100\] is -1"),
        ([[1, 1 - 1e-15], [1 - 1e-15, 1]], r"least eigenvalue of cov\[100\]"),
        ([[-1, 0], [0, -1]], r"least eigenvalue of cov\[100\] is -1"),
    ],
)
def test_one_faulty_covariance_is_named(last, message):
    with pytest.raises(ValueError, match=message):
        GaussianMixture(Y, cov=changed(np.tile(np.eye(2), (N, 1, 1)), -1, last))
