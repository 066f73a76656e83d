"""Replaying a session, with its recorded settings or new ones."""

from pathlib import Path

from rigtool.core.console import Interrupts
from rigtool.rig.bus.messages import Status
from rigtool.run.player import Player, play_in_viewer
from rigtool.run.results import check_written, write_results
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
    """Analyse a session again, and print the result.

    Args:
        header: the session's own, or a copy with other analysis settings.
        speed: the viewer's first speed, as a multiple of real time.
        block: the block whose map is the result; by default the last.
    """
    truth = reader.truth()
    duration_s = reader.duration_s()
    player = Player(header, lambda _engine: reader.events(), block)
    finished = False

    def finish() -> None:
        nonlocal finished
        failed: list[Path] = []
        print(write_results(player.engine, truth, picture, export, failed.append), flush=True)
        finished = True
        check_written(failed)

    if viewer:
        notes = [action.line for action in reader.actions() if action.name == "note"]
        status = Status("replay", str(reader.folder), duration_s, speed=speed, notes=notes)
        with Interrupts() as interrupts:
            play_in_viewer(player, status, truth, interrupts, finish, attended=True)
        if finished or interrupts.count or not (picture or export):
            return
    player.play_to_end(duration_s)  # Files are always made from all the data.
    finish()
