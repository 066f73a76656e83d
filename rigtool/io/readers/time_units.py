"""Converting a file's times to seconds, and refusing those whose unit is in doubt.

In this module a `time_unit` is "samples" or a key of `TICKS_PER_SECOND`, and a `heading` is the
name of the times' column or array.
"""

import re

import numpy as np

from rigtool.core.errors import RigtoolError
from rigtool.io.readers.trains import ReadOptions, SpikeTrains, Times

TICKS_PER_SECOND = {"min": 1 / 60, "s": 1, "ms": 1e3, "us": 1e6, "ns": 1e9}
_SPELLINGS = {
    "s": "s|secs?|seconds?",
    "ms": "ms|msecs?|millisec(ond)?s?",
    "us": "[uµμ]s|[uµμ]secs?|microsec(ond)?s?",
    "samples": "samples?|ticks?",
}
# In a title these may mean something else, as in "10 min" or "NS cell", so they must follow "time".
_SPELLINGS_AFTER_TIME = {"min": "mins?|minutes?", "ns": "ns|nsecs?|nanosec(ond)?s?"}
# A frame is believed to last between these times. Outside them, its unit is probably wrong.
_MIN_FRAME_S = 0.0009
_MAX_FRAME_S = 0.999
# Spikes, if there are this many, must span this share of the stimulus.
_MIN_SPIKES_FOR_SPAN = 20
_MIN_SPAN_SHARE = 0.005
_REMEDY = "Say what they are with --time-unit s, --time-unit ms or --sample-rate HZ."


def spikes_in_seconds(
    kind: str, times: dict[str, Times], heading: str, options: ReadOptions
) -> SpikeTrains:
    """Convert spike times to seconds, for a format that has no fixed unit of time.

    The unit is that of `--time-unit`; or else the heading's; or else samples, if `--sample-rate` is
    given. Failing all those it is seconds, unless every time is a whole number.

    Args:
        kind: the format, in a word.
        times: each unit's spike times, by its name.
    """
    time_unit = options.time_unit or _time_unit_in(heading) or _time_unit_from_flags(options)
    ticks_per_second = _ticks_per_second(time_unit or "s", options, "spike times")
    start_s = 0.0
    if options.start_sample:
        if not options.sample_rate:
            raise RigtoolError("--start-sample needs --sample-rate HZ for this kind of file.")
        start_s = options.start_sample / options.sample_rate
    pooled = np.concatenate([np.empty(0), *times.values()])
    if time_unit is None and len(pooled) > 1 and np.array_equal(pooled, np.rint(pooled)):
        raise RigtoolError(
            "The spike times are all whole numbers, so they may be milliseconds, samples, or "
            f"counts (for which there is --counts). {_REMEDY}"
        )
    times_s = {unit: train / ticks_per_second + start_s for unit, train in times.items()}
    remarks = [f"spike times read in {time_unit or 's'}"]
    return SpikeTrains(kind, times_s, time_unit_known=bool(options.time_unit), remarks=remarks)


def check_span(trains: SpikeTrains, start_s: float, end_s: float, remedy: str = "") -> None:
    """Refuse spikes whose times fit the stimulus so badly that their unit or clock is wrong.

    Args:
        start_s, end_s: of the stimulus.
        remedy: ends the message, in place of the advice on which flags to give.
    """
    times_s = trains.pooled()
    if not len(times_s):
        return
    span = f"The spike times run from {times_s[0]:.6g} to {times_s[-1]:.6g} s"
    stimulus = f"the stimulus ({start_s:.6g} to {end_s:.6g} s)"
    outside = np.mean((times_s < start_s) | (times_s > end_s))
    if outside == 1 or (outside > 0.5 and not trains.time_unit_known):
        raise RigtoolError(
            f"{span}, so {'all' if outside == 1 else 'most'} lie outside {stimulus}. They may be "
            f"milliseconds or samples, or on another clock. {remedy or _REMEDY}"
        )
    min_span_s = _MIN_SPAN_SHARE * (end_s - start_s)
    if len(times_s) >= _MIN_SPIKES_FOR_SPAN and np.ptp(times_s) < min_span_s:
        advice = "Give the spikes' with --time-unit, and the frames' with --frame-time-unit."
        raise RigtoolError(
            f"{span}, a tiny part of {stimulus}, so one of the two is in another unit. "
            f"{remedy or advice}"
        )


