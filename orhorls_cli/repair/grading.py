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
"""A proposed repair counts as a clear glitch, in estimating how common glitches are, if |reading - estimate| is over
this many times the column's noise level (the 85th percentile of its absolute residuals)."""
_RARE_RATE = 0.0005
"""If at most this share of the cells are clear glitches (over `_CLEAR_RATIO` times the noise level), a repair must
exceed `_RARE_THRESHOLD` times the noise level to be made."""
_RARE_THRESHOLD = 30.0
"""Where glitches are rare, a proposed repair is made only if |reading - estimate| is over this many times the noise
level (the 85th percentile of the column's absolute residuals). A smaller one is only reported."""
_COMMON_RATE = 0.005
"""If at least this share of the cells are clear glitches (over `_CLEAR_RATIO` times the noise level), a repair need
only exceed `_COMMON_THRESHOLD` times the noise level to be made."""
_COMMON_THRESHOLD = 1.5
"""Where glitches are common in most columns, a proposed repair is made only if |reading - estimate| is over this many
times the noise level (the 85th percentile of the column's absolute residuals)."""
_ONE_COLUMN_THRESHOLD = 20.0
"""If glitches are common in one column alone, a repair there must still exceed this many times the column's noise
level, because its frequent peaks may be real."""
_CHANCE_GLITCHES = 2
"""A column's rate of glitches is max(glitches counted - this, 0) / cells, since so few may be chance."""
_SURPRISE_RATIO = 2.0
"""An unrepaired reading is surprising if its residual is over this many times its column's noise level. The bad cells
in its row are then estimated from their own columns alone."""
_MEMORY_ROWS = 4000
"""The time constant, in rows, with which the rates of glitches and the columns' noise levels are forgotten."""
_ROUGHNESS_QUANTILE = 0.85
"""A column's roughness (noise level) in a block of rows is this quantile of its good cells' absolute residuals."""
_LEAST_GOOD_SHARE = 0.25
"""A block of rows counts towards a column's average noise level only if over this share of the column's cells are
good."""
_LEAST_ROUGHNESS_STEPS = 0.5
"""A column's noise level is taken to be at least this many quantisation steps, which is the largest rounding error."""


def _threshold(rate: Any) -> Any:
    """Return how many times the noise level a repair must exceed to be made, for a `rate` of large glitches per cell.

    The threshold is 30 up to a rate of 0.0005, and 1.5 from a rate of 0.005. In between it follows a power law. `rate`
    may be a number or an array, and the result has its shape.
    """
    log_rates = np.log([_RARE_RATE, _COMMON_RATE])
    log_thresholds = np.log([_RARE_THRESHOLD, _COMMON_THRESHOLD])
    return np.exp(np.interp(np.log(rate + TINY), log_rates, log_thresholds))


class RepairGrader:
    """Learns each column's noise level and rate of glitches, and decides which proposed repairs are large enough.

    The noise level, or roughness, is the 85th percentile of a column's absolute residuals. A clear glitch is a proposed
    repair of over 8 times that. In every method, `resolution` (columns,) is each column's quantisation step in its own
    units, or 0 if it has none.
    """

    def __init__(self, width: int) -> None:
        self._cells = np.zeros(width)
        """The exponentially weighted number of each column's cells that were good or were glitches of over 8 times the
        noise level."""
        self._clear_glitches = np.zeros(width)
        """The exponentially weighted number of each column's cells that were glitches of over 8 times the noise
        level."""
        self._blocks = np.zeros(width)
        """The exponentially weighted number of blocks of rows in which each column's noise level was measured."""
        self._roughness_sums = np.zeros(width)
        """The exponentially weighted sum of each column's noise level over the blocks in which it was measured."""

    def _ratios(self, proposals: Proposals, resolution: Array) -> Array:
        """Return (rows, columns): each residual, divided by the largest of three measures of its column's noise.

        They are the 85th percentile of the column's absolute residuals around the cell (known only for glitches), the
        long-term average of that percentile, and half of the column's quantisation step.
        """
        usual_roughness = self._roughness_sums / np.maximum(self._blocks, TINY)
        rounding_error = np.maximum(_LEAST_ROUGHNESS_STEPS * resolution, TINY)
        least_roughness = np.maximum(usual_roughness, rounding_error)
        return proposals.residuals / np.maximum(proposals.roughness, least_roughness)

    def surprises(self, proposals: Proposals, resolution: Array) -> Mask:
        """Return the mask (rows, columns) of the `GOOD` cells whose residual is over twice the column's noise level."""
        return (proposals.labels == GOOD) & (self._ratios(proposals, resolution) > _SURPRISE_RATIO)

    def learn(self, proposals: Proposals, resolution: Array) -> None:
        """Update each column's usual roughness, and then its rate of clear glitches, from one block of `proposals`.

        The roughness is the 85th percentile of the column's absolute residuals. A clear glitch is a proposed repair of
        over 8 times that.
        """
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
        """Return the mask (rows, columns) of the cells whose residual / noise level is high enough for a repair.

        The threshold falls from 30 to 1.5 as glitches of over 8 times the noise level become more common. A logger's
        fault shows in most columns, so with two or more columns their median rate sets the threshold for all of them.
        A column's own rate can lower its threshold too, but only as far as 20.
        """
        rates = np.maximum(self._clear_glitches - _CHANCE_GLITCHES, 0) / np.maximum(self._cells, 1.0)
        has_cells = self._cells > 0
        shared_rate = np.quantile(rates[has_cells], 0.5, method="lower") if has_cells.sum() > 1 else 0.0
        own_thresholds = np.maximum(_threshold(rates), _ONE_COLUMN_THRESHOLD)
        thresholds = np.minimum(own_thresholds, _threshold(shared_rate))
        return self._ratios(proposals, resolution) > thresholds
