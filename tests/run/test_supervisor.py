"""The loop that every command uses to supervise its children, with real children."""

import pytest

from rigtool.core.errors import RigtoolError, RunError
from rigtool.rig.bus.messages import Status
from rigtool.run.process_group import ProcessGroup
from rigtool.run.supervisor import Supervisor
from tests.processes import wait_until


class FailureKeeper(Supervisor):
    def __init__(self, processes):
        super().__init__(processes)
        self.failures = []

    def on_failure(self, role, error, traceback):
        self.failures.append((role, error, traceback))


def test_a_crash_is_reported_once_with_its_traceback():
    with ProcessGroup(Status("run", "", 0.0)) as processes:
        supervisor = FailureKeeper(processes)
        processes.children.start("engine", no_such_argument=1)
        wait_until(lambda: supervisor.step() or supervisor.failures, "the failure")
        assert "engine" not in processes.children
        supervisor.step()
    ((role, error, traceback),) = supervisor.failures
    assert role == "engine" and isinstance(error, RunError)
    assert "no_such_argument" in str(error) and traceback.startswith("Traceback")


def test_a_child_that_refuses_its_input_raises_that_error_by_default(tmp_path):
    with ProcessGroup(Status("run", "", 0.0)) as processes:
        processes.children.start("engine", session=str(tmp_path), export=None)
        with pytest.raises(RigtoolError, match="is not a session") as raised:
            wait_until(Supervisor(processes).step, "the refusal")
    assert not isinstance(raised.value, RunError)
