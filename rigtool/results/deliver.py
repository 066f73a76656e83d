"""Finishing an analysis: the files that were asked for, and the text that tells of them."""

from pathlib import Path

from rigtool.engine.engine import Engine
from rigtool.engine.snapshot import take_snapshot
from rigtool.estimation.base import Floats
from rigtool.results.fields import collect_fields, export_fields
from rigtool.results.summary import summarise

PICTURE = "result.png"


def deliver(engine: Engine, truth: Floats | None, picture: Path | None, export: Path | None) -> str:
    engine.finish()
    fields = collect_fields(engine.mapper, engine.units)
    truth = None if truth is None else truth[: len(engine.units)]
    lines = [summarise(engine, fields, truth)]
    if export:
        export_fields(export, fields, truth)
        lines.append(f"Arrays:  {export}")
    if picture and engine.units:
        from rigtool.results.picture import save_picture

        snapshot = take_snapshot(engine, int(fields.accuracy.argmax()), truth)
        assert snapshot is not None
        save_picture(picture, snapshot, fields)
        lines.append(f"Picture: {picture}")
    return "\n".join(lines)
