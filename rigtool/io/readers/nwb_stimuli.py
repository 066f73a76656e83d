"""Reads stimuli from NWB files, with the series or the table that says when each image was shown.

pynwb is slow to import, so each function imports what it needs of it.
"""

import json
from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from rigtool.core.arrays import finite_numbers
from rigtool.core.errors import RigtoolError, suggest_name
from rigtool.core.limits import check_array
from rigtool.io.readers.location import Location
from rigtool.io.readers.nwb import STIMULUS, STRETCHES, ExportedStimulusInfo
from rigtool.io.readers.nwb_file import open_nwb, series_times
from rigtool.io.readers.parts import note_parts, note_read
from rigtool.io.readers.presentations import (
    Column,
    Presentations,
    as_column_values,
    names_an_image,
    pick_order,
)
from rigtool.io.readers.stimulus_file import StimulusFile
from rigtool.io.readers.trains import Times, list_names
from stimuli.levels import Levels
from stimuli.pictures import natural_sort_key

# A file's series, sets of images and tables of intervals, by their paths in it.
_Items = dict[str, Any]

_PRESENTED, _TEMPLATES, _INTERVALS = "stimulus/presentation/", "stimulus/templates/", "intervals/"


def read_nwb_stimulus(location: Location) -> StimulusFile:
    """Return a stimulus' images, with their order if they are shown through an IndexSeries."""
    with open_nwb(location) as file:
        items = _list_items(file, location)
        path = _pick_stimulus(items, location, "stimulus")
        series = items[path]
        source = _indexed(series) or series
        frames, names = _read_images(source, location)
        part = _path_of(source, items) or path
        movie = StimulusFile(frames, location.path, part, time_first=True, names=names)
        if source is not series:
            return replace(movie, order=_index_column(location, path, series))
        table = items.get(f"{_INTERVALS}{series.name}{STRETCHES}")
        if table is None or not series.comments.startswith('{"rigtool"'):
            return movie
        note_read(location.path, f"{_INTERVALS}{table.name}", "the frames' gaps and roles")
        stretches = {name: np.asarray(table[name].data[:]) for name in table.colnames}
        settings = json.loads(series.comments)
        blanks_s = _blank_trials(file.trials, location)
        exported = ExportedStimulusInfo(settings, series_times(series), stretches, blanks_s)
        return replace(movie, levels=Levels(-1.0, 1.0), exported=exported)


def read_nwb_presentations(
    location: Location, stimulus: Location, own_times: bool = False
) -> Presentations:
    """Return when each image was shown, from a series or from a table of intervals.

    If the location names neither, or names a template, it is whichever shows the stimulus.

    Args:
        stimulus: where the images are, which may be in another file.
        own_times: a template's own time stamps are wanted, whatever else shows it.
    """
    with open_nwb(location) as file:
        items = _list_items(file, location)
        is_same_file = location.path.samefile(stimulus.path)
        if location.name:
            # A template and the series that shows it often share a name.
            path = _pick_named(items, location, "frame-times", (_PRESENTED, _INTERVALS))
        elif is_same_file:
            path = _pick_stimulus(items, stimulus, "stimulus")
        else:
            path = _pick_timing(items, location)
        if not (own_times or path.startswith(_INTERVALS) or _indexed(items[path])):
            path = _shown_by(path, items, location) or path
        return _read_presentations(path, items[path], location)


def read_nwb_template_order(location: Location) -> Presentations | None:
    """Return the presentations of the stimulus that a location names, if it is a template."""
    with open_nwb(location) as file:
        items = _list_items(file, location)
        path = _pick_stimulus(items, location, "stimulus")
        shown_by = _shown_by(path, items, location) if path.startswith(_TEMPLATES) else None
        return _read_presentations(shown_by, items[shown_by], location, "") if shown_by else None


def read_nwb_order(location: Location) -> Column:
    """Return the images' order from an IndexSeries, a table, or a column such as trials/image."""
    with open_nwb(location) as file:
        items = _list_items(file, location)
        table_name, _, column = location.name.rpartition("/")
        tables = [path for path in _named(items, table_name) if path.startswith(_INTERVALS)]
        if table_name and len(tables) == 1 and column in items[tables[0]].colnames:
            wanted = replace(location, name=f"{tables[0]}/{column}")
            return pick_order(wanted, _table_columns(location, tables[0], items[tables[0]]))
        orders = {p: item for p, item in items.items() if _indexed(item) or _is_table(item)}
        if location.name:
            path = _pick_named(orders, location, "image-order", (_PRESENTED,))
        else:
            path = _only([p for p in orders if _may_give_order(orders[p])], location, "image-order")
        if _indexed(items[path]):
            return _index_column(location, path, items[path])
        return pick_order(Location(location.path), _table_columns(location, path, items[path]))


