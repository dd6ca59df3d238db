"""Write a simulated radio amplifier's complex input and output: python sample_data/make_amplifier.py FILE.npz"""

import sys

import numpy as np

ROWS = 6000
BANDWIDTH = 0.6
"""The share of all frequencies that the input fills."""
FLOOR = 0.003
"""The input's amplitude at the other frequencies, over that in its band: -50 dB."""
TAPS = np.array([2.0 + 0.5j, 0.4 - 0.3j, -0.15 + 0.1j, 0.05j])
"""The amplifier's response to the input and to its first three lags."""
IMAGE = 0.04 - 0.02j
"""Its response to the input's conjugate, as from a modulator whose I and Q are out of balance."""
COMPRESSION = 0.004
"""The share of the gain that is lost at an input power of 1."""
NOISE = 0.02
IMPULSE_SHARE = 0.01
IMPULSE_SIZE = 1.0


def complex_normal(random: np.random.Generator) -> np.ndarray:
    """Circular white noise of unit power."""
    return (random.standard_normal(ROWS) + 1j * random.standard_normal(ROWS)) / np.sqrt(2)


def band_limited(random: np.random.Generator) -> np.ndarray:
    """A signal of unit power."""
    in_band = np.abs(np.fft.fftfreq(ROWS)) < BANDWIDTH / 2
    signal = np.fft.ifft(complex_normal(random) * np.where(in_band, 1.0, FLOOR))
    return signal / np.sqrt(np.mean(np.abs(signal) ** 2))


def main(path: str) -> None:
    random = np.random.default_rng(1)
    x = band_limited(random)
    compressed = x * (1 - COMPRESSION * np.abs(x) ** 2)
    y = np.convolve(compressed, TAPS)[:ROWS] + IMAGE * x.conj()
    y += NOISE * complex_normal(random)
    y += IMPULSE_SIZE * (random.random(ROWS) < IMPULSE_SHARE) * complex_normal(random)
    np.savez(path, x=x.astype(np.complex64), y=y.astype(np.complex64))


if __name__ == "__main__":
    main(sys.argv[1])
