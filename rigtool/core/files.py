"""Reading and writing files so that a failure gives a message, and leaves nothing half-written."""

import errno
import logging
import os
import re
import secrets
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import BinaryIO

from rigtool.core.errors import RigtoolError
from stimuli.base import StimulusError

logger = logging.getLogger(__name__)


def check_writable(path: Path, *suffixes: str) -> None:
    """Refuse now an output path that would otherwise fail only after the recording.

    Args:
        suffixes: the allowed endings, in lower case, such as ".npz".
    """
    if path.suffix.lower() not in suffixes or path.is_dir():
        ending = " or ".join(suffixes)
        raise RigtoolError(f"Cannot write {path}: give the name of a file that ends in {ending}.")
    real = Path(os.path.realpath(path))  # Unlike `resolve`, it allows a link to itself.
    parent = next(folder for folder in real.parents if folder.exists())
    if not parent.is_dir() or not os.access(parent, os.W_OK):
        raise RigtoolError(f"Cannot write {path}: {parent} is not a folder that you can write in.")


@contextmanager
def atomic_path(path: Path) -> Iterator[Path]:
    """Yield a temporary path to write to, which replaces `path` if no exception is raised.

    If `path` is a symbolic link, the link is replaced and its target is left alone.
    """
    partial = path.with_name(f".{path.stem[:40]}.{secrets.token_hex(4)}.partial{path.suffix}")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        yield partial
        with partial.open("rb+") as file:  # Or a power cut could leave neither file.
            os.fsync(file.fileno())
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
    """Yield an open binary file, which replaces `path` if no exception is raised."""
    with atomic_path(path) as partial, partial.open("wb") as file:
        yield file


@contextmanager
def explain_read_errors(path: Path, remedy: str) -> Iterator[None]:
    """Turn any failure to read `path` into a `RigtoolError` that ends with `remedy`.

    Third-party readers may raise any exception at all on a damaged file. They also give many
    irrelevant warnings, which are silenced.
    """
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except (RigtoolError, StimulusError, MemoryError):
        raise
    except Exception as error:
        logger.debug("Reading %s failed.", path, exc_info=True)
        first_line = str(error).strip().partition("\n")[0]
        cause = first_line[:200].rstrip(".") or type(error).__name__
        is_too_large = getattr(error, "errno", None) == errno.ENOMEM
        if is_too_large or re.search(
            "(?i)array is too big|allocate memory|memory allocation|out of memory", cause
        ):
            raise RigtoolError(
                f"{path} is too large for this computer's memory. Use a part of the recording, "
                "or a computer with more memory."
            ) from None
        if "pickle" in cause or "Python objects" in cause:
            cause = "it is not a plain numeric array, and rigtool never unpickles a file"
        elif isinstance(error, KeyError):
            cause = f"it lacks {cause}"
        raise RigtoolError(f"Cannot read {path}: {cause}. {remedy}") from None
