"""A softplus of one linear filter and several squared ones, which share a learned prior.

    drive = X @ w_0 + sum(sign_i * (X @ w_i)^2)
    rate = gain * softplus(offset + slope * drive) ** exponent

Each squared filter is a *subunit*: excitatory if its sign is 1, and suppressive if it is -1. The
filters are fitted by Poisson likelihood with the slope and the exponent at 1, and those come last.

A Gaussian prior on squared filters shrinks the weak ones to nothing, so its weight, the *penalty*,
chooses how many there are. The subunits of one cell lie in one place and have one time course, so
between fits the prior moves towards the covariances, in time and in space, of the filters so far.
"""

from dataclasses import dataclass, replace

import numpy as np
from numpy.typing import NDArray

from rigtool.core.arrays import Floats
from rigtool.fitting.models.base import FittedModel, OfflineModel
from rigtool.fitting.models.kronecker import (
    KroneckerPrior,
    smooth_in_space,
    smooth_in_time,
    softplus_and_slope,
)
from rigtool.fitting.samples import Inputs, Samples
from rigtool.mapping.estimation.links import fit_softplus

_MAX_EXCITATORY, _MAX_SUPPRESSIVE = 8, 5
_START_DIMENSIONS = 300  # The first filters are sought among this many of the prior's modes.
_ROUNDS = 3  # Of fitting the filters under a prior. Each after the first learns a new prior.
_STEPS = 25  # Of L-BFGS, at each penalty.
# The search for a penalty changes it by this factor, up to this many times in each round.
_PENALTY_FACTOR = 2.0
_MAX_PENALTY_CHANGES = 8
_LINEAR_PENALTY = 0.5  # The linear filter's penalty, as a share of a subunit's.
# This share of a learned prior is smooth, over this many frames or checks, instead of empirical.
_SMOOTH_SHARE = 0.3
_SMOOTH_LENGTH = 0.8
_MIN_STRENGTH = 0.01  # A subunit is dropped if its term has less of the strongest term's SD.


@dataclass(frozen=True)
class _Subunits:
    """The model while it is being fitted: rate is proportional to softplus(offset + drive).

    Attributes:
        filters: (filters, lags, points). The first is the linear one.
        signs: (filters,), 0 for the linear filter and 1 or -1 for each subunit.
    """

    filters: Floats
    signs: Floats
    offset: float

    def terms(self, inputs: Inputs) -> NDArray:
        """Return what each filter adds to the drive, as (filters, samples)."""
        outputs = inputs.project(self.filters)
        outputs[1:] *= outputs[1:] * self.signs[1:, np.newaxis]
        return outputs

    def relative_rate(self, inputs: Inputs) -> NDArray:
        """Return softplus(offset + drive), as (samples,)."""
        return softplus_and_slope(self.offset + self.terms(inputs).sum(axis=0))[0]

    def take(self, which: NDArray) -> "_Subunits":
        """Return the model with only some of its filters."""
        return replace(self, filters=self.filters[which], signs=self.signs[which])


def fit(training: Samples, regularisation: Samples) -> FittedModel:
    """Fit the filters, choosing their number and the penalty on the regularisation set."""
    prior = KroneckerPrior.smooth(training.inputs)
    model = _starting_model(training, prior)
    model, penalty = _search_penalty(training, regularisation, model, prior, penalty=1.0)
    for round_index in range(1, _ROUNDS):
        prior = _learned_prior(model, training.inputs)
        if round_index == 1:  # Weak subunits that the first prior lost may now be found.
            model = _starting_model(training, prior)
        model, penalty = _search_penalty(training, regularisation, model, prior, penalty)
        model = _drop_faint(model, training.inputs)
    return _with_link(training, _drop_unhelpful(model, training, regularisation), penalty)


def refit(all_samples: Samples, fitted: FittedModel) -> FittedModel:
    """Go on from the filters of `fitted` on all the samples, at the same penalty."""
    chosen = fitted.chosen
    signs = np.repeat([0.0, 1.0, -1.0], [1, int(chosen["excitatory"]), int(chosen["suppressive"])])
    model = _Subunits(fitted.filters, signs, chosen["offset"])
    prior = _learned_prior(model, all_samples.inputs)
    model = _fit_filters(all_samples, model, prior, chosen["penalty"], 2 * _STEPS)
    return _with_link(all_samples, _drop_faint(model, all_samples.inputs), chosen["penalty"])


