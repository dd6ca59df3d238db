"""The streaming estimator: collects the warm-up, starts the filter from it, and answers questions."""

import copy
import time
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import limits
from ..arrays import Array, as_real
from ..errors import DivergenceError, InputError
from .methods import DEFAULT_METHOD, find_method
from .options import checked_covariance, parse_prior, resolve
from .regressors import Layout
from .threads import one_thread
from .warm_start import SharedFits, clean_window
from .window import fit_window, usable_rows

if TYPE_CHECKING:
    from .estimates import Estimate
    from .tracker import Observer, Tracker

_LONGEST_WARMUP = 20
"""In warm-up lengths: the most rows that are held while too few of them are usable."""
_HUGE = 1e150
"""An input beyond this cannot be squared."""


@dataclass(frozen=True)
class Step:
    """The results of `update`, with the shape of its `y`."""

    prediction: Array
    """F x plus the intercept, made before the row was learnt. NaN in the warm-up, or if an input is missing."""
    outliers: Array
    """The size of each outlier, and 0 where none is flagged."""


class TooFewRowsError(InputError):
    """There is no estimate yet."""


class Core:
    """All of `Estimator` but its files. Names without an underscore that it does not document are internal."""

    def __init__(self, method: str = DEFAULT_METHOD, *, noise_cov: Any = None, **options: Any) -> None:
        self.spec = find_method(method)
        self.options = resolve(self.spec, options)
        self.given_covariance = None if noise_cov is None else checked_covariance(noise_cov)
        self.layout: Layout | None = None
        self.tracker: Tracker | None = None
        self.samples = 0
        self.held: list[Array] = []
        """The warm-up's rows so far, inputs then outputs."""
        self.held_from = 0
        self.next_attempt = 0
        self.warm_outliers: Array | None = None
        """The outliers of the rows from `held_from` on, once they have been fitted."""
        self.warm_dependent: list[int] = []
        """The regressors that were constant, or combinations of others, in those rows."""
        self.warm_start_seconds = 0.0
        self.shared_fits: SharedFits | None = None
        self._settled: tuple[int, Tracker] | None = None

    @property
    def method(self) -> str:
        return self.spec.name

    def bind(self, n_inputs: int, n_outputs: int) -> Layout:
        """Fix the numbers of inputs and outputs, or check them against the earlier ones."""
        if self.layout is not None:
            if (n_inputs, n_outputs) != (self.layout.n_inputs, self.layout.n_outputs):
                raise InputError(
                    f"the estimator has {self.layout.n_inputs} inputs and {self.layout.n_outputs} outputs, "
                    f"but the data have {n_inputs} inputs and {n_outputs} outputs."
                )
            return self.layout
        if not n_inputs or not n_outputs:
            raise InputError("there must be at least one input and one output.")
        layout = Layout.of(n_inputs, n_outputs, self.options)
        if self.given_covariance is not None and (size := len(self.given_covariance)) != n_outputs:
            raise InputError(f"the noise covariance is {size} x {size}, but there are {n_outputs} outputs.")
        warmup = self.options.warmup or max(500, 5 * layout.size + layout.reach)
        if warmup < (least := self._least_rows(layout) + layout.reach):
            raise InputError(
                f"--warmup {warmup} is too short for {layout.size} regressors: it needs at least {least} rows, "
                f"and {5 * layout.size + layout.reach} or more to resist outliers."
            )
        limits.require("--warmup x (regressors + outputs)", warmup * (layout.size + n_outputs), limits.CELLS)
        self.layout, self.options, self.next_attempt = layout, replace(self.options, warmup=warmup), warmup
        return layout

    def _least_rows(self, layout: Layout) -> int:
        return layout.size if parse_prior(self.options.prior).kind == "none" else 1

    def update(self, x: Any, y: Any, *, learn: bool = True) -> Step:
        """Take one sample, x (inputs,) and y (outputs,), or a block, x (n, inputs) and y (n, outputs).

        NaN and infinity mark missing values. With `learn=False` rows are predicted and flagged only.
        How the rows are split between calls changes no bit of any result.
        """
        x, y = as_real(x, "x"), as_real(y, "y")
        shape = y.shape
        if x.ndim > 2 or y.ndim > 2:
            raise InputError(f"x and y must have one or two axes, but their shapes are {x.shape} and {y.shape}.")
        if x.ndim == 2 or y.ndim == 2:
            x, y = (part if part.ndim == 2 else part.reshape(-1, 1) for part in (x, y))
        else:
            x, y = x.reshape(1, -1), y.reshape(1, -1)
        if len(x) != len(y):
            raise InputError(f"x has {len(x)} rows but y has {len(y)}: their lengths must be equal.")
        step = self.process(x, y, learn)
        return Step(step.prediction.reshape(shape), step.outliers.reshape(shape))

    def process(self, x: Array, y: Array, learn: bool = True, observe: "Observer | None" = None) -> Step:
        """`update` for 2-D float64 blocks. `observe` is shown the estimate after each row past the warm-up."""
        self.bind(x.shape[1], y.shape[1])
        step, done = Step(np.empty_like(y), np.empty_like(y)), 0
        if not learn and self.tracker is None:
            self.tracker, self.held = self.settled(), []
        while self.tracker is None and done < len(x):
            rows = slice(done, min(len(x), done + self.next_attempt - self.samples))
            self.held.append(np.hstack([x[rows], y[rows]]))
            self.samples, done = self.samples + rows.stop - done, rows.stop
            if self.samples == self.next_attempt:
                self._attempt_start()
        step.prediction[:done], step.outliers[:done] = np.nan, 0.0
        if self.tracker is not None and done < len(x):
            self.tracker.advance(x[done:], y[done:], step.prediction[done:], step.outliers[done:], observe, learn)
            self.samples, self._settled = self.tracker.sample, None
        return step

    def _held_rows(self) -> tuple[Layout, Array, Array, Any]:
        """The layout, the warm-up's inputs and outputs, and which of those rows are usable."""
        if self.layout is None or not self.held:
            raise TooFewRowsError("there are no rows to learn from.")
        self.held = [np.vstack(self.held)]
        x, y = (part.copy() for part in np.hsplit(self.held[0], [self.layout.n_inputs]))
        return self.layout, x, y, usable_rows(self.layout, x, y, self.spec.robust)

    def _attempt_start(self) -> None:
        """Start the filter, or go on collecting if most of the warm-up's rows were of no use."""
        layout, x, y, usable = self._held_rows()
        warmup, count, least = self.options.warmup or 0, int(usable.sum()), self._least_rows(layout)
        if not self.spec.robust and not np.nan_to_num(x[usable]).any():
            count = 0
        full = len(x) >= _LONGEST_WARMUP * warmup or 2 * x.size > limits.CELLS
        if count >= max(least, 0 if full else (warmup - layout.reach) // 2):
            self.tracker, self.held = self._fit(final=False), []
            self.options = self.tracker.model.options
            return
        spent = int(np.argmax(usable) if count else len(x)) - layout.reach - 1
        spent = max(spent, len(x) // 2 if full else 0)
        self.held, self.held_from = [self.held[0][spent:]], self.held_from + spent
        self.next_attempt += max(1, warmup // 2)

    def _fit(self, final: bool) -> "Tracker":
        from .model import Model  # loads Numba, which a refused request should not wait for
        from .tracker import Tracker

        layout, x, y, usable = self._held_rows()
        if (count := int(usable.sum())) < self._least_rows(layout):
            raise TooFewRowsError(
                f"too few rows: {count} usable of {self.samples}, for {layout.size} regressors. Supply more rows, "
                "choose fewer inputs or lags, or use a prior (--method or-ho-rls-gist --prior l1)."
            )
        if (huge := (np.abs(x) > _HUGE) & np.isfinite(x)).any():
            raise DivergenceError(self.held_from + int(np.argmax(huge.any(axis=1))))
        shared, robust = self.shared_fits or SharedFits(), self.spec.robust
        with one_thread(), np.errstate(all="ignore"):
            began = time.perf_counter()
            try:
                window = shared.once((layout, robust, x, y), lambda: fit_window(layout, x, y, robust))
                noise = window.noise
                if self.given_covariance is not None:
                    noise = noise.with_covariance(self.given_covariance)
                cleaned = clean_window(self.spec, self.options, window, noise, shared)
                self.warm_start_seconds = time.perf_counter() - began
                model = Model.start(self.spec, self.options, layout, window, noise, cleaned)
            except np.linalg.LinAlgError:
                model = None
            if model is None or not np.isfinite(model.update.system).all():
                sizes = np.nan_to_num(np.abs(self.held[0]), posinf=0.0).max(axis=1)
                raise DivergenceError(self.held_from + int(sizes.argmax()))
        everything = np.ones(layout.n_outputs, dtype=bool)
        model.remember(x, window, everything, self.samples)
        needed = min(count, (1 if final else 2) * max(window.frame.rank, 1))
        unknown = (window.observed.sum(axis=0) < needed) & robust
        self.warm_dependent = np.flatnonzero(window.frame.dependent).tolist()
        self.warm_outliers = np.zeros_like(y)
        self.warm_outliers[window.usable] = cleaned.outliers * ~unknown
        return Tracker.start(model, self.held[0], self.samples, unknown, self.given_covariance is not None)

    def settled(self) -> "Tracker":
        """The filter as it would be if the data ended here. The stream itself is not disturbed."""
        if self.tracker is not None and self.tracker.waiting_since < 0:
            return self.tracker
        if self._settled is None or self._settled[0] != self.samples:
            if self.tracker is None:
                tracker = self._fit(final=True)
            else:
                tracker = copy.deepcopy(self.tracker)
                tracker.fit_novelty()
            self._settled = (self.samples, tracker)
        return self._settled[1]

    def estimate(self) -> "Estimate":
        from .estimates import estimate

        with one_thread():
            return estimate(self.settled().model)

    def errors(self) -> "Estimate | None":
        from .estimates import standard_errors

        with one_thread():
            return standard_errors(self.settled().model)

    @property
    def system(self) -> Array:
        """F, (outputs, regressors), without the intercept. In the warm-up, a batch fit of the rows so far."""
        return self.estimate().system

    @property
    def intercept(self) -> Array:
        """(outputs,): zeros without the `intercept` option."""
        return self.estimate().intercept

    @property
    def std_error(self) -> Array | None:
        """The standard errors of `system`. None with a prior."""
        errors = self.errors()
        return None if errors is None else errors.system

    @property
    def changes(self) -> list[int]:
        """The rows, from 0, at which a change of system was found."""
        return [] if self.tracker is None else list(self.tracker.alarms.changes)

    @property
    def parameters(self) -> dict[str, Any]:
        """Every option in effect."""
        fitted = self.tracker or (self._settled[1] if self._settled else None)
        return asdict(fitted.model.options if fitted else self.options)

    def predict(self, x: Any, y: Any = None) -> Array:
        """F x plus the intercept, for one sample or a block, without learning.

        With lags the rows must be consecutive, the first ones come back as NaN, and `y_lags` needs `y`.
        """
        estimate, x = self.estimate(), as_real(x, "x")
        layout = self.settled().model.layout
        single = x.ndim < 2 and x.size == layout.n_inputs
        rows = x.reshape(1, -1) if single else x.reshape(-1, 1) if x.ndim < 2 else x
        if rows.ndim != 2 or rows.shape[1] != layout.n_inputs:
            raise InputError(f"x must have {layout.n_inputs} inputs a row, but its shape is {x.shape}.")
        outputs: Array = np.zeros((len(rows), layout.n_outputs))
        if layout.y_lags:
            if y is None or np.size(y) != outputs.size:
                raise InputError(f"a model with y_lags needs y, of shape {outputs.shape}, to predict.")
            outputs = as_real(y, "y").reshape(outputs.shape)
        design = layout.design(rows, outputs)[:, : layout.n_coefficients]
        prediction = np.where(np.isfinite(design), design, np.nan) @ estimate.system.T + estimate.intercept
        return prediction[0] if single else prediction
