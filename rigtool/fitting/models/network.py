"""The two-layer network of Lau, Stanley & Dan (2002).

    rate = max(0, base + sum over hidden units of   weight * tanh(X @ w + bias))

One network is trained on the response, and a second on what the first leaves unexplained. Their
hidden units are then pooled. In this module, a *unit* is a hidden unit and not a recorded cell.
"""

import itertools
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rigtool.core.arrays import Floats
from rigtool.fitting.design import Design
from rigtool.fitting.models.base import FittedModel, OfflineModel
from rigtool.fitting.models.kronecker import smooth_in_space
from rigtool.fitting.samples import Inputs, Samples

_HIDDEN_UNITS = 4
_RESTARTS = 5
_MOMENTUM = 0.7
_DECAYS = np.geomspace(5e-4, 5e-3, _RESTARTS)  # Each restart's L1 penalty on its filters.
# After the first steps, a restart ends once its held-out error is no lower than its recent mean.
_MIN_STEPS = 60
_RECENT_STEPS = 25
_MAX_STEPS = 1500
# The learning rate grows with each step, and is cut whenever the training error rises.
_FIRST_LEARNING_RATE = 0.5
_RATE_GROWTH = 1.05
_RATE_CUT = 0.5
_MAX_PATTERNS = 48  # A frame with more points is seen through this many smooth patterns.
_FIRST_BIAS = -0.66  # Where tanh curves most. Started there, a unit can learn a square at once.
_PRUNING_LOSS = 0.05  # Pruning may give up this share of the fall in squared error.
_COMPONENTS_SHARE = 0.95  # The components that are shown hold this share of the filters' power.


@dataclass
class _Networks:
    """Several networks that are trained side by side.

    Attributes:
        filters: (networks, units, lags, patterns).
        biases: (networks, units).
        weights: (networks, units), from each hidden unit to the output.
        base: (networks,), the output's bias.
    """

    filters: Floats
    biases: Floats
    weights: Floats
    base: Floats

    def activity(self, design: Design) -> NDArray:
        """Return tanh(X @ w + bias), as (networks, units, samples)."""
        outputs = design.project(self.filters.reshape(-1, *design.shape))
        outputs += self.biases.reshape(-1, 1).astype(np.float32)
        return np.tanh(outputs, out=outputs).reshape(*self.biases.shape, -1)

    def output(self, activity: NDArray) -> NDArray:
        """Return base + weights @ activity, as (networks, samples)."""
        weights = self.weights[:, np.newaxis].astype(np.float32)
        return (weights @ activity)[:, 0] + self.base[:, np.newaxis].astype(np.float32)

    def parameters(self) -> list[Floats]:
        """Return the arrays themselves, so that they can be updated in place."""
        return [self.filters, self.biases, self.weights, self.base]

    def take(self, which: NDArray | list[int]) -> "_Networks":
        """Return a copy of some of the networks."""
        return _Networks(*(array[which] for array in self.parameters()))


def fit(training: Samples, regularisation: Samples) -> FittedModel:
    """Train both networks, each stopped early on the regularisation set.

    Every hidden unit takes part in a prediction. Pruning only decides which of them go into the
    model's `components`.
    """
    basis = _input_basis(training.inputs)
    frames = training.inputs.frames @ basis.astype(np.float32)
    rate_sd = float(np.sqrt(training.squared_error(np.array(training.mean_rate)))) or 1.0

    def standardise(samples: Samples) -> Samples:
        rate = (samples.rate - training.mean_rate) / rate_sd
        return Samples(_with_frames(samples.inputs, frames), rate)

    fitting_set = standardise(training)
    stopping_set = standardise(regularisation)
    first = _train(fitting_set, stopping_set, seed=0)
    second = _train(_residuals(first, fitting_set), _residuals(first, stopping_set), seed=1)
    pooled = _Networks(
        np.concatenate([first.filters, second.filters], axis=1),
        np.concatenate([first.biases, second.biases], axis=1),
        np.concatenate([first.weights, second.weights], axis=1),
        first.base + second.base,
    )

    filters = pooled.filters[0] @ basis.T
    weights = rate_sd * pooled.weights[0]
    base = float(rate_sd * pooled.base[0] + training.mean_rate)
    link = {"kind": "network", "biases": pooled.biases[0], "weights": weights, "base": base}
    contributions = pooled.weights[0, :, np.newaxis] * pooled.activity(stopping_set.inputs)[0]
    kept = _significant_units(contributions, stopping_set)
    components = _principal_components(filters[kept] * weights[kept, np.newaxis, np.newaxis])
    chosen: dict[str, float] = {"significant_units": len(kept), "components": len(components)}
    return FittedModel(filters, link, chosen, components)


