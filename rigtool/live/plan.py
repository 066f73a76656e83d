"""Everything about a recording that is settled before it starts."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from rigtool.acquisition.open_ephys_wire import unit_name
from rigtool.bus.keys import read_keys
from rigtool.display.placement import Placement, place, place_patch, scan_delay_s
from rigtool.display.timing import UNSYNCED_HZ, Refresh
from rigtool.emulator.feeds import electrode_and_id
from rigtool.engine.engine import Engine
from rigtool.engine.snapshot import Truth
from rigtool.errors import RigtoolError
from rigtool.live.children import Children
from rigtool.live.recorder import free_gb
from rigtool.neurons.population import true_filters, unit_names
from rigtool.session.header import Geometry, Header, Sensor
from rigtool.session.store import TRUTH, SessionReader, SessionWriter, check_free
from rigtool.settings.protocol import Protocol
from rigtool.settings.rig import Rig


@dataclass(frozen=True)
class Earlier:
    """How far an interrupted session had come."""

    header: Header
    shown_s: float
    next_image: int
    notes: list[str]

    @classmethod
    def of(cls, session: SessionReader) -> "Earlier":
        header, refreshes, next_image, last = session.header, 0, 0, None
        for flip in session.flips():
            if last and last.frame is not None and flip.seq == last.seq + 1:
                refreshes += flip.refresh - last.refresh
            last, next_image = flip, max(next_image, flip.index + 1)
        notes = [action.line for action in session.actions() if action.name == "note"]
        return cls(
            header, refreshes / header.hold_refreshes / header.frame_rate_hz, next_image, notes
        )


@dataclass(frozen=True)
class Plan:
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
    earlier: Earlier | None = None

    @cached_property
    def placement(self) -> Placement:
        return place(self.protocol.stimulus, self.rig.screen)

    @property
    def windowed(self) -> bool:
        return self.viewer or self.mode != "simulate"

    @property
    def expected_refresh(self) -> Refresh:
        if self.earlier:
            return Refresh(
                self.earlier.header.frame_rate_hz * self.earlier.header.hold_refreshes, False
            )
        return Refresh(self.rig.screen.refresh_hz or UNSYNCED_HZ, False)

    def check(self) -> None:
        """Raise whatever can be foreseen, before any window opens."""
        if not self.earlier:
            check_free(self.out)
        if (free := free_gb(self.out)) < self.rig.disk.reserve_gb:
            raise RigtoolError(
                f"The disk of {self.out} has only {free:.2f} GB free. Make room first."
            )
        if self.remote and not self.rig.remote:
            raise RigtoolError("--remote needs a [remote] table in the rig file. See docs/rig.md.")
        if self.mode == "run" and self.rig.acquisition.keys:
            read_keys(Path(self.rig.acquisition.keys))
        header = self.header(self.expected_refresh)
        self.protocol.stimulus.build(self.placement.detail, header.frame_rate_hz).image(0)
        Engine(header)

    def header(self, refresh: Refresh) -> Header:
        if self.earlier:
            return self.earlier.header
        stimulus, screen, drawn = self.protocol.stimulus, self.rig.screen, self.placement
        scale, (x_px, y_px), (width_px, height_px) = (
            screen.px_per_deg,
            drawn.centre_px,
            screen.size_px,
        )
        geometry = Geometry(
            rows=stimulus.shape[0],
            cols=stimulus.shape[1],
            size_deg=(drawn.width_px / scale, drawn.height_px / scale),
            centre_deg=((x_px - width_px / 2) / scale, (y_px - height_px / 2) / scale),
            rotation_deg=drawn.rotation_deg,
        )
        sensor = None
        if diode := self.rig.photodiode:
            delay_s = scan_delay_s(place_patch(diode, screen, drawn), drawn, screen, refresh.hz)
            sensor = Sensor(scan_delay_s=delay_s, own_clock=diode.own_clock)
        return Header(
            mode=self.mode,
            geometry=geometry,
            frame_rate_hz=refresh.hz / stimulus.hold_refreshes,
            limit_s=self.protocol.duration_s,
            hold_refreshes=stimulus.hold_refreshes,
            photodiode=sensor,
            latency_s=screen.latency_s,
            settle_s=self.rig.acquisition.settle_s,
            analysis=self.protocol.analysis,
            stop=self.protocol.stop,
            vsync=refresh.vsync if self.windowed else None,
            protocol=self.protocol.model_dump(exclude={"neuron"} if self.mode == "run" else None),
            rig=self.rig.model_dump(),
        )

    def truth(self, header: Header) -> Truth:
        neuron = self.protocol.neuron
        filters = true_filters(neuron, self.protocol.stimulus.shape, header.frame_rate_hz)[:, 0]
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
        first = self.earlier.next_image if self.earlier else 0
        protocol = self.protocol.model_dump()
        children.start("display", protocol=protocol, rig=rig, windowed=self.windowed, first=first)

    def start_models(self, children: Children, header: Header) -> bool:
        """Start any stand-in for the animal. It will report the rig that reaches it."""
        if self.mode == "run":
            return False
        scan_out = {"scan_delay_s": header.photodiode.scan_delay_s if header.photodiode else 0.0}
        children.start(
            "emulator" if self.mode == "rehearse" else "neurons",
            protocol=self.protocol.model_dump(),
            detail=self.placement.detail,
            frame_rate_hz=header.frame_rate_hz,
            rig=self.rig.model_dump(),
            **(scan_out if self.mode == "rehearse" else {}),
        )
        return True
