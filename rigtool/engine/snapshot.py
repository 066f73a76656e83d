"""The engine's state at one moment, as the viewer and the result picture show it."""

from dataclasses import dataclass

import numpy as np

from rigtool.engine.engine import Engine
from rigtool.estimation.base import Floats

CURVES = ("rate_hz", "change", "r", "accuracy")


@dataclass(frozen=True)
class Snapshot:
    """Every unit's verdict, and one unit in detail.

    Attributes:
        time_s: how much recording has been learned from.
        problems: timing faults so far, in words.
        geometry: the header's, as a table.
        rf, z: (lags, features, rows, cols).
        truth: (lags, rows, cols), in a simulation.
        curves: "time_s" and each of CURVES, as (checks,).
    """

    time_s: float
    left_out_s: float
    frame_rate_hz: float
    geometry: dict
    features: list[str]
    target: float
    problems: list[str]
    units: list[str]
    verdicts: list[str]
    unit: int
    spikes: float
    verdict_s: float | None
    rf: Floats
    z: Floats
    truth: Floats | None
    curves: dict[str, Floats]

    def latest(self, curve: str) -> float:
        return float(self.curves[curve][-1]) if len(self.curves[curve]) else 0.0


def take_snapshot(engine: Engine, unit: int, truth: Floats | None) -> Snapshot | None:
    """None until there is a unit. `truth` is (units, lags, rows, cols), for display alone."""
    if not engine.units:
        return None
    mapper, unit = engine.mapper, min(unit, len(engine.units) - 1)
    rf, error = mapper.estimator.field(unit)
    checks = [check for check in mapper.checks if unit < len(check.r)]
    curves = {name: np.array([getattr(check, name)[unit] for check in checks]) for name in CURVES}
    verdict = mapper.verdicts[unit]
    return Snapshot(
        time_s=mapper.time_s,
        left_out_s=engine.aligner.health.frames_left_out / mapper.layout.frame_rate_hz,
        frame_rate_hz=mapper.layout.frame_rate_hz,
        geometry=engine.header.geometry.model_dump(),
        features=mapper.features.names,
        target=engine.header.stop.accuracy,
        problems=engine.aligner.health.problems(),
        units=engine.units,
        verdicts=engine.verdict_names(),
        unit=unit,
        spikes=float(mapper.spikes[unit]),
        verdict_s=verdict.frame / mapper.layout.frame_rate_hz if verdict else None,
        rf=rf,
        z=np.divide(rf, error, out=np.zeros_like(rf), where=error > 0),
        truth=None if truth is None else with_lags(truth[unit : unit + 1], len(rf))[0],
        curves={"time_s": np.array([check.time_s for check in checks]), **curves},
    )


def with_lags(filters: Floats, lags: int) -> Floats:
    """(units, any lags, rows, cols), cut or padded with zeros to `lags`."""
    return np.pad(filters[:, :lags], ((0, 0), (0, max(0, lags - filters.shape[1])), (0, 0), (0, 0)))