def read_nwb_times(location: Location, flag: str) -> Times:
    """Return a series' time stamps, or the start times of a table of intervals.

    Args:
        flag: the command-line flag that gave the file, for error messages.
    """
    with open_nwb(location) as file:
        items = _list_items(file, location)
        if location.name:
            path = _pick_named(items, location, flag, (_INTERVALS, _PRESENTED))
        else:
            path = _pick_stimulus(items, location, flag)
        return _read_presentations(path, items[path], location).onset_s


def _list_items(file: Any, location: Location) -> _Items:
    from pynwb import TimeSeries
    from pynwb.base import Images

    groups = {
        _PRESENTED: file.stimulus,
        _TEMPLATES: file.stimulus_template,
        _INTERVALS: file.intervals or {},
        "acquisition/": file.acquisition,
        "processing/": file.processing,
        "analysis/": file.analysis,
    }
    group_of = {id(item): group for group, members in groups.items() for item in members.values()}
    items = {}
    for item in file.objects.values():
        if isinstance(item, TimeSeries | Images) or _is_table(item):
            path, outermost = item.name, item
            while outermost.parent not in (None, file):
                outermost = outermost.parent
                path = f"{outermost.name}/{path}"
            group = _INTERVALS if _is_table(item) else group_of.get(id(outermost), "")
            items[group + path] = item
    items = dict(sorted(items.items()))
    note_parts(location.path, [p for p in items if p.startswith(("stimulus/", _INTERVALS))])
    return items


def _is_table(item: Any) -> bool:
    from pynwb.epoch import TimeIntervals

    return isinstance(item, TimeIntervals)


def _indexed(series: Any) -> Any:
    """Return the images that an IndexSeries points to, or None for anything else."""
    return getattr(series, "indexed_images", None) or getattr(series, "indexed_timeseries", None)


def _may_give_order(item: Any) -> bool:
    return any(map(names_an_image, item.colnames)) if _is_table(item) else bool(_indexed(item))


def _path_of(item: Any, items: _Items) -> str | None:
    return next((path for path, other in items.items() if other is item), None)


def _named(items: _Items, name: str) -> list[str]:
    """Return the paths that end in a name. Any groups that it gives must be on the path."""
    *groups, last = name.strip("/").replace("stimulus_template/", "templates/").split("/")
    return [
        path
        for path in items
        if path.rpartition("/")[2] == last and set(groups) <= set(path.split("/"))
    ]


def _pick_named(items: _Items, location: Location, flag: str, groups: tuple[str, ...]) -> str:
    """Return the path that a location names. If several match, the first of `groups` decides."""
    paths = _named(items, location.name)
    if not paths:
        hint = suggest_name(location.name, [path.rpartition("/")[2] for path in items])
        raise RigtoolError(f"{location.path} has no {location.name!r} for --{flag}. {hint}")
    by_group = ([path for path in paths if path.startswith(group)] for group in groups)
    return _only(next(filter(None, by_group), paths), location, flag)


def _only(paths: list[str], location: Location, flag: str) -> str:
    if len(paths) == 1:
        return paths[0]
    if not paths:
        what = flag.replace("-", " ")
        raise RigtoolError(f"{location.path} has no {what}. Give --{flag} another file, or a name.")
    raise RigtoolError(
        f"{location.path} holds {list_names(paths)}. "
        f"Say which to use, as in --{flag} {location.path}:{paths[0]}."
    )


def _pick_stimulus(items: _Items, location: Location, flag: str) -> str:
    """Return what the location names; or else the only stimulus, or rigtool's, or a template."""
    images = {path: item for path, item in items.items() if not _is_table(item)}
    if location.name:
        return _pick_named(images, location, flag, (_PRESENTED, _TEMPLATES))
    if _PRESENTED + STIMULUS in images:
        return _PRESENTED + STIMULUS
    presented = [path for path in images if path.startswith(_PRESENTED)]
    return _only(presented or [p for p in images if p.startswith(_TEMPLATES)], location, flag)


def _pick_timing(items: _Items, location: Location) -> str:
    """Return what times a stimulus that is in another file."""
    if any(path.startswith(_PRESENTED) for path in items):
        return _pick_stimulus(items, location, "frame-times")
    tables = [path for path in items if path.startswith(_INTERVALS)]
    return _only(
        [p for p in tables if _may_give_order(items[p])] or tables, location, "frame-times"
    )


