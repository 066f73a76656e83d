"""A unit's state and tuning, from all of its models together."""

import math

import numpy as np

from rigtool.core.arrays import Floats
from rigtool.core.grid import Grid
from rigtool.core.patch import Patch
from rigtool.mapping.engine.mapper import Mapper
from rigtool.mapping.engine.online_model import ENERGY, STC, OnlineModel
from rigtool.mapping.estimation.energy.estimator import EnergyEstimator
from rigtool.mapping.estimation.location.scan import Location
from rigtool.mapping.estimation.stopping import COMPLEX, LOST, UNDECIDED
from rigtool.mapping.measures import energy_tuning, tuning
from rigtool.mapping.measures.centre_response import centre_responses
from rigtool.settings.features import FOURIER_POWER

# The number of filters drawn from the posterior to find the standard errors of tuning.
_POSTERIOR_DRAWS = 24
# Below this accuracy, a model places a field less well than the locator does.
_MIN_ACCURACY_TO_PLACE = 0.8
# The rows of the tuning table that the locator can fill.
_POSITION_MEASURES = ("x_deg", "y_deg", "size_deg", "latency_s")
_PLACE = [list(tuning.MEASURES).index(name) for name in _POSITION_MEASURES]
# These come from the model with the smallest error, so that they do not flip with the best model.
_IS_OF_GRATINGS = np.isin(list(tuning.MEASURES), ("orientation_deg", "spatial_frequency_cpd"))
# How to measure a filter on each feature. The features that are not listed are all edges.
_MEASURE_BY_FEATURE: dict[str, tuning.MeasureFunction] = {
    "luminance": tuning.measure_filter,
    "contrast": tuning.measure_filter,
    FOURIER_POWER: tuning.measure_spectrum,
}


def unit_states(mapper: Mapper) -> list[str]:
    """Return each unit's verdict, or a more telling state if it is undecided.

    That state is one of `OUTSIDE_SPAN` if the lags miss its response, COMPLEX once a comparison
    model has mapped it, or else LOST if it has all but stopped firing.
    """
    progress = mapper.progress
    verdicts = np.array(mapper.verdict_names(), dtype=str)
    conditions = [
        verdicts != UNDECIDED,
        progress.is_outside,
        np.isfinite(mapper.mapped_s),
        progress.lost,
    ]
    states = [verdicts, np.array(mapper.outside_findings(), str), np.array(COMPLEX), np.array(LOST)]
    return np.select(conditions, states, UNDECIDED).tolist()


def predictive_models(mapper: Mapper, unit: int) -> list[OnlineModel]:
    """Return the models that predict a unit beyond doubt, best first.

    If the main model is among them, and none is far better, it is returned alone.
    """
    progress = mapper.progress
    if progress.predicts[0, unit] and not progress.nonlinear[unit]:
        return [mapper.models[0]]
    best_first = np.argsort(-progress.r[:, unit], kind="stable")
    return [mapper.models[index] for index in best_first if progress.predicts[index, unit]]


def first_feature(model: OnlineModel, patch: Patch, grid: Grid) -> Patch:
    """Return the first feature of a model's (..., features, rows, cols), as (..., rows, cols).

    A filter on Fourier power is unfolded to the whole spectrum.
    """
    if not model.is_spatial:
        patch = Patch(model.features.unfold(patch.on_grid(grid.rows, grid.cols)))
    return Patch(patch.weights[..., 0, :, :], patch.top, patch.left)


def unit_tuning(
    mapper: Mapper,
    unit: int,
    grid: Grid,
    models: list[OnlineModel] | None = None,
    draw_count: int = _POSTERIOR_DRAWS,
) -> Floats:
    """Measure a unit's tuning, taking each measure from the first model that can give it.

    The centre, size and latency come from the locator until a model is accurate enough to do
    better.

    Args:
        models: the models to trust, best first, even if the unit is not located; by default,
            `predictive_models`.
        draw_count: how many draws from each model's posterior the errors come from.

    Returns:
        (measures, 2): the value and the standard error of each of `tuning.MEASURES`. They are NaN
        where nothing gives them. By default there is a centre for exactly the located units, unless
        the stimulus is a full field.
    """
    table = np.full((len(tuning.MEASURES), 2), np.nan)
    location = mapper.locator.locations[unit]
    is_located = bool(mapper.progress.located[unit])
    has_linear_latency = False
    for model in models or _models_to_measure(mapper, unit):
        measured = _measure_model(model, unit, grid, mapper.layout.frame_rate_hz, draw_count)
        if location and not _places_well(mapper, model, unit):
            measured[_PLACE] = np.nan
        if np.isnan(table[_PLACE[3], 0]) and model.name != ENERGY:
            has_linear_latency = bool(np.isfinite(measured[_PLACE[3], 0]))
        is_surer = _IS_OF_GRATINGS & (measured[:, 1] < table[:, 1])
        table = np.where(np.isnan(table) | is_surer[:, np.newaxis], measured, table)
    if location:
        located = _measure_location(location, grid, mapper.layout.frame_rate_hz)
        table = np.where(np.isnan(table), located, table)
        if not has_linear_latency:
            table[_PLACE[3]] = _single_frame_latency(mapper, unit, *table[_PLACE[3]])
    if not (is_located or models):
        table[_PLACE[:3]] = np.nan
    table[_PLACE[3]] = _checked_latency(mapper, unit, *table[_PLACE[3]])
    if grid.rows == grid.cols == 1:  # A full field shows nothing of space.
        table[~np.isin(list(tuning.MEASURES), ("sign", "latency_s"))] = np.nan
    return table


