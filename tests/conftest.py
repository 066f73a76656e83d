import os
import shutil
import subprocess

from rigtool.core.threads import ONE_THREAD

os.environ.update(ONE_THREAD)

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=40, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def disk(tmp_path_factory, monkeypatch):
    """A stand-in for the disk's free space, for this process and those that `launch` starts."""
    from tests import fake_disk

    monkeypatch.setenv(fake_disk.VARIABLE, str(tmp_path_factory.getbasetemp() / "free_gb"))
    monkeypatch.setattr(shutil, "disk_usage", fake_disk.disk_usage)
    fake_disk.set_free_gb(100)
    return fake_disk


@pytest.fixture
def screen(monkeypatch):
    """A virtual screen of this test's own, as DISPLAY."""
    if not shutil.which("Xvfb"):
        pytest.skip("needs Xvfb for a virtual screen")
    read, write = os.pipe()
    command = ["Xvfb", "-displayfd", str(write), "-screen", "0", "1920x1080x24", "-noreset"]
    server = subprocess.Popen(
        [*command, "-nolisten", "tcp"], pass_fds=[write], stderr=subprocess.DEVNULL
    )
    os.close(write)
    with os.fdopen(read) as pipe:
        name = f":{pipe.readline().strip()}"
    monkeypatch.setenv("DISPLAY", name)
    monkeypatch.setenv("QT_QPA_PLATFORM", "xcb")
    yield name
    server.terminate()
    server.wait()


@pytest.fixture
def cli(capsys, tmp_path, monkeypatch):
    """Runs a command in this process, in an empty folder, and gives (exit code, stdout, stderr)."""
    from rigtool.cli.main import main

    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        try:
            code = main([str(argument) for argument in arguments])
        except SystemExit as exit:
            code = exit.code
        return code, *capsys.readouterr()

    return run


@pytest.fixture
def launch(tmp_path):
    """Starts rigtool as a process of its own; whatever is left of it is ended afterwards."""
    from tests.processes import Launched

    started = []

    def start(*arguments, **options):
        started.append(Launched(arguments, tmp_path, len(started), **options))
        return started[-1]

    yield start
    for process in started:
        process.destroy()
