"""This module holds an estimator that fits the first rows as a batch, and gives the rest to a user's class."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ...arrays import Array, aligned_zeros, padded_length
from ..estimator import Core, Step
from ..events import Event, WarmedUp
from ..regressors import Layout
from .calling import running_user_code
from .stream import PlainStream
from .warm_start import WarmStart

if TYPE_CHECKING:
    from ..stream.coefficients import Estimate
    from ..stream.tracker import Observer, Tracker

WARM_START_METHOD = "or-rls-cd-l1"
"""The built-in method whose l1-penalised batch fit of the first rows is the start for a method written in Python."""
SHARED_OPTIONS = (
    "forgetting",
    "warmup",
    "warm_stats",
    "ridge",
    "precondition",
    "intercept",
    "x_lags",
    "y_lags",
    "delay",
)
"""The estimator's options that also apply to a method written as a Python class: they shape its start or regressors."""


class PlainCore(Core):
    """An estimator whose method is a plain Python class: a user's own, or a built-in rival for benchmarks.

    The base class collects the first rows (the warm-up), and fits them with a built-in method. The plain class is then
    built from that fit, and gets every later row.
    """

    def __init__(
        self, label: str, plain_class: type, settings: Mapping[str, Any], *, noise_cov: Any = None, **options: Any
    ) -> None:
        """Set up an estimator that will run `plain_class(start, **settings)`, under the name `label` in results.

        `noise_cov` and `options` are those of `Estimator`. They go to the built-in method that fits the first rows as a
        batch. `start` is the `WarmStart` that is made from that fit.
        """
        super().__init__(WARM_START_METHOD, noise_cov=noise_cov, **options)
        self._label = label
        self._class = plain_class
        self._settings = dict(settings)
        self._stream: PlainStream | None = None
        """The object that feeds rows to the method's Python class, or None until that is first needed."""
        self._fitted_warm_up: tuple[Array, Array, WarmedUp] | None = None
        """The inputs and outputs of the first batch fit, and the event with their outliers. None until that fit."""

    @property
    def method(self) -> str:
        """The label of the method's Python class, and not the name of the built-in method that fits the first rows."""
        return self._label

    @property
    def parameters(self) -> dict[str, Any]:
        """The options that apply to the method's Python class, and the class's own settings, by name.

        The other options of the built-in method that fits the first rows say nothing of the class, so they are None.
        """
        shared = {name: value if name in SHARED_OPTIONS else None for name, value in super().parameters.items()}
        return shared | {"detect_changes": False, "prune": False} | self._settings

    @property
    def seconds_per_sample(self) -> float | None:
        """The mean seconds that a call of `update` on the method's Python class took, or None before the first call."""
        stream = self._stream
        if stream is None or not stream.timed_rows:
            return None
        return stream.seconds / stream.timed_rows

    def process(self, x: Array, y: Array, learn: bool = True, observe: "Observer | None" = None) -> Step:
        """Collect rows until the first batch fit, give later ones to the method's Python class, and return the results.

        The arguments are those of `Core.process`.
        """
        layout = self.bind(x.shape[1], y.shape[1])
        step = Step(np.full(y.shape, np.nan), np.zeros(y.shape))
        if not learn:
            self.freeze()

        # The base class gets no row beyond those of the first batch fit, because its own filter would learn from it.
        n_warm_up = 0
        while self.warm_up is not None and n_warm_up < len(x):
            n_wanted = self.warm_up.next_attempt - self.samples
            stop = min(len(x), n_warm_up + n_wanted)
            super().process(x[n_warm_up:stop], y[n_warm_up:stop])
            n_warm_up = stop
        n_remaining = len(x) - n_warm_up
        if n_remaining == 0:
            return step

        trace = None
        if observe is not None:
            trace = aligned_zeros(n_remaining, padded_length(layout.size), padded_length(layout.n_outputs))
        stream = self._running_stream()
        prediction, outliers = stream.advance(x[n_warm_up:], y[n_warm_up:], learn, trace)
        step.prediction[n_warm_up:] = prediction
        step.outliers[n_warm_up:] = outliers
        self.flags_outliers = stream.has_flagged
        if observe is not None and trace is not None:
            observe(self.samples, trace)
        self.samples += n_remaining
        return step

    def interrupt(self) -> None:
        """Mark a gap in time before the next row, so that no lagged value is taken across the gap."""
        if self.warm_up is None:
            self._running_stream().interrupt()
        else:
            super().interrupt()

    def estimate(self) -> "Estimate":
        """Return the coefficients and intercept of the method's Python class, or a batch fit if it has not started."""
        from ..stream.coefficients import Estimate  # Imported late to keep the start-up quick: it loads Numba.

        if self.warm_up is not None:
            return super().estimate()
        layout = self.settled().model.layout
        system = np.array(self._running_stream().system, dtype=float)
        intercept = system[:, -1] if layout.intercept else np.zeros(layout.n_outputs)
        return Estimate(system[:, : layout.n_coefficients], intercept)

    def errors(self) -> None:
        """Return None, because a method that is written as a Python class gives no standard errors."""

    def audit(self) -> None:
        """Do nothing.

        Checking the estimate needs the latest rows, which are not kept for a method written in Python.
        """

    def _fit_warm_up(self, final: bool) -> "Tracker":
        """Fit the first rows as the base class does, and keep them and their outliers for the method's Python class."""
        listener = self.listener

        def keep_rows(event: Event) -> None:
            """Store the rows of the first batch fit when `event` reports their outliers, and pass every event on."""
            if isinstance(event, WarmedUp) and self.warm_up is not None:
                x, y = self.warm_up.split()
                self._fitted_warm_up = (x, y, event)
            listener(event)

        self.listener = keep_rows
        try:
            return super()._fit_warm_up(final)
        finally:
            self.listener = listener

    def _running_stream(self) -> PlainStream:
        """Return the runner of the method's Python class. The first call builds that class from the first batch fit."""
        if self._stream is not None:
            return self._stream
        layout = self.settled().model.layout
        x, y, outliers = self._warm_up_rows(layout)
        design = layout.design(x, y - outliers)
        is_complete = np.asarray(np.isfinite(np.hstack([design, y])).all(axis=1))
        is_complete[: layout.max_lag] = False
        start = self._warm_start(design[is_complete], y[is_complete], outliers[is_complete])
        with running_user_code():
            method = self._class(start, **self._settings)
            last_rows = slice(len(x) - layout.max_lag, None)
            cleaned_outputs = y - outliers
            self._stream = PlainStream(method, layout, x[last_rows], cleaned_outputs[last_rows])
        return self._stream

    def _warm_up_rows(self, layout: Layout) -> tuple[Array, Array, Array]:
        """Return the inputs, outputs and outliers of the first batch fit. Its value stands in for a missing output.

        With `warmup=0` there is no such fit. The results are then rows of zeros, as many as the longest lag.
        """
        if self._fitted_warm_up is None:
            zero_inputs = np.zeros((layout.max_lag, layout.n_inputs))
            zero_outputs = np.zeros((layout.max_lag, layout.n_outputs))
            return zero_inputs, zero_outputs, zero_outputs
        x, y, event = self._fitted_warm_up
        filled_outputs = np.where(np.isfinite(y), y, event.fitted)
        return x, filled_outputs, event.outliers

    def _warm_start(self, x: Array, y: Array, outliers: Array) -> WarmStart:
        """Return the first argument for the constructor of the method's Python class.

        `x`, `y` and `outliers` are the regressors, outputs and outliers of the first batch fit.
        """
        model = self.settled().model
        layout = model.layout
        estimate = super().estimate()
        system = estimate.system
        if layout.intercept:
            system = np.column_stack([system, estimate.intercept])

        # The compiled filter's information is about centred regressors, and the Python class gets raw ones.
        centring = np.linalg.inv(layout.uncentring(model.centres.regressors))
        roots = model.least_squares.roots @ centring
        information = (roots.mT @ roots).mean(axis=0)
        return WarmStart(system, model.noise.covariance, self.options.forgetting, x, y, outliers, information)
