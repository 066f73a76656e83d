"""A simulation on simulated time: the same events and engine, in one process, with no waiting."""

import logging
from collections.abc import Iterator
from pathlib import Path

from rigtool.core.console import Interrupts
from rigtool.core.events import Action, Event, Flip
from rigtool.mapping.engine.engine import Engine
from rigtool.rig.bus.messages import Status
from rigtool.run.plan import RunPlan
from rigtool.run.player import Player, play_in_viewer
from rigtool.run.results import PICTURE, check_written, write_results
from rigtool.run.run_log import RunLog, log_action
from rigtool.run.saved_verdicts import save_verdicts

logger = logging.getLogger(__name__)

_FRAMES_PER_COMMIT = 512
_VIEWER_SPEED = 1e6


def simulate_fast(plan: RunPlan) -> None:
    """Run a plan on simulated time, save its session, and print the result."""
    header = plan.header(plan.expected_refresh).model_copy(update={"vsync": None})
    truth = plan.ground_truth(header)
    duration_s = plan.protocol.longest_s
    with RunLog() as log, Interrupts() as interrupts, plan.create_session(header) as writer:
        log.write_to(plan.out)
        finished = viewer_closed = False
        rig = plan.simulated_rig(header, lambda: bool(interrupts.count or viewer_closed))

        def record(engine: Engine) -> Iterator[Event]:
            for event in rig.events(engine):
                writer.append(event)
                if isinstance(event, Flip) and event.seq % _FRAMES_PER_COMMIT == 0:
                    writer.commit()
                elif isinstance(event, Action):
                    log_action(event)
                yield event

        player = Player(header, record)

        def finish() -> None:
            nonlocal finished
            writer.commit()
            finished = True
            failed: list[Path] = []
            try:
                summary = write_results(
                    player.engine, truth, plan.out / PICTURE, plan.export, failed.append
                )
                logger.debug(summary)
                print(summary)
                save_verdicts(plan.out, player.engine)
            finally:
                print(f"Session: {plan.out}", flush=True)
            check_written(failed)

        if plan.viewer:
            status = Status("fast", str(plan.out), duration_s, speed=_VIEWER_SPEED)
            play_in_viewer(player, status, truth, interrupts, finish, plan.attended)
            viewer_closed = True
        if not finished:
            player.play_to_end(duration_s)
            finish()
