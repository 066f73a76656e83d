"""Writing the report: one self-contained page, with its figures and tables also saved beside it."""

import base64
import json
import math
import re
from importlib import resources
from pathlib import Path
from typing import Any

import jinja2
import numpy as np

from rigtool.core.console import ProgressLine
from rigtool.fitting.description import MEASURES
from rigtool.fitting.fit import Fit, fit_internals
from rigtool.fitting.unit import UnitFit
from rigtool.views.probe.words import stretches_table
from rigtool.views.report.figures import overview_figure, trials_figure
from rigtool.views.report.files import save_report
from rigtool.views.report.live_fields import fields_table, population_figure, subfields_figure
from rigtool.views.report.methods import methods_paragraph
from rigtool.views.report.probe import probe_figures, sites_table
from rigtool.views.report.recorded import replay_for_report
from rigtool.views.report.tables import Cell, make_tables
from rigtool.views.report.unit_figure import unit_figure
from rigtool.views.words import STATE_WORDS, progress_words

# Beside a probe view, a unit with no fitted model is drawn only if it is one of so many clearest.
_MAX_UNFITTED_UNITS_DRAWN = 16


def write_report(
    session: Path, block: str | None, spikes: str | None, fit: Fit | str, out: Path
) -> Path:
    """Write a session's report to `out`, and its figures and tables to a folder beside that.

    Args:
        block: the block whose map is reported; None for the last.
        spikes: the name of a set of re-sorted spikes; None for the live ones.
        fit: the fitted models, or the reason that there are none.

    Returns:
        The folder of figures and tables.
    """
    recording = replay_for_report(session, block, spikes)
    progress = ProgressLine()
    settings = {"session": recording.header.model_dump()}
    if isinstance(fit, str):
        fits = {name: UnitFit(spikes=math.nan) for name in recording.live}
    else:
        fit_settings, unit_fits, data = fit_internals(fit)
        fits = dict(zip(fit.unit.tolist(), unit_fits, strict=True))
        settings["fit"] = fit_settings.model_dump()

    tables = make_tables(fits, recording) | {"fields": fields_table(recording)}
    probe = recording.probe
    if probe:
        tables["sites"] = sites_table(probe, list(recording.live))
    files = {f"{name}.csv": table.to_csv() for name, table in tables.items()}
    r = np.array([unit_fit.scores["r"] for unit_fit in fits.values() if unit_fit.result])
    files["overview.svg"] = overview_figure(r, recording).encode()
    located = sum(math.isfinite(live.located_s) for live in recording.live.values())
    if located and len(recording.live) > 1:
        files["population.svg"] = population_figure(recording).encode()
    of_probes = probe_figures(probe) if probe else {}
    files |= {name: svg.encode(errors="replace") for name, svg in of_probes.items()}

    drawn = set(fits)
    if probe and len(fits) > _MAX_UNFITTED_UNITS_DRAWN:
        drawn = {name for name, unit_fit in fits.items() if unit_fit.result}
        drawn.update(recording.clearest[:_MAX_UNFITTED_UNITS_DRAWN])
    units = []
    for number, row in enumerate(tables["units"].records(), 1):
        progress.show(f"Drawing unit {number} of {len(fits)}")
        name = str(row["unit"])
        unit_fit, live = fits[name], recording.live[name]
        safe_name = re.sub(r"[^A-Za-z0-9.-]+", "_", name)[:40]
        stem = f"unit-{number}-{safe_name}"
        figures = {}
        if unit_fit.result:
            figures[f"{stem}.svg"] = unit_figure(name, unit_fit, unit_fit.result, data, live)
        if live.envelope.any() and name in drawn:
            figures[f"{stem}-subfields.svg"] = subfields_figure(name, live, recording.grid)
        if live.trials and name in drawn:
            figures[f"{stem}-trials.svg"] = trials_figure(name, live.trials)
        files |= {file_name: svg.encode(errors="replace") for file_name, svg in figures.items()}
        units.append({"number": number, "row": row, "fit": unit_fit, "figures": list(figures)})
    progress.clear()

    page = _render_page(
        files,
        title=session.resolve().name,
        recording=recording,
        units=units,
        drawn=drawn,
        probe_figures=list(of_probes),
        stretches=stretches_table(probe) if probe else [],
        state_words=STATE_WORDS,
        progress=progress_words(located, [live.finding for live in recording.live.values()]),
        live_fields=tables["fields"].records(),
        has_population_figure="population.svg" in files,
        tuning_columns=[recording.grid.measure_name(measure) for measure in MEASURES],
        no_fit_reason=fit if isinstance(fit, str) else "",
        methods="" if isinstance(fit, str) else methods_paragraph(fit, recording),
        settings=json.dumps(settings, indent=2, ensure_ascii=False),
        tables=list(tables),
    )
    return save_report(out, page.encode(errors="replace"), files)


def _render_page(files: dict[str, bytes], **variables: Any) -> str:
    """Fill in page.html, which embeds any of `files` by name.

    The template reads attributes of its variables by name, where mypy cannot check them.
    """
    environment = jinja2.Environment(
        autoescape=True, undefined=jinja2.StrictUndefined, trim_blocks=True
    )
    environment.filters["format_cell"] = _format_cell
    environment.filters["data_url"] = lambda name: _data_url(name, files[name])
    environment.tests["nan"] = math.isnan
    template = resources.files(__package__).joinpath("page.html").read_text("utf-8")
    return environment.from_string(template).render(**variables)


def _format_cell(cell: Cell, format_spec: str = ".3g") -> str:
    if isinstance(cell, str):
        return cell
    return format(cell, format_spec) if math.isfinite(cell) else "–"


def _data_url(name: str, content: bytes) -> str:
    media_type = "image/svg+xml" if name.endswith(".svg") else "text/csv"
    return f"data:{media_type};base64,{base64.b64encode(content).decode()}"
