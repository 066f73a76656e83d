"""RLS on one unit's best measured modes, from one refit of its prior to the next."""

import numpy as np
from numba import njit
from numpy.typing import NDArray

from rigtool.core.arrays import Floats
from rigtool.mapping.estimation.adaptive.posterior import Posterior
from rigtool.mapping.estimation.kernels import invert_positive, rls_update

_MOST_MODES = 48
_MOST_MAPS = 24
_CURVES = 5
_SEGMENT_S = 1.3
# Measurements made with an older filter count for this much at each refit.
_FADE = 0.75
_FRAMES, _ERRORS, _SCORES, _INPUTS, _IN_SEGMENT, _REACH = range(6)


class Residuals:
    """What a unit's prediction errors have shown, across refits.

    Attributes:
        curve: (5, 6), the normal equations of its output nonlinearity.
        tallies: sums, indexed by the names above.
    """

    def __init__(self, frame_rate_hz: float) -> None:
        self.segment_frames = _SEGMENT_S * frame_rate_hz
        self.curve = np.zeros((_CURVES, _CURVES + 1))
        self.tallies = np.zeros(6)

    def fade(self) -> None:
        self.curve *= _FADE
        self.tallies[: _INPUTS + 1] *= _FADE

    def dispersion(self) -> float:
        """How much more the errors disturb a filter than independent, even ones would.

        It is the sandwich estimate, from the errors' correlation with the RLS's inputs within
        segments of time, so it covers bursts, slow movies and noise that grows with contrast.
        """
        frames, errors, scores, inputs = self.tallies[:4].tolist()
        if inputs * errors <= 0:
            return 1.0
        trust = frames / (frames + self.segment_frames)
        return max(1.0, scores * frames / (inputs * errors)) ** trust


class ReducedRLS:
    """Starts at a posterior and keeps it up to date. The weaker modes stay as they were.

    Args:
        noise: the variance of a frame's count about its prediction.
        spread: the standard deviation of the linear prediction; 0 leaves the counts as they are.

    Attributes:
        sizes: (courses, maps), the squared length of each mode.
    """

    def __init__(
        self,
        posterior: Posterior,
        precision: Floats,
        residuals: Residuals,
        noise: float,
        spread: float,
    ) -> None:
        self.posterior = posterior
        self._residuals = residuals
        self._noise_sd, self._spread = np.sqrt(noise), spread
        live = np.flatnonzero(posterior.pairs[:, 1] < _MOST_MAPS)[:_MOST_MODES]
        self._pairs = posterior.pairs[live]
        self._courses = posterior.time[self._pairs[:, 0]]
        self._maps = self._pairs[:, 1].copy()
        seed = posterior.lobed + posterior.detail
        self._stack = np.concatenate([seed, posterior.space[: self._maps.max() + 1]])
        precision = precision[np.ix_(live, live)]
        self._p = invert_positive(precision)[0]
        self._first_p = self._p.diagonal().copy()
        self._scales = (precision.diagonal() - 1 + 1e-9) ** -0.5
        self._scales /= np.sqrt(np.mean(self._scales**2 * (precision.diagonal() - 1)) + 1e-200)
        self._moved = np.zeros((1, len(live)))
        self._scores = np.zeros(len(live))
        residuals.tallies[_IN_SEGMENT] = 0
        self.sizes = np.outer(
            *(np.square(b).sum(axis=1) for b in (posterior.time, posterior.space))
        )
        errors = posterior.variance * self.sizes
        self.first_error = float(errors.sum())
        live_errors = errors[tuple(self._pairs.T)]
        self._still_error = max(0.0, self.first_error - float(live_errors.sum()))
        self._error_by_p = live_errors / self._first_p

    def update(self, history: Floats, counts: Floats, quiet: bool, keep: float) -> None:
        """Learn from centred (lags - 1 + frames, points) and (frames,).

        The counts lose, in place, the part of them that the output nonlinearity explains. A unit
        that is `quiet` may be lost, so its errors say nothing of its noise or its nonlinearity.
        """
        x, drive = _inputs(history, self._stack, self._courses, self._maps)
        state = self._residuals
        if self._spread and not quiet:
            predicted = (drive + x @ self._moved[0]) / self._spread
            _straighten(counts, predicted, state.curve, state.tallies)
        tallies = state.tallies.copy() if quiet else state.tallies
        _step(
            self._p, self._moved, x, counts - drive, self._noise_sd, keep,
            self._scales, self._scores, tallies, state.segment_frames,
        )  # fmt: skip

    def weights(self) -> Floats:
        """(lags, points)."""
        return _weights(self._stack, self._courses, self._maps, self._moved[0])

    def error(self) -> float:
        """The expected squared error of all the modes."""
        return self._still_error + float(self._error_by_p @ self._p.diagonal())

    def variance(self) -> Floats:
        """Of each coefficient, (courses, maps)."""
        variance = self.posterior.variance.copy()
        variance[tuple(self._pairs.T)] *= self._p.diagonal() / self._first_p
        return variance.clip(0, 1)


