"""What every method must do. Each property is tried on several seeded shapes and options."""

import doctest

import numpy as np
import pytest
from support.measures import fitted, nrmse

import orhorls_cli.api
import orhorls_cli.experiments.simulator
from orhorls_cli import Estimator, simulate

SEEDS = range(4)


def random_case(seed, gaps=True):
    """Return a random generator, data of a random shape, and options. From seed 2 on, the data may have `gaps`."""
    random = np.random.default_rng(seed)
    shape = {"n_inputs": int(random.integers(1, 9)), "n_outputs": int(random.integers(1, 7))}
    data = simulate("dense-20db", seed, samples=900, outlier_prob=0.1, **shape)
    options = {"warmup": 200, "forgetting": [1.0, 0.99][seed % 2], "intercept": seed > 0}
    options |= {"x_lags": 1, "y_lags": 1, "delay": 0} if seed == 3 else {}
    if gaps and seed >= 2:
        data.x[random.random(data.x.shape) < 0.005] = np.nan
        data.y[random.random(data.y.shape) < 0.03] = np.nan
    return random, data, options


@pytest.mark.parametrize("seed", SEEDS)
def test_chunk_size_changes_no_bit(method, seed):
    random, data, options = random_case(seed)
    whole = Estimator(method, **options)
    pieces = Estimator(method, **options)
    expected = whole.update(data.x, data.y)
    cuts = np.sort([*random.integers(0, 900, 40), *range(195, 215)])
    steps = []
    for x, y in zip(np.split(data.x, cuts), np.split(data.y, cuts), strict=True):
        steps.append(pieces.update(x, y))
        if pieces.samples > 150:
            assert np.isfinite(pieces.system).all()  # asking must not disturb the stream
    np.testing.assert_array_equal(np.vstack([step.prediction for step in steps]), expected.prediction)
    np.testing.assert_array_equal(np.vstack([step.outliers for step in steps]), expected.outliers)
    np.testing.assert_array_equal(pieces.system, whole.system)
    np.testing.assert_array_equal(pieces.std_error, whole.std_error)


@pytest.mark.parametrize("seed", SEEDS)
def test_rescaling_a_column_only_rescales_the_answer(method, seed):
    random, data, options = random_case(seed)
    inputs, outputs = (10.0 ** random.uniform(-8, 8, part.shape[1]) for part in (data.x, data.y))
    plain = Estimator(method, **options)
    scaled = Estimator(method, **options)
    expected = plain.update(data.x, data.y)
    step = scaled.update(data.x * inputs, data.y * outputs)
    np.testing.assert_allclose(step.prediction / outputs, expected.prediction, atol=1e-5)
    count = len(inputs)
    np.testing.assert_allclose(scaled.system[:, :count] * inputs / outputs[:, None], plain.system[:, :count], atol=1e-6)


@pytest.mark.parametrize("seed", SEEDS)
def test_the_caller_s_arrays_are_untouched(method, seed):
    _, data, options = random_case(seed)
    arrays = (data.x, data.y, data.noise_cov)
    before = [array.copy() for array in arrays]
    estimator = Estimator(method, noise_cov=data.noise_cov, **options)
    estimator.update(data.x, data.y)
    estimator.predict(data.x, data.y)
    for array, copy in zip(arrays, before, strict=True):
        np.testing.assert_array_equal(array, copy)
    estimator.system[:] = 0.0
    assert estimator.system.any()


def test_any_array_layout_gives_the_same_bits(method, small):
    x = np.asfortranarray(small.x).astype(">f8")
    y = small.y.copy()
    y.flags.writeable = False
    estimator = Estimator(method)
    estimator.update(x[:700].tolist(), y[:700])
    estimator.update(x[700:], y[700:])
    expected = Estimator(method)
    expected.update(small.x, small.y)
    np.testing.assert_array_equal(estimator.system, expected.system)


def test_a_prediction_is_made_before_its_row_is_learnt(method, small):
    estimator = Estimator(method, intercept=True)
    assert np.isnan(estimator.update(small.x[:500], small.y[:500]).prediction).all()
    for x, y in zip(small.x[500:600], small.y[500:600], strict=True):
        expected = estimator.predict(x)
        step = estimator.update(x, y)
        assert step.prediction.shape == step.outliers.shape == (3,)
        np.testing.assert_allclose(step.prediction, expected, atol=1e-9)


def test_a_short_file_is_fitted_in_one_batch(method, calm):
    estimator = Estimator(method)
    estimator.update(calm.x[:120], calm.y[:120])
    assert nrmse(estimator.system, calm.system) < 0.02


def test_frozen_rows_teach_nothing(method, small):
    estimator = fitted(method, small)
    before = estimator.system
    step = estimator.update(small.x, -small.y, learn=False)
    np.testing.assert_array_equal(estimator.system, before)
    np.testing.assert_allclose(step.prediction, small.x @ before.T, atol=1e-9)


def test_outliers_are_found_with_their_size(robust_method, small):
    found = Estimator(robust_method).update(small.x, small.y).outliers[500:]
    assert np.all(found[np.abs(small.outliers[500:]) > 1] != 0)
    assert np.abs(found - small.outliers[500:]).max() < 1


def test_lags_identify_an_arx_system(method):
    random = np.random.default_rng(0)
    x = random.standard_normal((3000, 1))
    y = np.zeros((3000, 1))
    for n in range(3, 3000):
        y[n] = 2 * x[n - 2] - x[n - 3] + 0.7 * y[n - 1] + 1 + 0.02 * random.standard_normal()
    if method != "rls":
        y += (random.random(y.shape) < 0.1) * random.uniform(-80, 80, y.shape)
    estimator = Estimator(method, delay=2, x_lags=1, y_lags=1, intercept=True)
    estimator.update(x, y)
    np.testing.assert_allclose([*estimator.system[0], *estimator.intercept], [2, -1, 0.7, 1], atol=0.01)


@pytest.mark.parametrize(
    ("x", "y", "cause"),
    [
        (np.ones((4, 2)), np.ones((5, 1)), "lengths"),
        ([["a"]], [[1.0]], "numbers"),
        (np.ones((2, 2, 2)), np.ones((2, 1)), "axes"),
    ],
)
def test_bad_arrays_are_refused(x, y, cause):
    with pytest.raises(ValueError, match=cause):
        Estimator().update(x, y)


@pytest.mark.parametrize("module", [orhorls_cli.api, orhorls_cli.experiments.simulator])
def test_docstring_examples_run(module):
    failed, tried = doctest.testmod(module)
    assert tried and not failed
