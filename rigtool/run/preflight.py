"""`rigtool check`: a few seconds of stimulus, to find what would spoil a recording."""

import time
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rigtool.core.errors import RigtoolError
from rigtool.core.events import Flip, Positions
from rigtool.core.shares import is_on_network_share
from rigtool.rig.acquisition.registry import record_control
from rigtool.rig.acquisition.source import BAND_PASSED
from rigtool.rig.bus.messages import RUNNING, Status
from rigtool.rig.display.timing import RefreshRate
from rigtool.run import sequencer_commands
from rigtool.run.link import AcquisitionLink
from rigtool.run.plan import RunPlan
from rigtool.run.process_group import ProcessGroup
from rigtool.run.recorder import free_gb
from rigtool.run.supervisor import Supervisor
from rigtool.session.store import SHARE_RISK
from rigtool.settings.rig import SPIKEGLX, Rig
from rigtool.views.summary import NO_PHOTODIODE_REMARK

OK, WARN, FAIL = "ok", "WARN", "FAIL"
_AMPLE_SPACE_GB = 5.0
_START_UP_TIMEOUT_S = 120.0
_MAX_DROPPED_SHARE = 0.02


@dataclass(frozen=True)
class Finding:
    """The result of checking one part of the rig.

    Attributes:
        grade: OK, WARN or FAIL.
        text: what was found; for anything but OK, with its remedy.
    """

    grade: str
    subject: str
    text: str

    def __str__(self) -> str:
        return f"{self.grade:5}{self.subject:12}{self.text}"


def preflight(plan: RunPlan, seconds: float) -> list[Finding]:
    """Show the plan's stimulus for some seconds, recording nothing, and grade each part."""
    with ProcessGroup(Status("run", "", seconds)) as processes:
        test = _TestRun(plan, processes, seconds)
        try:
            test.run()
            return [
                *_check_screen(test),
                *_check_acquisition(test, seconds),
                *_check_settings(plan),
            ]
        finally:
            if test.link:
                test.link.close()


class _TestRun(Supervisor):
    """Runs the display and the link, and keeps what was seen. A failure is kept, not raised.

    Attributes:
        rig: the plan's, or the one that connects to its simulated source.
        positions: as in a `Positions` event.
        screens: the computer's monitors, in words.
        failure: why a process failed; empty if none did.
    """

    wait_s = 0.005

    def __init__(self, plan: RunPlan, processes: ProcessGroup, seconds: float) -> None:
        super().__init__(processes)
        self.rig = plan.rig
        self.link: AcquisitionLink | None = None
        self.refresh: RefreshRate | None = None
        self.flips: list[Flip] = []
        self.positions: dict[str, dict] = {}
        self.screens = ""
        self.failure = ""
        self._plan = plan
        self._seconds = seconds
        self._end_s = time.monotonic() + _START_UP_TIMEOUT_S

    def run(self) -> None:
        """Start the display, and run until the time is up or there can be no link."""
        self._plan.start_display(self.processes.children)
        self.run_until(lambda: time.monotonic() > self._end_s or (self.failure and not self.link))

    def after_messages(self) -> None:
        """Read the link, which counts what arrives. The time begins once its source has started."""
        if self.link:
            if self.link.source.is_starting:
                self._end_s = time.monotonic() + self._seconds
            for event in self.link.read():
                if isinstance(event, Positions):
                    self.positions |= event.units

    def on_flip(self, flip: Flip) -> None:
        """Keep a flip, and pass it to the link and to any simulated source."""
        if self.link:
            self.flips.append(flip)
            self.link.add_flip(flip)
            self.processes.hub.send(flip)

    def on_display_ready(self, refresh: RefreshRate, screens: str) -> None:
        """Open the link, or start the simulated source that it needs."""
        self.refresh, self.screens = refresh, screens
        if self._plan.mode == "run":
            self.on_source_ready(self.rig)
        else:
            self._plan.start_simulated_source(self.processes.children, self._plan.header(refresh))

    def on_source_ready(self, rig: Rig) -> None:
        """Open the link, and start the stimulus."""
        refresh = self.refresh or self._plan.expected_refresh
        self.rig = rig
        self.link = AcquisitionLink(rig, refresh.hz)
        self.status.state = RUNNING
        self._end_s = time.monotonic() + self._seconds
        sequencer = self._plan.sequencer(self._plan.header(refresh), lambda _event: None)
        sequencer.start()
        sequencer_commands.update_status(sequencer, self.status)

    def on_failure(self, role: str, error: RigtoolError, traceback: str) -> None:
        """Keep the failure. A real acquisition system can still be checked with no display."""
        self.failure = str(error)
        if self._plan.mode == "run" and not self.link:
            self.on_source_ready(self.rig)


def _check_screen(test: _TestRun) -> Iterator[Finding]:
    screen, refresh = test.rig.screen, test.refresh
    if test.failure or refresh is None:
        yield Finding(FAIL, "screen", test.failure or "the window never opened.")
        return
    width_deg, height_deg = screen.plane.span_deg
    yield Finding(
        OK,
        "screen",
        f"the noise was on screen {screen.index} (of {test.screens}), {width_deg:.0f} x "
        f"{height_deg:.0f} degrees. If that is the wrong monitor, change screen.index.",
    )
    if refresh.vsync:
        measured = f"{refresh.hz:.2f} Hz measured"
        if screen.refresh_hz:
            yield Finding(OK, "refresh", f"{measured}; {screen.refresh_hz:g} Hz configured.")
        else:
            yield Finding(WARN, "refresh", f"{measured}; set refresh_hz.")
        yield Finding(OK, "vsync", "flips wait for the monitor.")
    else:
        yield Finding(
            WARN, "refresh", f"cannot be measured; paced in software at {refresh.hz:g} Hz."
        )
        yield Finding(FAIL, "vsync", "off. Turn it on in the graphics driver, and use fullscreen.")
    if shown := [flip for flip in test.flips if flip.frame is not None]:
        yield _check_frames(shown)


