"""The streaming estimator: collects the warm-up, starts the filter from it, and answers questions."""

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
from .events import Changed, Dependent, EndedInWarmUp, Event, Listener, NoiseGrew, Unlearnt, Unstable, WarmedUp
from .methods import DEFAULT_METHOD, find_method
from .options import checked_covariance, parse_prior, resolve
from .regressors import Layout
from .stream.warm_up import WarmUp
from .threads import one_thread

if TYPE_CHECKING:
    from .batch.screening import SharedFits
    from .stream.coefficients import Estimate
    from .stream.tracker import Observer, Tracker

_HUGE = 1e150
"""An input beyond this cannot be squared."""
_FLOAT = np.dtype(float)
_GROWTH = 1.001
"""A pole beyond this is no integrator."""


@dataclass(frozen=True)
class Step:
    """The results of `update`, with the shape of its `y`."""

    prediction: Array
    """F x plus the intercept, made before the row was learnt. NaN in the warm-up, or if an input is missing."""
    outliers: Array
    """The size of each outlier, and 0 where none is flagged."""


class TooFewRowsError(InputError):
    """There is no estimate yet."""


def _is_sample(values: Any, length: int) -> bool:
    return type(values) is np.ndarray and values.dtype == _FLOAT and values.shape == (length,)


def paired(x: Array, y: Array) -> tuple[Array, Array]:
    """Blocks of equal length. One axis is a single column."""
    if x.ndim > 2 or y.ndim > 2:
        raise InputError(f"x and y must have one or two axes, but their shapes are {x.shape} and {y.shape}.")
    x, y = (part if part.ndim == 2 else part.reshape(-1, 1) for part in (x, y))
    if len(x) != len(y):
        raise InputError(f"x has {len(x)} rows but y has {len(y)}: their lengths must be equal.")
    return x, y


def lack_of_values(outputs: Sequence[str], system: Array) -> str | None:
    """What to tell the user, if some of the named outputs have no fit in `system` (L, P)."""
    empty = [name for name, row in zip(outputs, system, strict=True) if np.isnan(row).any()]
    advice = "Leave it out of --y, or raise --warmup if it is sparse."
    return f"too few values of {listing(empty)} to fit. {advice}" if empty else None


def _ignore(event: Event) -> None:
    """The listener of an estimator that nobody listens to."""


