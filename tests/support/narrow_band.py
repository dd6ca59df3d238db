"""Signals that leave some directions all but unexcited: made ones, and recordings. Shared with the benchmarks."""

import numpy as np
import scipy.io
from scipy.io import wavfile
from scipy.signal import lfilter
from support.spikes import RECORDINGS

from orhorls_cli import Estimator

RADIO = ("amplifier", "amplifier, polynomial", "full duplex")
SPEECH = ("laptop", "talk1", "talk2", "moved1", "room")


def decibels(signal, error):
    return 10 * np.log10(np.sum(np.abs(signal) ** 2) / np.sum(np.abs(error) ** 2))


def framed_signal(seed, frames=6, length=1000):
    """Each frame fills a fifth of the band, so only the joins between frames excite the rest. Returns x and y."""
    random = np.random.default_rng(seed)
    spectra = np.fft.rfft(random.normal(size=(frames, length)))
    spectra[:, length // 10 :] = 0.0
    x = np.fft.irfft(spectra).ravel()
    x /= x.std()
    y = lfilter(random.normal(size=12) / np.sqrt(12), [1.0], x) + 0.02 * random.normal(size=len(x))
    return x[:, None], y[:, None]


def with_impulses(y, seed):
    """One row in fifty gets a normal impulse of three times the outputs' deviation."""
    random = np.random.default_rng(seed)
    is_hit = random.random((len(y), 1)) < 0.02
    return y + is_hit * 3 * y.std() * random.normal(size=y.shape)


def radio(name):
    """x and y with I and Q as real columns, and the number of lags."""
    if name == "full duplex":
        file = scipy.io.loadmat(RECORDINGS / "signals/full_duplex.mat")
        x = file["txSamples"][:-7]
        y = file["analogResidual"][7:]
        return _as_real(x), _as_real(y - y.mean()), 12

    file = np.load(RECORDINGS / "signals/amplifier.npz")
    x = file["x"][2:, None]
    y = file["y"][:-2, None]  # delayed, since the recording's filter also reaches two samples ahead
    if name == "amplifier":
        return _as_real(x), _as_real(y), 15
    return _as_real(x * np.abs(x) ** np.arange(5)), _as_real(y), 7


def _as_real(values):
    return np.hstack([values.real, values.imag])


def scores(y, prediction):
    """The reduction on the last quarter of the rows in decibels, and the largest prediction over the largest output."""
    late = slice(-len(y) // 4, None)
    return decibels(y[late], (y - prediction)[late]), np.nanmax(np.abs(prediction)) / np.abs(y).max()


def speech_misalignment(name, seed, method, **options):
    """In decibels, after 0.6 s of speech through a random path of 256 taps, with noise 30 dB down."""
    random = np.random.default_rng(seed)
    x = wavfile.read(RECORDINGS / f"echo/{name}_far.wav")[1][20_000:29_600] / 32768
    path = random.normal(size=256) * np.exp(-np.arange(256) / 64)
    echo = lfilter(path, [1.0], x)
    y = echo + random.normal(0, echo.std() / 10**1.5, len(x))
    estimator = Estimator(method, x_lags=255, **options)
    estimator.update(x[:, None], y[:, None])
    return -decibels(path, estimator.system[0] - path)