def frames_in_seconds(
    times: Times, heading: str, time_unit: str | None, options: ReadOptions
) -> Times:
    """Convert frame times to seconds.

    Unless `time_unit` or the heading says, they are in the unit that the flags give for the spikes,
    or failing that in seconds.
    """
    if time_unit:
        return times / _ticks_per_second(time_unit, options, "frame times")
    interval = float(np.median(np.abs(np.diff(times)))) if len(times) > 1 else 0.1
    remedy = "or with --frame-time-unit if the spikes differ"
    return times / _infer_ticks_per_second(interval, heading, options, "frame times", remedy)


def edges_in_seconds(times: Times, heading: str, options: ReadOptions) -> Times:
    """Sort a photodiode's edges and convert them to seconds, as `frames_in_seconds` would."""
    times = np.sort(times)
    # It changes about once a frame. Most of its edges may be bounces, so take a high quantile.
    interval = float(np.quantile(np.diff(times), 0.9)) if len(times) > 1 else 0.1
    return times / _infer_ticks_per_second(interval, heading, options, "edges", "as for the spikes")


def _time_unit_in(heading: str) -> str | None:
    """Return the unit of time in a heading such as "Time (ms)" or "spikeTimesMs", if any."""
    if len(heading.split()) > 3:
        # Above a lone column, a title stands where its heading would. Trust only "(ms)" or "in ms".
        heading = " ".join(re.findall(r"[(\[]\w+[)\]]|\bin \w+", heading))
    without_camel_case = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", heading).lower()
    words = re.findall(r"[^\W\d_]+", without_camel_case)
    time_units = [
        time_unit
        for time_unit, pattern in _SPELLINGS.items()
        if any(re.fullmatch(pattern, word) for word in words)
    ]
    time_units += [
        time_unit
        for time_unit, pattern in _SPELLINGS_AFTER_TIME.items()
        if re.search(rf"(time|stamp|onset|\bt)s?[ _.(\[]+(in )?({pattern})\b", without_camel_case)
    ]
    return time_units[-1] if time_units else None


def _time_unit_from_flags(options: ReadOptions) -> str | None:
    return options.time_unit or ("samples" if options.sample_rate else None)


def _ticks_per_second(time_unit: str, options: ReadOptions, what: str) -> float:
    if time_unit != "samples":
        return TICKS_PER_SECOND[time_unit]
    if options.sample_rate is None:
        raise RigtoolError(f"The {what} are in samples. Give their rate with --sample-rate HZ.")
    return options.sample_rate


def _infer_ticks_per_second(
    interval: float, heading: str, options: ReadOptions, what: str, remedy: str
) -> float:
    """Return how many of the file's units make a second, given that `interval` is about a frame.

    A frame of a second or more is believed only in the unit that the user gave.
    """
    flags_unit = _time_unit_from_flags(options)
    heading_unit = _time_unit_in(heading)
    candidates = [heading_unit] if heading_unit else [flags_unit or "s", "s"]
    for time_unit in candidates:
        ticks_per_second = _ticks_per_second(time_unit, options, what)
        frame_s = interval / ticks_per_second
        if frame_s > _MIN_FRAME_S and (frame_s < _MAX_FRAME_S or time_unit == flags_unit):
            return ticks_per_second
    raise RigtoolError(
        f"Read in {time_unit}, the {what} would be {frame_s:.4g} s apart. They may be milliseconds "
        f"or samples. Say what they are with --time-unit ms or --sample-rate HZ, {remedy}."
    )
