"""One estimator over one stream of blocks: the road that `run` and `compare` share."""

import itertools
from collections import deque
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ...arrays import Array
from ...estimators.dynamics import Dynamics
from ...estimators.estimator import Core, TooFewRowsError
from ...estimators.events import Event, Listener, WarmedUp
from ...estimators.options import Options
from ...estimators.regressors import Layout
from ...files.outputs.results import Rows
from ...files.source import Block, Truth
from .clock import Clock
from .complex_results import ComplexScorer, complex_summary
from .reduction import Reduction
from .scoring import Scorer, truth_for
from .stretches import Stretcher

Sink = Callable[[Block, Rows], None]
_TRACE_NUMBERS = 1 << 17
_NEW_CHANGES = 400
"""More than one block can hold."""


def _model_facts(estimator: Core) -> dict[str, Any]:
    model = estimator.dynamics()
    facts: dict[str, Any] = {"gain": model.gain.tolist(), "memory": estimator.memory}
    if model.layout.y_lags:
        known = model.poles is not None
        facts["poles"] = [[pole.real, pole.imag] for pole in model.poles.tolist()] if known else None
        facts["stable"] = model.radius < 1 if known else None
    return facts


def _add_warm_up(rows: Rows, warmed: WarmedUp) -> None:
    """Give those of the `rows` that were in the warm-up their outliers, and the batch fit's values."""
    start = max(warmed.first_row, rows.first)
    stop = min(warmed.first_row + len(warmed.outliers), rows.first + len(rows.outliers))
    if start >= stop:
        return
    in_rows = slice(start - rows.first, stop - rows.first)
    in_warm_up = slice(start - warmed.first_row, stop - warmed.first_row)
    rows.outliers[in_rows] = warmed.outliers[in_warm_up]
    rows.batch_fit = rows.prediction.copy()
    rows.batch_fit[in_rows] = warmed.fitted[in_warm_up]


def _patience(options: Options, layout: Layout) -> int:
    """How many stretches of 100 rows may be mostly flagged, before a refit can be expected to have mended that."""
    if options.starts_cold:
        return 3 + (5 * layout.size + layout.reach) // 100
    return 3 if options.detect_changes else 1


class _Relay:
    """The estimator's listener. Were that the run itself, the two would hold each other, and trials would pile up."""

    def __init__(self) -> None:
        self.warmed: WarmedUp | None = None
        self.listeners: list[Listener] = []

    def __call__(self, event: Event) -> None:
        if isinstance(event, WarmedUp):
            self.warmed = event
        for listener in self.listeners:
            listener(event)


