"""Runs the live analysis on a whole stored session, as fast as it can."""

from collections.abc import Callable, Iterator

from rigtool.core.console import ProgressLine
from rigtool.core.events import Event
from rigtool.mapping.engine.engine import Engine
from rigtool.session.contents import SessionContents, check_stimulus_size
from rigtool.session.reader import SessionReader


def analyse_session(
    reader: SessionReader, block: str | None = None, watch: Callable[[Event], None] | None = None
) -> Engine:
    """Return an engine that has been through the whole session.

    Args:
        block: the block whose map is the result; by default the last.
        watch: called with each event, after the engine has taken it.
    """
    engine = Engine(reader.header, block)
    for event in _events_with_progress(reader, engine):
        engine.push(event)
        if watch:
            watch(event)
    engine.finish()
    return engine


def analyse_and_read_session(
    reader: SessionReader, block: str | None = None
) -> tuple[Engine, SessionContents]:
    """Return what `analyse_session` and `read_contents` do, from one pass through the session."""
    check_stimulus_size(reader)
    engine = Engine(reader.header, block)
    contents = SessionContents(engine.stream)
    for event in _events_with_progress(reader, engine):
        contents.add_updates(engine.push(event))
        contents.add_event(event)
    contents.add_updates(engine.finish())
    return engine, contents


def _events_with_progress(reader: SessionReader, engine: Engine) -> Iterator[Event]:
    progress = ProgressLine()
    duration_s = reader.duration_s()
    for event in reader.events():
        yield event
        progress.show(f"Replaying: {engine.time_s:.0f} of {duration_s:.0f} s")
    progress.clear()
