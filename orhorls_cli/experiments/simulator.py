"""Data from y = F x + o + v, in blocks. It does not load Numba."""

from collections.abc import Iterator
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from .. import limits
from ..arrays import Array, Integers
from ..errors import InputError
from .scenarios import Scenario, find_scenario

_BLOCK = 2048
"""Rows drawn at a time. It is fixed, so that a seed gives the same bits however they are consumed."""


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
    """(K, L, P): the true systems."""
    starts: Integers
    """(K,): the row at which each starts."""
    outliers: Array
    """(N, L)"""
    ar_matrix: Array
    """(L, L)"""

    @property
    def system(self) -> Array:
        """(L, P): the true system at the last row."""
        return self.systems[-1]


def check_seed(seed: int) -> None:
    if not isinstance(seed, Integral) or not 0 <= seed < 2**63:
        raise InputError(f"--seed must be a whole number from 0 to 2^63 - 1, not {seed}.")


def _orthonormal(random: np.random.Generator, rows: int, columns: int) -> Array:
    basis, triangle = np.linalg.qr(random.standard_normal((rows, columns)))
    return basis * np.sign(np.diag(triangle))


class Simulator:
    """One dataset. Each ingredient has its own random stream, so an override changes only its own."""

    def __init__(self, scenario: Scenario, seed: int) -> None:
        check_seed(seed)
        self.scenario, self.seed = scenario, seed
        *self._streams, systems, colour, subspace = np.random.SeedSequence(seed).spawn(6)
        self.starts = np.array([0, *scenario.change_at], dtype=np.int64)
        random = np.random.default_rng(systems)
        self.systems = np.array([self._draw_system(random) for _ in self.starts])

        size, random = scenario.n_outputs, np.random.default_rng(colour)
        singular = scenario.ar_norm * np.append(1.0, random.uniform(size=size - 1))
        self.ar_matrix = _orthonormal(random, size, size) * singular @ _orthonormal(random, size, size).T
        # R = sum of A^k A'^k, by doubling.
        covariance, power = np.eye(size), self.ar_matrix
        while np.abs(power).max() > 1e-20:
            covariance, power = covariance + power @ covariance @ power.T, power @ power
        self._drive = 10 ** (-scenario.snr_db / 10) / np.linalg.eigvalsh(covariance)[-1]
        self.noise_cov = self._drive * (covariance + covariance.T) / 2

        self._projector = None
        if scenario.input_rank is not None and scenario.input_rank < scenario.n_inputs:
            basis = _orthonormal(np.random.default_rng(subspace), scenario.n_inputs, scenario.input_rank)
            self._projector = basis @ basis.T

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

    def blocks(self) -> Iterator[tuple[Array, Array, Array]]:
        """Yield x, y and the outliers."""
        scenario, size = self.scenario, self.scenario.n_outputs
        inputs, noises, glitches = map(np.random.default_rng, self._streams)
        last = np.linalg.cholesky(self.noise_cov) @ noises.standard_normal(size)
        for first in range(0, scenario.samples, _BLOCK):
            count = min(_BLOCK, scenario.samples - first)
            x = inputs.standard_normal((count, scenario.n_inputs))
            if self._projector is not None:
                x = x @ self._projector
            noise = self._colour(np.sqrt(self._drive) * noises.standard_normal((count, size)), last)
            last = noise[-1]
            chance, level = glitches.random((count, 2, size)).transpose(1, 0, 2)
            spikes = np.sqrt(3 * scenario.outlier_var) * (2 * level - 1)
            outliers = np.where(chance < scenario.outlier_prob, spikes, 0.0)
            y = noise + outliers
            edges = np.clip(np.append(self.starts - first, count), 0, count)
            for system, start, stop in zip(self.systems, edges, edges[1:], strict=False):
                y[start:stop] += x[start:stop] @ system.T
            yield x, y, outliers

    def dataset(self) -> Dataset:
        cells = self.scenario.samples * (self.scenario.n_inputs + self.scenario.n_outputs)
        limits.require("samples x columns held in memory", cells, limits.CELLS)
        x, y, outliers = map(np.concatenate, zip(*self.blocks(), strict=True))
        return Dataset(x, y, self.noise_cov, self.systems, self.starts, outliers, self.ar_matrix)


def simulate(scenario: str = "dense-20db", seed: int = 0, **overrides: Any) -> Dataset:
    """Simulate a scenario in memory: the same data that `orhorls simulate` writes.

    The overrides are that command's flags, such as `samples=2000` or `change_at=[1000]`.

    >>> simulate("sparse", seed=1, samples=100).y.shape
    (100, 10)
    """
    return Simulator(find_scenario(scenario, **overrides), seed).dataset()
