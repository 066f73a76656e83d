"""Every unit's fitted model: what the Python API returns and `fit --export` writes."""

from collections.abc import Iterable, Iterator
from functools import cached_property
from os import PathLike

import numpy as np
from numpy.typing import ArrayLike, NDArray

from rigtool.core.arrays import Floats, as_frames
from rigtool.core.errors import RigtoolError, TooLittleData
from rigtool.core.patch import Patch
from rigtool.fitting.dataset import Dataset
from rigtool.fitting.description import MEASURES, spatial_envelope
from rigtool.fitting.late_units import Mask, usable_frames
from rigtool.fitting.scoring import SCORES, ValidationRepeats, score_prediction
from rigtool.fitting.split import VALIDATION, Split, label_frames
from rigtool.fitting.unit import UnitFit, UnitModel
from rigtool.mapping.measures.prediction_scores import paired_test
from rigtool.session.header import Header
from rigtool.session.recording import Recording, open_session
from rigtool.settings.fit import FitSettings

_TEST_SCORES = (
    "r",
    "r_se",
    "p",
    "vaf",
    "vaf_valmax",
    "amplitude_coherence",
    "phase_coherence_deg",
    "repeats",
)
_COMPARISON_SCORES = ("difference", "se", "p")
_MIN_TEST_SAMPLES = 40
_FRAME_RATE_TOLERANCE = 0.02  # A test session's frame rate may differ by this share.


