"""`rigtool listen`: what is arriving from an acquisition system, or why nothing is."""

import json
import logging
import math
import time

from rigtool.core.console import Interrupts, ProgressLine
from rigtool.core.events import Spikes
from rigtool.rig.acquisition.registry import open_source
from rigtool.rig.acquisition.source import Source
from rigtool.settings.rig import AcquisitionSettings, PhotodiodeSettings

logger = logging.getLogger(__name__)


def listen_to(
    settings: AcquisitionSettings,
    photodiode: PhotodiodeSettings | None,
    seconds: float | None,
    as_json: bool,
) -> None:
    source, progress, began_s, usable = (
        open_source(settings, photodiode),
        ProgressLine(),
        time.monotonic(),
        False,
    )
    logger.info(f"Listening to {settings.source} at {settings.address}. Ctrl-C stops.")
    try:
        with Interrupts() as interrupts:
            while not interrupts.count and time.monotonic() - began_s < (seconds or math.inf):
                events = source.read()
                usable |= any(isinstance(event, Spikes) for event in events)
                progress.show(_totals(source) if usable else _diagnosis(source, usable))
                time.sleep(0.001 if events else 0.005)
        progress.clear()
        _print(source, time.monotonic() - began_s, _diagnosis(source, usable), as_json)
    finally:
        source.close()


def _totals(source: Source) -> str:
    stats = source.stats
    lost = "loss cannot be told" if stats.lost is None else f"{stats.lost} messages lost"
    return (
        f"{stats.spikes.total()} spikes from {len(stats.spikes)} unit(s), {stats.edges.total()} "
        f"edges; {lost}, {stats.malformed} malformed, {stats.restarts} restart(s)"
    )


def _diagnosis(source: Source, usable: bool) -> str:
    stats = source.stats
    if stats.malformed > stats.messages / 2:
        return f"Messages arrive, but cannot be read: {stats.last_problem}."
    if not usable:
        return source.explain_silence()
    if not stats.spikes.total():
        return (
            "The link works, but there are no spikes. Check the spike detector and its thresholds."
        )
    return stats.advice


def _print(source: Source, listened_s: float, diagnosis: str, as_json: bool) -> None:
    stats = source.stats
    if as_json:
        totals = {"spikes": dict(stats.spikes), "edges": stats.edges.total(), "lost": stats.lost}
        more = {
            "lines": dict(stats.edges),
            "malformed": stats.malformed,
            "restarts": stats.restarts,
        }
        print(json.dumps({**totals, **more, "seconds": listened_s, "diagnosis": diagnosis}))
        if diagnosis:
            logger.info(diagnosis)
        return
    for kind, counts in (("spikes", stats.spikes), ("edges", stats.edges)):
        for name, count in sorted(counts.items()):
            print(f"{name:40} {count:8} {kind} {count / listened_s:9.1f}/s")
    print("\n".join(filter(None, [f"In {listened_s:.1f} s: {_totals(source)}", diagnosis])))
