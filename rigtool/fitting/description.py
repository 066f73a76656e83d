"""What a fitted model says about its cell: filters, nonlinearities and tuning."""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from rigtool.core.arrays import Floats
from rigtool.core.grid import Grid
from rigtool.core.patch import Patch
from rigtool.fitting.gratings import GratingTest, predicted_tuning
from rigtool.fitting.models.base import FittedModel
from rigtool.fitting.samples import Samples
from rigtool.fitting.space import InputSpace
from rigtool.mapping.estimation.links import Link, fit_half_powers
from rigtool.mapping.measures.energy_tuning import subfield_overlap
from rigtool.mapping.measures.gabor import fit_gabor, frequency_profile
from rigtool.mapping.measures.information import binned_rates
from rigtool.mapping.measures.prediction_scores import jackknife_error
from rigtool.mapping.measures.tuning import measure_position
from rigtool.settings.features import FOURIER_POWER

MEASURES = (
    "gabor_x_deg",
    "gabor_y_deg",
    "gabor_width_deg",
    "gabor_length_deg",
    "gabor_orientation_deg",
    "gabor_spatial_frequency_cpd",
    "gabor_phase_deg",
    "gabor_elongation",
    "gabor_r2",
    "gabor_orientation_se_deg",
    "gabor_spatial_frequency_se_cpd",
    "orientation_deg",
    "orientation_bias",
    "direction_deg",
    "direction_bias",
    "direction_index",
    "subunit_direction_index",
    "spatial_frequency_cpd",
    "bandwidth_octaves",
    "temporal_frequency_hz",
    "contrast",
    "exponent_below",
    "exponent_above",
    "envelope_x_deg",
    "envelope_y_deg",
    "envelope_size_deg",
    "energy_share",
    "subfield_overlap",
)
"""The measures of tuning, in the order of export. docs/fitting.md defines them."""

PROFILE_HZ = (0.0, 10.0)
"""The temporal frequencies at which a filter's spatial frequency profile is taken."""

SUBFIELDS = ("on", "off")
"""The kinds of the energy model's last two maps, which are sums of its two filters."""

_LINEAR_FEATURES = ("luminance", "contrast")  # Only their filters are images that a Gabor can fit.
# A full field gives only these measures.
_NOT_OF_SPACE = (
    "temporal_frequency_hz",
    "contrast",
    "exponent_below",
    "exponent_above",
    "energy_share",
    "subfield_overlap",
)
_MIN_GABOR_R2 = 0.5  # A Gabor function that explains less of the filter gives no measures.
_KIND_BY_SIGN = {-1: "suppressive", 0: "linear", 1: "excitatory"}  # Of a filter's squared term.


@dataclass(frozen=True)
class FilterSet:
    """A model's filters as they are shown, the strongest first, in the unit's box.

    Each is scaled so that its output varies as much as the rate that it accounts for, and is
    signed so that the rate rises with it. Saved fits store the fields by name.

    Attributes:
        weights: (filters, lags, features, rows, cols).
        error: (lags, features, rows, cols), the first filter's standard error; None unless the
            model has a jackknife.
        kinds: "linear", "excitatory" or "suppressive", for each filter. The energy model has
            "linear" and "energy", and then the subfields "on" and "off" that those two make.
        shares: (filters,), each one's share of the variance of the energy model's drive, with 0
            for the subfields; None for any other model.
    """

    weights: Floats
    error: Floats | None
    kinds: list[str]
    shares: Floats | None = None

    def envelope(self) -> Floats:
        """Return where the unit responds, as (features, rows, cols) with a peak of 1.

        It is the root of the filters' power, summed over the lags. The energy model's two filters
        count by their shares. Its energy filter already weights power, so that is not squared.
        """
        if self.shares is None:
            power = np.square(self.weights).sum(axis=(0, 1))
        else:
            linear, energy = self.kinds.index("linear"), self.kinds.index("energy")
            by_lag = self.weights[energy].reshape(self.weights.shape[1], -1)
            profile = by_lag[np.square(by_lag).sum(axis=1).argmax()]
            profile = (profile * np.sign(profile[np.abs(profile).argmax()])).clip(0)
            parts = {
                linear: np.square(self.weights[linear]).sum(axis=0),
                energy: profile.reshape(self.weights.shape[2:]),
            }
            power = sum(self.shares[i] * part / (part.sum() + 1e-300) for i, part in parts.items())
        return np.sqrt(power / (power.max() + 1e-300))


