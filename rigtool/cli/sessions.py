"""`rigtool sessions`: what a folder of sessions holds."""

import json
import logging
import os
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from rigtool.core.errors import RigtoolError
from rigtool.mapping.engine.whole_session import analyse_session
from rigtool.run.saved_verdicts import Units, load_verdicts, save_verdicts, unit_verdicts
from rigtool.session.reader import SessionReader
from rigtool.session.resorted_files import resorted_names
from rigtool.session.store import DATABASE
from rigtool.views.words import STATE_WORDS, count_states

logger = logging.getLogger(__name__)

_MOST_UNITS_LISTED = 12


def list_sessions(options: Namespace) -> None:
    folder = options.folder or Path("sessions" if Path("sessions").is_dir() else ".")
    if not folder.is_dir():
        raise RigtoolError(f"{folder} is not a folder. Give one that holds sessions.")
    rows = []
    for session in _sessions_in(folder):
        rows.append(row := _describe(session, options.quick))
        if not options.json:
            print("\n".join(_lines(row, options.all)), flush=True)
    if options.json:
        print(json.dumps(rows, indent=2))
    elif not rows:
        print(f"There are no sessions in {folder}.")


def _sessions_in(folder: Path) -> Iterator[Path]:
    for parent, folders, files in os.walk(folder):
        folders[:] = sorted(name for name in folders if name[0] != "." and DATABASE not in files)
        if DATABASE in files:
            yield Path(parent)


def _describe(session: Path, quick: bool) -> dict[str, Any]:
    """One damaged session must not hide the others."""
    try:
        with SessionReader(session) as reader:
            header, recording = reader.header, reader.is_being_recorded()
            units = load_verdicts(reader)
            if units is None and not (quick or recording):
                units = _analysed(reader)
            protocol = header.protocol or {}
            kinds = [(own["stimulus"] or {}).get("kind") for own in protocol.get("block", ())]
            kinds = kinds or [(protocol.get("stimulus") or {}).get("kind")]
            return {
                "path": str(session),
                "created": header.created,
                "mode": header.mode,
                "stimuli": list(dict.fromkeys(filter(None, kinds))),
                "duration_s": reader.duration_s(),
                "recording": recording,
                "spikes": resorted_names(session),
                "notes": [action.text for action in reader.actions() if action.name == "note"],
                "units": units,
            }
    except RigtoolError as error:
        return {"path": str(session), "error": str(error)}


def _analysed(reader: SessionReader) -> Units:
    logger.info(f"Analysing {reader.folder}, once (--quick skips this) ...")
    position, engine = reader.last_position(), analyse_session(reader)
    if reader.is_unchanged_since(position):
        save_verdicts(reader.folder, engine)
    return unit_verdicts(engine)


def _lines(row: dict[str, Any], every_unit: bool) -> Iterator[str]:
    if "error" in row:
        yield f"{row['path']}\n  {row['error']}"
        return
    facts = [row["created"][:16].replace("T", " "), row["mode"], ", ".join(row["stimuli"])]
    yield "  ".join(filter(None, [row["path"], *facts, f"{row['duration_s']:.0f} s"]))
    units = row["units"] or []
    if row["units"] is None:
        yield "  still being recorded" if row["recording"] else "  not analysed yet"
    elif len(units) != 1:
        yield f"  {len(units)} units: " + ", ".join(
            count_states([unit["verdict"] for unit in units])
        )
    for unit in units if every_unit or len(units) <= _MOST_UNITS_LISTED else ():
        words = STATE_WORDS.get(unit["verdict"], unit["verdict"])
        words += f" at {unit['verdict_s']:.1f} s" if unit["verdict_s"] else ""
        yield "  unit {unit}: {0}; {spikes} spikes, accuracy {accuracy:.2f}".format(words, **unit)
    if row["spikes"]:
        yield f"  re-sorted spikes: {', '.join(row['spikes'])}"
    yield from (f"  note: {note}" for note in row["notes"])
