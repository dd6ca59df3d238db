"""Signals for the tests of sound and of complex data."""

import numpy as np
import soundfile

RATE = 8000
PATH = np.array([0.5, -0.3, 0.1])


def complex_normal(random, *shape):
    return random.standard_normal(shape) + 1j * random.standard_normal(shape)


def echo(rows=3000, channels=1, silence=0, seed=0):
    """A signal (rows, channels), and the first channel's echo (rows,) through `PATH`, both within full scale."""
    random = np.random.default_rng(seed)
    x = 0.1 * random.standard_normal((rows, channels))
    x[:silence] = 0.0
    y = np.convolve(x[:, 0], PATH)[:rows]
    y[silence:] += 0.002 * random.standard_normal(rows - silence)
    return x, y


def write_sound(path, values, sample_type="PCM_16", rate=RATE, **options):
    """Returns the values as the file holds them."""
    soundfile.write(path, values, rate, sample_type, **options)
    return soundfile.read(path)[0]


def decibels(signal, error):
    return 10 * np.log10(np.nansum(np.abs(signal) ** 2, axis=0) / np.nansum(np.abs(error) ** 2, axis=0))


def from_pairs(pairs):
    """A complex array, from the JSON's [real, imaginary]."""
    return np.array(pairs, dtype=float) @ [1, 1j]
