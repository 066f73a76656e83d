"""The protocols and rig files of the live tests."""

import numpy as np

REHEARSE = (
    "run",
    "p.toml",
    "--rig",
    "rig.toml",
    "--rehearse",
    "--out",
    "s",
    "--export",
    "live.npz",
)
FAMILIES = {
    "binary-noise": "grid = [6, 6]",
    "short-bars": "grid = [6, 6]\nsize_deg = 4",
    "m-sequence": "orientation_deg = 30",
    "natural-images": "grid = [6, 6]\nsize_deg = 4",
}


def write_protocol(folder, kind="binary-noise", extra=""):
    (folder / "p.toml").write_text(
        f'[stimulus]\nkind = "{kind}"\n{FAMILIES[kind]}\n[neuron]\nrate_hz = 300\n{extra}'
    )


def write_rehearsal_rig(folder, tables="", source="open-ephys", screen=""):
    """`tables` begins inside [acquisition]."""
    (folder / "rig.toml").write_text(
        "[screen]\nsize_px = [640, 480]\nwidth_cm = 20\ndistance_cm = 57.3\nfullscreen = false\n"
        f"{screen}\n[acquisition]\nsource = '{source}'\n{tables}"
    )


def write_rig(folder, port, extra=""):
    write_rehearsal_rig(folder, f"address = '127.0.0.1:{port}'\n{extra}", "rigtool")


def assert_replay_matches(cli, live):
    assert cli("replay", "s", "--headless", "--export", "again.npz")[0] == 0
    again = np.load("again.npz")
    assert np.abs(again["rf"] - live["rf"]).max() < 1e-9
    assert again["verdict"].tolist() == live["verdict"].tolist()
    assert np.array_equal(again["verdict_s"], live["verdict_s"], equal_nan=True)