def refit(all_samples: Samples, _: FittedModel) -> FittedModel:
    """Train again on seven eighths of the samples, since a network needs some to stop on."""
    held_out = np.arange(len(all_samples)) * 24 // len(all_samples) % 8 == 4  # 3 parts of 24.
    return fit(all_samples.take(~held_out), all_samples.take(held_out))


def _input_basis(inputs: Inputs) -> Floats:
    """Return the partly whitened (points, patterns) basis through which a frame is seen.

    It spans all of a small frame, such as bars, and the smoothest patterns of a larger one.
    """
    points = inputs.shape[1]
    if points > _MAX_PATTERNS:
        basis = np.linalg.eigh(smooth_in_space(inputs.frame_shape, 1.2))[1][:, -_MAX_PATTERNS:]
    else:
        basis = np.eye(points)
    _, in_space = inputs.separable_covariance
    variances, axes = np.linalg.eigh(basis.T @ in_space @ basis)
    scales = np.sqrt(1.2 / (variances + 0.2 * variances.mean() + 1e-30))
    return basis @ (axes * scales) @ axes.T


def _with_frames(inputs: Inputs, frames: NDArray) -> Inputs:
    """Return the same samples, drawn from (frames, patterns) in place of their own frames."""
    frame_shape = (1, 1, frames.shape[1])
    return Inputs(
        frames, inputs.frame_index, inputs.lags, inputs.weight, frame_shape, inputs.frame_rate_hz
    )


def _residuals(network: _Networks, samples: Samples) -> Samples:
    predicted = network.output(network.activity(samples.inputs))[0]
    return Samples(samples.inputs, samples.rate - predicted)


def _random_networks(filter_shape: tuple[int, int], seed: int) -> _Networks:
    """Return one network for each restart, with small filters and an output near zero."""
    random = np.random.default_rng(seed)
    units = (_RESTARTS, _HIDDEN_UNITS)
    filter_sd = 0.05 / np.sqrt(filter_shape[0] * filter_shape[1])
    filters = random.normal(0, filter_sd, (*units, *filter_shape))
    biases = np.full(units, _FIRST_BIAS)
    weights = np.abs(random.normal(0.5, 0.05, units))
    weights[:, -1] *= -1  # One unit starts out suppressive.
    return _Networks(filters, biases, weights, -(weights * np.tanh(biases)).sum(axis=1))


