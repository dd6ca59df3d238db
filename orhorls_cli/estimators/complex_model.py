"""This module sets an estimator up for complex data, and reads its estimate in terms of the user's complex columns."""

from functools import cached_property

import numpy as np

from ..arrays import Mask
from ..errors import InputError
from .complex_columns import ComplexArray, ComplexColumns, WidelyLinear
from .estimator import Core


def bind_complex(estimator: Core, columns: ComplexColumns) -> None:
    """Fix the inputs and outputs of a new `estimator`, in place, as the real and imaginary parts of `columns`.

    A noise covariance that was given for the complex outputs is converted to that of their parts. If the columns do
    not suit the estimator's options, InputError is raised and the estimator stays as it was.
    """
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
    """An estimator's present estimate, read as the widely linear model y = F x + G conj(x) + intercept.

    Every array has a row for each of the user's outputs. Make a new instance once the estimator has learnt more rows.
    """

    def __init__(self, estimator: Core, columns: ComplexColumns) -> None:
        self._estimator = estimator
        self._columns = columns
        self._dynamics = estimator.dynamics()
        self._regressors = columns.regressors(self._dynamics.layout)

    @cached_property
    def _unused(self) -> Mask:
        """A mask (real regressors,) of those that have always been 0, as the imaginary part of a real signal has."""
        return self._estimator.zero_regressors()

    @property
    def system(self) -> WidelyLinear:
        """F and G, each (outputs, regressors), without the intercept."""
        return self._columns.coefficients(self._dynamics.system, self._regressors, self._unused)

    @property
    def gain(self) -> WidelyLinear:
        """The steady-state gains from x and from conj(x), each (outputs, inputs)."""
        return self._columns.coefficients(self._dynamics.gain, self._columns.inputs, self._unused)

    @property
    def intercept(self) -> ComplexArray:
        """(outputs,): the constant term of each output. It has a complex type even for a real output."""
        return self._columns.outputs.join(self._dynamics.intercept).astype(complex)

    @property
    def memory(self) -> list[float | None]:
        """For each output, its effective memory in rows, 1 / (1 - forgetting factor).

        None means no forgetting. A complex output gets the shorter of the memories of its real and its imaginary part.
        """
        of_parts = np.array([np.inf if rows is None else rows for rows in self._estimator.column_memories()])
        shortest = np.minimum.reduceat(of_parts, self._columns.outputs.real_at)
        return [None if rows == np.inf else rows for rows in shortest.tolist()]

    def standard_errors(self) -> tuple[ComplexArray, ComplexArray] | None:
        """Return the standard errors of F (outputs, regressors) and of the intercept (outputs,), or None with a prior.

        The real part of each number is the standard error of the coefficient's real part, and likewise the imaginary.
        """
        errors = self._estimator.errors()
        if errors is None:
            return None
        of_system = self._columns.standard_errors(errors.system, self._regressors, self._unused)
        of_intercept = self._columns.outputs.join(errors.intercept).astype(complex)
        return of_system, of_intercept
