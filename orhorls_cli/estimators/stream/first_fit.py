"""This module fits the first rows (the warm-up) as a batch, and starts the recursive filter from that fit."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ...arrays import Array, Mask
from ...compiler.jit import stopwatch
from ..batch.fit import fit_window
from ..batch.ridge import with_ridge
from ..batch.screening import Screened, SharedFits, screen_window
from ..batch.window_fit import WindowFit
from ..events import WarmedUp
from ..methods import Method
from ..options import Options
from ..regressors import Layout
from ..threads import one_thread
from .filter import Filter
from .supervisor import Supervisor
from .tracker import Tracker

_VALUES_PER_REGRESSOR = 2
"""While more rows may come, an output is fitted only if it has at least this * (rank of the regressors) readings, or a
reading in every usable row.
"""


@dataclass
class WarmUpFit:
    """The batch fit of the warm-up (the first rows of the data), and the filter that has learnt it."""

    x: Array
    """(rows, inputs): the warm-up's raw inputs."""
    window: WindowFit
    """The robust regression of those of the first rows that have all of their inputs and some output."""
    screened: Screened
    """The outliers that the method finds in those rows, and the weights with which it learns them."""
    model: Filter
    """The filter that has learnt those rows. Its buffers of lagged inputs and outputs are still empty."""

    def outputs_with_too_few_values(self, n_usable: int, final: bool) -> Mask:
        """Return a mask (outputs,) of the outputs that have too few values for a robust method to trust their fit.

        An output needs two values for each independent regressor, or one if the fit is `final` because no more rows
        are expected. A value in each of the `n_usable` usable rows is always enough. Plain RLS fits every output.
        """
        per_regressor = 1 if final else _VALUES_PER_REGRESSOR
        n_needed = min(n_usable, per_regressor * max(self.window.geometry.rank, 1))
        n_values = self.window.observed.sum(axis=0)
        return (n_values < n_needed) & self.model.method.robust

    def as_event(self, first_row: int, unfitted: Mask) -> WarmedUp:
        """Return the event that reports the outliers and the fitted values of the rows of the first batch fit.

        `first_row` is the number of the first of them. The `unfitted` outputs, which had too few readings, get no
        outliers, and NaN as their fit.
        """
        window = self.window
        # A row that was left out for an outlier in its inputs is not usable. Its large residuals are its outliers.
        outliers = window.glitched_residual * ~unfitted
        outliers[window.usable] = self.screened.outliers * ~unfitted
        with one_thread(), np.errstate(all="ignore"):
            centred_design = self.model.layout.design(self.x, window.repaired) - window.centre
            fitted = centred_design @ self.model.system + window.output_centre
        return WarmedUp(first_row, outliers, np.where(np.isfinite(fitted) & ~unfitted, fitted, np.nan))

    def start_tracker(self, rows: Array, next_sample: int, unfitted: Mask, noise_given: bool) -> Tracker:
        """Return a tracker, which runs the filter `model` from the row numbered `next_sample`.

        That is the first row after the warm-up, which is the rows that were fitted as a batch. The filter's lagged
        inputs and outputs are first filled from the warm-up's last rows. `rows` (rows, inputs + outputs) is the raw
        warm-up, which later batch fits may use. `unfitted` (outputs,) marks the outputs that had too few values, which
        are fitted later. `noise_given` says whether the user gave the noise covariance.
        """
        all_outputs = np.ones(self.model.layout.n_outputs, dtype=bool)
        self.model.fill_lags(self.x, self.window, all_outputs, next_sample)
        supervisor = Supervisor(self.model, next_sample, noise_given)
        supervisor.begin(rows, unfitted)
        return Tracker(supervisor)


def fit_warm_up(
    method: Method,
    options: Options,
    layout: Layout,
    x: Array,
    y: Array,
    noise_cov: Array | None,
    shared_fits: SharedFits | None,
    report_seconds: Callable[[float], None],
) -> WarmUpFit | None:
    """Fit the first rows' inputs `x` and outputs `y`, and build the filter. Return None if the arithmetic fails.

    `noise_cov` (outputs, outputs), if given, replaces the estimated noise covariance. `shared_fits`, if given, is a
    cache of fits that other estimators of the same data also use. `report_seconds` is called with the time that the
    batch fit took, not counting compilation.
    """
    cache = shared_fits or SharedFits()
    robust = method.robust
    # The published algorithm (`precondition=False`) starts from a convex problem, so it tries only one starting point.
    search = options.precondition is not False
    with one_thread(), np.errstate(all="ignore"):
        try:
            with stopwatch(report_seconds):
                key = (layout, robust, search, x, y)
                window = cache.once(key, lambda: fit_window(layout, x, y, robust, search=search))
                window = with_ridge(window, layout, method, options)
                noise = window.noise
                if noise_cov is not None:
                    noise = noise.with_covariance(noise_cov)
                screened = screen_window(method, options, window, noise, cache)
            model = Filter.start(method, options, layout, window, noise, screened)
        except np.linalg.LinAlgError:
            return None
    if not np.isfinite(model.update.system).all():
        return None
    return WarmUpFit(x, window, screened, model)
