"""`orhorls run`: carrying out a request."""

import contextlib
import functools
import warnings
from collections.abc import Iterable
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ...api import Estimator
from ...errors import InputError
from ...estimators.dynamics import state_count
from ...estimators.estimator import lack_of_values
from ...estimators.regressors import Layout
from ...files.outputs.export import write_model
from ...files.outputs.sound import SoundFormat
from ...files.source import Columns, Source
from ...findings import Finding
from ...pipeline.run.lookout import about_codes
from ...report.console import console, finite, progress
from ...report.summary import print_summary
from ...report.trace import RunTrace, ValidationTrace
from ..estimator_setup import check_saved, new_estimator, saved_columns
from ..preparing import Prepared, announce_choice, prepare
from ..reporting import conclude, pass_on, telling_of_compiling
from ..signals import Checkpoints, Stopped
from ..warning import closing_entries, warn
from .request import Request, check, chosen_method
from .writing import RowFiles, residual_format

if TYPE_CHECKING:
    from ...pipeline.run.scouting import Scouted

_SAVE_SECONDS = 10.0
_LONG_PATH = 200
"""In lags. From about here, `run` is slower than the sound that it reads."""


def execute(request: Request) -> None:
    check(request)
    contender, options = chosen_method(request)
    with contextlib.ExitStack() as stack:
        compiled = (contender.method.name, contender.method_options(options))
        arguments = (*compiled, request.auto, request.validate, request.from_row, request.quiet)
        selection = replace(request.selection, find_time=bool(request.load_state or request.export))
        saved = None if request.load_state is None else Estimator.load(request.load_state)
        if saved is not None:
            selection = replace(selection, saved=saved_columns(saved, request.freeze))
        prepared = stack.enter_context(prepare(request.file, selection, *arguments))
        choices = (options | prepared.chosen, request.noise_cov, prepared.source)
        estimator = saved or new_estimator(contender, *choices)
        if request.load_state is not None:
            check_saved(estimator, request.load_state, contender.name if request.method else None, *choices)
        sound = residual_format(request.residual, prepared.source)
        if request.export is not None and estimator.layout is not None:
            state_count(estimator.layout)
        from ...estimators.compiling import side_by_side  # loads Numba, now that the request is known to be good

        stack.enter_context(telling_of_compiling(request.quiet))
        stack.enter_context(side_by_side([estimator.spec.name]))
        job = _Job(request, prepared, estimator)
        summary = job.process(sound)

    def export(path: Path) -> None:
        times = {"sample_time": summary["sample_time"]} if summary["sample_time"] else {}
        write_model(
            path, estimator.state_space(), Columns(prepared.source.inputs, prepared.source.outputs), None, **times
        )

    exporting = None if request.export is None else functools.partial(export, request.export)
    conclude(summary, print_summary, request, exporting, functools.partial(job.figure, summary))


def _about_long_path(source: Source, layout: Layout) -> Finding | None:
    if source.sound is None or layout.x_lags < _LONG_PATH:
        return None
    message = (
        f"{layout.x_lags:,} lags of sound are slow: run's time grows with their square, and at 16 kHz 1,024 lags take "
        "about 20 times as long as the sound lasts. To remove an echo, orhorls cancel RECORDING --reference FILE is "
        "thousands of times quicker."
    )
    return Finding("long_path", message)


