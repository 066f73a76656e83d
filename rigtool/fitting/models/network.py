"""The two-layer network of Lau, Stanley & Dan (2002)."""

import itertools
from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from rigtool.core.arrays import Floats
from rigtool.fitting.design import Design
from rigtool.fitting.models.base import FittedModel, OfflineModel
from rigtool.fitting.models.kronecker import smooth_in_space
from rigtool.fitting.samples import Inputs, Samples

_HIDDEN, _RESTARTS, _MOMENTUM = 4, 5, 0.7
_DECAYS = np.geomspace(5e-4, 5e-3, _RESTARTS)  # One for each restart.
_REMEMBERED_STEPS, _FEWEST_STEPS, _MOST_STEPS = 25, 60, 1500
_FIRST_RATE, _FASTER, _SLOWER = 0.5, 1.05, 0.5
_MOST_POINTS = 48
_BEND = 0.66  # Where tanh curves most. Started there, a unit can learn a square at once.
_PRUNING_LOSS, _COMPONENTS_SHARE = 0.05, 0.95


@dataclass
class _Networks:
    """Several networks side by side. `hidden` is (networks, units, lags, points)."""

    hidden: Floats
    biases: Floats
    weights: Floats
    base: Floats

    def activity(self, design: Design) -> NDArray:
        """(networks, units, samples)."""
        outputs = design.project(self.hidden.reshape(-1, *design.shape))
        outputs += self.biases.reshape(-1, 1).astype(np.float32)
        return np.tanh(outputs, out=outputs).reshape(*self.biases.shape, -1)

    def output(self, activity: NDArray) -> NDArray:
        weights = self.weights[:, np.newaxis].astype(np.float32)
        return (weights @ activity)[:, 0] + self.base[:, np.newaxis].astype(np.float32)

    def arrays(self) -> list[Floats]:
        return [self.hidden, self.biases, self.weights, self.base]

    def only(self, which: NDArray | list[int]) -> "_Networks":
        return _Networks(*(array[which] for array in self.arrays()))


def fit(training: Samples, regularisation: Samples) -> FittedModel:
    basis = _basis(training.inputs)
    points = training.inputs.frames @ basis.astype(np.float32)
    spread = float(np.sqrt(training.squared_error(np.array(training.mean_rate)))) or 1.0
    sets = [
        Samples(_on(points, each.inputs), (each.rate - training.mean_rate) / spread)
        for each in (training, regularisation)
    ]
    first = _train(sets[0], sets[1], seed=0)
    left = [Samples(s.inputs, s.rate - first.output(first.activity(s.inputs))[0]) for s in sets]
    second = _train(left[0], left[1], seed=1)
    pairs = zip(first.arrays()[:3], second.arrays()[:3], strict=True)
    hidden, biases, outgoing = (np.concatenate(pair, 1) for pair in pairs)
    both = _Networks(hidden, biases, outgoing, first.base + second.base)

    filters, weights = both.hidden[0] @ basis.T, spread * both.weights[0]
    significant = _significant(both.weights[0, :, None] * both.activity(sets[1].inputs)[0], sets[1])
    components = _components(filters[significant] * weights[significant, None, None])
    base = float(spread * both.base[0] + training.mean_rate)
    link = {"kind": "network", "biases": both.biases[0], "weights": weights, "base": base}
    chosen: dict[str, float] = {
        "significant_units": len(significant),
        "components": len(components),
    }
    return FittedModel(filters, link, chosen, components)


def refit(everything: Samples, _: FittedModel) -> FittedModel:
    """A network cannot be trained without data to stop on, so an eighth is still held out."""
    held_out = np.arange(len(everything)) * 24 // len(everything) % 8 == 4
    return fit(everything.take(~held_out), everything.take(held_out))


def _basis(inputs: Inputs) -> Floats:
    """(points, inputs): bars as they are, and an image's smoothest patterns, partly whitened."""
    points = inputs.shape[1]
    basis = np.linalg.eigh(smooth_in_space(inputs.planes, 1.2))[1][:, -_MOST_POINTS:]
    basis = basis if points > _MOST_POINTS else np.eye(points)
    variances, axes = np.linalg.eigh(basis.T @ inputs.separable[1] @ basis)
    scales = np.sqrt(1.2 / (variances + 0.2 * variances.mean() + 1e-30))
    return basis @ (axes * scales) @ axes.T


def _on(points: NDArray, inputs: Inputs) -> Inputs:
    planes = (1, 1, points.shape[1])
    return Inputs(points, inputs.at, inputs.lags, inputs.weight, planes, inputs.frame_rate_hz)


