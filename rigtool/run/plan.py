"""Everything about a recording that is settled before it starts."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

from rigtool.core.errors import RigtoolError
from rigtool.core.events import MAP, Event
from rigtool.core.limits import check_analysis
from rigtool.experiment.conditions import block_use, first_stimulus
from rigtool.experiment.sequencer import Sequencer
from rigtool.experiment.stimulus_placer import StimulusPlacer
from rigtool.mapping.engine.engine import Engine
from rigtool.rig.acquisition.open_ephys_wire import unit_name
from rigtool.rig.bus.keys import read_keys
from rigtool.rig.display.timing import UNSYNCED_HZ, RefreshRate
from rigtool.run.children import Children
from rigtool.run.recorder import free_gb
from rigtool.run.resume import InterruptedSession
from rigtool.session.header import Header, PhotodiodeTiming
from rigtool.session.store import TRUTH, check_folder_is_empty
from rigtool.session.writer import SessionWriter
from rigtool.settings.protocol import Protocol
from rigtool.settings.rig import Rig
from rigtool.settings.stimulus import StimulusSettings
from rigtool.simulation.emulator.feeds import electrode_and_id
from rigtool.simulation.neurons.grid_population import unit_names
from rigtool.simulation.neurons.population import GroundTruth, ground_truth
from rigtool.simulation.simulated_rig import SimulatedRig
from stimuli.base import StimulusError

_LAST_WORD_S = 4.0


@dataclass(frozen=True)
class RunPlan:
    """A protocol, a rig and the command line's choices.

    Attributes:
        mode: "run"; "rehearse", with the emulator for a source; or "simulate".
        viewer: open the experimenter's window.
        wait: show grey until Start is pressed.
        linger: keep the viewer open after the end, until it is closed.
        remote: the engine and the viewer are on another computer.
        earlier: what `out` already holds, if this goes on from it.
    """

    protocol: Protocol
    rig: Rig
    out: Path
    export: Path | None = None
    mode: str = "run"
    viewer: bool = False
    wait: bool = False
    linger: bool = False
    remote: bool = False
    earlier: InterruptedSession | None = None

    @property
    def windowed(self) -> bool:
        return self.viewer or self.mode != "simulate"

    @property
    def expected_refresh(self) -> RefreshRate:
        if self.earlier:
            return RefreshRate(
                self.earlier.header.frame_rate_hz * self.earlier.header.hold_refreshes, False
            )
        return RefreshRate(self.rig.screen.refresh_hz or UNSYNCED_HZ, False)

    def check(self) -> None:
        """Raise whatever can be foreseen, before any window opens."""
        if not self.earlier:
            check_folder_is_empty(self.out)
        if (free := free_gb(self.out)) < self.rig.disk.reserve_gb:
            raise RigtoolError(
                f"The disk of {self.out} has only {free:.2f} GB free. Make room first."
            )
        if self.remote and not self.rig.remote:
            raise RigtoolError("--remote needs a [remote] table in the rig file. See docs/rig.md.")
        if self.mode == "run" and self.rig.acquisition.keys:
            read_keys(Path(self.rig.acquisition.keys))
        placer = self.placer(self.expected_refresh.hz)
        for stimulus in self.written(placer):
            stimulus.build(placer.placement(stimulus).detail, placer.rate_hz(stimulus)).image(0)
        header = self.header(self.expected_refresh)
        for block in self.protocol.blocks:
            for choice in block.choices if block_use(block) == MAP and not block.like else ():
                geometry = placer.geometry(placer.as_written(block, choice))
                units = 1 if self.mode == "run" else self.protocol.neuron.units
                grid, analysis = (geometry.rows, geometry.cols), header.analysis
                check_analysis(grid, analysis.lags, units, analysis.features)
                Engine(header.model_copy(update={"geometry": geometry}))

    def placer(self, refresh_hz: float) -> StimulusPlacer:
        return StimulusPlacer(self.protocol, self.rig, refresh_hz / self.protocol.hold_refreshes)

    def sequencer(self, header: Header, record: Callable[[Event], None]) -> Sequencer:
        placer, trial_log = (
            StimulusPlacer(self.protocol, self.rig, header.frame_rate_hz),
            self.earlier.trial_log if self.earlier else None,
        )
        last_word_s = _LAST_WORD_S * (self.viewer or self.remote)
        return Sequencer(
            self.protocol, placer, header.frame_rate_hz, record, trial_log, last_word_s
        )

    def simulated_rig(
        self, header: Header, is_interrupted: Callable[[], bool] = lambda: False
    ) -> SimulatedRig:
        """Make the rig that runs this plan on simulated time."""
        return SimulatedRig(self.protocol, self.rig.screen, header, self.sequencer, is_interrupted)

    def written(self, placer: StimulusPlacer) -> list[StimulusSettings]:
        """Each stimulus' first condition, as it is written. All of them are checked."""
        found = []
        for block in self.protocol.blocks:
            for choice in (own for own in block.choices if own.stimulus):
                try:
                    placer.try_out(block, stimulus := placer.as_written(block, choice))
                except (RigtoolError, StimulusError) as error:
                    raise RigtoolError(
                        f"{block.name}: " * bool(self.protocol.block) + str(error)
                    ) from None
                found.append(block.conditions(stimulus)[0][1])
        return found

    def header(self, refresh: RefreshRate) -> Header:
        if self.earlier:
            return self.earlier.header
        protocol, screen = self.protocol, self.rig.screen
        frame_rate_hz = refresh.hz / protocol.hold_refreshes
        placer = self.placer(refresh.hz)
        stimulus, sensor = first_stimulus(protocol, placer), None
        if diode := self.rig.photodiode:
            sensor = PhotodiodeTiming(
                scan_delay_s=placer.scan_delay_s(stimulus), own_clock=diode.own_clock
            )
        return Header(
            mode=self.mode,
            geometry=placer.geometry(stimulus),
            frame_rate_hz=frame_rate_hz,
            limit_s=protocol.longest_s,
            hold_refreshes=protocol.hold_refreshes,
            photodiode=sensor,
            latency_s=screen.latency_s,
            settle_s=self.rig.acquisition.settle_s,
            analysis=self.protocol.analysis,
            stop=self.protocol.stop,
            vsync=refresh.vsync if self.windowed else None,
            protocol=self.protocol.model_dump(exclude={"neuron"} if self.mode == "run" else None),
            rig=self.rig.model_dump(),
        )

    def truth(self, header: Header) -> GroundTruth:
        neuron = self.protocol.neuron
        filters = ground_truth(self.protocol, self.rig.screen, header.frame_rate_hz)
        names = unit_names(neuron.units)
        if self.mode == "rehearse":
            names = [unit_name(*electrode_and_id(unit)) for unit in range(neuron.units)]
        return dict(zip(names, filters, strict=True))

    def create_session(self, header: Header) -> SessionWriter:
        writer = SessionWriter(self.out, None if self.earlier else header)
        if self.mode != "run" and not self.earlier:
            writer.attach(TRUTH, self.truth(header))
        return writer

    def start_display(self, children: Children) -> None:
        rig = self.rig.model_dump()
        if self.earlier:  # The rest must be shown at the same rate.
            rig["screen"]["refresh_hz"] = self.expected_refresh.hz
        hold = self.protocol.hold_refreshes
        placer = self.placer(self.expected_refresh.hz)
        stimuli = [stimulus.model_dump(mode="json") for stimulus in self.written(placer)]
        children.start("display", stimuli=stimuli, rig=rig, windowed=self.windowed, hold=hold)

    def start_models(self, children: Children, header: Header) -> bool:
        """Start any stand-in for the animal. It will report the rig that reaches it."""
        if self.mode == "run":
            return False
        scan_out = {"scan_delay_s": header.photodiode.scan_delay_s if header.photodiode else 0.0}
        children.start(
            "emulator" if self.mode == "rehearse" else "neurons",
            protocol=self.protocol.model_dump(),
            frame_rate_hz=header.frame_rate_hz,
            rig=self.rig.model_dump(),
            **(scan_out if self.mode == "rehearse" else {}),
        )
        return True
