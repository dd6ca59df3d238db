"""Building a method's screener from the noise's statistics, and reading them back."""

import importlib
import math
from dataclasses import replace
from typing import Any

import numpy as np

from ...arrays import padded
from ...compiler.jit import step_address
from ...compiler.packing import Packed
from ...kernels.outliers.mixture import ENTRIES, Mixture, new_mixture
from ...kernels.outliers.penalised import Penalised, new_problem
from ...kernels.row import Trusting
from ...kernels.steps import screen_step
from ..batch.noise import Noise
from ..batch.screening import outlier_thresholds
from ..methods import Method
from ..options import Options

_NOISE_MEMORY = (200.0, 2000.0)
"""The noise's statistics are remembered as long as the system's, within these numbers of samples."""


def build_screener(method: Method, options: Options, noise: Noise) -> Any:
    if not method.robust:
        return Trusting(len(noise.deviation))
    if method.automatic:
        memory = float(np.clip(1 / max(1 - options.forgetting, 1e-9), *_NOISE_MEMORY))
        parts = (noise.deviation, noise.least, noise.correlation, noise.outlier_rate, noise.outlier_scale)
        return new_mixture(*parts, noise.profile, noise.rows, memory)
    assert options.max_iter is not None and options.tol is not None
    precision, scale = noise.scaled_precision()
    module = importlib.import_module(f"...kernels.outliers.solvers.{method.solver}", __package__)
    return Penalised(
        module.prepare(precision, options.mcp_theta or math.inf),
        new_problem(precision, options.max_iter, options.tol),
        padded(scale, 1.0),
        padded(outlier_thresholds(options, scale)),
        padded(noise.deviation, 1.0),
        padded(scale, 1.0),
        options.weighs_leverage,
    )


def screener_name(method: Method) -> str:
    """Methods with the same name share their screener's compiled code."""
    return method.solver or method.penalty


def screener_step(method: Method, screener: Packed, row: Packed) -> int:
    return step_address(screen_step, screener_name(method), screener, row, int, int)


def current_noise(screener: Any, noise: Noise) -> Noise:
    """`noise`, with what the screener has learnt since it was built from it, but not from a run of gross residuals."""
    if not isinstance(screener, Mixture):
        return noise
    size = len(noise.deviation)
    unit, moments = screener.unit[:size], screener.moments[:size, :size] + 1e-9 * np.eye(size)
    scale = np.sqrt(np.diag(moments))
    return replace(
        noise,
        deviation=unit * np.sqrt(screener.calm_variance[:size]),
        correlation=moments / scale / scale[:, None],
        outlier_rate=screener.outlier_rate[:size].copy(),
        outlier_scale=unit * np.sqrt(screener.outlier_scale[:size]),
        rows=float(screener.counts[ENTRIES, :size].max()),
    )
