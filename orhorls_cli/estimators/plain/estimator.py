"""An estimator that takes its warm start from a compiled method, and hands every later row to a plain class."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from ...arrays import Array, aligned_zeros, padded_length
from ..estimator import Core, Step
from ..events import Event, WarmedUp
from ..regressors import Layout
from .calling import foreign_code
from .stream import PlainStream
from .warm_start import WarmStart

if TYPE_CHECKING:
    from ..stream.coefficients import Estimate
    from ..stream.tracker import Observer, Tracker

STARTER = "or-rls-cd-l1"
"""The compiled method whose warm start is used. It is the l1 fit that the paper starts every method from."""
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
"""The options that every plain method honours, through its warm start or its regressors."""


class PlainCore(Core):
    def __init__(
        self, label: str, plain_class: type, settings: Mapping[str, Any], *, noise_cov: Any = None, **options: Any
    ) -> None:
        """`settings` go to the class, and `options` to the starter."""
        super().__init__(STARTER, noise_cov=noise_cov, **options)
        self._label = label
        self._class = plain_class
        self._settings = dict(settings)
        self._stream: PlainStream | None = None
        self._warm_rows: tuple[Array, Array, WarmedUp] | None = None

    @property
    def method(self) -> str:
        return self._label

    @property
    def parameters(self) -> dict[str, Any]:
        """The starter's own weights say nothing of the class, so they are blank."""
        shared = {name: value if name in SHARED_OPTIONS else None for name, value in super().parameters.items()}
        return shared | {"detect_changes": False, "prune": False} | self._settings

    @property
    def seconds_per_sample(self) -> float | None:
        stream = self._stream
        return stream.seconds / stream.timed_rows if stream is not None and stream.timed_rows else None

    def process(self, x: Array, y: Array, learn: bool = True, observe: "Observer | None" = None) -> Step:
        layout = self.bind(x.shape[1], y.shape[1])
        step = Step(np.full(y.shape, np.nan), np.zeros(y.shape))
        if not learn:
            self.freeze()
        done = 0
        while self.warm_up is not None and done < len(x):
            stop = min(len(x), done + self.warm_up.next_attempt - self.samples)
            super().process(x[done:stop], y[done:stop])
            done = stop
        if done == len(x):
            return step

        trace = None
        if observe is not None:
            trace = aligned_zeros(len(x) - done, padded_length(layout.size), padded_length(layout.n_outputs))
        stream = self._started()
        step.prediction[done:], step.outliers[done:] = stream.advance(x[done:], y[done:], learn, trace)
        self.flags_outliers = stream.has_flagged
        if observe is not None and trace is not None:
            observe(self.samples, trace)
        self.samples += len(x) - done
        return step

    def interrupt(self) -> None:
        if self.warm_up is None:
            self._started().interrupt()
        else:
            super().interrupt()

    def estimate(self) -> "Estimate":
        from ..stream.coefficients import Estimate  # loads Numba

        if self.warm_up is not None:
            return super().estimate()
        layout = self.settled().model.layout
        system = np.array(self._started().system, dtype=float)
        intercept = system[:, -1] if layout.intercept else np.zeros(layout.n_outputs)
        return Estimate(system[:, : layout.n_coefficients], intercept)

    def errors(self) -> None:
        """A plain class does not say how sure it is."""

    def audit(self) -> None:
        """Nor does it keep the rows that an audit needs."""

    def _fit(self, final: bool) -> "Tracker":
        """The starter's fit, of which the rows and their outliers are kept for the class."""
        listener = self.listener

        def keep_rows(event: Event) -> None:
            if isinstance(event, WarmedUp) and self.warm_up is not None:
                self._warm_rows = (*self.warm_up.split(), event)
            listener(event)

        self.listener = keep_rows
        try:
            return super()._fit(final)
        finally:
            self.listener = listener

    def _started(self) -> PlainStream:
        """The stream, which is made when it is first needed after the warm-up."""
        if self._stream is not None:
            return self._stream
        layout = self.settled().model.layout
        x, y, outliers = self._warm_up_rows(layout)
        design = layout.design(x, y - outliers)
        is_complete = np.asarray(np.isfinite(np.hstack([design, y])).all(axis=1))
        is_complete[: layout.reach] = False
        start = self._warm_start(design[is_complete], y[is_complete], outliers[is_complete])
        with foreign_code():
            method = self._class(start, **self._settings)
            past = slice(len(x) - layout.reach, None)
            self._stream = PlainStream(method, layout, x[past], (y - outliers)[past])
        return self._stream

    def _warm_up_rows(self, layout: Layout) -> tuple[Array, Array, Array]:
        """The inputs, outputs and outliers. A cold start has only the zeros that its lags begin with."""
        if self._warm_rows is None:
            zeros = np.zeros((layout.reach, layout.n_outputs))
            return np.zeros((layout.reach, layout.n_inputs)), zeros, zeros
        x, y, warmed = self._warm_rows
        return x, np.where(np.isfinite(y), y, warmed.fitted), warmed.outliers

    def _warm_start(self, x: Array, y: Array, outliers: Array) -> WarmStart:
        model = self.settled().model
        layout = model.layout
        estimate = super().estimate()
        system = np.column_stack([estimate.system, estimate.intercept]) if layout.intercept else estimate.system
        # The filter's regressors are centred, and the class's are not.
        roots = model.least_squares.roots @ np.linalg.inv(layout.uncentring(model.centres.regressors))
        information = (roots.mT @ roots).mean(axis=0)
        return WarmStart(system, model.noise.covariance, self.options.forgetting, x, y, outliers, information)