def _train(training: Samples, regularisation: Samples, seed: int) -> _Networks:
    """Train all the restarts together, by gradient descent on the squared error.

    Each step is velocity = momentum * velocity - learning_rate * gradient. The filters' weights
    are then moved towards zero by decay * learning_rate.

    Returns:
        The one network, of any restart at any step, with the least regularisation error.
    """
    networks = _random_networks(training.inputs.shape, seed)
    velocities = _Networks(*(np.zeros_like(array) for array in networks.parameters()))
    shares = (training.weight / training.weight.sum()).astype(np.float32)
    target = training.rate.astype(np.float32)
    decays = _DECAYS
    learning_rates = np.full(_RESTARTS, _FIRST_LEARNING_RATE)
    previous_loss = np.full(_RESTARTS, np.inf)
    recent_held_out = np.zeros((0, _RESTARTS))
    best = networks.take([0])
    best_held_out = np.inf
    for step in range(_MAX_STEPS):
        predicted = networks.output(networks.activity(regularisation.inputs))
        held_out = regularisation.squared_error(predicted)
        if held_out.min() < best_held_out:
            best = networks.take([int(held_out.argmin())])
            best_held_out = held_out.min()
        if step >= _MIN_STEPS:
            improving = held_out <= recent_held_out.mean(axis=0) - 1e-5
            if not improving.any():
                break
            networks = networks.take(improving)
            velocities = velocities.take(improving)
            decays = decays[improving]
            learning_rates = learning_rates[improving]
            previous_loss = previous_loss[improving]
            recent_held_out = recent_held_out[:, improving]
            held_out = held_out[improving]
        recent_held_out = np.vstack([recent_held_out[1 - _RECENT_STEPS :], held_out])

        activity = networks.activity(training.inputs)
        errors = networks.output(activity) - target
        loss = np.square(errors) @ shares
        rose = loss > previous_loss * 1.001
        previous_loss = loss
        learning_rates = learning_rates * np.where(rose, _RATE_CUT, _RATE_GROWTH)
        gradients = _gradients(networks, activity, errors * shares, training.inputs)
        for array, velocity, gradient in zip(
            networks.parameters(), velocities.parameters(), gradients, strict=True
        ):
            by_network = (slice(None), *[np.newaxis] * (array.ndim - 1))
            momentum = _MOMENTUM * velocity * ~rose[by_network]
            velocity[:] = momentum - learning_rates[by_network] * gradient
            array += velocity
        decay = (decays * learning_rates).reshape(-1, 1, 1, 1)
        networks.filters[:] = np.sign(networks.filters) * (np.abs(networks.filters) - decay).clip(0)
    return best


def _gradients(
    networks: _Networks, activity: NDArray, errors: NDArray, design: Design
) -> list[Floats]:
    """Back-propagate weighted (networks, samples) errors to each of the `parameters`."""
    by_weights = (activity @ errors[:, :, np.newaxis])[..., 0]
    by_drive = (1 - activity * activity) * errors[:, np.newaxis]
    by_drive *= networks.weights[..., np.newaxis].astype(np.float32)
    by_filters = design.correlate(by_drive.reshape(-1, by_drive.shape[2]))
    # The output layer sees a large constant, so it takes smaller steps, to leave the rest free.
    return [
        by_filters.reshape(networks.filters.shape),
        by_drive.sum(axis=2) / 4,
        by_weights / 10,
        errors.sum(axis=1) / 10,
    ]


def _significant_units(contributions: NDArray, samples: Samples) -> list[int]:
    """Return the fewest hidden units that lower the error nearly as much as all of them do.

    `contributions` is (units, samples): what each adds to the output.
    """
    centred = contributions - np.average(contributions, 1, samples.weight)[:, np.newaxis]
    correlations = centred @ samples.excess
    gram = (centred * samples.weight) @ centred.T

    def error_drop(units: tuple[int, ...]) -> float:
        return float(2 * correlations[list(units)].sum() - gram[np.ix_(units, units)].sum())

    all_units = tuple(range(len(contributions)))
    needed = error_drop(all_units) - _PRUNING_LOSS * abs(error_drop(all_units))
    best_of_each_size = (
        max(itertools.combinations(all_units, size), key=error_drop)
        for size in range(1, len(all_units) + 1)
    )
    return list(next(units for units in best_of_each_size if error_drop(units) >= needed))


def _principal_components(filters: Floats) -> Floats:
    """Return the leading singular vectors of the filters, as (components, lags, points)."""
    _, sizes, axes = np.linalg.svd(filters.reshape(len(filters), -1), full_matrices=False)
    count = np.searchsorted(np.cumsum(sizes**2), _COMPONENTS_SHARE * (sizes @ sizes)) + 1
    return axes[:count].reshape(-1, *filters.shape[1:])


NETWORK = OfflineModel(
    f"a network of {_HIDDEN_UNITS} tanh units, plus a second one trained on its residuals, each "
    f"the best of {_RESTARTS} restarts of back-propagation with momentum {_MOMENTUM}, weight decay "
    "and early stopping on the regularisation set; its filters are the principal components of the "
    "units that survived pruning (Lau, Stanley & Dan 2002)",
    fit,
    refit,
)
