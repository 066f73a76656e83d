"""Ridge regression for many units, kept up to date by RLS on one shared P matrix."""

import math

import numpy as np

from rigtool.core.arrays import Floats, with_more_rows
from rigtool.core.errors import RigtoolError
from rigtool.mapping.estimation.kernels import rls_update, squared_norm

# The P matrix of a filter with this many weights takes 3.2 GB.
MAX_WEIGHTS = 20_000


class RecursiveRidge:
    """The weights w that minimise |y - X w|² + ridge |w|² for each unit, as rows of X arrive.

    All units see the same X, so they share P = inv(X'X + ridge I).

    Args:
        size: the number of weights of each unit.
        memory_frames: a frame's squared error is weighted by exp(-its age / memory_frames).

    Attributes:
        weights: (units, size).
    """

    def __init__(self, size: int, ridge: float, memory_frames: float = math.inf) -> None:
        if size > MAX_WEIGHTS:
            raise RigtoolError(
                f"A filter of {size:,} weights needs {8e-9 * size**2:,.1f} GB for its P matrix; "
                f"this estimator's limit is {MAX_WEIGHTS:,} weights. "
                "Use fewer lags, fewer features or a smaller grid."
            )
        self.weights = np.zeros((0, size))
        self._ridge = ridge
        self._memory_frames = memory_frames
        self._p = np.zeros((size, size))
        np.fill_diagonal(self._p, 1 / ridge)
        self._loss = np.zeros(0)  # (units,): the minimised sum.
        self._effective_frames = 0.0  # The frames so far, less what has been forgotten.
        # With forgetting: the frames so far, the frame at which each weight's prior was last
        # renewed, and the weight whose prior is next.
        self._frames_seen = 0
        self._renewed_at = np.zeros(size)
        self._next_renewal = 0
        self._cached_noise_and_accuracy: tuple[Floats, Floats] | None = None

    def add_units(self, count: int) -> None:
        """Append `count` units, as if their responses so far had been zero."""
        self.weights = with_more_rows(self.weights, count)
        self._loss = with_more_rows(self._loss, count)
        self._cached_noise_and_accuracy = None

    def update(self, x: Floats, y: Floats) -> None:
        """Learn from (frames, size) rows of the design matrix and (frames, units) responses."""
        frames = len(x)
        keep = 1.0
        if math.isfinite(self._memory_frames):
            keep = math.exp(-frames / self._memory_frames)
            # Each row is scaled by the root of its weight, since its error is squared.
            fade = np.exp(np.arange(1 - frames, 1) / (2 * self._memory_frames))[:, np.newaxis]
            prior_rows = self._renew_prior(frames)
            x = np.concatenate([x * fade, prior_rows])
            y = np.concatenate([y * fade, np.zeros((len(prior_rows), y.shape[1]))])
        self._loss = keep * self._loss + rls_update(self._p, self.weights, x, y, keep)
        self._effective_frames = keep * self._effective_frames + frames
        self._cached_noise_and_accuracy = None

    def standard_error(self, unit: int) -> Floats:
        """Return each weight's posterior standard deviation, sqrt(noise * diag P), as (size,)."""
        noise, _ = self._noise_and_accuracy()
        return np.sqrt(noise[unit] * self._p.diagonal().clip(0))

    def accuracy(self) -> Floats:
        """Return the expected cosine to a true filter that favours no direction, (units,)."""
        _, accuracy = self._noise_and_accuracy()
        return accuracy

    def _renew_prior(self, frames: int) -> Floats:
        """Return extra rows of X that restore the forgotten prior of the next few weights.

        Plain forgetting lets P grow without bound wherever the stimulus has no variance. Every
        weight is renewed once in `memory_frames`, so its prior stays within a factor e of `ridge`.

        Returns:
            (renewed weights, size), to be fitted to responses of zero.
        """
        size = len(self._p)
        self._frames_seen += frames
        count = min(size, math.ceil(size * frames / self._memory_frames))
        renewed = (self._next_renewal + np.arange(count)) % size
        self._next_renewal = (self._next_renewal + count) % size
        forgotten = -np.expm1((self._renewed_at[renewed] - self._frames_seen) / self._memory_frames)
        self._renewed_at[renewed] = self._frames_seen
        rows = np.zeros((count, size))
        rows[np.arange(count), renewed] = np.sqrt(self._ridge * forgotten)
        return rows

    def _noise_and_accuracy(self) -> tuple[Floats, Floats]:
        if self._cached_noise_and_accuracy is None:
            self._cached_noise_and_accuracy = self._estimate_noise_and_accuracy()
        return self._cached_noise_and_accuracy

    def _estimate_noise_and_accuracy(self) -> tuple[Floats, Floats]:
        """Estimate each unit's noise variance and accuracy, by the method of moments.

        Let H = I - ridge P. If the noise has variance `noise`, and the true weights are independent
        with variance `signal`, the expected values are:

            loss     = noise (frames - tr H) + signal ridge tr H
            |w|²     = noise tr(P H) + signal tr(H²)
            w . true = signal tr H

        The first two are solved for `noise` and `signal`. The accuracy is the third, divided by
        |w| and by |true| = sqrt(size * signal).

        Returns:
            The noise variance and the accuracy, each (units,).
        """
        size, ridge = len(self._p), self._ridge
        trace_p = np.trace(self._p)
        trace_pp = squared_norm(self._p)
        trace_h = max(0.0, size - ridge * trace_p)
        trace_ph = max(0.0, trace_p - ridge * trace_pp)
        trace_hh = max(0.0, trace_h - ridge * trace_ph)
        residual_dof = max(1.0, self._effective_frames - trace_h)
        power = np.einsum("uw,uw->u", self.weights, self.weights)
        determinant = residual_dof * trace_hh - ridge * trace_h * trace_ph
        signal = np.zeros_like(power)
        if determinant > 0:
            signal = (residual_dof * power - trace_ph * self._loss) / determinant
            signal = signal.clip(0, power / trace_hh)
        noise = np.maximum(self._loss - signal * ridge * trace_h, 0.01 * self._loss) / residual_dof
        accuracy = trace_h * np.sqrt(signal / np.maximum(size * power, 1e-300))
        return noise, accuracy.clip(0, 1)
