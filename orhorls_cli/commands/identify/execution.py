"""`orhorls identify`: carrying out a request."""

from __future__ import annotations

import functools
import math
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ...errors import InputError
from ...files.log import EMPTY, Remarks
from ...files.opening import open_source
from ...files.outputs.atomic import check_targets
from ...files.outputs.export import check_export
from ...files.outputs.names import HDF5, PARQUET, TEXT, misleading_name
from ...files.outputs.results import Rows, open_results
from ...files.source import Columns, Origin, SavedColumns, Selection
from ...report.console import finite, progress
from ..flags import check_plot
from ..preparing import check_share
from ..reporting import conclude, pass_on
from ..warning import closing_entries, warn

if TYPE_CHECKING:
    from ...pipeline.identify.logs import PlantLog
    from ...pipeline.identify.plant import Plant
    from ...pipeline.identify.replay import Replay

_WRITTEN_ROWS = 1 << 16
"""At a time."""


@dataclass(frozen=True)
class Request:
    files: list[Path]
    selection: Selection
    model: str
    before: list[str]
    dead_times: list[str]
    load_model: Path | None
    validate: float | None
    test: Path | None
    out: Path | None
    export: Path | None
    plot: Path | None
    as_json: bool
    quiet: bool

    @property
    def streaming(self) -> bool:
        return str(self.out) == "-"

    @property
    def inputs(self) -> list[Path]:
        return [*self.files, *filter(None, [self.test])]


def _check(request: Request) -> None:
    if request.validate is not None and request.test is not None:
        raise InputError("--validate tests on the last rows, and --test on another file. Give only one.")
    if sum(str(path) == "-" for path in request.inputs) > 1:
        raise InputError("standard input can be read only once.")
    warn(misleading_name("--out", request.out, HDF5, TEXT, PARQUET))
    check_share(request.validate)
    check_plot(request.plot)
    check_export(request.export)
    check_targets(
        {"--out": request.out, "--export": request.export, "--plot": request.plot},
        [*request.inputs, *filter(None, [request.load_model])],
    )
    if request.load_model is not None:
        for_learning = {
            "--model": request.model != "auto",
            "--validate": request.validate is not None,
            "--test": request.test,
            "--dead-time": request.dead_times,
            "--export": request.export,
        }
        for flag, is_given in for_learning.items():
            if is_given:
                raise InputError(f"--load-model learns nothing, so {flag} cannot be honoured.")


def _assignments(flag: str, specs: list[str], example: str, needs_name: bool = True) -> dict[Any, float]:
    """The numbers of a repeatable COLUMN=VALUE, by name. One with no name has the key None."""
    found: dict[str | None, float] = {}
    for spec in specs:
        name, _, text = spec.rpartition("=")
        try:
            value = float(text)
        except ValueError:
            value = math.nan
        if not math.isfinite(value) or (needs_name and not name):
            raise InputError(f"{flag} takes a column and a number, such as {example}, not '{spec}'.")
        if found.setdefault(name or None, value) != value:
            raise InputError(f"{flag} gives {name or 'the inputs'} two values.")
    return found


def _read_logs(request: Request, selection: Selection) -> list[PlantLog]:
    """Those of the files, and then that of --test."""
    from ...pipeline.identify.logs import match_columns, read_log

    logs: list[PlantLog] = []
    held = 0
    for path in request.inputs:
        with open_source(path, selection) as source, progress("Reading", source.rows, "rows", request.quiet) as advance:
            log = read_log(source, selection.time is not None, held, lambda rows: advance(rows, source.estimate_rows()))
        logs.append(log)
        held += log.size
        match_columns(log, logs[0])
        pass_on(source.remarks, request.quiet)
    return logs


