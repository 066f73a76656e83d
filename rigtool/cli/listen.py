"""`rigtool listen`: what is arriving from an acquisition system, or why nothing is."""

import json
import logging
import math
import statistics
import time

from rigtool.core.console import Interrupts, ProgressLine
from rigtool.core.events import Spikes
from rigtool.core.text.printable import printable_name
from rigtool.rig.acquisition.registry import open_source
from rigtool.rig.acquisition.source import BAND_PASSED, Source
from rigtool.session.sync.clock import SoftwareClock
from rigtool.settings.detection import DetectionSettings
from rigtool.settings.rig import AcquisitionSettings, PhotodiodeSettings

logger = logging.getLogger(__name__)

# With more units than this, only the busiest are listed.
_MAX_LISTED_UNITS, _BUSIEST_UNITS = 64, 10
_SILENT_AFTER_S = 2.0


def listen_to(
    settings: AcquisitionSettings,
    photodiode: PhotodiodeSettings | None,
    detection: DetectionSettings | None,
    seconds: float | None,
    as_json: bool,
) -> None:
    """Count what a source sends for `seconds`, or until Ctrl-C, and print the counts."""
    source = open_source(settings, photodiode, detection)
    progress = ProgressLine()
    began_s = time.monotonic()
    heard_s = -math.inf  # When a `Spikes` event last came, even an empty one.
    silent_s, clock = math.inf, SoftwareClock()
    logger.info(f"Listening to {settings.source} at {settings.address}. Ctrl-C stops.")
    try:
        with Interrupts() as interrupts:
            while not interrupts.count and time.monotonic() - began_s < (seconds or math.inf):
                events = source.read()
                if source.is_starting:
                    began_s = time.monotonic()
                for event in events:
                    if isinstance(event, Spikes):
                        heard_s = time.monotonic()
                        clock.follow(event)
                silent_s = time.monotonic() - heard_s
                link_works = silent_s < _SILENT_AFTER_S
                progress.show(
                    _describe_totals(source) if link_works else _diagnose(source, silent_s, clock)
                )
                time.sleep(0.001 if events else 0.005)
        progress.clear()
        print_result = _print_json if as_json else _print_table
        print_result(source, time.monotonic() - began_s, _diagnose(source, silent_s, clock))
    finally:
        source.close()


def _describe_totals(source: Source) -> str:
    stats = source.stats
    lost = "loss cannot be told" if stats.lost is None else f"{stats.lost} messages lost"
    if stats.missing_s:
        lost = f"{stats.missing_s:.2f} s missing in {stats.lost} gap(s)"
    return (
        f"{stats.spikes.total()} spikes from {len(stats.spikes)} unit(s), {stats.edges.total()} "
        f"edges; {lost}, {stats.malformed} malformed, {stats.restarts} restart(s)"
    )


def _diagnose(source: Source, silent_s: float, clock: SoftwareClock) -> str:
    """Return the most serious thing that is wrong with the link, or an empty string."""
    stats = source.stats
    if stats.malformed > stats.messages / 2:
        return f"Messages arrive, but cannot be read: {stats.last_problem}."
    if silent_s == math.inf:
        return source.explain_silence()
    if silent_s >= _SILENT_AFTER_S:
        return f"Nothing has come for {silent_s:.0f} s. {source.explain_silence()}"
    if warning := clock.rate_warning():
        return f"Messages arrive, but {warning}."
    if stats.missing_s and not stats.advice:
        return (
            f"{stats.missing_s:.2f} s of voltage were zeros, artefacts, or gone before they could "
            "be fetched. Close other programs, and look at SpikeGLX's own warnings."
        )
    if not stats.spikes.total():
        return (
            "The link works, but there are no spikes. Check the spike detector and its thresholds."
        )
    if stats.band_passed:
        return f"Spikes arrive, but {BAND_PASSED}."
    return stats.advice


def _print_json(source: Source, listened_s: float, diagnosis: str) -> None:
    stats = source.stats
    result = {
        "spikes": dict(stats.spikes),
        "edges": stats.edges.total(),
        "lost": stats.lost,
        "missing_s": stats.missing_s,
        "positions": {unit: place.model_dump() for unit, place in source.positions.items()},
        "lines": dict(stats.edges),
        "malformed": stats.malformed,
        "restarts": stats.restarts,
        "seconds": listened_s,
        "diagnosis": diagnosis,
    }
    print(json.dumps(result))
    if diagnosis:
        logger.warning(diagnosis)


def _print_table(source: Source, listened_s: float, diagnosis: str) -> None:
    stats = source.stats
    is_probe = len(stats.spikes) > _MAX_LISTED_UNITS
    units = stats.spikes.most_common(_BUSIEST_UNITS) if is_probe else sorted(stats.spikes.items())
    for kind, counts in (("spikes", units), ("edges", sorted(stats.edges.items()))):
        for name, count in counts:
            print(f"{printable_name(name):40} {count:8} {kind} {count / listened_s:9.1f}/s")
    if is_probe:
        median_hz = statistics.median(stats.spikes.values()) / listened_s
        print(f"Those are the busiest units; the median is {median_hz:.1f}/s. --json lists all.")
    print(f"In {listened_s:.1f} s: {_describe_totals(source)}")
    if stats.remark:
        print(stats.remark)
    if diagnosis:
        print(diagnosis)
