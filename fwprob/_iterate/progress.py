"""The progress bar, for terminals and notebooks."""

import contextlib
import sys
import warnings
from collections.abc import Callable, Iterator

_QUIET_SECONDS = 3.0
"""A bar that nobody asked for waits this long, so that a quick solve prints nothing."""


def _someone_is_watching() -> bool:
    return "ipykernel" in sys.modules or (sys.stderr is not None and sys.stderr.isatty())


@contextlib.contextmanager
def progress_bar(
    wanted: bool | None, total: int | None, unit: str = "steps"
) -> Iterator[Callable[[str], None]]:
    """Yield a function to call after each step. By default only long, watched solves show a bar."""
    if not (_someone_is_watching() if wanted is None else wanted):
        yield lambda _: None
        return
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # Without ipywidgets, tqdm warns and falls back on text.
        from tqdm.auto import tqdm

    delay = 0 if wanted else _QUIET_SECONDS
    with tqdm(desc="fwprob", total=total, unit=f" {unit}", delay=delay, leave=bool(wanted)) as bar:

        def advance(summary: str) -> None:
            bar.set_postfix_str(summary, refresh=False)
            bar.update()

        yield advance
