"""`rigtool check`: a few seconds of stimulus, to find what would spoil a recording."""

import time
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from rigtool.core.errors import RigtoolError
from rigtool.core.events import Flip
from rigtool.rig.acquisition.open_ephys_control import RecordControl
from rigtool.rig.bus.messages import RUNNING, Report, Status
from rigtool.rig.display.timing import RefreshRate
from rigtool.run import sequencer_commands
from rigtool.run.link import AcquisitionLink
from rigtool.run.plan import RunPlan
from rigtool.run.process_group import ProcessGroup, error_for_exit
from rigtool.run.recorder import free_gb
from rigtool.settings.rig import Rig
from rigtool.views.summary import SOFTWARE_CLOCKS

OK, WARN, FAIL = "ok", "WARN", "FAIL"
_ROOMY_GB = 5.0
_START_UP_S = 120.0


@dataclass(frozen=True)
class Finding:
    """Attributes: text: what was found; for anything but OK, with its remedy."""

    grade: str
    subject: str
    text: str

    def __str__(self) -> str:
        return f"{self.grade:5}{self.subject:12}{self.text}"


def preflight(plan: RunPlan, seconds: float) -> list[Finding]:
    with ProcessGroup(Status("run", "", seconds)) as processes:
        trial = _Trial(plan, processes)
        try:
            trial.run(seconds)
            return [*trial.screen(), *trial.acquisition(seconds), *_settings(plan)]
        finally:
            if trial.link:
                trial.link.source.close()


class _Trial:
    def __init__(self, plan: RunPlan, processes: ProcessGroup) -> None:
        self.link: AcquisitionLink | None = None
        self._plan, self._processes, self._rig = plan, processes, plan.rig
        self._refresh: RefreshRate | None = None
        self._screens = self._failure = ""
        self._flips: list[Flip] = []

    def run(self, seconds: float) -> None:
        processes, end_s = self._processes, time.monotonic() + _START_UP_S
        self._plan.start_display(processes.children)
        while time.monotonic() < end_s:
            for message in processes.receive(timeout_s=0.005):
                if isinstance(message, Report):
                    self._on_report(message)
                elif isinstance(message, Flip) and self.link:
                    self._flips.append(message)
                    self.link.watch(message)
                    processes.hub.send(message)
            if self.link:
                self.link.read()
                if processes.status.state != RUNNING:
                    processes.status.state, end_s = RUNNING, time.monotonic() + seconds
                    header = self._plan.header(self._refresh or self._plan.expected_refresh)
                    (sequencer := self._plan.sequencer(header, lambda _: None)).start()
                    sequencer_commands.update_status(sequencer, processes.status)
            elif self._failure and self._plan.mode != "run":
                return
            processes.publish()

    def screen(self) -> Iterator[Finding]:
        screen, refresh = self._rig.screen, self._refresh
        if self._failure or refresh is None:
            yield Finding(FAIL, "screen", self._failure or "the window never opened.")
            return
        size = "{:.0f} x {:.0f} degrees".format(
            *(side / screen.px_per_deg for side in screen.size_px)
        )
        text = f"the noise was on screen {screen.index} (of {self._screens}), {size}."
        yield Finding(OK, "screen", f"{text} If that is the wrong monitor, change screen.index.")
        if refresh.vsync:
            wanted = (
                f"{screen.refresh_hz:g} Hz configured" if screen.refresh_hz else "set refresh_hz"
            )
            yield Finding(
                OK if screen.refresh_hz else WARN,
                "refresh",
                f"{refresh.hz:.2f} Hz measured; {wanted}.",
            )
            yield Finding(OK, "vsync", "flips wait for the monitor.")
        else:
            yield Finding(
                WARN, "refresh", f"cannot be measured; paced in software at {refresh.hz:g} Hz."
            )
            yield Finding(
                FAIL, "vsync", "off. Turn it on in the graphics driver, and use fullscreen."
            )
        if shown := [flip for flip in self._flips if flip.frame is not None]:
            dropped, work_ms = (
                shown[-1].dropped,
                1000 * np.quantile([f.work_s for f in shown], 0.99),
            )
            grade = FAIL if dropped > 0.02 * len(shown) else WARN if dropped else OK
            text = f"{dropped} dropped in {len(shown)} frames; 99% drawn in {work_ms:.1f} ms."
            yield Finding(
                grade,
                "frames",
                text + " Close other programs, and turn off desktop effects." * bool(dropped),
            )

    def acquisition(self, seconds: float) -> Iterator[Finding]:
        if (link := self.link) is None:
            return
        stats = link.source.stats
        text = f"{stats.spikes.total() / seconds:.0f} spikes/s from {len(stats.spikes)} unit(s)."
        if problem := link.problem():
            yield Finding(FAIL, "link", f"{problem}. {link.remedy()}")
        elif stats.lost or stats.malformed:
            faults = f"{stats.lost or 0} messages lost, {stats.malformed} malformed."
            yield Finding(
                WARN,
                "link",
                f"{text} {faults} {stats.last_problem or 'Send less, or check the network.'}",
            )
        elif stats.advice or not stats.spikes.total():
            yield Finding(WARN, "link", f"{text} {stats.advice or 'Check the spike thresholds.'}")
        else:
            yield Finding(OK, "link", text)
        yield self._photodiode(link)
        if self._rig.acquisition.record:
            try:
                yield Finding(
                    OK,
                    "recording",
                    f"Open Ephys is in mode {RecordControl(self._rig.acquisition).mode()}.",
                )
            except RigtoolError as error:
                yield Finding(FAIL, "recording", str(error))

    def _photodiode(self, link: AcquisitionLink) -> Finding:
        if link.photodiode is None:
            return Finding(WARN, "photodiode", f"{SOFTWARE_CLOCKS} Add a [photodiode] table.")
        if link.problem() or self._failure:
            return Finding(
                FAIL, "photodiode", "not tested. Put the screen and the link right first."
            )
        if (match := link.photodiode.match) is None:
            problem = link.photodiode_problem() or "it keeps losing the code. Check its threshold"
            return Finding(FAIL, "photodiode", f"{problem}.")
        kind = "pulses, as on a CRT" if match.pulsed else "a held level, as on an LCD"
        latency = f"{1000 * link.photodiode.latency_s:.1f} ms from flip to light, with the link"
        return Finding(
            OK, "photodiode", f"locked to {kind}{', inverted' * (not match.rising)}; {latency}."
        )

    def _on_report(self, report: Report) -> None:
        if report.is_failure:
            self._failure = str(error_for_exit(report))
        elif report.sender == "display":
            self._refresh, self._screens = RefreshRate(**report.values), report.text
            self._plan.start_models(self._processes.children, self._plan.header(self._refresh))
        else:
            self._rig = Rig.model_validate(report.values)
        if self.link is None and (self._plan.mode == "run" or self._rig is not self._plan.rig):
            self.link = AcquisitionLink(
                self._rig, (self._refresh or self._plan.expected_refresh).hz
            )


def _settings(plan: RunPlan) -> Iterator[Finding]:
    if plan.rig.screen.levels:
        yield Finding(
            OK, "gamma", f"corrected; {len(set(plan.rig.screen.levels))} distinct levels."
        )
    else:
        yield Finding(WARN, "gamma", "not corrected, so grey is not midway. Run rigtool calibrate.")
    free, reserve = free_gb(plan.out), plan.rig.disk.reserve_gb
    grade = FAIL if free < reserve else WARN if free < reserve + _ROOMY_GB else OK
    yield Finding(
        grade, "disk", f"{free:.1f} GB free." + " Make room, or record elsewhere." * (grade != OK)
    )
