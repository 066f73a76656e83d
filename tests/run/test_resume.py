"""Whether a session has anything left to show, judged from its events alone."""

from dataclasses import replace
from pathlib import Path

import pytest

from rigtool.core.events import Action, Flip
from rigtool.run.resume import InterruptedSession
from rigtool.session.reader import SessionReader
from rigtool.session.writer import SessionWriter
from rigtool.settings.protocol import Protocol
from tests.helpers import LIGHT


def simulate_with_a_crash(cli, crash_after, frames):
    """Write session `s`: `frames` of a 150-frame protocol, from a display restarted once."""
    assert (
        cli("simulate", "--headless", "--fast", "--duration", 2, "--out", "whole", *LIGHT)[0] == 0
    )
    with SessionReader(Path("whole")) as whole, SessionWriter(Path("s"), whole.header) as writer:
        for event in whole.events():
            if isinstance(event, Flip) and event.frame is not None:
                if event.index >= frames:
                    continue
                if event.index < crash_after:  # The restarted display counts its flips anew.
                    event = replace(event, seq=event.seq + 1000, refresh=event.refresh + 1000)
            elif frames < 150 and isinstance(event, Flip | Action):
                continue
            writer.append(event)


def test_a_protocol_that_was_finished_after_a_crash_is_not_run_again(cli):
    simulate_with_a_crash(cli, crash_after=60, frames=150)
    with SessionReader(Path("s")) as reader:
        assert InterruptedSession.read(reader).shown_s == pytest.approx(149 / 75)
    code, _, error = cli("resume", "s", "--headless")
    assert code == 2 and "ran to its end" in error


def test_a_protocol_with_one_frame_left_can_be_resumed(cli):
    simulate_with_a_crash(cli, crash_after=60, frames=149)
    with SessionReader(Path("s")) as reader:
        protocol = Protocol.model_validate(reader.header.protocol)
        assert not InterruptedSession.read(reader).ran_to_its_end(protocol)