def _shown_by(path: str, items: _Items, location: Location) -> str | None:
    """Return the IndexSeries or the table that shows some images, if there is one.

    A series that was itself presented has times of its own. It is refused if a table seems to
    show its images in another order.
    """
    images = items[path]
    if series := [other for other, item in items.items() if _indexed(item) is images]:
        return _only(series, location, "frame-times")
    tables = [p for p in items if p.startswith(_INTERVALS) and _may_give_order(items[p])]
    stem = images.name.lower().removesuffix("_template").removesuffix("_images")
    named = [table for table in tables if items[table].name.lower().startswith(stem)]
    named = [table for table in named if items[table].name == f"{stem}_presentations"] or named
    if path.startswith(_TEMPLATES) or not hasattr(images, "timestamps"):
        return _only(named or tables, location, "frame-times") if tables else None
    for table in named or tables:
        for column in _table_columns(location, table, items[table]):
            index = column.numbers() if names_an_image(column.name) else None
            if index is not None and _reorders(index, len(images.data)):
                raise RigtoolError(
                    f"{path} in {location.path} has times of its own, but {column.name} seems to "
                    f"show its images in another order. Give --frame-times {location.path}:{table} "
                    "to follow the table, or --image-order none to follow the series."
                )
    return None


def _reorders(index: NDArray, images: int) -> bool:
    """Return whether an index runs to the last of so many images, and does not merely count."""
    index = index[index >= 0]
    return len(index) > 1 and index.max() in (images - 1, images) and (np.diff(index) != 1).any()


def _read_presentations(
    path: str, item: Any, location: Location, how: str = "frame times, in s"
) -> Presentations:
    """Read a table or a series, and note `how` its times are used, if they are."""
    if not _is_table(item) and not hasattr(item, "timestamps"):
        raise RigtoolError(
            f"Nothing in {location.path} says when the images of {path} were shown. Give "
            "--frame-times another file, or the name of a table."
        )
    note_read(location.path, path, how or "the presentations")
    if not _is_table(item):
        order = _index_column(location, path, item) if _indexed(item) else None
        return Presentations(series_times(item), order=order)
    columns = {c.name.rpartition("/")[2]: c for c in _table_columns(location, path, item)}
    onset_s = finite_numbers(np.asarray(item["start_time"].data[:]), f"The times in {path}")
    columns.pop("start_time", None)
    stop, omitted = columns.pop("stop_time", None), columns.pop("omitted", None)
    beside = list(columns.values())
    note_parts(location.path, [column.name for column in beside])
    if omitted and not omitted.is_text:  # The Allen Institute's mark for a flash left out.
        note_read(location.path, omitted.name, "which presentations were blank")
        beside = [_with_blanks(column, omitted.values == 1) for column in beside]
    return Presentations(onset_s, stop, beside)


def _with_blanks(column: Column, is_blank: NDArray[np.bool_]) -> Column:
    if column.is_text or not names_an_image(column.name):
        return column
    return replace(column, values=np.where(is_blank, -1.0, column.values))


def _table_columns(location: Location, path: str, table: Any) -> list[Column]:
    """Return the columns that have one number, or one piece of text, for each row."""
    columns = []
    for name in table.colnames:
        column = table[name]
        is_ragged = hasattr(column, "target")
        if not is_ragged and (values := as_column_values(np.asarray(column.data[:]))) is not None:
            columns.append(Column(location.path, f"{path}/{name}", values, counts_from_zero=True))
    return columns


def _index_column(location: Location, path: str, series: Any) -> Column:
    check_array(location, series.data.shape, 8)
    return Column(location.path, path, np.ravel(series.data[:]), counts_from_zero=True)


def _read_images(source: Any, location: Location) -> tuple[NDArray, list[str]]:
    """Return the images of a series or of a set, and their names if they have any."""
    if hasattr(source, "order_of_images"):
        images = sorted(source.images.values(), key=lambda image: natural_sort_key(image.name))
        if source.order_of_images:
            images = list(source.order_of_images.data[:])
        check_array(location, (len(images), *images[0].data.shape), images[0].data.dtype.itemsize)
        return np.stack([image.data[:] for image in images]), [image.name for image in images]
    if getattr(source, "external_file", None) is not None:
        raise RigtoolError(
            f"{location} keeps its frames in {source.external_file[0]}. Give that as --stimulus."
        )
    check_array(location, source.data.shape, source.data.dtype.itemsize)
    frames = source.data[:]
    if source.offset or source.conversion < 0:  # These may change the sign.
        frames = frames * np.float32(source.conversion) + np.float32(source.offset)
    return frames, []


def _blank_trials(trials: Any, location: Location) -> Times:
    """Return when each of an export's blank trials started and stopped, as (trials, 2)."""
    if trials is None or "role" not in trials.colnames:
        return np.empty((0, 2))
    note_read(location.path, f"{_INTERVALS}trials", "which trials were blank")
    bounds_s = np.column_stack([trials[name].data[:] for name in ("start_time", "stop_time")])
    return bounds_s[np.asarray(trials["role"].data[:]).astype(str) == "blank"]
