"""Where results go, and the record of the machine that made them."""

import os
import platform
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import jax
import numpy
import scipy
from matplotlib.figure import Figure

RESULTS = Path(__file__).parent / "results"


def machine() -> str:
    info = Path("/proc/cpuinfo")
    found = re.search(r"model name\s*: (.*)", info.read_text()) if info.exists() else None
    processor = found.group(1) if found else platform.processor()
    devices = jax.devices()
    versions = [f"{p.__name__} {p.__version__}" for p in (jax, numpy, scipy)]
    return (
        f"{processor}, {os.cpu_count()} cores; JAX on {len(devices)} × {devices[0].device_kind}; "
        f"Python {platform.python_version()}, {', '.join(versions)}"
    )


def table(header: Sequence[str], rows: Sequence[Sequence[Any]]) -> str:
    def line(cells: Sequence[Any]) -> str:
        return (
            "| " + " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in cells) + " |"
        )

    return "\n".join([line(header), "|" + "---|" * len(header), *map(line, rows)])


class Report:
    """A Markdown file rewritten after each section, so that an interruption loses little."""

    def __init__(self, name: str):
        RESULTS.mkdir(exist_ok=True)
        self.path, self.sections = RESULTS / f"{name}.md", {}
        self.add(name, machine())

    def add(self, title: str, body: str) -> None:
        """In place of any section with that title."""
        self.sections[title] = f"## {title}\n\n{body}\n"
        print(self.sections[title], flush=True)
        self.path.write_text("\n".join(self.sections.values()))


def save(figure: Figure, name: str) -> None:
    RESULTS.mkdir(exist_ok=True)
    figure.savefig(RESULTS / f"{name}.png", dpi=90)
