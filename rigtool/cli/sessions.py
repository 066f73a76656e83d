"""`rigtool sessions`: what a folder of sessions holds."""

import json
import logging
import math
import os
from argparse import Namespace
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from rigtool.core.errors import RigtoolError
from rigtool.core.text.printable import printable_name
from rigtool.mapping.engine.finding_names import finding_of
from rigtool.mapping.engine.whole_session import analyse_session
from rigtool.run.saved_verdicts import Units, load_verdicts, save_verdicts, unit_verdicts
from rigtool.session.reader import SessionReader
from rigtool.session.resorted_files import resorted_names
from rigtool.session.store import DATABASE
from rigtool.views.words import STATE_WORDS, count_states, finding_words

logger = logging.getLogger(__name__)

# A session with more units gets only a count of their verdicts, unless --all is given.
_MAX_UNITS_LISTED = 12


def list_sessions(options: Namespace) -> None:
    """Print every session under a folder, as text while they are read or as JSON at the end."""
    folder = options.folder or Path("sessions" if Path("sessions").is_dir() else ".")
    if not folder.is_dir():
        raise RigtoolError(f"{folder} is not a folder. Give one that holds sessions.")
    rows = []
    for session in _find_sessions(folder):
        row = _describe_session(session, options.quick)
        rows.append(row)
        if not options.json:
            print("\n".join(_session_lines(row, options.all)), flush=True)
    if options.json:
        print(json.dumps(rows, indent=2))
    elif not rows:
        print(f"There are no sessions in {folder}.")


def _find_sessions(folder: Path) -> Iterator[Path]:
    """Yield the sessions under a folder in order of name, without looking in hidden folders."""
    for parent, subfolders, files in os.walk(folder):
        if DATABASE in files:
            subfolders.clear()
            yield Path(parent)
        else:
            subfolders[:] = sorted(name for name in subfolders if not name.startswith("."))


def _describe_session(session: Path, quick: bool) -> dict[str, Any]:
    """Return a session's row. A damaged one gives its error, so as not to hide the others."""
    try:
        with SessionReader(session) as reader:
            header = reader.header
            is_being_recorded = reader.is_being_recorded()
            units = load_verdicts(reader)
            if units is None and not (quick or is_being_recorded):
                units = _analyse(reader)
            return {
                "path": str(session),
                "created": header.created,
                "mode": header.mode,
                "stimuli": _stimulus_kinds(header.protocol or {}),
                "duration_s": reader.duration_s(),
                "recording": is_being_recorded,
                "spikes": resorted_names(session),
                "notes": [action.text for action in reader.actions() if action.name == "note"],
                "units": units,
            }
    except RigtoolError as error:
        logger.debug("Could not read the session %s", session, exc_info=True)
        return {"path": str(session), "error": str(error)}


def _stimulus_kinds(protocol: dict[str, Any]) -> list[str]:
    """Return each kind of stimulus in a stored protocol once, in order of first use."""
    stimuli = [block["stimulus"] for block in protocol.get("block", ())]
    if not stimuli:
        stimuli = [protocol.get("stimulus")]
    kinds = [stimulus["kind"] for stimulus in stimuli if stimulus and stimulus.get("kind")]
    return list(dict.fromkeys(kinds))


def _analyse(reader: SessionReader) -> Units:
    """Replay a session for its verdicts, and save them unless it has grown meanwhile."""
    logger.info(f"Analysing {reader.folder}, once (--quick skips this) ...")
    position = reader.last_position()
    engine = analyse_session(reader)
    if reader.is_unchanged_since(position):
        save_verdicts(reader.folder, engine)
    return unit_verdicts(engine)


def _session_lines(row: dict[str, Any], every_unit: bool) -> Iterator[str]:
    if "error" in row:
        yield f"{row['path']}\n  {row['error']}"
        return
    created = row["created"][:16].replace("T", " ")  # ISO 8601, cut to the minute.
    stimuli = ", ".join(row["stimuli"])
    heading = [row["path"], created, row["mode"], stimuli, f"{row['duration_s']:.0f} s"]
    yield "  ".join(part for part in heading if part)
    if row["units"] is None:
        yield "  still being recorded" if row["recording"] else "  not analysed yet"
    else:
        yield from _unit_lines(row["units"], every_unit)
    if row["spikes"]:
        yield f"  re-sorted spikes: {', '.join(row['spikes'])}"
    for note in row["notes"]:
        yield f"  note: {note}"


def _unit_lines(units: Units, every_unit: bool) -> Iterator[str]:
    findings = [
        finding_of(unit["verdict"], unit["located_s"] is not None, unit["mostly_nonlinear"])
        for unit in units
    ]
    if len(units) != 1:
        yield f"  {len(units)} units: {', '.join(count_states(findings))}"
    if len(units) > _MAX_UNITS_LISTED and not every_unit:
        return
    for unit, finding in zip(units, findings, strict=True):
        verdict_s, located_s, mapped_s = (
            unit[key] or math.nan for key in ("verdict_s", "located_s", "mapped_s")
        )
        words = finding
        if finding in STATE_WORDS:
            words = finding_words(finding, verdict_s, located_s, mapped_s)
        accuracy = f"accuracy {unit['accuracy']:.2f}"
        if unit["other_model"]:
            accuracy = f"{unit['other_model']} accuracy {unit['other_accuracy']:.2f}"
        yield f"  unit {printable_name(unit['unit'])}: {words}; {unit['spikes']} spikes, {accuracy}"
