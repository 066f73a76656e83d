"""Replaying a session, with its recorded settings or new ones."""

from pathlib import Path

from rigtool.core.console import Interrupts
from rigtool.rig.bus.messages import Status
from rigtool.run.player import Player, watch
from rigtool.run.results import write_results
from rigtool.session.header import Header
from rigtool.session.reader import SessionReader


def replay_session(
    reader: SessionReader,
    header: Header,
    viewer: bool,
    speed: float,
    picture: Path | None,
    export: Path | None,
    block: str | None = None,
) -> None:
    truth, duration_s = reader.truth(), reader.duration_s()
    player = Player(header, lambda _engine: reader.events(), block)
    delivered = False

    def finish() -> None:
        nonlocal delivered
        print(write_results(player.engine, truth, picture, export), flush=True)
        delivered = True

    if viewer:
        notes = [action.line for action in reader.actions() if action.name == "note"]
        status = Status("replay", str(reader.folder), duration_s, speed=speed, notes=notes)
        with Interrupts() as interrupts:
            watch(player, status, truth, interrupts, finish, linger=True)
        if delivered or interrupts.count or not (picture or export):
            return
    player.play_to_end(duration_s)  # Files are always made from all the data.
    finish()
