"""What a fitted model says about its cell: filters, nonlinearities and tuning."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rigtool.core.arrays import Floats
from rigtool.core.grid import Grid
from rigtool.core.patch import Patch
from rigtool.fitting.gratings import GratingTest, predicted_tuning
from rigtool.fitting.models.base import FittedModel
from rigtool.fitting.samples import Samples
from rigtool.fitting.space import InputSpace
from rigtool.mapping.estimation.links import fit_half_powers
from rigtool.mapping.measures.gabor import fit_gabor, frequency_profile
from rigtool.mapping.measures.information import binned_rates
from rigtool.mapping.measures.prediction_scores import jackknife_error

_GABOR = ("x_deg", "y_deg", "width_deg", "length_deg", "orientation_deg", "spatial_frequency_cpd")
_GRATING = ("orientation_deg", "orientation_bias", "direction_deg", "direction_bias")
MEASURES = (
    *(f"gabor_{name}" for name in (*_GABOR, "phase_deg", "elongation", "r2")),
    "gabor_orientation_se_deg",
    "gabor_spatial_frequency_se_cpd",
    *_GRATING,
    "direction_index",
    "subunit_direction_index",
    "spatial_frequency_cpd",
    "bandwidth_octaves",
    "temporal_frequency_hz",
    "contrast",
    "exponent_below",
    "exponent_above",
)
PROFILE_HZ = (0.0, 10.0)
_LINEAR_IN_LIGHT = ("luminance", "contrast")
_WORST_GABOR_R2 = 0.5


@dataclass(frozen=True)
class FilterSet:
    """A model's filters as they are shown, the strongest first, in the unit's box.

    Each is scaled so that its output varies as much as the rate that it accounts for, and is
    signed so that the rate rises with it.

    Attributes:
        weights: (filters, lags, features, rows, cols).
        error: the first one's standard error; None unless the model has a jackknife.
        kinds: "linear", "excitatory" or "suppressive".
    """

    weights: Floats
    error: Floats | None
    kinds: list[str]


def describe(
    fitted: FittedModel, space: InputSpace, samples: Samples, grid: Grid
) -> tuple[FilterSet, dict[str, float], dict[str, Floats]]:
    """The filters, the measures and the curves of a model that was fitted to `samples`."""
    components = fitted.filters if fitted.components is None else fitted.components
    outputs, predicted = samples.inputs.project(components), fitted.predict(samples.inputs)
    scales, kinds = _scales(outputs, predicted, samples)
    if (squared := fitted.link.get("squared")) is not None:
        kinds = [("suppressive", "linear", "excitatory")[int(s) + 1] for s in np.sign(squared)]
        scales = _scales_of_terms(outputs, scales, fitted.link["linear"], squared)
    order = _strongest_first(np.abs(scales) * outputs.std(axis=1), kinds)
    components, outputs, scales = components[order], outputs[order], scales[order]
    components = components * scales[:, np.newaxis, np.newaxis]
    outputs *= scales[:, np.newaxis]
    field, error, others = space.patch(components), None, None
    if fitted.jackknives is not None:
        others = space.patch(fitted.jackknives * scales[0])
        error = jackknife_error(others.weights)

    rate_hz, curves = samples.inputs.frame_rate_hz, {}
    standard = outputs / (outputs.std(axis=1, keepdims=True) + 1e-30)
    for index, output in enumerate(standard):
        at, observed, _ = binned_rates(output, samples.rate, samples.weight)
        expected = binned_rates(output, predicted, samples.weight)[1]
        curves[f"nonlinearity_{index}"] = np.stack([at, rate_hz * observed, rate_hz * expected])

    measures, tuning_curves = predicted_tuning(_probe(fitted, space, samples, grid))
    halves = fit_half_powers(standard, samples)
    for side, name in enumerate(("exponent_below", "exponent_above")):
        if halves["gains"][side, 0] > 0:
            measures[name] = halves["exponents"][side, 0]
    if len(fitted.filters) > 1:
        units = components / (outputs.std(axis=1)[:, np.newaxis, np.newaxis] + 1e-30)
        by_subunits = predicted_tuning(_probe(FittedModel(units, halves), space, samples, grid))[0]
        measures["subunit_direction_index"] = by_subunits.get("direction_index", np.nan)
    if space.features.names[0] in _LINEAR_IN_LIGHT and field.weights[0, :, 0].any():
        shape, curves["profile"] = _shape(field, others, grid, rate_hz)
        measures |= shape
    filters = FilterSet(field.weights, error, [kinds[index] for index in order])
    return filters, measures, curves | tuning_curves


def _scales(outputs: NDArray, predicted: Floats, samples: Samples) -> tuple[Floats, list[str]]:
    """From how the model's rate varies with each output alone."""
    scales, kinds = np.zeros(len(outputs)), []
    for index, output in enumerate(outputs):
        at, rates, frames = binned_rates(output, predicted, samples.weight)
        rise, standard = rates - np.average(rates, weights=frames), at - output.mean()
        spread = np.sqrt(np.average(rise**2, weights=frames))
        slope, bend = frames @ (rise * standard), frames @ (rise * np.abs(standard))
        scales[index] = np.copysign(spread / (output.std() + 1e-30), slope)
        kinds.append(
            "linear" if abs(slope) >= abs(bend) else ("suppressive", "excitatory")[int(bend > 0)]
        )
    return scales, kinds


