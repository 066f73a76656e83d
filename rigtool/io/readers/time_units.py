"""Deciding whether times are seconds, and never guessing that they are."""

import re

import numpy as np

from rigtool.core.errors import RigtoolError
from rigtool.io.readers.trains import ReadOptions, SpikeTrains, Times

_PER_SECOND = {"s": 1, "ms": 1000, "us": 1_000_000}
_WORDS = {
    "s": "s|secs?|seconds?",
    "ms": "ms|msecs?|millisec(ond)?s?",
    "us": "[uµμ]s|[uµμ]secs?|microsec(ond)?s?",
    "samples": "samples?|ticks?",
}
_SHORTEST_FRAME_S, _LONGEST_FRAME_S = 0.0009, 0.999
_SETTLE_IT = "Say what they are with --time-unit s, --time-unit ms or --sample-rate HZ."


def unit_named(name: str) -> str | None:
    """The unit in a heading such as "Time (ms)" or "spikeTimesMs"."""
    if len(name.split()) > 3:  # Above a lone column, a title stands where its heading would.
        name = " ".join(re.findall(r"[(\[]\w+[)\]]|\bin \w+", name))
    words = re.findall(r"[^\W\d_]+", re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name).lower())
    found = [unit for unit, own in _WORDS.items() if any(re.fullmatch(own, w) for w in words)]
    return found[-1] if found else None


def _per_second(unit: str, hints: ReadOptions, what: str) -> float:
    if unit != "samples":
        return _PER_SECOND[unit]
    if hints.sample_rate is None:
        raise RigtoolError(f"The {what} are in samples. Give their rate with --sample-rate HZ.")
    return hints.sample_rate


def _asked(hints: ReadOptions) -> str | None:
    return hints.time_unit or ("samples" if hints.sample_rate else None)


def in_seconds(kind: str, times: dict[str, Times], name: str, hints: ReadOptions) -> SpikeTrains:
    """For a format with no unit of time of its own. `name` is the column's, or the array's."""
    unit = hints.time_unit or unit_named(name) or _asked(hints)
    per_second = _per_second(unit or "s", hints, "spike times")
    start = hints.start_sample or 0
    if start and not hints.sample_rate:
        raise RigtoolError("--start-sample needs --sample-rate HZ for this kind of file.")
    start_s = start / (hints.sample_rate or 1)
    scaled = {name: own / per_second + start_s for name, own in times.items()}
    trains = SpikeTrains(kind, scaled, settled=bool(hints.time_unit))
    pooled = np.concatenate([np.empty(0), *times.values()])
    if unit is None and len(pooled) > 1 and np.array_equal(pooled, np.rint(pooled)):
        raise RigtoolError(
            "The spike times are all whole numbers, so they may be milliseconds, samples, or "
            f"counts (for which there is --counts). {_SETTLE_IT}"
        )
    trains.remarks.append(f"spike times read in {unit or 's'}")
    return trains


def check_span(trains: SpikeTrains, start_s: float, end_s: float, remedy: str = "") -> None:
    """Refuse spikes whose times fit the stimulus so badly that their unit or clock is wrong."""
    times_s = trains.pooled()
    if not len(times_s):
        return
    span = f"The spike times run from {times_s[0]:.6g} to {times_s[-1]:.6g} s"
    stimulus = f"the stimulus ({start_s:.6g} to {end_s:.6g} s)"
    outside = np.mean((times_s < start_s) | (times_s > end_s))
    if outside == 1 or (outside > 0.5 and not trains.settled):
        raise RigtoolError(
            f"{span}, so {'all' if outside == 1 else 'most'} lie outside {stimulus}. They may be "
            f"milliseconds or samples, or on another clock. {remedy or _SETTLE_IT}"
        )
    if len(times_s) >= 20 and np.ptp(times_s) < 0.005 * (end_s - start_s):
        raise RigtoolError(
            f"{span}, a tiny part of {stimulus}, so one of the two is in another unit. "
            + (
                remedy
                or "Give the spikes' with --time-unit, and the frames' with --frame-time-unit."
            )
        )


def frames_in_seconds(times: Times, name: str, asked: str | None, hints: ReadOptions) -> Times:
    """Unless the user or `name` says, they are in the spikes' unit, or failing that in seconds."""
    if asked:
        return times / _per_second(asked, hints, "frame times")
    interval = float(np.median(np.abs(np.diff(times)))) if len(times) > 1 else 0.1
    remedy = "or with --frame-time-unit if the spikes differ"
    return times / _plausible_rate(interval, name, hints, "frame times", remedy)


def edges_in_seconds(times: Times, name: str, hints: ReadOptions) -> Times:
    """A photodiode changes about once a frame, though most of its edges may be bounces."""
    times = np.sort(times)
    interval = float(np.quantile(np.diff(times), 0.9)) if len(times) > 1 else 0.1
    return times / _plausible_rate(interval, name, hints, "edges", "as for the spikes")


def _plausible_rate(
    interval: float, name: str, hints: ReadOptions, what: str, remedy: str
) -> float:
    """How many of the file's units make a second, if `interval` is about a frame."""
    named = unit_named(name)
    for unit in [named] if named else [_asked(hints) or "s", "s"]:
        frame_s = interval / (per_second := _per_second(unit, hints, what))
        if frame_s > _SHORTEST_FRAME_S and (frame_s < _LONGEST_FRAME_S or unit == _asked(hints)):
            return per_second
    raise RigtoolError(
        f"Read in {unit}, the {what} would be {frame_s:.4g} s apart. They may be milliseconds or "
        f"samples. Say what they are with --time-unit ms or --sample-rate HZ, {remedy}."
    )
