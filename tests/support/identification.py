"""Drifting recordings and simulated plants, for `--auto`. Shared by the tests and the accuracy benchmark."""

import numpy as np
from scipy.signal import dlsim, lfilter
from support.glitches import recording
from support.real_plants import free_run_fit, training_and_test, with_spikes

from orhorls_cli import Estimator

FACTORS = (1, 0.9995, 0.999, 0.998, 0.995, 0.99, 0.98, 0.97, 0.96, 0.95, 0.93, 0.9, 0.85)


def against_hindsight(name, **options):
    """The one-step RMSE from row 510, over that of plain RLS at each output's best fixed factor."""
    x, y = np.hsplit(recording(name), [-2 if name == "turbine" else -3])

    def rmse(*arguments, **options):
        return np.sqrt(np.nanmean((Estimator(*arguments, **options).update(x, y).prediction - y)[510:] ** 2, axis=0))

    return np.mean(rmse(**options) / np.min([rmse("rls", intercept=True, forgetting=each) for each in FACTORS], axis=0))


def chosen_free_run(name, seed=None):
    (u, y), test = training_and_test(name)
    estimator = Estimator(auto=True)
    estimator.update(u, y if seed is None else with_spikes(y, seed))
    return free_run_fit(estimator, *test)


def random_plant(random):
    """A stable one of order 1 to 4, with a delay of up to 20 rows."""
    order, poles = random.integers(1, 5), []
    while len(poles) < order:
        size = random.uniform(0.3, 0.95)
        poles += (
            [size]
            if order - len(poles) < 2 or random.random() < 0.5
            else [*size * np.exp(random.uniform(0.1, 1.5) * np.array([1j, -1j]))]
        )
    numerator = np.append(1, random.uniform(-0.5, 0.5, random.integers(order)))
    return np.append(np.zeros(random.integers(21)), numerator), np.poly(poles).real


def exported_error(seed, on_the_output=False, rows=4000):
    """The RMS error of the exported model's response to a fresh input, over the true response's."""
    random = np.random.default_rng([seed, 13])
    (numerator, denominator), (u, fresh, noise) = random_plant(random), random.standard_normal((3, rows, 1))
    y = lfilter(numerator, denominator, u, axis=0)
    y += 0.05 * (noise * y.std() if on_the_output else lfilter([1], denominator, noise, axis=0))
    estimator = Estimator(auto=True)
    estimator.update(u, with_spikes(y, seed))
    model, truth = estimator.state_space(), lfilter(numerator, denominator, fresh, axis=0)
    return np.linalg.norm(dlsim((*(model[name] for name in "ABCD"), 1), fresh)[1] - truth) / np.linalg.norm(truth)
