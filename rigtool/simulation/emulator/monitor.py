"""A model monitor with a photodiode on its corner."""

import numpy as np

from rigtool.core.events import Flip
from rigtool.settings.emulator import EmulatorSettings

_PULSE_S = 0.0016
_SLOW_FALL_S = 0.002
_JITTER_S = 3e-5
_BOUNCES_S = (0.00015, 0.0003)


class ModelMonitor:
    """It refreshes evenly, however the time stamps of flips jitter. Times are on their clock."""

    def __init__(self, settings: EmulatorSettings, refresh_hz: float, seed: int = 0) -> None:
        self._settings, self._period_s = settings, 1 / refresh_hz
        self._random = np.random.default_rng([seed, 2])
        self._last: tuple[int, float] | None = None
        self._bright = False

    def show(self, flip: Flip) -> tuple[float, list[tuple[float, bool]]]:
        """When the flip lit the patch, and the line's (time, rising) edges since the last one."""
        time_s = flip.time_s
        if self._last and flip.refresh > self._last[0]:
            even_s = self._last[1] + (flip.refresh - self._last[0]) * self._period_s
            time_s = even_s + float(np.clip(0.01 * (time_s - even_s), -2e-5, 2e-5))
        self._last, lit_s = (flip.refresh, time_s), time_s + self._settings.latency_s
        bits = [] if flip.patch is None else flip.patch.tolist()
        first_s, edges = lit_s - (len(bits) - 1) * self._period_s, []
        for step, bright in enumerate(bits):
            edges += self.refresh(first_s + step * self._period_s, bright)
        return lit_s, edges

    def refresh(self, time_s: float, bright: bool) -> list[tuple[float, bool]]:
        settings, random, light = self._settings, self._random, []
        if settings.monitor == "crt":
            light = [(time_s, True), (time_s + _PULSE_S, False)] if bright else []
        elif bright != self._bright:
            light = [(time_s + (not bright) * _SLOW_FALL_S, bright)]
        self._bright, edges = bright, []
        for edge_s, on in light:
            edge_s += random.normal(0, _JITTER_S)
            if random.random() >= settings.missed_edges:
                edges.append((edge_s, on))
                if settings.bounce:
                    edges += [(edge_s + _BOUNCES_S[0], not on), (edge_s + _BOUNCES_S[1], on)]
            if random.random() < settings.spurious_edges:
                edges.append((time_s + random.random() * self._period_s, random.random() < 0.5))
        return [(edge_s, on != settings.inverted) for edge_s, on in edges]
