"""A softplus of one linear filter and several squared ones, which share a learned prior.

A Gaussian prior on squared filters shrinks the weak ones to nothing, so its weight chooses how
many there are. The subunits of one cell lie in one place and have one time course, so between
fits the prior moves towards the covariances, in time and in space, of the filters found so far.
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
    soft_and_slope,
)
from rigtool.fitting.samples import Inputs, Samples
from rigtool.mapping.estimation.links import fit_softplus

_MOST_EXCITATORY, _MOST_SUPPRESSIVE = 8, 5
_SEED_DIMENSIONS = 300
_ROUNDS, _STEPS = 3, 25
_RUNG, _MOST_RUNGS = 2.0, 8
_LINEAR_PENALTY = 0.5
_SMOOTH_SHARE, _SMOOTH_LENGTH = 0.3, 0.8
_FAINTEST = 0.01  # A subunit whose output has less of the strongest one's variance is dropped.


@dataclass(frozen=True)
class _State:
    """Attributes: signs: (filters,); 0 for the first, which is linear."""

    filters: Floats
    signs: Floats
    offset: float

    def terms(self, inputs: Inputs) -> NDArray:
        """(filters, samples): what each adds to the drive."""
        outputs = inputs.project(self.filters)
        outputs[1:] *= outputs[1:] * self.signs[1:, np.newaxis]
        return outputs

    def soft(self, inputs: Inputs) -> NDArray:
        return soft_and_slope(self.offset + self.terms(inputs).sum(axis=0))[0]

    def only(self, kept: NDArray) -> "_State":
        return replace(self, filters=self.filters[kept], signs=self.signs[kept])


def fit(training: Samples, regularisation: Samples) -> FittedModel:
    prior, penalty = KroneckerPrior.smooth(training.inputs), 1.0
    state = _seed(training, prior)
    for number in range(_ROUNDS):
        if number:
            prior = _learned_prior(state, training.inputs)
        if number == 1:  # Weak subunits that the first prior lost may now be found.
            state = _seed(training, prior)
        state, penalty = _walk(training, regularisation, state, prior, penalty)
        if number:
            state = _without_faint(state, training.inputs)
    return _finish(training, _without_useless(state, training, regularisation), penalty)


def refit(everything: Samples, fitted: FittedModel) -> FittedModel:
    penalty, own = fitted.chosen["penalty"], fitted.chosen
    signs = np.repeat([0.0, 1.0, -1.0], [1, int(own["excitatory"]), int(own["suppressive"])])
    state = _State(fitted.filters, signs, own["offset"])
    prior = _learned_prior(state, everything.inputs)
    state = _solve(everything, state, prior, penalty, 2 * _STEPS)
    return _finish(everything, _without_faint(state, everything.inputs), penalty)


def _seed(samples: Samples, prior: KroneckerPrior) -> _State:
    """The spike-triggered average and covariance, as far as the prior lets them be seen."""
    inputs, shares = samples.inputs, samples.excess / samples.spikes.sum()
    basis = prior.strongest(_SEED_DIMENSIONS)
    gains = np.sort(prior.gains, axis=None)[::-1][: basis.shape[1]]
    basis = basis / np.sqrt(gains + gains.mean())  # Part of the way to white.
    values, vectors = np.linalg.eigh(inputs.gram(shares, basis))
    chosen = np.r_[
        np.flatnonzero(values > 0)[::-1][:_MOST_EXCITATORY],
        np.flatnonzero(values < 0)[:_MOST_SUPPRESSIVE],
    ]
    average = inputs.correlate(shares[np.newaxis]).ravel() @ basis
    filters = (np.vstack([average, vectors.T[chosen]]) @ basis.T).reshape(-1, *inputs.shape)
    outputs = inputs.project(filters)
    outputs /= (spreads := outputs.std(axis=1, keepdims=True) + 1e-30)
    sizes = np.append(outputs[0] @ shares / 2, np.sqrt(np.abs(outputs[1:] ** 2 @ shares) / 4))
    filters *= (sizes.clip(-1, 1) / spreads[:, 0])[:, np.newaxis, np.newaxis]
    return _State(filters, np.append(0, np.sign(values[chosen])), 0.0)


def _learned_prior(state: _State, inputs: Inputs) -> KroneckerPrior:
    filters = state.filters.copy()
    filters[0] *= _LINEAR_PENALTY
    sides = []
    for found, smooth in (
        (
            np.tensordot(filters, filters, ((0, 2), (0, 2))),
            smooth_in_time(inputs.lags, _SMOOTH_LENGTH),
        ),
        (
            np.tensordot(filters, filters, ((0, 1), (0, 1))),
            smooth_in_space(inputs.planes, _SMOOTH_LENGTH),
        ),
    ):
        found *= len(found) / (np.trace(found) + 1e-300)
        envelope = np.sqrt(np.outer(found.diagonal(), found.diagonal()))
        sides.append((1 - _SMOOTH_SHARE) * found + _SMOOTH_SHARE * smooth * envelope)
    return KroneckerPrior.of(sides[0], sides[1], inputs)


def _solve(
    samples: Samples, state: _State, prior: KroneckerPrior, penalty: float, steps: int
) -> _State:
    """At a `penalty` near 1, the prior about cancels the strongest subunit that noise gives."""
    spikes, trial_responses = samples.spikes.astype(np.float32), samples.weight.astype(np.float32)
    total, signs = float(samples.spikes.sum()), state.signs[1:].astype(np.float32)

    def likelihood(outputs: NDArray, offset: float) -> tuple[float, NDArray, float]:
        soft, rise = soft_and_slope(np.float32(offset) + outputs[0] + signs @ outputs[1:] ** 2)
        gain = total / float((trial_responses * soft).sum(dtype=np.float64))
        value = float((spikes * np.log(soft)).sum(dtype=np.float64)) + total * np.log(gain)
        outputs[0] = (spikes / soft - np.float32(gain) * trial_responses) * rise
        outputs[1:] *= 2 * signs[:, np.newaxis] * outputs[0]
        return value, outputs, float(outputs[0].sum())

    noise = np.sqrt(total * prior.gains.sum() * prior.gains.max()) + 1e-30
    penalties = penalty * noise * np.where(state.signs, 1.0, _LINEAR_PENALTY)
    start = (state.filters, state.offset)
    filters, offset = prior.maximise(samples.inputs, likelihood, start, penalties, total / 3, steps)
    return _principal(_State(filters, state.signs, offset))


def _held_out(state: _State, regularisation: Samples) -> float:
    """The log likelihood of the regularisation set, whatever its mean rate has drifted to."""
    soft = state.soft(regularisation.inputs).astype(np.float64)
    return regularisation.log_likelihood(
        soft * regularisation.spikes.sum() / (regularisation.weight @ soft)
    )


def _walk(
    training: Samples, regularisation: Samples, start: _State, prior: KroneckerPrior, penalty: float
) -> tuple[_State, float]:
    """Halve the penalty while that predicts better; or, failing that, double it."""
    best = _solve(training, start, prior, penalty, _STEPS)
    most, first = _held_out(best, regularisation), penalty
    for factor in (1 / _RUNG, _RUNG):
        for _ in range(_MOST_RUNGS):
            # A subunit that has shrunk to nothing cannot grow again, so a lighter fit starts over.
            state = _solve(training, best if factor > 1 else start, prior, penalty * factor, _STEPS)
            score = _held_out(state, regularisation)
            if score <= most and (factor > 1 or _is_alive(best)):
                break
            best, most, penalty = state, score, penalty * factor
        if penalty != first:
            break
    return best, penalty


def _is_alive(state: _State) -> bool:
    """Whether any squared filter has outlived the penalty."""
    return bool(np.square(state.filters[1:]).sum() > 1e-4)


def _without_faint(state: _State, inputs: Inputs) -> _State:
    spreads = state.terms(inputs).std(axis=1)
    return state.only((spreads >= _FAINTEST * spreads.max()) | (state.signs == 0))


def _principal(state: _State) -> _State:
    """The same quadratic form by its own axes, so that no subunit cancels or repeats another."""
    squared = state.filters[1:].reshape(len(state.filters) - 1, state.filters[0].size)
    span, within = np.linalg.qr(squared.T)
    values, axes = np.linalg.eigh(within * state.signs[1:] @ within.T)
    filters = (span @ axes * np.sqrt(np.abs(values))).T[::-1].reshape(state.filters[1:].shape)
    signs = np.append(0, np.where(values[::-1] > 0, 1.0, -1.0))
    return _State(np.concatenate([state.filters[:1], filters]), signs, state.offset)


def _without_useless(state: _State, training: Samples, regularisation: Samples) -> _State:
    """Drop the weakest subunits while that predicts as well."""
    terms = state.terms(training.inputs)
    order, means = np.append(0, 1 + np.argsort(-terms[1:].std(axis=1))), terms.mean(axis=1)
    tried = [
        replace(
            state.only(np.sort(order[:count])),
            offset=state.offset + float(means[order[count:]].sum()),
        )
        for count in range(1, len(order) + 1)
    ]
    scores = np.array([_held_out(each, regularisation) for each in tried])
    return tried[int(np.argmax(scores > scores.max() - 1))]


def _finish(samples: Samples, state: _State, penalty: float) -> FittedModel:
    drive = state.terms(samples.inputs).sum(axis=0, keepdims=True)
    [slope], link = fit_softplus(drive, samples)
    link |= {"linear": slope * (state.signs == 0), "squared": slope * state.signs}
    counts = {"excitatory": (state.signs > 0).sum(), "suppressive": (state.signs < 0).sum()}
    chosen = {name: int(count) for name, count in counts.items()}
    return FittedModel(
        state.filters, link, {**chosen, "penalty": penalty, "offset": float(state.offset)}
    )


SUBUNIT = OfflineModel(
    "a softplus of one linear filter and several squared ones, excitatory or suppressive, fitted "
    "by Poisson likelihood under a prior learned from the filters themselves, with the prior's "
    "weight and the number of subunits chosen on the regularisation set",
    fit,
    refit,
)
