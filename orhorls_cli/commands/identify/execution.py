"""This module carries out `orhorls identify`: it checks the flags, reads the logs, and writes the results."""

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
from ...files.outputs.results import ResultRows, open_results
from ...files.source import Columns, Origin, SavedColumns, Selection
from ...report.console import finite, progress
from ..flags import check_plot
from ..preparing import check_share
from ..reporting import print_remarks, report_results
from ..warning import common_json_entries, warn

if TYPE_CHECKING:
    from ...pipeline.identify.logs import PlantLog
    from ...pipeline.identify.plant import Plant
    from ...pipeline.identify.replay import Replay

_ROWS_PER_WRITE = 1 << 16
"""The file of `--out` is written in blocks of this many rows."""


@dataclass(frozen=True)
class IdentifyRequest:
    """The flags of one call of `orhorls identify`."""

    files: list[Path]
    """The logs to learn from or to simulate. The path "-" is standard input."""
    selection: Selection
    """Which columns to read from each log, and how to parse the log."""
    model: str
    """The unchecked text of `--model`: "auto", "process" (a gain, a dead time and up to two lags) or a model order."""
    before: list[str]
    """The text of each `--before`, as COLUMN=VALUE: the value that an input had before the log began."""
    dead_times: list[str]
    """The text of each `--dead-time`, as COLUMN=TIME or as TIME alone."""
    load_model: Path | None
    """An exported model with which to simulate the logs, in place of learning one."""
    validate: float | None
    """The share of the last rows to hold out of the fit and test the model on."""
    test: Path | None
    """Another log to test the model on."""
    out: Path | None
    """The file for each row's simulated outputs and outliers. The path "-" is standard output."""
    export: Path | None
    """The file for the model in state space."""
    plot: Path | None
    """The file for the figure."""
    as_json: bool
    """Whether to print the summary as JSON in place of tables."""
    quiet: bool
    """Whether to leave out progress bars and notes. Warnings are still printed."""

    @property
    def streaming(self) -> bool:
        """Whether the rows of `--out` go to standard output, in which case the summary goes to standard error."""
        return str(self.out) == "-"

    @property
    def log_paths(self) -> list[Path]:
        """The paths of all the logs to read: `files`, and then that of `--test` if it is given."""
        return self.files if self.test is None else [*self.files, self.test]


def execute(request: IdentifyRequest) -> None:
    """Check the flags, and then identify a model or, with `--load-model`, simulate the logs with a saved one."""
    _check(request)
    if request.load_model is None:
        _identify(request)
    else:
        _replay(request, request.load_model)


def _check(request: IdentifyRequest) -> None:
    """Raise `InputError` if flags conflict or an output file cannot be written. No log is read for this."""
    if request.validate is not None and request.test is not None:
        raise InputError("--validate tests on the last rows, and --test on another file. Give only one.")
    if sum(str(path) == "-" for path in request.log_paths) > 1:
        raise InputError("standard input can be read only once.")
    warn(misleading_name("--out", request.out, HDF5, TEXT, PARQUET))
    check_share(request.validate)
    check_plot(request.plot)
    check_export(request.export)
    read_paths = list(request.log_paths)
    if request.load_model is not None:
        read_paths.append(request.load_model)
    check_targets({"--out": request.out, "--export": request.export, "--plot": request.plot}, read_paths)

    if request.load_model is not None:
        learning_flags = {
            "--model": request.model != "auto",
            "--validate": request.validate is not None,
            "--test": request.test is not None,
            "--dead-time": bool(request.dead_times),
            "--export": request.export is not None,
        }
        for flag, is_given in learning_flags.items():
            if is_given:
                raise InputError(f"--load-model learns nothing, so {flag} cannot be honoured.")


def _parse_assignments(flag: str, texts: list[str], example: str, needs_name: bool = True) -> dict[Any, float]:
    """Return the numbers of a repeatable `flag` by column name, from its `texts` of the form COLUMN=VALUE.

    Unless `needs_name` is set, a bare VALUE is allowed, and gets the key None. A malformed text raises an `InputError`
    that shows `example`. Two different values for one column raise an `InputError` too.
    """
    values: dict[str | None, float] = {}
    for text in texts:
        name, _, number = text.rpartition("=")
        try:
            value = float(number)
        except ValueError:
            value = math.nan
        if not math.isfinite(value) or (needs_name and not name):
            raise InputError(f"{flag} takes a column and a number, such as {example}, not '{text}'.")
        key = name if name else None
        first_value = values.setdefault(key, value)
        if first_value != value:
            subject = name if name else "the inputs"
            raise InputError(f"{flag} gives {subject} two values.")
    return values


def _read_logs(request: IdentifyRequest, selection: Selection) -> list[PlantLog]:
    """Return the request's logs, with that of `--test` last, each with its columns in the order of the first log's.

    `selection` says which columns to read. The readers' notes and warnings are printed after each log.
    """
    # This import loads SciPy, which a request with bad flags should not wait for.
    from ...pipeline.identify.logs import match_columns, read_log

    is_time_given = selection.time is not None
    logs: list[PlantLog] = []
    numbers_held = 0
    for path in request.log_paths:
        with open_source(path, selection) as source, progress("Reading", source.rows, "rows", request.quiet) as advance:
            log = read_log(source, is_time_given, numbers_held, lambda rows: advance(rows, source.estimate_rows()))
        logs.append(log)
        numbers_held += log.size
        match_columns(log, logs[0])
        print_remarks(source.remarks, request.quiet)
    return logs


