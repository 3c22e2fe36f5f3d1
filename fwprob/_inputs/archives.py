"""Files of named arrays, which are written whole and read only if they are intact."""

import contextlib
import io
import os
import shutil
import uuid
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np


def write_archive(path: str | os.PathLike[str], arrays: dict[str, Any]) -> None:
    with _replacing(path) as file:
        np.savez(file, **arrays)


def read_archive(saved: bytes) -> dict[str, np.ndarray]:
    """Checksums come first, since NumPy would believe a damaged header and never reach them."""
    with zipfile.ZipFile(io.BytesIO(saved)) as archive:
        members = {name.removesuffix(".npy"): archive.read(name) for name in archive.namelist()}
    return {name: np.load(io.BytesIO(x), allow_pickle=False) for name, x in members.items()}


@contextlib.contextmanager
def _replacing(path: str | os.PathLike[str]) -> Iterator[BinaryIO]:
    """A new file, which takes the place of `path` only once it is whole."""
    target = Path(os.path.realpath(os.fsdecode(path)))
    folder_is_open = os.access(target.parent, os.W_OK)
    if not folder_is_open or (
        target.exists() and not (target.is_file() and os.access(target, os.W_OK))
    ):
        with open(path, "wb") as file:  # A pipe or a device, or else the error that it deserves.
            yield file
        return
    draft = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with open(draft, "xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            shutil.copymode(target, draft)
        draft.replace(target)
    finally:
        draft.unlink(missing_ok=True)
