"""The commands that set a rig up and test it."""

import logging
import math
import os
import time
from argparse import Namespace
from pathlib import Path

from rigtool.cli.calibrate import take_readings
from rigtool.cli.listen import listen_to
from rigtool.core.console import Interrupts
from rigtool.core.errors import RigtoolError, RunError
from rigtool.core.files import check_writable
from rigtool.core.limits import MAX_UNITS
from rigtool.experiment.screen_scale import ScreenScale
from rigtool.experiment.screen_warnings import (
    MAX_CHECK_RATIO,
    USE_CORRECTION,
    whole_screen_check_ratio,
)
from rigtool.rig.bus.keys import write_keys
from rigtool.rig.detection.probe_files import read_probeinterface
from rigtool.run.children import ON_THE_RIG, need_screen
from rigtool.run.plan import RunPlan
from rigtool.run.preflight import FAIL, OK, WARN, Finding, preflight
from rigtool.settings.base import read_toml, validate
from rigtool.settings.emulator import EmulatorSettings
from rigtool.settings.protocol import Protocol, shipped_folder
from rigtool.settings.rig import OPEN_EPHYS, SPIKEGLX, AcquisitionSettings, Rig, for_rehearsal
from rigtool.settings.screen import Screen
from rigtool.simulation.emulator.feeds import Feed, PlaybackFeed, SpontaneousFeed
from rigtool.simulation.emulator.process import open_emulator, run_emulator
from rigtool.simulation.emulator.spikeglx.probes import KINDS

logger = logging.getLogger(__name__)

# A script that asks for JSON cannot press Ctrl-C, so listening stops by itself.
_DEFAULT_JSON_LISTEN_S = 5.0


def new_rig(options: Namespace) -> None:
    """Copy the example rig file to a new file, with the chosen source filled in."""
    source = validate(AcquisitionSettings, {"source": options.source}, "An option is wrong").source
    example = "spikeglx.toml" if source == SPIKEGLX else "example.toml"
    text = (shipped_folder() / "rigs" / example).read_text("utf-8")
    try:
        with options.file.open("x", encoding="utf-8") as file:
            file.write(text.replace('source = "open-ephys"', f'source = "{source}"'))
    except OSError as error:
        raise RigtoolError(
            f"Cannot create {options.file}: {error.strerror}. Choose another name."
        ) from None
    print(f"Wrote {options.file}. Edit it, then run: rigtool check --rig {options.file}")
    print("If the screen is close to the eye, as a mouse's is, set spherical_correction = true.")


def keys(options: Namespace) -> None:
    """Write a new file of the keys that join two computers."""
    write_keys(options.file)
    print(f"Wrote {options.file}. Copy it to the other computer, and keep it secret.")


def _source_settings(options: Namespace) -> tuple[AcquisitionSettings, Rig | None]:
    """Return the acquisition settings that the flags give, and the rig file if one was named.

    The flags override the rig file. If --source names another system, the file's settings are not
    used at all.
    """
    rig = read_toml(Rig, options.rig) if options.rig else None
    table = {}
    if rig and options.source in (None, rig.acquisition.source):
        table = rig.acquisition.model_dump()
    flags = {
        "source": options.source,
        "address": options.address,
        "keys": getattr(options, "keys", None),
    }
    table |= {key: str(value) for key, value in flags.items() if value is not None}
    if "source" not in table:
        raise RigtoolError("Give --source, or a rig file with --rig.")
    return validate(AcquisitionSettings, table, "An option is wrong"), rig


def listen(options: Namespace) -> None:
    """Show what an acquisition system is sending."""
    settings, rig = _source_settings(options)
    seconds = options.seconds or (_DEFAULT_JSON_LISTEN_S if options.json else None)
    photodiode, detection = (rig.photodiode, rig.detection) if rig else (None, None)
    listen_to(settings, photodiode, detection, seconds, options.json)


