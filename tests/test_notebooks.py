from pathlib import Path

import nbclient
import nbformat
import pytest

SLOW = (
    "3_dose_response",
    "4_placing_volunteers",
    "5_your_own_solver",
    "6_benchmark_your_device",
    "7_confidence_intervals",
    "8_population_pharmacokinetics",
    "9_densities",
    "10_super_resolution",
)
NOTEBOOKS = [
    pytest.param(path, id=path.stem, marks=[pytest.mark.slow] * (path.stem in SLOW))
    for path in sorted((Path(__file__).parent.parent / "notebooks").glob("*.ipynb"))
]


@pytest.mark.parametrize("path", NOTEBOOKS)
def test_a_notebook_is_stored_clean_runs_and_draws(path):
    notebook = nbformat.read(path, as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells), "Clear its outputs."
    nbclient.execute(notebook, timeout=300)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
