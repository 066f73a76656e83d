"""The commands that show a stimulus, or play a session."""

import itertools
import sys
from argparse import Namespace
from datetime import datetime
from pathlib import Path
from typing import Any

from rigtool.cli.spike_sets import mention_other_spikes
from rigtool.core.errors import RigtoolError
from rigtool.core.events import MAP, Scene
from rigtool.core.windows_console import is_terminal
from rigtool.io.export.outputs import check_output
from rigtool.mapping.engine.fallback import check_map
from rigtool.rig.bus.keys import read_keys
from rigtool.run.attach import attach_to_run
from rigtool.run.children import ON_THE_RIG, need_screen
from rigtool.run.controller import record
from rigtool.run.fast_simulation import simulate_fast
from rigtool.run.plan import RunPlan
from rigtool.run.replay import replay_session
from rigtool.run.resume import InterruptedSession
from rigtool.session.reader import SessionReader
from rigtool.session.store import check_folder_is_empty
from rigtool.settings.analysis import AnalysisSettings
from rigtool.settings.base import read_toml, validate, with_changes
from rigtool.settings.geometry import Geometry
from rigtool.settings.protocol import Protocol, load_protocol
from rigtool.settings.rig import RemoteSettings, Rig, for_rehearsal
from rigtool.simulation.simulated_rig import default_rig


def simulate(options: Namespace) -> None:
    """Run a protocol on model neurons, in real time or on simulated time."""
    protocol = _protocol(options)
    rig = default_rig(protocol)
    if options.rig:  # Model neurons see each flip at once, whatever the real monitor's delay.
        rig = Rig(screen=with_changes(read_toml(Rig, options.rig).screen, latency_s=0.0))
    plan = _plan(options, protocol, rig, "simulate")
    if plan.viewer:
        need_screen("Add --headless, or put xvfb-run before the command for a virtual screen.")
    if options.fast:
        simulate_fast(plan)
    else:
        record(plan)


def run(options: Namespace) -> None:
    """Run a protocol on the rig, or rehearse it against the emulator."""
    rig = read_toml(Rig, options.rig)
    if not options.rehearse and (options.neuron or options.units):
        raise RigtoolError("--neuron and --units are for model neurons. Add --rehearse.")
    rig, mode = (for_rehearsal(rig), "rehearse") if options.rehearse else (rig, "run")
    plan = _plan(options, _protocol(options), rig, mode)
    need_screen(ON_THE_RIG)
    record(plan)


def resume(options: Namespace) -> None:
    """Go on with an interrupted session, from where it stopped."""
    with SessionReader(options.session) as reader:
        resumed = InterruptedSession.read(reader)
        options.out = reader.folder
    header = resumed.header
    if header.protocol is None or header.rig is None:
        raise RigtoolError(
            f"{options.session} was imported, so there is no protocol to go on with."
        )
    protocol = validate(Protocol, header.protocol, str(options.session))
    if resumed.ran_to_its_end(protocol):
        raise RigtoolError(f"{options.session} ran to its end. Start a new session to record more.")
    plan = _plan(
        options, protocol, validate(Rig, header.rig, str(options.session)), header.mode, resumed
    )
    if plan.windowed:
        need_screen(ON_THE_RIG)
    record(plan)


def attach(options: Namespace) -> None:
    """Analyse and show a run that is on another computer."""
    remote = validate(
        RemoteSettings,
        {"address": options.address, "keys": str(options.keys)},
        "An option is wrong",
    )
    keys = read_keys(options.keys)
    out = options.out or _fresh_folder("attached")
    check_folder_is_empty(out)
    if options.export:
        check_output(options.export, ".npz")
    if not options.headless:
        need_screen("Add --headless.")
    attach_to_run(
        remote.address,
        keys,
        out,
        options.export,
        not options.headless,
        _is_attended(),
        options.patience,
    )


def replay(options: Namespace) -> None:
    """Analyse a saved session again."""
    for path, suffix in ((options.export, ".npz"), (options.picture, ".png")):
        if path:
            check_output(path, suffix)
    with SessionReader(options.session, options.spikes) as reader:
        reader.check_block(options.block)
        analysis = _analysis(reader.header.analysis, options)
        if analysis.span_s:
            analysis = analysis.at_rate(_fastest_map_hz(reader))
        if options.lags or options.span_s or options.estimator or options.feature:
            _check_new_analysis(reader, analysis, options.block)
        mention_other_spikes(reader.folder, options.spikes)
        header = reader.header.model_copy(update={"analysis": analysis})
        if options.no_photodiode:
            header = header.model_copy(update={"photodiode": None})
        if not options.headless:
            need_screen("Add --headless.")
        replay_session(
            reader,
            header,
            not options.headless,
            options.speed,
            options.picture,
            options.export,
            options.block,
        )