def emulate(options: Namespace) -> None:
    """Stand in for Open Ephys or SpikeGLX, with random spikes or a recording, until stopped."""
    if not options.source:
        options.source = None if options.rig else OPEN_EPHYS[0]
    settings, rig = _source_settings(options)
    if settings.source not in (*OPEN_EPHYS, SPIKEGLX):
        raise RigtoolError(
            f"The emulator can be {', '.join(OPEN_EPHYS)} or {SPIKEGLX}, but not {settings.source}."
        )
    faults = rig.emulator if rig else EmulatorSettings()
    if settings.source == SPIKEGLX:
        if options.recording:
            raise RigtoolError("Only Open Ephys' emulator plays a recording. Leave it out.")
        whole_probe = KINDS[faults.probe].channels
        faults = faults.model_copy(update={"channels": faults.channels or whole_probe})
    units = math.ceil(min(options.units, MAX_UNITS))
    playback = PlaybackFeed(options.recording) if options.recording else None
    feed: Feed = playback or SpontaneousFeed(units)
    emulator = open_emulator(settings, rig.photodiode if rig else None, faults, feed, units)
    logger.info(f"Emulating {settings.source} at {emulator.acquisition.address}. Ctrl-C stops.")
    origin_s = time.perf_counter()
    default_duration_s = playback.end_s + 1 if playback else math.inf
    end_s = origin_s + (options.seconds or default_duration_s)
    with Interrupts() as interrupts:
        run_emulator(
            emulator, origin_s, lambda: not interrupts.count and time.perf_counter() < end_s
        )
    emulator.close()
    print(f"Sent {emulator.spikes_sent} spikes.")


def check(options: Namespace) -> None:
    """Show noise on the rig for a few seconds, and fail unless it is ready to record."""
    rig = read_toml(Rig, options.rig)
    size_px = min(480, 0.4 * min(rig.screen.size_px))
    scale = ScreenScale(rig.screen)
    place = {"size_deg": scale.size_deg(size_px, (0, 0)), "centre_deg": scale.centre_deg((0, 0))}
    stimulus = {"kind": "binary-noise", "grid": [8, 8], **place}
    protocol = Protocol.model_validate({"stimulus": stimulus, "neuron": {"units": 2}})
    mode = "run"
    if options.rehearse:
        mode = "rehearse"
        rig = for_rehearsal(rig)
    if rig.detection.probe_file:
        read_probeinterface(Path(rig.detection.probe_file))
    logger.info(f"Showing noise for {options.seconds:g} s ...")
    findings = preflight(RunPlan(protocol, rig, options.out, mode=mode), options.seconds)
    findings.append(_check_geometry(rig.screen))
    print(*findings, sep="\n", flush=True)
    failed = [finding.subject for finding in findings if finding.grade == FAIL]
    if failed:
        raise RunError(f"Not ready to record: {', '.join(failed)}.")


def _check_geometry(screen: Screen) -> Finding:
    (left, right), (bottom, top) = ((side.min(), side.max()) for side in screen.plane.border())
    span = f"azimuth {left:.0f} to {right:.0f}, elevation {bottom:.0f} to {top:.0f} degrees"
    if screen.spherical_correction:
        return Finding(OK, "geometry", f"{span}, with spherical correction.")
    ratio = whole_screen_check_ratio(screen)
    text = f"{span}; over the whole screen, checks differ in size by {ratio - 1:.0%}."
    if ratio > MAX_CHECK_RATIO:
        return Finding(WARN, "geometry", f"{text} {USE_CORRECTION}")
    return Finding(OK, "geometry", text)


def calibrate(options: Namespace) -> None:
    """Measure the screen's gamma with a photometer."""
    screen: Screen = read_toml(Rig, options.rig).screen
    out: Path = options.out
    check_writable(out, ".csv")
    if os.path.lexists(out) or not out.resolve().parent.is_dir():
        raise RigtoolError(f"Cannot create {out}. Give --out a new name in a folder that exists.")
    if not 5 <= options.steps <= 256:
        raise RigtoolError("--steps must be from 5 to 256.")
    need_screen(ON_THE_RIG)
    take_readings(screen, out, options.steps)
