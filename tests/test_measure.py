import re

import jax
import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import fwprob as fw


def test_moments_match_numpy():
    rng = np.random.default_rng(0)
    atoms, weights = rng.normal(size=(6, 3)), rng.dirichlet(np.ones(6))
    measure = fw.Measure(atoms, weights)
    np.testing.assert_allclose(measure.mean(), weights @ atoms)
    np.testing.assert_allclose(measure.cov(), np.cov(atoms.T, aweights=weights, ddof=0))
    np.testing.assert_allclose(measure.integrate(lambda x: x @ x), weights @ (atoms**2).sum(1))


@pytest.mark.parametrize("convert", [list, tuple, np.array, pd.Series, jax.numpy.array])
def test_flat_integer_input_is_one_dimensional_and_normalised(convert):
    measure = fw.Measure(convert([1, 2]), convert([1, 3]))
    assert measure.atoms.tolist() == [[1.0], [2.0]]
    assert measure.weights.tolist() == [0.25, 0.75]


def test_samples_follow_the_weights():
    draws = fw.Measure([0, 1, 2], [0.2, 0.8, 0]).sample(jax.random.key(0), 20_000)
    assert draws.shape == (20_000, 1)
    assert draws.max() == 1 and abs(draws.mean() - 0.8) < 0.01


def test_is_a_pytree():
    doubled = jax.jit(lambda m: fw.Measure(2 * m.atoms, m.weights))(fw.Measure([1, 3], [0.5, 0.5]))
    assert doubled.mean() == 4


def test_saving_keeps_every_bit(tmp_path):
    rng = np.random.default_rng(1)
    measure = fw.Measure(rng.normal(size=(50, 2)), rng.random(50))
    measure.save(tmp_path / "no-suffix")
    loaded = fw.Measure.load(tmp_path / "no-suffix")
    assert (loaded.atoms == measure.atoms).all() and (loaded.weights == measure.weights).all()


def test_format_version_1_loads(tmp_path):
    np.savez(tmp_path / "m.npz", format_version=1, atoms=[[1.0], [2.0]], weights=[0.25, 0.75])
    assert fw.Measure.load(tmp_path / "m.npz").mean() == 1.75


def test_foreign_and_future_files_are_named(tmp_path):
    (tmp_path / "text").write_text("hello")
    with pytest.raises(ValueError, match="not written by Measure.save"):
        fw.Measure.load(tmp_path / "text")
    np.savez(tmp_path / "m.npz", format_version=99)
    with pytest.raises(ValueError, match="version 99. Upgrade"):
        fw.Measure.load(tmp_path / "m.npz")


@pytest.mark.parametrize(
    ("atoms", "weights", "message"),
    [
        ([0, 1], [1.5, -0.5], r"weights\[1\] is -0.5"),
        ([0, np.nan], [1, 1], r"atoms\[1\] is nan"),
        ([0, 1], [1], "one weight for each"),
        ([], [], "atoms is empty"),
        ([0, 1], [0, 0], "sum of weights"),
        (["a"], [1], "real numbers"),
    ],
)
def test_bad_input(atoms, weights, message):
    with pytest.raises(ValueError, match=message):
        fw.Measure(atoms, weights)


def test_a_failed_save_leaves_the_earlier_file(tmp_path, monkeypatch):
    def full_disk(file, **arrays):
        file.write(b"half")
        raise OSError("No space left on device")

    path, link = tmp_path / "prior.npz", tmp_path / "latest.npz"
    link.symlink_to(path)
    fw.Measure([0, 1], [1, 1]).save(link)
    monkeypatch.setattr(np, "savez", full_disk)
    with pytest.raises(OSError, match="No space"):
        fw.Measure([5], [1]).save(path)
    assert fw.Measure.load(path).atoms.tolist() == [[0], [1]]
    assert link.is_symlink() and set(tmp_path.iterdir()) == {path, link}


@given(st.lists(st.integers(-3, 3), min_size=8, max_size=8), st.floats(0.01, 0.99))
def test_cdf_and_quantile_are_those_of_the_sample(values, q):
    sample = np.reshape(values, (4, 2)).astype(float)
    measure = fw.Measure(sample, np.ones(4))
    np.testing.assert_allclose(measure.cdf([0.0, 1.0]), (sample <= [0, 1]).mean(axis=0))
    expected = np.quantile(sample, [0, round(q, 3), 1], axis=0, method="inverted_cdf")
    np.testing.assert_array_equal(measure.quantile([0, round(q, 3), 1]), expected)


def test_a_quantile_is_not_missed_by_rounding_and_skips_empty_atoms():
    tenths = fw.Measure(np.arange(-1.0, 11), [0, *np.ones(10), 0])
    assert tenths.quantile(np.arange(11) / 10).tolist() == [0, *range(10)]
    assert tenths.cdf([-np.inf, 2.5, np.inf]).tolist() == pytest.approx([0, 0.3, 1])
    with pytest.raises(ValueError, match="not a percentage"):
        tenths.quantile(50)


def test_a_tie_allows_for_a_solves_error_and_no_more():
    nearly = fw.Measure(np.arange(10.0), 1 + 1e-7 * np.linspace(-1, 1, 10))
    assert nearly.quantile(np.arange(1, 10) / 10).tolist() == [*range(9)]
    assert fw.Measure([0, 1], [0.49999, 0.50001]).quantile(0.5) == 1
    tails = fw.Measure([0, 1, 2], [1e-12, 1, 1e-12])
    assert tails.quantile([1e-12, 2e-12, 1 - 2e-12, 1]).tolist() == [0, 1, 1, 2]


def test_a_file_with_any_byte_damaged_is_refused_or_read_rightly(tmp_path):
    path = tmp_path / "law.npz"
    law = fw.Measure(pd.DataFrame({"a": np.arange(400.0), "b": 0.5}), np.ones(400))
    law.save(path)
    saved, refused = path.read_bytes(), 0
    # All the headers, and the start of each array.
    marks = [m.start() for m in re.finditer(b"PK[\1\3\5]", saved)]
    for place in {p for mark in marks for p in range(mark, min(mark + 200, len(saved)))}:
        for flip in (1, 8, 255):
            path.write_bytes(saved[:place] + bytes([saved[place] ^ flip]) + saved[place + 1 :])
            try:
                loaded = fw.Measure.load(path)
            except ValueError as error:
                refused += "is damaged" in str(error)
            else:
                assert jax.tree.structure(loaded) == jax.tree.structure(law)
                assert all(map(np.array_equal, jax.tree.leaves(loaded), jax.tree.leaves(law)))
    assert refused > 1000
    with pytest.raises(FileNotFoundError):
        fw.Measure.load(tmp_path / "absent")
