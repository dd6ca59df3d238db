"""An estimator of complex data: binding it to their parts, and what it has learnt in terms of the user's columns."""

from functools import cached_property

import numpy as np

from ..arrays import Mask
from ..errors import InputError
from .complex_columns import ComplexArray, ComplexColumns, WidelyLinear
from .estimator import Core


def bind_complex(estimator: Core, columns: ComplexColumns) -> None:
    """Bind a new estimator to the parts of these columns. If they are refused, it stays as it was."""
    columns.check(estimator.options)
    covariance = estimator.given_covariance
    if covariance is not None:
        estimator.given_covariance = columns.outputs.real_covariance(covariance)
    estimator.complex_columns = columns
    try:
        estimator.bind(columns.inputs.n_parts, columns.outputs.n_parts)
    except InputError:
        estimator.complex_columns = None
        estimator.given_covariance = covariance
        raise


class ComplexModel:
    """A view of the estimate as it is now. Arrays have a row for each of the user's outputs."""

    def __init__(self, estimator: Core, columns: ComplexColumns) -> None:
        self._estimator = estimator
        self._columns = columns
        self._dynamics = estimator.dynamics()
        self._regressors = columns.regressors(self._dynamics.layout)

    @cached_property
    def _unused(self) -> Mask:
        """A real signal that is stored as complex has an imaginary part that is always 0."""
        return self._estimator.zero_regressors()

    @property
    def system(self) -> WidelyLinear:
        """F and G, each (outputs, regressors)."""
        return self._columns.coefficients(self._dynamics.system, self._regressors, self._unused)

    @property
    def gain(self) -> WidelyLinear:
        """The steady-state gains from x and from conj(x), each (outputs, inputs)."""
        return self._columns.coefficients(self._dynamics.gain, self._columns.inputs, self._unused)

    @property
    def intercept(self) -> ComplexArray:
        """(outputs,)"""
        return self._columns.outputs.join(self._dynamics.intercept).astype(complex)

    @property
    def memory(self) -> list[float | None]:
        """For each output, the shorter memory of its parts, in rows. None is all of them."""
        of_parts = np.array([np.inf if rows is None else rows for rows in self._estimator.column_memories()])
        shortest = np.minimum.reduceat(of_parts, self._columns.outputs.real_at)
        return [None if rows == np.inf else rows for rows in shortest.tolist()]

    def standard_errors(self) -> tuple[ComplexArray, ComplexArray] | None:
        """Of the system and of the intercept, each part's in that part. None with a prior."""
        errors = self._estimator.errors()
        if errors is None:
            return None
        of_system = self._columns.standard_errors(errors.system, self._regressors, self._unused)
        return of_system, self._columns.outputs.join(errors.intercept).astype(complex)