def _scales_of_terms(outputs: NDArray, scales: Floats, linear: Floats, squared: Floats) -> Floats:
    """Where filters are alike, each alone seems to account for all. Their own terms tell."""
    spreads = outputs.std(axis=1) + 1e-30
    terms = (linear[:, np.newaxis] * outputs + squared[:, np.newaxis] * outputs**2).std(axis=1)
    return (
        np.copysign(terms / (terms.max() + 1e-30) / spreads, scales)
        * np.abs(scales * spreads).max()
    )


def _strongest_first(strengths: Floats, kinds: list[str]) -> list[int]:
    """A suppressive filter is never first, where it would be taken for the receptive field."""
    return sorted(range(len(kinds)), key=lambda i: (kinds[i] == "suppressive", -strengths[i]))


def _probe(fitted: FittedModel, space: InputSpace, samples: Samples, grid: Grid) -> GratingTest:
    spreads = samples.inputs.project(fitted.filters).std(axis=1).astype(np.float64)
    spreads[spreads <= 1e-3 * spreads.max()] = np.inf
    return GratingTest(fitted, space, grid, samples.inputs.frame_rate_hz, spreads)


def _shape(
    field: Patch, jackknives: Patch | None, grid: Grid, frame_rate_hz: float
) -> tuple[dict[str, float], Floats]:
    """The first filter's Gabor measures, if one fits, and its frequency profile."""
    first = Patch(field.weights[0, :, 0], field.top, field.left)
    found = fit_gabor(first, grid)
    orientation_deg = found.get("orientation_deg", grid.rotation_deg + 90)
    profile = frequency_profile(first, grid, orientation_deg, np.array(PROFILE_HZ) / frame_rate_hz)
    if found.get("r2", 1) < _WORST_GABOR_R2:
        found = {"r2": found["r2"]}
    elif found and jackknives:
        maps = jackknives.weights[:, :, 0]
        others = [fit_gabor(Patch(each, field.top, field.left), grid) or found for each in maps]
        waves = np.array([other["spatial_frequency_cpd"] for other in others])
        found["spatial_frequency_se_cpd"] = float(jackknife_error(waves))
        if "orientation_deg" in found:
            turns = np.array([other["orientation_deg"] - orientation_deg for other in others])
            found["orientation_se_deg"] = float(jackknife_error((turns + 90) % 180))
    return {f"gabor_{name}": value for name, value in found.items()}, np.vstack(profile)
