"""The commands that take a lab's files in, and give a session back."""

import dataclasses
from argparse import Namespace
from typing import Any

from rigtool.core.errors import RigtoolError
from rigtool.core.files import check_writable
from rigtool.io.importing.from_files import ImportRequest, import_files
from rigtool.io.readers.trains import ReadOptions
from rigtool.session.reader import SessionReader


def import_(options: Namespace) -> None:
    analysis = {key: getattr(options, key) for key in ("lags", "estimator", "feature")}
    remarks = import_files(
        options.out, _flags(ImportRequest, options), _flags(ReadOptions, options), analysis
    )
    print("\n".join([*remarks, f"Session: {options.out}"]))


def add_spikes(options: Namespace) -> None:
    from rigtool.io.importing import resorted

    name, remarks = resorted.add_spikes(
        options.session,
        options.spikes,
        options.name,
        options.edges,
        options.offset_s,
        _flags(ReadOptions, options),
    )
    print("\n".join([*remarks, f"Use them with: rigtool replay {options.session} --spikes {name}"]))


def export(options: Namespace) -> None:
    from rigtool.io.export.collect import collect_export
    from rigtool.io.export.matlab import write_mat
    from rigtool.io.export.nwb import Subject, write_nwb

    check_writable(out := options.out, ".nwb", ".mat")
    if out.exists() and not options.overwrite:  # It may well be a lab's only copy of something.
        raise RigtoolError(f"{out} already exists. Choose another --out, or add --overwrite.")
    subject = Subject(options.subject, options.species, options.sex, options.age)
    with SessionReader(options.session, options.spikes) as reader:
        session = collect_export(reader, options.block)
    if out.suffix.lower() == ".mat":
        write_mat(out, session)
    else:
        write_nwb(out, session, subject)
        flags = ("subject", "species", "sex", "age")
        if missing := [f"--{flag}" for flag in flags if not getattr(options, flag)]:
            print(f"An archive will also want: {', '.join(missing)}")
    trials = len(session.trials["start_time"])
    print(f"{len(session.units)} unit(s), spikes {session.spikes}; {trials} trial(s)")
    print(f"Exported: {out}")


def _flags(cls: Any, options: Namespace) -> Any:
    return cls(**{field.name: getattr(options, field.name) for field in dataclasses.fields(cls)})
