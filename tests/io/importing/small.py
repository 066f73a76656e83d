"""One small recording, which every way of saving it must give back."""

import numpy as np
import pytest

from rigtool import open_session
from tests.helpers import noise

STIMULUS = noise(200, (3, 4))
COUNTS = np.random.default_rng(0).poisson(1, (200, 2))
ONSETS_S = np.arange(200) / 50
TRAINS = [np.repeat(ONSETS_S + 0.01, column) for column in COUNTS.T]
BY_COUNTS = ("--stimulus", "s.npy", "--counts", "c.npy", "--frame-rate", 50)


def check(cli, *flags, counts=COUNTS, stimulus=STIMULUS, out="session"):
    """Import with these flags, check that it gives the recording back, and return that."""
    code, _, error = cli("import", *flags, "--out", out)
    assert code == 0, error
    recording = open_session(out)
    np.testing.assert_allclose(recording.stimulus, stimulus, atol=1e-6)
    assert np.array_equal(recording.counts, counts)
    assert recording.frame_rate_hz == pytest.approx(50)
    return recording


def refusal(cli, *flags):
    """Check that an import with these flags is refused, and return the message."""
    code, out, error = cli("import", *flags, "--out", "refused")
    assert (code, out) == (2, "")
    return error
