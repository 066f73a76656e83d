"""The `energy` estimator: recent features, and a fit for each unit that has been located."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rigtool.core.arrays import Floats
from rigtool.core.patch import Patch
from rigtool.mapping.estimation.adaptive.repeats import RepeatNoise
from rigtool.mapping.estimation.base import FilterLayout, Learner
from rigtool.mapping.estimation.energy.maps import ModeMaps, grating_response, mode_maps, parts
from rigtool.mapping.estimation.energy.modes import LINEAR, TUNING, Modes, modes_for
from rigtool.mapping.estimation.energy.unit import EnergyFit
from rigtool.mapping.estimation.location.locator import Locator
from rigtool.mapping.estimation.location.moments import HighPass, mean_frames
from rigtool.mapping.estimation.location.scan import Location

MAP_NAMES = ["ON + OFF", "ON", "OFF"]
"""What the features axis of the estimator's `field` holds."""

# A newly located unit catches up from the most recent frames, within these limits.
_MAX_KEPT_BYTES = 160 << 20
_MAX_KEPT_FRAMES = 8192
_MIN_FRAMES = 30
_GROWTH = 0.25  # A unit's prior is learned again when its frames have grown by this share.
# Its modes are chosen again if its location moves by this many sizes, changes size by this factor,
# or its time course falls to this cosine with the old one.
_MAX_SHIFT, _MAX_RESIZE, _MIN_COURSE_COSINE = 0.5, 1.45, 0.9
_STARTS_PER_S = 12.0  # So that hundreds of units, located at once, do not stall the engine.


@dataclass
class _Unit:
    """One located unit's model.

    Attributes:
        location: what its modes were chosen for.
        envelope_gram: (modes, modes), the inner products of the scaled modes' second-order filters.
        new_frames: how many it has had since its prior was learned.
        accuracy: kept from when it was last asked for; None once the fit has changed.
    """

    location: Location
    fit: EnergyFit
    maps: ModeMaps
    envelope_gram: Floats
    new_frames: int = 0
    accuracy: float | None = None


class EnergyPredictor:
    """Every unit's energy model as it stood at one time.

    Args:
        features_of: gives the bank's (frames, features) of a history.
    """

    def __init__(
        self,
        features_of: Callable[[Floats], NDArray],
        lags: int,
        units: list[tuple[Modes, Floats] | None],
    ) -> None:
        self._features_of = features_of
        self._lags = lags
        self._units = units

    def predict(self, history: Floats) -> Floats:
        """Return (frames, units) from (lags - 1 + frames, 1, rows, cols), up to an offset."""
        predicted = np.zeros((len(history) + 1 - self._lags, len(self._units)))
        if any(self._units):
            features = self._features_of(history)
            for index, unit in enumerate(self._units):
                if unit:
                    modes, weights = unit
                    design = modes.design(features.take(modes.columns, axis=1))
                    predicted[:, index] = design @ weights
        return predicted