def _write_rows(path: Path, result: Plant | Replay, logs: list[PlantLog], summary: dict[str, Any]) -> None:
    """Write the file of `--out`, with each row's simulation and outliers in the order of the `logs` and their rows.

    A row's outlier is its reading minus its simulation if the fit rejected the reading as a glitch, or if it is an
    error code (a value such as -999 in place of a reading). Otherwise it is 0. A row that was left out of the evenly
    spaced grid of times on which the model works has NaN as its simulation. `summary` is stored too, where the format
    has room for it.
    """
    simulated = result.trace
    y = np.vstack([log.experiment.y for log in logs])
    # The model works on an even grid of times. `points` is each row's index in that grid, or -1 if it was left out.
    points = simulated.record.points
    is_on_grid = (points >= 0)[:, None]
    simulation = simulated.by_row
    is_code = np.column_stack(
        [np.isin(y[:, output], result.error_codes.get(name, [])) for output, name in enumerate(result.outputs)]
    )
    is_glitch = simulated.glitches.T[points]
    is_outlier = is_on_grid & np.isfinite(y) & (is_glitch | is_code)
    outliers = np.where(is_outlier, y - simulation, 0.0)
    times = None if logs[0].shown_times is None else np.concatenate([log.shown_times for log in logs])

    with open_results(path, replace(logs[0].source, rows=len(y)), scored=False) as writer:
        for start in range(0, len(y), _ROWS_PER_WRITE):
            rows = slice(start, start + _ROWS_PER_WRITE)
            block_times = None if times is None else times[rows]
            writer.write(ResultRows(start, simulation[rows], outliers[rows], None, block_times))
        writer.finish(finite(summary))


def _reading_entries(logs: list[PlantLog]) -> dict[str, Any]:
    """Return the summary's entries from reading the `logs`: the time unit and the count of malformed lines."""
    return {"time_unit": logs[0].time_unit, "bad_lines": sum(log.source.remarks.bad_lines for log in logs)}


def _plant_summary(plant: Plant, logs: list[PlantLog]) -> dict[str, Any]:
    """Return what `--json` prints for an identified `plant`.

    Its "left_out" says, by name, why each unused column is no input. Columns without numbers are added to it here.
    """
    left_out = dict(plant.left_out)
    for name, kind in logs[0].source.passed_over.items():
        left_out[name] = "it is empty" if kind == EMPTY else f"it holds {kind}"
    return plant.summary() | {"left_out": left_out} | _reading_entries(logs) | common_json_entries()


def _identify(request: IdentifyRequest) -> None:
    """Identify a model from the request's logs, print its summary, and write the files that were asked for."""
    # These imports load SciPy, which a request with bad flags should not wait for.
    from ...pipeline.identify.identification import IdentifySettings, check_model, identify_plant
    from ...report.plant import print_plant

    model = check_model(request.model)
    before = _parse_assignments("--before", request.before, "heater=0")
    dead_times = _parse_assignments("--dead-time", request.dead_times, "valve=12 or 12", needs_name=False)
    logs = _read_logs(request, replace(request.selection, other_inputs=True, late_inputs=True, find_time=True))
    estimation_logs = logs[: len(request.files)]
    first = logs[0].source
    settings = IdentifySettings(
        model=model,
        choose_inputs=first.x_flag is not None,  # `x_flag` is set only if the user did not name the inputs.
        validate=request.validate,
        test=None if request.test is None else logs[-1].experiment,
        before=before,
        dead_times=dead_times,
        time_unit=logs[0].time_unit,
    )
    experiments = [log.experiment for log in estimation_logs]
    with progress("Fitting", len(first.outputs) + 1, "steps", request.quiet, steady=False) as advance:
        plant = identify_plant(experiments, Columns(first.inputs, first.outputs), settings, advance)
    print_remarks(Remarks(plant.notes, plant.findings), request.quiet)

    summary = _plant_summary(plant, logs)
    if request.out is not None:
        _write_rows(request.out, plant, estimation_logs, summary)

    def figure(path: Path) -> bytes:
        """Return the content of the figure's file, in the format that the suffix of `path` names."""
        from ...report.plant_plot import plant_figure  # This loads Matplotlib, which only --plot needs.

        return plant_figure(plant, Path(first.name).name, summary, path)

    export = None if request.export is None else functools.partial(plant.export, request.export)
    report_results(summary, print_plant, request, export, figure)


def _replay(request: IdentifyRequest, model_path: Path) -> None:
    """Simulate the request's logs with the model in `model_path`, print the fit, and write the files asked for."""
    # These imports load SciPy, which a request with bad flags should not wait for.
    from ...files.exported_model import read_exported_model
    from ...pipeline.identify.identification import values_before
    from ...pipeline.identify.replay import replay
    from ...report.plant import print_replay

    before = _parse_assignments("--before", request.before, "heater=0")
    model = read_exported_model(model_path)
    saved = SavedColumns(model.columns, Origin(), (False,) * len(model.columns.outputs), outputs_optional=True)
    logs = _read_logs(request, replace(request.selection, saved=saved, find_time=True))
    result = replay(model, logs, values_before(before, logs[0].source.inputs))
    print_remarks(Remarks(result.notes, result.findings), request.quiet)

    summary = result.summary() | _reading_entries(logs) | common_json_entries()
    if request.out is not None:
        _write_rows(request.out, result, logs, summary)

    def figure(path: Path) -> bytes:
        """Return the content of the figure's file, in the format that the suffix of `path` names."""
        from ...report.plant_plot import replay_figure  # This loads Matplotlib, which only --plot needs.

        return replay_figure(result.trace, Path(logs[0].source.name).name, summary, path)

    report_results(summary, print_replay, request, None, figure)