def preview(options: Namespace) -> None:
    """List a protocol's blocks, and show or draw them."""
    from rigtool.run.preview import preview_plan

    protocol = load_protocol(options.protocol, options.set).with_seed(options.seed)
    rig = read_toml(Rig, options.rig) if options.rig else default_rig(protocol)
    if options.picture:
        check_output(options.picture, ".png")
    elif not options.headless:
        need_screen("Add --headless, or --picture F.png.")
    preview_plan(
        RunPlan(protocol, rig, Path()),
        options.block,
        options.picture,
        0 if options.headless or options.picture else options.seconds,
    )


def _analysis(recorded: AnalysisSettings, options: Namespace) -> AnalysisSettings:
    """Return analysis settings with the command line's changes."""
    return with_changes(
        recorded,
        lags=options.lags,
        span_s=options.span_s,
        estimator=options.estimator,
        feature=options.feature,
        linear=True if options.estimator or options.feature else None,
        share=getattr(options, "share", None),
    )


def _check_new_analysis(
    reader: SessionReader, analysis: AnalysisSettings, block: str | None
) -> None:
    """Refuse settings that are too large for the session's first map, or for the one asked for."""
    reader.check_size(analysis)
    scenes = [scene for scene in reader.events_of(Scene) if scene.use == MAP]
    chosen = [scene.geometry for scene in scenes if block in (None, scene.block)]
    for geometry in (reader.header.geometry, *map(Geometry.model_validate, chosen[-1:])):
        check_map((geometry.rows, geometry.cols), reader.header.frame_rate_hz, analysis)


def _fastest_map_hz(reader: SessionReader) -> float:
    """Return the highest image rate of any of a session's maps."""
    holds = [scene.hold for scene in reader.events_of(Scene) if scene.use == MAP]
    return reader.header.frame_rate_hz / min(holds, default=1)


def _protocol(options: Namespace) -> Protocol:
    """Load the protocol, with the command line's changes."""
    protocol = load_protocol(options.protocol, options.set).with_seed(options.seed)
    changes: dict[str, Any] = {
        "analysis": _analysis(protocol.analysis, options),
        "neuron": with_changes(
            protocol.neuron, kind=options.neuron, units=options.units, seed=options.seed
        ),
    }
    if options.duration:
        protocol = protocol.lasting(options.duration)
    return validate(
        Protocol, protocol.model_copy(update=changes).model_dump(), "An option is wrong"
    )


def _plan(
    options: Namespace,
    protocol: Protocol,
    rig: Rig,
    mode: str,
    resumed: InterruptedSession | None = None,
) -> RunPlan:
    """Make the plan of a run, and check it."""
    remote = getattr(options, "remote", False)
    if remote and options.export:
        raise RigtoolError("With --remote the analysis is elsewhere. Give --export to attach.")
    if options.wait and not remote and (options.headless or getattr(options, "fast", False)):
        raise RigtoolError("--wait needs the Start button: leave out --headless and --fast.")
    if options.export:
        check_output(options.export, ".npz")
    plan = RunPlan(
        protocol,
        rig,
        out=options.out or _fresh_folder(Path(options.protocol).stem),
        export=options.export,
        mode=mode,
        viewer=not (options.headless or remote),
        wait=options.wait,
        attended=_is_attended(),
        remote=remote,
        resumed=resumed,
    )
    plan.check()
    return plan


def _is_attended() -> bool:
    """Return whether someone is at the terminal."""
    return is_terminal(sys.stdin)


def _fresh_folder(protocol: str) -> Path:
    """Return an unused folder under sessions/, named by the time and the protocol."""
    name = f"{datetime.now():%Y-%m-%d_%H%M%S}_{protocol}"
    names = itertools.chain([name], (f"{name}_{number}" for number in itertools.count(2)))
    return next(path for name in names if not (path := Path("sessions", name)).exists())
