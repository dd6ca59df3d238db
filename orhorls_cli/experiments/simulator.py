"""Data from y = F x + o + v, in blocks. It does not load Numba."""

from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from .. import limits
from ..arrays import Array, Integers
from ..errors import InputError
from ..files.source import Block, Truth
from .impulses import Impulses, stable_inlier_variance
from .input_signals import InputSignals
from .scenarios import Scenario, find_scenario

_BLOCK = 2048
"""Rows drawn at a time. It is fixed, so that a seed gives the same bits however they are consumed."""
_WALK_NUMBERS = 1 << 20
"""Under a walk each row has its own system. Blocks are then shortened to hold at most this many coefficients."""
_STREAMS = ("inputs", "noise", "impulses", "systems", "colour", "subspace", "past inputs", "impulse sizes", "walk")
"""A random stream is seeded by its place in this list, so a new one must go at the end."""


@dataclass(frozen=True)
class Dataset:
    """Simulated data, and the truth behind it."""

    x: Array
    """(N, P)"""
    y: Array
    """(N, L)"""
    noise_cov: Array
    """(L, L)"""
    systems: Array
    """(K, L, P): the true systems. Under a walk, each is true only in its first row."""
    starts: Integers
    """(K,): the row at which each starts."""
    outliers: Array
    """(N, L)"""
    ar_matrix: Array
    """(L, L)"""
    system_by_row: Array | None = None
    """(N, L, P): under a walk, the true system of every row."""

    @property
    def system(self) -> Array:
        """(L, P): the true system at the last row."""
        return self.systems[-1] if self.system_by_row is None else self.system_by_row[-1]


def check_seed(seed: int) -> None:
    if not isinstance(seed, Integral) or not 0 <= seed < 2**63:
        raise InputError(f"--seed must be a whole number from 0 to 2^63 - 1, not {seed}.")


def _orthonormal(random: np.random.Generator, rows: int, columns: int) -> Array:
    basis, triangle = np.linalg.qr(random.standard_normal((rows, columns)))
    return basis * np.sign(np.diag(triangle))


def _stationary_covariance(transition: Array) -> Array:
    """The sum of A^k A'^k over all k, by doubling: the covariance of v_n = A v_(n-1) + w_n, for unit white w."""
    covariance = np.eye(len(transition))
    power = transition
    while np.abs(power).max() > 1e-20:
        covariance = covariance + power @ covariance @ power.T
        power = power @ power
    return covariance


