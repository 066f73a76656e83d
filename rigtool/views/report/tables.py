"""The report's tables, for the page and as CSV."""

import csv
import io
import math
from dataclasses import dataclass

from rigtool.fitting.description import MEASURES
from rigtool.fitting.scoring import SCORES
from rigtool.fitting.unit import UnitFit
from rigtool.views.report.recorded import RecordingSummary

Cell = str | float
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


@dataclass(frozen=True)
class ReportTable:
    columns: list[str]
    rows: list[list[Cell]]

    def records(self) -> list[dict[str, Cell]]:
        return [dict(zip(self.columns, row, strict=True)) for row in self.rows]

    def csv(self) -> bytes:
        """With a byte-order mark, without which Excel misreads UTF-8."""
        text = io.StringIO()
        writer = csv.writer(text)
        writer.writerows([self.columns, *([_for_csv(cell) for cell in row] for row in self.rows)])
        return text.getvalue().encode("utf-8-sig", "replace")


def _for_csv(cell: Cell) -> str:
    """A spreadsheet would run text that starts like a formula, so that gets an apostrophe."""
    if isinstance(cell, str):
        return "'" * (cell.lstrip(" ").startswith(_FORMULA_STARTS)) + cell
    return f"{cell:.8g}" if math.isfinite(cell) else ""


def make_tables(fits: dict[str, UnitFit], recorded: RecordingSummary) -> dict[str, ReportTable]:
    units: list[list[Cell]] = []
    tried: list[list[Cell]] = []
    for name, own in fits.items():
        live, model = recorded.live[name], own.result.model if own.result else ""
        numbers = [own.scores.get(key, math.nan) for key in SCORES]
        numbers += [own.measures.get(key, math.nan) for key in MEASURES]
        verdict: list[Cell] = [live.state, live.verdict_s, live.accuracy]
        units.append(
            [name, model, own.spikes, *verdict, *numbers, live.label, "; ".join(own.remarks)]
        )
        tried += [[name, other, *values] for other, values in own.tried.items()]
    first = ["unit", "model", "spikes", "verdict", "verdict_s", "accuracy"]
    measured: list[list[Cell]] = [
        [name, view.block, *item]
        for name in fits
        for view in recorded.live[name].trials
        for item in {**view.measures, "spontaneous_hz": view.spontaneous_hz}.items()
    ]
    notes: list[list[Cell]] = [[a.stimulus_s, a.name, a.text] for a in recorded.actions]
    return {
        "units": ReportTable(
            [*first, *SCORES, *map(recorded.grid.named, MEASURES), "label", "remarks"], units
        ),
        "models": ReportTable(["unit", "model", "r", "below_the_best", "p"], tried),
        "blocks": ReportTable(["unit", "block", "measure", "value"], measured),
        "timing": ReportTable(["measure", "value"], [list(row) for row in recorded.timing]),
        "notes": ReportTable(["stimulus_s", "kind", "text"], notes),
    }
