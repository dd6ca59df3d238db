"""Testing frozen models on rows that they have not seen."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ...arrays import Array
from ...errors import InputError
from ...estimators.complex_columns import ComplexColumns
from ...estimators.dynamics import Dynamics, held_over_gaps
from ...estimators.estimator import Core
from ...estimators.regressors import Layout
from ...files.outputs.results import Rows
from ...files.source import Block
from ..fit_score import fit_percent
from .runner import Run

LAGS = 30
"""Of the residuals' autocorrelation."""
_LEAD = 2000
"""Rows before the held-out ones from which the referee learns."""
_BATCH = 2048
"""Rows are scored so many at a time, whatever their blocks, so that chunking changes no bit."""


class Validation:
    """Is fed every row. `models` must be filled before the row `first` is.

    The glitches are found by a referee, a robust filter that goes on learning. A frozen model's own flags would
    hide exactly the rows that it gets wrong.
    """

    def __init__(self, layout: Layout, first: int) -> None:
        self._layout, self.first, self._fed = layout, first, 0
        self._start = max(first - max(_LEAD, 10 * layout.size) - layout.reach, 0)
        referee = Core(intercept=True, x_lags=layout.x_lags, y_lags=layout.y_lags, delay=layout.delay)
        referee.bind(layout.n_inputs, layout.n_outputs)
        self._referee = Run(referee, None)
        self._referee.sinks.append(self._collect)
        self.models: list[Dynamics] = []
        self._held: list[tuple[Array, ...]] = []
        """Inputs, believed outputs and repaired outputs, from `reach` rows before the next to be scored."""
        self._next, self._judged = first, self._start
        self._simulated: list[Array] = []
        self._sums: Any = 0.0
        self._origin: Array | None = None
        self._products, self._last = np.zeros((LAGS + 1, layout.n_outputs)), np.zeros((LAGS, layout.n_outputs))
        self.sinks: list[Callable[[int, Array, Array], None]] = []
        """Are shown a row's number, and from it the believed outputs and the first model's simulation."""

    def feed(self, block: Block) -> None:
        skipped, self._fed = max(self._start - self._fed, 0), self._fed + len(block.x)
        if skipped < len(block.x):
            self._referee.feed(replace(block, outliers=None, times=None)[skipped:])

    def finish(self) -> None:
        self._referee.finish()
        if self._judged > self._next:
            self._score(self._judged - self._next)

    def _collect(self, block: Block, rows: Rows) -> None:
        y = np.where(np.isfinite(block.y), block.y, np.nan)
        repaired = np.where(
            np.isnan(y) | ((rows.outliers != 0) & np.isfinite(rows.prediction)), rows.prediction, y - rows.outliers
        )
        wanted = slice(max(self._next - self._layout.reach - self._judged, 0), None)
        self._held.append((block.x[wanted], np.where(rows.outliers != 0, np.nan, y)[wanted], repaired[wanted]))
        self._judged += len(y)
        while self._judged >= self._next + _BATCH:
            self._score(_BATCH)

    def _score(self, count: int) -> None:
        reach, parts = self._layout.reach, [np.vstack(part) for part in zip(*self._held, strict=True)]
        x, believed, repaired = (part[: reach + count] for part in parts)
        believed, repaired = believed[reach:], np.nan_to_num(held_over_gaps(repaired))
        self._simulated = [
            model.free_run(x, last[len(last) - reach :])
            for model, last in zip(self.models, self._simulated or [repaired[:reach]] * len(self.models), strict=True)
        ]
        if self._origin is None:
            self._origin = repaired[reach]
        errors = (
            np.array(
                [
                    [run[reach:], model.one_step(x, repaired)[reach:]]
                    for model, run in zip(self.models, self._simulated, strict=True)
                ]
            )
            - believed
        )
        counted = np.isfinite(errors[:, 1:]) & np.isfinite(errors)
        errors, values = np.where(counted, errors, 0.0), np.where(counted, believed - self._origin, 0.0)
        self._sums = self._sums + np.array([counted, values, values**2, errors**2]).sum(axis=3)
        residual = np.vstack([self._last, errors[0, 1]])
        self._products += [
            (residual[LAGS:] * residual[LAGS - lag : len(residual) - lag]).sum(axis=0) for lag in range(LAGS + 1)
        ]
        for sink in self.sinks:
            sink(self._next, believed, self._simulated[0][reach:])
        self._last, self._next, self._held = (
            residual[-LAGS:],
            self._next + count,
            [tuple(part[count:] for part in parts)],
        )

    @property
    def autocorrelation(self) -> Array:
        """(LAGS + 1, L): of the first model's one-step residuals."""
        return self._products / np.maximum(self._products[0], 1e-300)

    def summary(self, model: int = 0, columns: ComplexColumns | None = None) -> dict[str, Any]:
        """The fits are 100 (1 - |y - prediction| / |y - mean y|), over the entries that are no glitch or gap.

        With `columns`, the two parts of a complex output have one fit, and the lesser of their counts.
        """
        if self._next == self.first:
            raise InputError(f"there are no rows to validate on, after the {self._layout.reach} that the lags need.")
        count, total, squares, errors = self._sums[:, model]
        with np.errstate(all="ignore"):
            variation = squares - total**2 / count
            if columns is not None:
                errors = columns.outputs.total(errors)
                variation = columns.outputs.total(variation)
                count = np.minimum.reduceat(count, columns.outputs.real_at, axis=-1)
            free_run, one_step = fit_percent(errors, variation)
        fits = {"free_run_fit": free_run.tolist(), "one_step_fit": one_step.tolist()}
        return {"rows": self._next - self.first, **fits, "entries": count[0].astype(int).tolist()}
