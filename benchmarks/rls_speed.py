"""The cost of `rls` for a whole probe, against RLS as a textbook writes it for one unit."""

import time
from collections.abc import Iterator

import numpy as np

from benchmarks.row import Row
from rigtool import FieldMapper
from rigtool.mapping.estimation.base import FilterLayout
from rigtool.mapping.estimation.rls import RlsEstimator

GRID, LAGS, UNITS, RATE_HZ = (24, 24), 8, 384, 75


def measure() -> Iterator[Row]:
    random = np.random.default_rng(0)
    frames = random.choice([-1.0, 1.0], (3000, *GRID))
    counts = random.poisson(0.1, (len(frames), UNITS))
    mapper = FieldMapper(RATE_HZ, lags=LAGS, estimator="rls").update(frames[:600], counts[:600])
    began_s = time.process_time()
    mapper.update(frames[600:], counts[600:])
    ours_s = (time.process_time() - began_s) / (len(frames) - 600)
    textbook_s, alone_s = _textbook_s(frames, counts[:, 0]), _estimator_s(frames, counts)
    share, ratio = ours_s * RATE_HZ, textbook_s / ours_s
    name = "`rls`, 24 × 24 × 8, 384 units"
    yield Row(f"{name}: share of one core at 75 Hz", f"{share:.0%}", "≤ 25%", share <= 0.25)
    yield Row(f"{name}: speed over NumPy RLS on one unit", f"{ratio:.0f}×", "≥ 15×", ratio >= 15)
    yield Row(
        "… the estimator alone, with no scan or verdicts: share of one core; speed over NumPy",
        f"{alone_s * RATE_HZ:.0%}; {textbook_s / alone_s:.0f}×",
    )


def _estimator_s(frames: np.ndarray, counts: np.ndarray) -> float:
    estimator = RlsEstimator(FilterLayout(LAGS, 1, *GRID, RATE_HZ))
    estimator.add_units(UNITS)
    block, costs_s = estimator.block_frames, []
    for start in range(LAGS, LAGS + 20 * block, block):
        began_s = time.process_time()
        history = frames[start - LAGS + 1 : start + block, np.newaxis]
        estimator.update(history, counts[start : start + block])
        costs_s.append((time.process_time() - began_s) / block)
    return float(np.median(costs_s))


def _textbook_s(frames: np.ndarray, counts: np.ndarray) -> float:
    size = LAGS * frames[0].size
    p, w, costs_s = np.eye(size), np.zeros(size), []
    for frame in range(LAGS, LAGS + 60):
        began_s = time.process_time()
        x = frames[frame - LAGS : frame].ravel()
        px = p @ x
        gain = px / (1 + x @ px)
        w += gain * (counts[frame] - w @ x)
        p -= np.outer(gain, px)
        costs_s.append(time.process_time() - began_s)
    return float(np.median(costs_s))
