"""This module carries out `orhorls run`: it opens the data, sets up the estimator, runs it, and reports."""

import contextlib
import functools
from dataclasses import replace
from pathlib import Path

from ...api import Estimator
from ...estimators.dynamics import state_count
from ...files.outputs.export import write_model
from ...files.source import Columns, Source
from ...report.summary import print_summary
from ..estimator_setup import check_saved, new_estimator, saved_columns
from ..preparing import prepare
from ..reporting import compilation_notice, report_results
from .request import RunRequest, check_request, chosen_method
from .writing import residual_format


def execute(request: RunRequest) -> None:
    """Run the estimator over the data, write the files that `request` asks for, and print the summary."""
    check_request(request)
    contender, options = chosen_method(request)
    method_options = contender.method_options(options)
    selection = replace(request.selection, find_time=bool(request.load_state or request.export))
    saved = None
    if request.load_state is not None:
        saved = Estimator.load(request.load_state)
        selection = replace(selection, saved=saved_columns(saved, request.freeze))

    with contextlib.ExitStack() as stack:
        preparation = prepare(
            request.file,
            selection,
            contender.method.name,
            method_options,
            auto=request.auto,
            held_out_share=request.validate,
            skip=request.from_row,
            quiet=request.quiet,
        )
        prepared = stack.enter_context(preparation)
        source = prepared.source
        options = options | prepared.chosen
        if saved is None:
            estimator = new_estimator(contender, options, request.noise_cov, source)
        else:
            assert request.load_state is not None
            estimator = saved
            named_method = contender.name if request.method else None
            check_saved(estimator, request.load_state, named_method, options, request.noise_cov, source)
        sound = residual_format(request.residual, source)
        if request.export is not None and estimator.layout is not None:
            state_count(estimator.layout)  # This refuses a model that is too large to export, before the run.

        # Imported here, so that a request that is refused above does not wait for Numba.
        from ...estimators.compiling import parallel_compilation

        stack.enter_context(compilation_notice(request.quiet))
        stack.enter_context(parallel_compilation([estimator.spec.name]))
        from .job import RunJob  # Imported here, as it loads Numba, which is slow.

        job = RunJob(request, prepared, estimator)
        summary = job.process(sound)

    export = None
    if request.export is not None:
        export = functools.partial(_export_model, request.export, estimator, source, summary["sample_time"])
    report_results(summary, print_summary, request, export, functools.partial(job.figure, summary))


def _export_model(path: Path, estimator: Estimator, source: Source, sample_time: float | None) -> None:
    """Write the model to `path` as state-space matrices, with the time between two rows if that is known."""
    timing = {"sample_time": sample_time} if sample_time else {}
    write_model(path, estimator.state_space(), Columns(source.inputs, source.outputs), None, **timing)
