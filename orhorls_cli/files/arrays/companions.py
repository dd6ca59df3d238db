"""This module reads two optional arrays that may be stored beside y: the noise covariance and the true outliers."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ... import limits
from ...errors import InputError
from .parts import Part
from .stored import Container


def are_columns_of_y(outputs: list[Part]) -> bool:
    """Return whether any output columns were chosen, and all of them come from the file's array named "y"."""
    return bool(outputs) and all(part.name == "y" for part in outputs)


def read_noise_cov(container: Container, outputs: list[Part]) -> NDArray[Any] | None:
    """Return the noise covariance (L, L) of the L chosen output columns, from the file's array "noise_cov".

    The stored matrix covers all columns of y. The result is None if the file has no such array, or if the outputs are
    not all columns of y.
    """
    if not are_columns_of_y(outputs):
        return None
    stored = container.get("noise_cov")
    if stored is None:
        return None

    where = f"{container.name}: noise_cov"
    shape = (outputs[0].width, outputs[0].width)
    is_single_variance = np.prod(stored.shape) == np.prod(shape) == 1
    if stored.shape != shape and not is_single_variance:
        raise InputError(f"{where} has the shape {stored.shape}, but x and y need {shape}.")
    limits.require(f"{container.name}: numbers in noise_cov", int(np.prod(shape)), limits.CELLS)

    covariance = stored.read_whole(where, takes_complex=outputs[0].split_complex).reshape(shape)
    chosen = [column for part in outputs for column in part.chosen]
    return covariance[np.ix_(chosen, chosen)]


def true_outlier_parts(container: Container, outputs: list[Part]) -> list[Part]:
    """Return, for each of the `outputs`, the same columns of the array "truth/outliers", which has the shape of y.

    That array holds the outlier that is known to be in each reading, or 0. The list is empty if the file has no such
    array, or if the outputs are not all columns of y.
    """
    stored = container.get("truth/outliers")
    if stored is None or not are_columns_of_y(outputs):
        return []
    if stored.shape != outputs[0].stored.shape:
        raise InputError(f"{container.name}: truth/outliers has the shape {stored.shape}, which is not that of y.")
    return [
        Part("truth/outliers", stored, axis=part.axis, columns=part.columns, split_complex=part.split_complex)
        for part in outputs
    ]
