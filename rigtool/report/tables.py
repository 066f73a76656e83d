"""The report's tables, for the page and as CSV."""

import csv
import io
import math
from dataclasses import dataclass

from rigtool.offline.fit import Fit, inside
from rigtool.report.recorded import Recorded

Cell = str | float
_FORMULA_STARTS = ("=", "+", "-", "@", "\t", "\r")


@dataclass(frozen=True)
class Table:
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


def make_tables(fit: Fit, recorded: Recorded) -> dict[str, Table]:
    _, fits, _ = inside(fit)
    units: list[list[Cell]] = []
    tried: list[list[Cell]] = []
    for index, (name, own) in enumerate(zip(fit.unit.tolist(), fits, strict=True)):
        live, numbers = recorded.live[name], {**fit.scores, **fit.tuning}
        units.append(
            [name, str(fit.model[index]), own.spikes, live.state, live.verdict_s, live.accuracy]
        )
        units[-1] += [
            *(float(values[index]) for values in numbers.values()),
            "; ".join(own.remarks),
        ]
        tried += [[name, model, *values] for model, values in own.tried.items()]
    first = ["unit", "model", "spikes", "verdict", "verdict_s", "accuracy"]
    notes: list[list[Cell]] = [[a.stimulus_s, a.name, a.text] for a in recorded.actions]
    return {
        "units": Table([*first, *fit.scores, *fit.tuning, "remarks"], units),
        "models": Table(["unit", "model", "r", "below_the_best", "p"], tried),
        "timing": Table(["measure", "value"], [list(row) for row in recorded.timing]),
        "notes": Table(["stimulus_s", "kind", "text"], notes),
    }
