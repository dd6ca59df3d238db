"""`orhorls compare`: printing the results, and writing their files."""

import functools
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ...experiments.standings import FINAL_ERRORS, League, Record, Standing, spelt
from ...files.outputs.comparison import MethodArrays, write_comparison, write_ranking
from ...files.outputs.names import HDF5, TEXT, format_of
from ...report.console import console, finite, print_json
from ...report.ranking import print_rankings
from ..reporting import draw
from .request import Request


def give_results(request: Request, leagues: list[League], facts: dict[str, Any]) -> None:
    """`facts` holds the keys of the JSON beside `results`."""
    records = finite([record for league in leagues for record in league.records()])
    try:
        if request.as_json:
            print_json({"results": records, **facts})
        elif str(request.csv) == "-":
            write_ranking(Path("-"), TEXT, records)
        else:
            print_rankings(leagues, request.in_decibels, console())
    finally:  # a closed pipe must not cost the files, nor a full disk the table
        _write_files(request, leagues, records)


def _write_files(request: Request, leagues: list[League], records: list[Record]) -> None:
    if request.csv is not None and str(request.csv) != "-":
        write_ranking(request.csv, TEXT, records)
    if request.out is not None:
        out_format = format_of(request.out, HDF5)
        if out_format == HDF5:
            write_comparison(request.out, records, _method_arrays(request, leagues))
        else:
            write_ranking(request.out, out_format, records)
    if request.plot is not None:
        draw(request.plot, functools.partial(_figure, leagues, request.in_decibels, request.plot))


def _curve_arrays(standing: Standing) -> dict[str, Any]:
    if not len(standing.rows):
        return {}
    arrays: dict[str, Any] = {"sample": standing.rows, "nrmse": standing.curve}
    band = standing.band
    if band is not None:
        arrays.update(band_sample=band.rows, band_low=band.low, band_high=band.high)
    return arrays


def _trial_arrays(request: Request, standing: Standing) -> dict[str, Any]:
    arrays: dict[str, Any] = {name: standing.final_errors(name) for name in FINAL_ERRORS}
    if request.file is None:
        count = standing.trials + standing.failed
        arrays["seed"] = request.seed + np.arange(count, dtype=np.uint64)
    return arrays


def _method_arrays(request: Request, leagues: list[League]) -> Iterator[MethodArrays]:
    for league in leagues:
        conditions = league.conditions
        point = [f"{key}={spelt(value)}" for key, value in conditions.swept.items()]
        for standing in league.standings:
            yield MethodArrays(
                scenario=conditions.name,
                point=point,
                method=standing.method,
                attributes={"method": standing.method, "scenario_label": conditions.scenario_label, **conditions.swept},
                curves=_curve_arrays(standing),
                trials=_trial_arrays(request, standing),
            )


def _figure(leagues: list[League], in_decibels: bool, path: Path) -> bytes:
    from ...report.comparison_plot import comparison_figure  # loads matplotlib

    return comparison_figure(leagues, in_decibels, path)