class Fit:
    """The fitted models of a session's units, as `fit_session` returns them.

    The scores are of models that never saw the validation set. The filters, the tuning and the
    predictions are from fitting again to all the data. docs/fitting.md defines each name.

    Attributes:
        unit: (units,) names.
        model: (units,), the name of each one's model; "" if it could not be fitted.
        lag_s: (lags,). Lag k weights the frame shown k frames before the one with the spike.
        scores, tuning: names to (units,) values, NaN where there is none.
        remarks: for each unit, why something is missing or doubtful.

    Examples:
        A cell that fires one frame after the third of six bars is bright:

        >>> import numpy as np
        >>> import rigtool
        >>> random = np.random.default_rng(0)
        >>> stimulus = random.choice([-1.0, 1.0], (2000, 6))
        >>> counts = random.poisson(1 + np.roll(stimulus[:, 2], 1))
        >>> _ = rigtool.create_session("demo", stimulus, counts=counts, frame_rate_hz=60)
        >>> fit = rigtool.fit_session("demo", "rdsta", lags=3)
        >>> fit.rf.shape
        (1, 3, 1, 6)
        >>> np.argwhere(fit.rf[0] == fit.rf[0].max()).tolist()  # Lag, row and column.
        [[1, 0, 2]]

        Predict its response to a flash of that bar in frame 4:

        >>> flash = np.zeros((10, 6))
        >>> flash[4, 2] = 1.0
        >>> int(fit.predict(flash)[:, 0].argmax())
        5

        Compare it with another model:

        >>> list(fit.compare(rigtool.fit_session("demo", "sta", lags=3)))
        ['difference', 'se', 'p']
    """

    def __init__(
        self,
        settings: FitSettings,
        unit: NDArray[np.str_],
        fits: list[UnitFit],
        masks: list[Mask],
        data: Dataset,
    ) -> None:
        self._settings = settings
        self._fits = fits
        self._masks = masks
        self._data = data
        self.unit = unit
        self.model = np.array([fit.result.model if fit.result else "" for fit in fits], dtype=str)
        self.lag_s = np.arange(data.lags) / data.frame_rate_hz
        self.scores = _columns(SCORES, [fit.scores for fit in fits])
        measures = _columns(MEASURES, [fit.measures for fit in fits])
        self.tuning = {data.grid.measure_name(name): values for name, values in measures.items()}
        self.remarks = [fit.remarks for fit in fits]

    @cached_property
    def filters(self) -> NDArray[np.float32]:
        """Each unit's filters, as (units, filters, features, lags, rows, cols).

        The strongest comes first, and a unit that has fewer than the others is padded with zeros.
        """
        max_filters = max((len(model.filters.kinds) for _, model in self._models()), default=1)
        features = len(self._data.feature.split("+"))
        grid_shape = self._data.frames.shape[1:]
        shape = (len(self.unit), max_filters, features, self._data.lags, *grid_shape)
        filters = np.zeros(shape, np.float32)
        for unit, model in self._models():
            weights = model.filters.weights
            filters[unit, : len(weights)] = _on_grid(model, weights).swapaxes(1, 2)
        return filters

    @property
    def filter_kind(self) -> NDArray[np.str_]:
        """Each filter's kind, as (units, filters): "linear", "excitatory", "suppressive" or "".

        The energy model has "linear" and "energy", and then its subfields, "on" and "off".
        """
        kinds = np.full(self.filters.shape[:2], "", "U11")
        for unit, model in self._models():
            kinds[unit, : len(model.filters.kinds)] = model.filters.kinds
        return kinds

    @property
    def rf(self) -> Floats:
        """Each unit's strongest filter, for the first feature, as (units, lags, rows, cols)."""
        return self.filters[:, 0, 0].astype(np.float64)

    @property
    def rf_se(self) -> Floats:
        """The jackknife standard error of `rf`, in its shape; NaN for a model that has none."""
        errors = np.full(self.filters[:, 0, 0].shape, np.nan)
        for unit, model in self._models():
            if model.filters.error is not None:
                errors[unit] = _on_grid(model, model.filters.error)[:, 0]
        return errors

    @property
    def envelope(self) -> Floats:
        """Where each unit responds, whatever the sign or the lag, as (units, rows, cols).

        Its peak is 1. It is zero for a unit that has no model, or has one of Fourier power alone.
        """
        grid_shape = self._data.frames.shape[1:]
        envelopes = np.zeros((len(self.unit), *grid_shape))
        for unit, model in self._models():
            envelopes[unit] = spatial_envelope(model.filters, model.space).on_grid(*grid_shape)
        return envelopes

    def predict(self, stimulus: ArrayLike) -> Floats:
        """Predict the spikes in each frame of a stimulus, with grey before its first frame.

        Args:
            stimulus: (frames, rows, cols) or (frames, bars), in contrast, on the session's grid.

        Returns:
            (frames, units). A unit with no model is given its mean rate over the frames where its
            count is known, or NaN if there are none.
        """
        frames = check_stimulus(stimulus, self._data.frames.shape[1:])
        grey = np.zeros((self._data.lags - 1, *frames.shape[1:]), np.float32)
        padded = np.concatenate([grey, frames])
        mean_rates = [
            fit.spikes / np.count_nonzero(mask) if mask.any() else np.nan
            for fit, mask in zip(self._fits, self._masks, strict=True)
        ]
        predicted = np.tile(mean_rates, (len(frames), 1))
        for unit, model in self._models():
            predicted[:, unit] = model.predict(padded, np.arange(len(grey), len(padded)))
        return predicted

    def compare(self, other: "Fit") -> dict[str, Floats]:
        """Test whether this fit predicts the validation set better than another of the session.

        Returns:
            "difference", this fit's r less the other's; its standard error "se", by a paired
            jackknife; and a two-sided "p". Each is (units,), and NaN where a model is missing,
            or where the two fits scored a late unit on different frames.
        """
        same_samples = np.array_equal(self._data.split.key, other._data.split.key)
        if not same_samples or not np.array_equal(self.unit, other.unit):
            raise RigtoolError("Compare two fits of one session, with the same units and lags.")
        rows: list[dict[str, float]] = [{} for _ in self.unit]
        for unit, (first, second) in enumerate(zip(self._fits, other._fits, strict=True)):
            if first.predicted is None or second.predicted is None or first.observed is None:
                continue
            usable = usable_frames(self._masks[unit])
            if not np.array_equal(usable, usable_frames(other._masks[unit])):
                continue
            values = paired_test(first.predicted, second.predicted, first.observed)
            rows[unit] = dict(zip(_COMPARISON_SCORES, values, strict=True))
        return _columns(_COMPARISON_SCORES, rows)

    def test(self, session: Recording | str | PathLike[str]) -> dict[str, Floats]:
        """Score the models on another session's validation set, for the units of the same name.

        Frames that a model learned from are left out, as are those where the unit's count is
        unknown. Another grid is resampled to the models' own.

        Returns:
            Those of `scores` that need only a prediction. Each is (units,), and NaN for a unit that
            has no model, is not in the other session, or has too few frames left there.
        """
        other = session if isinstance(session, Recording) else open_session(session)
        frames = self._frames_on_fitted_grid(other)
        other_names = other.unit.tolist()
        if not set(other_names) & set(self.unit.tolist()):
            raise RigtoolError("The two sessions have no unit's name in common.")
        labels = label_frames(other.stimulus, other.follows, self._data.lags, other.role)
        whole_split = labels.split()
        if _unseen_samples(whole_split, self._data.split).sum() < _MIN_TEST_SAMPLES:
            raise RigtoolError(
                "The other session's validation frames were all used to fit these models. "
                "Test on another stimulus, or on one with another seed."
            )
        rows: list[dict[str, float]] = [{} for _ in self.unit]
        for unit, model in self._models():
            if self.unit[unit] not in other_names:
                continue
            column = other_names.index(self.unit[unit])
            counts, mask = other.counts[:, column], other.mask[:, column]
            try:
                split = whole_split if mask.all() else labels.split(usable_frames(mask))
            except TooLittleData:
                continue
            unseen = _unseen_samples(split, self._data.for_unit(self._masks[unit]).split)
            if unseen.sum() < _MIN_TEST_SAMPLES:
                continue
            predicted = model.predict(frames, split.frame_index[unseen], tested=True)
            observed = split.mean_counts(counts)[unseen]
            repeats = ValidationRepeats(*split.repeat_counts(counts, unseen))
            rows[unit] = score_prediction(predicted, observed, repeats, self._data.frame_rate_hz)
        return _columns(_TEST_SCORES, rows)

    def _frames_on_fitted_grid(self, other: Recording) -> NDArray:
        """Return another session's stimulus, resampled if both grids' sizes are known."""
        grid = self._data.grid
        other_grid = Header.model_validate(other.header).geometry.grid
        if abs(other.frame_rate_hz / self._data.frame_rate_hz - 1) > _FRAME_RATE_TOLERANCE:
            raise RigtoolError(
                f"The models were fitted at {self._data.frame_rate_hz:.4g} frames a second, and "
                f"the other session has {other.frame_rate_hz:.4g}. Their lags would not agree."
            )
        if grid.unit == other_grid.unit == "deg":
            return grid.resampler(other_grid)(other.stimulus)
        return check_stimulus(other.stimulus, (grid.rows, grid.cols))

    def _models(self) -> Iterator[tuple[int, UnitModel]]:
        """Yield the index and the model of each unit that has one."""
        return ((unit, fit.result) for unit, fit in enumerate(self._fits) if fit.result)


