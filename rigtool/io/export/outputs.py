"""Telling rigtool's own earlier output, which may be replaced, from a user's file, which may not.

A file is known by what it holds, so it can be moved or renamed. It carries `MARK` where a program
that saves it again drops that. A file without the mark is known by the exact form of an output.
"""

import os
import zipfile
from collections.abc import Callable
from pathlib import Path

import numpy as np

from rigtool.core.errors import RigtoolError
from rigtool.core.files import check_writable
from rigtool.session.resorted_files import resorted_path
from rigtool.session.store import DATABASE

MARK = "written by rigtool"

# The arrays in an unmarked export of fields, and in one of a fit; and how any others' names begin.
_UNMARKED_FIELDS = (
    "unit lag_s feature rf rf_by_feature accuracy verdict verdict_s rf_at_verdict model model_r "
    "best_model measure tuning tuning_se"
)
_UNMARKED_FIT = (
    "unit lag_s model rf rf_se filters filter_kind measure tuning r r_se p vaf vaf_valmax "
    "explainable_vaf amplitude_coherence phase_coherence_deg information_bits variance "
    "information_explained variance_explained repeats"
)
_UNMARKED_ARCHIVES = (
    (_UNMARKED_FIELDS, ("true_rf.npy",)),
    (_UNMARKED_FIT, ("against_", "test_", "prediction.npy")),
)
# The (width in pixels, dots per inch) of an unmarked result, and of a preview's stills.
_RESULT_FORM, _STILLS_FORM = (1300, 100), (1080, 90)
_RESULT_BACKGROUND = (0x1B, 0x1C, 0x21)
# Every unmarked report has all of these near its start.
_REPORT_PARTS = (
    b"content=\"default-src 'none'; img-src data:; style-src 'unsafe-inline'\"",
    b'<a href="#timing">Timing</a>',
    b'<a download="units.csv"',
)
_HEAD_BYTES = 8192


def check_output(path: Path, suffix: str) -> None:
    """Refuse, before any work, a path that cannot be written or that holds a user's file.

    Args:
        suffix: ".npz", ".png" or ".html".
    """
    check_writable(path, suffix)
    folder = Path(os.path.realpath(path.parent))
    is_for_spikes = resorted_path(folder.parent, "any").parent == folder
    if is_for_spikes and (folder.parent / DATABASE).exists():
        raise RigtoolError(
            f"Cannot write {path}: that folder is for a session's re-sorted spikes. "
            "Choose another place."
        )
    check_replaceable(path)


def check_replaceable(path: Path, is_own: Callable[[Path], bool] | None = None) -> None:
    """Raise `RigtoolError` if something is at `path` that is not rigtool's own output.

    Args:
        is_own: recognises that output; by default, the one that goes with the path's suffix.
    """
    if os.path.lexists(path) and not is_replaceable(path, is_own):
        raise RigtoolError(
            f"{path} already exists, and is not an earlier result of rigtool's, so it is not "
            "replaced. Choose another name, or move that file."
        )


def is_replaceable(path: Path, is_own: Callable[[Path], bool] | None = None) -> bool:
    """Return whether a file is empty or is rigtool's own output. See `check_replaceable`."""
    by_suffix = {".npz": _is_export, ".png": _is_picture, ".html": _is_report}
    is_own = is_own or by_suffix[path.suffix.lower()]
    try:
        return path.is_file() and (not path.stat().st_size or is_own(path))
    except Exception:  # A damaged file can make a reader raise anything, and may be the user's.
        return False


def read_head(path: Path) -> bytes:
    """Return the first few kilobytes of a file."""
    with path.open("rb") as file:
        return file.read(_HEAD_BYTES)


def _is_export(path: Path) -> bool:
    with zipfile.ZipFile(path) as archive:
        comment, names = archive.comment, set(archive.namelist())
    for arrays, optional in _UNMARKED_ARCHIVES:
        needed = {f"{name}.npy" for name in arrays.split()}
        if needed <= names and all(name.startswith(optional) for name in names - needed):
            return True
    return comment == MARK.encode()


def _is_picture(path: Path) -> bool:
    from PIL import Image

    with Image.open(path, formats=["PNG"]) as image:
        software = image.info.get("Software", "")
        form = image.width, round(image.info.get("dpi", [0])[0])
        if not (software.startswith("Matplotlib") and form in (_RESULT_FORM, _STILLS_FORM)):
            return bool(software == MARK)
        pixels = np.asarray(image.convert("RGB"))
    if form == _RESULT_FORM:
        return bool((pixels[0, 0] == _RESULT_BACKGROUND).all())
    return bool((pixels == pixels[..., :1]).all())  # Stills are all in greys.


def _is_report(path: Path) -> bool:
    head = read_head(path)
    is_marked = f'<meta name="generator" content="{MARK}">'.encode() in head
    return is_marked or all(part in head for part in _REPORT_PARTS)
