"""Reading and writing files so that a failure gives a message, and leaves nothing half-written."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from rigtool.core.errors import RigtoolError
from stimuli.base import StimulusError


def check_writable(path: Path, *suffixes: str) -> None:
    """Refuse now what would otherwise fail after the recording."""
    if path.suffix.lower() not in suffixes or path.is_dir():
        ending = " or ".join(suffixes)
        raise RigtoolError(f"Cannot write {path}: give the name of a file that ends in {ending}.")
    parent = next(folder for folder in path.resolve().parents if folder.exists())
    if not parent.is_dir() or not os.access(parent, os.W_OK):
        raise RigtoolError(f"Cannot write {path}: {parent} is not a folder that you can write in.")


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Somewhere to write, which becomes `path` if all goes well."""
    partial = path.with_name(f".{path.stem}.partial{path.suffix}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        partial.replace(path)
    except OSError as error:
        raise RigtoolError(
            f"Cannot write {path}: {error.strerror or error}. Choose another place."
        ) from None
    finally:
        with suppress(OSError):
            partial.unlink()


@contextmanager
def atomic_write(path: Path) -> Iterator[BinaryIO]:
    with atomic_path(path) as partial, partial.open("wb") as file:
        yield file


@contextmanager
def explain_read_errors(path: Path, remedy: str) -> Iterator[None]:
    """Other people's readers raise anything at all on a damaged file, and warn of much else."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (RigtoolError, StimulusError, MemoryError):
        raise
    except Exception as error:
        cause = str(error).strip().partition("\n")[0][:200].rstrip(".") or type(error).__name__
        if "pickle" in cause or "Python objects" in cause:
            cause = "it is not a plain numeric array, and rigtool never unpickles a file"
        elif isinstance(error, KeyError):
            cause = f"it lacks {cause}"
        raise RigtoolError(f"Cannot read {path}: {cause}. {remedy}") from None
