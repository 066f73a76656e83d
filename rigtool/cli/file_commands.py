"""The commands that read and write other programs' files: import, add-spikes and export."""

import dataclasses
import os
from argparse import Namespace
from typing import Any

from rigtool.core.errors import RigtoolError
from rigtool.core.files import check_writable
from rigtool.core.text.toml import read_toml_table
from rigtool.io.importing.from_files import import_files
from rigtool.io.importing.request import ImportRequest
from rigtool.io.readers.trains import ReadOptions
from rigtool.session.reader import SessionReader
from rigtool.settings.base import validate, with_changes
from rigtool.settings.detection import DetectionSettings
from rigtool.settings.rig import Rig


def import_(options: Namespace) -> None:
    """Make a new session from a lab's own stimulus and spike files."""
    keys = ("lags", "span_s", "estimator", "feature", "share")
    analysis = {key: getattr(options, key, None) for key in keys}
    if not (options.out or options.dry_run):
        raise RigtoolError("Give --out DIR for the new session, or --dry-run to write nothing.")
    remarks = import_files(
        options.out,
        _from_flags(ImportRequest, options),
        _read_options(options),
        analysis,
    )
    ending = "Dry run: nothing was written." if options.dry_run else f"Session: {options.out}"
    print("\n".join([*remarks, ending]))


def add_spikes(options: Namespace) -> None:
    """Attach a set of re-sorted spikes to a session."""
    from rigtool.io.importing import resorted

    name, remarks = resorted.add_spikes(
        options.session,
        options.spikes,
        options.name,
        options.edges,
        options.offset_s,
        _read_options(options),
        options.positions,
    )
    print("\n".join([*remarks, f"Use them with: rigtool replay {options.session} --spikes {name}"]))


def export(options: Namespace) -> None:
    """Write a session as NWB or for MATLAB, according to the suffix of --out."""
    from rigtool.io.export.collect import collect_export
    from rigtool.io.export.matlab import write_mat
    from rigtool.io.export.nwb import Subject, write_nwb

    out = options.out
    check_writable(out, ".nwb", ".mat")
    _check_unused(options)
    subject = Subject(options.subject, options.species, options.sex, options.age)
    with SessionReader(options.session, options.spikes) as reader:
        session = collect_export(reader, options.block)
    _check_unused(options)  # The replay may have taken long.
    if out.suffix.lower() == ".mat":
        write_mat(out, session)
    else:
        write_nwb(out, session, subject)
        subject_flags = ("subject", "species", "sex", "age")
        missing = [f"--{flag}" for flag in subject_flags if not getattr(options, flag)]
        if missing:
            print(f"An archive will also want: {', '.join(missing)}")
    partial = session.trials["partial"]
    trials = f"{len(partial)} trial(s)" + (f", {partial.sum()} partial" if partial.any() else "")
    print(f"{len(session.units)} unit(s), spikes {session.spikes}; {trials}")
    print(f"Exported: {out}")


def _check_unused(options: Namespace) -> None:
    """Refuse an --out that exists, since it may well be a lab's only copy of something."""
    if os.path.lexists(options.out) and not options.overwrite:
        raise RigtoolError(
            f"{options.out} already exists. Choose another --out, or add --overwrite."
        )


def _read_options(options: Namespace) -> ReadOptions:
    """Return how to read the spikes. Flags for detection overrule a rig file's table."""
    flags = {key: getattr(options, key) for key in ("threshold_sd", "merge_um", "bad_channels")}
    detection = None
    if options.rig:
        table = read_toml_table(options.rig, Rig.model_fields).get("detection", {})
        source, folder = f"{options.rig}, [detection]", options.rig.resolve().parent
        detection = validate(DetectionSettings, table, source, folder)
    if any(value is not None for value in flags.values()):
        detection = with_changes(detection or DetectionSettings(), **flags)
    return _from_flags(ReadOptions, options, detection=detection)


def _from_flags(dataclass: Any, options: Namespace, **others: Any) -> Any:
    """Build a dataclass from `others`, and the flags that are named as its other fields are."""
    names = [field.name for field in dataclasses.fields(dataclass) if field.name not in others]
    return dataclass(**{name: getattr(options, name) for name in names}, **others)
