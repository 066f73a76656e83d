"""Writing the report: one page that needs nothing else, and its figures and tables beside it."""

import base64
import json
import math
import re
from importlib import resources
from pathlib import Path

import jinja2

from rigtool.console import ProgressLine
from rigtool.offline.fit import Fit, inside
from rigtool.report.figures import overview_figure, unit_figure
from rigtool.report.methods import methods_paragraph
from rigtool.report.recorded import replay_for_report
from rigtool.report.tables import Cell, make_tables
from rigtool.results.files import replacing

_UNIT_FILE = re.compile(r"unit-\d+-[\w.-]*\.svg")


def write_report(session: Path, fit: Fit, out: Path) -> Path:
    """Returns the folder of SVG and CSV files."""
    (settings, fits, data), recorded = inside(fit), replay_for_report(session)
    tables, progress = make_tables(fit, recorded), ProgressLine()
    files = {f"{name}.csv": table.csv() for name, table in tables.items()}
    files["overview.svg"] = overview_figure(fit.scores["r"], recorded).encode()
    units = []
    for number, (row, own) in enumerate(zip(tables["units"].records(), fits, strict=True), 1):
        progress.show(f"Drawing unit {number} of {len(fits)}")
        name, file = str(row["unit"]), ""
        if own.result:
            file = f"unit-{number}-{re.sub(r'[^A-Za-z0-9.-]+', '_', name)[:40]}.svg"
            figure = unit_figure(name, own, own.result, data, recorded.live[name])
            files[file] = figure.encode(errors="replace")
        units.append({"number": number, "row": row, "fit": own, "figure": file})
    progress.clear()

    engine = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    engine.filters |= {"shown": _shown, "embedded": lambda name: _embedded(name, files[name])}
    template = resources.files(__package__).joinpath("page.html").read_text("utf-8")
    used = {"fit": settings.model_dump(), "session": recorded.header.model_dump()}
    page = engine.from_string(template).render(
        title=session.resolve().name,
        recorded=recorded,
        units=units,
        tuning=list(fit.tuning),
        named=data.grid.named,
        length_unit=data.grid.unit,
        methods=methods_paragraph(fit, recorded),
        settings=json.dumps(used, indent=2, ensure_ascii=False),
        tables=list(tables),
    )
    folder = out.with_name(f"{out.stem}_files")
    for path, body in [
        (out, page.encode(errors="replace")),
        *((folder / n, b) for n, b in files.items()),
    ]:
        with replacing(path) as written:
            written.write(body)
    for stale in folder.iterdir():
        if _UNIT_FILE.fullmatch(stale.name) and stale.name not in files:
            stale.unlink()
    return folder


def _shown(cell: Cell, form: str = ".3g") -> str:
    if isinstance(cell, str):
        return cell
    return format(cell, form) if math.isfinite(cell) else "–"


def _embedded(name: str, body: bytes) -> str:
    kind = "image/svg+xml" if name.endswith(".svg") else "text/csv"
    return f"data:{kind};base64,{base64.b64encode(body).decode()}"
