"""Whether a model suits its data, by plain least-squares fits of its neighbours (Hausman, 1978).

A neighbour has an intercept, another delay or lags, or also fits the entries that were flagged. It is named if it moves
a steady-state gain by many standard errors of the move. Noise that persists helps lags to predict, but moves no gain.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from ...arrays import Array, Mask
from ..dynamics import held_over_gaps
from ..regressors import Layout

_SURE = 5.0
"""Standard errors."""
_MATTERS = 0.03
"""The least move, over the gain. A gain counts as at least the typical one of its output."""
_FAR_BETTER = 0.5
"""A neighbour that leaves this share of the squared error needs half as many, and an intercept none."""
_BETTER = 0.95
_LAGS = (1.0, 3.0, 10.0, 30.0, 100.0, 300.0)
"""Time constants, in rows, of the filters that stand for any lags."""
_MOST_REGRESSORS, _ROWS_A_REGRESSOR, _MOST_OUTPUTS, _LONGEST_DELAY = 240, 10, 8, 500
_SKEW, _BODY = 0.1, 12.0
"""The least quantile skewness of the residuals; and the median residuals beyond which they are glitches anyway."""


class Better(NamedTuple):
    """The neighbour with this `remedy` moves the gain from `input` to `output` from `ours` to `theirs`."""

    remedy: str
    output: int
    input: int
    ours: float
    theirs: float
    error_ratio: float
    delay: int = 0


@dataclass
class _Fit:
    """Least squares on some rows. `influence` (inputs, rows) is how much each row's error moves each gain."""

    gain: Array
    influence: Array
    errors: Array
    cost: float


def _fit(layout: Layout, design: Array, output: int, y: Array, rows: Mask) -> _Fit:
    """`design` begins with the layout's own regressors. Any others must be 0 in a steady state."""
    scale = np.sqrt(np.mean(design[rows] ** 2, axis=0)) + 1e-300
    scaled = np.where(rows[:, None], design / scale, 0.0)
    gram = scaled.T @ scaled
    inverse = np.linalg.inv(gram + 1e-12 * rows.sum() * np.eye(len(gram)))
    system = inverse @ (scaled.T @ np.where(rows, y, 0.0))
    errors, system = np.where(rows, y, 0.0) - scaled @ system, system / scale
    slopes = np.zeros((layout.n_inputs, len(scale)))
    slopes[:, : layout.n_exogenous] = np.tile(np.eye(layout.n_inputs), layout.x_lags + 1)
    # With several outputs this is the gain with the others held still, which moves when the true one does.
    own = slice(layout.n_exogenous + output, layout.n_coefficients, layout.n_outputs)
    gain = slopes @ system / (balance := 1 - system[own].sum())
    slopes[:, own] = gain[:, None]
    return _Fit(gain, (slopes / scale / balance) @ inverse @ scaled.T, errors, float(np.mean(errors[rows] ** 2)))


