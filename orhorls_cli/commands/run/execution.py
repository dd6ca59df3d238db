"""`orhorls run`: carrying out a request."""

import contextlib
import functools
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ...api import Estimator
from ...errors import InputError, listing
from ...estimators.methods import find_method
from ...files.opening import open_source
from ...files.outputs.atomic import check_targets, is_device
from ...files.outputs.results import open_results
from ...files.source import Selection, Source
from ...report.console import announce_compiling, console, finite, print_json, progress, warn
from ...report.summary import print_summary
from ...report.trace import RunTrace
from ..estimator_setup import new_estimator, saved_estimator
from ..flags import check_plot
from ..reporting import Teller, draw
from ..signals import Checkpoints, Stopped

if TYPE_CHECKING:
    from ...pipeline.run import Run

_SAVE_SECONDS = 10.0


@dataclass(frozen=True)
class Request:
    file: Path
    selection: Selection
    method: str | None
    options: dict[str, Any]
    noise_cov: Path | None
    out: Path | None
    plot: Path | None
    save_state: Path | None
    save_every: float | None
    load_state: Path | None
    from_row: int
    freeze: bool
    chunk_size: int | None
    as_json: bool
    quiet: bool


def _check(request: Request) -> None:
    if request.method is not None:
        find_method(request.method)
    if request.freeze and request.load_state is None:
        raise InputError("--freeze applies a saved model: give one with --load-state.")
    if request.save_every is not None and request.save_state is None:
        raise InputError("--save-every needs --save-state.")
    if request.save_state is not None and (str(request.save_state) == "-" or is_device(request.save_state)):
        raise InputError("--save-state needs the name of a regular file.")
    check_plot(request.plot)
    inputs = [Path("/dev/stdin") if str(request.file) == "-" else request.file, *filter(None, [request.noise_cov])]
    check_targets({"--out": request.out, "--plot": request.plot, "--save-state": request.save_state}, inputs)
    check_targets({"--out": request.out, "--plot": request.plot}, list(filter(None, [request.load_state])))


def execute(request: Request) -> None:
    _check(request)
    with open_source(request.file, request.selection) as source:
        choices = (request.method, request.options, request.noise_cov, source)
        estimator = saved_estimator(request.load_state, *choices) if request.load_state else new_estimator(*choices)
        (teller := Teller(source.remarks, request.quiet)).tell()
        trace = RunTrace(len(source.outputs), source.time) if request.plot else None
        from ...kernels.jit import on_compile  # loads Numba, now that the request is known to be good

        with on_compile((lambda: None) if request.quiet else announce_compiling):
            summary = _process(request, source, estimator, teller, trace)
    streaming = str(request.out) == "-"
    try:
        if request.as_json:
            print_json(summary, stderr=streaming)
        else:
            print_summary(summary, console(stderr=streaming))
    finally:  # a closed pipe must not cost the figure
        if request.plot is not None and trace is not None:
            draw(request.plot, functools.partial(_figure, trace, Path(source.name).name, summary, request.plot))


def _figure(trace: RunTrace, name: str, summary: dict[str, Any], path: Path) -> bytes:
    from ...report.plots import run_figure

    return run_figure(trace, name, summary, path)


def _process(
    request: Request, source: Source, estimator: Estimator, teller: Teller, trace: RunTrace | None
) -> dict[str, Any]:
    from ...pipeline.run import Run

    first_row, wants_rows = source.first_row + request.from_row, bool(request.out or request.plot)
    run = Run(estimator, source.truth, first_row, trace=wants_rows, learn=not request.freeze)
    save = functools.partial(estimator.save, request.save_state) if request.save_state else None
    checkpoints = Checkpoints(save, request.save_every or _SAVE_SECONDS)
    stop: Stopped | None = None
    with checkpoints.installed(live=source.live):
        try:
            with contextlib.ExitStack() as stack:
                writer = None
                if request.out is not None:
                    writer = stack.enter_context(open_results(request.out, source, run.traced))
                    run.sinks.append(lambda block, rows: writer.write(rows))
                run.sinks += [] if trace is None else [trace]
                try:
                    summary = _stream(request, source, run, checkpoints, teller)
                except Stopped as caught:
                    stop = caught
                    stop.message = f"interrupted at row {request.from_row + run.rows} of {source.name}."
                    if save is None or checkpoints.torn:
                        raise
                    # The saved state is past these rows, so their results must not be lost.
                    summary = run.summary(source.inputs, source.outputs, run.finish(partial=True))
                    if writer is not None and writer.output is not None and (kept := writer.output.divert()):
                        stop.message += f" The results so far are in {kept}."
                if writer is not None:
                    writer.finish(finite(summary))
        except BrokenPipeError:
            if save is not None:
                save()
            raise
        if save is not None:
            save()
    if stop is not None:
        resume = "" if source.live else f" --from-row {request.from_row + run.rows}"
        stop.message += f"\nThe state is saved: continue with --load-state {request.save_state}{resume}"
        raise stop
    return summary


def _stream(request: Request, source: Source, run: "Run", checkpoints: Checkpoints, teller: Teller) -> dict[str, Any]:
    from ...pipeline.diagnosis import Diagnosis

    diagnosis = Diagnosis(run, source.inputs, source.outputs)
    # Short enough that the bar moves, and Ctrl-C is taken, several times a second.
    length = request.chunk_size or int(np.clip(3e8 // (run.layout.n_outputs * run.layout.size**2), 16, 16384))
    hidden = request.quiet or (str(request.out) == "-" and console().is_terminal)
    with progress(run.estimator.method, source.rows, "rows", hidden) as advance:
        advance(request.from_row)
        for block in checkpoints.between(source.blocks(length, request.from_row)):
            run.feed(block)
            advance(len(block.x), source.estimate_rows())
            teller.tell(diagnosis.news())
    teller.tell()
    if not run.rows:
        raise InputError(
            f"{source.name} has no data rows{' left to read' * (source.first_row + request.from_row > 0)}."
        )
    try:
        fitted = run.finish(partial=request.save_state is not None)
    except InputError as error:
        raise InputError(f"{source.name}: {error}") from error
    summary = run.summary(source.inputs, source.outputs, fitted)
    if not fitted:
        warn("there are too few rows for an estimate yet. They are kept in the state.")
    else:
        if empty := [name for name, row in zip(source.outputs, summary["system"], strict=True) if np.isnan(row).any()]:
            problem = (
                f"too few values of {listing(empty)} to fit. Leave it out of --y, or raise --warmup if it is sparse."
            )
            if request.save_state is None:
                raise InputError(f"{source.name}: {problem}")
            warn(problem)
        diagnosis.conclude()
        teller.tell(diagnosis.news())
    return summary | {"bad_lines": source.remarks.bad_lines, "warnings": teller.warnings}