class EnergyEstimator(Learner):
    """Fits rectified ON and OFF, and oriented energy at three sizes, around each located field.

    The locator says where each unit's field is, how large, and when it responds. The regression is
    on the unit's own spikes alone. It is given frames of luminance.
    """

    def __init__(
        self, layout: FilterLayout, locator: Locator, forgetting_s: float = math.inf
    ) -> None:
        self._layout = layout
        self._locator = locator
        self._bank = locator.bank
        self._memory_frames = max(64.0, forgetting_s * layout.frame_rate_hz)
        time_constant = mean_frames(layout.lags, layout.frame_rate_hz)
        self._x_high_pass = HighPass(self._bank.features, time_constant)
        self._y_high_pass = HighPass(0, time_constant)
        self._repeats = RepeatNoise(layout)
        capacity = min(_MAX_KEPT_FRAMES, _MAX_KEPT_BYTES // (4 * self._bank.features))
        capacity = round(max(min(capacity, 2 * self._memory_frames), 256 + 4 * layout.lags))
        # Rings, in which a row of counts is NaN if its history is not whole or the unit was absent.
        self._features = np.zeros((capacity, self._bank.features), np.float32)
        self._counts = np.zeros((capacity, 0), np.float32)
        self._rows = 0
        self._last_history = np.zeros(0)
        self._last_features = self._features[:0]  # Of that history, before the high-pass.
        self._feature_sums = np.zeros(self._bank.features)
        self._units: list[_Unit | None] = []
        self._seen_locations: list[Location | None] = []
        self._credit = 0.0

    @property
    def block_frames(self) -> int:
        """As many frames as the locator takes at a time."""
        return self._locator.block_frames

    def add_units(self, count: int) -> None:
        """Append `count` units that have no data yet."""
        self._y_high_pass.add_signals(count)
        self._repeats.add_units(count)
        self._counts = np.pad(self._counts, ((0, 0), (0, count)), constant_values=np.nan)
        self._units += [None] * count
        self._seen_locations += [None] * count

    def update(self, history: Floats, counts: Floats, follows: bool = True) -> None:
        """Learn from (lags - 1 + frames, 1, rows, cols) and (frames, units)."""
        lead, frames = self._layout.lags - 1, history[:, 0]
        if follows and lead and self._rows:
            frames = frames[lead - 1 :]
        else:  # The first frame stands in for the one before it.
            frames = np.concatenate([frames[:1], frames])
        features = self._bank(frames)
        earlier = self._last_features[len(self._last_features) - (len(history) - len(features)) :]
        self._last_history, self._last_features = history, np.concatenate([earlier, features])
        self._feature_sums += features.sum(axis=0)
        y = self._y_high_pass(counts.astype(np.float32))
        self._repeats.add(history[-len(y) :], y.astype(float))
        rows = self._ring_rows(self._rows, self._rows + len(features))
        self._features[rows] = self._x_high_pass(features)
        self._counts[rows] = np.nan
        self._counts[rows[-len(y) :]] = y
        self._rows += len(features)

        block = self._features[self._ring_rows(self._rows - len(y) - lead, self._rows)]
        keep = math.exp(-len(y) / self._memory_frames)
        for index, (unit, response) in enumerate(
            zip(self._units, y.T.astype(float, order="C"), strict=True)
        ):
            if unit:
                modes = unit.fit.modes
                unit.fit.update(modes.design(block.take(modes.columns, axis=1)), response, keep)
                unit.new_frames += len(y)
                unit.accuracy = None
                if unit.new_frames > _GROWTH * (unit.fit.frames - unit.new_frames):
                    self._learn_prior(index, unit)
        self._credit = min(0.0, self._credit) + _STARTS_PER_S * len(y) / self._layout.frame_rate_hz
        self._follow_locations()

    def finish(self) -> None:
        """Start every located unit that was waiting its turn."""
        self._credit = len(self._units)
        self._follow_locations()
        self._credit = 0.0

    def frozen(self) -> EnergyPredictor:
        """Return a copy of the models that later updates will not change."""
        units = [
            (unit.fit.modes, unit.fit.weights * unit.fit.scales) if unit else None
            for unit in self._units
        ]
        return EnergyPredictor(self._features_of, self._layout.lags, units)

    def accuracy(self) -> Floats:
        """Return the lower of two expected cosines to the truth, for each unit.

        One is that of the second-order part's prediction, and the other that of its filter in space
        and time. Under a natural movie the first is easily high while the second is not.
        """
        for unit in self._units:
            if unit and unit.accuracy is None:
                unit.accuracy = _accuracy(unit)
        return np.array([unit.accuracy if unit else 0.0 for unit in self._units])

    def patch(self, unit: int) -> Patch:
        """Return a unit's (lags, 3, rows, cols) maps, which `MAP_NAMES` lists."""
        model = self._units[unit]
        if model is None:
            return Patch(np.zeros((self._layout.lags, len(MAP_NAMES), 1, 1)))
        return _subfields(model, model.fit.weights)

    def draws(self, unit: int, count: int, random: np.random.Generator) -> Patch:
        """Draw a unit's maps from its posterior, as (count, lags, 3, rows, cols)."""
        model = self._units[unit]
        if model is None:
            return Patch(np.zeros((count, *self.patch(unit).weights.shape)))
        return _subfields(model, _draw_weights(model.fit, count, random))

    def field(self, unit: int) -> tuple[Floats, Floats]:
        """Return a unit's maps on the whole grid, and their standard errors."""
        mean, draws = self.patch(unit), self.draws(unit, 24, np.random.default_rng(0))
        error = np.sqrt(np.mean(np.square(draws.weights - mean.weights), axis=0))
        grid = self._layout.rows, self._layout.cols
        return mean.on_grid(*grid), Patch(error, mean.top, mean.left).on_grid(*grid)

    def grating_responses(
        self, unit: int, count: int, random: np.random.Generator
    ) -> tuple[Floats, ModeMaps] | None:
        """Return a unit's tuning for the power of gratings, or None if it has no model.

        Returns:
            (1 + count, angles, frequencies): the posterior mean, and then draws. Beside it are the
            maps that give those axes.
        """
        model = self._units[unit]
        if model is None:
            return None
        weights = np.vstack([model.fit.weights, _draw_weights(model.fit, count, random)])
        return grating_response(model.fit.modes, model.maps, weights * model.fit.scales), model.maps

    def _features_of(self, history: Floats) -> NDArray:
        """Return a history's features. It is usually the last one that was learned from."""
        if np.array_equal(history, self._last_history):
            return self._last_features
        return self._bank(np.concatenate([history[:1, 0], history[:, 0]]))

    def _ring_rows(self, start: int, stop: int) -> NDArray[np.intp]:
        return np.arange(start, stop) % len(self._features)

    def _learn_prior(self, index: int, unit: _Unit) -> None:
        unit.fit.learn_prior(self._repeats.added_noise(index, unit.fit.explained_variance()))
        unit.new_frames = 0
        unit.accuracy = None

    def _follow_locations(self) -> None:
        """Start a model for each unit that is newly located, or whose location has moved."""
        for index, location in enumerate(self._locator.locations[: len(self._units)]):
            if location is None:  # It may have been withdrawn.
                self._units[index] = None
            if location is None or location is self._seen_locations[index]:
                continue
            unit = self._units[index]
            if unit is None or self._has_moved(unit.location, location):
                if self._credit <= 0:
                    continue
                self._credit -= 1
                if not self._start(index, location):
                    continue
            self._seen_locations[index] = location

    def _has_moved(self, old: Location, new: Location) -> bool:
        before, after = (location.courses @ self._locator.courses.single for location in (old, new))
        return bool(
            np.linalg.norm(new.centre - old.centre) > _MAX_SHIFT * new.size
            or abs(math.log(new.size / old.size)) > math.log(_MAX_RESIZE)
            or before @ after < _MIN_COURSE_COSINE * np.linalg.norm(before) * np.linalg.norm(after)
        )

    def _start(self, index: int, location: Location) -> bool:
        """Fit new modes to the frames that are kept. Returns whether there were enough."""
        rows = self._ring_rows(max(0, self._rows - len(self._features)), self._rows)
        counts = self._counts[rows[self._layout.lags - 1 :], index].astype(float)
        is_known = np.isfinite(counts)
        if is_known.sum() < _MIN_FRAMES or not counts[is_known].any():
            return False
        modes = modes_for(self._bank, self._locator.courses, location)
        design = modes.design(self._features[: self._rows].take(modes.columns, axis=1)[rows])
        means = self._feature_sums[modes.columns] / self._rows
        # A feature that is constant, as |s| is under binary noise, still varies by its rounding.
        rounding = 1e-4 * (np.abs(means) @ np.abs(modes.weights))[modes.sums] + 1e-10
        fit = EnergyFit(modes, design[is_known], counts[is_known], rounding**2)
        maps = mode_maps(self._bank, modes, means)
        in_space = maps.maps.reshape(len(maps.maps), -1).astype(float)
        used = fit.scales * ~np.isin(modes.groups, (LINEAR, TUNING))
        gram = (in_space @ in_space.T)[np.ix_(modes.sums, modes.sums)]
        gram *= modes.courses @ modes.courses.T * np.outer(used, used)
        self._units[index] = unit = _Unit(location, fit, maps, gram)
        self._learn_prior(index, unit)
        return True


def _accuracy(unit: _Unit) -> float:
    fit = unit.fit
    second_order = fit.modes.groups != LINEAR
    covariance = fit.covariance
    cosines = []
    for gram in (fit.input_covariance * np.outer(second_order, second_order), unit.envelope_gram):
        along = gram @ fit.weights
        power = max(0.0, float(fit.weights @ along))
        # An error along the estimate itself changes its length, and not its cosine. It still counts
        # where it is so large that even the sign is in doubt.
        in_length = float(along @ covariance @ along) / (power + 1e-300)
        error = max(
            0.0, float(np.vdot(gram, covariance)) - in_length * power / (power + in_length + 1e-300)
        )
        cosines.append(math.sqrt(power / (power + error + 1e-300)))
    return min(cosines)


def _draw_weights(fit: EnergyFit, count: int, random: np.random.Generator) -> Floats:
    variances, axes = np.linalg.eigh(fit.covariance)
    steps = random.standard_normal((count, len(variances))) * np.sqrt(variances.clip(0))
    return fit.weights + steps @ axes.T


def _subfields(unit: _Unit, weights: Floats) -> Patch:
    """Return the (..., lags, 3, rows, cols) maps of (..., modes) weights.

    The first- and second-order filters are each scaled to a length equal to the standard deviation
    of their part of the prediction. ON is the second plus the first, and OFF the second less the
    first. Under sparse noise these are the responses to bright and dark dots, up to one factor.
    """
    fit, maps = unit.fit, unit.maps
    is_linear = fit.modes.groups == LINEAR
    lengths = np.sqrt(np.square(parts(fit.modes, maps, fit.weights * fit.scales)).sum((0, 2, 3)))
    by_order = fit.weights * [is_linear, ~is_linear]
    deviations = np.sqrt(np.einsum("om,mn,on->o", by_order, fit.input_covariance, by_order).clip(0))
    filters = parts(fit.modes, maps, weights * fit.scales)
    filters *= (deviations / (lengths + 1e-300))[:, np.newaxis, np.newaxis]
    odd, even = filters[..., 0, :, :], filters[..., 1, :, :]
    return Patch(np.stack([even, even + odd, even - odd], axis=-3), maps.top, maps.left)
