"""This module defines the scores that one method gets on one dataset."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..arrays import Array, Integers

ORACLE = "oracle"
"""The label, in the results, of the reference estimator that is told where the outliers are."""


@dataclass
class Outcome:
    """How one method did on one dataset. A score that is unknown is NaN."""

    nrmse: float = np.nan
    """The relative error of the final estimate, |estimate - F| / |F| in the Frobenius norm, for the true system F."""
    prediction_rmse: float = np.nan
    """The root mean square of the one-step prediction errors, in the units of y, without outliers (gross errors).

    An error is gross beyond 5 robust standard deviations. Where the true system is unknown, every method is scored on
    the same entries. Where it is known, this equals `own_prediction_rmse`.
    """
    own_prediction_rmse: float = np.nan
    """The prediction RMSE that `orhorls run` reports, without this method's errors of over 5 robust deviations."""
    seconds_per_sample: float = np.nan
    """The mean time that the method took for one row, in seconds."""
    compiled: bool = True
    """Whether `seconds_per_sample` was measured on compiled code, and not on a plain Python class."""
    recovery_samples: float = np.nan
    """The mean number of rows from a change of the true system until the relative error (see `nrmse`) is under 0.05.

    It is infinite if the method never recovered from some change, and NaN if the system never changed.
    """
    validation: dict[str, Any] | None = None
    """With `--validate`, the percentage fits to the held-out rows, as `Validation.summary` returns them."""
    reduction_db: list[float] | None = None
    """On a file, 10 log10(sum |y|^2 / sum |y - prediction|^2) for each output. None for simulated trials."""
    rows: Integers = field(default_factory=lambda: np.zeros(0, dtype=np.int64))
    """The row number of each point of `curve`, counted from 0."""
    curve: Array = field(default_factory=lambda: np.zeros(0))
    """The learning curve: the NRMSE at each of `rows`. It is empty if the true system is unknown."""
    parameters: dict[str, Any] = field(default_factory=dict)
    """The settings that the method ran with, by name."""
    failure: str | None = None
    """The message that says why the method gave no result, or None if it gave one."""
    bad_input: bool = False
    """Whether the failure was caused by unsuitable data or options, and not by a numerical breakdown."""
