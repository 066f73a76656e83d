"""The engine's process during a recording.

It reads the session as it grows, not the bus. So it sees exactly what a replay will see, can fall
behind or be restarted without losing an event, and can never hold up the recorder.
"""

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
from rigtool.views.summary import Announcer

_IDLE_S = 0.004
_EVENTS_AT_ONCE = 64


def main(addresses: Addresses, session: str, export: str | None) -> None:
    port, announcer = HubClient(addresses, Status), Announcer()
    status, asked_to_stop = Status("run", session, 0.0), False
    with SessionReader(Path(session)) as reader:
        compile_kernels(reader.header.analysis)
        engine, truth = Engine(reader.header), reader.truth()
        adviser = SteeringAdviser(engine)
        snapshots = SnapshotPublisher(truth)
        port.send(Report("engine", "ready", snapshots.address))
        while True:
            status = [status, *port.receive()][-1]
            events = reader.read(_EVENTS_AT_ONCE)
            if status.complete and not events:
                break
            for event in events:
                engine.push(event)
            if advice := adviser.news():
                port.send(Command("advice", values=advice.model_dump()))
            news = announcer.news(engine)
            snapshots.offer(engine, status, urgent=bool(news))
            for line in news:
                port.send(Report("engine", "verdict", line))
            if not asked_to_stop and (reason := engine.reason_to_stop()):
                asked_to_stop = True
                port.send(Command("stop", reason))
            if len(events) < _EVENTS_AT_ONCE:
                time.sleep(_IDLE_S)

    snapshots.offer(engine, status, urgent=True)  # The last refits and the picture take a while.
    text = write_results(engine, truth, Path(session) / PICTURE, Path(export) if export else None)
    save_verdicts(Path(session), engine)
    port.send(Report("engine", "finished", text))
    while True:  # The viewer may still ask for other units.
        status = [status, *port.receive(timeout_s=0.05)][-1]
        snapshots.offer(engine, status)
