"""Everything about a recording that is settled before it starts."""

import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path

from rigtool.core.errors import RigtoolError
from rigtool.core.events import MAP, Event
from rigtool.experiment.conditions import block_use, first_stimulus
from rigtool.experiment.sequencer import Sequencer
from rigtool.experiment.stimulus_placer import StimulusPlacer, largest_steered_grid
from rigtool.mapping.engine.fallback import check_map
from rigtool.rig.acquisition.open_ephys_wire import unit_name
from rigtool.rig.bus.keys import read_keys
from rigtool.rig.detection.probe_files import read_probeinterface
from rigtool.rig.display.timing import UNSYNCED_HZ, RefreshRate
from rigtool.run.children import Children
from rigtool.run.recorder import free_gb
from rigtool.run.resume import InterruptedSession
from rigtool.session.header import Header, PhotodiodeTiming
from rigtool.session.store import TRUTH, check_folder_is_empty
from rigtool.session.writer import SessionWriter
from rigtool.settings.base import with_changes
from rigtool.settings.block import Block
from rigtool.settings.protocol import Protocol
from rigtool.settings.rig import SPIKEGLX, Rig
from rigtool.settings.stimulus import StimulusSettings
from rigtool.simulation.emulator.feeds import electrode_and_id
from rigtool.simulation.emulator.spikeglx.probes import site_names
from rigtool.simulation.neurons.grid_population import unit_names
from rigtool.simulation.neurons.population import GroundTruth, ground_truth, unit_positions
from rigtool.simulation.simulated_rig import SimulatedRig
from stimuli.base import StimulusError

logger = logging.getLogger(__name__)

# How long a decision that ends the protocol waits for a veto, if anyone is watching.
_VETO_WAIT_S = 4.0


