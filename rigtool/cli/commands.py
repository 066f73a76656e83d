"""What each command does with its options."""

import itertools
import json
import sys
from argparse import Namespace
from collections.abc import Callable
from datetime import datetime
from pathlib import Path

from rigtool.errors import RigtoolError
from rigtool.live.children import need_screen
from rigtool.live.conductor import record
from rigtool.live.fast import simulate_fast
from rigtool.live.plan import Plan
from rigtool.live.replay import replay
from rigtool.results.files import check_writable
from rigtool.session.import_files import SECONDS_IN, read_arrays
from rigtool.session.importing import import_session
from rigtool.session.store import SessionReader, check_free
from rigtool.settings.analysis import Analysis
from rigtool.settings.base import changed, read_toml
from rigtool.settings.protocol import Protocol, load_protocol, shipped_protocols
from rigtool.settings.rig import SIMULATED_RIG, Rig


def _simulate(options: Namespace) -> None:
    protocol = _protocol(options)
    neuron = changed(protocol.neuron, kind=options.neuron, units=options.units, seed=options.seed)
    rig = SIMULATED_RIG
    if options.rig:  # Model neurons see each flip at once, whatever the real monitor's delay.
        rig = Rig(screen=changed(read_toml(Rig, options.rig).screen, latency_s=0.0))
    plan = _plan(options, protocol.model_copy(update={"neuron": neuron}), rig, simulated=True)
    if plan.viewer:
        need_screen("Add --headless, or put xvfb-run before the command for a virtual screen.")
    (simulate_fast if options.fast else record)(plan)


def _run(options: Namespace) -> None:
    plan = _plan(options, _protocol(options), read_toml(Rig, options.rig), simulated=False)
    need_screen("Run this on the rig's desktop, or set DISPLAY to the rig's screen.")
    record(plan)


def _replay(options: Namespace) -> None:
    for path, suffix in ((options.export, ".npz"), (options.picture, ".png")):
        if path:
            check_writable(path, suffix)
    with SessionReader(options.session) as reader:
        analysis = _analysis(reader.header.analysis, options)
        header = reader.header.model_copy(update={"analysis": analysis})
        if not options.headless:
            need_screen("Add --headless.")
        replay(reader, header, not options.headless, options.speed, options.picture, options.export)


def _import(options: Namespace) -> None:
    check_free(options.out)
    analysis = _analysis(Analysis(), options)
    tick_s = 1 / options.sample_rate if options.sample_rate else SECONDS_IN.get(options.time_unit)
    arrays = read_arrays(
        options.stimulus,
        options.counts,
        options.spikes,
        options.frame_rate,
        options.frame_times,
        options.time_axis,
        tick_s,
    )
    files = {key: getattr(options, key) for key in ("stimulus", "counts", "spikes", "frame_times")}
    remarks = import_session(
        options.out,
        arrays.stimulus,
        arrays.counts,
        arrays.spikes_s,
        options.frame_rate,
        arrays.frame_times_s,
        options.size_deg,
        analysis,
        files,
    )
    print("\n".join([*remarks, f"Session: {options.out}"]))


def _protocols(options: Namespace) -> None:
    rows: list[dict] = []
    for name, path in shipped_protocols().items():
        protocol = read_toml(Protocol, path)
        facts = {"description": protocol.description, "duration_s": protocol.duration_s}
        rows.append({"name": name, **facts, "path": str(path)})
    if options.json:
        print(json.dumps(rows, indent=2))
        return
    for row in rows:
        print("{name:16}{duration_s:6.0f} s  {description}".format(**row))


def _analysis(recorded: Analysis, options: Namespace) -> Analysis:
    return changed(
        recorded, lags=options.lags, estimator=options.estimator, feature=options.feature
    )


def _protocol(options: Namespace) -> Protocol:
    protocol = load_protocol(options.protocol)
    changes = {
        "stimulus": changed(protocol.stimulus, seed=options.seed),
        "analysis": _analysis(protocol.analysis, options),
    }
    if options.duration:
        changes["duration_s"] = options.duration
        changes["stop"] = changed(protocol.stop, when_converged="tell")
    return protocol.model_copy(update=changes)


def _plan(options: Namespace, protocol: Protocol, rig: Rig, simulated: bool) -> Plan:
    if options.wait and (options.headless or getattr(options, "fast", False)):
        raise RigtoolError("--wait needs the Start button: leave out --headless and --fast.")
    if options.export:
        check_writable(options.export, ".npz")
    plan = Plan(
        protocol,
        rig,
        out=options.out or _fresh_folder(Path(options.protocol).stem),
        export=options.export,
        simulated=simulated,
        viewer=not options.headless,
        wait=options.wait,
        linger=sys.stdin is not None and sys.stdin.isatty(),
    )
    plan.check()
    return plan


def _fresh_folder(protocol: str) -> Path:
    name = f"{datetime.now():%Y-%m-%d_%H%M%S}_{protocol}"
    names = itertools.chain([name], (f"{name}_{number}" for number in itertools.count(2)))
    return next(path for name in names if not (path := Path("sessions", name)).exists())


COMMANDS: dict[str, Callable[[Namespace], None]] = {
    "simulate": _simulate,
    "run": _run,
    "replay": _replay,
    "import": _import,
    "protocols": _protocols,
}
