"""The live energy model: its RLS against the batch posterior, and what it says of model cells."""

import numpy as np
import pytest

from benchmarks.cells import cosines, frames_of, make_filters, respond
from benchmarks.complex_cells import make_cells
from benchmarks.locating import centres_of
from rigtool import FieldMapper
from rigtool.mapping.estimation.energy.modes import LINEAR, STRENGTH, Modes
from rigtool.mapping.estimation.energy.unit import EnergyFit


def test_rls_keeps_the_exact_posterior_of_the_prior_that_it_started_with():
    random = np.random.default_rng(0)
    x = random.normal(size=(700, 6)) @ random.normal(size=(6, 6))
    y = x @ random.normal(size=6) + 5 * random.normal(size=700)
    groups = np.array([LINEAR] * 3 + [STRENGTH] * 3)
    fit = EnergyFit(Modes(None, None, None, None, None, groups), x[:200], y[:200], np.zeros(6))
    precision, before = np.linalg.inv(fit.covariance), fit.weights.copy()
    for start in range(200, 700, 50):
        fit.update(x[start : start + 50], y[start : start + 50], 1.0)
    later = x[200:] * fit.scales
    after = precision + later.T @ later / fit.noise_variance
    mean = np.linalg.solve(after, precision @ before + later.T @ y[200:] / fit.noise_variance)
    assert fit.weights == pytest.approx(mean) and fit.covariance == pytest.approx(
        np.linalg.inv(after)
    )


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["binary-noise", "natural-images"])
def test_complex_cells_are_mapped_with_their_envelope_orientation_and_frequency(kind):
    frames = frames_of(kind, 70, 2, (20, 30))
    counts, truths = make_cells(frames, 4, 2, rate_hz=30)
    fields = FieldMapper(75).update(frames, counts).fields()
    truth = {key: np.array([cell[key] for cell in truths]) for key in truths[0]}
    tuning, errors = (
        dict(zip(fields.measure, t.T, strict=True)) for t in (fields.tuning, fields.tuning_se)
    )
    assert (fields.located_s < fields.mapped_s).all() and set(fields.verdict) == {"undecided"}
    assert set(fields.best_model) == {"energy"} and fields.overlap.min() > 0.9
    assert cosines(fields.envelope, truth["envelope"]).min() > 0.9
    assert np.linalg.norm(centres_of(fields) - truth["centre"], axis=1).max() < 1
    turns_deg = np.abs((tuning["orientation_deg"] - truth["angle"] + 90) % 180 - 90)
    assert turns_deg.max() < 15 and (turns_deg < 4 * errors["orientation_deg"]).all()
    assert np.abs(np.log2(tuning["spatial_frequency_per_check"] * truth["period"])).max() < 0.7


def test_a_simple_cell_has_separate_subfields_and_is_never_called_complex():
    frames = frames_of("sparse-noise", 60, 0)
    filters = make_filters(10, 0)[[0, 5]]  # The two Gabors.
    fields = FieldMapper(75).update(frames, respond(frames, filters, 20.0, 0)).fields()
    assert np.array_equal(fields.mapped_s, fields.verdict_s) and set(fields.verdict) == {
        "converged"
    }
    assert fields.overlap.max() < 0.5 and set(fields.best_model) == {"luminance"}
    strongest = np.array([rf[np.square(rf).sum(axis=(1, 2)).argmax()] for rf in filters])
    assert cosines(fields.subfields[:, 0] - fields.subfields[:, 1], strongest).min() > 0.7


@pytest.mark.slow
def test_on_and_off_subfields_in_different_places_are_told_apart():
    frames = frames_of("sparse-noise", 90, 0)
    on = frames[:, 6:9, 5:8].clip(0).sum(axis=(1, 2))
    off = (-frames[:, 6:9, 8:11]).clip(0).sum(axis=(1, 2))
    counts = np.random.default_rng(0).poisson(0.05 + 0.5 * np.roll(on + off, 3))
    fields = FieldMapper(75).update(frames, counts).fields()
    on_col, off_col = (np.unravel_index(m.argmax(), m.shape)[1] for m in fields.subfields[0])
    assert on_col in (5, 6, 7) and off_col in (8, 9, 10) and fields.overlap[0] < 0.5
