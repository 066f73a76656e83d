"""Ridge regression for many units, kept up to date by RLS on one shared P matrix."""

import math

import numpy as np

from rigtool.core.arrays import Floats, with_more_rows
from rigtool.core.errors import RigtoolError
from rigtool.mapping.estimation.kernels import rls_update, squared_norm

MOST_WEIGHTS = 20_000


class RecursiveRidge:
    """Minimises |y - X w|² + ridge |w|² for each unit.

    Attributes:
        weights: (units, size).
    """

    def __init__(self, size: int, ridge: float, memory_frames: float = math.inf) -> None:
        if size > MOST_WEIGHTS:
            raise RigtoolError(
                f"A filter of {size:,} weights needs {8e-9 * size**2:,.1f} GB for its P matrix; "
                f"this estimator's limit is {MOST_WEIGHTS:,} weights. "
                "Use fewer lags, fewer features or a smaller grid."
            )
        self.weights = np.zeros((0, size))
        self._ridge = ridge
        self._memory_frames = memory_frames
        self._p = np.zeros((size, size))
        np.fill_diagonal(self._p, 1 / ridge)
        self._loss = np.zeros(0)
        self._frames = 0.0
        self._age = 0
        self._renewed_at = np.zeros(size)
        self._next_renewal = 0
        self._moments: tuple[Floats, Floats] | None = None

    def add_units(self, count: int) -> None:
        self.weights = with_more_rows(self.weights, count)
        self._loss = with_more_rows(self._loss, count)
        self._moments = None

    def update(self, x: Floats, y: Floats) -> None:
        """Learn from (frames, size) and (frames, units)."""
        frames, keep = len(x), 1.0
        if math.isfinite(self._memory_frames):
            keep = math.exp(-frames / self._memory_frames)
            fade = np.exp(np.arange(1 - frames, 1) / (2 * self._memory_frames))[:, np.newaxis]
            prior = self._renew_prior(frames)
            x = np.concatenate([x * fade, prior])
            y = np.concatenate([y * fade, np.zeros((len(prior), y.shape[1]))])
        self._loss = keep * self._loss + rls_update(self._p, self.weights, x, y, keep)
        self._frames = keep * self._frames + frames
        self._moments = None

    def standard_error(self, unit: int) -> Floats:
        """The posterior standard deviation of each weight, (size,)."""
        return np.sqrt(self._noise_and_accuracy()[0][unit] * self._p.diagonal().clip(0))

    def accuracy(self) -> Floats:
        """The expected cosine to a true filter that favours no direction, (units,)."""
        return self._noise_and_accuracy()[1]

    def _renew_prior(self, frames: int) -> Floats:
        """Rows that give back, to a few weights in turn, the prior that they have forgotten.

        Plain forgetting lets P grow without bound wherever the stimulus has no variance. Every
        weight's turn comes within the memory, so its prior stays within a factor e of `ridge`.
        """
        size = len(self._p)
        self._age += frames
        count = min(size, math.ceil(size * frames / self._memory_frames))
        chosen = (self._next_renewal + np.arange(count)) % size
        self._next_renewal = (self._next_renewal + count) % size
        forgotten = -np.expm1((self._renewed_at[chosen] - self._age) / self._memory_frames)
        self._renewed_at[chosen] = self._age
        rows = np.zeros((count, size))
        rows[np.arange(count), chosen] = np.sqrt(self._ridge * forgotten)
        return rows

    def _noise_and_accuracy(self) -> tuple[Floats, Floats]:
        """Match the loss and |w|² to their expectations, for the noise and the filter's size.

        With H = I - ridge P, noise variance s and true weights of variance t:
            E loss = s (frames - tr H) + t ridge tr H
            E |w|² = s tr(P H) + t tr(H²)
            E w.true = t tr H
        """
        if self._moments is None:
            size, ridge = len(self._p), self._ridge
            tr_p, tr_pp = np.trace(self._p), squared_norm(self._p)
            tr_h, tr_ph = max(0.0, size - ridge * tr_p), max(0.0, tr_p - ridge * tr_pp)
            tr_hh = max(0.0, tr_h - ridge * tr_ph)
            spare = max(1.0, self._frames - tr_h)
            power = np.einsum("uw,uw->u", self.weights, self.weights)
            determinant = spare * tr_hh - ridge * tr_h * tr_ph
            signal = np.zeros_like(power)
            if determinant > 0:
                signal = (spare * power - tr_ph * self._loss) / determinant
                signal = signal.clip(0, power / tr_hh)
            noise = np.maximum(self._loss - signal * ridge * tr_h, 0.01 * self._loss) / spare
            accuracy = tr_h * np.sqrt(signal / np.maximum(size * power, 1e-300))
            self._moments = noise, accuracy.clip(0, 1)
        return self._moments
