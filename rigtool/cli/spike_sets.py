"""Telling the user which of a session's sets of spikes a command is using."""

from pathlib import Path

from rigtool.core.console import tell
from rigtool.session.resorted_files import resorted_names


def mention_other_spikes(session: Path, chosen: str | None) -> None:
    if chosen is None and (names := resorted_names(session)):
        tell(f"Using the live spikes. For re-sorted ones, add --spikes {' or '.join(names)}.")