def fit_internals(fit: Fit) -> tuple[FitSettings, list[UnitFit], Dataset]:
    """Return the private parts of a fit that rigtool's own summaries and reports need."""
    return fit._settings, fit._fits, fit._data


def check_stimulus(stimulus: ArrayLike, grid: tuple[int, ...]) -> NDArray[np.float32]:
    """Return a stimulus as (frames, rows, cols), once it is found finite and of shape `grid`."""
    frames = as_frames(np.asarray(stimulus))
    if frames.shape[1:] != grid:
        raise RigtoolError(
            f"The stimulus has shape {frames.shape}, but the session's frames are {grid}. "
            f"Give (frames, {grid[0]}, {grid[1]}), with time first."
        )
    if frames.dtype.kind not in "biuf" or not np.isfinite(frames).all():
        raise RigtoolError("The stimulus holds values that are not finite numbers.")
    return frames.astype(np.float32, copy=False)


def _unseen_samples(test_split: Split, fitted_split: Split) -> NDArray[np.bool_]:
    """Mark the validation samples of `test_split` that a model did not learn from."""
    learned = fitted_split.key[fitted_split.role != VALIDATION]
    return (test_split.role == VALIDATION) & ~np.isin(test_split.key, learned)


def _on_grid(model: UnitModel, weights: Floats) -> Floats:
    top, _, left, _ = model.space.box
    return model.space.on_grid(Patch(weights, top, left))


def _columns(names: Iterable[str], rows: list[dict[str, float]]) -> dict[str, Floats]:
    """Turn a dictionary for each unit into a (units,) array for each name, NaN where missing."""
    return {name: np.array([row.get(name, np.nan) for row in rows], float) for name in names}
