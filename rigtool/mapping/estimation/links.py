"""Links: how a model turns its filters' (filters, samples) outputs into spikes per frame."""

from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.optimize import minimize
from scipy.special import expit

from rigtool.core.arrays import Floats
from rigtool.mapping.estimation.response import Response
from rigtool.mapping.measures.information import binned_rates

Link = dict[str, Any]
"""A key of LINKS under "kind", and that function's arguments."""

_EXPONENTS = (0.3, 6.0)


def table(outputs: NDArray, at: Floats, rates: Floats) -> NDArray:
    return np.interp(outputs[0], at, rates)


def power(outputs: NDArray, threshold: float, exponent: float, gain: float, base: float) -> NDArray:
    return (base + gain * (outputs[0].astype(float) - threshold).clip(0) ** exponent).clip(0)


def softplus(
    outputs: NDArray, linear: Floats, squared: Floats, offset: float, gain: float, exponent: float
) -> NDArray:
    return gain * np.logaddexp(0, offset + linear @ outputs + squared @ outputs**2) ** exponent


def network(outputs: NDArray, biases: Floats, weights: Floats, base: float) -> NDArray:
    return (base + weights @ np.tanh(outputs + biases[:, np.newaxis])).clip(0)


def half_powers(outputs: NDArray, gains: Floats, exponents: Floats, base: float) -> NDArray:
    """Lau's subunits. `gains` and `exponents` are (2, filters): for below zero, then above."""
    halves = np.stack([-outputs, outputs]).clip(0) ** exponents[..., np.newaxis]
    return (base + np.tensordot(gains, halves, 2)).clip(0)


LINKS: dict[str, Callable[..., NDArray]] = {
    link.__name__: link for link in (table, power, softplus, network, half_powers)
}


def apply_link(link: Link, outputs: NDArray) -> Floats:
    arguments = {name: value for name, value in link.items() if name != "kind"}
    return np.asarray(LINKS[link["kind"]](outputs, **arguments), np.float64)


def fit_table(output: NDArray, samples: Response) -> Link:
    """The empirical nonlinearity: the mean rate at each level of one filter's output."""
    at, rates, _ = binned_rates(output, samples.rate, samples.weight)
    return {"kind": "table", "at": at, "rates": rates}


def fit_threshold(output: NDArray, samples: Response) -> Link:
    """The rectifier with the least squared error, from a dense sampling of thresholds."""
    thresholds = np.linspace(output.min(), np.quantile(output, 0.99), 60)
    return min((_power_at(output, samples, t, 1.0) for t in thresholds), key=lambda p: p[0])[1]


def fit_power(output: NDArray, samples: Response) -> Link:
    """The power law with the least squared error, by the simplex method."""
    middle, spread = float(output.mean()), float(output.std()) or 1.0

    def at(guess: Floats) -> tuple[float, Link]:
        return _power_at(output, samples, middle + spread * guess[0], float(guess[1]))

    best = minimize(
        lambda guess: at(guess)[0],
        [0.0, 1.5],
        method="Nelder-Mead",
        bounds=[(-6, 3), _EXPONENTS],
        options={
            "xatol": 0.01,
            "fatol": np.inf,
            "initial_simplex": [[0, 1.5], [-1, 1.5], [0, 2.5]],
        },
    )
    return at(best.x)[1]


def _power_at(
    output: NDArray, samples: Response, threshold: float, exponent: float
) -> tuple[float, Link]:
    shape = (output.astype(np.float64) - threshold).clip(0) ** exponent
    mean = np.average(shape, weights=samples.weight)
    shared = float(shape @ samples.excess)
    gain = shared / (float(np.square(shape - mean) @ samples.weight) + 1e-300)
    link = {"threshold": float(threshold), "exponent": exponent, "gain": gain}
    return -gain * shared, {"kind": "power", **link, "base": samples.mean_rate - gain * mean}


def fit_softplus(terms: NDArray, samples: Response) -> tuple[Floats, Link]:
    """The likeliest gain * softplus(offset + weights @ terms) ** exponent.

    Returns the weights of the (terms, samples), and a link that lacks only those.
    """
    centres, scales = terms.mean(axis=1), terms.std(axis=1) + 1e-30
    scaled = (terms - centres[:, np.newaxis].astype(np.float64)) / scales[:, np.newaxis]
    shares, weight = samples.spikes / samples.spikes.sum(), samples.weight

    def cost(guess: Floats) -> tuple[float, Floats]:
        drive, exponent = guess[0] + guess[2:] @ scaled, guess[1]
        soft = np.logaddexp(0, drive) + 1e-12
        logs = np.log(soft)
        expected = weight * np.exp(exponent * logs)
        surplus = expected / expected.sum() - shares
        by_drive = surplus * exponent * expit(drive) / soft
        gradient = np.array([by_drive.sum(), surplus @ logs, *(scaled @ by_drive)])
        return float(np.log(expected.sum()) - exponent * shares @ logs), gradient

    start = np.array([0.0, 1.2, *(scaled @ shares)])
    bounds = [(-40, 40), (0.5, 4.0), *[(-30, 30)] * len(terms)]
    options = {"maxiter": 60, "ftol": 1e-7}
    best = minimize(cost, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
    shape = np.logaddexp(0, best[0] + best[2:] @ scaled) ** best[1]
    weights = best[2:] / scales
    return weights, {
        "kind": "softplus",
        "offset": float(best[0] - weights @ centres),
        "gain": float(samples.spikes.sum() / (weight @ shape + 1e-300)),
        "exponent": float(best[1]),
    }


def fit_half_powers(outputs: NDArray, samples: Response) -> Link:
    """A power function for each sign of each output, fitted to its mean rates (Lau et al.)."""
    gains, exponents = np.zeros((2, len(outputs))), np.ones((2, len(outputs)))
    tried = np.linspace(*_EXPONENTS, 115)[:, np.newaxis]
    for index, output in enumerate(outputs):
        at, rates, frames = binned_rates(output, samples.rate, samples.weight)
        rise = rates - np.interp(0, at, rates)
        for side, sign in enumerate((-1, 1)):
            shapes = (sign * at).clip(0) ** tried
            shared = shapes @ (frames * rise)
            slopes = shared / (np.square(shapes) @ frames + 1e-300)
            best = np.argmax(slopes * shared)
            gains[side, index], exponents[side, index] = slopes[best], tried[best, 0]
    halves = np.stack([-outputs, outputs]).clip(0) ** exponents[..., np.newaxis]
    base = samples.mean_rate - np.average(np.tensordot(gains, halves, 2), weights=samples.weight)
    return {"kind": "half_powers", "gains": gains, "exponents": exponents, "base": float(base)}