def _spread(weights: Array, errors: Array) -> Array:
    """The deviation of each sum of weights times errors: the larger of that for coloured and for uneven noise."""
    size = 1 << (2 * len(errors)).bit_length()
    own, noise = (
        np.fft.irfft(np.abs(np.fft.rfft(each, size)) ** 2)[..., : len(errors) // 4] for each in (weights, errors)
    )
    taper = 2 - 2 * np.arange(len(noise)) / len(noise)
    taper[0] = 1
    coloured = own @ (taper * noise) / np.count_nonzero(errors)
    blocks = np.add.reduceat(weights * errors, np.arange(0, len(errors), len(errors) // 25 + 1), axis=1)
    return np.sqrt(np.maximum(coloured, np.sum(blocks**2, axis=1))) + 1e-300


def _filtered(x: Array, lags: list[float]) -> Array:
    """Each input through each first-order lag, from rest, less the input itself."""
    size, ages = 1 << (2 * len(x)).bit_length(), np.arange(len(x))
    moves = np.fft.rfft(np.diff(x, axis=0, prepend=x[:1]), size, axis=0)
    fading = (np.fft.rfft(np.exp(-ages / lag), size)[:, None] for lag in lags)
    return np.hstack([np.fft.irfft(moves * each, size, axis=0)[: len(x)] for each in fading])


class _Neighbourhood:
    def __init__(self, layout: Layout, x: Array, y: Array, believed: Mask, output: int) -> None:
        self._layout, self._x, self._output, self._y = layout, x, output, y[:, output]
        self._lagged = np.where(believed, y, np.nan)
        self._believed, self._sizes = believed[:, output], np.nan_to_num(np.nanstd(x, axis=0))

    def _design(self, layout: Layout) -> Array:
        """With an intercept it is centred, for the sake of the rounding errors."""
        design = layout.design(self._x, self._lagged)
        design[:, : layout.n_coefficients] -= layout.intercept * np.nanmedian(
            design[:, : layout.n_coefficients], axis=0
        )
        return design

    def _judged(self, remedy: str, ours: _Fit, theirs: _Fit, errors: Array) -> Better | None:
        moves, effects = np.abs(theirs.gain - ours.gain), np.abs(theirs.gain) * self._sizes
        least, sure = (_MATTERS / 3, _SURE * 0.6) if remedy == "mean" else (_MATTERS, _SURE)  # skew is evidence too
        matters = moves * self._sizes > least * np.maximum(effects, np.sqrt(np.mean(effects**2)))
        scores = matters * moves / _spread(theirs.influence - ours.influence, errors)
        far_better = theirs.cost < _FAR_BETTER * ours.cost
        if not (scores.max() > sure or (far_better and (remedy == "intercept" or scores.max() > _SURE / 2))):
            return None
        j = int(np.argmax(moves * self._sizes * (1 + 1e6 * (scores > sure))))
        return Better(remedy, self._output, j, ours.gain[j], theirs.gain[j], float(np.sqrt(ours.cost / theirs.cost)))

    def _against(self, remedy: str, layouts: tuple[Layout, Layout], extra: Array | None = None) -> Better | None:
        designs = [self._design(each) for each in layouts]
        designs[1] = designs[1] if extra is None else np.hstack([designs[1], extra])
        rows = self._believed & np.isfinite(np.hstack(designs)).all(axis=1)
        if rows.sum() < max(_ROWS_A_REGRESSOR * designs[1].shape[1], 50):
            return None
        ours, theirs = (_fit(*pair, self._output, self._y, rows) for pair in zip(layouts, designs, strict=True))
        found = self._judged(remedy, ours, theirs, theirs.errors) if theirs.cost < _BETTER * ours.cost else None
        return found and found._replace(delay=layouts[1].delay)

    def _best_delay(self, layout: Layout) -> int:
        """The one at which the inputs' changes go most with what the output's own past leaves of its changes."""
        lags = [
            self._lagged[layout.y_lags - lag : len(self._y) - lag, self._output] for lag in range(layout.y_lags + 1)
        ]
        past = np.nan_to_num(np.diff(lags)).T
        left = past[:, 0] - past[:, 1:] @ np.linalg.lstsq(past[:, 1:], past[:, 0])[0]
        moves, size = np.nan_to_num(np.diff(self._x, axis=0)), 1 << (2 * len(self._y)).bit_length()
        spectra = np.fft.rfft(moves / (moves.std(axis=0) + 1e-300), size, axis=0).conj()
        products = np.fft.irfft(spectra * np.fft.rfft(np.pad(left, (layout.y_lags, 0)), size)[:, None], size, axis=0)
        strengths = np.sum(products[: min(_LONGEST_DELAY, len(left) // 5) + layout.x_lags + 1] ** 2, axis=1)
        return int(np.convolve(strengths, np.ones(layout.x_lags + 1), "valid").argmax())

    def _late(self, layout: Layout) -> Better | None:
        """A delay alone is named if it does as well as lags. Lagged outputs are lags already."""
        delay, lagged = self._best_delay(layout), None
        delayed = self._against("delay", (layout, replace(layout, delay=delay))) if delay != layout.delay else None
        lags = [lag for lag in _LAGS if 20 * lag < len(self._y)]
        lags = lags[:: -(-len(lags) * layout.n_inputs // _MOST_REGRESSORS) or 1]
        if lags and not layout.y_lags and layout.n_inputs <= _MOST_REGRESSORS // 2:
            x = np.nan_to_num(held_over_gaps(self._x))
            extra = _filtered(np.pad(x, ((layout.delay, 0), (0, 0)), "edge")[: len(x)], lags)
            lagged = self._against("lags", (layout, layout), extra)
        return delayed if delayed and not (lagged and _BETTER * lagged.error_ratio > delayed.error_ratio) else lagged

    def _skewed(self, layout: Layout, gain: Array | None) -> Better | None:
        """The flagged entries are the noise's own tail if the rest lean their way, and they are not far beyond it."""
        design = self._design(layout)
        present = np.isfinite(design).all(axis=1) & np.isfinite(self._y)
        if (rows := present & self._believed).sum() < max(100, 0.7 * present.sum()):
            return None
        ours = _fit(layout, design, self._output, self._y, rows)
        errors = np.where(present, self._y - design @ np.linalg.lstsq(design[rows], self._y[rows])[0], 0.0)
        sizes = np.zeros(len(errors))
        for part in np.array_split(np.flatnonzero(present)[np.argsort((self._y - errors)[present])], 8):
            sizes[part] = (errors[part] - np.median(errors[part])) / (np.median(np.abs(errors[part])) + 1e-300)
        low, middle, high = np.quantile(sizes[rows], [0.1, 0.5, 0.9])
        if abs(high + low - 2 * middle) < _SKEW * (high - low) or len(np.unique(self._y[rows])) < 30:
            return None
        theirs = _fit(layout, design, self._output, self._y, rows | (present & (np.abs(sizes) < _BODY)))
        if (
            gain is not None
            and np.linalg.norm((gain - ours.gain) * self._sizes) < np.linalg.norm(gain * self._sizes) / 4
        ):
            ours.gain = gain  # it also gave less weight to the large entries that it did not flag
        return self._judged("mean", ours, theirs, theirs.errors)

    def misfit(self, gain: Array | None) -> Better | None:
        """The likeliest cause. Without its lags, a slow plant's mean looks like an offset, so the larger gain wins."""
        whole = replace(self._layout, intercept=True)
        offset = None if self._layout.intercept else self._against("intercept", (self._layout, whole))
        found = [each for each in (offset, self._late(whole)) if each]
        return max(found, key=lambda each: each.error_ratio) if found else self._skewed(self._layout, gain)


def misfits(layout: Layout, x: Array, y: Array, believed: Mask, gain: Array | None) -> list[Better]:
    """For each remedy, the output that it does most for.

    `believed` are the entries of `y` that are not flagged. `gain` is the estimate's own, where it is of these rows.
    """
    found: dict[str, Better] = {}
    if layout.size <= _MOST_REGRESSORS and len(x) >= 50 + 5 * layout.reach:
        for output in range(0, layout.n_outputs, -(-layout.n_outputs // _MOST_OUTPUTS)):
            if each := _Neighbourhood(layout, x, y, believed, output).misfit(None if gain is None else gain[output]):
                found[each.remedy] = max(each, found.get(each.remedy, each), key=lambda each: each.error_ratio)
    return sorted(found.values(), key=lambda each: -each.error_ratio)
