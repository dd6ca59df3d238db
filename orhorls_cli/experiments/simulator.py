"""This module simulates the data of a scenario, block by block. It does not load Numba.

Row n of the outputs is y_n = F x_n + o_n + v_n, where

    F     is the system (L, P). It is drawn afresh at each change, and may take a random walk.
    x_n   are the inputs, from `input_signals.py`.
    o_n   is the impulsive noise, from `impulses.py`.
    v_n   is Gaussian noise, the stationary vector autoregression v_n = A v_(n-1) + w_n of white noise w.

The variance of w is set so that the largest eigenvalue of the covariance of v is 10^(-snr_db / 10).
"""

from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from .. import limits
from ..arrays import Array, Integers
from ..errors import InputError
from ..files.source import Block, Truth
from .impulses import ImpulseGenerator, stable_inlier_variance
from .input_signals import InputSignals
from .scenarios import Scenario, find_scenario

_BLOCK_ROWS = 2048
"""The number of rows drawn at a time. It is fixed, so that a seed gives the same data however they are read."""
_WALK_NUMBERS = 1 << 20
"""If the true coefficients take a random walk, a block has at most max(1, this // (inputs x outputs)) rows.

Each row then has its own matrix of coefficients, so this bounds the memory.
"""
_STREAMS = ("inputs", "noise", "impulses", "systems", "colour", "subspace", "past inputs", "impulse sizes", "walk")
"""The names of the independent random streams. Each is seeded by its index here, so a new one must go at the end."""
_NEGLIGIBLE_POWER = 1e-20
"""A power of the noise's transition matrix counts as zero once no entry is above this, which is far below rounding."""
SEED_LIMIT = 2**63
"""Every seed is below this, so that it fits a signed 64-bit integer."""


@dataclass(frozen=True)
class Dataset:
    """Simulated data, and the truth behind it, for N rows, P inputs, L outputs and K true systems.

    Attributes
    ----------
    x : ndarray of shape (N, P)
        The inputs.
    y : ndarray of shape (N, L)
        The outputs, with their noise and outliers.
    noise_cov : ndarray of shape (L, L)
        The covariance of the noise in the entries that have no outlier. With stable impulses, it includes the variance
        of the values that are too small to count as outliers.
    systems : ndarray of shape (K, L, P)
        The true systems: the first, and one more for each change. Under a random walk, each is true only in the row
        at which it starts.
    starts : ndarray of int, of shape (K,)
        The row at which each of `systems` starts. The first is 0.
    outliers : ndarray of shape (N, L)
        The true outliers that were added to `y`, with 0 in the entries that have none.
    ar_matrix : ndarray of shape (L, L)
        The matrix A of the Gaussian noise v_n = A v_(n-1) + w_n, where w is white.
    system_by_row : ndarray of shape (N, L, P), or None
        Under a random walk, the true system of every row. Otherwise None.
    system : ndarray of shape (L, P)
        The true system at the last row.

    Examples
    --------
    >>> data = simulate(samples=100, n_inputs=3, n_outputs=2, change_at=[60])
    >>> data.starts.tolist(), data.systems.shape
    ([0, 60], (2, 2, 3))
    """

    x: Array
    y: Array
    noise_cov: Array
    systems: Array
    starts: Integers
    outliers: Array
    ar_matrix: Array
    system_by_row: Array | None = None

    @property
    def system(self) -> Array:
        """The true system at the last row, of shape (L, P)."""
        return self.systems[-1] if self.system_by_row is None else self.system_by_row[-1]


def check_seed(seed: int) -> None:
    """Raise InputError unless `seed` is a whole number from 0 to 2^63 - 1."""
    if not isinstance(seed, Integral) or not 0 <= seed < SEED_LIMIT:
        raise InputError(f"--seed must be a whole number from 0 to 2^63 - 1, not {seed}.")


