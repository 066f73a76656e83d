"""The engine's process during a recording.

It reads the session as it grows, not the bus. So it sees exactly what a replay will see, can fall
behind or be restarted without losing an event, and can never hold up the recorder.
"""

import logging
import time
from pathlib import Path

from rigtool.mapping.engine.adviser import SteeringAdviser
from rigtool.mapping.engine.engine import Engine, compile_kernels
from rigtool.rig.bus.hub import HubClient
from rigtool.rig.bus.messages import Addresses, Command, Report, Status
from rigtool.run.results import PICTURE, write_results
from rigtool.run.saved_verdicts import save_verdicts
from rigtool.run.snapshots import SnapshotPublisher
from rigtool.session.reader import SessionReader
from rigtool.views.announcer import Announcer

logger = logging.getLogger(__name__)

_IDLE_S = 0.004
_EVENTS_AT_ONCE = 64
_SLOW_STEP_S = 0.1
_ALIVE_EVERY_S = 1.0


def main(addresses: Addresses, session: str, export: str | None) -> None:
    """Analyse a session while it is recorded, write its results, and go on serving the viewer."""
    hub = HubClient(addresses, Status)
    folder = Path(session)
    status = Status("run", session, 0.0)
    announcer = Announcer()
    asked_to_stop, alive_s = False, 0.0
    with SessionReader(folder) as reader:
        compile_kernels(reader.header.analysis)
        engine = Engine(reader.header)
        truth = reader.truth()
        adviser = SteeringAdviser(engine)
        snapshots = SnapshotPublisher(truth)
        hub.send(Report("engine", "ready", snapshots.address))
        while True:
            status = _newest(status, hub.receive())
            events = reader.read(_EVENTS_AT_ONCE)
            if status.complete and not events:
                break
            began_s = time.monotonic()
            for event in events:
                engine.push(event)
            if time.monotonic() - began_s > _SLOW_STEP_S:  # The snapshot would be that stale.
                for event in reader.read(_EVENTS_AT_ONCE):
                    engine.push(event)
            if advice := adviser.new_advice():
                hub.send(Command("advice", values=advice.model_dump() | {"time_s": engine.time_s}))
            announcements = announcer.new_lines(engine)
            snapshots.offer(engine, status, urgent=bool(announcements))
            for line in announcements:
                hub.send(Report("engine", "verdict", line))
            if not asked_to_stop and (reason := engine.reason_to_stop()):
                asked_to_stop = True
                hub.send(Command("stop", reason))
            if time.monotonic() - alive_s > _ALIVE_EVERY_S:
                alive_s = time.monotonic()
                hub.send(Report("engine", "alive"))
            if len(events) < _EVENTS_AT_ONCE:
                time.sleep(_IDLE_S)
    hub.send(Report("engine", "finishing"))
    logger.debug("Analysed %.1f s of %d unit(s).", engine.time_s, len(engine.units))
    snapshots.offer(engine, status, urgent=True)  # The last refits and the picture take a while.
    failed: list[Path] = []
    export_path = Path(export) if export else None
    summary = write_results(engine, truth, folder / PICTURE, export_path, failed.append)
    save_verdicts(folder, engine)
    hub.send(Report("engine", "finished", summary, {"not_written": list(map(str, failed))}))
    while True:  # The viewer may still ask for other units.
        status = _newest(status, hub.receive(timeout_s=0.05))
        snapshots.offer(engine, status)


def _newest(status: Status, received: list[Status]) -> Status:
    return received[-1] if received else status