def _starting_model(samples: Samples, prior: KroneckerPrior) -> _Subunits:
    """Return the spike-triggered average and covariance filters, within the prior's main modes.

    Each is scaled by how much spikes change the mean, or the mean square, of its output.
    """
    inputs = samples.inputs
    excess_shares = samples.excess / samples.spikes.sum()
    basis = prior.strongest_modes(_START_DIMENSIONS)
    gains = np.sort(prior.gains, axis=None)[::-1][: basis.shape[1]]
    basis = basis / np.sqrt(gains + gains.mean())  # Part of the way to white.
    values, vectors = np.linalg.eigh(inputs.gram(excess_shares, basis))
    excitatory = np.flatnonzero(values > 0)[::-1][:_MAX_EXCITATORY]
    suppressive = np.flatnonzero(values < 0)[:_MAX_SUPPRESSIVE]
    kept = np.concatenate([excitatory, suppressive])
    average = inputs.correlate(excess_shares[np.newaxis]).ravel() @ basis
    filters = (np.vstack([average, vectors.T[kept]]) @ basis.T).reshape(-1, *inputs.shape)

    outputs = inputs.project(filters)
    output_sd = outputs.std(axis=1, keepdims=True) + 1e-30
    outputs /= output_sd
    linear_size = outputs[0] @ excess_shares / 2
    subunit_sizes = np.sqrt(np.abs(outputs[1:] ** 2 @ excess_shares) / 4)
    sizes = np.append(linear_size, subunit_sizes).clip(-1, 1)
    filters *= (sizes / output_sd[:, 0])[:, np.newaxis, np.newaxis]
    return _Subunits(filters, np.append(0, np.sign(values[kept])), 0.0)


def _learned_prior(model: _Subunits, inputs: Inputs) -> KroneckerPrior:
    """Return a prior made from the covariances of the model's filters, in time and in space."""
    filters = model.filters.copy()
    filters[0] *= _LINEAR_PENALTY
    in_time = _smoothed_covariance(
        np.tensordot(filters, filters, ((0, 2), (0, 2))),
        smooth_in_time(inputs.lags, _SMOOTH_LENGTH),
    )
    in_space = _smoothed_covariance(
        np.tensordot(filters, filters, ((0, 1), (0, 1))),
        smooth_in_space(inputs.frame_shape, _SMOOTH_LENGTH),
    )
    return KroneckerPrior.from_covariances(in_time, in_space, inputs)


def _smoothed_covariance(empirical: NDArray, smooth: Floats) -> Floats:
    """Scale a covariance to a mean variance of 1, and mix in a smooth one with its diagonal."""
    empirical = empirical * (len(empirical) / (np.trace(empirical) + 1e-300))
    envelope = np.sqrt(np.outer(empirical.diagonal(), empirical.diagonal()))
    return (1 - _SMOOTH_SHARE) * empirical + _SMOOTH_SHARE * smooth * envelope


def _fit_filters(
    samples: Samples, start: _Subunits, prior: KroneckerPrior, penalty: float, steps: int
) -> _Subunits:
    """Return the most probable filters and offset, with the gain always at its likeliest value.

    At a `penalty` near 1, the prior about cancels the strongest subunit that noise gives.
    """
    spikes = samples.spikes.astype(np.float32)
    presentations = samples.weight.astype(np.float32)
    total_spikes = float(samples.spikes.sum())
    signs = start.signs[1:].astype(np.float32)

    def likelihood(outputs: NDArray, offset: float) -> tuple[float, NDArray, float]:
        drive = np.float32(offset) + outputs[0] + signs @ outputs[1:] ** 2
        softplus, derivative = softplus_and_slope(drive)
        gain = total_spikes / float((presentations * softplus).sum(dtype=np.float64))
        value = float((spikes * np.log(softplus)).sum(dtype=np.float64))
        value += total_spikes * np.log(gain)
        gradient = outputs  # Overwritten in place, since the array is large.
        gradient[0] = (spikes / softplus - np.float32(gain) * presentations) * derivative
        gradient[1:] *= 2 * signs[:, np.newaxis] * gradient[0]
        return value, gradient, float(gradient[0].sum())

    noise = np.sqrt(total_spikes * prior.gains.sum() * prior.gains.max()) + 1e-30
    filters, offset = prior.maximise_posterior(
        samples.inputs,
        likelihood,
        start=(start.filters, start.offset),
        penalties=penalty * noise * np.where(start.signs, 1.0, _LINEAR_PENALTY),
        curvature=total_spikes / 3,
        steps=steps,
    )
    return _orthogonalise(_Subunits(filters, start.signs, offset))


