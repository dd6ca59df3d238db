"""Other tools, called from Python. Each RLS takes x and y, and returns the system (L, P) or the predictions."""

import ctypes
import ctypes.util

import numpy as np
from scipy.linalg import blas

START = 1e3
"""The initial covariance, times the identity: large, so that it biases nothing."""


def padasip_rls(x, y):
    from padasip.filters import FilterRLS

    filters = [FilterRLS(x.shape[1], mu=1.0, eps=1 / START, w="zeros") for _ in y.T]
    for each, column in zip(filters, y.T, strict=True):
        each.run(column, x)
    return np.array([each.w for each in filters])


def delay_line(x, lags):
    """Each row of x beside the `lags` rows before it, with zeros before the first."""
    earlier = np.vstack([np.zeros((lags, x.shape[1])), x])
    return np.hstack([earlier[lags - lag : len(earlier) - lag] for lag in range(lags + 1)])


def padasip_predictions(x, y, lags):
    """With padasip's own default for the initial covariance, which is a ridge."""
    from padasip.filters import FilterRLS

    taps = delay_line(x, lags)
    return np.column_stack([FilterRLS(taps.shape[1], mu=1.0, w="zeros").run(column, taps)[0] for column in y.T])


def hindsight_predictions(x, y, lags):
    """The least-squares fit of all rows, the predicted ones too. No fixed linear filter does better on them."""
    taps = delay_line(x, lags)
    return taps @ np.linalg.lstsq(taps, y)[0]


def numpy_rls(x, y):
    system, covariance = np.zeros((y.shape[1], x.shape[1])), START * np.eye(x.shape[1])
    for x_n, y_n in zip(x, y, strict=True):
        spread = covariance @ x_n
        gain = spread / (1 + x_n @ spread)
        system += np.outer(y_n - system @ x_n, gain)
        covariance -= np.outer(gain, spread)
    return system


def blas_rls(x, y):
    """The same with in-place BLAS calls, on one triangle of the covariance."""
    system, covariance = np.zeros((y.shape[1], x.shape[1]), order="F"), START * np.eye(x.shape[1], order="F")
    for x_n, y_n in zip(x, y, strict=True):
        spread = blas.dsymv(1.0, covariance, x_n)
        share = 1 / (1 + blas.ddot(x_n, spread))
        blas.dger(share, blas.dgemv(-1.0, system, x_n, 1.0, y_n), spread, a=system, overwrite_a=True)
        blas.dsyr(-share, spread, a=covariance, overwrite_a=True)
    return system


def blas_ho_rls(x, y):
    """Algorithm 1's update with in-place BLAS calls, for W = I and with no outlier step."""
    size, shape = x.shape[1], (y.shape[1], x.shape[1])
    system, cross, carried, slope = (np.zeros(shape, order="F") for _ in range(4))
    inputs, direction = np.zeros((size, size), order="F"), np.ones(size)
    for x_n, y_n in zip(x, y, strict=True):  # the sums need no dividing: varpi grows with them
        blas.dgemv(1.0, system, x_n)
        blas.dger(1.0, x_n, x_n, a=inputs, overwrite_a=True)
        blas.dger(1.0, y_n, x_n, a=cross, overwrite_a=True)
        direction = blas.dgemv(1.0, inputs, direction)
        direction /= blas.dnrm2(direction)
        rate = 1 / (1.05 * blas.ddot(direction, blas.dgemv(1.0, inputs, direction)))
        slope[:] = cross
        blas.dgemm(rate, system, inputs, -rate, slope, overwrite_c=True)
        carried -= slope
        system += carried
        blas.daxpy(slope.ravel("K"), carried.ravel("K"), a=0.5)
    return system


def polars_online(kind, x, y, intercept=False):
    """Returns the fit as a function, so that building the data frame is not timed."""
    import polars
    import polars_online

    features, targets = ([f"{letter}{i}" for i in range(part.shape[1])] for letter, part in (("x", x), ("y", y)))
    frame = polars.DataFrame(np.hstack([x, y]), schema=features + targets).fill_nan(None)
    spec = getattr(polars_online.spec, kind)(
        "fit", targets=targets, features=features, fit_intercept=intercept, lam=1.0
    )

    def fit():
        bank = polars_online.ModelBank([spec])
        bank.fit_predict(frame)
        return bank.coef()["coef"].to_numpy().reshape(len(targets), -1)

    return fit


def speex_canceller():
    """SpeexDSP's echo canceller as a function, or None where the library is absent.

    It takes 16-bit samples of the microphone and of the loudspeaker, their rate, and the tail in seconds.
    """
    name = ctypes.util.find_library("speexdsp")
    if name is None:
        return None
    library = ctypes.CDLL(name)
    library.speex_echo_state_init.restype = ctypes.c_void_p
    library.speex_echo_ctl.argtypes = [ctypes.c_void_p, ctypes.c_int, ctypes.c_void_p]
    library.speex_echo_cancellation.argtypes = [ctypes.c_void_p] * 4
    library.speex_echo_state_destroy.argtypes = [ctypes.c_void_p]
    set_sampling_rate = 24

    def cancel(heard, played, rate, tail):
        frame = 2 ** round(np.log2(0.016 * rate))  # about 16 ms, as its manual advises, and with its quickest FFT
        state = library.speex_echo_state_init(frame, round(tail * rate))
        library.speex_echo_ctl(state, set_sampling_rate, ctypes.byref(ctypes.c_int(rate)))
        left = np.zeros_like(heard)
        heard_at, played_at, left_at = (each.ctypes.data for each in (heard, played, left))
        for offset in range(0, 2 * (len(heard) - frame + 1), 2 * frame):
            library.speex_echo_cancellation(state, heard_at + offset, played_at + offset, left_at + offset)
        library.speex_echo_state_destroy(state)
        return left

    return cancel
