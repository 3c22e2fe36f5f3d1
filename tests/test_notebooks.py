from pathlib import Path

import nbclient
import nbformat
import pytest

from fwprob._jax_internals import CPU_OPTIONS

NOTEBOOKS = sorted((Path(__file__).parent.parent / "notebooks").glob("*.ipynb"))
# The others spend their time compiling, so they take the tests' options.
MOSTLY_RUNNING = "4_placing_volunteers", "6_benchmark_your_device"


@pytest.mark.parametrize("path", NOTEBOOKS, ids=lambda path: path.stem)
def test_a_notebook_is_stored_clean_runs_and_draws(path):
    notebook = nbformat.read(path, as_version=4)
    assert not any(cell.get("outputs") for cell in notebook.cells), "Clear its outputs."
    if path.stem not in MOSTLY_RUNNING:
        quickly = f"import fwprob; fwprob._jax_internals.CPU_OPTIONS.update({CPU_OPTIONS})"
        notebook.cells.insert(0, nbformat.v4.new_code_cell(quickly))
    nbclient.execute(notebook, timeout=300)
    outputs = [output for cell in notebook.cells for output in cell.get("outputs", [])]
    assert any("image/png" in output.get("data", {}) for output in outputs)