def unit_envelope(mapper: Mapper, unit: int) -> Floats:
    """Return where a unit responds, as (rows, cols) with a peak of 1; zeros unless it is located.

    It comes from whichever gives the unit's centre: the root of a model's power summed over lags,
    or the locator's Gaussian.
    """
    rows, cols = mapper.layout.rows, mapper.layout.cols
    location = mapper.locator.locations[unit]
    if not mapper.progress.located[unit]:
        return np.zeros((rows, cols))
    for model in _models_to_measure(mapper, unit):
        if model.is_spatial and (not location or _places_well(mapper, model, unit)):
            patch = model.learner.patch(unit)
            field = Patch(patch.weights[:, 0], patch.top, patch.left)
            if model.name == ENERGY:
                field = energy_tuning.energy_envelope(field)
            envelope = np.sqrt(np.square(field.on_grid(rows, cols)).sum(axis=0))
            if envelope.any():
                return envelope / envelope.max()
    if not location:
        return np.zeros((rows, cols))
    offsets = np.indices((rows, cols)) - location.centre[:, np.newaxis, np.newaxis]
    envelope = np.exp(-0.5 * np.square(offsets / location.size).sum(axis=0))
    return envelope / envelope.max()


def unit_subfields(mapper: Mapper, unit: int) -> tuple[Floats, Floats]:
    """Return a unit's ON and OFF subfields, from the energy model, and how much they overlap.

    Returns:
        (2, rows, cols), at the strongest lag; zeros unless the model has a fit. Beside it is the
        overlap and its standard error, or NaN.
    """
    grid = mapper.layout.rows, mapper.layout.cols
    energy = mapper.energy
    if energy is None or not (field := energy.learner.patch(unit)).weights.any():
        return np.zeros((2, *grid)), np.full(2, np.nan)
    draws = energy.learner.draws(unit, _POSTERIOR_DRAWS, np.random.default_rng(0))
    maps = energy_tuning.strongest_maps(np.concatenate([field.weights[np.newaxis], draws.weights]))
    overlaps = np.array([energy_tuning.subfield_overlap(on, off) for _, on, off in maps])
    error = np.sqrt(np.mean(np.square(overlaps[1:] - overlaps[0])))
    return Patch(maps[0, 1:], field.top, field.left).on_grid(*grid), np.array([overlaps[0], error])


def _single_frame_latency(
    mapper: Mapper, unit: int, latency_s: float, error_s: float
) -> tuple[float, float]:
    """Return the latency and its error from the features of single frames, if they give one.

    The locator and the energy model also weigh pairs of frames, and can read half a frame early.
    """
    frame_s = 1 / mapper.layout.frame_rate_hz
    lag = centre_responses(mapper.locator, [unit])[0, 1]
    if math.isnan(lag):
        return latency_s, max(error_s, frame_s / 2)
    return lag * frame_s, max(error_s, frame_s / math.sqrt(12))


def _checked_latency(
    mapper: Mapper, unit: int, latency_s: float, error_s: float
) -> tuple[float, float]:
    """Return a latency and its error, which the lags cannot give for a peak at or past an end."""
    outside, frame_s = mapper.outside[unit], 1 / mapper.layout.frame_rate_hz
    is_inside = 0.5 < latency_s / frame_s < mapper.layout.lags - 1.5
    peaks_outside = outside.peaks_at_end or outside.peak_s <= 0
    if outside.finding(mapper.rule.target) and (peaks_outside or not is_inside):
        return outside.peak_s, outside.peak_error_s
    if is_inside or math.isnan(latency_s):
        return latency_s, error_s
    return latency_s, max(error_s, frame_s / math.sqrt(12))  # It may be anywhere in the frame.


