"""Everything about a recording that is settled before it starts."""

from dataclasses import dataclass
from functools import cached_property
from pathlib import Path

from rigtool.display.placement import Placement, place
from rigtool.display.timing import UNSYNCED_HZ, Refresh
from rigtool.engine.engine import Engine
from rigtool.estimation.base import Floats
from rigtool.neurons.population import true_filters
from rigtool.session.header import Geometry, Header
from rigtool.session.store import TRUTH, SessionWriter, check_free
from rigtool.settings.protocol import Protocol
from rigtool.settings.rig import Rig


@dataclass(frozen=True)
class Plan:
    """A protocol, a rig and the command line's choices.

    Attributes:
        simulated: model neurons supply the spikes.
        viewer: open the experimenter's window.
        wait: show grey until Start is pressed.
        linger: keep the viewer open after the end, until it is closed.
    """

    protocol: Protocol
    rig: Rig
    out: Path
    export: Path | None = None
    simulated: bool = False
    viewer: bool = False
    wait: bool = False
    linger: bool = False

    @cached_property
    def placement(self) -> Placement:
        return place(self.protocol.stimulus, self.rig.screen)

    def check(self) -> None:
        """Raise whatever can be foreseen, before any window opens."""
        check_free(self.out)
        header = self.header(Refresh(self.rig.screen.refresh_hz or UNSYNCED_HZ, False), False)
        self.protocol.stimulus.build(self.placement.detail, header.frame_rate_hz).image(0)
        Engine(header)

    def header(self, refresh: Refresh, windowed: bool) -> Header:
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
        return Header(
            mode="simulate" if self.simulated else "run",
            geometry=geometry,
            frame_rate_hz=refresh.hz / stimulus.hold_refreshes,
            limit_s=self.protocol.duration_s,
            hold_refreshes=stimulus.hold_refreshes,
            latency_s=screen.latency_s,
            settle_s=self.rig.acquisition.settle_s,
            analysis=self.protocol.analysis,
            stop=self.protocol.stop,
            vsync=refresh.vsync if windowed else None,
            protocol=self.protocol.model_dump(exclude=None if self.simulated else {"neuron"}),
            rig=self.rig.model_dump(),
        )

    def true_rf(self, header: Header) -> Floats:
        grid = self.protocol.stimulus.shape
        return true_filters(self.protocol.neuron, grid, header.frame_rate_hz)[:, 0]

    def create_session(self, header: Header) -> SessionWriter:
        writer = SessionWriter(self.out, header)
        if self.simulated:
            writer.attach(TRUTH, self.true_rf(header))
        return writer
