"""This module holds the streaming estimator, on which the public `Estimator` of `api.py` is built.

An estimator goes through three phases:

1. It is *unbound* until the first rows tell it the numbers of inputs and outputs.
2. In the *warm-up* it only collects rows. When there are enough, it fits them all at once by robust regression.
3. A `Tracker` then runs the recursive filter from that fit, one row at a time. A cold start skips the warm-up.

The batch fits and the filter load Numba, which is slow. They are therefore imported inside the methods that need them,
so that the start-up stays quick and a refused request does not wait for them.
"""

import copy
import functools
import pickle
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import limits
from ..arrays import Array, Mask, as_real
from ..errors import DivergenceError, InputError, listing
from .complex_columns import ComplexColumns
from .dynamics import Dynamics
from .events import Changed, Dependent, EndedInWarmUp, Event, LateExcitation, Listener, NoiseGrew, Unstable
from .methods import DEFAULT_METHOD, find_method
from .options import checked_covariance, resolve
from .regressors import Layout
from .stream.warm_up import WarmUp
from .threads import one_thread

if TYPE_CHECKING:
    from .batch.screening import SharedFits
    from .stream.coefficients import Estimate
    from .stream.tracker import Observer, Tracker

_MAX_INPUT = 1e150
"""An input of a larger magnitude than this counts as divergence, because sums of its squares could overflow."""
_FLOAT64 = np.dtype(float)
"""NumPy's float64 type, which is looked up once here because every single sample is compared with it."""
_UNSTABLE_RADIUS = 1.001
"""A model is reported as unstable if a pole's modulus exceeds this. A pole nearer to 1 may be an integrator."""
_MIN_DEFAULT_WARMUP = 500
"""By default, at least this many first rows (the warm-up) are fitted as a batch to start the filter from."""
_WARMUP_ROWS_PER_REGRESSOR = 5
"""The batch fit of the first rows (the warm-up) needs (this * regressors + longest lag) rows to resist outliers.

The default warm-up is at least that long.
"""


@dataclass(frozen=True)
class Step:
    """The results of one call of `Estimator.update`.

    Both arrays have the shape of that call's `y`. The warm-up is the first rows of the data, which are only collected
    and then fitted as a batch.

    Attributes
    ----------
    prediction : ndarray
        F x plus the intercept, computed before the row was learnt. It is NaN in the warm-up, in a row where an input
        or one of its lags is missing, and for an output that has had too few values to be fitted.
    outliers : ndarray
        The estimated size of each outlier, in the units of `y`. It is 0 where there is none, and in the warm-up.
    """

    prediction: Array
    outliers: Array


class TooFewRowsError(InputError):
    """An estimate was asked for before the estimator had seen enough usable rows to fit one."""


def _is_sample(values: Any, length: int) -> bool:
    """Return whether `values` is exactly a float64 ndarray of shape (length,), and so needs no conversion."""
    return type(values) is np.ndarray and values.dtype == _FLOAT64 and values.shape == (length,)


def paired(x: Array, y: Array) -> tuple[Array, Array]:
    """Return `x` and `y` as blocks (rows, columns). An array with one axis is taken as a single column.

    Raises InputError if either has more than two axes, or if their numbers of rows differ.
    """
    if x.ndim > 2 or y.ndim > 2:
        raise InputError(f"x and y must have one or two axes, but their shapes are {x.shape} and {y.shape}.")
    if x.ndim < 2:
        x = x.reshape(-1, 1)
    if y.ndim < 2:
        y = y.reshape(-1, 1)
    if len(x) != len(y):
        raise InputError(f"x has {len(x)} rows but y has {len(y)}: their lengths must be equal.")
    return x, y


def unfitted_outputs_message(outputs: Sequence[str], system: Array) -> str | None:
    """Return a message that names the outputs which had too few values to be fitted, or None if there are none.

    `outputs` holds the outputs' names. An output without a fit has NaN in its row of `system` (outputs, regressors).
    """
    unfitted = [name for name, row in zip(outputs, system, strict=True) if np.isnan(row).any()]
    if not unfitted:
        return None
    return f"too few values of {listing(unfitted)} to fit. Leave it out of --y, or raise --warmup if it is sparse."