class Core:
    """All of `Estimator` but its files. Names without an underscore that it does not document are internal."""

    complex_columns: ComplexColumns | None = None
    """Where the user's data are complex. This class sees only their real and imaginary parts."""

    flags_outliers = True
    """False for a plain class that has never said where the outliers are."""

    def __init__(self, method: str = DEFAULT_METHOD, *, noise_cov: Any = None, **options: Any) -> None:
        self.spec = find_method(method)
        self.options = resolve(self.spec, options)
        self.given_covariance = None if noise_cov is None else checked_covariance(noise_cov)
        self.layout: Layout | None = None
        self.tracker: Tracker | None = None
        self.samples = 0
        self.warm_up: WarmUp | None = None
        """From when the layout is known until the tracker starts."""
        self.listener: Listener = _ignore
        self.warm_start_seconds = 0.0
        self.shared_fits: SharedFits | None = None
        self._settled: tuple[int, Tracker] | None = None

    def __getstate__(self) -> bytes:
        """As one piece, so that no pickler maps the arrays read-only or splits those that are shared."""
        return pickle.dumps(vars(self))

    def __setstate__(self, state: bytes | dict[str, Any]) -> None:
        """Compiled code writes into the arrays, so they must be this object's own, and no views of a pickle."""
        vars(self).update(copy.deepcopy(pickle.loads(state) if isinstance(state, bytes) else state))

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
        if self.complex_columns is not None:
            layout = replace(layout, complex_parts=tuple(self.complex_columns.complex_regressors(layout).tolist()))
        if self.given_covariance is not None and (size := len(self.given_covariance)) != n_outputs:
            raise InputError(f"the noise covariance is {size} x {size}, but there are {n_outputs} outputs.")
        if self.options.starts_cold:
            self._check_cold_start()
            self.layout = layout
            self.tracker = self._start_cold(layout)
            return layout
        warmup = self.options.warmup or max(500, 5 * layout.size + layout.reach)
        if warmup < (least := self._least_rows(layout) + layout.reach):
            raise InputError(
                f"--warmup {warmup} is too short for {layout.size} regressors: it needs at least {least} rows, "
                f"and {5 * layout.size + layout.reach} or more to resist outliers."
            )
        limits.require("--warmup x (regressors + outputs)", warmup * (layout.size + n_outputs), limits.CELLS)
        self.layout, self.options, self.warm_up = layout, replace(self.options, warmup=warmup), WarmUp(layout, warmup)
        return layout

    def _least_rows(self, layout: Layout) -> int:
        """A prior, or a ridge of the user's, determines a fit of any number of rows."""
        has_prior = parse_prior(self.options.prior).kind != "none"
        return 1 if has_prior or self.options.has_given_ridge else layout.size

    def _check_cold_start(self) -> None:
        if self.spec.robust and self.given_covariance is None:
            raise InputError(
                f"{self.method} with --warmup 0 needs the noise covariance, to judge the first rows by: "
                "there is no warm-up to estimate it from. Give --noise-cov, or a --warmup of some rows."
            )

    def _start_cold(self, layout: Layout) -> "Tracker":
        from .stream.cold_start import cold_filter  # loads Numba
        from .stream.supervisor import Supervisor
        from .stream.tracker import Tracker

        with one_thread():
            model = cold_filter(self.spec, self.options, layout, self.given_covariance)
        supervisor = Supervisor(model, 0, noise_given=True)
        supervisor.begin_cold()
        return Tracker(supervisor)

    def update(self, x: Any, y: Any, *, learn: bool = True) -> Step:
        """Take one sample, x (inputs,) and y (outputs,), or a block, x (n, inputs) and y (n, outputs).

        NaN and infinity mark missing values. With `learn=False` rows are predicted and flagged only.
        How the rows are split between calls changes no bit of any result.
        """
        if (
            learn
            and self.complex_columns is None
            and (tracker := self.tracker) is not None
            and _is_sample(x, tracker.model.layout.n_inputs)
            and _is_sample(y, tracker.model.layout.n_outputs)
        ):
            step = Step(*tracker.step(x, y))
            self._catch_up(tracker)
            return step
        return self._update_any(x, y, learn)

    def _update_any(self, x: Any, y: Any, learn: bool) -> Step:
        """`update` for all but a single sample of float64."""
        x, y = as_real(x, "x"), as_real(y, "y")
        shape = y.shape
        x, y = paired(x, y) if max(x.ndim, y.ndim) > 1 else (x.reshape(1, -1), y.reshape(1, -1))
        step = self.process(x, y, learn)
        return Step(step.prediction.reshape(shape), step.outliers.reshape(shape))

    def process(self, x: Array, y: Array, learn: bool = True, observe: "Observer | None" = None) -> Step:
        """`update` for 2-D float64 blocks. `observe` is shown the estimate after each row past the warm-up."""
        layout = self.bind(x.shape[1], y.shape[1])
        step, done = Step(np.empty(y.shape), np.empty(y.shape)), 0
        x, y = np.ascontiguousarray(x, dtype=float), np.ascontiguousarray(y, dtype=float)
        if not learn and self.tracker is None:
            self.freeze()
        while (warm_up := self.warm_up) is not None and done < len(x):
            rows = slice(done, min(len(x), done + warm_up.next_attempt - self.samples))
            warm_up.add(np.hstack([x[rows], y[rows]]))
            self.samples, done = self.samples + rows.stop - done, rows.stop
            if self.samples == warm_up.next_attempt and warm_up.is_ready(self.spec.robust, self._least_rows(layout)):
                self.tracker, self.warm_up = self._fit(final=False), None
                self.options = self.tracker.model.options
        step.prediction[:done], step.outliers[:done] = np.nan, 0.0
        if self.tracker is not None and done < len(x):
            self.tracker.advance(x[done:], y[done:], step.prediction[done:], step.outliers[done:], observe, learn)
            self._catch_up(self.tracker)
        return step

    def _catch_up(self, tracker: "Tracker") -> None:
        self.samples, self._settled = tracker.supervisor.sample, None
        while tracker.supervisor.events:
            self.listener(tracker.supervisor.events.pop(0))

    def interrupt(self) -> None:
        """The next row is no neighbour of the last. So that no later fit pairs them, the last rows are forgotten."""
        assert self.layout is not None
        self._settled, reach = None, self.layout.reach
        if self.warm_up is not None:
            self.warm_up.rows[-reach:] = np.nan
        if self.tracker is not None:
            self.tracker.supervisor.history.forget(reach)
            lags = self.tracker.model.lags
            lags.inputs[:], lags.outputs[:], lags.readings[:], lags.variances[:] = np.nan, np.nan, np.nan, 0.0

    def freeze(self) -> None:
        """Fit the rows that are waiting, as if the data ended here, and go on from that."""
        self.tracker, self.warm_up = self.settled(), None

    def ends_warm_up(self, rows: int) -> bool:
        """Whether so many more rows may set off the batch fit of the warm-up, which is slow for a large model."""
        return self.warm_up is not None and self.samples + rows >= self.warm_up.next_attempt

    @property
    def judged_rows(self) -> int:
        """Rows before this one will not have their outliers revised by a `WarmedUp` event."""
        return self.samples if self.warm_up is None else self.warm_up.first_row

    @property
    def seconds_per_sample(self) -> float | None:
        return self.tracker.seconds / self.tracker.timed_rows if self.tracker and self.tracker.timed_rows else None

    def conclude(self) -> None:
        """Tell the listener how things stand, now that the data have ended."""
        tracker = self.settled()
        self.listener(Changed(len(self.changes)))
        if novelty := tracker.supervisor.agenda.novelty:
            self.listener(Unlearnt(novelty.since))
        if self.tracker is None:
            self.listener(EndedInWarmUp(self.samples))

    def audit(self) -> None:
        """Tell the listener of any reason to doubt the estimate. This costs a batch fit of the latest rows."""
        from .batch.audit import audit, late_deviation
        from .stream.coefficients import undetermined

        # A refit is charged to the agenda. This one must not delay the reviews of a run that is saved and resumed.
        supervisor = copy.copy(self.settled().supervisor)
        supervisor.agenda = replace(supervisor.agenda)
        model = supervisor.model
        with one_thread(), np.errstate(all="ignore"):
            if (dependent := undetermined(model).any(axis=1)).any():
                self.listener(Dependent(np.flatnonzero(dependent).tolist()))
            if (radius := self.dynamics().radius) > _GROWTH:
                self.listener(Unstable(radius))
            if self.spec.robust and (fitted := supervisor.fit_steady_rows()):
                # The running level alone would count a recent burst of outliers.
                level = np.minimum(model.current_noise.deviation, late_deviation(fitted.window, model.system))
                self.listener(NoiseGrew(level / model.noise.deviation))
                free = ~model.unknown & (parse_prior(self.options.prior).kind == "none")
                for doubt in audit(
                    model.layout, fitted.window, model.system, free, 1 - float(model.forgetting_rates.max())
                ):
                    self.listener(doubt)

    def _fit(self, final: bool) -> "Tracker":
        """A tracker that starts from the warm-up's rows. If they are `final`, fewer will do."""
        from ..compiler.jit import stopwatch  # loads Numba, which a refused request should not wait for
        from .batch.fit import fit_window
        from .batch.ridge import with_ridge
        from .batch.screening import SharedFits, screen_window
        from .stream.filter import Filter
        from .stream.supervisor import Supervisor
        from .stream.tracker import Tracker

        layout, warm_up = self.layout, self.warm_up
        if layout is None or warm_up is None or not self.samples:
            raise TooFewRowsError("there are no rows to learn from.")
        x, y = warm_up.split()
        usable = layout.usable_rows(x, y)
        if (count := int(usable.sum())) < self._least_rows(layout):
            raise TooFewRowsError(
                f"too few rows: {count} usable of {self.samples}, for {layout.size} regressors. Supply more rows, "
                "choose fewer inputs or lags, or use a prior (--method or-ho-rls-gist --prior l1)."
            )
        if (huge := (np.abs(x) > _HUGE) & np.isfinite(x)).any():
            raise DivergenceError(warm_up.first_row + int(np.argmax(huge.any(axis=1))))
        shared, robust = self.shared_fits or SharedFits(), self.spec.robust
        with one_thread(), np.errstate(all="ignore"):
            try:
                with stopwatch(functools.partial(setattr, self, "warm_start_seconds")):
                    search = self.options.precondition is not False  # the paper starts from a convex problem
                    window = shared.once(
                        (layout, robust, search, x, y), lambda: fit_window(layout, x, y, robust, search=search)
                    )
                    window = with_ridge(window, layout, self.spec, self.options)
                    noise = window.noise
                    if self.given_covariance is not None:
                        noise = noise.with_covariance(self.given_covariance)
                    screened = screen_window(self.spec, self.options, window, noise, shared)
                model = Filter.start(self.spec, self.options, layout, window, noise, screened)
            except np.linalg.LinAlgError:
                model = None
            if model is None or not np.isfinite(model.update.system).all():
                sizes = np.nan_to_num(np.abs(warm_up.rows), posinf=0.0).max(axis=1)
                raise DivergenceError(warm_up.first_row + int(sizes.argmax()))
        everything = np.ones(layout.n_outputs, dtype=bool)
        model.remember(x, window, everything, self.samples)
        needed = min(count, (1 if final else 2) * max(window.geometry.rank, 1))
        unknown = (window.observed.sum(axis=0) < needed) & robust
        outliers = window.stray * ~unknown
        outliers[window.usable] = screened.outliers * ~unknown
        with one_thread(), np.errstate(all="ignore"):
            fitted = (layout.design(x, window.repaired) - window.centre) @ model.system + window.output_centre
        self.listener(WarmedUp(warm_up.first_row, outliers, np.where(np.isfinite(fitted) & ~unknown, fitted, np.nan)))
        supervisor = Supervisor(model, self.samples, self.given_covariance is not None)
        supervisor.begin(warm_up.rows, unknown)
        return Tracker(supervisor)

    def settled(self) -> "Tracker":
        """The filter as it would be if the data ended here. The stream itself is not disturbed."""
        novelty = self.tracker.supervisor.agenda.novelty if self.tracker else None
        if self.tracker is not None and novelty is None:
            return self.tracker
        if self._settled is None or self._settled[0] != self.samples:
            if self.tracker is None or novelty is None:
                tracker = self._fit(final=True)
            else:
                tracker = copy.deepcopy(self.tracker)
                with one_thread(), np.errstate(all="ignore"):
                    tracker.supervisor.fit_novelty(novelty)
            self._settled = (self.samples, tracker)
        return self._settled[1]

    def estimate(self) -> "Estimate":
        from .stream.coefficients import estimate

        with one_thread():
            return estimate(self.settled().model)

    def errors(self) -> "Estimate | None":
        from .stream.coefficients import standard_errors

        with one_thread():
            return standard_errors(self.settled().model)

    def zero_regressors(self) -> Mask:
        """(P,): the regressors that have been 0 in every row that was learnt."""
        model = self.settled().model
        return model.geometry.zero & (model.centres.regressors == 0) & ~model.system.any(axis=1)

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
        return [] if self.tracker is None else list(self.tracker.supervisor.alarms.changes)

    @property
    def memory(self) -> list[float | None]:
        """For each output, the rows that its estimate now rests on. None is all of them."""
        return self.column_memories()

    def column_memories(self) -> list[float | None]:
        """The same for each real column, of which a complex output has two."""
        return [1 / rate if rate else None for rate in self.settled().model.forgetting_rates.tolist()]

    def dynamics(self) -> Dynamics:
        """The estimate as a difference equation, which later rows do not change."""
        estimate = self.estimate()
        return Dynamics(self.settled().model.layout, estimate.system, estimate.intercept)

    @property
    def parameters(self) -> dict[str, Any]:
        """Every option in effect."""
        fitted = self.tracker or (self._settled[1] if self._settled else None)
        return (fitted.model.options if fitted else self.options).as_given()

    def predict(self, x: Any, y: Any = None) -> Array:
        """F x plus the intercept, for one sample or a block, without learning.

        With lags the rows must be consecutive, the first ones come back as NaN, and `y_lags` needs `y`.
        """
        tracker = self.settled()
        layout = tracker.model.layout
        if _is_sample(x, layout.n_inputs) and (quick := tracker.predict(x[None])) is not None:
            return quick[0]
        x = as_real(x, "x")
        single = x.ndim < 2 and x.size == layout.n_inputs
        rows = x.reshape(1, -1) if single else x.reshape(-1, 1) if x.ndim < 2 else x
        if rows.ndim != 2 or rows.shape[1] != layout.n_inputs:
            raise InputError(f"x must have {layout.n_inputs} inputs a row, but its shape is {x.shape}.")
        if (quick := tracker.predict(rows)) is not None:
            return quick[0] if single else quick
        outputs: Array = np.zeros((len(rows), layout.n_outputs))
        if layout.y_lags:
            if y is None or np.size(y) != outputs.size:
                raise InputError(f"a model with y_lags needs y, of shape {outputs.shape}, to predict.")
            outputs = as_real(y, "y").reshape(outputs.shape)
        prediction = self.dynamics().one_step(rows, outputs)
        return prediction[0] if single else prediction
