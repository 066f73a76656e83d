"""A simulation on simulated time: the same events and engine, in one process, with no waiting."""

from collections.abc import Iterator
from dataclasses import dataclass

from rigtool.bus.messages import Status
from rigtool.console import Interrupts
from rigtool.engine.engine import Engine
from rigtool.events import BLANK, Action, Event, Flip
from rigtool.live.plan import Plan
from rigtool.live.player import Player, watch
from rigtool.neurons.amplifier import ModelAmplifier
from rigtool.results.deliver import PICTURE, deliver
from rigtool.session.header import Header
from rigtool.session.store import SessionWriter

_FRAMES_IN_A_MESSAGE = 8
_GREY_FRAMES = 2
_FRAMES_IN_A_COMMIT = 512
_VIEWER_SPEED = 1e6


def simulate_fast(plan: Plan) -> None:
    header = plan.header(plan.expected_refresh).model_copy(update={"vsync": None})
    truth, duration_s = plan.truth(header), plan.protocol.duration_s
    with Interrupts() as interrupts, plan.create_session(header) as writer:
        rig = _SimulatedRig(plan, header, writer, interrupts)
        player = Player(header, rig.record)
        delivered = False

        def finish() -> None:
            nonlocal delivered
            writer.commit()
            delivered = True
            try:
                print(deliver(player.engine, truth, plan.out / PICTURE, plan.export))
            finally:
                print(f"Session: {plan.out}", flush=True)

        if plan.viewer:
            status = Status("fast", str(plan.out), duration_s, speed=_VIEWER_SPEED)
            watch(player, status, truth, interrupts, finish, plan.linger)
            rig.closed = True
        if not delivered:
            player.play_to_end(duration_s)
            finish()


@dataclass
class _SimulatedRig:
    plan: Plan
    header: Header
    writer: SessionWriter
    interrupts: Interrupts
    closed: bool = False

    def record(self, engine: Engine) -> Iterator[Event]:
        for event in self._events(engine):
            self.writer.append(event)
            if isinstance(event, Flip) and event.seq % _FRAMES_IN_A_COMMIT == 0:
                self.writer.commit()
            yield event

    def _events(self, engine: Engine) -> Iterator[Event]:
        protocol, rate_hz = self.plan.protocol, self.header.frame_rate_hz
        hold = self.header.hold_refreshes
        stimulus = protocol.stimulus.build(self.plan.placement.detail, rate_hz)
        amplifier = ModelAmplifier(protocol.neuron, stimulus, rate_hz, hold)
        seq = 0

        def show(index: int) -> Iterator[Event]:
            nonlocal seq
            frame = None if index == BLANK else stimulus.frame(index)
            flip = Flip(seq, seq / rate_hz, seq * hold, 0, index, frame)
            seq += 1
            amplifier.watch(flip)
            yield flip
            due = index == BLANK or seq % _FRAMES_IN_A_MESSAGE == 0
            if due and (spikes := amplifier.report(flip.time_s)):
                yield spikes

        for _ in range(_GREY_FRAMES + 1):
            yield from show(BLANK)
        yield Action("start", seq / rate_hz, 0.0)
        shown, reason = 0, "the time was up"
        while shown < round(protocol.duration_s * rate_hz):
            if self.interrupts.count or self.closed:
                reason = "interrupted"
                break
            if shown % _FRAMES_IN_A_MESSAGE == 0 and (met := engine.reason_to_stop()):
                reason = met
                break
            yield from show(shown)
            shown += 1
        for _ in range(_GREY_FRAMES):
            yield from show(BLANK)
        yield Action("stop", seq / rate_hz, shown / rate_hz, reason)
