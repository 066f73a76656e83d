"""Prediction of a real LGN cell's held-out responses."""

from collections.abc import Iterator

from benchmarks.recordings import LGN_HZ, held_out_r, lgn
from benchmarks.row import Row
from rigtool import FieldMapper


def measure() -> Iterator[Row]:
    frames, counts = lgn()
    end = round(0.8 * len(frames))
    mapper = FieldMapper(LGN_HZ, lags=12, estimator="rls").update(frames[:end], counts[:end])
    r = held_out_r(mapper.fields().rf, frames, counts)[0]
    yield Row("LGN, 12 lags, `rls`: held-out r from 409 s", f"{r:.3f}", "≥ 0.74", r >= 0.74)
