"""The model families and the noise, against plain forms."""

import numpy as np
import pytest
from scipy.linalg import toeplitz
from scipy.signal import dlsim

from orhorls_cli.plants.general import GeneralModel, pole_parameters_of
from orhorls_cli.plants.noise import NoiseModel
from orhorls_cli.plants.process import Channel, ProcessModel
from orhorls_cli.plants.structure import shifted

POLES = [0.9 + 0.3j, 0.9 - 0.3j, 0.99, -0.4, 0.2]
SHAPES = [
    ProcessModel((Channel(0, 2.3, (9.0, 3.0)), Channel(1, 0.4, (5.0,), integrates=True))),
    GeneralModel([0, 1], [1.5, 3.2], pole_parameters_of(POLES), [], has_free_shifts=True),
    GeneralModel([0, 1], [0.0, 2.0], pole_parameters_of(POLES[:4]), [1]),
    ProcessModel((Channel(0, 1.0, (30.0, 2.0), lead=12.0), Channel(1, 2.6, (9.0, 3.0), lead=-5.0))),
]


def simulated(shape):
    random = np.random.default_rng(0)
    u = random.standard_normal((2, 300))
    responses = shape.responses(u)
    return u, responses, random.standard_normal(len(responses))


def test_angles_give_back_their_poles():
    assert np.sort_complex(SHAPES[1].poles) == pytest.approx(np.sort_complex(POLES), abs=1e-7)


@pytest.mark.parametrize("shape", SHAPES)
def test_the_state_space_is_the_simulation(shape):
    u, responses, coefficients = simulated(shape)
    a, b, c, d = shape.realisation(coefficients)
    late = np.array([shifted(*pair) for pair in zip(u, shape.shifts, strict=True)])
    assert dlsim((a, b, c[None], d[None], 1), late.T)[1][:, 0] == pytest.approx(coefficients @ responses, abs=1e-9)


@pytest.mark.parametrize("shape", SHAPES)
def test_steady_gains_and_slopes(shape):
    gains, slopes = shape.steady_state(2)
    for j, step in enumerate(np.eye(2)):
        last = shape.responses(np.outer(step, np.ones(4000)))[:, -2:]
        assert np.diff(last)[:, 0] == pytest.approx(slopes[j], abs=1e-9)
        assert last[slopes[j] == 0, 1] == pytest.approx(gains[j, slopes[j] == 0], abs=1e-9)


@pytest.mark.parametrize("shape", SHAPES)
def test_derivatives_agree_with_differences_beyond_the_responses(shape):
    u, responses, coefficients = simulated(shape)
    steps = 1e-6 * np.eye(len(shape.parameters))
    differences = (
        np.array(
            [coefficients @ (shape.with_parameters(shape.parameters + each).responses(u) - responses) for each in steps]
        )
        / 1e-6
    )
    beyond = np.eye(300) - np.linalg.pinv(responses) @ responses
    own = shape.derivatives(u, responses, coefficients, None) @ beyond
    assert np.abs(own).max() > 0.1 and own == pytest.approx(differences @ beyond, abs=1e-3)


def test_whitening_is_exact_from_the_first_row():
    pole = 0.95
    zero = 0.6
    variance = 1 + (pole - zero) ** 2 / (1 - pole**2)
    covariance = toeplitz(np.append(variance, (pole * variance - zero) * pole ** np.arange(59)))
    whitener = NoiseModel((1.0, -pole), zero, variance - 1).whiten(np.eye(60)).T
    assert whitener @ covariance @ whitener.T == pytest.approx(np.eye(60), abs=1e-5)
