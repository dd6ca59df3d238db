"""This module holds `Estimator`, the main public class.

It adds data frames, complex data, the automatic choice of options, and files to the streaming estimator of
`estimators/estimator.py`, from which it inherits `update`.
"""

import os
from pathlib import Path
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from .arrays import Array, as_real
from .errors import InputError
from .estimators.complex_arrays import as_numbers, checked_parts, column_kinds, holds_complex, real_covariance
from .estimators.complex_columns import ComplexColumns
from .estimators.complex_model import ComplexModel, bind_complex
from .estimators.estimator import Core, Step, paired
from .estimators.methods import DEFAULT_METHOD
from .estimators.options import resolve
from .files.outputs.export import write_model
from .files.source import Block, Columns, Origin
from .files.state.translation import load_state, save_state
from .findings import Finding, warn_in_python
from .frame_pairs import Dates, NamedColumns, at_dates, can_pair, dates_differ, pairing_finding

_MIN_SERIES_LENGTH = 30
"""`update` takes 1-D x and y as one sample of many columns. If both have the same length, of at least this, it warns
that they are more likely two time series."""


def _warn_of_two_series(x: Any, y: Any) -> None:
    """Warn if `x` and `y` will be taken as one wide sample, though they look like two series of one column each."""
    inputs = as_numbers(x, "x")
    outputs = as_numbers(y, "y")
    if inputs.ndim == 1 and inputs.shape == outputs.shape and len(inputs) >= _MIN_SERIES_LENGTH:
        message = (
            f"x and y have one axis, so they are taken as one sample with {len(inputs)} inputs and as many outputs. "
            "If they are two series, give each a column: update(x.reshape(-1, 1), y.reshape(-1, 1))."
        )
        warn_in_python(Finding("series_as_one_sample", message))


def _numbered_columns(n_inputs: int, n_outputs: int) -> Columns:
    """Return the names x1, x2, ... and y1, y2, ..., for data whose columns have none."""
    inputs = [f"x{number}" for number in range(1, n_inputs + 1)]
    outputs = [f"y{number}" for number in range(1, n_outputs + 1)]
    return Columns(inputs, outputs)


def _needs_pairing(x_dates: Dates, y_dates: Dates) -> bool:
    """Return whether the rows of x and y have different dates, by which they can be paired.

    If the dates differ at all, a warning says whether the rows are paired by date or by position.
    """
    if not dates_differ(x_dates, y_dates):
        return False
    is_paired = can_pair(x_dates, y_dates) and bool(np.isin(y_dates, x_dates).any())
    warn_in_python(pairing_finding(is_paired))
    return is_paired