class _Job:
    def __init__(self, request: Request, prepared: Prepared, estimator: Estimator) -> None:
        from ...pipeline.run.diagnosis import Diagnosis
        from ...pipeline.run.monitor import Monitor
        from ...pipeline.run.runner import Run

        source = prepared.source
        self._request = request
        self._source = source
        self._prepared = prepared

        first_row = source.first_row + request.from_row
        wants_rows = bool(request.out or request.plot)
        run = Run(estimator, source.truth, first_row, trace=wants_rows, learn=not request.freeze)
        self._run = run
        self._save = functools.partial(estimator.save, request.save_state) if request.save_state else None
        self._checkpoints = Checkpoints(self._save, request.save_every or _SAVE_SECONDS)

        self._diagnosis = Diagnosis(run, source.inputs, source.outputs, source.live)
        run.measure_reduction().listeners.append(self._diagnosis.wild_predictions)
        self._monitor = Monitor(source.outputs)
        if request.freeze and source.has_outputs:
            run.sinks.append(self._monitor)
        self._tell()
        warn(_about_long_path(source, run.layout))

        self._extras: dict[str, Any] = {}
        if request.auto:
            given = {name: getattr(request, name) or None for name in ("method", "noise_cov", "validate", "from_row")}
            self._extras["chosen_flags"] = announce_choice(
                prepared, request.selection, given | request.options, request.quiet
            )

        self._trace = RunTrace(len(source.outputs), source.time)
        if request.plot is not None:
            run.sinks.append(self._trace)

        self._validation: Any = None
        self._tested = ValidationTrace()
        if prepared.learning_rows is not None:
            from ...pipeline.run.validation import Validation

            self._validation = Validation(run.layout, prepared.learning_rows)
            if request.plot is not None:
                self._validation.sinks.append(self._tested)

    def _tell(self, findings: Iterable[Finding] = ()) -> None:
        """Print what the reader has said so far, and then these. A stuck output explains its own lock-out."""
        pass_on(self._source.remarks, self._request.quiet)
        warn(*(each for each in findings if each.code != "locked_out" or not self._monitor.is_stuck(each.column)))

    def process(self, sound: SoundFormat | None) -> dict[str, Any]:
        """Write the results and the state, and return the summary. `sound` is the format of the residual."""
        request, source, run, stop = self._request, self._source, self._run, None
        with self._checkpoints.installed(live=source.live):
            try:
                with contextlib.ExitStack() as stack:
                    files = RowFiles(request, source, run, sound, stack)
                    run.sinks.append(files.write)
                    try:
                        self._stream()
                        summary = self._conclude(files)
                    except Stopped as caught:
                        stop = caught
                        stop.message = f"interrupted at row {request.from_row + run.rows} of {source.name}."
                        if self._save is None or self._checkpoints.torn:
                            raise
                        # The saved state is past these rows, so their results must not be lost.
                        summary = run.summary(source.inputs, source.outputs, run.finish(partial=True))
                        kept = files.divert()
                        if kept:
                            stop.message += f" The results so far are in {' and '.join(map(str, kept))}."
                    if request.out is not None or request.residual is not None:
                        files.finish(finite(summary))
            except BrokenPipeError:
                if self._save is not None:
                    self._save()
                raise
            if self._save is not None:
                self._save()
        if stop is not None:
            resume = "" if source.live else f" --from-row {request.from_row + run.rows}"
            stop.message += f"\nThe state is saved: continue with --load-state {request.save_state}{resume}"
            raise stop
        return summary

    def _stream(self) -> None:
        request, source, run, validation = self._request, self._source, self._run, self._validation
        # Short enough that the bar moves, and Ctrl-C is taken, several times a second.
        length = request.chunk_size or int(np.clip(3e8 // (run.layout.n_outputs * run.layout.size**2), 16, 16384))
        hidden = request.quiet or (request.streaming and console().is_terminal)
        blocks = source.blocks(length, request.from_row, validation.first if validation else None)
        with progress(run.estimator.method, source.rows, "rows", hidden) as advance:
            advance(request.from_row)
            for block in self._checkpoints.between(blocks):
                if validation is not None and run.rows == validation.first:
                    self._finish(partial=False)
                    self._diagnose()
                    validation.models.append(run.freeze())
                if run.estimator.ends_warm_up(len(block.x)):
                    advance(0, stage=f"fitting the warm-up, with {run.layout.size:,} regressors")
                run.feed(block)
                if validation is not None:
                    validation.feed(block)
                advance(len(block.x), source.estimate_rows())
                if source.live:
                    self._tell(self._monitor.news(has_ended=False))
                self._tell(self._diagnosis.news())
                if source.live:
                    self._tell(self._diagnosis.about_wild_predictions())
        self._tell()
        if not run.rows:
            left = " left to read" * (source.first_row + request.from_row > 0)
            raise InputError(f"{source.name} has no data rows{left}.")

    def _finish(self, partial: bool) -> bool:
        try:
            return self._run.finish(partial)
        except InputError as error:
            raise InputError(f"{self._source.name}: {error}") from error

    def _scouted(self) -> "Scouted | None":
        """Of the first rows or, where those showed no plant, of the latest."""
        from ...estimators.choice.options import HEAD_ROWS
        from ...pipeline.run.scouting import scout

        scouted, source = self._prepared.scouted, self._source
        if source.complex_columns is not None:
            return None
        if self._run.rows <= HEAD_ROWS or (scouted is not None and scouted.explains):
            return scouted
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):  # of empty columns
            x, y, _ = self._diagnosis.recent.since(0, self._run.estimator.dynamics())
        return scout(x, y, Columns(source.inputs, source.outputs), choosing=False)

    def _diagnose(self) -> None:
        """What is wrong with the data comes before what is wrong with the choice, and that before any symptom."""
        run = self._run
        lookout = self._prepared.lookout
        order_matters = bool(run.layout.reach or run.estimator.options.forgets)

        known = []
        codes = lookout.error_codes
        if codes and self._diagnosis.harmful(codes):
            known.append(about_codes(codes))
        elif codes and (self._validation is None or run.holding_out):
            self._source.remarks.notes.append(f"All flagged, so no harm is done, but {about_codes(codes).message}")
        if order_matters or self._request.auto:
            known += lookout.about_order()
        if self._request.auto and not known and run.learn:
            scouted = self._scouted()
            if scouted:
                known += scouted.against(run.estimator.dynamics())

        self._tell(self._monitor.news(has_ended=True))
        self._diagnosis.conclude(known)
        self._tell([*self._prepared.findings, *self._diagnosis.news()])
        self._tell(lookout.about_times(order_matters, bool(run.layout.reach)))

    def _conclude(self, files: RowFiles) -> dict[str, Any]:
        source, saving = self._source, self._save is not None
        fitted = self._finish(partial=saving)
        summary = self._run.summary(source.inputs, source.outputs, fitted)
        self._tell(self._diagnosis.about_wild_predictions())
        if not fitted:
            warn(Finding("no_estimate_yet", "there are too few rows for an estimate yet. They are kept in the state."))
        else:
            if problem := lack_of_values(summary["outputs"], summary["system"]):
                if not saving:
                    raise InputError(f"{source.name}: {problem}")
                warn(Finding("too_few_values", problem))
            self._diagnose()
        if self._validation is not None:
            self._validation.finish()
            self._extras["validation"] = self._validation.summary(columns=source.complex_columns)
            self._tell(self._diagnosis.about_validation(self._validation.summary()["free_run_fit"]))
        self._tell(files.findings)
        lookout = self._prepared.lookout
        self._extras |= {"sample_time": lookout.sample_time, "error_codes": lookout.error_codes}
        return summary | self._extras | {"bad_lines": source.remarks.bad_lines} | closing_entries()

    def figure(self, summary: dict[str, Any], path: Path) -> bytes:
        from ...report.plots import run_figure

        # A complex output is drawn as its two parts.
        summary = summary | {"outputs": self._source.outputs}
        if self._validation is not None:
            self._tested.autocorrelation = self._validation.autocorrelation
            summary["validation"] = self._validation.summary()
        return run_figure(self._trace, self._tested, Path(self._source.name).name, summary, path)
