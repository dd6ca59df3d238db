"""This module shortens a long log for the search for a model, whose result is afterwards fitted to all rows.

The log is averaged over blocks of rows. If it is still too long, only its most strongly excited pieces are kept.
"""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..arrays import Array
from .fitting import FitProblem

MAX_SEARCH_ROWS = 16_000
"""The search for a model runs on at most about this many rows, which bounds its time."""
_MAX_PIECE_ROWS = MAX_SEARCH_ROWS // 4
"""A log that is too long for the search for a model is cut into pieces of at most this many rows. The search uses the
pieces in which the signals move most."""
_MAX_STRETCHES = 12
"""The search for a model runs on at most this many stretches (runs of rows with no break in time), since each costs
about as much time as a thousand rows do."""


def _length(rows: slice) -> int:
    """Return the number of rows in a slice that has a start and a stop."""
    return rows.stop - rows.start


def _block_sums(signals: NDArray[Any], stretches: list[slice], factor: int) -> Array:
    """Return the sums (..., blocks) of `signals` (..., rows) over blocks of `factor` rows within each stretch.

    The rows at the end of a stretch that do not fill a block are dropped. A stretch is a run of rows with no break in
    time.
    """
    sums = []
    for rows in stretches:
        whole_blocks = signals[..., rows][..., : _length(rows) // factor * factor]
        sums.append(whole_blocks.reshape(*whole_blocks.shape[:-1], -1, factor).sum(axis=-1))
    return np.concatenate(sums, axis=-1)


def _laid_end_to_end(lengths: list[int]) -> list[slice]:
    """Return consecutive slices from row 0 that have these `lengths`. A length of 0 gets no slice."""
    stretches = []
    start = 0
    for length in lengths:
        if length:
            stretches.append(slice(start, start + length))
        start += length
    return stretches


def _block_averaged(problems: list[FitProblem], factor: int) -> list[FitProblem]:
    """Return each output's problem with every block of `factor` rows averaged into one row.

    An output is averaged over only the rows that count in its fit (`scored`), and a block counts if it has any of
    those.
    """
    stretches = [rows for rows in problems[0].stretches if _length(rows) >= factor]
    new_stretches = _laid_end_to_end([_length(rows) // factor for rows in stretches])
    u = _block_sums(problems[0].u, stretches, factor) / factor
    averaged = []
    for problem in problems:
        counts = _block_sums(problem.scored, stretches, factor)
        sums = _block_sums(np.where(problem.scored, problem.y, 0), stretches, factor)
        y = sums / np.maximum(counts, 1)
        dead_times = {j: dead_time / factor for j, dead_time in problem.dead_times.items()}
        averaged.append(replace(problem, u=u, y=y, scored=counts > 0, stretches=new_stretches, dead_times=dead_times))
    return averaged


def _excitation(problems: list[FitProblem], rows: slice, input_count: int | None) -> float:
    """Return how informative `rows` are: (number of rows) * sum(std of each output) * sum(std of each input).

    The standard deviations are taken over `rows`. Only the first `input_count` inputs count, or all for None.
    """
    output_deviation = sum(
        np.std(problem.y[rows][problem.scored[rows]]) for problem in problems if problem.scored[rows].any()
    )
    input_deviation = np.sum(problems[0].u[:input_count, rows].std(axis=1))
    return float(output_deviation * input_deviation * _length(rows))


def shortened(problems: list[FitProblem], factor: int, ranking_inputs: int | None = None) -> list[FitProblem]:
    """Return each output's problem averaged over blocks of `factor` rows, and cut to about `MAX_SEARCH_ROWS` rows.

    Where there are too many rows or stretches (runs of rows with no break in time), the pieces are kept in which the
    outputs and inputs move most. Only the first `ranking_inputs` inputs count in that ranking, or all of them by
    default.
    """
    if factor > 1:
        problems = _block_averaged(problems, factor)
    if len(problems[0].y) <= MAX_SEARCH_ROWS and len(problems[0].stretches) <= _MAX_STRETCHES:
        return problems

    pieces = []
    for stretch in problems[0].stretches:
        for start in range(stretch.start, stretch.stop, _MAX_PIECE_ROWS):
            pieces.append(slice(start, min(start + _MAX_PIECE_ROWS, stretch.stop)))
    pieces.sort(key=lambda rows: _excitation(problems, rows, ranking_inputs), reverse=True)
    running_lengths = np.cumsum([_length(rows) for rows in pieces])
    count = min(int(np.searchsorted(running_lengths, MAX_SEARCH_ROWS)) + 1, _MAX_STRETCHES)
    pieces = sorted(pieces[:count], key=lambda rows: rows.start)

    kept = np.r_[*pieces]
    stretches = _laid_end_to_end([_length(rows) for rows in pieces])
    u = np.ascontiguousarray(problems[0].u[:, kept])
    return [
        replace(problem, u=u, y=problem.y[kept], scored=problem.scored[kept], stretches=stretches)
        for problem in problems
    ]


def shortened_inputs(problems: list[FitProblem], factor: int, u: Array) -> Array:
    """Return `u` (inputs, rows), the problems' inputs with other spikes removed, averaged and cut as their own are.

    The result has the same blocks of `factor` rows, and the same pieces, as `shortened(problems, factor)` keeps.
    """
    input_count = len(u)
    with_both_versions = [replace(problem, u=np.vstack([problem.u, u])) for problem in problems]
    return shortened(with_both_versions, factor, ranking_inputs=input_count)[0].u[input_count:]
