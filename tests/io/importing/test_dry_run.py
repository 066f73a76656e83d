import numpy as np

from tests.io import raw_files
from tests.io.importing.small import ONSETS_S, STIMULUS


def test_a_dry_run_describes_raw_voltage_without_detecting_spikes(cli, monkeypatch):
    monkeypatch.delattr("rigtool.io.readers.raw.RawRecording.detect")
    np.save("s.npy", STIMULUS)
    spikes = raw_files.spikeglx(
        np.zeros((5 * int(raw_files.RATE_HZ), raw_files.CHANNELS), np.int16)
    )
    flags = ("--stimulus", "s.npy", "--spikes", spikes, "--frame-times", "f.npy", "--dry-run")
    np.save("f.npy", ONSETS_S)
    code, out, error = cli("import", *flags, "--threshold-sd", 5)
    assert code == 0, error
    assert f"would be detected below -5 SD, at {raw_files.CHANNELS} site(s), in 5.0 s" in out
    assert "200 frames of 3 x 4" in out and "silent" not in out
    np.save("f.npy", ONSETS_S + 60)
    code, _, error = cli("import", *flags)
    assert code == 2 and "covers none" in error
