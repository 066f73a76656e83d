"""Links: the output nonlinearities that turn a model's filter outputs into spikes per frame.

Each link function takes `outputs` as (filters, samples) and returns (samples,). The names of these
functions and of their parameters are stored in saved fits, so they must not change.
"""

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
"""A fitted link: a key of `LINKS` under "kind", and that function's arguments by name."""

# The lowest and highest exponent that a fitted power law may have.
_EXPONENT_RANGE = (0.3, 6.0)


def table(outputs: NDArray, at: Floats, rates: Floats) -> NDArray:
    """Interpolate the first filter's output in a table of `rates` at the (bins,) outputs `at`."""
    return np.interp(outputs[0], at, rates)


def power(outputs: NDArray, threshold: float, exponent: float, gain: float, base: float) -> NDArray:
    """Apply a rectified power law to the first filter's output, x.

    rate = max(0, base + gain * max(0, x - threshold) ** exponent)
    """
    rectified = (outputs[0].astype(float) - threshold).clip(0)
    return (base + gain * rectified**exponent).clip(0)


def softplus(
    outputs: NDArray, linear: Floats, squared: Floats, offset: float, gain: float, exponent: float
) -> NDArray:
    """Apply a soft rectifier to a weighted sum of the outputs, x, and of their squares.

        rate = gain * log(1 + exp(offset + linear . x + squared . x²)) ** exponent

    `linear` and `squared` are (filters,).
    """
    drive = offset + linear @ outputs + squared @ outputs**2
    return gain * np.logaddexp(0, drive) ** exponent


def network(outputs: NDArray, biases: Floats, weights: Floats, base: float) -> NDArray:
    """Apply a two-layer network with one hidden unit for each filter's output, x.

        rate = max(0, base + weights . tanh(x + biases))

    `biases` and `weights` are (filters,).
    """
    return (base + weights @ np.tanh(outputs + biases[:, np.newaxis])).clip(0)


def half_powers(outputs: NDArray, gains: Floats, exponents: Floats, base: float) -> NDArray:
    """Sum a power law for each sign of each filter's output, x: the subunits of Lau et al. (2002).

        rate = max(0, base + sum over filters and signs of gain * max(0, ±x) ** exponent)

    `gains` and `exponents` are (2, filters): row 0 for x below zero, and row 1 for x above.
    """
    return (base + _sum_half_powers(outputs, gains, exponents)).clip(0)


def _sum_half_powers(outputs: NDArray, gains: Floats, exponents: Floats) -> NDArray:
    halves = np.stack([-outputs, outputs]).clip(0) ** exponents[..., np.newaxis]
    return np.tensordot(gains, halves, 2)


LINKS: dict[str, Callable[..., NDArray]] = {
    link.__name__: link for link in (table, power, softplus, network, half_powers)
}


def apply_link(link: Link, outputs: NDArray) -> Floats:
    """Return the (samples,) spikes per frame that a link gives for (filters, samples) outputs."""
    arguments = {name: value for name, value in link.items() if name != "kind"}
    return np.asarray(LINKS[link["kind"]](outputs, **arguments), np.float64)


def fit_table(output: NDArray, response: Response) -> Link:
    """Return the `table` link of the mean rate in each bin of one filter's (samples,) output."""
    levels, rates, _ = binned_rates(output, response.rate, response.weight)
    return {"kind": "table", "at": levels, "rates": rates}


def fit_threshold(output: NDArray, response: Response) -> Link:
    """Fit a rectifier to one filter's (samples,) output, by least squares.

    Thresholds are tried densely, from the lowest output to its 99th percentile.

    Returns:
        A `power` link with an exponent of 1.
    """
    thresholds = np.linspace(output.min(), np.quantile(output, 0.99), 60)
    fits = [_fit_gain_and_base(output, response, threshold, 1.0) for threshold in thresholds]
    _, link = min(fits, key=lambda fit: fit[0])
    return link


def fit_power(output: NDArray, response: Response) -> Link:
    """Fit a `power` link to one filter's (samples,) output, by least squares.

    The simplex method searches for the exponent, and for the threshold in standard deviations from
    the output's mean. The gain and the base are solved for at each step.
    """
    mean = float(output.mean())
    sd = float(output.std()) or 1.0

    def fit_at(parameters: Floats) -> tuple[float, Link]:
        threshold_in_sd, exponent = parameters
        return _fit_gain_and_base(output, response, mean + sd * threshold_in_sd, float(exponent))

    best = minimize(
        lambda parameters: fit_at(parameters)[0],
        [0.0, 1.5],
        method="Nelder-Mead",
        bounds=[(-6, 3), _EXPONENT_RANGE],
        options={
            "xatol": 0.01,
            "fatol": np.inf,
            "initial_simplex": [[0, 1.5], [-1, 1.5], [0, 2.5]],
        },
    )
    _, link = fit_at(best.x)
    return link


