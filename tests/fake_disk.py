"""Free space that a test sets, so that no test depends on how full the real disk is.

Run as a script, it is the `rigtool` command with that free space.
"""

import os
import runpy
import shutil
import sys
from pathlib import Path
from types import SimpleNamespace

VARIABLE = "RIGTOOL_TEST_FREE_GB_FILE"


def set_free_gb(free_gb):
    path = Path(os.environ[VARIABLE])
    path.with_suffix(".new").write_text(str(free_gb))
    path.with_suffix(".new").replace(path)


def disk_usage(folder):
    Path(folder).stat()  # The real function fails on a folder that is not there.
    free = round(1e9 * float(Path(os.environ[VARIABLE]).read_text()))
    return SimpleNamespace(total=10**12, used=10**12 - free, free=free)


if __name__ == "__main__":
    shutil.disk_usage = disk_usage
    sys.path[0] = str(Path.cwd())  # As under `python -m rigtool`.
    runpy.run_module("rigtool", run_name="__main__")