class Run:
    """Feeds the estimator, scores its results against the truth, and hands them to the sinks.

    Warm-up rows are held back until they have been fitted, so that their outliers are reported too.
    """

    def __init__(
        self, estimator: Core, truth: Truth | None, first_row: int = 0, trace: bool = False, learn: bool = True
    ) -> None:
        """`first_row` is the file's row of the first block. `trace` asks for the NRMSE of every row."""
        assert estimator.layout is not None
        self.estimator, self.layout, self.learn = estimator, estimator.layout, learn
        self.truth = truth_for(truth, self.layout)
        self._last_system_by_row: Array | None = None
        self.traced = trace and self.truth is not None
        self.sinks: list[Sink] = []
        columns = estimator.complex_columns
        patience = _patience(estimator.options, self.layout) if learn else 1
        self.scorer = ComplexScorer(columns.outputs, patience) if columns else Scorer(self.layout.n_outputs, patience)
        self._stretcher: Stretcher | None = None
        self._reduction: Reduction | None = None
        self.holding_out = False
        self.clock = Clock()
        self.first_sample = estimator.samples
        self._file_offset = first_row - estimator.samples
        self._held: deque[tuple[Block, Rows]] = deque()
        self._relay = estimator.listener = _Relay()
        self.listeners = self._relay.listeners

    @property
    def rows(self) -> int:
        return self.estimator.samples - self.first_sample

    def measure_reduction(self) -> Stretcher:
        """Add `reduction_db` to the summary. Returns the stretches that it is summed over, for others to listen to."""
        self._reduction = Reduction(self.layout.n_outputs)
        self._stretcher = Stretcher(self.layout.n_inputs, self.layout.n_outputs)
        self._stretcher.listeners.append(self._reduction)
        self.sinks.append(self._stretcher)
        return self._stretcher

    def freeze(self) -> Dynamics:
        """Learn nothing from the rows to come, and return the model."""
        self.estimator.freeze()
        self._release(self.estimator.samples)
        self.learn, self.holding_out = False, True
        return self.estimator.dynamics()

    def feed(self, block: Block) -> None:
        length = max(1, _TRACE_NUMBERS // (self.layout.size * self.layout.n_outputs)) if self.traced else len(block.x)
        holes = set() if block.holes is None or not self.layout.reach else set(np.flatnonzero(block.holes).tolist())
        for start, stop in itertools.pairwise(sorted({*range(0, len(block.x), length), *holes, len(block.x)})):
            if start in holes:
                self.estimator.interrupt()
            self._feed(block[start:stop])

    def _feed(self, block: Block) -> None:
        estimator, first = self.estimator, self.estimator.samples
        errors = np.full(len(block.x), np.nan) if self.traced else None

        def observe(sample: int, systems: Array) -> None:
            assert errors is not None and self.truth is not None
            rows = slice(sample - first, sample - first + len(systems))
            system_by_row = None if block.system_by_row is None else block.system_by_row[rows]
            errors[rows] = self.truth.nrmse_rows(systems, sample + self._file_offset, system_by_row)

        step = estimator.process(block.x, block.y, self.learn, observe if self.traced else None)
        self._last_system_by_row = block.system_by_row
        self._held.append((block, Rows(first, step.prediction, step.outliers, errors, block.times)))
        if block.times is not None:
            self.clock.add(first, block.times)
            for row in estimator.changes[-_NEW_CHANGES:]:
                self.clock.at(row)
        self._release(estimator.judged_rows)

    def _release(self, before: int) -> None:
        """Pass on the held blocks that end by sample `before`."""
        while self._held and self._held[0][1].first + len(self._held[0][0].x) <= before:
            block, rows = self._held.popleft()
            if self._relay.warmed is not None:
                _add_warm_up(rows, self._relay.warmed)
            self.scorer.add(block, rows)
            for sink in self.sinks:
                sink(block, rows)

    def finish(self, partial: bool = False) -> bool:
        """Fit what is still waiting. With `partial`, too few rows are no error, and give False."""
        try:
            self.estimator.conclude()
        except TooFewRowsError:
            if not partial:
                raise
            return False
        finally:
            self._release(self.estimator.samples)
        return True

    def summary(
        self, inputs: Sequence[str], outputs: Sequence[str], fitted: bool = True, with_errors: bool = True
    ) -> dict[str, Any]:
        """What `run --json` prints. Call it after the last row. The names are those of the estimator's columns."""
        estimator = self.estimator
        estimate = estimator.estimate() if fitted else None
        errors = estimator.errors() if fitted and with_errors else None
        has_intercept = estimate is not None and self.layout.intercept
        final = None
        if estimate is not None and self.truth is not None:
            last_row = estimator.samples - 1 + self._file_offset
            final = self.truth.nrmse(estimate.system, last_row, self._last_system_by_row)
        summary = {
            "method": estimator.method,
            "samples": self.rows,
            "first_row": self.first_sample,
            "regressors": self.layout.names(inputs, outputs),
            "inputs": list(inputs),
            "outputs": list(outputs),
            "system": None if estimate is None else estimate.system.tolist(),
            "intercept": estimate.intercept.tolist() if estimate and has_intercept else None,
            "std_error": None if errors is None else errors.system.tolist(),
            "intercept_std_error": errors.intercept.tolist() if errors and has_intercept else None,
            **(_model_facts(estimator) if fitted and with_errors else {"gain": None, "memory": None}),
            "nrmse": final,
            **self.scorer.summary(),
            **self._reduction_entry(),
            "changes": estimator.changes,
            "change_times": list(map(self.clock.at, estimator.changes)),
            "seconds_per_sample": estimator.seconds_per_sample,
            "warm_start_seconds": estimator.warm_start_seconds,
            "parameters": estimator.parameters,
        }
        if not estimator.flags_outliers:  # the only flags are the warm start's
            summary |= dict.fromkeys(("outlier_fraction", "outlier_precision", "outlier_recall"))
        if estimator.complex_columns is None:
            return summary
        return complex_summary(summary, estimator, estimator.complex_columns, inputs, outputs)

    def _reduction_entry(self) -> dict[str, list[float]]:
        if self._stretcher is None or self._reduction is None:
            return {}
        self._stretcher.finish()
        columns = self.estimator.complex_columns
        return {"reduction_db": self._reduction.decibels(columns.outputs if columns else None)}
