"""Small model cells and sessions for the tests of fitting."""

import numpy as np

import rigtool
from rigtool.mapping.estimation.lags import filter_output
from rigtool.simulation.neurons.filters import gabor

RATE_HZ = 60.0
COURSE = np.array([0.0, 1.0, 0.4, -0.5])  # Every cell's time course, (lags,).


def stripes(grid, phase=0.0, orientation_deg=90.0, centre=None, sd=1.8, period=5.0):
    """Return a (lags, rows, cols) Gabor filter of norm 1, by default at the grid's centre."""
    centre = centre or tuple((side - 1) / 2 for side in grid)
    rf = np.multiply.outer(COURSE, gabor(grid, centre, sd, period, orientation_deg, phase))
    return rf / np.linalg.norm(rf)


def output(frames, rf):
    """Return a filter's (frames,) output, with a grey screen before the first frame."""
    history = np.pad(frames, ((len(rf) - 1, 0), (0, 0), (0, 0)))
    return filter_output(history, rf[np.newaxis])[:, 0]


def simple(frames, rf):
    """Return a simple cell's (frames,) drive: its filter's output, rectified and squared."""
    return output(frames, rf).clip(0) ** 2


def energy(frames, **shape):
    """Return a complex cell's (frames,) drive, from a quadrature pair of `stripes`."""
    grid = frames.shape[1:]
    return sum(output(frames, stripes(grid, phase, **shape)) ** 2 for phase in (0, np.pi / 2))


def spikes(*drives, per_frame=0.5, seed=0):
    """Return (frames, units) Poisson counts, with each drive scaled to a mean of `per_frame`."""
    rates = np.column_stack(drives)
    return np.random.default_rng(seed).poisson(per_frame * rates / rates.mean(axis=0))


def session(folder, frames, counts, **options):
    """Store frames and counts as a session in `folder`, and return that folder."""
    rigtool.create_session(folder, frames, counts=counts, frame_rate_hz=RATE_HZ, **options)
    return folder