def _held_out_likelihood(model: _Subunits, regularisation: Samples) -> float:
    """Return the regularisation set's log likelihood, whatever its mean rate has drifted to."""
    relative = model.relative_rate(regularisation.inputs).astype(np.float64)
    return regularisation.log_likelihood(
        relative * regularisation.spikes.sum() / (regularisation.weight @ relative)
    )


def _search_penalty(
    training: Samples,
    regularisation: Samples,
    start: _Subunits,
    prior: KroneckerPrior,
    penalty: float,
) -> tuple[_Subunits, float]:
    """Halve the penalty while that predicts better; or, failing that, double it.

    Halving also goes on for as long as no subunit survives. Returns the model and its penalty.
    """
    first_penalty = penalty
    best = _fit_filters(training, start, prior, penalty, _STEPS)
    best_score = _held_out_likelihood(best, regularisation)
    for factor in (1 / _PENALTY_FACTOR, _PENALTY_FACTOR):
        is_raising = factor > 1
        for _ in range(_MAX_PENALTY_CHANGES):
            # A subunit that has shrunk to nothing cannot grow, so a lower penalty starts over.
            origin = best if is_raising else start
            model = _fit_filters(training, origin, prior, penalty * factor, _STEPS)
            score = _held_out_likelihood(model, regularisation)
            if score <= best_score and (is_raising or _has_subunits(best)):
                break
            best, best_score = model, score
            penalty *= factor
        if penalty != first_penalty:
            break
    return best, penalty


def _has_subunits(model: _Subunits) -> bool:
    """Return whether the penalty has left any squared filter above zero."""
    return bool(np.square(model.filters[1:]).sum() > 1e-4)


def _drop_faint(model: _Subunits, inputs: Inputs) -> _Subunits:
    term_sd = model.terms(inputs).std(axis=1)
    return model.take((term_sd >= _MIN_STRENGTH * term_sd.max()) | (model.signs == 0))


def _orthogonalise(model: _Subunits) -> _Subunits:
    """Replace the subunits with the eigenvectors of sum(sign_i * outer(w_i, w_i)).

    The drive is unchanged, but no subunit then cancels or repeats another. They are ordered by
    falling eigenvalue, so the excitatory ones come first.
    """
    subunits = model.filters[1:]
    flat = subunits.reshape(len(subunits), model.filters[0].size)
    span, coordinates = np.linalg.qr(flat.T)
    values, axes = np.linalg.eigh(coordinates * model.signs[1:] @ coordinates.T)
    subunits = (span @ axes * np.sqrt(np.abs(values))).T[::-1].reshape(subunits.shape)
    signs = np.append(0, np.where(values[::-1] > 0, 1.0, -1.0))
    return _Subunits(np.concatenate([model.filters[:1], subunits]), signs, model.offset)


def _drop_unhelpful(model: _Subunits, training: Samples, regularisation: Samples) -> _Subunits:
    """Keep the fewest strong subunits whose held-out log likelihood is within 1 of the best."""
    terms = model.terms(training.inputs)
    order = np.append(0, 1 + np.argsort(-terms[1:].std(axis=1)))
    means = terms.mean(axis=1)
    candidates = []
    for count in range(1, len(order) + 1):
        kept, dropped = order[:count], order[count:]
        offset = model.offset + float(means[dropped].sum())
        candidates.append(replace(model.take(np.sort(kept)), offset=offset))
    scores = np.array([_held_out_likelihood(candidate, regularisation) for candidate in candidates])
    return candidates[int(np.argmax(scores > scores.max() - 1))]


def _with_link(samples: Samples, model: _Subunits, penalty: float) -> FittedModel:
    """Fit the output nonlinearity to the drive, and record what `refit` needs."""
    drive = model.terms(samples.inputs).sum(axis=0, keepdims=True)
    [slope], link = fit_softplus(drive, samples)
    link |= {"linear": slope * (model.signs == 0), "squared": slope * model.signs}
    chosen = {
        "excitatory": int((model.signs > 0).sum()),
        "suppressive": int((model.signs < 0).sum()),
        "penalty": penalty,
        "offset": float(model.offset),
    }
    return FittedModel(model.filters, link, chosen)


SUBUNIT = OfflineModel(
    "a softplus of one linear filter and several squared ones, excitatory or suppressive, fitted "
    "by Poisson likelihood under a prior learned from the filters themselves, with the prior's "
    "weight and the number of subunits chosen on the regularisation set",
    fit,
    refit,
)
