"""Each page's examples run, and `print(...)  # text` prints that text."""

import re
from pathlib import Path

import jax
import pytest

import fwprob as fw

ROOT = Path(__file__).parent.parent
EXAMPLE = re.compile(r"^```python\n(.*?)^```", re.DOTALL | re.MULTILINE)
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


@pytest.mark.parametrize(
    "page", [page for page in PAGES if EXAMPLE.search(page.read_text())], ids=lambda p: p.stem
)
def test_the_examples_print_what_they_say(page, capsys, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    code = "\n".join(EXAMPLE.findall(page.read_text()))
    jax.config.update("jax_enable_x64", False)  # As a reader has it.
    try:
        exec(compile(code, page, "exec"), {"__name__": "example"})
    finally:
        jax.config.update("jax_enable_x64", True)
    expected = re.findall(r"^print\(.*\)  # (.*)$", code, re.MULTILINE)
    assert expected and capsys.readouterr().out.splitlines() == expected


def test_every_name_and_status_is_in_the_manual():
    api, help_page = ((ROOT / "docs" / f"{n}.md").read_text() for n in ("api", "troubleshooting"))
    assert [name for name in fw.__all__ if f"::: fwprob.{name}\n" not in api] == []
    assert [s.name for s in fw.Status if f"`{s.name}`" not in help_page] == ["CONVERGED", "RUNNING"]
