"""The suite itself, which must finish unattended."""

import numpy as np
import pytest
import scipy.optimize

from benchmarks import __main__ as suite
from benchmarks import data, emitters, families, gpu, report, scoring
from benchmarks.peers import particles
from benchmarks.superresolution import fista_path


def test_a_case_that_fails_is_reported_and_the_rest_run(monkeypatch, tmp_path):
    monkeypatch.setattr(report, "RESULTS", tmp_path)
    monkeypatch.setattr(suite, "CASES", {"broken": lambda: 1 / 0, "sound": lambda: "its table"})
    assert suite.run(["broken", "sound"], report.Report("speed")) == ["broken"]
    written = (tmp_path / "speed.md").read_text()
    assert "ZeroDivisionError" in written and "its table" in written


def test_a_table_is_written_as_it_grows_and_outlasts_a_failure(monkeypatch, tmp_path):
    def growing():
        yield "first row"
        assert "first row" in (tmp_path / "speed.md").read_text()
        yield "first row, second row"
        raise ZeroDivisionError

    monkeypatch.setattr(report, "RESULTS", tmp_path)
    monkeypatch.setattr(suite, "CASES", {"growing": growing})
    assert suite.run(["growing"], report.Report("speed")) == ["growing"]
    written = (tmp_path / "speed.md").read_text()
    assert written.count("first row") == 1 and "second row" in written
    assert written.rstrip("`\n").endswith("ZeroDivisionError")


def test_a_case_of_the_gpu_suite_that_fails_or_overruns_says_so():
    assert (
        "ValueError: y is empty" in gpu.measured(gpu.started("line", 0, "float64"), 120)["outcome"]
    )
    assert gpu.measured(gpu.started("line", 10, "float64"), 0.01) == {"outcome": "out of time"}


def test_em_with_one_atom_finds_the_precision_weighted_mean():
    y, scale = data.mixture("a scale for each row", 50, 0, dim=2)
    atoms, weights = next(particles.em(y, y[:1], scale))
    assert atoms[0] == pytest.approx(np.average(y, axis=0, weights=scale**-2))
    assert scoring.mixture_value(y, atoms, weights, scale) < scoring.mixture_value(
        y, y.mean(axis=0)[None], weights, scale
    )


def test_only_a_case_that_takes_seeds_is_given_them(monkeypatch, tmp_path):
    monkeypatch.setattr(report, "RESULTS", tmp_path)
    cases = {"seeded": lambda seeds: f"on {seeds}", "sized": lambda size=7: f"{size} rows"}
    monkeypatch.setattr(suite, "CASES", cases)
    assert suite.run(list(cases), report.Report("speed"), [5]) == []
    written = (tmp_path / "speed.md").read_text()
    assert "on [5]" in written and "7 rows" in written


@pytest.mark.parametrize("tol", [1e-6, -1e-6])
def test_a_peer_is_over_its_time_unless_it_reaches_our_value(tol):
    y = np.array([[0.25], [0.75]])
    ours = families.Fit(np.array([[0.5]]), np.ones(1), 1e-3, True)
    peer = families._em(y, 1.0, ours, tol)
    table = families._report({"two rows": [families.Match(ours, peer, 0.0)]}, "EM", set())
    assert peer.converged == (tol > 0) == ("over" not in table)


@pytest.mark.parametrize("noise", emitters.NOISES)
def test_fista_reaches_the_optimum_of_its_grid_and_no_lower(noise):
    image, grid = emitters.Image.drawn(noise, 8, 2, seed=0), (np.arange(6) + 0.5) * 8 / 6
    atoms, penalty = np.dstack(np.meshgrid(grid, grid)).reshape(-1, 2), image.emptying_penalty() / 9
    optimum = scipy.optimize.minimize(
        lambda w: image.value(atoms, 1000 * w, penalty), np.zeros(36), bounds=[(0, None)] * 36
    ).fun
    assert fista_path(image, {penalty: optimum * (1 + 1e-9)}, 6, patience=60)[1] == 1
    assert fista_path(image, {penalty: optimum * (1 - 1e-5)}, 6, patience=0.1)[1] == 0
