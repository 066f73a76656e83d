"""The live analysis of a whole session, at once."""

from collections.abc import Callable

from rigtool.core.console import ProgressLine
from rigtool.core.events import Event
from rigtool.mapping.engine.engine import Engine
from rigtool.session.reader import SessionReader


def analyse_session(
    reader: SessionReader, block: str | None = None, watch: Callable[[Event], None] | None = None
) -> Engine:
    """An engine that has been through the session. `watch` is shown each event too."""
    reader.check_size(reader.header.analysis)
    engine, progress, duration_s = Engine(reader.header, block), ProgressLine(), reader.duration_s()
    for event in reader.events():
        engine.push(event)
        if watch:
            watch(event)
        progress.show(f"Replaying: {engine.time_s:.0f} of {duration_s:.0f} s")
    progress.clear()
    engine.finish()
    return engine