@njit(cache=True)
def _inputs(
    history: Floats, stack: Floats, courses: Floats, maps: NDArray
) -> tuple[Floats, Floats]:
    """The modes' outputs, (frames, modes), and the first filter's. `stack` is it, then the maps."""
    modes, lags = courses.shape
    seen = history @ stack.T
    x, drive = np.zeros((len(history) + 1 - lags, modes)), np.zeros(len(history) + 1 - lags)
    for frame in range(len(x)):
        for lag in range(lags):
            past = seen[frame + lags - 1 - lag]
            drive[frame] += past[lag]
            for mode in range(modes):
                x[frame, mode] += courses[mode, lag] * past[lags + maps[mode]]
    return x, drive


@njit(cache=True)
def _weights(stack: Floats, courses: Floats, maps: NDArray, moved: Floats) -> Floats:
    modes, lags = courses.shape
    mixing = np.zeros((lags, len(stack)))
    for lag in range(lags):
        mixing[lag, lag] = 1.0
        for mode in range(modes):
            mixing[lag, lags + maps[mode]] += moved[mode] * courses[mode, lag]
    return mixing @ stack


@njit(cache=True)
def _step(
    p: Floats,
    moved: Floats,
    x: Floats,
    y: Floats,
    noise_sd: float,
    keep: float,
    scales: Floats,
    scores: Floats,
    tallies: Floats,
    segment_frames: float,
) -> None:
    for frame in range(len(x)):
        error = y[frame] - x[frame] @ moved[0]
        for mode in range(len(scores)):
            scaled = x[frame, mode] * scales[mode]
            tallies[_SCORES] += scaled * error * (2 * scores[mode] + scaled * error)
            tallies[_INPUTS] += scaled * scaled
            scores[mode] += scaled * error
        tallies[_FRAMES] += 1
        tallies[_ERRORS] += error * error
        tallies[_IN_SEGMENT] += 1
        if tallies[_IN_SEGMENT] >= segment_frames:
            tallies[_IN_SEGMENT], scores[:] = 0, 0
    rls_update(p, moved, x / noise_sd, y.reshape(-1, 1) / noise_sd, keep)


@njit(cache=True)
def _straighten(counts: Floats, drive: Floats, curve: Floats, tallies: Floats) -> None:
    """Subtract the curved part of the response to `drive`, as fitted to earlier frames.

    That part is noise to a linear filter, and under a natural stimulus it is bias too.
    """
    moments, cross = curve[:, :_CURVES] + np.eye(_CURVES), curve[:, _CURVES].copy()
    for term in range(2, _CURVES):
        moments[term, term] += 3.0
    bend = invert_positive(moments)[0] @ cross
    bend[:2] -= invert_positive(moments[:2, :2].copy())[0] @ cross[:2]
    reach = tallies[_REACH]
    for frame in range(len(counts)):
        terms = _terms(drive[frame])
        for i in range(_CURVES):
            curve[i, _CURVES] += terms[i] * counts[frame]
            for j in range(_CURVES):
                curve[i, j] += terms[i] * terms[j]
        tallies[_REACH] = max(tallies[_REACH], abs(drive[frame]))
        terms = _terms(min(reach, max(-reach, drive[frame])))  # Never extrapolate.
        for i in range(_CURVES):
            counts[frame] -= bend[i] * terms[i]


@njit(cache=True)
def _terms(drive: float) -> tuple[float, float, float, float, float]:
    """Enough to draw a rectifier, a half square, a square or a soft saturation."""
    return 1.0, drive, abs(drive), drive * drive, drive * abs(drive)
