"""The real controller, sequencer, presenter and session on simulated time, among faulty parts.

The one cell fires once in the middle of each frame whose first check is bright. So every count that
reaches the analysis can be checked against its frame.
"""

import math
from collections import deque
from contextlib import ExitStack
from dataclasses import dataclass, replace
from types import SimpleNamespace
from unittest import mock

import numpy as np

from rigtool.core.events import LIGHT, Edges, Spikes
from rigtool.experiment.stimulus_cache import StimulusCache
from rigtool.rig.acquisition.source import Source
from rigtool.rig.bus.messages import RUNNING, Command, Report, Status
from rigtool.rig.display.prefetch import prepare_frames
from rigtool.rig.display.presenter import Presenter
from rigtool.rig.display.timing import RefreshRate
from rigtool.run.controller import RunController
from rigtool.run.plan import RunPlan
from rigtool.run.process_group import ProcessGroup
from rigtool.run.resume import InterruptedSession
from rigtool.run.run_log import RunLog
from rigtool.session.reader import SessionReader
from rigtool.session.sync.code import patch_code
from rigtool.settings.protocol import Protocol
from rigtool.settings.rig import Rig

REFRESH_HZ, HOLD = 60.0, 6
FRAME_S = HOLD / REFRESH_HZ
NOISE = {"kind": "binary-noise", "grid": [2, 2], "size_deg": 2, "hold_refreshes": HOLD}
SCREEN = {"size_px": [64, 48], "width_cm": 10, "distance_cm": 57, "refresh_hz": REFRESH_HZ}
ANALYSIS = {"lags": 2, "compare": False, "estimator": "rls"}
_REFRESHES_PER_STEP = 4
_GIVE_UP_S = 3000


@dataclass(frozen=True)
class Fault:
    """Something that is wrong from `start_s` after the stimulus has begun, for `duration_s`.

    `size` is a jump's seconds, the share of messages that are lost, or a lag's seconds.
    """

    kind: str
    start_s: float
    duration_s: float = math.inf
    size: float = 0.0

    @property
    def end_s(self):
        return math.inf if self.duration_s == math.inf else self.start_s + self.duration_s


