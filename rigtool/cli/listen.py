"""`rigtool listen`: what is arriving from an acquisition system, or why nothing is."""

import json
import math
import time

from rigtool.core.console import Interrupts, ProgressLine, tell
from rigtool.core.events import Spikes
from rigtool.rig.acquisition.registry import open_source
from rigtool.rig.acquisition.source import Source
from rigtool.settings.rig import Acquisition, Photodiode


def listen_to(
    settings: Acquisition, photodiode: Photodiode | None, seconds: float | None, as_json: bool
) -> None:
    source, progress, began_s, usable = (
        open_source(settings, photodiode),
        ProgressLine(),
        time.monotonic(),
        False,
    )
    tell(f"Listening to {settings.source} at {settings.address}. Ctrl-C stops.")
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
    tally = source.tally
    lost = "loss cannot be told" if tally.lost is None else f"{tally.lost} messages lost"
    return (
        f"{tally.spikes.total()} spikes from {len(tally.spikes)} unit(s), {tally.edges.total()} "
        f"edges; {lost}, {tally.malformed} malformed, {tally.restarts} restart(s)"
    )


def _diagnosis(source: Source, usable: bool) -> str:
    tally = source.tally
    if tally.malformed > tally.messages / 2:
        return f"Messages arrive, but cannot be read: {tally.last_problem}."
    if not usable:
        return source.explain_silence()
    if not tally.spikes.total():
        return (
            "The link works, but there are no spikes. Check the spike detector and its thresholds."
        )
    return tally.advice


def _print(source: Source, listened_s: float, diagnosis: str, as_json: bool) -> None:
    tally = source.tally
    if as_json:
        totals = {"spikes": dict(tally.spikes), "edges": tally.edges.total(), "lost": tally.lost}
        more = {
            "lines": dict(tally.edges),
            "malformed": tally.malformed,
            "restarts": tally.restarts,
        }
        print(json.dumps({**totals, **more, "seconds": listened_s, "diagnosis": diagnosis}))
        if diagnosis:
            tell(diagnosis)
        return
    for kind, counts in (("spikes", tally.spikes), ("edges", tally.edges)):
        for name, count in sorted(counts.items()):
            print(f"{name:40} {count:8} {kind} {count / listened_s:9.1f}/s")
    print("\n".join(filter(None, [f"In {listened_s:.1f} s: {_totals(source)}", diagnosis])))
