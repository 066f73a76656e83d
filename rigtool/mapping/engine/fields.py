"""Every unit's result as plain arrays: what the Python API returns and --export writes."""

from dataclasses import dataclass, field

import numpy as np
from numpy.typing import NDArray

from rigtool.core.arrays import Floats
from rigtool.core.grid import Grid
from rigtool.mapping.engine.mapper import Mapper
from rigtool.mapping.engine.unit_results import unit_envelope, unit_subfields, unit_tuning
from rigtool.mapping.measures.tuning import MEASURES


def _empty() -> Floats:
    return np.zeros(0)


@dataclass(frozen=True)
class Fields:
    """Every unit's receptive field, verdict and tuning, as plain arrays.

    Receptive fields are in spikes per frame per unit of the feature, with row 0 at the top of the
    screen.

    Attributes:
        unit: (units,) names.
        lag_s: (lags,). Lag k weights the frame shown k frames before the one with the spike.
        feature: (features,) names.
        rf: (units, lags, rows, cols), the receptive field from all the data, for the first feature.
        rf_by_feature: (units, features, lags, rows, cols), the same for every feature.
        accuracy: (units,), the expected cosine between `rf` and the true linear filter.
        verdict: (units,), "converged", "no_rf" or "undecided".
        verdict_s: (units,), seconds of recording at the verdict; NaN if undecided.
        rf_at_verdict: like `rf`, as it stood at the verdict; NaN if undecided.
        model: (models,) names: the main model, which gives `rf`, and then the comparison models.
        model_r: (units, models), the correlation between the counts and each model's prediction of
            frames that it had not yet learned from.
        best_model: (units,), the model with the highest `model_r` of those that predict the unit
            beyond doubt; "" if none does. The energy model has linear terms of its own, so it must
            explain twice the variance of a main model that predicts.
        measure: (measures,) names, such as "size_deg".
        tuning, tuning_se: (units, measures), each measure and its standard error; NaN where there
            is none. There is a centre for exactly the located units, unless the stimulus is a
            full field.
        located_s: (units,), seconds of recording at which the unit was known to have a field, and
            where; NaN until then.
        mapped_s: (units,), seconds of recording at which it converged, or was mapped as a complex
            cell; NaN until then.
        envelope: (units, rows, cols), where it responds, with a peak of 1; zeros until located.
        subfields: (units, 2, rows, cols), the energy model's ON and OFF subfields at its strongest
            lag, on one scale; zeros until located.
        overlap, overlap_se: (units,), the cosine between those subfields' excitatory parts, from 0
            for a simple cell to 1 for a complex one, and its standard error; NaN until located.
        check_centres: (2, rows, cols), the azimuth and the elevation of each check, in the unit of
            `tuning`. They are not evenly spaced on a screen without spherical correction.
        outside_span: (units,), "cut_off", "late" or "early" if the lags miss too much of the
            response for a verdict; otherwise "".

    Examples:
        Map a model cell that fires when the check in row 1, column 3 was bright two frames earlier:

        >>> import numpy as np
        >>> import rigtool
        >>> random = np.random.default_rng(0)
        >>> stimulus = random.choice([-1.0, 1.0], size=(1000, 4, 5))
        >>> counts = random.poisson(1 + np.roll(stimulus[:, 1, 3], 2))
        >>> mapper = rigtool.FieldMapper(50, lags=4, estimator="rls")
        >>> fields = mapper.update(stimulus, counts).fields()
        >>> fields.rf.shape
        (1, 4, 4, 5)
        >>> fields.verdict.tolist()
        ['converged']

        The largest weight is at that lag, row and column, and the cell is an ON cell:

        >>> np.argwhere(fields.rf[0] == fields.rf[0].max()).tolist()
        [[2, 1, 3]]
        >>> tuning = dict(zip(fields.measure, fields.tuning[0]))
        >>> int(tuning["sign"])
        1
    """

    unit: NDArray[np.str_]
    lag_s: Floats
    feature: NDArray[np.str_]
    rf: Floats
    rf_by_feature: Floats
    accuracy: Floats
    verdict: NDArray[np.str_]
    verdict_s: Floats
    rf_at_verdict: Floats
    model: NDArray[np.str_]
    model_r: Floats
    best_model: NDArray[np.str_]
    measure: NDArray[np.str_]
    tuning: Floats
    tuning_se: Floats
    located_s: Floats = field(default_factory=_empty)
    mapped_s: Floats = field(default_factory=_empty)
    envelope: Floats = field(default_factory=_empty)
    subfields: Floats = field(default_factory=_empty)
    overlap: Floats = field(default_factory=_empty)
    overlap_se: Floats = field(default_factory=_empty)
    outside_span: NDArray[np.str_] = field(default_factory=lambda: np.zeros(0, str))
    check_centres: Floats = field(default_factory=_empty)