def _random_networks(shape: tuple[int, int], seed: int) -> _Networks:
    random, units = np.random.default_rng(seed), (_RESTARTS, _HIDDEN)
    hidden = random.normal(0, 0.05 / np.sqrt(shape[0] * shape[1]), (*units, *shape))
    biases = np.full(units, -_BEND)
    weights = np.abs(random.normal(0.5, 0.05, units))
    weights[:, -1] *= -1  # One unit starts out suppressive.
    return _Networks(hidden, biases, weights, -(weights * np.tanh(biases)).sum(axis=1))


def _train(training: Samples, regularisation: Samples, seed: int) -> _Networks:
    """Train the restarts together, and return the one that was best on the regularisation set."""
    nets = _random_networks(training.inputs.shape, seed)
    speeds = _Networks(*(np.zeros_like(array) for array in nets.arrays()))
    share = (training.weight / training.weight.sum()).astype(np.float32)
    target = training.rate.astype(np.float32)
    rates, last = np.full(_RESTARTS, _FIRST_RATE), np.full(_RESTARTS, np.inf)
    best, least, history, decays = nets.only([0]), np.inf, np.zeros((0, _RESTARTS)), _DECAYS
    for step in range(_MOST_STEPS):
        held_out = regularisation.squared_error(nets.output(nets.activity(regularisation.inputs)))
        if held_out.min() < least:
            best, least = nets.only([int(held_out.argmin())]), held_out.min()
        if step >= _FEWEST_STEPS:
            going = held_out <= history.mean(axis=0) - 1e-5
            if not going.any():
                break
            nets, speeds, rates, last = (
                nets.only(going),
                speeds.only(going),
                rates[going],
                last[going],
            )
            history, held_out, decays = history[:, going], held_out[going], decays[going]
        history = np.vstack([history[1 - _REMEMBERED_STEPS :], held_out])

        activity = nets.activity(training.inputs)
        errors = nets.output(activity) - target
        loss = np.square(errors) @ share
        rose = loss > last * 1.001
        rates, last = rates * np.where(rose, _SLOWER, _FASTER), loss
        gradients = _gradients(nets, activity, errors * share, training.inputs)
        for array, speed, gradient in zip(nets.arrays(), speeds.arrays(), gradients, strict=True):
            each = (slice(None), *[np.newaxis] * (array.ndim - 1))
            speed[:] = _MOMENTUM * speed * ~rose[each] - rates[each] * gradient
            array += speed
        decay = (decays * rates)[:, None, None, None]
        nets.hidden[:] = np.sign(nets.hidden) * (np.abs(nets.hidden) - decay).clip(0)
    return best


def _gradients(nets: _Networks, activity: NDArray, errors: NDArray, design: Design) -> list[Floats]:
    by_weights = (activity @ errors[:, :, np.newaxis])[..., 0]
    back = (1 - activity * activity) * errors[:, np.newaxis]
    back *= nets.weights[..., np.newaxis].astype(np.float32)
    by_hidden = design.correlate(back.reshape(-1, back.shape[2])).reshape(nets.hidden.shape)
    # The output layer sees a large constant, so it takes smaller steps, to leave the rest free.
    return [by_hidden, back.sum(axis=2) / 4, by_weights / 10, errors.sum(axis=1) / 10]


def _significant(contributions: NDArray, samples: Samples) -> list[int]:
    """The fewest hidden units that lower the error nearly as much as all of them do."""
    centred = contributions - np.average(contributions, 1, samples.weight)[:, np.newaxis]
    shared, gram = centred @ samples.excess, (centred * samples.weight) @ centred.T

    def gain(units: tuple[int, ...]) -> float:
        return float(2 * shared[list(units)].sum() - gram[np.ix_(units, units)].sum())

    units = tuple(range(len(contributions)))
    wanted = gain(units) - _PRUNING_LOSS * abs(gain(units))
    by_size = (max(itertools.combinations(units, count + 1), key=gain) for count in units)
    return list(next(best for best in by_size if gain(best) >= wanted))


def _components(filters: Floats) -> Floats:
    _, sizes, axes = np.linalg.svd(filters.reshape(len(filters), -1), full_matrices=False)
    count = np.searchsorted(np.cumsum(sizes**2), _COMPONENTS_SHARE * (sizes @ sizes)) + 1
    return axes[:count].reshape(-1, *filters.shape[1:])


NETWORK = OfflineModel(
    f"a network of {_HIDDEN} tanh units, plus a second one trained on its residuals, each the best "
    f"of {_RESTARTS} restarts of back-propagation with momentum {_MOMENTUM}, weight decay and "
    "early stopping on the regularisation set; its filters are the principal components of the "
    "units that survived pruning (Lau, Stanley & Dan 2002)",
    fit,
    refit,
)
