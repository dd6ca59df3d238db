"""This module draws the inputs of a simulation: white or coloured signals, side by side or as a tapped delay line."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ..arrays import Array
from .scenarios import Scenario


class InputSignals:
    """Draws consecutive rows of the inputs x. Every signal has unit variance, and is stationary from the first row.

    The P inputs are independent signals or, with `scenario.taps`, the last P values of one signal, the newest first.
    That delay line is already full in the first row.
    """

    def __init__(self, scenario: Scenario, random: np.random.Generator, past: np.random.Generator) -> None:
        """Set up the draws, and run the signals through the rows before row 0, to fill the delay line.

        The stream `random` drives the signals from row 0 on, and the stream `past` drives those earlier rows.
        """
        self._random = random
        self._pole = scenario.input_pole
        self._n_taps = scenario.n_inputs if scenario.taps else 1
        self._n_signals = 1 if scenario.taps else scenario.n_inputs
        self._last_values = past.standard_normal((1, self._n_signals))
        self._delay_line = self._autoregress(past.standard_normal((self._n_taps, self._n_signals)))

    def _autoregress(self, white: Array) -> Array:
        """Return the signals for the next rows of `white` noise w (rows, signals), and remember their last values.

        Each signal is the first-order autoregression s_n = a s_(n-1) + sqrt(1 - a²) w_n, where a is `input_pole`.
        """
        if self._pole == 0:
            return white
        from scipy.signal import lfilter  # Imported here, as SciPy is slow to load and white inputs do without it.

        gain = np.sqrt(1 - self._pole**2)
        signals, _ = lfilter([gain], [1, -self._pole], white, axis=0, zi=self._pole * self._last_values)
        self._last_values = signals[-1:].copy()
        return signals

    def draw(self, count: int) -> Array:
        """Return the next rows of x, as (count, P). In a delay line, column j is the signal of j rows before."""
        signals = self._autoregress(self._random.standard_normal((count, self._n_signals)))
        if self._n_taps == 1:
            return signals
        signal = np.concatenate([self._delay_line[1:], signals])
        self._delay_line = signal[-self._n_taps :]
        oldest_first = sliding_window_view(signal[:, 0], self._n_taps)
        return oldest_first[:, ::-1].copy()
