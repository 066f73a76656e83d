"""Where the clusters of a Kilosort or Phy folder are on the probe."""

from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from rigtool.core.errors import RigtoolError
from rigtool.core.files import explain_read_errors
from rigtool.io.readers.arrays import read_npy
from rigtool.io.readers.parts import note_read
from rigtool.session.positions import UnitPosition

_CHANNELS_FILE = "channel_positions.npy"
# Sparse templates come with one of these, which gives the channel of each of their columns.
_INDEX_FILES = ("template_ind.npy", "templates_ind.npy")


def read_cluster_positions(
    folder: Path, clusters: NDArray[np.int64]
) -> tuple[dict[str, UnitPosition], list[str]]:
    """Return each cluster's position, by its name, and a remark if the files could not be used.

    It is the median of its spikes' positions, which Kilosort 4 saves. Otherwise it is the channel
    on which the template of most of its spikes is largest.

    Args:
        clusters: (spikes,), each spike's.
    """
    if not (folder / _CHANNELS_FILE).is_file() or not len(clusters):
        return {}, []
    try:
        with explain_read_errors(folder, "Give them with --positions."):
            positions = _positions(folder, clusters)
    except RigtoolError as error:  # The spikes are of use without them.
        return {}, [f"the clusters' positions are not used. {error}"]
    from_spikes = (folder / "spike_positions.npy").is_file()
    used = ["spike_positions.npy"] if from_spikes else ["templates.npy", "spike_templates.npy"]
    for name in (_CHANNELS_FILE, "channel_shanks.npy", *used) if positions else ():
        if (folder / name).is_file():
            note_read(folder, name, "the units' positions")
    return positions, []


def _positions(folder: Path, clusters: NDArray[np.int64]) -> dict[str, UnitPosition]:
    channels_um = np.array(read_npy(folder / _CHANNELS_FILE)[:, :2], float)
    order = np.argsort(clusters, kind="stable")
    names, starts = np.unique(clusters[order], return_index=True)
    members = np.split(order, starts[1:])
    if (folder / "spike_positions.npy").is_file():
        spikes_um = _for_each_spike(folder / "spike_positions.npy", len(clusters))
        places_um = [np.nanmedian(spikes_um[spikes, :2], axis=0) for spikes in members]
    elif (folder / "templates.npy").is_file():
        templates = _for_each_spike(folder / "spike_templates.npy", len(clusters)).ravel()
        peaks = _peak_channels(folder, len(channels_um))
        modes = [np.unique(templates[spikes], return_counts=True) for spikes in members]
        places_um = [channels_um[peaks[int(ids[counts.argmax()])]] for ids, counts in modes]
    else:
        return {}

    shanks = [""] * len(channels_um)
    if (folder / "channel_shanks.npy").is_file():
        shanks = [f"{shank:g}" for shank in read_npy(folder / "channel_shanks.npy").ravel()]
    positions = {}
    for name, place_um in zip(names, places_um, strict=True):
        if np.isfinite(place_um).all():
            nearest = np.square(channels_um - place_um).sum(axis=1).argmin()
            x_um, y_um = place_um.tolist()
            positions[str(name)] = UnitPosition(x_um=x_um, y_um=y_um, shank=shanks[nearest])
    return positions


def _for_each_spike(path: Path, spikes: int) -> NDArray:
    values = read_npy(path)
    if len(values) != spikes:
        raise ValueError(f"{path.name} has {len(values)} rows for {spikes} spikes")
    return values


def _peak_channels(folder: Path, channels: int) -> NDArray[np.intp]:
    """Return (templates,), the row of the channels' positions at which each is largest."""
    templates = read_npy(folder / "templates.npy")
    peaks = np.array([np.nan_to_num(np.ptp(template, axis=0)).argmax() for template in templates])
    for name in _INDEX_FILES:
        if (folder / name).is_file():
            return read_npy(folder / name)[np.arange(len(peaks)), peaks].astype(np.intp)
    if templates.shape[2] != channels:
        raise ValueError(f"templates.npy has {templates.shape[2]} channels, not {channels}")
    return peaks