class SimulatedRun(ProcessGroup):
    """One run, from start to end. It stands in for the hub and the children of its own group.

    Attributes:
        history: (seconds since the stimulus began, state, alarm) at each step.
        warnings: every one that was given.
        starts: the role of each child that was started.
    """

    def __init__(self, folder, faults=(), photodiode=False, resume=False, seed=0, **protocol):
        self.seed = seed
        rig = {"screen": {**SCREEN, "scan_out": False}, "acquisition": {"source": "rigtool"}}
        rig = Rig.model_validate(rig | ({"photodiode": {"size_px": 4}} if photodiode else {}))
        protocol = Protocol.model_validate({"analysis": ANALYSIS, **protocol})
        resumed = None
        if resume:
            with SessionReader(folder) as reader:
                resumed = InterruptedSession.read(reader)
            assert not resumed.ran_to_its_end(protocol)
        self.plan = RunPlan(protocol, rig, folder, viewer=True, resumed=resumed)
        self.faults, self.history, self.warnings, self.starts = faults, [], set(), []
        self.refresh, self._began_s, self._happened = 6000, math.inf, set()
        super().__init__(Status("run", str(folder), protocol.longest_s), lambda: self.now_s)
        self.hub.close(0)
        self._inbox, self._running, self._killed = [], {}, {}
        self._published = replace(self.status)
        self.hub = SimpleNamespace(send=self._publish, receive=self._receive)
        self.children = _Children(self)
        self._interrupts = SimpleNamespace(count=0)
        self._display = _Display(self, photodiode)
        self._source = _Acquisition(self, photodiode)
        self._run()

    @property
    def now_s(self):
        return self.refresh / REFRESH_HZ

    @property
    def elapsed_s(self):
        return self.now_s - self._began_s

    def active(self, *kinds):
        """The first fault of these kinds that is on now, or None."""
        now_s = self.elapsed_s
        for fault in self.faults:
            if fault.kind in kinds and fault.start_s <= now_s < fault.end_s:
                return fault
        return None

    def begins(self, kind):
        """A fault of this kind whose time has come, once; or None."""
        for fault in self.faults:
            if (
                fault.kind == kind
                and fault.start_s <= self.elapsed_s
                and fault not in self._happened
            ):
                self._happened.add(fault)
                return fault
        return None

    def alarms(self, start_s=-math.inf, end_s=math.inf):
        return {alarm for time_s, _, alarm in self.history if start_s <= time_s <= end_s} - {""}

    def wait(self, timeout_s):
        if self.status.state == RUNNING:
            self._began_s = min(self._began_s, self.now_s)
        self.history.append((self.elapsed_s, self.status.state, self.status.alarm))
        self.warnings.update(self.status.warnings)
        self._pass_time()
        while self.active("recorder stalls"):
            self._pass_time()
        assert self.now_s < _GIVE_UP_S, "the run does not end"

    def _run(self):
        free_gb = lambda _: 0.0 if self.active("disk is full") else 100.0  # noqa: E731
        with RunLog() as log, ExitStack() as clean_up:
            clean_up.enter_context(mock.patch("rigtool.run.recorder.free_gb", free_gb))
            clean_up.enter_context(
                mock.patch("rigtool.run.link.open_source", lambda *_: self._source)
            )
            self._controller = RunController(self.plan, self, self._interrupts, clean_up, log)
            self._controller.run()
        self.failure = str(self._controller.failure or "")

    def _pass_time(self):
        for _ in range(_REFRESHES_PER_STEP):
            self.refresh += 1
            if "display" in self._running and (flip := self._display.refresh(self._published)):
                self._inbox.append(flip)
            self._source.watch(self._display)
        self._source.send()
        self._run_engine()
        for role in ("display", "engine", "viewer"):
            if self.begins(f"{role} dies") and role in self._running:
                self._killed[role] = -9
        if self.begins("write fails"):
            self._controller._recording.recorder._writer._db.execute("PRAGMA max_page_count = 1")
        if self.begins("interrupt"):
            self._interrupts.count = 1
        for fault in self.faults:
            if fault.kind == "command" and fault.start_s <= self.elapsed_s:
                if fault not in self._happened:
                    self._inbox.append(Command(*fault.size))
                self._happened.add(fault)
        if bool(self.active("pause")) != ("paused" in self._happened):
            self._happened ^= {"paused"}
            self._inbox.append(Command("pause" if self.active("pause") else "start"))

    def _run_engine(self):
        engine = self._running.get("engine")
        if not engine or engine.is_hung or engine.has_finished:
            return
        age_s = self.now_s - engine.started_s
        keeps_dying = self.active("engine keeps dying")
        if self.begins("engine hangs") or self.active("engine keeps hanging"):
            engine.is_hung = True
        elif self.active("engine refuses"):
            self._inbox.append(Report("engine", "refused", "Too many lags."))
        elif keeps_dying and age_s > keeps_dying.size:
            self._killed["engine"] = 1
        elif self._published.complete and not keeps_dying:
            engine.has_finished = True
            self._inbox.append(Report("engine", "finished", "The result."))
        elif self.refresh % 60 == 0:
            self._inbox.append(Report("engine", "alive"))

    def _publish(self, status):
        self._published = replace(status)

    def _receive(self):
        messages, self._inbox = self._inbox, []
        return messages


class _Children:
    def __init__(self, run):
        self._run = run

    def __contains__(self, role):
        return role in self._run._running

    def start(self, role, **_):
        run = self._run
        run.starts.append(role)
        run._running[role] = SimpleNamespace(started_s=run.now_s, is_hung=False, has_finished=False)
        values = {"hz": REFRESH_HZ, "vsync": True} if role == "display" else {}
        run._inbox.append(Report(role, "ready", "", values))

    def collect_ended(self):
        ended, self._run._killed = self._run._killed, {}
        for role in ended:
            self.end(role)
        return ended

    def end(self, *roles):
        for role in roles or list(self._run._running):
            self._run._running.pop(role, None)


