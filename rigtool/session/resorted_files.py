"""The re-sorted spikes in a session's folder. Each set is a file, and the database is untouched."""

import re
from pathlib import Path

import numpy as np

from rigtool.core.errors import RigtoolError, suggest_name
from rigtool.core.files import atomic_write, explain_read_errors
from rigtool.core.resorted_spikes import AlignedInterval, ResortedSpikes

LIVE = "live"
"""The name of the spikes that the session was recorded, or imported, with."""
FORMAT_VERSION = 1

_FOLDER = "spikes"


def resorted_names(session: Path) -> list[str]:
    return sorted(path.stem for path in (session / _FOLDER).glob("[!.]*.npz"))


def free_name(session: Path, wanted: str | None, usual: str) -> str:
    """`wanted` must be free. Without it, `usual` is numbered if it is taken."""
    taken = {LIVE, *map(str.lower, resorted_names(session))}
    if wanted is None:
        names = (usual + f"-{number}" * (number > 1) for number in range(1, len(taken) + 2))
        return next(name for name in names if name not in taken)
    if not re.fullmatch(r"\w[\w.-]{0,59}", wanted):
        raise RigtoolError(f"{wanted!r} will not do as a name. Use letters, digits, - and _.")
    if wanted.lower() in taken:
        raise RigtoolError(
            f"{session} already has spikes named {wanted!r}, and they are never overwritten. "
            "Choose another --name."
        )
    return wanted


def resorted_path(session: Path, name: str) -> Path:
    return session / _FOLDER / f"{name}.npz"


def save_resorted(session: Path, sorting: ResortedSpikes) -> None:
    with atomic_write(resorted_path(session, sorting.name)) as file:
        np.savez_compressed(
            file,
            format_version=FORMAT_VERSION,
            unit=np.array(sorting.units, str),
            label=np.array(sorting.labels, str),
            times_s=sorting.times_s,
            unit_index=sorting.unit_index,
            stretches=np.array([(*own.messages, len(own.knots)) for own in sorting.stretches]),
            knots=np.concatenate([own.knots for own in sorting.stretches]),
            origin=sorting.origin,
        )


def load_resorted(session: Path, name: str | None) -> ResortedSpikes | None:
    """None for the live spikes."""
    if name is None or name == LIVE:
        return None
    if name not in (names := resorted_names(session)):
        hint = suggest_name(name, [LIVE, *names]) if names else "Add some with rigtool add-spikes."
        raise RigtoolError(f"{session} has no spikes named {name!r}. {hint}")
    path = resorted_path(session, name)
    with (
        explain_read_errors(path, "Add those spikes again."),
        np.load(path, allow_pickle=False) as saved,
    ):
        if saved["format_version"] > FORMAT_VERSION:
            raise RigtoolError(f"{path} was written by a later rigtool. Upgrade rigtool.")
        rows = saved["stretches"]
        knots = np.split(saved["knots"], np.cumsum(rows[:-1, 2]))
        return ResortedSpikes(
            name,
            saved["unit"].tolist(),
            saved["label"].tolist(),
            saved["times_s"],
            saved["unit_index"],
            [
                AlignedInterval((a, b), own)
                for (a, b, _), own in zip(rows.tolist(), knots, strict=True)
            ],
            str(saved["origin"]),
        )
