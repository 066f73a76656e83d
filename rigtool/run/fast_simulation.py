"""A simulation on simulated time: the same events and engine, in one process, with no waiting."""

from collections.abc import Iterator

from rigtool.core.console import Interrupts
from rigtool.core.events import Event, Flip
from rigtool.mapping.engine.engine import Engine
from rigtool.rig.bus.messages import Status
from rigtool.run.plan import RunPlan
from rigtool.run.player import Player, watch
from rigtool.run.results import PICTURE, write_results
from rigtool.run.saved_verdicts import save_verdicts

_FRAMES_IN_A_COMMIT = 512
_VIEWER_SPEED = 1e6


def simulate_fast(plan: RunPlan) -> None:
    header = plan.header(plan.expected_refresh).model_copy(update={"vsync": None})
    truth, duration_s = plan.truth(header), plan.protocol.longest_s
    with Interrupts() as interrupts, plan.create_session(header) as writer:
        delivered = closed = False
        rig = plan.simulated_rig(header, lambda: bool(interrupts.count or closed))

        def record(engine: Engine) -> Iterator[Event]:
            for event in rig.events(engine):
                writer.append(event)
                if isinstance(event, Flip) and event.seq % _FRAMES_IN_A_COMMIT == 0:
                    writer.commit()
                yield event

        player = Player(header, record)

        def finish() -> None:
            nonlocal delivered
            writer.commit()
            delivered = True
            try:
                print(write_results(player.engine, truth, plan.out / PICTURE, plan.export))
                save_verdicts(plan.out, player.engine)
            finally:
                print(f"Session: {plan.out}", flush=True)

        if plan.viewer:
            status = Status("fast", str(plan.out), duration_s, speed=_VIEWER_SPEED)
            watch(player, status, truth, interrupts, finish, plan.linger)
            closed = True
        if not delivered:
            player.play_to_end(duration_s)
            finish()
