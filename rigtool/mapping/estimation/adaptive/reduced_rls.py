"""RLS on one unit's best measured modes, from one refit of its prior to the next."""

import numpy as np
from numba import njit
from numpy.typing import NDArray

from rigtool.core.arrays import Floats
from rigtool.mapping.estimation.adaptive.nonlinearity import TERM_COUNT, subtract_nonlinearity
from rigtool.mapping.estimation.adaptive.posterior import Posterior
from rigtool.mapping.estimation.kernels import invert_positive, rls_update

# The RLS updates so many modes at most, chosen among those of the first _MAX_MAPS maps.
_MAX_MODES = 48
_MAX_MAPS = 24
# The dispersion allows for errors that are correlated within segments of this length.
_SEGMENT_S = 1.3
# A dispersion that was read off a large grid counts for this many segments.
_PRESUMED_SEGMENTS = 8
# At each refit, what was measured with older filters keeps this share of its weight.
_KEEP_AT_REFIT = 0.75
# The entries of `ResidualStats.sums`.
_FRAMES, _SQUARED_ERRORS, _SQUARED_SCORES, _SQUARED_INPUTS, _FRAMES_IN_SEGMENT = range(5)


class ResidualStats:
    """What a unit's prediction errors have shown of its noise and nonlinearity, across refits.

    Attributes:
        segment_frames: the length of a segment.
        sums: (5,), what `dispersion` needs, indexed by the names above.
        normal_equations, max_drive: the state of `subtract_nonlinearity`.
    """

    def __init__(self, frame_rate_hz: float) -> None:
        self.segment_frames = _SEGMENT_S * frame_rate_hz
        self.sums = np.zeros(5)
        self.normal_equations = np.zeros((TERM_COUNT, TERM_COUNT + 1))
        self.max_drive = 0.0
        self._presumed, self._presumed_frames = 1.0, self.segment_frames

    def presume(self, dispersion: float) -> None:
        """Start from a dispersion that was measured in another way, and not from 1."""
        self._presumed = max(1.0, dispersion)
        self._presumed_frames = _PRESUMED_SEGMENTS * self.segment_frames

    def fade(self) -> None:
        """Lower the weight of all that has been measured so far."""
        self.normal_equations *= _KEEP_AT_REFIT
        self.sums[:_FRAMES_IN_SEGMENT] *= _KEEP_AT_REFIT

    def dispersion(self) -> float:
        """Return how many times more variance the errors give a filter than independent ones would.

        This is the sandwich estimate over the usual one, so it covers bursts, slow movies and noise
        that grows with contrast. With the errors e, and the RLS's inputs z scaled to equal power:

            score[segment, mode] = the sum over the segment's frames of z[t, mode] * e[t]
            ratio = frames * sum(score**2) / (sum(z**2) * sum(e**2))
            share = frames / (frames + presumed_frames)
            dispersion = max(1, ratio) ** share * presumed ** (1 - share)

        Unless `presume` was called, the presumed value is 1, and counts for one segment.
        """
        frames, errors, scores, inputs = self.sums[:_FRAMES_IN_SEGMENT].tolist()
        if inputs * errors <= 0:
            return self._presumed
        share = frames / (frames + self._presumed_frames)
        return max(1.0, scores * frames / (inputs * errors)) ** share * self._presumed ** (
            1 - share
        )