class Estimator(Core):
    """An outlier-robust adaptive filter, which learns `y = F x + outliers + noise` one sample at a time.

    Give it rows with `update`. It collects the first rows, the *warm-up*, and fits them all at once by robust
    regression. After that it predicts each row, detects the row's outliers, and updates F recursively.

    The parameters are the options of `orhorls run`, with underscores. Two differ: `--lambda` is `outlier_weight`, and
    `--literal` is `precondition=False`. An option that is None takes its default. An option that the method cannot
    honour is refused. Below, "the paper" is Slavakis and Banerjee's on outlier-robust hierarchical-optimisation
    recursive least squares (OR-HO-RLS).

    Parameters
    ----------
    method : str, default "or-rls-auto"
        The algorithm. `orhorls methods` lists them too.

        - "or-rls-auto" learns a mixture model of the noise and the outliers, and has no threshold to set.
        - "or-rls-auto-ar" also models noise that is correlated in time. It is for a system that does not drift.
        - "rls" is plain recursive least squares (RLS), for clean data.
        - "or-rls-admm" and "or-rls-cd-l1" run RLS after subtracting outliers estimated with an l1 penalty.
        - "or-rls-mcp" and "or-rls-cd-mcp" use the minimax concave penalty (MCP), which has less bias.
        - "or-ho-rls-fmhsdm", "or-ho-rls-admm" (both l1) and "or-ho-rls-gist" (MCP) are the paper's Algorithm 1,
          which can take a `prior`.
    noise_cov : array_like of shape (outputs, outputs), optional
        The covariance of the noise without the outliers, which must be positive definite. By default it is estimated
        from the warm-up. The two "auto" methods take it only as their first guess. For complex outputs, give
        E[n n^H] of circular noise, or a real matrix with a row for each real and each imaginary part.
    auto : bool, default False
        If True, the first block given to `update` chooses whichever of `intercept`, `x_lags`, `y_lags`, `delay` and
        `forgetting` were left out.
    intercept : bool, default False
        Add a constant to each output. Most real logs need one.
    x_lags : int, default 0
        Also use the inputs of this many earlier rows, as the taps of an FIR filter do.
    y_lags : int, default 0
        Also use the outputs of this many earlier rows, cleaned of their outliers. That makes an ARX model.
    delay : int, default 0
        The number of rows that pass before an input has any effect on the outputs.
    forgetting : float or "auto", default 1
        The forgetting factor, above 0 and at most 1, for a system that drifts. The estimate rests on about
        1 / (1 - forgetting) rows, so 0.995 remembers 200. With "auto", which needs "or-rls-auto", each output learns
        how much to forget.
    warmup : int, optional
        The number of first rows that are fitted all at once. The default is 500, or 5 for each regressor plus the
        longest lag if that is more. The warm-up goes on for longer while too few of its rows are usable.
        0 starts from a system of zeros, and needs a number for `ridge`, and `noise_cov` unless the method is "rls".
    ridge : float or "auto", optional
        The weight of a penalty on the squared coefficients, which steadies the fit of narrow-band inputs. A number
        is the textbook's DELTA in P_0 = I / DELTA, and fades with forgetting. "auto" is chosen from the data, and
        does not fade. The default is "auto", but 0 for "rls", with `precondition=False`, or with a `prior`.
    prune : bool, default False
        Report as 0 the coefficients that are within 4 standard errors of it, and refit the others. It cannot be
        combined with a `prior`.
    detect_changes : bool, optional
        Watch for runs of large residuals, restart after a change of system, and stop learning from a faulty sensor.
        It is on by default for the two "auto" methods. "rls" cannot honour it.

    Other Parameters
    ----------------
    threshold : float, optional
        For the l1 and MCP methods: outliers begin at this many noise standard deviations. The default is 1.5 for l1
        and 4 for MCP.
    outlier_weight : float, optional
        For the l1 and MCP methods: the penalty's weight lambda in the paper's own units, instead of `threshold`.
    mcp_theta : float, default 3
        For the MCP methods: an outlier is removed whole once it is this many thresholds large.
    max_iter : int, default 100
        For the l1 and MCP methods: the most iterations of the solver that estimates one sample's outliers.
    tol : float, default 1e-6
        For the l1 and MCP methods: the tolerance of that solver, in noise standard deviations.
    outliers_until : int, optional
        For the l1 and MCP methods: stop looking for outliers at this row, as in the paper's Theorem 1. It cannot be
        combined with `detect_changes`.
    warm_stats : {"keep", "drop"}, default "keep"
        For all but the "auto" methods: keep the warm-up's rows in the fit, or keep only their coefficients, as the
        paper does.
    precondition : bool, default True
        For all but the "auto" methods: False runs the paper's algorithm as printed, with no rescaling of the inputs.
    prior : str, default "none"
        For the "or-ho-rls" methods: which of the equally good systems to prefer. It is "l1" (the most zeros), "l2"
        (the smallest), "nonneg", "box:LO,HI", "ball:RADIUS" or "none". Complex data take no bounds.
    prior_weight : float, optional
        How hard an "l1" or "l2" prior pulls. By default it is set from the noise level.
    alpha : float, default 0.5
        For the "or-ho-rls" methods: the paper's alpha, from 0.5 to 1. At 1 the prior biases the fit.
    epsilon : float, optional
        For the "or-ho-rls" methods: the paper's epsilon, which shortens each step. By default it is scaled to the data.

    Attributes
    ----------
    system : ndarray of shape (outputs, regressors)
        F. Its columns are the inputs, then the inputs' lags, then the outputs' lags.
    intercept : ndarray of shape (outputs,)
        The constant term of each output.
    std_error : ndarray of shape (outputs, regressors), or None
        The standard errors of `system`, or None with a prior.
    conjugate_system : ndarray of shape (outputs, regressors)
        For complex data, G in `y = F x + G conj(x)`. For real data, zeros.
    gain : ndarray of shape (outputs, inputs)
        The steady-state gain from each input to each output.
    conjugate_gain : ndarray of shape (outputs, inputs)
        For complex data, the steady-state gain from each input's conjugate. For real data, zeros.
    poles : complex ndarray, or None
        The model's poles, with the largest first.
    stable : bool
        Whether every pole is inside the unit circle.
    memory : list of float or None
        For each output, the number of rows that its estimate rests on. None means all of them.
    changes : list of int
        The rows, counted from 0, at which the system changed abruptly.
    samples : int
        The number of rows seen so far.
    method : str
        The name of the method.
    parameters : dict
        Every option by name, with the value that is in effect.

    Methods
    -------
    update(x, y, learn=True)
        Predict one sample or a block of rows, detect the outliers, and learn.
    predict(x, y=None)
        Predict without learning.
    validate(x, y)
        Score the model on other rows.
    state_space(), export(path)
        Return or write the model as state-space matrices.
    save(path), Estimator.load(path)
        Write the whole state to a file, and continue from one.

    Raises
    ------
    ValueError
        For bad options or data, and when an estimate is asked for before there are rows enough to fit one.
    RuntimeError
        If the estimate diverges.

    Notes
    -----
    pandas and polars frames are accepted, with nulls as gaps. Their columns are known by the names in the first
    `update`. If `x` and `y` have different dates, each row of `y` is paired with the row of `x` that has its date.

    If `x` or `y` has a complex type in the first `update`, the estimator learns the widely linear model
    `y = F x + G conj(x)`, and its results are complex.

    An estimator can be pickled. Several threads may call `predict` at once, but none may do so during an `update`.
    Members that are not listed above are for use inside the package.

    Examples
    --------
    >>> from orhorls_cli import Estimator, simulate
    >>> data = simulate("dense-20db", seed=1)
    >>> estimator = Estimator("or-rls-auto")
    >>> step = estimator.update(data.x, data.y)
    >>> bool(abs(estimator.system - data.system).max() < 0.01)
    True

    This learns the first-order plant y_n = 0.5 y_(n-1) + x_n, although one reading in twenty is an outlier:

    >>> import numpy as np
    >>> random = np.random.default_rng(0)
    >>> x = random.normal(size=(2000, 1))
    >>> y = np.convolve(x[:, 0], 0.5 ** np.arange(50))[:2000] + random.normal(scale=0.01, size=2000)
    >>> y[::20] += 30
    >>> plant = Estimator(y_lags=1)
    >>> step = plant.update(x, y)
    >>> plant.system.round(2).tolist()
    [[1.0, 0.5]]
    >>> plant.gain.round(1).tolist(), plant.poles.real.round(2).tolist(), plant.stable
    ([[2.0]], [0.5], True)
    """

    columns: Columns | None = None
    """The names of the inputs and outputs, if the command or a state file gave any."""
    origin: Origin | None = None
    """Where the command found the inputs and outputs in its data file, so that a resumed run can find them again."""

    def __init__(
        self, method: str = DEFAULT_METHOD, *, noise_cov: Any = None, auto: bool = False, **options: Any
    ) -> None:
        super().__init__(method, noise_cov=real_covariance(noise_cov), **options)
        self._fixed_options: dict[str, Any] | None = None
        """The options that the user gave, while `auto=True` has yet to choose the others. Otherwise it is None."""
        if auto:
            self._fixed_options = {name: value for name, value in options.items() if value is not None}
        self._x_names = NamedColumns("x")
        self._y_names = NamedColumns("y")

    # Taking rows

    def _aligned_frames(self, x: Any, y: Any) -> tuple[Any, Any]:
        """Return `x` and `y` with any named columns in the order of the first update, and with x at the dates of y.

        If the two have different dates, a warning says whether the rows could be paired by date. Plain arrays have
        neither names nor dates, so their columns and rows stay in their order.
        """
        is_first = self.layout is None
        x, x_dates = self._x_names.arranged(x, is_first=is_first)
        y, y_dates = self._y_names.arranged(y, is_first=is_first)
        if x_dates is not None and y_dates is not None and _needs_pairing(x_dates, y_dates):
            x = at_dates(as_numbers(x, "x"), x_dates, y_dates)
        return x, y

    def _update_any(self, x: Any, y: Any, learn: bool) -> Step:
        """Do what `update` does, for frames and complex data too. The first call settles whether data are complex."""
        x, y = self._aligned_frames(x, y)
        is_first = self.layout is None
        if is_first:
            _warn_of_two_series(x, y)
        begins_complex = is_first and (holds_complex(x) or holds_complex(y))
        if self.complex_columns is None and not begins_complex:
            return super()._update_any(x, y, learn)
        return self._update_complex(x, y, learn)

    def _update_complex(self, x: Any, y: Any, learn: bool) -> Step:
        """Do what `update` does for complex data: learn from their real and imaginary parts, and join the results."""
        inputs = as_numbers(x, "x")
        outputs = as_numbers(y, "y")
        result_shape = outputs.shape
        if max(inputs.ndim, outputs.ndim) > 1:
            inputs, outputs = paired(inputs, outputs)
        else:
            inputs = inputs.reshape(1, -1)
            outputs = outputs.reshape(1, -1)

        columns = self.complex_columns
        if columns is None:
            columns = ComplexColumns.of(column_kinds(x, inputs), column_kinds(y, outputs))
        if columns is None:  # The array of complex type has no columns.
            raise InputError("there must be at least one input and one output.")
        x_parts = checked_parts(inputs, columns.inputs, "x")
        y_parts = checked_parts(outputs, columns.outputs, "y")
        if self.complex_columns is None:
            self._choose_options(x_parts, y_parts)
            bind_complex(self, columns)

        step = self.process(x_parts, y_parts, learn)
        prediction = columns.outputs.join(step.prediction)
        outliers = columns.outputs.join(step.outliers)
        return Step(prediction.reshape(result_shape), outliers.reshape(result_shape))

    def process(self, x: Array, y: Array, learn: bool = True, observe: Any = None) -> Step:
        """Process real blocks as the base class does, after letting `auto=True` choose options from the first one.

        `x` is (rows, inputs) and `y` is (rows, outputs). The result holds each row's prediction and outliers.
        """
        self._choose_options(x, y)
        return super().process(x, y, learn, observe)

    def _choose_options(self, x: Array, y: Array) -> None:
        """If `auto=True` has yet to choose the options that the user left out, choose them from the first rows.

        `x` (rows, inputs) and `y` (rows, outputs) are real-valued, and only their first `HEAD_ROWS` rows are used.
        """
        if self._fixed_options is None:
            return
        # Imported late to keep the start-up quick: only `auto=True` needs the search for a model.
        from .estimators.choice.options import HEAD_ROWS, choose_options

        has_more_rows = len(x) > HEAD_ROWS
        choice = choose_options(x[:HEAD_ROWS], y[:HEAD_ROWS], self.method, self._fixed_options, has_more_rows)
        self.options = resolve(self.spec, self._fixed_options | choice.options)
        self._fixed_options = None

    # Predicting

    def predict(self, x: Any, y: Any = None) -> NDArray[Any]:
        """Return F x plus the intercept, for one sample or a block, without learning.

        Parameters
        ----------
        x : array_like or data frame, shape (inputs,) or (rows, inputs)
            The inputs. If the model has lags or a delay, the rows must be consecutive.
        y : array_like or data frame, shape (rows, outputs), optional
            The measured outputs of the same rows. Only a model with `y_lags` needs them, to fill its lags. If both
            are frames with dates, each row of `x` gets the row of `y` that has its date.

        Returns
        -------
        ndarray of shape (outputs,) or (rows, outputs)
            The predictions. A row is NaN if one of its regressors is missing. Lagged values come only from the rows
            of this call, so with lags the first rows are NaN.

        Examples
        --------
        >>> estimator = Estimator("rls")
        >>> step = estimator.update([[1, 0], [0, 1], [1, 1]], [[2], [3], [5]])
        >>> estimator.predict([10, 1]).round(3).tolist()
        [23.0]
        """
        if type(x) is not np.ndarray or y is not None:
            x, x_dates = self._x_names.arranged(x)
            y, y_dates = self._y_names.arranged(y)
            uses_y = self.options.y_lags > 0
            if uses_y and x_dates is not None and y_dates is not None and _needs_pairing(x_dates, y_dates):
                y = at_dates(as_numbers(y, "y"), y_dates, x_dates)
        if self.complex_columns is None:
            return Core.predict(self, x, y)
        return self._predict_complex(x, y, self.complex_columns)

    def _predict_complex(self, x: Any, y: Any, columns: ComplexColumns) -> NDArray[Any]:
        """Do what `predict` does for complex data: predict from their real and imaginary parts, and join the result."""
        inputs = as_numbers(x, "x")
        is_single = inputs.ndim < 2 and inputs.size == columns.inputs.n_columns
        if is_single:
            inputs = inputs.reshape(1, -1)
        elif inputs.ndim < 2:
            inputs = inputs.reshape(-1, 1)
        x_parts = checked_parts(inputs, columns.inputs, "x")

        y_parts = None
        if self.options.y_lags:
            shape = (len(inputs), columns.outputs.n_columns)
            if y is None or np.size(y) != shape[0] * shape[1]:
                raise InputError(f"a model with y_lags needs y, of shape {shape}, to predict.")
            y_parts = checked_parts(as_numbers(y, "y").reshape(shape), columns.outputs, "y")
        prediction = columns.outputs.join(Core.predict(self, x_parts, y_parts))
        return prediction[0] if is_single else prediction

    # Reading the estimate

    def _complex_model(self) -> ComplexModel | None:
        """Return the present estimate in terms of the user's complex columns, or None if the data are real."""
        return None if self.complex_columns is None else ComplexModel(self, self.complex_columns)

    @property
    def system(self) -> NDArray[Any]:
        """The coefficients F, of shape (outputs, regressors), without the intercept.

        The columns are the inputs, then the inputs of each earlier row, then the outputs of each earlier row.
        In the warm-up, while the first rows are still being collected, F is a batch fit of the rows so far. An output
        that has had too few values has a row of NaN.
        """
        model = self._complex_model()
        return super().system if model is None else model.system.direct

    @property
    def conjugate_system(self) -> NDArray[Any]:
        """The coefficients G of `y = F x + G conj(x)`, of shape (outputs, regressors). A real regressor has zeros."""
        model = self._complex_model()
        return np.zeros_like(self.system) if model is None else model.system.conjugate

    @property
    def intercept(self) -> NDArray[Any]:
        """The constant term of each output, of shape (outputs,). It is all zeros without the `intercept` option."""
        model = self._complex_model()
        return super().intercept if model is None else model.intercept

    @property
    def std_error(self) -> NDArray[Any] | None:
        """The standard errors of `system`, of shape (outputs, regressors), or None if there is a prior.

        An entry is NaN where the data do not determine the coefficient. For complex data, an entry's real part is the
        standard error of the coefficient's real part, and likewise the imaginary. They hold for `conjugate_system` too.
        A prior is the `prior` option: a penalty or a constraint on the coefficients.
        """
        model = self._complex_model()
        if model is None:
            return super().std_error
        errors = model.standard_errors()
        if errors is None:
            return None
        of_system, _ = errors
        return of_system

    @property
    def gain(self) -> NDArray[Any]:
        """The steady-state gains, of shape (outputs, inputs): how far each output settles for a unit step of an input.

        They are NaN if the model has a pole at 1, as an integrator does.
        """
        model = self._complex_model()
        return self.dynamics().gain if model is None else model.gain.direct

    @property
    def conjugate_gain(self) -> NDArray[Any]:
        """The steady-state gains from the inputs' conjugates, of shape (outputs, inputs). A real input has zeros."""
        model = self._complex_model()
        return np.zeros_like(self.gain) if model is None else model.gain.conjugate

    @property
    def memory(self) -> list[float | None]:
        """For each output, the number of rows that its estimate rests on: 1 / (1 - forgetting factor).

        None means that the output forgets nothing. With `forgetting="auto"`, the numbers change as rows arrive.
        """
        model = self._complex_model()
        return super().memory if model is None else model.memory

    @property
    def poles(self) -> Any:
        """The model's discrete-time poles, as a complex array with the largest modulus first.

        The array is empty without `y_lags`. It is None if an output has no fit yet, or if there are over 1,000 poles.
        For complex data these are the poles of the real model of their real and imaginary parts, so each comes with its
        conjugate.
        """
        return self.dynamics().poles

    @property
    def stable(self) -> bool:
        """Whether every pole is inside the unit circle. It is False if `poles` is None."""
        return self.dynamics().spectral_radius < 1

    def state_space(self) -> dict[str, Array]:
        """Return the model as discrete-time state-space matrices in observer form, as `--export` writes them.

        With the state s, the model is::

            s[n + 1] = A s[n] + B (x[n] - input_offset)
            y[n]     = C s[n] + D (x[n] - input_offset) + output_offset

        Returns
        -------
        dict of ndarray
            "A" (states, states), "B" (states, inputs), "C" (outputs, states), "D" (outputs, inputs), "input_offset"
            (inputs,) and "output_offset" (outputs,). The offsets are a steady state of the model, at which s is 0.
            A complex column counts as two: its real part, then its imaginary part.

        Examples
        --------
        >>> estimator = Estimator("rls")
        >>> step = estimator.update([[1, 0], [0, 1], [1, 1]], [[2], [3], [5]])
        >>> estimator.state_space()["D"].round(3).tolist()
        [[2.0, 3.0]]
        """
        dynamics = self.dynamics()
        centres = self.settled().model.centres
        return dynamics.state_space(centres.regressors, centres.outputs)

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write the arrays of `state_space`, and the names of the inputs and outputs, as `--export` does.

        Parameters
        ----------
        path : str or path-like
            The file to write. Its suffix chooses the format: .mat, .npz or .json.
        """
        layout = self.settled().model.layout
        complex_columns = self.complex_columns
        if complex_columns is None:
            names = self.columns or _numbered_columns(layout.n_inputs, layout.n_outputs)
        else:
            inputs = complex_columns.inputs
            outputs = complex_columns.outputs
            whole_names = self.columns or _numbered_columns(inputs.n_columns, outputs.n_columns)
            names = Columns(inputs.part_names(whole_names.inputs), outputs.part_names(whole_names.outputs))
        write_model(Path(path), self.state_space(), names)

    def validate(self, x: Any, y: Any) -> dict[str, Any]:
        """Score the model on other consecutive rows, without learning from them, as `--validate` does.

        Parameters
        ----------
        x : array_like or data frame, shape (rows, inputs)
            The inputs.
        y : array_like or data frame, shape (rows, outputs)
            The measured outputs. Their gaps and outliers are left out of the scores.

        Returns
        -------
        dict
            "free_run_fit" and "one_step_fit" are lists with a percentage for each output,
            100 (1 - |y - prediction| / |y - mean y|). The first scores a simulation from the inputs alone, and the
            second scores predictions from the measured lags. "rows" is the number of rows after those that fill the
            lags, and "entries" lists how many values of each output were scored.

        Examples
        --------
        >>> from orhorls_cli import simulate
        >>> data = simulate("dense-20db", seed=1, n_inputs=3, n_outputs=2)
        >>> estimator = Estimator()
        >>> step = estimator.update(data.x[:4000], data.y[:4000])
        >>> scores = estimator.validate(data.x[4000:], data.y[4000:])
        >>> scores["rows"], min(scores["free_run_fit"]) > 80
        (1500, True)
        """
        from .pipeline.run.validation import Validation  # Imported late to keep the start-up quick.

        model = self.dynamics()
        x, y = self._aligned_frames(x, y)
        columns = self.complex_columns
        if columns is None:
            x, y = paired(as_real(x, "x"), as_real(y, "y"))
        else:
            inputs, outputs = paired(as_numbers(x, "x"), as_numbers(y, "y"))
            x = checked_parts(inputs, columns.inputs, "x")
            y = checked_parts(outputs, columns.outputs, "y")
        self.bind(x.shape[1], y.shape[1])  # The numbers of columns are fixed already, so this only checks them.

        validation = Validation(model.layout, model.layout.max_lag)
        validation.models.append(model)
        validation.feed(Block(x, y))
        validation.finish()
        return validation.summary(columns=columns)

    # Saving and loading

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the state file, from which `load` and `--load-state` continue bit for bit on the same machine.

        The file is HDF5, with a checksum and no pickle. It holds some of the latest raw rows, so treat it as you
        treat the data.

        Parameters
        ----------
        path : str or path-like
            The file to write. An existing file is replaced.
        """
        if self._fixed_options is not None:  # With `auto=True`, this is None only once the options have been chosen.
            raise InputError("auto=True has chosen nothing yet, so there is nothing to save. Call update first.")
        save_state(Path(path), self, self.columns, self.origin)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Return an estimator that continues from a state file, with the method and the options that were saved.

        Parameters
        ----------
        path : str or path-like
            A file that `save` or `--save-state` wrote, in this release or an earlier one.

        Raises
        ------
        ValueError
            If the file is absent, is damaged, is no state file, or has a later format than this release knows.

        Examples
        --------
        >>> import tempfile
        >>> estimator = Estimator("rls")
        >>> step = estimator.update([[1, 0], [0, 1], [1, 1]], [[2], [3], [5]])
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     estimator.save(f"{folder}/state.h5")
        ...     resumed = Estimator.load(f"{folder}/state.h5")
        >>> resumed.method, resumed.samples
        ('rls', 3)
        """
        estimator, columns, origin = load_state(Path(path), cls)
        estimator.columns = columns
        estimator.origin = origin
        if columns is not None:
            estimator._x_names.names = columns.inputs
            estimator._y_names.names = columns.outputs
        return estimator
