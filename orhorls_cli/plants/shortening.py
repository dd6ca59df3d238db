"""A long log's stand-in for the search: averaged over blocks of rows, and cut to its liveliest stretches."""

from dataclasses import replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from ..arrays import Array
from .fitting import Problem

MOST_ROWS = 16_000
_PIECES = 4
_MOST_STRETCHES = 12
"""Each costs about as much time as a thousand rows do."""


def _block_sums(signals: NDArray[Any], stretches: list[slice], factor: int) -> Array:
    parts = [signals[..., rows][..., : (rows.stop - rows.start) // factor * factor] for rows in stretches]
    return np.concatenate([each.reshape(*each.shape[:-1], -1, factor).sum(axis=-1) for each in parts], axis=-1)


def _laid_end_to_end(lengths: list[int]) -> list[slice]:
    return [
        slice(int(end) - length, int(end)) for end, length in zip(np.cumsum(lengths), lengths, strict=True) if length
    ]


def _averaged(problems: list[Problem], factor: int) -> list[Problem]:
    stretches = [rows for rows in problems[0].stretches if rows.stop - rows.start >= factor]
    u = _block_sums(problems[0].u, stretches, factor) / factor
    shorter, results = _laid_end_to_end([(rows.stop - rows.start) // factor for rows in stretches]), []
    for each in problems:
        counts, sums = (
            _block_sums(part, stretches, factor) for part in (each.scored, np.where(each.scored, each.y, 0))
        )
        dead_times = {j: wait / factor for j, wait in each.dead_times.items()}
        y = sums / np.maximum(counts, 1)
        results.append(replace(each, u=u, y=y, scored=counts > 0, stretches=shorter, dead_times=dead_times))
    return results


def same_rows(problems: list[Problem], factor: int, u: Array) -> Array:
    """Other inputs `u`, in the rows that `shortened` makes of the problems' own."""
    count = len(u)
    both = [replace(each, u=np.vstack([each.u, u])) for each in problems]
    return shortened(both, factor, count)[0].u[count:]


def shortened(problems: list[Problem], factor: int, guides: int | None = None) -> list[Problem]:
    """The outputs' problems with `factor` rows to a block, and at most about `MOST_ROWS` blocks in a few stretches.

    The liveliest stretches are those in which the outputs move, and the first `guides` inputs, or all.
    """
    problems = _averaged(problems, factor) if factor > 1 else problems
    if len(problems[0].y) <= MOST_ROWS and len(problems[0].stretches) <= _MOST_STRETCHES:
        return problems
    length = MOST_ROWS // _PIECES
    pieces = [
        slice(start, min(start + length, rows.stop))
        for rows in problems[0].stretches
        for start in range(rows.start, rows.stop, length)
    ]

    def liveliness(rows: slice) -> float:
        outputs = sum(np.std(each.y[rows][each.scored[rows]]) for each in problems if each.scored[rows].any())
        return float(outputs * np.sum(problems[0].u[:guides, rows].std(axis=1)) * (rows.stop - rows.start))

    pieces.sort(key=liveliness, reverse=True)
    count = int(np.searchsorted(np.cumsum([rows.stop - rows.start for rows in pieces]), MOST_ROWS)) + 1
    count = min(count, _MOST_STRETCHES)
    pieces = sorted(pieces[:count], key=lambda rows: rows.start)
    kept, stretches = np.r_[*pieces], _laid_end_to_end([rows.stop - rows.start for rows in pieces])
    u = np.ascontiguousarray(problems[0].u[:, kept])
    return [replace(each, u=u, y=each.y[kept], scored=each.scored[kept], stretches=stretches) for each in problems]
