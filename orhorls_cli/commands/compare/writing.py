"""This module prints the results of `orhorls compare`, and writes their files."""

import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...experiments.results import FINAL_ERRORS, Comparison, MethodResult, ResultRecord, format_flag_value
from ...files.outputs.comparison import MethodArrays, write_comparison, write_ranking
from ...files.outputs.names import HDF5, TEXT, format_of
from ...report.console import console, finite, print_json
from ...report.ranking import print_rankings
from ..reporting import draw
from .request import CompareRequest


def give_results(request: CompareRequest, comparisons: list[Comparison], json_entries: dict[str, Any]) -> None:
    """Print the results as JSON, CSV or tables, and write the files that the request names.

    `json_entries` holds the JSON's entries other than `results`. The results are printed first, so that a full disk
    does not lose them. The files are written even if printing fails on a closed pipe.
    """
    records = []
    for comparison in comparisons:
        records += finite(comparison.records())
    try:
        if request.as_json:
            print_json({"results": records, **json_entries})
        elif str(request.csv) == "-":
            write_ranking(Path("-"), TEXT, records)
        else:
            print_rankings(comparisons, request.in_decibels, console())
    finally:
        _write_files(request, comparisons, records)


def _write_files(request: CompareRequest, comparisons: list[Comparison], records: list[ResultRecord]) -> None:
    """Write the files of `--csv`, `--out` and `--plot`. `records` holds the table's rows for all `comparisons`."""
    if request.csv is not None and str(request.csv) != "-":
        write_ranking(request.csv, TEXT, records)
    if request.out is not None:
        out_format = format_of(request.out, HDF5)
        if out_format == HDF5:
            write_comparison(request.out, records, _method_arrays(request, comparisons))
        else:
            write_ranking(request.out, out_format, records)
    if request.plot is not None:
        draw(request.plot, functools.partial(_figure, comparisons, request.in_decibels, request.plot))


def _curve_arrays(result: MethodResult) -> dict[str, Any]:
    """Return a method's mean learning curve and its band, by their names in the HDF5 file. Empty if it has no curve.

    The curve is the coefficients' relative error against the row. The band runs from the 10th to the 90th percentile of
    that error over the trials (simulated datasets).
    """
    if not len(result.rows):
        return {}
    arrays: dict[str, Any] = {"sample": result.rows, "nrmse": result.curve}
    band = result.band
    if band is not None:
        arrays.update(band_sample=band.rows, band_low=band.low, band_high=band.high)
    return arrays


def _trial_arrays(request: CompareRequest, result: MethodResult) -> dict[str, Any]:
    """Return a method's final errors in each trial, and any seeds of those trials, by their names in the HDF5 file."""
    arrays: dict[str, Any] = {name: result.final_errors(name) for name in FINAL_ERRORS}
    if request.file is None:
        count = result.trials + result.failed
        arrays["seed"] = request.seed + np.arange(count, dtype=np.uint64)
    return arrays


def _method_arrays(request: CompareRequest, comparisons: list[Comparison]) -> Iterator[MethodArrays]:
    """Yield what the HDF5 file of `--out` stores for each method in each comparison."""
    for comparison in comparisons:
        conditions = comparison.conditions
        point = [f"{key}={format_flag_value(value)}" for key, value in conditions.swept.items()]
        for result in comparison.results:
            yield MethodArrays(
                scenario=conditions.name,
                point=point,
                method=result.method,
                attributes={"method": result.method, "scenario_label": conditions.scenario_label, **conditions.swept},
                curves=_curve_arrays(result),
                trials=_trial_arrays(request, result),
            )


def _figure(comparisons: list[Comparison], in_decibels: bool, path: Path) -> bytes:
    """Return the content of the figure's file, in the format that the suffix of `path` names."""
    from ...report.comparison_plot import comparison_figure  # Imported here, as it loads Matplotlib.

    return comparison_figure(comparisons, in_decibels, path)