def _places_well(mapper: Mapper, model: OnlineModel, unit: int) -> bool:
    """Return whether a model gives a unit's position better than the locator does.

    The energy model starts from the frames that located the unit, which flatter it. So it must also
    have predicted new ones.
    """
    if model.name == ENERGY and not mapper.progress.predicts[mapper.models.index(model), unit]:
        return False
    return bool(model.accuracy[unit] >= _MIN_ACCURACY_TO_PLACE)


def _models_to_measure(mapper: Mapper, unit: int) -> list[OnlineModel]:
    """Return the models that predict a unit, best first, and then any other that has placed it."""
    models = predictive_models(mapper, unit)
    energy = mapper.energy
    if not models and energy and energy.accuracy[unit] >= _MIN_ACCURACY_TO_PLACE:
        return [energy]
    if mapper.progress.located[unit] and not mapper.locator.locations[unit]:
        evidence = mapper.progress.evidence[:, unit]
        models += [mapper.models[index] for index in np.argsort(-evidence) if evidence[index] > 0]
    return list(dict.fromkeys(models))


def _measure_model(
    model: OnlineModel, unit: int, grid: Grid, frame_rate_hz: float, draw_count: int
) -> Floats:
    """Return the (measures, 2) that one model gives."""
    learner, random = model.learner, np.random.default_rng(0)
    field = first_feature(model, learner.patch(unit), grid)
    if not field.weights.any():
        return np.full((len(tuning.MEASURES), 2), np.nan)
    draws = first_feature(model, learner.draws(unit, draw_count, random), grid)
    table = tuning.measure_with_errors(_measure_function(model), field, draws, grid, frame_rate_hz)
    if isinstance(learner, EnergyEstimator) and (
        gratings := learner.grating_responses(unit, draw_count, random)
    ):
        responses, axes = gratings
        preference = energy_tuning.grating_preference(
            responses, axes.angles, axes.frequencies, grid.steps_at(table[_PLACE[:2], 0])
        )
        table = np.where(np.isnan(table), preference, table)
    return table


def _measure_location(location: Location, grid: Grid, frame_rate_hz: float) -> Floats:
    """Return the (measures, 2) that the locator gives: the centre, the size and the latency."""
    table = np.full((len(tuning.MEASURES), 2), np.nan)
    (row, col), (row_error, col_error) = location.centre, location.centre_error
    centre = grid.positions_at(grid.place_of(row, col))
    steps = grid.steps_at(centre)
    if grid.projection:
        centre = grid.moved_by(centre, _perspective_shift(location, grid))
    centre_error = np.sqrt(np.square(steps) @ np.square([col_error, row_error * (grid.rows > 1)]))
    centre_error[0] /= grid.azimuth_scale(centre[1])
    check = np.linalg.norm(steps[:, 0]) if grid.rows == 1 else math.sqrt(abs(np.linalg.det(steps)))
    if grid.cols == 1:
        check = np.linalg.norm(steps[:, 1])
    size = tuning.FWHM_PER_SD * location.size * check
    table[_PLACE, 0] = *centre, size, location.lag / frame_rate_hz
    table[_PLACE, 1] = *centre_error, size * location.size_error, location.lag_error / frame_rate_hz
    return table


def _perspective_shift(location: Location, grid: Grid) -> Floats:
    """Return the true (right, up) from the peak of the locator's Gaussian to the field's centre.

    Larger checks drive a cell harder, which draws the peak towards them. The shift is the change in
    the centroid of the Gaussian's power when each check's is divided by its area.
    """
    offsets = np.indices((grid.rows, grid.cols)) - location.centre[:, np.newaxis, np.newaxis]
    power = Patch(np.exp(-np.square(offsets / location.size).sum(axis=0)) + 1e-300)
    weights = power.weights.ravel()
    row, col = np.indices((grid.rows, grid.cols)).reshape(2, -1) @ weights / weights.sum()
    plain_centre = grid.positions_at(grid.place_of(row, col))
    weights = weights / grid.relative_areas(power)
    return grid.offsets_from(plain_centre, power) @ weights / weights.sum()


def _measure_function(model: OnlineModel) -> tuning.MeasureFunction:
    if model.name == ENERGY:
        return energy_tuning.measure_energy
    if model.name == STC:
        return tuning.measure_unsigned
    return _MEASURE_BY_FEATURE.get(model.features.names[0], tuning.measure_envelope)
