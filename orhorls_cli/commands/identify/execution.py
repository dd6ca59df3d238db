"""`orhorls identify`: carrying out a request."""

from __future__ import annotations

import functools
from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ... import limits
from ...errors import InputError, listing
from ...files.columns import matching
from ...files.opening import open_source
from ...files.outputs.atomic import check_targets
from ...files.outputs.export import check_export
from ...files.outputs.names import HDF5, PARQUET, TEXT, misleading_name
from ...files.outputs.results import Rows, open_results
from ...files.source import Columns, Remarks, Selection, Source
from ...report.console import finite, progress
from ...survey.times import Timeline
from ..flags import check_plot
from ..preparing import check_share
from ..reporting import conclude, pass_on
from ..warning import closing_entries, warn

if TYPE_CHECKING:
    from ...pipeline.identify.plant import Plant
    from ...plants.record import Experiment


@dataclass(frozen=True)
class Request:
    files: list[Path]
    selection: Selection
    model: str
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
    check_targets({"--out": request.out, "--export": request.export, "--plot": request.plot}, request.inputs)


def _read(path: Path, request: Request, held: int) -> tuple[Source, Experiment]:
    """`held` numbers have been read already."""
    from ...plants.record import Experiment

    with open_source(path, replace(request.selection, other_inputs=True, find_time=True)) as source:
        width, blocks = len(source.inputs) + len(source.outputs), []
        what = f"{source.name}: numbers to hold at once (choose fewer columns with --x, or use orhorls run)"
        limits.require(what, held + width * (source.rows or 0), limits.HELD)
        with progress("Reading", source.rows, "rows", request.quiet) as advance:
            for block in source.read():
                limits.require(what, held := held + width * len(block.y), limits.HELD)
                blocks.append(block)
                advance(len(block.y), source.estimate_rows())
    if not sum(len(block.y) for block in blocks):
        raise InputError(f"{source.name} has no data rows.")
    x, y = (np.vstack([getattr(block, name) for block in blocks]) for name in "xy")
    times = [block.times for block in blocks if block.times is not None]
    return source, Experiment(x, y, np.concatenate(times) if times else None, source.name)


def _read_with_times(path: Path, request: Request, held: int) -> tuple[Source, Experiment]:
    """Without --time, a column that looks like dates is used only if it is that, and tells the rows' times apart."""
    source, experiment = _read(path, request, held)
    if request.selection.time is not None or (times := experiment.times) is None:
        return source, experiment
    if Timeline.are_dates(times) and (":" in str(times[0]) or np.mean(times[1:] != times[:-1]) > 0.5):
        return source, experiment
    source.remarks.notes.append(f"{source.time} does not give each row's time, so times are in rows. See --time.")
    source.time = None
    return source, experiment._replace(times=None)


def _aligned(source: Source, experiment: Experiment, first: Source) -> Experiment:
    """With its columns in the order of the first file's."""
    parts = []
    for values, own, wanted in zip(
        experiment, (source.inputs, source.outputs), (first.inputs, first.outputs), strict=False
    ):
        found = [matching(name, own)[:1] for name in wanted] if own != wanted else [[at] for at in range(len(own))]
        if not all(found):
            raise InputError(f"{source.name} has {listing(own)}, where {first.name} has {listing(wanted)}.")
        parts.append(np.asarray(values)[:, np.ravel(found)])
    if (source.time is None) != (first.time is None):
        raise InputError(f"only one of {first.name} and {source.name} has a column of times.")
    return experiment._replace(x=parts[0], y=parts[1])


def _write_rows(
    path: Path, plant: Plant, source: Source, experiments: list[Experiment], summary: dict[str, Any]
) -> None:
    """In the order of the files and their rows. A row that was left out has no simulation."""
    trace, y = plant.trace, np.vstack([each.y for each in experiments])
    points, placed = trace.record.points, (trace.record.points >= 0)[:, None]
    simulation = np.where(placed, trace.simulation.T[points], np.nan)
    coded = np.array(
        [np.isin(each, plant.error_codes.get(name, [])) for each, name in zip(y.T, plant.outputs, strict=True)]
    ).T
    outliers = np.where(placed & np.isfinite(y) & (trace.glitches.T[points] | coded), y - simulation, 0.0)
    times = None if source.time is None else np.concatenate([each.times for each in experiments])
    with open_results(path, replace(source, rows=len(y)), scored=False) as writer:
        for start in range(0, len(y), 1 << 16):
            rows = slice(start, start + (1 << 16))
            writer.write(Rows(start, simulation[rows], outliers[rows], None, None if times is None else times[rows]))
        writer.finish(finite(summary))


def execute(request: Request) -> None:
    _check(request)
    from ...pipeline.identify.identification import Settings, check_model, identify_plant
    from ...report.plant import print_plant

    model, sources, experiments = check_model(request.model), list[Source](), list["Experiment"]()
    for path in request.inputs:
        source, experiment = _read_with_times(path, request, sum(each.x.size + each.y.size for each in experiments))
        sources.append(source)
        experiments.append(_aligned(source, experiment, sources[0]))
        pass_on(source.remarks, request.quiet)
    first, test = sources[0], experiments.pop() if request.test is not None else None
    settings = Settings(model, first.x_flag is not None, request.validate, test)
    with progress("Fitting", len(first.outputs) + 1, "steps", request.quiet, steady=False) as advance:
        plant = identify_plant(experiments, Columns(first.inputs, first.outputs), settings, advance)
    pass_on(Remarks(plant.notes, plant.findings), request.quiet)
    times = experiments[0].times
    summary = plant.summary() | {
        "left_out": plant.left_out
        | {name: "it is empty" if kind == "empty" else f"it holds {kind}" for name, kind in first.passed_over.items()},
        "time_unit": "rows" if times is None else "s" if Timeline.are_dates(times) else first.time,
        "bad_lines": sum(each.remarks.bad_lines for each in sources),
        **closing_entries(),
    }
    if request.out is not None:
        _write_rows(request.out, plant, first, experiments, summary)

    def figure(path: Path) -> bytes:
        from ...report.plant_plot import plant_figure

        return plant_figure(plant, Path(first.name).name, summary, path)

    export = None if request.export is None else functools.partial(plant.export, request.export)
    conclude(summary, print_plant, request, export, figure)