def describe(
    fitted: FittedModel, space: InputSpace, samples: Samples, grid: Grid
) -> tuple[FilterSet, dict[str, float], dict[str, Floats]]:
    """Describe a model that was fitted to `samples`.

    Returns:
        Its filters; those of `MEASURES` that it has; and curves to plot. The curves are those of
        `predicted_tuning`, and:

        - "nonlinearity_N", for each filter: (3, bins), the output in standard deviations, and the
          observed and predicted rates in Hz.
        - "profile", if the filter is an image: (1 + len(PROFILE_HZ), frequencies), the spatial
          frequencies and the first filter's amplitude at them.
    """
    if space.pyramid:
        filter_set, measures, curves = _describe_energy(fitted, space, samples, grid)
    else:
        filter_set, measures, curves = _describe_filters(fitted, space, samples, grid)
    if grid.rows == grid.cols == 1:
        measures |= dict.fromkeys(measures.keys() - set(_NOT_OF_SPACE), np.nan)
    return filter_set, measures, curves


def _describe_filters(
    fitted: FittedModel, space: InputSpace, samples: Samples, grid: Grid
) -> tuple[FilterSet, dict[str, float], dict[str, Floats]]:
    """Do the work of `describe` for any model but the energy model."""
    filters = fitted.filters if fitted.components is None else fitted.components
    outputs = samples.inputs.project(filters)
    predicted = fitted.predict(samples.inputs)
    scales, kinds = _scales_and_kinds(outputs, predicted, samples)
    if (squared := fitted.link.get("squared")) is not None:
        kinds = [_KIND_BY_SIGN[int(sign)] for sign in np.sign(squared)]
        scales = _scales_from_terms(outputs, scales, fitted.link["linear"], squared)
    order = _strongest_first(np.abs(scales) * outputs.std(axis=1), kinds)
    scales = scales[order]
    filters = filters[order] * scales[:, np.newaxis, np.newaxis]
    outputs = outputs[order]
    outputs *= scales[:, np.newaxis]
    patch = space.patch(filters)
    jackknives = error = None
    if fitted.jackknives is not None:
        jackknives = space.patch(fitted.jackknives * scales[0])
        error = jackknife_error(jackknives.weights)

    frame_rate_hz = samples.inputs.frame_rate_hz
    standardised = outputs / (outputs.std(axis=1, keepdims=True) + 1e-30)
    curves = _nonlinearity_curves(standardised, predicted, samples)
    filter_set = FilterSet(patch.weights, error, [kinds[index] for index in order])
    envelope = _envelope_measures(filter_set, space, grid)
    measures, tuning_curves = predicted_tuning(
        _grating_test(fitted, space, samples, grid, envelope)
    )
    half_powers = fit_half_powers(standardised, samples)
    measures |= _exponents(half_powers)
    if len(fitted.filters) > 1:
        # Lau's prediction: the cell as a sum of power functions, one pair for each filter.
        normalised = filters / (outputs.std(axis=1)[:, np.newaxis, np.newaxis] + 1e-30)
        summed = FittedModel(normalised, half_powers)
        summed_measures, _ = predicted_tuning(_grating_test(summed, space, samples, grid, envelope))
        measures["subunit_direction_index"] = summed_measures.get("direction_index", np.nan)
    if space.features.names[0] in _LINEAR_FEATURES and patch.weights[0, :, 0].any():
        gabor_measures, curves["profile"] = _gabor_measures(patch, jackknives, grid, frame_rate_hz)
        measures |= gabor_measures
    return filter_set, measures | envelope, curves | tuning_curves


