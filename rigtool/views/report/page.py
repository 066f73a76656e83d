"""Writing the report: one page that needs nothing else, and its figures and tables beside it."""

import base64
import json
import math
import re
from importlib import resources
from pathlib import Path

import jinja2
import numpy as np

from rigtool.core.console import ProgressLine
from rigtool.core.files import atomic_write
from rigtool.fitting.description import MEASURES
from rigtool.fitting.fit import Fit, fit_internals
from rigtool.fitting.unit import UnitFit
from rigtool.views.report.figures import overview_figure, trials_figure, unit_figure
from rigtool.views.report.methods import methods_paragraph
from rigtool.views.report.recorded import replay_for_report
from rigtool.views.report.tables import Cell, make_tables

_UNIT_FILE = re.compile(r"unit-\d+-[\w.-]*\.svg")


def write_report(
    session: Path, block: str | None, spikes: str | None, fit: Fit | str, out: Path
) -> Path:
    """In place of a fit, it takes the reason that there is none. Returns the folder of files."""
    recorded, progress = replay_for_report(session, block, spikes), ProgressLine()
    used = {"session": recorded.header.model_dump()}
    if isinstance(fit, str):
        fits = {name: UnitFit(math.nan) for name in recorded.live}
    else:
        settings, by_unit, data = fit_internals(fit)
        fits, used["fit"] = (
            dict(zip(fit.unit.tolist(), by_unit, strict=True)),
            settings.model_dump(),
        )
    tables = make_tables(fits, recorded)
    files = {f"{name}.csv": table.csv() for name, table in tables.items()}
    r = np.array([own.scores["r"] for own in fits.values() if own.result])
    files["overview.svg"], units = overview_figure(r, recorded).encode(), []
    for number, row in enumerate(tables["units"].records(), 1):
        progress.show(f"Drawing unit {number} of {len(fits)}")
        own, live, figures = fits[name := str(row["unit"])], recorded.live[name], {}
        stem = f"unit-{number}-{re.sub(r'[^A-Za-z0-9.-]+', '_', name)[:40]}"
        if own.result:
            figures[f"{stem}.svg"] = unit_figure(name, own, own.result, data, live)
        if live.trials:
            figures[f"{stem}-trials.svg"] = trials_figure(name, live.trials)
        files |= {file: figure.encode(errors="replace") for file, figure in figures.items()}
        units.append({"number": number, "row": row, "fit": own, "figures": list(figures)})
    progress.clear()

    engine = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True)
    engine.filters |= {"shown": _shown, "embedded": lambda name: _embedded(name, files[name])}
    template = resources.files(__package__).joinpath("page.html").read_text("utf-8")
    page = engine.from_string(template).render(
        title=session.resolve().name,
        recorded=recorded,
        units=units,
        tuning=list(map(recorded.grid.named, MEASURES)),
        no_fit=fit if isinstance(fit, str) else "",
        methods="" if isinstance(fit, str) else methods_paragraph(fit, recorded),
        settings=json.dumps(used, indent=2, ensure_ascii=False),
        tables=list(tables),
    )
    folder = out.with_name(f"{out.stem}_files")
    for path, body in [
        (out, page.encode(errors="replace")),
        *((folder / n, b) for n, b in files.items()),
    ]:
        with atomic_write(path) as written:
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
