"""Pools of neighbours: their chance level, and the provisional locations that they give."""

import numpy as np
import pytest

from benchmarks import model_probe
from benchmarks.locating import is_placed, scan_alone
from rigtool import FieldMapper
from rigtool.mapping.estimation.location.pools import POOL_RADIUS_UM, make_pools
from rigtool.mapping.estimation.location.responsiveness import chance_of_response
from rigtool.mapping.estimation.location.scan import Hypothesis
from tests.helpers import noise
from tests.mapping.estimation.location.test_scan import correlate


@pytest.mark.parametrize("seed", range(5))
def test_local_pools_cover_a_dense_probe_and_hold_only_near_units(seed):
    positions = np.random.default_rng(seed).uniform(0, [30, 1000], (200, 2))
    positions[7] = np.nan
    everyone, *local = make_pools(200, positions)
    assert len(everyone.members) == 200 and len(local) < 20
    assert set(np.concatenate([pool.members for pool in local])) == set(range(200)) - {7}
    assert max(np.ptp(positions[pool.members, 1]) for pool in local) <= 2 * POOL_RADIUS_UM


@pytest.mark.parametrize("shared_rate", [0.0, 1.0])
def test_a_pools_scores_are_standard_normal_whatever_noise_its_members_share(shared_rate):
    random = np.random.default_rng(0)
    counts = random.poisson(shared_rate, (3000, 1)) + random.poisson(np.arange(1, 9) / 4, (3000, 8))
    correlations = correlate(noise(3000, (24, 24)), counts)[2]
    assert correlations.pooled_z_scores(np.arange(8))[0][0].std() == pytest.approx(1, abs=0.07)


def test_one_hypothesis_gives_the_scans_score():
    counts = np.random.default_rng(0).poisson(3, (2000, 3))
    bank, _, correlations = correlate(noise(2000, (8, 8)), counts)
    for plane in (0, bank.levels[1].first + 2):
        scanned = [correlations.z_scores(unit)[1][plane, 1, 5] for unit in range(3)]
        single = correlations.z_scores_of(Hypothesis(1, plane, 1, 5, -1.0), np.arange(3))
        assert -single == pytest.approx(scanned, rel=0.03)


def test_a_score_counts_for_less_among_silent_or_much_stronger_neighbours():
    def chance(neighbours):
        z_scores = np.insert(neighbours, 20, 2.5)
        return chance_of_response(z_scores, 20.0 * np.arange(41)[:, None], np.array([20]))[0]

    spread = np.random.default_rng(0).normal(size=40)
    assert chance(4 + spread) > 0.99
    assert 0.5 < chance(4 * (np.arange(40) % 2) + spread) < 0.97
    assert chance(20 + 4 * spread) < 0.9 and chance(np.full(40, np.nan)) < 0.5


def test_positions_locate_most_weak_channels_sooner():
    track = np.linspace([6, 8], [9, 12], 24)
    stimulus = model_probe.noise("sparse", 300, 2)
    counts = model_probe.respond(stimulus, track, 2)
    near, apart = (scan_alone(stimulus, counts, pitch_um=pitch)[0] for pitch in (20.0, 1000.0))
    assert is_placed(near, track).sum() >= max(20, is_placed(apart, track).sum() + 3)


@pytest.mark.slow
def test_a_provisional_location_is_withdrawn_if_later_spikes_do_not_support_it():
    frames, random = noise(2400, (6, 6)), np.random.default_rng(1)
    drive = np.repeat(0.45 * np.roll(frames[:, 2, 3:4], 1, axis=0), 40, axis=1)
    drive[240:, 20] *= -0.05
    counts = random.poisson(1 + drive)
    # At first unit 20 follows the check in 65% of frames: too few for its own scan.
    agrees = random.permutation(240) < 156
    counts[:240, 20] = 2 * ((drive[:240, 20] > 0) == agrees)
    mapper = FieldMapper(30, lags=3, compare=False, positions_um=10.0 * np.arange(40))
    assert np.isfinite(mapper.update(frames[:240], counts[:240]).fields().located_s[20])
    fields = mapper.update(frames[240:], counts[240:]).fields()
    assert np.flatnonzero(np.isnan(fields.located_s)).tolist() == [20]
    assert np.isnan(fields.tuning[20, 0]) and not fields.envelope[20].any()