def _check_frames(shown: list[Flip]) -> Finding:
    dropped = shown[-1].dropped
    work_ms = 1000 * np.quantile([flip.work_s for flip in shown], 0.99)
    text = f"{dropped} dropped in {len(shown)} frames; 99% drawn in {work_ms:.1f} ms."
    if not dropped:
        return Finding(OK, "frames", text)
    grade = FAIL if dropped > _MAX_DROPPED_SHARE * len(shown) else WARN
    return Finding(grade, "frames", f"{text} Close other programs, and turn off desktop effects.")


def _check_acquisition(test: _TestRun, seconds: float) -> Iterator[Finding]:
    if test.link is None:
        return
    yield _check_link(test.link, seconds)
    yield _check_photodiode(test.link, test.failure)
    if test.rig.acquisition.source == SPIKEGLX or test.rig.detection.probe_file:
        yield from _check_positions(test)
    if test.rig.acquisition.record:
        control = record_control(test.rig.acquisition)
        try:
            yield Finding(OK, "recording", f"{control.system} is in mode {control.mode()}.")
        except RigtoolError as error:
            yield Finding(FAIL, "recording", str(error))


def _check_link(link: AcquisitionLink, seconds: float) -> Finding:
    stats = link.source.stats
    text = f"{stats.spikes.total() / seconds:.0f} spikes/s from {len(stats.spikes)} unit(s)."
    if problem := link.problem():
        return Finding(FAIL, "link", f"{problem}. {link.remedy()}")
    text = f"{text} {stats.remark}".rstrip()
    if warning := link.rate_warning():
        return Finding(WARN, "link", f"{text} But {warning}.")
    if stats.missing_s:
        remedy = "Close other programs, and look at SpikeGLX's own warnings."
        return Finding(WARN, "link", f"{text} {stats.missing_s:.2f} s are missing. {remedy}")
    if stats.lost or stats.malformed:
        faults = f"{stats.lost or 0} messages lost, {stats.malformed} malformed."
        remedy = stats.last_problem or "Send less, or check the network."
        return Finding(WARN, "link", f"{text} {faults} {remedy}")
    if stats.advice or not stats.spikes.total():
        return Finding(WARN, "link", f"{text} {stats.advice or 'Check the spike thresholds.'}")
    return Finding(OK, "link", text)


def _check_positions(test: _TestRun) -> Iterator[Finding]:
    units = len(test.link.source.stats.spikes) if test.link else 0
    if not units:
        return
    placed = test.positions.values()
    shanks = {(position["probe"], position["shank"]) for position in placed}
    text = f"{len(placed)} of {units} unit(s) have one"
    if placed:
        depths_um = [position["y_um"] for position in placed]
        text += f", on {len(shanks)} shank(s), from {min(depths_um):g} to {max(depths_um):g} µm"
    if len(placed) < units:
        remedy = "Check detection.probe_file and acquisition.first_channel."
        yield Finding(WARN, "positions", f"{text}. {remedy}")
    else:
        yield Finding(OK, "positions", f"{text}.")


def _check_photodiode(link: AcquisitionLink, process_failure: str) -> Finding:
    if link.photodiode is None:
        return Finding(WARN, "photodiode", f"{NO_PHOTODIODE_REMARK} Add a [photodiode] table.")
    if link.problem() or process_failure:
        return Finding(FAIL, "photodiode", "not tested. Put the screen and the link right first.")
    if (match := link.photodiode.match) is None:
        problem = link.photodiode_problem() or "it keeps losing the code. Check its threshold"
        return Finding(FAIL, "photodiode", f"{problem}.")
    kind = "pulses, as on a CRT" if match.pulsed else "a held level, as on an LCD"
    if not match.rising:
        kind += ", inverted"
    latency = f"{1000 * link.photodiode.latency_s:.1f} ms from flip to light, with the link"
    text = f"locked to {kind}; {latency}."
    if link.source.stats.band_passed:
        return Finding(WARN, "photodiode", f"{text} But {BAND_PASSED}.")
    return Finding(OK, "photodiode", text)


def _check_settings(plan: RunPlan) -> Iterator[Finding]:
    if levels := plan.rig.screen.levels:
        yield Finding(OK, "gamma", f"corrected; {len(set(levels))} distinct levels.")
    else:
        yield Finding(WARN, "gamma", "not corrected, so grey is not midway. Run rigtool calibrate.")
    yield check_disk(plan.out, plan.rig.disk.reserve_gb)


def check_disk(folder: Path, reserve_gb: float) -> Finding:
    """Grade the place where a session would be recorded."""
    free = free_gb(folder)
    text = f"{free:.1f} GB free."
    grade = FAIL if free < reserve_gb else WARN if free < reserve_gb + _AMPLE_SPACE_GB else OK
    if is_on_network_share(folder):
        return Finding(FAIL if grade == FAIL else WARN, "disk", f"{text} It is {SHARE_RISK}")
    return Finding(
        grade, "disk", text if grade == OK else f"{text} Make room, or record elsewhere."
    )