def _orthonormal(random: np.random.Generator, rows: int, columns: int) -> Array:
    """Return a uniformly random matrix (rows, columns) with orthonormal columns, by the QR of a Gaussian matrix."""
    basis, triangle = np.linalg.qr(random.standard_normal((rows, columns)))
    return basis * np.sign(np.diag(triangle))


def _stationary_covariance(transition: Array) -> Array:
    """Return the covariance (L, L) of v_n = A v_(n-1) + w_n, for A = `transition` and white w of unit variance.

    That is the sum of A^k A'^k over all k >= 0. Each pass of the loop doubles the number of terms that are summed.
    """
    covariance = np.eye(len(transition))
    power = transition
    while np.abs(power).max() > _NEGLIGIBLE_POWER:
        covariance = covariance + power @ covariance @ power.T
        power = power @ power
    return covariance


class Simulator:
    """Generates the dataset of one scenario and one seed.

    Each ingredient has its own random stream, so an override changes only its own ingredient. For example, another
    kind of impulse leaves the system, the inputs and the Gaussian noise as they were. The attributes `systems`,
    `starts`, `ar_matrix` and `noise_cov` are known before any row is drawn, and are described in `Dataset`.
    """

    def __init__(self, scenario: Scenario, seed: int) -> None:
        check_seed(seed)
        self.scenario = scenario
        self.seed = seed
        self.starts = np.array([0, *scenario.change_at], dtype=np.int64)
        random = self._stream("systems")
        self.systems = np.array([self._draw_system(random) for _ in self.starts])
        self.ar_matrix = self._draw_ar_matrix()
        self._projector = self._draw_projector()

        covariance = _stationary_covariance(self.ar_matrix)
        noise_power = 10 ** (-scenario.snr_db / 10)
        self._innovation_variance = noise_power / np.linalg.eigvalsh(covariance)[-1]
        self._gaussian_cov = self._innovation_variance * (covariance + covariance.T) / 2
        self.noise_cov = self._gaussian_cov
        if scenario.stable_alpha is not None:  # Stable draws that are too small to be outliers count as noise.
            added_variance = stable_inlier_variance(scenario.stable_alpha) * np.diag(self._gaussian_cov)
            self.noise_cov = self._gaussian_cov + np.diag(added_variance)

    @property
    def truth(self) -> Truth:
        """The true systems, their first rows and the size of the random walk, against which estimates are scored."""
        return Truth(self.systems, self.starts, walk=self.scenario.walk)

    def _stream(self, name: str) -> np.random.Generator:
        """Return a new generator at the beginning of the random stream `name`, which is one of `_STREAMS`."""
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(_STREAMS.index(name),)))

    def _draw_ar_matrix(self) -> Array:
        """Return the noise's transition matrix (L, L), with random singular vectors.

        Its largest singular value is the scenario's `ar_norm`, and the others are uniform between 0 and that.
        """
        size = self.scenario.n_outputs
        random = self._stream("colour")
        singular = self.scenario.ar_norm * np.append(1.0, random.uniform(size=size - 1))
        left = _orthonormal(random, size, size)
        right = _orthonormal(random, size, size)
        return left * singular @ right.T

    def _draw_projector(self) -> Array | None:
        """Return the projection (P, P) on a random subspace of `input_rank` dimensions, or None for full rank."""
        scenario = self.scenario
        if scenario.input_rank is None or scenario.input_rank == scenario.n_inputs:
            return None
        basis = _orthonormal(self._stream("subspace"), scenario.n_inputs, scenario.input_rank)
        return basis @ basis.T

    def _draw_system(self, random: np.random.Generator) -> Array:
        """Return a system (L, P): standard normal or, in a sparse scenario, zeros with ones at random places."""
        shape = (self.scenario.n_outputs, self.scenario.n_inputs)
        if self.scenario.sparsity is None:
            return random.standard_normal(shape)
        system = np.zeros(shape)
        ones = max(1, round(self.scenario.sparsity * system.size))
        system.flat[random.choice(system.size, ones, replace=False)] = 1.0
        return system

    def _autoregress(self, noise: Array, last: Array) -> Array:
        """Turn the white `noise` w (n, L) into v_n = A v_(n-1) + w_n in place, and return it.

        A is `ar_matrix`, and `last` (L,) is v in the row before. Each pass doubles the number of earlier rows that
        every row has summed, so that no Python loop runs over the rows.
        """
        noise[0] += self.ar_matrix @ last
        span = 1
        power = self.ar_matrix.T
        while span < len(noise) and np.abs(power).max() > _NEGLIGIBLE_POWER:
            noise[span:] += noise[:-span] @ power
            span *= 2
            power = power @ power
        return noise

    def _block_spans(self) -> Iterator[tuple[int, int]]:
        """Yield the first row and the number of rows of each block of the dataset."""
        length = _BLOCK_ROWS
        if self.scenario.walk:
            length = min(_BLOCK_ROWS, max(1, _WALK_NUMBERS // self.systems[0].size))
        for first in range(0, self.scenario.samples, length):
            yield first, min(length, self.scenario.samples - first)

    def _walking_systems(self) -> Iterator[Array]:
        """Yield, for each block, the true system of each of its rows under the random walk, as (n, L, P).

        Every coefficient drifts, the zeros of a sparse system too. At a change, the walk starts from the new system.
        """
        random = self._stream("walk")
        last = self.systems[0]
        for first, count in self._block_spans():
            steps = self.scenario.walk * random.standard_normal((count, *last.shape))
            steps[0] += last
            for index, rows in self.truth.segments(first, count):
                if self.starts[index] >= first:
                    steps[rows.start] = self.systems[index]
                np.cumsum(steps[rows], axis=0, out=steps[rows])
            last = steps[-1].copy()
            yield steps

    def blocks(self) -> Iterator[Block]:
        """Yield all rows in blocks, each with x, y, the true outliers and, under a random walk, each row's system."""
        scenario = self.scenario
        inputs = InputSignals(scenario, self._stream("inputs"), self._stream("past inputs"))
        noise_sd = np.sqrt(np.diag(self._gaussian_cov))
        impulses = ImpulseGenerator(scenario, noise_sd, self._stream("impulses"), self._stream("impulse sizes"))
        noises = self._stream("noise")
        last_noise = np.linalg.cholesky(self._gaussian_cov) @ noises.standard_normal(scenario.n_outputs)
        walk = self._walking_systems()
        for first, count in self._block_spans():
            x = inputs.draw(count)
            if self._projector is not None:
                x = x @ self._projector
            white = np.sqrt(self._innovation_variance) * noises.standard_normal((count, scenario.n_outputs))
            noise = self._autoregress(white, last_noise)
            last_noise = noise[-1]
            impulsive_noise, outliers = impulses.draw(count)
            system_by_row = next(walk) if scenario.walk else None
            y = noise + impulsive_noise
            y += self._response(x, first, system_by_row)
            yield Block(x, y, outliers, system_by_row=system_by_row)

    def _response(self, x: Array, first: int, system_by_row: Array | None) -> Array:
        """Return the noiseless outputs F x (n, L), for the inputs `x` (n, P) of the block that starts at row `first`.

        `system_by_row` (n, L, P) gives each row's F under a random walk, and is None otherwise.
        """
        if system_by_row is not None:
            return np.einsum("nlp,np->nl", system_by_row, x)
        segments = self.truth.segments(first, len(x))
        return np.concatenate([x[rows] @ self.systems[index].T for index, rows in segments])

    def dataset(self) -> Dataset:
        """Return all rows in one `Dataset`. Raise InputError if they would be too many to hold in memory."""
        scenario = self.scenario
        columns = scenario.n_inputs + scenario.n_outputs
        if scenario.walk:
            columns += self.systems[0].size
        limits.require("samples x columns held in memory", scenario.samples * columns, limits.CELLS)
        blocks = list(self.blocks())

        def joined(name: str) -> Array:
            return np.concatenate([getattr(block, name) for block in blocks])

        return Dataset(
            x=joined("x"),
            y=joined("y"),
            noise_cov=self.noise_cov,
            systems=self.systems,
            starts=self.starts,
            outliers=joined("outliers"),
            ar_matrix=self.ar_matrix,
            system_by_row=joined("system_by_row") if scenario.walk else None,
        )


def simulate(scenario: str = "dense-20db", seed: int = 0, **overrides: Any) -> Dataset:
    """Simulate y = F x + outliers + noise, and return the data with the truth behind them.

    The data are those that `orhorls simulate` writes for the same scenario, seed and flags.

    Parameters
    ----------
    scenario : str, default "dense-20db"
        The named settings to start from. Each has 5,500 rows. All but "fir" have 20 white, standard normal inputs,
        10 outputs, autoregressive Gaussian noise, and uniform outliers of variance 1e4.

        - "dense-20db": a standard normal system, an SNR of 20 dB, and outliers in 20% of the entries.
        - "dense-10db": as "dense-20db", with an SNR of 10 dB and outliers in 10% of the entries.
        - "sparse": as "dense-20db", but 10% of the system's entries are 1 and the rest are 0.
        - "nonstationary": as "dense-20db", with a new system from row 2,500.
        - "rank-deficient": as "sparse", with inputs that span only 14 dimensions.
        - "fir": 32 taps of one signal with a pole of 0.9, one output, white noise at 20 dB, and Gaussian outliers of
          variance 1e4 in 5% of the entries.
    seed : int, default 0
        From 0 to 2**63 - 1. One seed always gives one dataset.
    **overrides
        Any of the parameters below, to change the scenario. A value of None changes nothing.

    Other Parameters
    ----------------
    samples, n_inputs, n_outputs : int
        The numbers of rows N, inputs P and outputs L.
    snr_db : float
        The unit power of an input over the largest eigenvalue of the Gaussian noise's covariance, in decibels.
    ar_norm : float
        The largest singular value of A in the noise v_n = A v_(n-1) + w_n, from 0 (white noise) to 0.9999.
    impulses : str
        "uniform" or "gaussian" for sparse outliers. "stable:ALPHA", with ALPHA from 0.1 to 2, adds symmetric
        alpha-stable noise to every entry. Its scale is the Gaussian noise's deviation, and the values beyond 5 times
        that scale count as outliers.
    outlier_prob, outlier_var : float
        The probability that an entry has an outlier, and the outliers' variance. Stable impulses refuse both.
    sparsity : float
        The share of the system's entries that are 1. The rest are 0.
    change_at : int or sequence of int
        The rows, counted from 0, at which a new system is drawn.
    walk : float
        The standard deviation of a normal step that every coefficient takes in every row.
    taps : bool
        Whether the inputs are the last P values of one signal, the newest first.
    input_pole : float
        The a of each input signal s_n = a s_(n-1) + sqrt(1 - a**2) w_n, between -1 and 1. At 0 the inputs are white.
    input_rank : int
        The inputs are mixtures of only this many independent signals. It cannot be combined with `taps`.

    Returns
    -------
    Dataset
        The inputs `x` (N, P) and outputs `y` (N, L), with the true `system`, `outliers`, `noise_cov` and more.

    Raises
    ------
    InputError
        If the scenario or an override is unknown, a value is out of range, or the data are too large for memory.

    Examples
    --------
    >>> data = simulate("sparse", seed=1, samples=100)
    >>> data.x.shape, data.y.shape
    ((100, 20), (100, 10))
    >>> int(data.system.sum())
    20
    """
    return Simulator(find_scenario(scenario, **overrides), seed).dataset()
