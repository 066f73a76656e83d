"""Writing a result so that a failure leaves no half-written file."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from rigtool.errors import RigtoolError


def check_writable(path: Path, suffix: str) -> None:
    """Refuse now what would otherwise fail after the recording."""
    if path.suffix.lower() != suffix or path.is_dir():
        raise RigtoolError(f"Cannot write {path}: give the name of a file that ends in {suffix}.")
    parent = next(folder for folder in path.resolve().parents if folder.exists())
    if not parent.is_dir() or not os.access(parent, os.W_OK):
        raise RigtoolError(f"Cannot write {path}: {parent} is not a folder that you can write in.")


@contextmanager
def replacing(path: Path) -> Iterator[BinaryIO]:
    partial = path.with_name(f".{path.name}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            yield file
        partial.replace(path)
    except OSError as error:
        raise RigtoolError(
            f"Cannot write {path}: {error.strerror}. Choose another place."
        ) from None
    finally:
        with suppress(OSError):
            partial.unlink()