def _write_rows(path: Path, plant: Plant | Replay, logs: list[PlantLog], summary: dict[str, Any]) -> None:
    """In the order of the files and their rows. A row that was left out has no simulation."""
    trace = plant.trace
    y = np.vstack([log.experiment.y for log in logs])
    points = trace.record.points
    is_placed = (points >= 0)[:, None]
    simulation = trace.by_row
    is_code = np.column_stack(
        [np.isin(y[:, at], plant.error_codes.get(name, [])) for at, name in enumerate(plant.outputs)]
    )
    is_outlier = is_placed & np.isfinite(y) & (trace.glitches.T[points] | is_code)
    outliers = np.where(is_outlier, y - simulation, 0.0)
    times = None if logs[0].shown_times is None else np.concatenate([log.shown_times for log in logs])

    with open_results(path, replace(logs[0].source, rows=len(y)), scored=False) as writer:
        for start in range(0, len(y), _WRITTEN_ROWS):
            rows = slice(start, start + _WRITTEN_ROWS)
            writer.write(Rows(start, simulation[rows], outliers[rows], None, None if times is None else times[rows]))
        writer.finish(finite(summary))


def _summary(plant: Plant, logs: list[PlantLog]) -> dict[str, Any]:
    passed_over = logs[0].source.passed_over
    reasons = {name: "it is empty" if kind == EMPTY else f"it holds {kind}" for name, kind in passed_over.items()}
    return plant.summary() | {
        "left_out": plant.left_out | reasons,
        "time_unit": logs[0].time_unit,
        "bad_lines": sum(log.source.remarks.bad_lines for log in logs),
        **closing_entries(),
    }


def _replay(request: Request, path: Path) -> None:
    from ...files.exported_model import read_exported_model
    from ...pipeline.identify.identification import values_before
    from ...pipeline.identify.replay import replay
    from ...report.plant import print_replay

    before = _assignments("--before", request.before, "heater=0")
    model = read_exported_model(path)
    saved = SavedColumns(model.columns, Origin(), (False,) * len(model.columns.outputs), outputs_optional=True)
    logs = _read_logs(request, replace(request.selection, saved=saved, find_time=True))
    result = replay(model, logs, values_before(before, logs[0].source.inputs))
    pass_on(Remarks(result.notes, result.findings), request.quiet)
    bad_lines = sum(log.source.remarks.bad_lines for log in logs)
    summary = result.summary() | {"time_unit": logs[0].time_unit, "bad_lines": bad_lines} | closing_entries()
    if request.out is not None:
        _write_rows(request.out, result, logs, summary)

    def figure(target: Path) -> bytes:
        from ...report.plant_plot import replay_figure

        return replay_figure(result.trace, Path(logs[0].source.name).name, summary, target)

    conclude(summary, print_replay, request, None, figure)


def execute(request: Request) -> None:
    _check(request)
    if request.load_model is None:
        _identify(request)
    else:
        _replay(request, request.load_model)


def _identify(request: Request) -> None:
    from ...pipeline.identify.identification import Settings, check_model, identify_plant
    from ...report.plant import print_plant

    model = check_model(request.model)
    before = _assignments("--before", request.before, "heater=0")
    dead_times = _assignments("--dead-time", request.dead_times, "valve=12 or 12", needs_name=False)
    logs = _read_logs(request, replace(request.selection, other_inputs=True, late_inputs=True, find_time=True))
    learnt_from = logs[: len(request.files)]
    test = None if request.test is None else logs[-1].experiment
    first = logs[0].source
    is_choosing = first.x_flag is not None
    settings = Settings(model, is_choosing, request.validate, test, before, dead_times, logs[0].time_unit)
    experiments = [log.experiment for log in learnt_from]
    with progress("Fitting", len(first.outputs) + 1, "steps", request.quiet, steady=False) as advance:
        plant = identify_plant(experiments, Columns(first.inputs, first.outputs), settings, advance)
    pass_on(Remarks(plant.notes, plant.findings), request.quiet)

    summary = _summary(plant, logs)
    if request.out is not None:
        _write_rows(request.out, plant, learnt_from, summary)

    def figure(path: Path) -> bytes:
        from ...report.plant_plot import plant_figure

        return plant_figure(plant, Path(first.name).name, summary, path)

    export = None if request.export is None else functools.partial(plant.export, request.export)
    conclude(summary, print_plant, request, export, figure)