def _describe_energy(
    fitted: FittedModel, space: InputSpace, samples: Samples, grid: Grid
) -> tuple[FilterSet, dict[str, float], dict[str, Floats]]:
    """Do the work of `describe` for the energy model.

    A bright spot raises both the frame and its absolute value, and a dark one only the second. So

        on = energy + linear        off = energy - linear
    """
    predicted = fitted.predict(samples.inputs)
    terms = fitted.filters * fitted.link["linear"][:, np.newaxis, np.newaxis]
    outputs = samples.inputs.project(terms).astype(np.float64)
    # One scale serves both, so that they can be added: the drive then varies as the rate does.
    scale = predicted.std() / (outputs.sum(axis=0).std() + 1e-30)
    patch = space.patch(scale * terms.sum(axis=0))
    linear, energy = patch.weights
    shares = outputs.var(axis=1) / (outputs.var(axis=1).sum() + 1e-300)
    order = np.argsort(-shares)
    filter_set = FilterSet(
        np.stack([*patch.weights[order], energy + linear, energy - linear]),
        None,
        [*(("linear", "energy")[index] for index in order), *SUBFIELDS],
        np.append(shares[order], [0, 0]),
    )

    standardised = outputs[order] / (outputs[order].std(axis=1, keepdims=True) + 1e-30)
    curves = _nonlinearity_curves(standardised, predicted, samples)
    envelope = _envelope_measures(filter_set, space, grid)
    measures, tuning_curves = predicted_tuning(
        _grating_test(fitted, space, samples, grid, envelope)
    )
    measures |= _exponents(fit_half_powers(standardised[:1], samples))
    measures |= envelope | {"energy_share": shares[1]}
    if space.features.names[0] in _LINEAR_FEATURES:
        measures["subfield_overlap"] = _overlap(filter_set.weights[2:, :, 0])
        if order[0] == 0 and linear[:, 0].any():
            frame_rate_hz = samples.inputs.frame_rate_hz
            gabor_measures, curves["profile"] = _gabor_measures(patch, None, grid, frame_rate_hz)
            measures |= gabor_measures
    return filter_set, measures, curves | tuning_curves


def _overlap(subfields: Floats) -> float:
    """Return the overlap of (2, lags, rows, cols) ON and OFF subfields, at their strongest lag."""
    power = np.square(subfields.clip(0)).sum(axis=(2, 3))
    lag = power.sum(axis=0).argmax()
    return subfield_overlap(*subfields[:, lag])


def _nonlinearity_curves(
    outputs: NDArray, predicted: Floats, samples: Samples
) -> dict[str, Floats]:
    """Return the observed and predicted rates along each of (filters, samples) outputs."""
    frame_rate_hz = samples.inputs.frame_rate_hz
    curves = {}
    for index, output in enumerate(outputs):
        levels, observed, _ = binned_rates(output, samples.rate, samples.weight)
        _, expected, _ = binned_rates(output, predicted, samples.weight)
        curves[f"nonlinearity_{index}"] = np.stack(
            [levels, frame_rate_hz * observed, frame_rate_hz * expected]
        )
    return curves


def _exponents(half_powers: Link) -> dict[str, float]:
    """Return the first filter's exponent on each side of its mean where the rate rises."""
    return {
        name: half_powers["exponents"][side, 0]
        for side, name in enumerate(("exponent_below", "exponent_above"))
        if half_powers["gains"][side, 0] > 0
    }


def spatial_envelope(filters: FilterSet, space: InputSpace) -> Patch:
    """Return a unit's (rows, cols) envelope over its features, leaving out Fourier power."""
    is_spatial = np.not_equal(space.features.names, FOURIER_POWER)
    envelope = np.linalg.norm(filters.envelope()[is_spatial], axis=0)
    top, _, left, _ = space.box
    return Patch(envelope / (envelope.max() or 1.0), top, left)


def _envelope_measures(filters: FilterSet, space: InputSpace, grid: Grid) -> dict[str, float]:
    envelope = spatial_envelope(filters, space)
    position = measure_position(replace(envelope, weights=envelope.weights[np.newaxis]), grid, 1.0)
    return {f"envelope_{name}": position[name] for name in ("x_deg", "y_deg", "size_deg")}