def _ignore(event: Event) -> None:
    """Discard `event`. This is an estimator's listener until a caller sets another."""


class Core:
    """The streaming estimator for real arrays. `Estimator` adds data frames, complex data, `auto=True` and files.

    The constructor's arguments are those of `Estimator`, which documents them. A member that `Estimator` does not
    list is for use inside this package, even if its name has no underscore.
    """

    complex_columns: ComplexColumns | None = None
    """Which of the user's columns are complex, or None. This class sees only their real and imaginary parts."""

    flags_outliers = True
    """Whether the method reports outliers. It is False only for a user's class whose `update` has returned none."""

    def __init__(self, method: str = DEFAULT_METHOD, *, noise_cov: Any = None, **options: Any) -> None:
        self.spec = find_method(method)
        """The description of the chosen algorithm, from `methods.METHODS`."""
        self.options = resolve(self.spec, options)
        """The options in effect. Those that depend on the data are filled in as the data arrive."""
        self.given_covariance = None if noise_cov is None else checked_covariance(noise_cov)
        """(outputs, outputs): the noise covariance that the user gave, or None if it is to be estimated."""
        self.layout: Layout | None = None
        """The structure of the regressor vector, or None until `bind` has fixed the numbers of inputs and outputs."""
        self.tracker: Tracker | None = None
        """The object that runs the recursive filter, `tracker.model`. It is None until the first rows are fitted."""
        self.samples = 0
        """The number of rows seen so far, which includes the warm-up and rows that were not learnt from."""
        self.warm_up: WarmUp | None = None
        """The rows that wait for the first batch fit. It is None before `bind`, and once the filter has started."""
        self.listener: Listener = _ignore
        """The function that is called with each event, such as a sensor fault. A caller may replace it."""
        self.warm_start_seconds = 0.0
        """The seconds that the batch fit of the first rows (the warm-up) took, not counting compilation."""
        self.shared_fits: SharedFits | None = None
        """A cache that a caller may give to several estimators of the same data, to share the fit of the first rows."""
        self._provisional: tuple[int, Tracker] | None = None
        """A cache for `settled`: the value of `samples` at its last batch fit, and the tracker that this gave."""

    def __getstate__(self) -> bytes:
        """Return all attributes as one pickle.

        An outer pickler, such as joblib's, then cannot map the arrays read-only, or copy a shared array twice.
        """
        return pickle.dumps(vars(self))

    def __setstate__(self, state: bytes | dict[str, Any]) -> None:
        """Restore the attributes from `state`, which is a dictionary of them or a pickle of that dictionary.

        They are copied, because compiled code writes into the arrays, which must not be views of a pickle's buffer.
        """
        attributes = pickle.loads(state) if isinstance(state, bytes) else state
        vars(self).update(copy.deepcopy(attributes))

    @property
    def method(self) -> str:
        """The name of the method, such as "or-rls-auto"."""
        return self.spec.name

    # Fixing the model's size

    def bind(self, n_inputs: int, n_outputs: int) -> Layout:
        """Fix the numbers of inputs and outputs, and return the layout of the regressors.

        The first call begins the warm-up, which collects the first rows for a batch fit. With `warmup=0` it starts the
        filter at once. A later call only checks the numbers against the first ones. Raises InputError if they differ,
        or do not suit the options.
        """
        if self.layout is not None:
            if (n_inputs, n_outputs) != (self.layout.n_inputs, self.layout.n_outputs):
                raise InputError(
                    f"the estimator has {self.layout.n_inputs} inputs and {self.layout.n_outputs} outputs, "
                    f"but the data have {n_inputs} inputs and {n_outputs} outputs."
                )
            return self.layout

        layout = self._checked_layout(n_inputs, n_outputs)
        if self.options.starts_cold:
            self._check_cold_start()
            self.layout = layout
            self.tracker = self._start_cold(layout)
        else:
            length = self._warm_up_length(layout)
            self.layout = layout
            self.options = replace(self.options, warmup=length)
            self.warm_up = WarmUp(layout, length)
        return layout

    def _checked_layout(self, n_inputs: int, n_outputs: int) -> Layout:
        """Return the layout for these numbers of columns. Raise InputError if the estimator cannot take them."""
        if not n_inputs or not n_outputs:
            raise InputError("there must be at least one input and one output.")
        layout = Layout.of(n_inputs, n_outputs, self.options)
        if self.complex_columns is not None:
            is_complex_part = self.complex_columns.complex_regressors(layout)
            layout = replace(layout, complex_parts=tuple(is_complex_part.tolist()))
        if self.given_covariance is not None:
            size = len(self.given_covariance)
            if size != n_outputs:
                raise InputError(f"the noise covariance is {size} x {size}, but there are {n_outputs} outputs.")
        return layout

    def _warm_up_length(self, layout: Layout) -> int:
        """Return how many first rows to fit as a batch (the warm-up): the user's number, or the default.

        Raise InputError if they are too few for the regressors, or too many to hold in memory.
        """
        robust_length = _WARMUP_ROWS_PER_REGRESSOR * layout.size + layout.max_lag
        length = self.options.warmup or max(_MIN_DEFAULT_WARMUP, robust_length)
        min_length = self._min_usable_rows(layout) + layout.max_lag
        if length < min_length:
            raise InputError(
                f"--warmup {length} is too short for {layout.size} regressors: it needs at least {min_length} rows, "
                f"and {robust_length} or more to resist outliers."
            )
        limits.require("--warmup x (regressors + outputs)", length * (layout.size + layout.n_outputs), limits.CELLS)
        return length

    def _min_usable_rows(self, layout: Layout) -> int:
        """Return the fewest rows that determine a fit: one for each regressor, or one with a prior or a given ridge."""
        if self.options.has_prior or self.options.has_given_ridge:
            return 1
        return layout.size

    def _check_cold_start(self) -> None:
        """Raise InputError if a robust method is to start at the first row (`warmup=0`) with no noise covariance."""
        if self.spec.robust and self.given_covariance is None:
            raise InputError(
                f"{self.method} with --warmup 0 needs the noise covariance, to judge the first rows by: "
                "there is no warm-up to estimate it from. Give --noise-cov, or a --warmup of some rows."
            )

    def _start_cold(self, layout: Layout) -> "Tracker":
        """Return a tracker (the runner of the recursive filter) that has seen no row, and whose coefficients are 0."""
        from .stream.cold_start import cold_tracker  # Imported late to keep the start-up quick: it loads Numba.

        return cold_tracker(self.spec, self.options, layout, self.given_covariance)

    # Taking rows

    def update(self, x: Any, y: Any, *, learn: bool = True) -> Step:
        """Predict one sample or a block of consecutive rows, flag the outliers, and learn from the rest.

        Your arrays are never changed. How the rows are split between calls changes no bit of any result, except that
        with `auto=True` the first block chooses the options. Single samples are quickest as float64 arrays. The first
        rows, called the warm-up, are only collected until there are enough to fit them as a batch.

        Parameters
        ----------
        x : array_like or data frame, shape (inputs,) or (rows, inputs)
            The inputs. NaN and infinity mark missing values. A row that lacks an input is not learnt from.
        y : array_like or data frame, shape (outputs,) or (rows, outputs)
            The measured outputs. NaN and infinity mark missing values, and the row's other outputs are still learnt.
            If `x` and `y` both have one axis, they are one sample. If only one of them has, it is a single column.
        learn : bool, default True
            If False, the rows are only predicted and flagged, as with `--freeze`. That ends the warm-up, if it is
            still going on, with a fit of the rows so far.

        Returns
        -------
        Step
            Its `prediction` and `outliers` have the shape of `y`. In the warm-up they are NaN and 0.

        Raises
        ------
        ValueError
            If the data are not numbers, or their shapes do not match each other or the earlier rows.
        RuntimeError
            If the estimate stops being finite.

        Examples
        --------
        >>> from orhorls_cli import Estimator, simulate
        >>> data = simulate("dense-20db", seed=1, n_inputs=3, n_outputs=2)
        >>> estimator = Estimator()
        >>> estimator.update(data.x[:1000], data.y[:1000]).prediction.shape
        (1000, 2)
        >>> spiked = data.system @ data.x[1000] + [0, 50]
        >>> step = estimator.update(data.x[1000], spiked)
        >>> step.outliers.round().tolist()
        [0.0, 50.0]
        """
        # One float64 sample for a running filter takes a short path, because this call is made for every row.
        tracker = self.tracker
        if (
            learn
            and self.complex_columns is None
            and tracker is not None
            and _is_sample(x, tracker.model.layout.n_inputs)
            and _is_sample(y, tracker.model.layout.n_outputs)
        ):
            prediction, outliers = tracker.step(x, y)
            self._sync_with(tracker)
            return Step(prediction, outliers)
        return self._update_any(x, y, learn)

    def _update_any(self, x: Any, y: Any, learn: bool) -> Step:
        """Do what `update` does, for data of any type and shape, by converting them to blocks of float64."""
        x = as_real(x, "x")
        y = as_real(y, "y")
        result_shape = y.shape
        if max(x.ndim, y.ndim) > 1:
            x, y = paired(x, y)
        else:
            x = x.reshape(1, -1)
            y = y.reshape(1, -1)
        step = self.process(x, y, learn)
        return Step(step.prediction.reshape(result_shape), step.outliers.reshape(result_shape))

    def process(self, x: Array, y: Array, learn: bool = True, observe: "Observer | None" = None) -> Step:
        """Do what `update` does, for real blocks `x` (rows, inputs) and `y` (rows, outputs), and return the results.

        `observe`, if given, is called with a row's number and the coefficients after each row from that one on: see
        `Observer`. It is not called for the first rows, which are fitted as a batch (the warm-up).
        """
        layout = self.bind(x.shape[1], y.shape[1])
        step = Step(np.empty(y.shape), np.empty(y.shape))
        x = np.ascontiguousarray(x, dtype=float)
        y = np.ascontiguousarray(y, dtype=float)
        if not learn and self.tracker is None:
            self.freeze()

        n_warm_up = self._feed_warm_up(x, y, layout)
        step.prediction[:n_warm_up] = np.nan
        step.outliers[:n_warm_up] = 0.0
        if self.tracker is not None and n_warm_up < len(x):
            rest = slice(n_warm_up, None)
            self.tracker.advance(x[rest], y[rest], step.prediction[rest], step.outliers[rest], observe, learn)
            self._sync_with(self.tracker)
        return step

    def _feed_warm_up(self, x: Array, y: Array, layout: Layout) -> int:
        """Give the warm-up the first rows of `x` and `y`, as many as it wants, and return how many it took.

        The warm-up collects rows for the first batch fit. If these complete it, it is fitted and the filter starts.
        """
        n_taken = 0
        while self.warm_up is not None and n_taken < len(x):
            warm_up = self.warm_up
            n_wanted = warm_up.next_attempt - self.samples
            stop = min(len(x), n_taken + n_wanted)
            warm_up.add(np.hstack([x[n_taken:stop], y[n_taken:stop]]))
            self.samples += stop - n_taken
            n_taken = stop
            is_attempt_due = self.samples == warm_up.next_attempt
            if is_attempt_due and warm_up.try_to_finish(self.spec.robust, self._min_usable_rows(layout)):
                self.tracker = self._fit_warm_up(final=False)
                self.warm_up = None
                self.options = self.tracker.model.options
        return n_taken

    def _sync_with(self, tracker: "Tracker") -> None:
        """Take over the row count of a `tracker` that has just processed rows, and pass its events to the listener."""
        supervisor = tracker.supervisor
        self.samples = supervisor.sample
        self._provisional = None
        while supervisor.events:
            self.listener(supervisor.events.pop(0))

    def interrupt(self) -> None:
        """Mark a gap in time before the next row, so that no lagged value is taken across the gap.

        The lags are emptied. The last rows that are kept for batch fits become missing, as many as the longest lag,
        so that no later fit pairs them with the rows after the gap.
        """
        assert self.layout is not None
        self._provisional = None
        max_lag = self.layout.max_lag
        if self.warm_up is not None and max_lag > 0:
            self.warm_up.rows[-max_lag:] = np.nan
        if self.tracker is not None:
            self.tracker.supervisor.history.mark_missing(max_lag)
            self.tracker.model.clear_lags()

    def freeze(self) -> None:
        """Fit any rows that wait for a batch fit, as if the data ended here, and go on from that fit."""
        self.tracker = self.settled()
        self.warm_up = None

    def ends_warm_up(self, rows: int) -> bool:
        """Return whether `rows` more rows may set off the first batch fit, which is slow for a large model."""
        return self.warm_up is not None and self.samples + rows >= self.warm_up.next_attempt

    @property
    def judged_rows(self) -> int:
        """The number of first rows whose outliers are final. Any later rows still wait for the first batch fit."""
        return self.samples if self.warm_up is None else self.warm_up.first_row

    @property
    def seconds_per_sample(self) -> float | None:
        """The mean seconds per row of the recursive filter, with its later batch fits, or None before its first row."""
        if self.tracker is None or not self.tracker.timed_rows:
            return None
        return self.tracker.seconds / self.tracker.timed_rows

    # Reporting when the data end

    def conclude(self) -> None:
        """Send `listener` the events for the end of the data.

        They give the number of abrupt changes of the system, and say whether rows were still waiting for a batch fit.
        """
        tracker = self.settled()
        self.listener(Changed(len(self.changes)))
        excitation = tracker.supervisor.schedule.new_excitation
        if excitation is not None:
            self.listener(LateExcitation(excitation.first_row))
        if self.tracker is None:
            self.listener(EndedInWarmUp(self.samples))

    def audit(self) -> None:
        """Tell the listener of any reason to distrust the estimate. This costs a batch fit of the latest rows."""
        # These load Numba, so they are imported late to keep the start-up quick.
        from .batch.audit import audit, late_deviation
        from .stream.coefficients import undetermined

        # Every batch fit uses up some of the schedule's budget of work, which delays later ones. This check charges a
        # copy, so that a run that is saved and resumed is not affected.
        supervisor = copy.copy(self.settled().supervisor)
        supervisor.schedule = replace(supervisor.schedule)
        model = supervisor.model
        with one_thread(), np.errstate(all="ignore"):
            is_dependent = undetermined(model).any(axis=1)
            if is_dependent.any():
                self.listener(Dependent(np.flatnonzero(is_dependent).tolist()))
            spectral_radius = self.dynamics().spectral_radius
            if spectral_radius > _UNSTABLE_RADIUS:
                self.listener(Unstable(spectral_radius))

            refit = supervisor.fit_steady_rows() if self.spec.robust else None
            if refit is None:
                return
            # The filter's running noise level is raised by a recent burst of outliers, and the refit's median is not.
            noise_level = np.minimum(model.current_noise.deviation, late_deviation(refit.window, model.system))
            self.listener(NoiseGrew(noise_level / model.noise.deviation))
            # A prior keeps the estimate away from the best fit on purpose, so then no output is compared with that fit.
            compared_outputs = ~model.awaits_values & (not self.options.has_prior)
            forgetting = 1 - float(model.forgetting_rates.max())
            for event in audit(model.layout, refit.window, model.system, compared_outputs, forgetting):
                self.listener(event)

    # Fitting the warm-up

    def _fit_warm_up(self, final: bool) -> "Tracker":
        """Fit the warm-up's rows as a batch, tell the listener their outliers, and return a tracker that goes on.

        The warm-up is the first rows of the data, and a tracker runs the recursive filter. `final` says that no more
        rows are expected, so that an output is fitted even from few values. Raises TooFewRowsError if the rows do not
        determine a fit, and DivergenceError if their numbers are too large.
        """
        from .stream import first_fit  # Imported late to keep the start-up quick: it loads Numba.

        layout = self.layout
        warm_up = self.warm_up
        if layout is None or warm_up is None or not self.samples:
            raise TooFewRowsError("there are no rows to learn from.")
        x, y = warm_up.split()
        n_usable = int(layout.usable_rows(x, y).sum())
        if n_usable < self._min_usable_rows(layout):
            raise TooFewRowsError(
                f"too few rows: {n_usable} usable of {self.samples}, for {layout.size} regressors. Supply more rows, "
                "choose fewer inputs or lags, or use a prior (--method or-ho-rls-gist --prior l1)."
            )
        is_too_large = (np.abs(x) > _MAX_INPUT) & np.isfinite(x)
        if is_too_large.any():
            first_such_row = int(np.argmax(is_too_large.any(axis=1)))
            raise DivergenceError(warm_up.first_row + first_such_row)

        report_seconds = functools.partial(setattr, self, "warm_start_seconds")
        fit = first_fit.fit_warm_up(
            self.spec, self.options, layout, x, y, self.given_covariance, self.shared_fits, report_seconds
        )
        if fit is None:
            # The row with the largest finite number is the likeliest cause of the failure.
            row_peaks = np.nan_to_num(np.abs(warm_up.rows), posinf=0.0).max(axis=1)
            raise DivergenceError(warm_up.first_row + int(row_peaks.argmax()))

        unfitted = fit.outputs_with_too_few_values(n_usable, final)
        self.listener(fit.as_event(warm_up.first_row, unfitted))
        return fit.start_tracker(warm_up.rows, self.samples, unfitted, noise_given=self.given_covariance is not None)

    def settled(self) -> "Tracker":
        """Return the tracker (the runner of the filter) as it would be if the data ended here, without changing it.

        Usually that is the running tracker itself. But rows may be waiting for a batch fit: at the start of the data,
        or after the inputs have begun to vary in a new direction. The result is then a separate tracker that has fitted
        them.
        """
        tracker = self.tracker
        excitation = None if tracker is None else tracker.supervisor.schedule.new_excitation
        if tracker is not None and excitation is None:
            return tracker
        if self._provisional is not None:
            samples_then, provisional = self._provisional
            if samples_then == self.samples:
                return provisional

        if tracker is None or excitation is None:
            provisional = self._fit_warm_up(final=True)
        else:
            provisional = copy.deepcopy(tracker)
            with one_thread(), np.errstate(all="ignore"):
                provisional.supervisor.fit_new_excitation(excitation)
        self._provisional = (self.samples, provisional)
        return provisional

    # Reading the estimate

    def estimate(self) -> "Estimate":
        """Return the present coefficients and intercept, in the user's units."""
        from .stream.coefficients import estimate  # Imported late to keep the start-up quick: it loads Numba.

        with one_thread():
            return estimate(self.settled().model)

    def errors(self) -> "Estimate | None":
        """Return the standard errors of the coefficients and of the intercept, or None if there is a prior."""
        from .stream.coefficients import standard_errors  # Imported late to keep the start-up quick: it loads Numba.

        with one_thread():
            return standard_errors(self.settled().model)

    def zero_regressors(self) -> Mask:
        """Return a mask (regressors,) of the regressors that have been 0 in every row that was learnt."""
        model = self.settled().model
        is_zero_after_centring = model.geometry.zero
        has_zero_centre = model.centres.regressors == 0
        has_coefficient = model.system.any(axis=1)
        return is_zero_after_centring & has_zero_centre & ~has_coefficient

    @property
    def system(self) -> Array:
        """(outputs, regressors): the coefficients F of y = F x, without the intercept.

        Until there are enough rows to start the recursive filter, it is a batch fit of the rows so far.
        """
        return self.estimate().system

    @property
    def intercept(self) -> Array:
        """(outputs,): the constant term of each output. It is all zeros without the `intercept` option."""
        return self.estimate().intercept

    @property
    def std_error(self) -> Array | None:
        """(outputs, regressors): the standard error of each entry of `system`, or None if there is a prior."""
        errors = self.errors()
        return None if errors is None else errors.system

    @property
    def changes(self) -> list[int]:
        """The rows, counted from 0, at which the system is estimated to have changed abruptly.

        A change is listed once enough later rows have confirmed it, which takes about 100 rows or more. The list
        stays empty unless the option `detect_changes` is on.
        """
        return [] if self.tracker is None else list(self.tracker.supervisor.alarms.change_rows)

    @property
    def memory(self) -> list[float | None]:
        """For each output, its effective memory in rows, 1 / (1 - forgetting factor). None means no forgetting."""
        return self.column_memories()

    def column_memories(self) -> list[float | None]:
        """Return the effective memory in rows of each real output column, or None for one that forgets nothing.

        The memory is 1 / (1 - forgetting factor). A complex output has two real columns.
        """
        rates = self.settled().model.forgetting_rates.tolist()
        return [1 / rate if rate else None for rate in rates]

    def dynamics(self) -> Dynamics:
        """Return the present estimate as an ARX model. It is a snapshot, which later rows do not change."""
        estimate = self.estimate()
        return Dynamics(self.settled().model.layout, estimate.system, estimate.intercept)

    @property
    def parameters(self) -> dict[str, Any]:
        """Every option by name, with the value that is in effect. That includes defaults and values from the data.

        None marks an option that does not apply to the method, or that is left to the data and has no one value yet.
        """
        tracker = self.tracker
        if tracker is None and self._provisional is not None:
            _, tracker = self._provisional
        options = self.options if tracker is None else tracker.model.options
        return options.as_given()

    def predict(self, x: Any, y: Any = None) -> Array:
        """Return F x plus the intercept, without learning: (outputs,) for one sample, or (rows, outputs) for a block.

        With lags, the rows of `x` must be consecutive, and the first ones come back as NaN. A model with `y_lags`
        also needs the measured outputs `y` of those rows.
        """
        tracker = self.settled()
        layout = tracker.model.layout
        if _is_sample(x, layout.n_inputs):
            prediction = tracker.predict(x[None])
            if prediction is not None:
                return prediction[0]

        x = as_real(x, "x")
        is_single = x.ndim < 2 and x.size == layout.n_inputs
        if is_single:
            rows = x.reshape(1, -1)
        elif x.ndim < 2:
            rows = x.reshape(-1, 1)
        else:
            rows = x
        if rows.ndim != 2 or rows.shape[1] != layout.n_inputs:
            raise InputError(f"x must have {layout.n_inputs} inputs a row, but its shape is {x.shape}.")

        prediction = tracker.predict(rows)
        if prediction is None:
            outputs = _outputs_for_lags(layout, y, len(rows))
            prediction = self.dynamics().one_step(rows, outputs)
        return prediction[0] if is_single else prediction


def _outputs_for_lags(layout: Layout, y: Any, n_rows: int) -> Array:
    """Return the user's `y` as (n_rows, outputs), to fill the lagged outputs of a prediction.

    A model without `y_lags` gets zeros, which it does not use. Otherwise, a missing or ill-sized `y` raises InputError.
    """
    shape = (n_rows, layout.n_outputs)
    if not layout.y_lags:
        return np.zeros(shape)
    if y is None or np.size(y) != n_rows * layout.n_outputs:
        raise InputError(f"a model with y_lags needs y, of shape {shape}, to predict.")
    return as_real(y, "y").reshape(shape)