def _fit_gain_and_base(
    output: NDArray, response: Response, threshold: float, exponent: float
) -> tuple[float, Link]:
    """Fit the linear parameters of a `power` link, by weighted regression.

    Returns:
        Its sum of squared errors minus that of a constant rate; and the link.
    """
    regressor = (output.astype(np.float64) - threshold).clip(0) ** exponent
    mean = np.average(regressor, weights=response.weight)
    cross = float(regressor @ response.excess)
    gain = cross / (float(np.square(regressor - mean) @ response.weight) + 1e-300)
    return -gain * cross, {
        "kind": "power",
        "threshold": float(threshold),
        "exponent": exponent,
        "gain": gain,
        "base": response.mean_rate - gain * mean,
    }


def fit_softplus(terms: NDArray, response: Response) -> tuple[Floats, Link]:
    """Fit a soft rectifier to a weighted sum of terms, by Poisson maximum likelihood.

        rate = gain * log(1 + exp(offset + weights . terms)) ** exponent

    The best gain makes the total count right, so it is left out of the search.

    Args:
        terms: (terms, samples), such as filter outputs and their squares.

    Returns:
        The (terms,) weights; and a `softplus` link, to which the caller must add those weights as
        "linear" and "squared".
    """
    means = terms.mean(axis=1)
    sds = terms.std(axis=1) + 1e-30
    standardised = (terms - means[:, np.newaxis].astype(np.float64)) / sds[:, np.newaxis]
    spike_shares = response.spikes / response.spikes.sum()

    def cost(parameters: Floats) -> tuple[float, Floats]:
        """Return minus the log likelihood per spike, up to a constant, and its gradient."""
        offset, exponent, weights = parameters[0], parameters[1], parameters[2:]
        drive = offset + weights @ standardised
        rectified = np.logaddexp(0, drive) + 1e-12
        logs = np.log(rectified)
        expected = response.weight * np.exp(exponent * logs)
        surplus = expected / expected.sum() - spike_shares
        by_drive = surplus * exponent * expit(drive) / rectified
        gradient = np.array([by_drive.sum(), surplus @ logs, *(standardised @ by_drive)])
        return float(np.log(expected.sum()) - exponent * spike_shares @ logs), gradient

    start = np.array([0.0, 1.2, *(standardised @ spike_shares)])
    bounds = [(-40, 40), (0.5, 4.0), *[(-30, 30)] * len(terms)]
    options = {"maxiter": 60, "ftol": 1e-7}
    best = minimize(cost, start, jac=True, method="L-BFGS-B", bounds=bounds, options=options).x
    offset, exponent, standardised_weights = best[0], best[1], best[2:]
    unscaled_rate = np.logaddexp(0, offset + standardised_weights @ standardised) ** exponent
    weights = standardised_weights / sds
    return weights, {
        "kind": "softplus",
        "offset": float(offset - weights @ means),
        "gain": float(response.spikes.sum() / (response.weight @ unscaled_rate + 1e-300)),
        "exponent": float(exponent),
    }


def fit_half_powers(outputs: NDArray, response: Response) -> Link:
    """Fit a `half_powers` link to (filters, samples) outputs, as Lau et al. (2002) did.

    Each sign of each output is fitted separately, by least squares, to how far the binned mean rate
    rises above the rate at zero output. The base then makes the overall mean rate right.
    """
    gains = np.zeros((2, len(outputs)))
    exponents = np.ones((2, len(outputs)))
    candidates = np.linspace(*_EXPONENT_RANGE, 115)[:, np.newaxis]  # Exponents, 0.05 apart.
    for index, output in enumerate(outputs):
        levels, rates, frames = binned_rates(output, response.rate, response.weight)
        rise = rates - np.interp(0, levels, rates)
        for side, sign in enumerate((-1, 1)):
            regressors = (sign * levels).clip(0) ** candidates  # (candidates, bins)
            cross = regressors @ (frames * rise)
            slopes = cross / (np.square(regressors) @ frames + 1e-300)
            best = np.argmax(slopes * cross)
            gains[side, index] = slopes[best]
            exponents[side, index] = candidates[best, 0]
    driven = _sum_half_powers(outputs, gains, exponents)
    base = response.mean_rate - np.average(driven, weights=response.weight)
    return {"kind": "half_powers", "gains": gains, "exponents": exponents, "base": float(base)}
