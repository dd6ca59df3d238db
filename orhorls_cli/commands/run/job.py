"""This module feeds the rows of `orhorls run` to the estimator, and prints warnings as their causes appear.

Importing it loads Numba.
"""

import contextlib
import functools
import warnings
from collections.abc import Iterable
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from ...api import Estimator
from ...errors import InputError
from ...estimators.estimator import unfitted_outputs_message
from ...estimators.regressors import Layout
from ...files.outputs.sound import SoundFormat
from ...files.source import Columns, Source
from ...findings import Finding
from ...pipeline.run.diagnosis import Diagnosis
from ...pipeline.run.monitor import Monitor
from ...pipeline.run.runner import Run
from ...pipeline.run.source_survey import about_codes
from ...report.console import console, finite, progress
from ...report.trace import RunTrace, ValidationTrace
from ..chosen_flags import announce_choice
from ..preparing import PreparedData
from ..reporting import print_remarks
from ..signals import Checkpoints, Stopped
from ..warning import common_json_entries, warn
from .request import RunRequest
from .writing import RowFiles

if TYPE_CHECKING:
    from ...pipeline.run.process_models import ProcessModelFits
    from ...pipeline.run.validation import Validation

_SAVE_SECONDS = 10.0
"""The default number of seconds between two saves of the estimator's state to the file of `--save-state`."""
_SLOW_SOUND_LAGS = 200
"""With sound and at least this many input lags, `run` warns that it is slow: it is then slower than real time."""
_BLOCK_OPERATIONS = 3e8
"""By default, rows are processed in blocks of about this / (outputs * regressors²) rows.

It is small enough that the progress bar moves, and Ctrl-C can take effect, several times a second.
"""
_MIN_BLOCK_ROWS = 16
"""By default, `run` processes at least this many rows at a time, however large the model is."""
_MAX_BLOCK_ROWS = 16384
"""By default, `run` processes at most this many rows at a time, however small the model is."""


def _slow_sound_warning(source: Source, layout: Layout) -> Finding | None:
    """Return a warning that points to `orhorls cancel`, if the data are sound and the model has very many lags."""
    if source.sound is None or layout.x_lags < _SLOW_SOUND_LAGS:
        return None
    message = (
        f"{layout.x_lags:,} lags of sound are slow: run's time grows with their square, and at 16 kHz 1,024 lags take "
        "about 20 times as long as the sound lasts. To remove an echo, orhorls cancel RECORDING --reference FILE is "
        "thousands of times quicker."
    )
    return Finding("long_path", message)


