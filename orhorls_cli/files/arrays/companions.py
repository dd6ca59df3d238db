"""The arrays that may come with y: the noise's covariance, and the true outliers of a simulation."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

from ... import limits
from ...errors import InputError
from .parts import Part
from .stored import Container


def read_noise_cov(container: Container, outputs: list[Part]) -> NDArray[Any] | None:
    """(L, L): the covariance of the chosen outputs, if they are columns of y and the file has it."""
    if not outputs or any(part.name != "y" for part in outputs):
        return None
    stored = container.get("noise_cov")
    if stored is None:
        return None
    where = f"{container.name}: noise_cov"
    shape = (outputs[0].width, outputs[0].width)
    if stored.shape != shape and not (np.prod(stored.shape) == np.prod(shape) == 1):
        raise InputError(f"{where} has the shape {stored.shape}, but x and y need {shape}.")
    limits.require(f"{container.name}: numbers in noise_cov", int(np.prod(shape)), limits.CELLS)
    covariance = stored.whole(where, outputs[0].split).reshape(shape)
    chosen = [column for part in outputs for column in part.chosen]
    return covariance[np.ix_(chosen, chosen)]


def true_outlier_parts(container: Container, outputs: list[Part]) -> list[Part]:
    stored = container.get("truth/outliers")
    if stored is None or not outputs or any(part.name != "y" for part in outputs):
        return []
    if stored.shape != outputs[0].stored.shape:
        raise InputError(f"{container.name}: truth/outliers has the shape {stored.shape}, which is not that of y.")
    return [Part("truth/outliers", stored, None, part.axis, part.columns, part.split) for part in outputs]
