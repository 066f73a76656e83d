"""The one log of a run's processes."""

import logging
import re
import signal
import sys
import tempfile
from pathlib import Path

import pytest

from rigtool.core.console import log_to_terminal
from rigtool.core.errors import RigtoolError, RunError
from rigtool.rig.bus.messages import Command
from rigtool.run.run_log import RunLog
from tests.helpers import LIGHT
from tests.run.files import write_protocol

logger = logging.getLogger("rigtool.test")


@pytest.fixture
def temporary_folder(tmp_path, monkeypatch):
    folder = tmp_path / "temporary"
    folder.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return folder


@pytest.mark.skipif(sys.platform == "win32", reason="uses POSIX signals")
@pytest.mark.slow
def test_the_log_has_each_process_and_the_stack_of_a_native_crash_but_no_note(launch, tmp_path):
    write_protocol(tmp_path)
    run = launch("simulate", "p.toml", "--out", "s", "--headless")
    first = run.wait_status(lambda status: status.stimulus_s > 0.5).snapshots
    run.children()["engine"].send_signal(signal.SIGSEGV)
    run.wait_status(lambda status: status.snapshots != first)
    run.port.send(Command("note", "a private remark"))
    run.port.send(Command("stop"))
    run.finish()
    log = (tmp_path / "s/run.log").read_text("utf-8")
    assert all(re.match(r"\d{4}-\d\d-\d\d [\d:,]{12} \w+ ", line) for line in log.splitlines())
    for role in ("display", "neurons", "engine"):
        assert f"Started the {role} process" in log
    assert re.search(r"engine +Fatal Python error: Segmentation fault", log)
    assert re.search(r"engine +DEBUG rigtool.run.engine_process: Analysed", log)
    assert re.search(r"main +WARNING .*Restarting it", log)
    assert "Command: rigtool simulate p.toml" in log and '"binary-noise"' in log
    assert "note at" in log and "private" not in log
    assert "Segmentation" not in run.stderr and "DEBUG" not in run.stderr


def test_a_fast_simulation_logs_its_result(cli):
    _, out, _ = cli("simulate", "--headless", "--fast", "--duration", 2, "--out", "s", *LIGHT)
    log = Path("s/run.log").read_text("utf-8")
    assert "stop at 2.0 s of stimulus. the time was up" in log and out.splitlines()[0] in log


def test_a_failure_before_there_is_a_session_is_logged_in_a_temporary_file(
    temporary_folder, capsys
):
    with pytest.raises(RunError), log_to_terminal(), RunLog():
        logger.debug("opening the window")
        raise RunError("The display process failed.")
    (path,) = temporary_folder.iterdir()
    assert capsys.readouterr().err == f"Log: {path}\n"
    assert re.search(r"(?s)opening the window.*ERROR.*display process failed", path.read_text())


def test_bad_input_leaves_no_log(temporary_folder):
    with pytest.raises(RigtoolError), RunLog():
        raise RigtoolError("There is no such protocol.")
    assert not any(temporary_folder.iterdir())


def test_a_log_that_cannot_be_written_does_not_stop_the_run(tmp_path, capsys):
    (tmp_path / "run.log").mkdir()
    with log_to_terminal(), RunLog() as log:
        log.write_to(tmp_path)
        logger.info("Recording.")
    assert capsys.readouterr().err == "Recording.\n"


def test_a_flood_of_messages_cannot_fill_the_disk(tmp_path):
    with log_to_terminal(), RunLog() as log:
        log.write_to(tmp_path)
        for _ in range(300):
            logger.debug("x" * 100_000)
    text = (tmp_path / "run.log").read_text()
    assert len(text) < 21e6 and text.count("The log is full") == 1