class Simulator:
    """One dataset. Each ingredient has its own random stream, so an override changes only its own."""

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
        self._drive = 10 ** (-scenario.snr_db / 10) / np.linalg.eigvalsh(covariance)[-1]
        self._gaussian_cov = self._drive * (covariance + covariance.T) / 2
        self.noise_cov = self._gaussian_cov
        if scenario.stable_alpha is not None:  # the draws that are too small to be outliers are noise too
            added_variance = stable_inlier_variance(scenario.stable_alpha) * np.diag(self._gaussian_cov)
            self.noise_cov = self._gaussian_cov + np.diag(added_variance)

    @property
    def truth(self) -> Truth:
        return Truth(self.systems, self.starts, walk=self.scenario.walk)

    def _stream(self, name: str) -> np.random.Generator:
        """The random stream of one ingredient, from its beginning."""
        return np.random.default_rng(np.random.SeedSequence(self.seed, spawn_key=(_STREAMS.index(name),)))

    def _draw_ar_matrix(self) -> Array:
        """(L, L): the noise's transition matrix, whose largest singular value is `ar_norm`."""
        size = self.scenario.n_outputs
        random = self._stream("colour")
        singular = self.scenario.ar_norm * np.append(1.0, random.uniform(size=size - 1))
        left = _orthonormal(random, size, size)
        right = _orthonormal(random, size, size)
        return left * singular @ right.T

    def _draw_projector(self) -> Array | None:
        """(P, P): projects the inputs on a subspace of `input_rank` dimensions. None if they have full rank."""
        scenario = self.scenario
        if scenario.input_rank is None or scenario.input_rank == scenario.n_inputs:
            return None
        basis = _orthonormal(self._stream("subspace"), scenario.n_inputs, scenario.input_rank)
        return basis @ basis.T

    def _draw_system(self, random: np.random.Generator) -> Array:
        shape = (self.scenario.n_outputs, self.scenario.n_inputs)
        if self.scenario.sparsity is None:
            return random.standard_normal(shape)
        system = np.zeros(shape)
        ones = max(1, round(self.scenario.sparsity * system.size))
        system.flat[random.choice(system.size, ones, replace=False)] = 1.0
        return system

    def _colour(self, noise: Array, last: Array) -> Array:
        """Turn white rows w into v_n = A v_(n-1) + w_n, by doubling the span that each row has summed."""
        noise[0] += self.ar_matrix @ last
        span, power = 1, self.ar_matrix.T
        while span < len(noise) and np.abs(power).max() > 1e-20:
            noise[span:] += noise[:-span] @ power
            span, power = 2 * span, power @ power
        return noise

    def _spans(self) -> Iterator[tuple[int, int]]:
        """The first row and the length of each block."""
        length = _BLOCK
        if self.scenario.walk:
            length = min(_BLOCK, max(1, _WALK_NUMBERS // self.systems[0].size))
        for first in range(0, self.scenario.samples, length):
            yield first, min(length, self.scenario.samples - first)

    def _walk(self) -> Iterator[Array]:
        """Yield the true system of each row, block by block, as (n, L, P). A change starts the walk afresh."""
        random = self._stream("walk")
        last = self.systems[0]
        for first, count in self._spans():
            steps = self.scenario.walk * random.standard_normal((count, *last.shape))
            steps[0] += last
            for index, rows in self.truth.segments(first, count):
                if self.starts[index] >= first:
                    steps[rows.start] = self.systems[index]
                np.cumsum(steps[rows], axis=0, out=steps[rows])
            last = steps[-1].copy()
            yield steps

    def blocks(self) -> Iterator[Block]:
        """Yield x, y, the outliers and, under a walk, the true system of each row."""
        scenario = self.scenario
        inputs = InputSignals(scenario, self._stream("inputs"), self._stream("past inputs"))
        noise_sd = np.sqrt(np.diag(self._gaussian_cov))
        impulses = Impulses(scenario, noise_sd, self._stream("impulses"), self._stream("impulse sizes"))
        noises = self._stream("noise")
        last_noise = np.linalg.cholesky(self._gaussian_cov) @ noises.standard_normal(scenario.n_outputs)
        walk = self._walk()
        for first, count in self._spans():
            x = inputs.draw(count)
            if self._projector is not None:
                x = x @ self._projector
            white = np.sqrt(self._drive) * noises.standard_normal((count, scenario.n_outputs))
            noise = self._colour(white, last_noise)
            last_noise = noise[-1]
            impulsive_noise, outliers = impulses.draw(count)
            system_by_row = next(walk) if scenario.walk else None
            y = noise + impulsive_noise
            y += self._response(x, first, system_by_row)
            yield Block(x, y, outliers, system_by_row=system_by_row)

    def _response(self, x: Array, first: int, system_by_row: Array | None) -> Array:
        """(n, L): F x, for the block that starts at row `first`."""
        if system_by_row is not None:
            return np.einsum("nlp,np->nl", system_by_row, x)
        segments = self.truth.segments(first, len(x))
        return np.concatenate([x[rows] @ self.systems[index].T for index, rows in segments])

    def dataset(self) -> Dataset:
        """All rows at once."""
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
    """Simulate a scenario in memory: the same data that `orhorls simulate` writes.

    The overrides are that command's flags, such as `samples=2000`, `change_at=[1000]` or `taps=True`.

    >>> simulate("sparse", seed=1, samples=100).y.shape
    (100, 10)
    """
    return Simulator(find_scenario(scenario, **overrides), seed).dataset()