@dataclass(frozen=True)
class RunPlan:
    """A protocol, a rig and the command line's choices, and all that follows from them.

    Attributes:
        protocol: as it is written, perhaps in hertz and seconds: see `protocol_at`.
        out: the session's folder.
        mode: "run"; "rehearse", with the emulator for a source; or "simulate".
        viewer: open the experimenter's window.
        wait: show grey until Start is pressed.
        attended: keep the viewer open after the end, until it is closed.
        remote: the engine and the viewer are on another computer.
        resumed: what `out` already holds, if this run goes on from it.
    """

    protocol: Protocol
    rig: Rig
    out: Path
    export: Path | None = None
    mode: str = "run"
    viewer: bool = False
    wait: bool = False
    attended: bool = False
    remote: bool = False
    resumed: InterruptedSession | None = None
    # By refresh rate. A placer measures the stimuli that blocks `match`, which takes a while.
    _placers: dict[float, StimulusPlacer] = field(default_factory=dict, init=False, compare=False)

    @property
    def windowed(self) -> bool:
        """Whether the stimulus is drawn. Only a headless simulation has no window."""
        return self.viewer or self.mode != "simulate"

    @property
    def _emulates_voltage(self) -> bool:
        return self.mode == "rehearse" and self.rig.acquisition.source == SPIKEGLX

    @property
    def expected_refresh(self) -> RefreshRate:
        """The refresh rate to plan with until the display has measured it."""
        if self.resumed:
            header = self.resumed.header
            return RefreshRate(header.frame_rate_hz * header.hold_refreshes, False)
        return RefreshRate(self.rig.screen.refresh_hz or UNSYNCED_HZ, False)

    def protocol_at(self, refresh_hz: float) -> Protocol:
        """Return the protocol in refreshes and lags, for a display measured at this rate.

        The rig file's rate goes first, so that no scatter in the measurement changes the result.
        """
        return self.protocol.at_refresh(self.rig.screen.refresh_hz or refresh_hz)

    def check(self) -> None:
        """Raise any error that can be foreseen, before a window opens."""
        if not self.resumed:
            check_folder_is_empty(self.out)
        if (free := free_gb(self.out)) < self.rig.disk.reserve_gb:
            raise RigtoolError(
                f"The disk of {self.out} has only {free:.2f} GB free. Make room first."
            )
        if self.remote and not self.rig.remote:
            raise RigtoolError("--remote needs a [remote] table in the rig file. See docs/rig.md.")
        if self.mode == "run" and self.rig.acquisition.keys:
            read_keys(Path(self.rig.acquisition.keys))
        if self._emulates_voltage:
            self._model_unit_names()
        if self.rig.detection.probe_file:
            read_probeinterface(Path(self.rig.detection.probe_file))
        placer = self.placer(self.expected_refresh.hz)
        for stimulus in self.unsteered_stimuli(self.expected_refresh.hz):
            timed = stimulus.at_refresh(self.expected_refresh.hz)
            timed.build(placer.placement(timed).detail, placer.rate_hz(timed)).image(0)
        self._check_analysis(self.expected_refresh)

    def check_measured(self, refresh: RefreshRate) -> None:
        """Raise any error that the measured refresh rate brings, before anything is recorded."""
        if self.protocol_at(refresh.hz) != self.protocol_at(self.expected_refresh.hz):
            self.unsteered_stimuli(refresh.hz)
            self._check_analysis(refresh)

    def placer(self, refresh_hz: float) -> StimulusPlacer:
        """Make the placer for this protocol on this rig, at a refresh rate."""
        if refresh_hz not in self._placers:
            protocol = self.protocol_at(refresh_hz)
            rate_hz = refresh_hz / protocol.hold_refreshes
            self._placers[refresh_hz] = StimulusPlacer(protocol, self.rig, rate_hz)
        return self._placers[refresh_hz]

    def sequencer(self, header: Header, record: Callable[[Event], None]) -> Sequencer:
        """Make the sequencer, which gives each of its events to `record`."""
        protocol = self._protocol_of(header)
        placer = self.placer(header.frame_rate_hz * header.hold_refreshes)
        trial_log = self.resumed.trial_log if self.resumed else None
        veto_wait_s = _VETO_WAIT_S if self.viewer or self.remote else 0.0
        return Sequencer(protocol, placer, header.frame_rate_hz, record, trial_log, veto_wait_s)

    def simulated_rig(
        self, header: Header, is_interrupted: Callable[[], bool] = lambda: False
    ) -> SimulatedRig:
        """Make the rig that runs this plan on simulated time."""
        protocol = self._protocol_of(header)
        return SimulatedRig(protocol, self.rig.screen, header, self.sequencer, is_interrupted)

    def unsteered_stimuli(self, refresh_hz: float) -> list[StimulusSettings]:
        """Return each stimulus' first condition, before any steering, and check them all.

        A rate in hertz stays so, since the display may measure another refresh rate than this.
        """
        placer = self.placer(refresh_hz)
        stimuli = []
        timed_blocks = self.protocol_at(refresh_hz).blocks
        for written, block in zip(self.protocol.blocks, timed_blocks, strict=True):
            for written_choice, choice in zip(written.choices, block.choices, strict=True):
                if not (written_choice.stimulus and choice.stimulus):
                    continue
                try:
                    stimulus = placer.unsteered(block, choice)
                    placer.check_drawable(block, stimulus)
                except (RigtoolError, StimulusError) as error:
                    message = f"{block.name}: {error}" if self.protocol.block else str(error)
                    raise RigtoolError(message) from None
                _, first_condition = block.conditions(stimulus)[0]
                timing = written_choice.stimulus.model_dump(include={"image_rate_hz"})
                stimuli.append(with_changes(first_condition, **timing))
        return stimuli

    def header(self, refresh: RefreshRate) -> Header:
        """Return the session's header, for a display with this refresh rate."""
        if self.resumed:
            return self.resumed.header
        protocol = self.protocol_at(refresh.hz)
        placer = self.placer(refresh.hz)
        stimulus = first_stimulus(protocol, placer)
        photodiode = None
        if self.rig.photodiode:
            photodiode = PhotodiodeTiming(
                scan_delay_s=placer.scan_delay_s(stimulus), own_clock=self.rig.photodiode.own_clock
            )
        return Header(
            mode=self.mode,
            geometry=placer.geometry(stimulus),
            frame_rate_hz=refresh.hz / protocol.hold_refreshes,
            limit_s=protocol.longest_s,
            hold_refreshes=protocol.hold_refreshes,
            photodiode=photodiode,
            latency_s=self.rig.screen.latency_s,
            settle_s=self.rig.acquisition.settle_s,
            analysis=protocol.analysis,
            stop=protocol.stop,
            positions={}
            if self._emulates_voltage
            else dict(zip(self._model_unit_names(), unit_positions(protocol), strict=False)),
            vsync=refresh.vsync if self.windowed else None,
            protocol=protocol.model_dump(exclude={"neuron"} if self.mode == "run" else None),
            rig=self.rig.as_stored(),
        )

    def ground_truth(self, header: Header) -> GroundTruth:
        """Return the model neurons' true filters, by the names of their units."""
        filters = ground_truth(self.protocol, self.rig.screen, header.frame_rate_hz)
        truth = dict(zip(self._model_unit_names(), filters, strict=True))
        truth.pop("", None)
        return truth

    def create_session(self, header: Header) -> SessionWriter:
        """Create the session, or reopen the one that is being resumed."""
        logger.debug("Header: %s", header.model_dump_json())
        if self.resumed:
            return SessionWriter(self.out, None)
        writer = SessionWriter(self.out, header)
        if self.mode != "run":
            writer.attach(TRUTH, self.ground_truth(header))
        return writer

    def start_display(self, children: Children) -> None:
        """Start the display's process."""
        rig = self.rig.model_dump()
        if self.resumed:  # The rest must be shown at the same rate.
            rig["screen"]["refresh_hz"] = self.expected_refresh.hz
        stimuli = self.unsteered_stimuli(self.expected_refresh.hz)
        children.start(
            "display",
            stimuli=[stimulus.model_dump(mode="json") for stimulus in stimuli],
            rig=rig,
            windowed=self.windowed,
        )

    def start_simulated_source(self, children: Children, header: Header) -> None:
        """Start the emulator or the model neurons, which then report how to connect to them."""
        arguments = {
            "protocol": self._protocol_of(header).model_dump(),
            "frame_rate_hz": header.frame_rate_hz,
            "rig": self.rig.model_dump(),
        }
        if self.mode == "rehearse":
            scan_delay_s = header.photodiode.scan_delay_s if header.photodiode else 0.0
            children.start("emulator", scan_delay_s=scan_delay_s, **arguments)
        else:
            children.start("neurons", **arguments)

    def _model_unit_names(self) -> list[str]:
        """Return the names under which the model neurons are recorded. A real run has none.

        Through voltage, several may share a site, and one on a channel that is left out has "".
        """
        units = self.protocol.neuron.units
        if self._emulates_voltage:
            return site_names(self.rig, units)
        if self.mode == "rehearse":
            return [unit_name(*electrode_and_id(unit)) for unit in range(units)]
        return unit_names(units) if self.mode == "simulate" else []

    def _protocol_of(self, header: Header) -> Protocol:
        return self.protocol_at(header.frame_rate_hz * header.hold_refreshes)

    def _check_analysis(self, refresh: RefreshRate) -> None:
        """Raise if the engine would refuse a map's grid, and warn if it might once steered."""
        header, placer = self.header(refresh), self.placer(refresh.hz)
        analysis = header.analysis
        units = 1 if self.mode == "run" else self.protocol.neuron.units
        for block in self.protocol_at(refresh.hz).blocks:
            if block_use(block) != MAP or block.like:
                continue
            for choice in block.choices:
                geometry = placer.geometry(placer.unsteered(block, choice))
                grid = geometry.rows, geometry.cols
                check_map(grid, header.frame_rate_hz, analysis, units)
            self._warn_of_steered_grid(block, header, units)

    def _warn_of_steered_grid(self, block: Block, header: Header, units: int) -> None:
        by_population = self.protocol.steer_by == "population" and not self.protocol.lead_unit
        grids = [largest_steered_grid(choice, by_population) for choice in block.choices]
        if not (grid := max(filter(None, grids), default=None)):
            return
        try:
            check_map(grid, header.frame_rate_hz, header.analysis, units)
        except RigtoolError as error:
            logger.warning(
                f"Warning: steering can give {block.name!r} up to {grid[0]} x {grid[1]} checks, "
                "which is too large for the [analysis] settings. Its map would then get a smaller "
                f"analysis, and the recording would go on. {error}"
            )