class _Display:
    """The surface and the prefetcher of a real `Presenter`."""

    def __init__(self, run, photodiode):
        self.image = self.patch = self._next_image = self._next_patch = None
        self._run = run
        self._cache = StimulusCache(run.plan.rig.screen, REFRESH_HZ)
        self._queue, self._ready, self._last_trial = {}, deque(), 0
        code = patch_code(run.seed)
        with mock.patch("rigtool.rig.display.presenter.patch_code", lambda: code):
            self._presenter = Presenter(self, self, RefreshRate(REFRESH_HZ, True), HOLD, photodiode)
        self._status = None

    def refresh(self, status):
        if self._run.active("display freezes"):
            return None
        if status is not self._status:
            self._status = status
            self._queue = {trial.number: (trial, scene) for trial, scene in status.parse_queue()}
            self._ready = deque(frame for frame in self._ready if self.is_queued(frame.trial))
        return self._presenter.step(status.state == RUNNING)

    def peek(self):
        later = [number for number in self._queue if number > self._last_trial]
        if not self._ready and later and not self._run.active("images load slowly"):
            self._last_trial = min(later)
            trial, scene = self._queue[self._last_trial]
            self._ready.extend(prepare_frames(trial, scene.hold, *self._cache(scene)))
        return self._ready[0] if self._ready else None

    def pop(self):
        self._ready.popleft()

    def is_queued(self, trial):
        return trial.number in self._queue

    def load(self, image, placement):
        self._next_image = image

    def draw(self, patch):
        self._next_patch = patch

    def flip(self):
        self.image, self.patch = self._next_image, self._next_patch
        return self._run.now_s


class _Acquisition(Source):
    def __init__(self, run, photodiode):
        super().__init__()
        self._run, self._random = run, np.random.default_rng(run.seed)
        self._seq, self._offset_s, self._complete_s, self._was_bright = 0, 500.0, 0.0, False
        self._spikes_s, self._edges, self._held, self._arrived = [], [], [], []

    def watch(self, display):
        run = self._run
        if run.active("acquisition pauses", "acquisition restarts"):
            self._offset_s -= 1 / REFRESH_HZ
            return
        if slow := run.active("clock is slow"):
            self._offset_s -= slow.size / REFRESH_HZ
        time_s = run.now_s + self._offset_s
        if (
            run.refresh % HOLD == HOLD // 2
            and display.image is not None
            and display.image[0, 0] > 0
        ):
            self._spikes_s.append(time_s - 1e-3)
        if display.patch is not None and display.patch != self._was_bright:
            self._was_bright = display.patch
            if not run.active("photodiode falls off"):
                self._edges.append((time_s - 1e-6, display.patch))

    def send(self):
        run = self._run
        if run.begins("acquisition restarts"):
            self._seq, self._offset_s, self._spikes_s, self._edges = 0, -run.now_s, [], []
            self._complete_s = -math.inf
        if run.active("acquisition pauses", "acquisition restarts"):
            return
        now_s = run.now_s + self._offset_s
        if not run.active("sorter stalls"):
            lag = run.active("sorter lags")
            self._complete_s = max(self._complete_s, now_s - (lag.size if lag else 0))
        times_s = np.array([time_s for time_s in self._spikes_s if time_s < self._complete_s])
        del self._spikes_s[: len(times_s)]
        self._seq += 1
        events = (
            [Edges(LIGHT, 0, *map(np.array, zip(*self._edges, strict=True)))] if self._edges else []
        )
        units = np.zeros(len(times_s), np.int32)
        events.append(Spikes(self._seq, 0, now_s, self._complete_s, ["cell"], units, times_s))
        self._edges = []
        flaky = run.active("messages are lost")
        if not (run.active("link is dead") or (flaky and self._random.random() < flaky.size)):
            self._held += events
        if late := run.active("messages are late"):
            due = [
                index
                for index, event in enumerate(self._held, 1)
                if isinstance(event, Spikes) and event.now_s <= now_s - late.size
            ]
            count = max(due, default=0)
            self._arrived, self._held = self._arrived + self._held[:count], self._held[count:]
        elif not run.active("messages are held up"):
            self._arrived, self._held = self._arrived + self._held, []
        if jump := run.begins("clock jumps"):
            self._offset_s += jump.size
            self._spikes_s = [time_s + jump.size for time_s in self._spikes_s]
            self._complete_s += jump.size

    def read(self):
        events, self._arrived = self._arrived, []
        return [replace(event, received_s=self._run.now_s) for event in events]

    def explain_silence(self):
        return "Start it."
