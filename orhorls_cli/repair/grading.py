"""This module decides which of the repairs that the second pass proposes are sure, and which are only suspect.

A repair's *ratio* is its size divided by the roughness of its own stretch of the log. Real surprises thin out as a
power of that ratio, and glitches hardly do. So the odds favour a glitch above a threshold that falls as a power of the
rate of glitches. The rate is counted at one fixed, high ratio, so that false alarms cannot lower the threshold.
"""

from typing import Any

import numpy as np

from ..arrays import Array, Mask
from .labels import GLITCH, GOOD, TINY
from .second_pass import Proposals

_CLEAR_RATIO = 8.0
"""A proposed repair is a clear glitch, and counts towards the rate, if it is over this many times the roughness."""
_RARE_RATE = 0.0005
"""Glitches are rare if at most this share of the cells are clear glitches. `_RARE_THRESHOLD` then applies."""
_RARE_THRESHOLD = 30.0
"""Where glitches are rare, a repair is sure if it is over this many times the roughness around it."""
_COMMON_RATE = 0.005
"""Glitches are common if at least this share of the cells are clear glitches. `_COMMON_THRESHOLD` then applies."""
_COMMON_THRESHOLD = 1.5
"""Where glitches are common in most columns, a repair is sure if it is over this many times the roughness around it."""
_ONE_COLUMN_THRESHOLD = 20.0
"""A column's own rate of glitches lowers its threshold only to this ratio: its frequent peaks may be its nature."""
_CHANCE_GLITCHES = 2
"""This many clear glitches in a column may be chance, and are subtracted before its rate is computed."""
_SURPRISE_RATIO = 2.0
"""An unrepaired reading is surprising if its residual is over this many times its column's usual roughness."""
_MEMORY_ROWS = 4000
"""The time constant, in rows, with which the rates of glitches and the usual roughness are forgotten."""
_ROUGHNESS_QUANTILE = 0.85
"""A column's roughness in a block of rows is this quantile of the residuals of its good cells."""
_LEAST_GOOD_SHARE = 0.25
"""A block of rows counts towards a column's usual roughness only if over this share of the column's cells are good."""
_LEAST_ROUGHNESS_STEPS = 0.5
"""The roughness is taken to be at least this many steps of the column's grid, which is the largest rounding error."""


def _threshold(rate: Any) -> Any:
    """Return the ratio of size to roughness above which a repair is sure, for a `rate` of clear glitches per cell.

    The threshold is 30 up to a rate of 0.0005, and 1.5 from a rate of 0.005. In between it follows a power law. `rate`
    may be a number or an array, and the result has its shape.
    """
    log_rates = np.log([_RARE_RATE, _COMMON_RATE])
    log_thresholds = np.log([_RARE_THRESHOLD, _COMMON_THRESHOLD])
    return np.exp(np.interp(np.log(rate + TINY), log_rates, log_thresholds))


class RepairGrader:
    """Learns each column's usual roughness and rate of glitches, and grades proposed repairs against them.

    In every method, `resolution` (columns,) is the step of each column's grid in its own units, or 0 if it has none.
    """

    def __init__(self, width: int) -> None:
        self._cells = np.zeros(width)
        """The exponentially weighted number of each column's cells that were good or were clear glitches."""
        self._clear_glitches = np.zeros(width)
        """The exponentially weighted number of each column's cells that were clear glitches."""
        self._blocks = np.zeros(width)
        """The exponentially weighted number of blocks of rows in which each column's roughness was measured."""
        self._roughness_sums = np.zeros(width)
        """The exponentially weighted sum of each column's roughness over the blocks in which it was measured."""

    def _ratios(self, proposals: Proposals, resolution: Array) -> Array:
        """Return (rows, columns): each residual, divided by the largest of three measures of its column's noise.

        They are the roughness around the cell, the column's usual roughness, and half a step of the column's grid.
        """
        usual_roughness = self._roughness_sums / np.maximum(self._blocks, TINY)
        rounding_error = np.maximum(_LEAST_ROUGHNESS_STEPS * resolution, TINY)
        least_roughness = np.maximum(usual_roughness, rounding_error)
        return proposals.residuals / np.maximum(proposals.roughness, least_roughness)

    def surprises(self, proposals: Proposals, resolution: Array) -> Mask:
        """Return the mask of the readings that are not proposed for repair, but are far from their prediction."""
        return (proposals.labels == GOOD) & (self._ratios(proposals, resolution) > _SURPRISE_RATIO)

    def learn(self, proposals: Proposals, resolution: Array) -> None:
        """Update each column's usual roughness, and then its rate of clear glitches, from one block of `proposals`."""
        rows, width = proposals.labels.shape
        forgetting = 1 - min(rows / _MEMORY_ROWS, 1.0)
        is_good = proposals.labels == GOOD
        good_cells = is_good.sum(axis=0)

        sorted_residuals = np.sort(np.where(is_good, proposals.residuals, np.inf).T)
        roughness = sorted_residuals[np.arange(width), (_ROUGHNESS_QUANTILE * good_cells).astype(int)]
        is_measured = good_cells > _LEAST_GOOD_SHARE * rows
        self._blocks[is_measured] = forgetting * self._blocks[is_measured] + 1
        self._roughness_sums[is_measured] = forgetting * self._roughness_sums[is_measured] + roughness[is_measured]

        is_clear_glitch = (proposals.labels == GLITCH) & (self._ratios(proposals, resolution) > _CLEAR_RATIO)
        clear_glitches = is_clear_glitch.sum(axis=0)
        self._cells = forgetting * self._cells + (good_cells + clear_glitches)
        self._clear_glitches = forgetting * self._clear_glitches + clear_glitches

    def sure(self, proposals: Proposals, resolution: Array) -> Mask:
        """Return the mask (rows, columns) of the cells whose ratio of residual to roughness is over their threshold.

        The threshold falls from 30 to 1.5 as clear glitches become more common. A logger's fault shows in most columns,
        so the median rate of two or more columns sets it for all. A column's own rate lowers it only as far as 20.
        """
        rates = np.maximum(self._clear_glitches - _CHANCE_GLITCHES, 0) / np.maximum(self._cells, 1.0)
        has_cells = self._cells > 0
        shared_rate = np.quantile(rates[has_cells], 0.5, method="lower") if has_cells.sum() > 1 else 0.0
        own_thresholds = np.maximum(_threshold(rates), _ONE_COLUMN_THRESHOLD)
        thresholds = np.minimum(own_thresholds, _threshold(shared_rate))
        return self._ratios(proposals, resolution) > thresholds