class ReducedRLS:
    """Starts at a posterior, and keeps the coefficients of its best measured modes up to date.

    The weaker modes and the detail stay as they were. With the updated modes as the rows of F, and
    the posterior mean w0, the filter is w = w0 + F.T @ change. At first `change` is 0 and inv(P) is
    those modes' block of `precision`. Each block of frames then gives, with Z = X @ F.T:

        inv(P) = keep * inv(P) + Z.T @ Z / noise
        change += P @ Z.T @ (y - X @ w) / noise

    Args:
        precision: (modes, modes), between the modes in `posterior.pairs`.
        residuals: where the prediction errors are summed.
        noise: the variance of a frame's count about its prediction.
        drive_sd: the standard deviation of the linear prediction. With 0, no nonlinearity is
            fitted and the counts are left as they are.

    Attributes:
        posterior: where it started.
        initial_error: what `error` was then.
    """

    def __init__(
        self,
        posterior: Posterior,
        precision: Floats,
        residuals: ResidualStats,
        noise: float,
        drive_sd: float,
    ) -> None:
        self.posterior = posterior
        self._residuals = residuals
        self._noise_sd = np.sqrt(noise)
        self._drive_sd = drive_sd

        updated = np.flatnonzero(posterior.pairs[:, 1] < _MAX_MAPS)[:_MAX_MODES]
        self._pairs = posterior.pairs[updated]
        self._courses = posterior.time[self._pairs[:, 0]]
        self._map_index = self._pairs[:, 1].copy()
        # Stacked, so that one product projects a frame on every lag of w0 and on every map.
        self._w0_and_maps = np.concatenate(
            [posterior.lobed + posterior.detail, posterior.space[: self._map_index.max() + 1]]
        )
        precision = precision[np.ix_(updated, updated)]
        self._p = invert_positive(precision)[0]
        self._initial_p = self._p.diagonal().copy()
        self._change = np.zeros((1, len(updated)))

        # For the dispersion, the inputs are scaled to equal power, and a new segment begins.
        gains = precision.diagonal() - 1
        self._input_scales = (gains + 1e-9) ** -0.5
        self._input_scales /= np.sqrt(np.mean(self._input_scales**2 * gains) + 1e-200)
        self._segment_scores = np.zeros(len(updated))
        residuals.sums[_FRAMES_IN_SEGMENT] = 0

        squared_lengths = np.outer(
            np.square(posterior.time).sum(axis=1), np.square(posterior.space).sum(axis=1)
        )
        errors = posterior.variance * squared_lengths
        updated_errors = errors[tuple(self._pairs.T)]
        self.initial_error = float(errors.sum())
        self._fixed_error = max(0.0, self.initial_error - float(updated_errors.sum()))
        self._error_per_p = updated_errors / self._initial_p

    def update(self, history: Floats, counts: Floats, quiet: bool, keep: float) -> None:
        """Learn from a block of frames.

        Args:
            history: (lags - 1 + frames, points), centred.
            counts: (frames,), centred. They lose the curved part of the nonlinearity, in place.
            quiet: the unit may be lost, so its errors say nothing of its noise or nonlinearity.
            keep: the weight left to everything before this block; 1 forgets nothing.
        """
        residuals = self._residuals
        inputs, w0_output = _project(history, self._w0_and_maps, self._courses, self._map_index)
        if self._drive_sd and not quiet:
            drive = (w0_output + inputs @ self._change[0]) / self._drive_sd
            residuals.max_drive = subtract_nonlinearity(
                counts, drive, residuals.normal_equations, residuals.max_drive
            )
        sums = residuals.sums.copy() if quiet else residuals.sums
        _step(
            self._p, self._change, inputs, counts - w0_output, self._noise_sd, keep,
            self._input_scales, self._segment_scores, sums, residuals.segment_frames,
        )  # fmt: skip

    def weights(self) -> Floats:
        """Return the present filter, (lags, points)."""
        return _weights(self._w0_and_maps, self._courses, self._map_index, self._change[0])

    def error(self) -> float:
        """Return the filter's expected squared error, without that of the detail.

        It is the sum, over all modes, of the coefficient's variance times the mode's squared
        length. Covariances between coefficients are left out.
        """
        return self._fixed_error + float(self._error_per_p @ self._p.diagonal())

    def variance(self) -> Floats:
        """Return each coefficient's variance, (courses, maps): the refit's, shrunk as P has."""
        variance = self.posterior.variance.copy()
        variance[tuple(self._pairs.T)] *= self._p.diagonal() / self._initial_p
        return variance.clip(0, 1)


@njit(cache=True)
def _project(
    history: Floats, w0_and_maps: Floats, courses: Floats, map_index: NDArray
) -> tuple[Floats, Floats]:
    """Return the modes' outputs X @ F.T, (frames, modes), and X @ w0, (frames,).

    Args:
        history: (lags - 1 + frames, points).
        w0_and_maps: (lags + maps, points).
        courses: (modes, lags), each mode's time course.
        map_index: (modes,), each mode's map.
    """
    modes, lags = courses.shape
    frames = len(history) + 1 - lags
    projected = history @ w0_and_maps.T
    inputs, w0_output = np.zeros((frames, modes)), np.zeros(frames)
    for frame in range(frames):
        for lag in range(lags):
            past = projected[frame + lags - 1 - lag]
            w0_output[frame] += past[lag]
            for mode in range(modes):
                inputs[frame, mode] += courses[mode, lag] * past[lags + map_index[mode]]
    return inputs, w0_output


@njit(cache=True)
def _weights(w0_and_maps: Floats, courses: Floats, map_index: NDArray, change: Floats) -> Floats:
    """Return w0 + F.T @ change, (lags, points). The other arguments are those of `_project`."""
    modes, lags = courses.shape
    mixing = np.zeros((lags, len(w0_and_maps)))
    for lag in range(lags):
        mixing[lag, lag] = 1.0
        for mode in range(modes):
            mixing[lag, lags + map_index[mode]] += change[mode] * courses[mode, lag]
    return mixing @ w0_and_maps


@njit(cache=True)
def _step(
    p: Floats,
    change: Floats,
    inputs: Floats,
    targets: Floats,
    noise_sd: float,
    keep: float,
    input_scales: Floats,
    segment_scores: Floats,
    sums: Floats,
    segment_frames: float,
) -> None:
    """Add a block's prediction errors to `sums`, then update `p` and `change`, all in place.

    Args:
        p: (modes, modes).
        change: (1, modes).
        inputs: (frames, modes).
        targets: (frames,), y - X @ w0.
        input_scales: (modes,).
        segment_scores: (modes,), each mode's score in the present segment so far.
        sums: see `ResidualStats`.
    """
    for frame in range(len(inputs)):
        error = targets[frame] - inputs[frame] @ change[0]
        for mode in range(len(segment_scores)):
            scaled = inputs[frame, mode] * input_scales[mode]
            # This is (score + scaled * error)**2 - score**2, so an unfinished segment counts too.
            sums[_SQUARED_SCORES] += scaled * error * (2 * segment_scores[mode] + scaled * error)
            sums[_SQUARED_INPUTS] += scaled * scaled
            segment_scores[mode] += scaled * error
        sums[_FRAMES] += 1
        sums[_SQUARED_ERRORS] += error * error
        sums[_FRAMES_IN_SEGMENT] += 1
        if sums[_FRAMES_IN_SEGMENT] >= segment_frames:
            sums[_FRAMES_IN_SEGMENT] = 0
            segment_scores[:] = 0
    rls_update(p, change, inputs / noise_sd, targets.reshape(-1, 1) / noise_sd, keep)
