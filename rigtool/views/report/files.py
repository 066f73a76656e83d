"""Saving a report and its folder of figures and tables, without harm to a user's own files."""

import codecs
import os
import re
from contextlib import suppress
from pathlib import Path

from rigtool.core.errors import RigtoolError
from rigtool.core.files import atomic_write
from rigtool.io.export.outputs import check_output, check_replaceable, is_replaceable, read_head

# How each table's first line begins, in this and in every earlier release.
_TABLE_HEADINGS = {
    "units.csv": b"unit,model,spikes,verdict,verdict_s,accuracy,",
    "models.csv": b"unit,model,r,below_the_best,p\r",
    "blocks.csv": b"unit,block,measure,value\r",
    "timing.csv": b"measure,value\r",
    "notes.csv": b"stimulus_s,kind,text\r",
    "fields.csv": b"unit,finding,located_s,mapped_s,",
    "sites.csv": b"unit,probe,shank,",
}
# Our figures have no XML declaration and no metadata, which an editor or Matplotlib would add.
_FIGURE_START = b'<svg xmlns:xlink="http://www.w3.org/1999/xlink" width="792pt" '
_OPTIONAL_FILE_NAME = re.compile(r"(unit-\d+-[\w.-]*|probe-\d+|population)\.svg|sites\.csv")


def check_report_path(out: Path) -> None:
    """Refuse, before any fitting, a path at which a report would replace a user's file."""
    check_output(out, ".html")
    folder = _files_folder(out)
    if os.path.lexists(folder) and not folder.is_dir():
        raise RigtoolError(f"{folder} is in the way of the report's folder. Choose another --out.")
    for name in (*_TABLE_HEADINGS, "overview.svg"):
        if not _OPTIONAL_FILE_NAME.fullmatch(name):
            check_replaceable(folder / name, _is_own)


def save_report(out: Path, page: bytes, files: dict[str, bytes]) -> Path:
    """Write the page, and the files by name in a folder beside it, and return that folder.

    Figures and tables that only an earlier report had are deleted.
    """
    folder = _files_folder(out)
    check_replaceable(out)
    for name in files:
        check_replaceable(folder / name, _is_own)
    for path, content in {out: page, **{folder / name: files[name] for name in files}}.items():
        with atomic_write(path) as file:
            file.write(content)
    for path in folder.iterdir():
        is_stale = _OPTIONAL_FILE_NAME.fullmatch(path.name) and path.name not in files
        if is_stale and is_replaceable(path, _is_own):
            with suppress(OSError):  # On Windows it may be open in another program.
                path.unlink()
    return folder


def _files_folder(out: Path) -> Path:
    return out.with_name(f"{out.stem}_files")


def _is_own(path: Path) -> bool:
    if path.suffix == ".svg":
        return read_head(path).startswith(_FIGURE_START)
    return read_head(path).startswith(codecs.BOM_UTF8 + _TABLE_HEADINGS[path.name])
