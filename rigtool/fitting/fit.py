"""Every unit's fitted model: what the Python API returns and `fit --export` writes."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from os import PathLike

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rigtool.core.arrays import Floats, as_frames
from rigtool.core.errors import RigtoolError
from rigtool.core.patch import Patch
from rigtool.fitting.dataset import Dataset
from rigtool.fitting.description import MEASURES
from rigtool.fitting.scoring import SCORES, ValidationRepeats, score_prediction
from rigtool.fitting.split import VALIDATION, split_recording
from rigtool.fitting.unit import UnitFit, UnitModel
from rigtool.mapping.measures.prediction_scores import paired_test
from rigtool.session.header import Header
from rigtool.session.recording import Recording, open_session
from rigtool.settings.fit import FitSettings

_TEST_SCORES = (*SCORES[:5], "amplitude_coherence", "phase_coherence_deg", "repeats")
_FEWEST_TEST_SAMPLES = 40
_RATE_TOLERANCE = 0.02


class Fit:
    """The scores are of models that never saw the validation set. All else is from all the data.

    Attributes:
        unit: (units,) names.
        model: (units,), the name of each one's model; "" if it could not be fitted.
        lag_s: (lags,).
        scores, tuning: names to (units,) values, NaN where there is none.
        remarks: for each unit, why something is missing or doubtful.
    """

    def __init__(
        self, settings: FitSettings, unit: NDArray[np.str_], fits: list[UnitFit], data: Dataset
    ) -> None:
        self._settings, self._fits, self._data = settings, fits, data
        self.unit = unit
        self.model = np.array([fit.result.model if fit.result else "" for fit in fits], dtype=str)
        self.lag_s = np.arange(data.lags) / data.frame_rate_hz
        self.scores = _columns(SCORES, [fit.scores for fit in fits])
        measures = _columns(MEASURES, [fit.measures for fit in fits])
        self.tuning = {data.grid.named(name): values for name, values in measures.items()}
        self.remarks = [fit.remarks for fit in fits]

    @cached_property
    def filters(self) -> NDArray[np.float32]:
        """(units, filters, features, lags, rows, cols), strongest first, then zeros."""
        most = max((len(result.filters.kinds) for _, result in self._results()), default=1)
        features = len(self._data.feature.split("+"))
        shape = (len(self.unit), most, features, self._data.lags, *self._data.frames.shape[1:])
        filters = np.zeros(shape, np.float32)
        for unit, result in self._results():
            weights = result.filters.weights
            filters[unit, : len(weights)] = _on_grid(result, weights).swapaxes(1, 2)
        return filters

    @property
    def filter_kind(self) -> NDArray[np.str_]:
        """(units, filters): "linear", "excitatory", "suppressive" or ""."""
        kinds = np.full(self.filters.shape[:2], "", "U11")
        for unit, result in self._results():
            kinds[unit, : len(result.filters.kinds)] = result.filters.kinds
        return kinds

    @property
    def rf(self) -> Floats:
        """(units, lags, rows, cols): the strongest filter, for the first feature."""
        return self.filters[:, 0, 0].astype(np.float64)

    @property
    def rf_se(self) -> Floats:
        """Its jackknife standard error; NaN for a model that has none."""
        errors = np.full(self.filters[:, 0, 0].shape, np.nan)
        for unit, result in self._results():
            if result.filters.error is not None:
                errors[unit] = _on_grid(result, result.filters.error)[:, 0]
        return errors

    def predict(self, stimulus: ArrayLike) -> Floats:
        """Spikes in each frame, as (frames, units), with grey before the first frame.

        `stimulus` is (frames, rows, cols) or (frames, bars), in contrast, on the session's grid.
        """
        frames, lead = check_stimulus(stimulus, self._data.frames.shape[1:]), self._data.lags - 1
        frames = np.concatenate([np.zeros((lead, *frames.shape[1:]), np.float32), frames])
        split = self._data.split
        predicted = np.tile(
            [fit.spikes / len(split.sample) for fit in self._fits], (len(frames) - lead, 1)
        )
        for unit, result in self._results():
            predicted[:, unit] = result.predict(frames, np.arange(lead, len(frames)))
        return predicted

    def compare(self, other: "Fit") -> dict[str, Floats]:
        """A paired test on the validation set: how much higher this fit's r is than the other's.

        Returns "difference", "se" and a two-sided "p", each (units,).
        """
        ours, theirs = self._data.split, other._data.split
        if not np.array_equal(self.unit, other.unit) or not np.array_equal(ours.key, theirs.key):
            raise RigtoolError("Compare two fits of one session, with the same units and lags.")
        rows = [
            dict(
                zip(
                    ("difference", "se", "p"),
                    paired_test(a.predicted, b.predicted, a.observed),
                    strict=True,
                )
            )
            if a.predicted is not None and b.predicted is not None and a.observed is not None
            else {}
            for a, b in zip(self._fits, other._fits, strict=True)
        ]
        return _columns(("difference", "se", "p"), rows)

    def test(self, session: Recording | str | PathLike[str]) -> dict[str, Floats]:
        """Scores on another session's validation set, for the units of the same name.

        Frames that the models learned from are left out. Another grid is resampled to theirs.
        """
        other, data = (
            session if isinstance(session, Recording) else open_session(session),
            self._data,
        )
        frames, names = self._on_our_grid(other), other.unit.tolist()
        if not set(names) & set(self.unit.tolist()):
            raise RigtoolError("The two sessions have no unit's name in common.")
        split = split_recording(other.stimulus, other.follows, data.lags, other.role)
        learned = data.split.key[data.split.role != VALIDATION]
        chosen = (split.role == VALIDATION) & ~np.isin(split.key, learned)
        if chosen.sum() < _FEWEST_TEST_SAMPLES:
            raise RigtoolError(
                "The other session's validation frames were all used to fit these models. "
                "Test on another stimulus, or on one with another seed."
            )
        rows: list[dict[str, float]] = [{} for _ in self.unit]
        for unit, result in self._results():
            if self.unit[unit] in names:
                counts = other.counts[:, names.index(self.unit[unit])]
                predicted = result.predict(frames, split.at[chosen], tested=True)
                trials, observed = (
                    ValidationRepeats(*split.trials(counts, chosen)),
                    split.mean(counts)[chosen],
                )
                rows[unit] = score_prediction(predicted, observed, trials, data.frame_rate_hz)
        return _columns(_TEST_SCORES, rows)

    def _on_our_grid(self, other: Recording) -> NDArray:
        ours, theirs = self._data.grid, Header.model_validate(other.header).geometry.grid
        if abs(other.frame_rate_hz / self._data.frame_rate_hz - 1) > _RATE_TOLERANCE:
            raise RigtoolError(
                f"The models were fitted at {self._data.frame_rate_hz:.4g} frames a second, and "
                f"the other session has {other.frame_rate_hz:.4g}. Their lags would not agree."
            )
        if ours.unit == theirs.unit == "deg":
            return ours.resampler(theirs)(other.stimulus)
        return check_stimulus(other.stimulus, (ours.rows, ours.cols))

    def _results(self) -> Iterator[tuple[int, UnitModel]]:
        return ((unit, fit.result) for unit, fit in enumerate(self._fits) if fit.result)


def fit_internals(fit: Fit) -> tuple[FitSettings, list[UnitFit], Dataset]:
    """What rigtool's own reports need of a fit, beyond its public face."""
    return fit._settings, fit._fits, fit._data


def check_stimulus(stimulus: ArrayLike, grid: tuple[int, ...]) -> NDArray[np.float32]:
    frames = as_frames(np.asarray(stimulus))
    if frames.shape[1:] != grid:
        raise RigtoolError(
            f"The stimulus has shape {frames.shape}, but the session's frames are {grid}. "
            f"Give (frames, {grid[0]}, {grid[1]}), with time first."
        )
    if frames.dtype.kind not in "biuf" or not np.isfinite(frames).all():
        raise RigtoolError("The stimulus holds values that are not finite numbers.")
    return frames.astype(np.float32, copy=False)


def _on_grid(result: UnitModel, weights: Floats) -> Floats:
    return result.space.on_grid(Patch(weights, result.space.box[0], result.space.box[2]))


def _columns(names: Iterable[str], rows: list[dict[str, float]]) -> dict[str, Floats]:
    return {name: np.array([row.get(name, np.nan) for row in rows], float) for name in names}
