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
    """Named columns of text and numbers."""

    columns: list[str]
    rows: list[list[Cell]]

    def records(self) -> list[dict[str, Cell]]:
        """Return each row as a dict by column name."""
        return [dict(zip(self.columns, row, strict=True)) for row in self.rows]

    def to_csv(self) -> bytes:
        """Return the table as UTF-8 with a byte-order mark, without which Excel misreads it."""
        text = io.StringIO()
        writer = csv.writer(text)
        writer.writerow(self.columns)
        for row in self.rows:
            writer.writerow([_format_for_csv(cell) for cell in row])
        return text.getvalue().encode("utf-8-sig", "replace")


def make_tables(fits: dict[str, UnitFit], recording: RecordingSummary) -> dict[str, ReportTable]:
    """Return the report's tables by name, given each unit's fit by name."""
    notes: list[list[Cell]] = [
        [action.stimulus_s, action.name, action.text] for action in recording.actions
    ]
    return {
        "units": _units_table(fits, recording),
        "models": _models_table(fits),
        "blocks": _blocks_table(list(fits), recording),
        "timing": ReportTable(["measure", "value"], [list(row) for row in recording.timing]),
        "notes": ReportTable(["stimulus_s", "kind", "text"], notes),
    }


def _units_table(fits: dict[str, UnitFit], recording: RecordingSummary) -> ReportTable:
    """Return a row for each unit, with its live verdict and its fit's scores and tuning."""
    columns = ["unit", "model", "spikes", "verdict", "verdict_s", "accuracy"]
    columns += [*SCORES, *map(recording.grid.measure_name, MEASURES), "label", "remarks"]
    rows = []
    for name, fit in fits.items():
        live = recording.live[name]
        model = fit.result.model if fit.result else ""
        row: list[Cell] = [name, model, fit.spikes, live.state, live.verdict_s, live.accuracy]
        row += [fit.scores.get(key, math.nan) for key in SCORES]
        row += [fit.measures.get(key, math.nan) for key in MEASURES]
        row += [live.label, "; ".join(fit.remarks)]
        rows.append(row)
    return ReportTable(columns, rows)


def _models_table(fits: dict[str, UnitFit]) -> ReportTable:
    """Return a row for each model that was tried on each unit."""
    rows: list[list[Cell]] = []
    for name, fit in fits.items():
        rows += [[name, model, *scores] for model, scores in fit.tried.items()]
    return ReportTable(["unit", "model", "r", "below_the_best", "p"], rows)


def _blocks_table(units: list[str], recording: RecordingSummary) -> ReportTable:
    """Return a row for each measure of each unit in each block that had trials."""
    rows: list[list[Cell]] = []
    for name in units:
        for trials in recording.live[name].trials:
            measures = {**trials.measures, "spontaneous_hz": trials.spontaneous_hz}
            rows += [[name, trials.block, measure, value] for measure, value in measures.items()]
    return ReportTable(["unit", "block", "measure", "value"], rows)


def _format_for_csv(cell: Cell) -> str:
    if not isinstance(cell, str):
        return f"{cell:.8g}" if math.isfinite(cell) else ""
    # A spreadsheet would run text that starts like a formula. An apostrophe prevents that.
    if cell.lstrip(" ").startswith(_FORMULA_STARTS):
        return "'" + cell
    return cell
