"""The whole loop through the real Open Ephys GUI, which ../shared/open-ephys/bench.py sets up."""

import os
import shlex
import shutil
import signal
import subprocess
import sys
from contextlib import suppress

import numpy as np
import pytest

from rigtool import open_session
from tests.helpers import ROOT, shared

pytestmark = pytest.mark.slow

SECONDS = 20  # The cells converge in about 10.
PACKAGES = (
    "xvfb",
    "pulseaudio",
    "libasound2-plugins",
    "libcurl4",
    "libxinerama1",
    "libzmq5",
    "iproute2",
)


def is_installed(package):
    query = ["dpkg-query", "-W", "-f=${Status}", package, f"{package}t64"]
    return "ok installed" in subprocess.run(query, capture_output=True, text=True).stdout


def skip_unless_the_gui_can_run():
    if sys.platform != "linux" or not shutil.which("dpkg-query") or os.uname().machine != "x86_64":
        pytest.skip("the GUI is built for Debian on x86-64")
    if os.geteuid():
        pytest.skip("needs root, to give the GUI a network namespace")
    if missing := [package for package in PACKAGES if not is_installed(package)]:
        pytest.skip(f"needs: apt-get install {' '.join(missing)}")
    if int(os.environ.get("PYTEST_XDIST_WORKER_COUNT", 1)) > 1:
        # The GUI takes a core, and the model photodiode must see the screen every millisecond.
        pytest.skip("needs the processor to itself: ./test.sh -m slow -n 0 -k real_open_ephys")
    if subprocess.run(["unshare", "-n", "true"], capture_output=True).returncode:
        pytest.skip("cannot make a network namespace")


def test_two_cells_are_mapped_and_recorded_through_a_headless_gui(tmp_path):
    bench = shared("open-ephys/bench.py")
    skip_unless_the_gui_can_run()
    rigtool, folder = tmp_path / "rigtool", tmp_path / "bench"
    python = shlex.join(["env", f"PYTHONPATH={ROOT}", sys.executable])
    rigtool.write_text(f'#!/bin/sh\nexec {python} -m rigtool "$@"\n')
    rigtool.chmod(0o755)
    command = [sys.executable, bench, rigtool, "--headless-gui", "--record", "--keep", folder]
    command += ["--seconds", str(SECONDS)]
    with (tmp_path / "output.txt").open("w") as output:
        process = subprocess.Popen(command, stdout=output, stderr=output, start_new_session=True)
    try:
        process.wait(280)
    finally:
        with suppress(ProcessLookupError):  # The GUI, its screens and its sound server.
            os.killpg(process.pid, signal.SIGKILL)
        process.wait()
        shutil.rmtree(folder / "open-ephys", ignore_errors=True)
    assert process.returncode == 0, (tmp_path / "output.txt").read_text()

    # The GUI lived to close its recording, which has the session's path and spans the stimulus.
    assert "Stopped Open Ephys' recording" in (folder / "session/run.log").read_text("utf-8")
    (messages,) = folder.rglob("MessageCenter/text.npy")
    assert f"rigtool session {folder / 'session'}".encode() in np.load(messages).tolist()
    (samples,) = folder.rglob("continuous/*/sample_numbers.npy")
    assert len(np.load(samples)) > SECONDS * 30_000
    assert sorted(open_session(folder / "session").unit) == ["Electrode 1", "Electrode 2"]