def collect_fields(mapper: Mapper, units: list[str], grid: Grid) -> Fields:
    """Gather a mapper's results, for the units with these names, into `Fields`.

    `grid` says where the checks are on the screen, for the measures of tuning.
    """
    rate_hz = mapper.layout.frame_rate_hz
    progress = mapper.progress
    filters = np.zeros((len(units), *mapper.layout.shape))
    at_verdict = np.full_like(filters[:, :, 0], np.nan)
    tuning = np.zeros((len(units), len(MEASURES), 2))
    envelope = np.zeros((len(units), *filters.shape[-2:]))
    subfields = np.zeros((len(units), 2, *filters.shape[-2:]))
    overlap = np.zeros((len(units), 2))
    for unit, verdict in enumerate(mapper.verdicts):
        envelope[unit] = unit_envelope(mapper, unit)
        subfields[unit], overlap[unit] = unit_subfields(mapper, unit)
        filters[unit] = mapper.on_grid(mapper.estimator.patch(unit))
        tuning[unit] = unit_tuning(mapper, unit, grid)
        if verdict:
            at_verdict[unit] = mapper.on_grid(verdict.filter)[:, 0]
    verdict_s = [verdict.frame / rate_hz if verdict else np.nan for verdict in mapper.verdicts]
    measure_names = [grid.measure_name(name) for name in MEASURES]
    model_names = np.array([model.name for model in mapper.models], dtype=str)
    return Fields(
        unit=np.array(units, dtype=str),
        lag_s=np.arange(mapper.layout.lags) / rate_hz,
        feature=np.array(mapper.features.names, dtype=str),
        rf=filters[:, :, 0],
        rf_by_feature=filters.swapaxes(1, 2),
        accuracy=mapper.estimator.accuracy(),
        verdict=np.array(mapper.verdict_names(), dtype=str),
        verdict_s=np.array(verdict_s),
        rf_at_verdict=at_verdict,
        model=model_names,
        model_r=progress.r.T,
        best_model=np.where(progress.predicts.any(axis=0), model_names[_best_models(mapper)], ""),
        measure=np.array(measure_names, dtype=str),
        tuning=tuning[:, :, 0],
        tuning_se=tuning[:, :, 1],
        located_s=mapper.located_s.copy(),
        mapped_s=mapper.mapped_s.copy(),
        envelope=envelope,
        subfields=subfields,
        overlap=overlap[:, 0],
        overlap_se=overlap[:, 1],
        outside_span=np.array(mapper.outside_findings(), dtype=str),
        check_centres=grid.centres(),
    )


def _best_models(mapper: Mapper) -> NDArray[np.intp]:
    """Return the index of each unit's best model, as `Fields.best_model` defines it."""
    progress = mapper.progress
    r = np.where(progress.predicts, progress.r, -np.inf)
    if mapper.energy:
        r[mapper.models.index(mapper.energy), progress.predicts[0]] /= np.sqrt(2)
    return r.argmax(axis=0)
