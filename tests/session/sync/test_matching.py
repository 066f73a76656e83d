import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from rigtool.session.sync.matching import EDGES, match_clocks, match_spikes


def coded(seed, count=1500):
    """An LCD's edges at 60 Hz."""
    return np.cumsum(np.random.default_rng(seed).integers(1, 3, count)) / 60


@settings(max_examples=15)
@given(st.floats(-1e5, 1e5), st.floats(-200, 200), st.integers(0, 100))
def test_any_offset_and_drift_are_found_despite_missing_edges(offset_s, drift_ppm, seed):
    ours, random = coded(seed), np.random.default_rng(seed)
    exact = offset_s + ours * (1 + drift_ppm / 1e6)
    theirs = (exact + random.normal(0, 3e-5, len(ours)))[random.random(len(ours)) > 0.03]
    (knots,) = match_clocks(ours, theirs, EDGES)
    assert np.abs(np.interp(ours, *knots.T) - exact)[25:-25].max() < 1e-4


@pytest.mark.parametrize("lost_s", [0.004, 1 / 60, 0.1, 7.0])
def test_samples_that_a_file_lost_part_two_stretches(lost_s):
    ours = coded(0, 4000)
    exact = ours - lost_s * (ours > 43)
    stretches = match_clocks(ours, exact[(ours <= 43) | (ours > 43 + lost_s)], EDGES)
    found = np.full(len(ours), np.nan)
    for knots in stretches:
        inside = (ours >= knots[0, 0]) & (ours <= knots[-1, 0])
        found[inside] = np.interp(ours[inside], *knots.T)
    sure = (ours < 42.5) | (ours > 43.5 + lost_s)
    assert len(stretches) == 2 and np.abs(found - exact)[sure].max() < 1e-4


def test_a_regular_train_and_another_code_match_nothing():
    regular = np.arange(1500) / 60
    assert not match_clocks(regular, regular + 3, EDGES)
    assert not any(match_clocks(coded(0), coded(seed), EDGES) for seed in range(1, 20))


def test_two_responses_to_one_stimulus_are_not_the_same_spikes():
    random = np.random.default_rng(0)
    events_s = random.uniform(0, 100, 1500)
    first, second = (np.sort(events_s + random.normal(0, 0.005, 1500)) for _ in range(2))
    assert not match_spikes(first, second)
    assert match_spikes(first, first[::2] + 9)


@pytest.mark.parametrize("live_hz", [5, 1500])
def test_one_live_unit_or_a_whole_probe_is_found_among_a_probes_spikes(live_hz):
    random = np.random.default_rng(0)
    seconds = 900 if live_hz < 100 else 40
    theirs = np.sort(random.uniform(0, seconds, 2000 * seconds))
    shared = random.choice(theirs, round(0.7 * live_hz * seconds), replace=False)
    noise = random.uniform(0, seconds, round(0.3 * live_hz * seconds))
    ours = 77 + np.sort(np.append(shared + random.normal(0, 1e-4, len(shared)), noise))
    (knots,) = match_spikes(ours, theirs)
    inner = np.quantile(ours, [0.05, 0.5, 0.95])
    assert np.abs(np.interp(inner, *knots.T) + 77 - inner).max() < 3e-4
