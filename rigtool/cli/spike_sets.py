"""Telling the user which of a session's sets of spikes a command is using."""

import logging
from pathlib import Path

from rigtool.session.resorted_files import resorted_names

logger = logging.getLogger(__name__)


def mention_other_spikes(session: Path, chosen: str | None) -> None:
    """Point out a session's re-sorted spikes, if it has any and the user chose none."""
    if chosen is None and (names := resorted_names(session)):
        logger.info(
            f"Using the live spikes. For re-sorted ones, add --spikes {' or '.join(names)}."
        )