def _scales_and_kinds(
    outputs: NDArray, predicted: Floats, samples: Samples
) -> tuple[Floats, list[str]]:
    """Scale and classify each filter by how the model's rate varies with its output alone.

    A scale is the SD of that rate over the SD of the output, with the sign of their covariance. A
    filter is linear unless the rate covaries more with the output's distance from its mean.

    Args:
        outputs: (filters, samples).
        predicted: (samples,), the model's rate.
    """
    scales = np.zeros(len(outputs))
    kinds = []
    for index, output in enumerate(outputs):
        levels, rates, frames = binned_rates(output, predicted, samples.weight)
        centred_rates = rates - np.average(rates, weights=frames)
        centred_levels = levels - output.mean()
        rate_sd = np.sqrt(np.average(centred_rates**2, weights=frames))
        odd = frames @ (centred_rates * centred_levels)
        even = frames @ (centred_rates * np.abs(centred_levels))
        scales[index] = np.copysign(rate_sd / (output.std() + 1e-30), odd)
        if abs(odd) >= abs(even):
            kinds.append("linear")
        else:
            kinds.append("excitatory" if even > 0 else "suppressive")
    return scales, kinds


def _scales_from_terms(outputs: NDArray, scales: Floats, linear: Floats, squared: Floats) -> Floats:
    """Set the filters' relative strengths by the SD of each one's term, a * x + b * x^2.

    Where filters are alike, each alone seems to account for the whole rate, but their terms in the
    link tell them apart. The signs, and the greatest strength, stay as `scales` has them.
    """
    output_sd = outputs.std(axis=1) + 1e-30
    term_sd = (linear[:, np.newaxis] * outputs + squared[:, np.newaxis] * outputs**2).std(axis=1)
    relative = np.copysign(term_sd / (term_sd.max() + 1e-30) / output_sd, scales)
    return relative * np.abs(scales * output_sd).max()


def _strongest_first(strengths: Floats, kinds: list[str]) -> list[int]:
    """Order the filters, with suppressive ones last so that none is taken for the field."""
    return sorted(range(len(kinds)), key=lambda i: (kinds[i] == "suppressive", -strengths[i]))


def _grating_test(
    fitted: FittedModel, space: InputSpace, samples: Samples, grid: Grid, envelope: dict[str, float]
) -> GratingTest:
    output_sd = samples.inputs.project(fitted.filters).std(axis=1).astype(np.float64)
    output_sd[output_sd <= 1e-3 * output_sd.max()] = np.inf  # Too weak to limit the contrast.
    centre = envelope["envelope_x_deg"], envelope["envelope_y_deg"]
    if np.isnan(centre).any():
        centre = grid.centre
    return GratingTest(fitted, space, grid, samples.inputs.frame_rate_hz, output_sd, centre)


def _gabor_measures(
    filters: Patch, jackknives: Patch | None, grid: Grid, frame_rate_hz: float
) -> tuple[dict[str, float], Floats]:
    """Return the first filter's Gabor measures, if a Gabor fits, and its frequency profile."""
    first = Patch(filters.weights[0, :, 0], filters.top, filters.left)
    gabor = fit_gabor(first, grid)
    orientation_deg = gabor.get("orientation_deg", grid.rotation_deg + 90)
    profile = frequency_profile(first, grid, orientation_deg, np.array(PROFILE_HZ) / frame_rate_hz)
    if gabor.get("r2", 1) < _MIN_GABOR_R2:
        gabor = {"r2": gabor["r2"]}
    elif gabor and jackknives:
        by_fold = [
            fit_gabor(Patch(weights, filters.top, filters.left), grid) or gabor
            for weights in jackknives.weights[:, :, 0]
        ]
        frequencies = np.array([fold["spatial_frequency_cpd"] for fold in by_fold])
        gabor["spatial_frequency_se_cpd"] = float(jackknife_error(frequencies))
        if "orientation_deg" in gabor:
            changes_deg = np.array([fold["orientation_deg"] - orientation_deg for fold in by_fold])
            # Centred on 90, so that small changes do not wrap around.
            gabor["orientation_se_deg"] = float(jackknife_error((changes_deg + 90) % 180))
    return {f"gabor_{name}": value for name, value in gabor.items()}, np.vstack(profile)
