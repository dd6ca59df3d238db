"""The public estimator: the streaming core, and its state file."""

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
from .frame_pairs import NamedColumns, at_dates, can_pair, dates_differ, pairing_finding

_LEAST_SERIES = 30
"""x and y of one axis and the same length are more likely two series than one sample, from this length on."""


def _warn_of_two_series(x: Any, y: Any) -> None:
    inputs = as_numbers(x, "x")
    outputs = as_numbers(y, "y")
    if inputs.ndim == 1 and inputs.shape == outputs.shape and len(inputs) >= _LEAST_SERIES:
        message = (
            f"x and y have one axis, so they are taken as one sample with {len(inputs)} inputs and as many outputs. "
            "If they are two series, give each a column: update(x.reshape(-1, 1), y.reshape(-1, 1))."
        )
        warn_in_python(Finding("series_as_one_sample", message))


class Estimator(Core):
    """Learns `y = F x + outliers + noise`, one sample at a time.

    `method` is one of those that `orhorls methods` lists. `noise_cov` (outputs, outputs) is estimated from
    the warm-up if it is not given. The other keywords are the flags of `orhorls run`, with underscores;
    `--lambda` is `outlier_weight`. Bad input raises `ValueError`, and divergence `RuntimeError`.

    The public members are `update`, `predict`, `system`, `intercept`, `std_error`, `changes`, `method`,
    `parameters`, `samples`, `memory`, `gain`, `poles`, `stable`, `state_space`, `export`, `validate`, `save`
    and `load`. With `auto=True`, the first block given to `update` chooses the options that were left out.

    Frames are paired by their dates, and their columns are known by the names in the first `update`.

    If `x` or `y` has a complex type in the first `update`, it learns `y = F x + G conj(x)`, and its results are
    complex. F is `system` and G is `conjugate_system`, with `conjugate_gain` beside `gain`.

    >>> from orhorls_cli import Estimator, simulate
    >>> data = simulate("dense-20db", seed=1)
    >>> estimator = Estimator("or-rls-auto")
    >>> step = estimator.update(data.x, data.y)
    >>> bool(abs(estimator.system - data.system).max() < 0.01)
    True
    """

    columns: Columns | None = None
    """The names of the inputs and outputs, where the data had any."""
    origin: Origin | None = None
    """Where the command found them."""

    def __init__(
        self, method: str = DEFAULT_METHOD, *, noise_cov: Any = None, auto: bool = False, **options: Any
    ) -> None:
        super().__init__(method, noise_cov=real_covariance(noise_cov), **options)
        self._given = {name: value for name, value in options.items() if value is not None} if auto else None
        self._x_names = NamedColumns("x")
        self._y_names = NamedColumns("y")

    def _paired_frames(self, x: Any, y: Any) -> tuple[Any, Any]:
        """With the columns in the order in which they were learnt, and with x at the dates of y."""
        x, x_dates = self._x_names.arranged(x, is_first=self.layout is None)
        y, y_dates = self._y_names.arranged(y, is_first=self.layout is None)
        if x_dates is None or y_dates is None or not dates_differ(x_dates, y_dates):
            return x, y
        is_paired = can_pair(x_dates, y_dates) and bool(np.isin(y_dates, x_dates).any())
        warn_in_python(pairing_finding(is_paired))
        return at_dates(as_numbers(x, "x"), x_dates, y_dates) if is_paired else x, y

    def _update_any(self, x: Any, y: Any, learn: bool) -> Step:
        """The first rows settle whether the estimator is complex."""
        x, y = self._paired_frames(x, y)
        if self.layout is None:
            _warn_of_two_series(x, y)
        begins_complex = self.layout is None and (holds_complex(x) or holds_complex(y))
        if self.complex_columns is None and not begins_complex:
            return super()._update_any(x, y, learn)
        return self._update_complex(x, y, learn)

    def _update_complex(self, x: Any, y: Any, learn: bool) -> Step:
        inputs = as_numbers(x, "x")
        outputs = as_numbers(y, "y")
        shape = outputs.shape
        if max(inputs.ndim, outputs.ndim) > 1:
            inputs, outputs = paired(inputs, outputs)
        else:
            inputs = inputs.reshape(1, -1)
            outputs = outputs.reshape(1, -1)
        columns = self.complex_columns or ComplexColumns.of(column_kinds(x, inputs), column_kinds(y, outputs))
        if columns is None:
            raise InputError("there must be at least one input and one output.")
        x_parts = checked_parts(inputs, columns.inputs, "x")
        y_parts = checked_parts(outputs, columns.outputs, "y")
        if self.complex_columns is None:
            self._choose_options(x_parts, y_parts)
            bind_complex(self, columns)
        step = self.process(x_parts, y_parts, learn)
        prediction = columns.outputs.join(step.prediction)
        outliers = columns.outputs.join(step.outliers)
        return Step(prediction.reshape(shape), outliers.reshape(shape))

    def process(self, x: Array, y: Array, learn: bool = True, observe: Any = None) -> Step:
        self._choose_options(x, y)
        return super().process(x, y, learn, observe)

    def _choose_options(self, x: Array, y: Array) -> None:
        """With `auto=True`, on the first block."""
        if self._given is not None:
            from .estimators.choice.options import HEAD_ROWS, choose_options

            choice = choose_options(x[:HEAD_ROWS], y[:HEAD_ROWS], self.method, self._given, len(x) > HEAD_ROWS)
            self.options, self._given = resolve(self.spec, self._given | choice.options), None

    def predict(self, x: Any, y: Any = None) -> NDArray[Any]:
        """F x plus the intercept, for one sample or a block, without learning.

        With lags the rows must be consecutive, the first ones come back as NaN, and `y_lags` needs `y`.
        """
        if type(x) is not np.ndarray or y is not None:
            x, _ = self._x_names.arranged(x)
            y, _ = self._y_names.arranged(y)
        columns = self.complex_columns
        if columns is None:
            return Core.predict(self, x, y)
        inputs = as_numbers(x, "x")
        is_single = inputs.ndim < 2 and inputs.size == columns.inputs.n_columns
        if inputs.ndim < 2:
            inputs = inputs.reshape((1, -1) if is_single else (-1, 1))
        x_parts = checked_parts(inputs, columns.inputs, "x")
        y_parts = None
        if self.options.y_lags:
            shape = (len(inputs), columns.outputs.n_columns)
            if y is None or np.size(y) != shape[0] * shape[1]:
                raise InputError(f"a model with y_lags needs y, of shape {shape}, to predict.")
            y_parts = checked_parts(as_numbers(y, "y").reshape(shape), columns.outputs, "y")
        prediction = columns.outputs.join(Core.predict(self, x_parts, y_parts))
        return prediction[0] if is_single else prediction

    def _complex_model(self) -> ComplexModel | None:
        return None if self.complex_columns is None else ComplexModel(self, self.complex_columns)

    @property
    def system(self) -> NDArray[Any]:
        """F, (outputs, regressors), without the intercept. In the warm-up, a batch fit of the rows so far."""
        model = self._complex_model()
        return super().system if model is None else model.system.direct

    @property
    def conjugate_system(self) -> NDArray[Any]:
        """G, (outputs, regressors), which multiplies their conjugates. It is 0 for a real regressor."""
        model = self._complex_model()
        return np.zeros_like(self.system) if model is None else model.system.conjugate

    @property
    def intercept(self) -> NDArray[Any]:
        """(outputs,): zeros without the `intercept` option."""
        model = self._complex_model()
        return super().intercept if model is None else model.intercept

    @property
    def std_error(self) -> NDArray[Any] | None:
        """The standard errors of `system`, or None with a prior. Each part of a complex one is for that part."""
        model = self._complex_model()
        if model is None:
            return super().std_error
        errors = model.standard_errors()
        return None if errors is None else errors[0]

    @property
    def gain(self) -> NDArray[Any]:
        """(outputs, inputs): how far each output settles for a unit step of each input."""
        model = self._complex_model()
        return self.dynamics().gain if model is None else model.gain.direct

    @property
    def conjugate_gain(self) -> NDArray[Any]:
        """(outputs, inputs): the same for each input's conjugate."""
        model = self._complex_model()
        return np.zeros_like(self.gain) if model is None else model.gain.conjugate

    @property
    def memory(self) -> list[float | None]:
        """For each output, the rows that its estimate now rests on. None is all of them."""
        model = self._complex_model()
        return super().memory if model is None else model.memory

    @property
    def poles(self) -> Any:
        """Complex, the largest first. There are none without `y_lags`."""
        return self.dynamics().poles

    @property
    def stable(self) -> bool:
        return self.dynamics().radius < 1

    def state_space(self) -> dict[str, Array]:
        """`A`, `B`, `C`, `D`, `input_offset` and `output_offset`, as `--export` writes them."""
        return self.dynamics().state_space(*self.settled().model.centres)

    def export(self, path: str | os.PathLike[str]) -> None:
        """Write them, and the names, as .mat, .npz or .json."""
        layout = self.settled().model.layout
        kinds = self.complex_columns
        counts = {"x": layout.n_inputs, "y": layout.n_outputs}
        if kinds is not None:
            counts = {"x": kinds.inputs.n_columns, "y": kinds.outputs.n_columns}
        numbered = Columns(*([f"{letter}{i + 1}" for i in range(count)] for letter, count in counts.items()))
        names = self.columns or numbered
        if kinds is not None:
            names = Columns(kinds.inputs.part_names(names.inputs), kinds.outputs.part_names(names.outputs))
        write_model(Path(path), self.state_space(), names)

    def validate(self, x: Any, y: Any) -> dict[str, Any]:
        """Test the model on other consecutive rows, x (n, inputs) and y (n, outputs), as `--validate` does."""
        from .pipeline.run.validation import Validation

        model = self.dynamics()
        x, y = self._paired_frames(x, y)
        columns = self.complex_columns
        if columns is None:
            x, y = paired(as_real(x, "x"), as_real(y, "y"))
        else:
            inputs, outputs = paired(as_numbers(x, "x"), as_numbers(y, "y"))
            x = checked_parts(inputs, columns.inputs, "x")
            y = checked_parts(outputs, columns.outputs, "y")
        self.bind(x.shape[1], y.shape[1])
        validation = Validation(model.layout, model.layout.reach)
        validation.models.append(model)
        validation.feed(Block(x, y))
        validation.finish()
        return validation.summary(columns=columns)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the state file that `load` and `--load-state` continue from, bit for bit."""
        if self._given is not None:
            raise InputError("auto=True has chosen nothing yet, so there is nothing to save. Call update first.")
        save_state(Path(path), self, self.columns, self.origin)

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> Self:
        """Continue from a file that `save` or `--save-state` wrote."""
        estimator, columns, origin = load_state(Path(path), cls)
        estimator.columns = columns
        estimator.origin = origin
        if columns is not None:
            estimator._x_names.names = columns.inputs
            estimator._y_names.names = columns.outputs
        return estimator