def _default_block_rows(layout: Layout) -> int:
    """Return how many rows to process at a time, so that a block takes only a fraction of a second."""
    operations_per_row = layout.n_outputs * layout.size**2
    return int(np.clip(_BLOCK_OPERATIONS // operations_per_row, _MIN_BLOCK_ROWS, _MAX_BLOCK_ROWS))


class RunJob:
    """One pass of an estimator over the open data, with the checks, files and figure that the request asks for.

    Creating the job prints the reader's first notes and the choices of `--auto`. Then call `process`, and after it
    `figure` if a plot is wanted.
    """

    def __init__(self, request: RunRequest, prepared: PreparedData, estimator: Estimator) -> None:
        source = prepared.source
        self._request = request
        self._source = source
        self._prepared = prepared

        first_row = source.first_row + request.from_row
        needs_row_errors = request.out is not None or request.plot is not None
        run = Run(estimator, source.truth, first_row, trace=needs_row_errors, learn=not request.freeze)
        self._run = run
        self._save = functools.partial(estimator.save, request.save_state) if request.save_state else None
        self._checkpoints = Checkpoints(self._save, request.save_every or _SAVE_SECONDS)

        self._diagnosis = Diagnosis(run, source.inputs, source.outputs, source.live)
        run.measure_reduction().listeners.append(self._diagnosis.wild_predictions)
        self._monitor = Monitor(source.outputs)
        if request.freeze and source.has_outputs:
            run.sinks.append(self._monitor)
        self._print_findings()
        warn(_slow_sound_warning(source, run.layout))

        self._summary_extras: dict[str, Any] = {}
        if request.auto:
            self._summary_extras["chosen_flags"] = self._announce_choice()

        self._trace = RunTrace(len(source.outputs), source.time)
        if request.plot is not None:
            run.sinks.append(self._trace)

        self._validation: Validation | None = None
        self._validation_trace = ValidationTrace()
        if prepared.learning_rows is not None:
            self._validation = self._new_validation(prepared.learning_rows)

    def _announce_choice(self) -> list[str]:
        """Print what `--auto` chose, and return the flags that repeat this run without it."""
        request = self._request
        other_flags = {
            "method": request.method or None,
            "noise_cov": request.noise_cov,
            "validate": request.validate,
            "from_row": request.from_row or None,
        }
        return announce_choice(self._prepared, request.selection, other_flags | request.options, request.quiet)

    def _new_validation(self, learning_rows: int) -> "Validation":
        """Return the object that tests the model on the rows after the first `learning_rows`, and feeds any figure."""
        from ...pipeline.run.validation import Validation  # Imported here, so that only --validate waits for it.

        validation = Validation(self._run.layout, learning_rows)
        if self._request.plot is not None:
            validation.sinks.append(self._validation_trace)
        return validation

    def _print_findings(self, findings: Iterable[Finding] = ()) -> None:
        """Print the reader's new notes and warnings, and then `findings`.

        A "locked_out" warning says that most of an output's readings are being rejected as outliers. It is dropped if
        that output was reported as stuck at one value, which explains it.
        """
        print_remarks(self._source.remarks, self._request.quiet)
        unexplained = []
        for finding in findings:
            is_explained = finding.code == "locked_out" and self._monitor.is_stuck(finding.column)
            if not is_explained:
                unexplained.append(finding)
        warn(*unexplained)

    def process(self, sound: SoundFormat | None) -> dict[str, Any]:
        """Process all rows, write each row's results and the state, and return the summary that `--json` prints.

        `sound` is the format of `--residual`, if that is a sound file. After a signal such as Ctrl-C, this raises
        `Stopped`. With `--save-state`, it first saves the state and the results so far, unless a second signal cut a
        block short.
        """
        request = self._request
        source = self._source
        run = self._run
        stop = None
        with self._checkpoints.installed(live=source.live):
            try:
                with contextlib.ExitStack() as stack:
                    files = RowFiles(request, source, run, sound, stack)
                    run.sinks.append(files.write)
                    try:
                        self._feed_all_rows()
                        summary = self._summarise(files)
                    except Stopped as caught:
                        stop = caught
                        stop.message = f"interrupted at row {request.from_row + run.rows} of {source.name}."
                        if self._save is None or self._checkpoints.stopped_mid_block:
                            raise
                        summary = self._keep_partial_results(files, stop)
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

    def _keep_partial_results(self, files: RowFiles, stop: Stopped) -> dict[str, Any]:
        """After a signal such as Ctrl-C, keep the unfinished `files` under new names, and return the summary so far.

        The names, such as out.partial.h5, are added to `stop.message`. A run that resumes from the saved state will not
        repeat these rows, so their results must not be lost.
        """
        is_fitted = self._run.finish(partial=True)
        summary = self._run.summary(self._source.inputs, self._source.outputs, is_fitted)
        new_names = files.divert()
        if new_names:
            stop.message += f" The results so far are in {' and '.join(map(str, new_names))}."
        return summary

    def _feed_all_rows(self) -> None:
        """Feed every block to the estimator, with a progress bar. Raise InputError if there are no rows.

        With `--validate`, learning is switched off at the first held-out row, and the warnings about the model are
        printed there.
        """
        request = self._request
        source = self._source
        run = self._run
        validation = self._validation
        block_rows = request.chunk_size or _default_block_rows(run.layout)
        first_held_out_row = None if validation is None else validation.first
        blocks = source.blocks(block_rows, request.from_row, first_held_out_row)

        # A bar would be mixed up with rows that are printed to the same terminal.
        hides_bar = request.quiet or (request.streaming and console().is_terminal)
        with progress(run.estimator.method, source.rows, "rows", hides_bar) as advance:
            advance(request.from_row)
            for block in self._checkpoints.between(blocks):
                if validation is not None and run.rows == validation.first:
                    self._finish_learning(partial=False)
                    self._diagnose()
                    validation.models.append(run.freeze())
                if run.estimator.ends_warm_up(len(block.x)):
                    advance(0, stage=f"fitting the warm-up, with {run.layout.size:,} regressors")
                run.feed(block)
                if validation is not None:
                    validation.feed(block)
                advance(len(block.x), source.estimate_rows())
                self._print_new_findings()
        self._print_findings()
        if not run.rows:
            has_skipped_rows = source.first_row + request.from_row > 0
            left = " left to read" if has_skipped_rows else ""
            raise InputError(f"{source.name} has no data rows{left}.")

    def _print_new_findings(self) -> None:
        """Print the warnings that the latest block gave rise to.

        A live input (a pipe) may never end, so it also gets the warnings that a file gets only after its last row.
        """
        if self._source.live:
            self._print_findings(self._monitor.news(has_ended=False))
        self._print_findings(self._diagnosis.news())
        if self._source.live:
            self._print_findings(self._diagnosis.about_wild_predictions())

    def _finish_learning(self, partial: bool) -> bool:
        """Fit any rows that still wait for the initial batch fit (the warm-up), and return whether there is a model.

        Too few rows raise InputError, with the file's name. With `partial`, they give False instead.
        """
        try:
            return self._run.finish(partial)
        except InputError as error:
            raise InputError(f"{self._source.name}: {error}") from error

    def _process_models(self) -> "ProcessModelFits | None":
        """Return process models to check the model of `--auto` against, or None if there are none.

        A process model has a gain, a dead time and time constants for each input. Those that were fitted to the first
        rows are returned, unless they explained too little of the outputs' variance and more rows followed. New ones
        are then fitted to the latest rows. Complex data have none.
        """
        # Imported here, so that only --auto waits for the code of `identify`.
        from ...estimators.choice.options import HEAD_ROWS
        from ...pipeline.run.process_models import fit_process_models

        source = self._source
        if source.complex_columns is not None:
            return None
        first_models = self._prepared.process_models
        if self._run.rows <= HEAD_ROWS or (first_models is not None and first_models.explains):
            return first_models
        with np.errstate(all="ignore"), warnings.catch_warnings(action="ignore"):  # NumPy warns of empty columns.
            x, y, _ = self._diagnosis.recent.since(0, self._run.estimator.dynamics())
        return fit_process_models(x, y, Columns(source.inputs, source.outputs), choosing=False)

    def _diagnose(self) -> None:
        """Print the warnings about the model that was learnt.

        Reasons why the model may be wrong are sought first in the data, such as disordered times or error codes (values
        like -999 in place of a reading), and then in the model that `--auto` chose. General signs of a poor fit are
        reported only if no such reason was found.
        """
        run = self._run
        survey = self._prepared.survey
        is_lagged = bool(run.layout.max_lag)
        order_matters = is_lagged or bool(run.estimator.options.forgets)

        causes = []
        codes = survey.error_codes
        if codes and self._diagnosis.harmful(codes):
            causes.append(about_codes(codes))
        elif codes and (self._validation is None or run.holding_out):
            self._source.remarks.notes.append(f"All flagged, so no harm is done, but {about_codes(codes).message}")
        if order_matters or self._request.auto:
            causes += survey.about_order()
        if self._request.auto and not causes and run.learn:
            process_models = self._process_models()
            if process_models is not None:
                causes += process_models.check_model(run.estimator.dynamics())

        self._print_findings(self._monitor.news(has_ended=True))
        self._diagnosis.conclude(causes)
        self._print_findings([*self._prepared.findings, *self._diagnosis.news()])
        self._print_findings(survey.about_times(order_matters, is_lagged))

    def _summarise(self, files: RowFiles) -> dict[str, Any]:
        """Finish the run after the last row, print the remaining warnings, and return the summary.

        Too few rows or values are an error, unless `--save-state` saves the estimator. A later run can then add more.
        """
        source = self._source
        saves_state = self._save is not None
        is_fitted = self._finish_learning(partial=saves_state)
        summary = self._run.summary(source.inputs, source.outputs, is_fitted)
        self._print_findings(self._diagnosis.about_wild_predictions())
        if not is_fitted:
            warn(Finding("no_estimate_yet", "there are too few rows for an estimate yet. They are kept in the state."))
        else:
            problem = unfitted_outputs_message(summary["outputs"], summary["system"])
            if problem:
                if not saves_state:
                    raise InputError(f"{source.name}: {problem}")
                warn(Finding("too_few_values", problem))
            self._diagnose()

        if self._validation is not None:
            self._validation.finish()
            self._summary_extras["validation"] = self._validation.summary(columns=source.complex_columns)
            free_run_fits = self._validation.summary()["free_run_fit"]
            self._print_findings(self._diagnosis.about_validation(free_run_fits))
        self._print_findings(files.findings)

        self._summary_extras["sample_time"] = self._prepared.survey.sample_time
        self._summary_extras["error_codes"] = self._prepared.survey.error_codes
        self._summary_extras["bad_lines"] = source.remarks.bad_lines
        return summary | self._summary_extras | common_json_entries()

    def figure(self, summary: dict[str, Any], path: Path) -> bytes:
        """Return the content of the figure's file `path`, given the `summary` that `process` returned."""
        from ...report.plots import run_figure  # Imported here, so that only --plot waits for Matplotlib.

        # A complex output is drawn as its real and imaginary parts, so the names and fits must be those of the parts.
        summary = summary | {"outputs": self._source.outputs}
        if self._validation is not None:
            self._validation_trace.autocorrelation = self._validation.autocorrelation
            summary["validation"] = self._validation.summary()
        return run_figure(self._trace, self._validation_trace, Path(self._source.name).name, summary, path)
