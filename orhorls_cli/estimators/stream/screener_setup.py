"""This module builds a method's screener from the noise statistics, and reads back what the screener has learnt.

The *screener* is the compiled outlier detector. It decides how much of each residual is an outlier, and how much is
noise to learn from.
"""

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
from ...kernels.row import PassThroughScreener
from ...kernels.steps import screen_step
from ..batch.noise import NoiseStatistics
from ..batch.screening import outlier_thresholds
from ..methods import Method
from ..options import Options

_MIN_NOISE_MEMORY = 200.0
"""The mixture model of noise and outliers averages over at least this many rows, however fast the filter forgets."""
_MAX_NOISE_MEMORY = 2000.0
"""The mixture model of noise and outliers averages over at most this many rows, even if the filter forgets nothing."""
_MIN_FORGETTING_RATE = 1e-9
"""This stands in for 1 - forgetting factor where that is 0, so that the memory 1 / rate is finite."""
_MOMENT_JITTER = 1e-9
"""This is added to the diagonal of the noise's learnt second moments, so that the correlation matrix stays invertible.
"""


def build_screener(method: Method, options: Options, noise: NoiseStatistics) -> Any:
    """Return the outlier detector of `method` for this `noise`, as the named tuple that its compiled routine takes."""
    if not method.robust:
        return PassThroughScreener(len(noise.deviation))
    if method.automatic:
        return _mixture_screener(options, noise)
    return _penalised_screener(method, options, noise)


def _mixture_screener(options: Options, noise: NoiseStatistics) -> Mixture:
    """Return an outlier detector that is a mixture model of noise and outliers. It starts from `noise`, and learns.

    It remembers the noise for as long as the filter remembers the system, within fixed limits.
    """
    system_memory = 1 / max(1 - options.forgetting, _MIN_FORGETTING_RATE)
    noise_memory = float(np.clip(system_memory, _MIN_NOISE_MEMORY, _MAX_NOISE_MEMORY))
    return new_mixture(
        noise.deviation,
        noise.min_deviation,
        noise.correlation,
        noise.outlier_rate,
        noise.outlier_scale,
        noise.profile,
        noise.rows,
        noise_memory,
    )


def _penalised_screener(method: Method, options: Options, noise: NoiseStatistics) -> Penalised:
    """Return the outlier detector that, for each row, minimises |residual - outliers|^2_W / 2 + penalty(outliers).

    W is the inverse of the noise covariance. The outputs are scaled so that W has a unit diagonal.
    """
    assert options.max_iter is not None and options.tol is not None
    precision, scale = noise.scaled_precision()
    solver_module = importlib.import_module(f"...kernels.outliers.solvers.{method.solver}", __package__)
    theta = options.mcp_theta or math.inf  # The l1 penalty is the minimax concave penalty with an infinite theta.
    return Penalised(
        solver=solver_module.prepare(precision, theta),
        problem=new_problem(precision, options.max_iter, options.tol),
        scale=padded(scale, 1.0),
        thresholds=padded(outlier_thresholds(options, scale)),
        deviation=padded(noise.deviation, 1.0),
        row_scale=padded(scale, 1.0),
        weighs_leverage=options.weighs_leverage,
    )


def screener_name(method: Method) -> str:
    """Return the name under which the outlier detector of `method` is compiled. Methods may share one."""
    return method.solver or method.penalty


def screener_step(method: Method, screener: Packed, row: Packed) -> int:
    """Compile the outlier detector of `method`, or load it from the cache, and return the address of that routine.

    `screener` (the detector's state) and `row` (the scratch space for one row) give the types of its arguments.
    """
    return step_address(screen_step, screener_name(method), screener, row, int, int)


def current_noise(screener: Any, noise: NoiseStatistics) -> NoiseStatistics:
    """Return `noise`, from which the outlier detector `screener` was built, updated with what that has learnt since.

    Only a detector that is a mixture model learns. Its noise level is taken from before any present run of
    large residuals, because such a run may be a change of system and not noise.
    """
    if not isinstance(screener, Mixture):
        return noise
    n_outputs = len(noise.deviation)
    unit = screener.unit[:n_outputs]
    moments = screener.moments[:n_outputs, :n_outputs] + _MOMENT_JITTER * np.eye(n_outputs)
    moment_scale = np.sqrt(np.diag(moments))
    return replace(
        noise,
        deviation=unit * np.sqrt(screener.calm_variance[:n_outputs]),
        correlation=moments / moment_scale / moment_scale[:, None],
        outlier_rate=screener.outlier_rate[:n_outputs].copy(),
        outlier_scale=unit * np.sqrt(screener.outlier_scale[:n_outputs]),
        rows=float(screener.counts[ENTRIES, :n_outputs].max()),
    )
