"""Seeded logs of plausible plants, and a verdict on what a run makes of each. Shared by the tests and the benchmark.

The right answer is least squares on the good rows: those whose inputs and output no fault touched, with true lags.
A run is *wrong* if, for any output,
- its RMS error on those rows is over 10% above that answer's, or
- it flags over 5% of the entries that nothing touched, or
- it misses over 10% of the entries that were moved by 10 deviations or more, and more than two of them, or
- it reports a change. No plant here changes.
"""

from dataclasses import dataclass

import numpy as np
from scipy.signal import lfilter

from orhorls_cli import Estimator
from orhorls_cli.estimators.regressors import Layout
from orhorls_cli.files.source import Block
from orhorls_cli.pipeline.run.diagnosis import Diagnosis
from orhorls_cli.pipeline.run.runner import Run
from orhorls_cli.pipeline.run.source_survey import about_codes
from orhorls_cli.survey.codes import CodeDetector

WARM_UP = 500


def _held(random, values, shortest, longest):
    return np.repeat(values, random.integers(shortest, longest, len(values)))[: len(values)]


def _pulses(random, rows):
    starts = (random.random(rows) < random.uniform(0.01, 0.04)) * random.uniform(0.5, 1, rows)
    return np.convolve(starts, np.ones(random.integers(1, 8)))[:rows]


def _daylight(random, rows):
    return np.maximum(0, -np.cos(2 * np.pi * np.arange(rows) / random.choice([24, 96, 288])) - random.uniform(0, 0.4))


SHAPES = {
    "white": lambda r, n: r.standard_normal(n),
    "wandering": lambda r, n: lfilter([1], [1, -r.uniform(0.8, 0.99)], r.standard_normal(n)),
    "steps": lambda r, n: _held(r, r.random(n), 20, min(250, n // 4)),
    "one step": lambda r, n: 1.0 * (np.arange(n) >= r.uniform(0.03, 0.7) * n),
    "switch": lambda r, n: _held(r, np.arange(n) % 2.0, 5, 80),
    "pulses": _pulses,
    "cycle": lambda r, n: np.sin(np.arange(n) / r.uniform(3, 40)) + 0.1 * r.standard_normal(n),
    "daylight": lambda r, n: _daylight(r, n) * r.uniform(0.3, 1, n),
    "late start": lambda r, n: _held(r, r.random(n), 1, 60) * (np.arange(n) >= r.uniform(0.2, 0.6) * n),
    "skewed": lambda r, n: np.exp(r.standard_normal(n)),
}
NOISES = {
    "normal": lambda r, s: r.standard_normal(len(s)),
    "uniform": lambda r, s: r.uniform(-1.7, 1.7, len(s)),
    "heavy": lambda r, s: r.standard_t(5, len(s)) / 1.3,
    "coloured": lambda r, s: lfilter([0.6], [1, -0.8], r.standard_normal(len(s))),
    "growing": lambda r, s: r.standard_normal(len(s)) * np.hypot(0.2, (s - s.min()) / np.std(s) / 2),
    "silent at rest": lambda r, s: r.standard_normal(len(s)) * (s != 0),
}
FAULTS = ("none", "none", "spikes", "one-sided", "bursts", "dropouts", "clipping", "stuck", "wild inputs", "gaps")


@dataclass
class Log:
    x: np.ndarray
    y: np.ndarray
    true_x: np.ndarray
    true_y: np.ndarray
    """What the sensors would have read with no fault."""
    options: dict
    kinds: dict


def _response(random, x, order, x_lags):
    poles = random.uniform(0.5, 0.98, order).astype(complex)
    if order == 2 and random.random() < 0.5:
        poles = poles[0] * np.exp(random.uniform(0.1, 1) * np.array([1j, -1j]))
    denominator = np.atleast_1d(np.poly(poles)).real
    gains = random.choice([-1, 1, 1], (x.shape[1], 1)) * random.uniform(0.3, 1, (x.shape[1], x_lags + 1))
    return sum(lfilter(gain, denominator, column) for gain, column in zip(gains, x.T, strict=True)), denominator


def _spoil(random, fault, x, y, period):
    """Put one kind of fault into the rows of `period`."""
    rows, spread = len(y), y.std(axis=0)

    def chosen(most, shape=y.shape):
        return (random.random(shape) < random.uniform(most / 10, most)) & period[:, None]

    def sizes(shape=y.shape):
        return random.choice([-1, 1], shape) * random.uniform(2, 10, shape)

    if fault == "spikes":
        y += chosen(0.2) * sizes() * spread
    elif fault == "one-sided":
        y += chosen(0.3) * np.abs(sizes()) * spread
    elif fault == "bursts":
        y += lfilter(np.ones(random.integers(2, 9)), 1, chosen(0.015) * sizes(), axis=0) * spread
    elif fault == "dropouts":
        y[chosen(0.4)] = random.choice([0.0, -9999.0])
    elif fault == "clipping":
        y[:] = np.minimum(y, np.quantile(y, random.uniform(0.7, 0.97), axis=0))
    elif fault == "stuck":
        start = random.choice(np.flatnonzero(period))
        y[start : start + random.integers(10, rows // 8), 0] = y[start, 0]
    elif fault == "wild inputs":
        x += chosen(0.1 / x.shape[1], x.shape) * 2 * sizes(x.shape) * x.std(axis=0)
    elif fault == "gaps":
        y[lfilter(np.ones(random.integers(1, 12)), 1, chosen(0.02), axis=0) > 0] = np.nan
        x[chosen(0.01, x.shape)] = np.nan


def make_log(seed):
    random = np.random.default_rng([seed, 10])
    rows, order = int(random.choice([300, 1000, 3000, 3000, 8000])), int(random.choice([0, 0, 0, 1, 1, 2]))
    shapes = random.choice(list(SHAPES), random.choice([1, 1, 2, 3, 5])).tolist()
    x_lags, noise, fault = int(random.random() < 0.2), str(random.choice(list(NOISES))), str(random.choice(FAULTS))
    resolution, when = str(random.choice(["exact", "exact", "fine", "coarse"])), int(random.integers(4))
    x = np.column_stack([SHAPES[shape](random, rows) for shape in shapes])
    x /= np.maximum(x.std(axis=0), 1e-9)
    outputs = []
    for _ in range(random.choice([1, 1, 2, 4])):
        signal, denominator = _response(random, x, order, x_lags)
        error = NOISES[noise](random, signal)
        if random.random() < 0.5:  # a disturbance of the plant, and not of its sensor
            error = lfilter([1], denominator, error)
        level = signal.std() * 10 ** random.uniform(-3, -0.5)
        y = signal + level * error / max(error.std(), 1e-9) + random.choice([0, 5, 50]) * signal.std()
        step = {"exact": 0, "fine": level / 3, "coarse": min(level * random.uniform(2, 10), 2 * signal.std())}[
            resolution
        ]
        outputs.append((np.round(y / step) * step if step else y) * 10 ** random.uniform(-2, 3))
    if jitter := random.random() < 0.2:  # the inputs are measured too
        x = x + 10 ** random.uniform(-3, -1.5) * random.standard_normal(x.shape)
    x, y = (
        (x + random.choice([0, 0, 20], len(shapes))) * 10 ** random.uniform(-2, 3, len(shapes)),
        np.column_stack(outputs),
    )
    early = np.arange(rows) < WARM_UP
    period = early if when == 0 else ~early if when == 1 and rows > WARM_UP else np.ones(rows, dtype=bool)
    seen_x, seen_y = x.copy(), y.copy()
    _spoil(random, fault, seen_x, seen_y, period)
    kinds = {"fault": fault, "order": order, "noise": noise, "resolution": resolution, "jitter": bool(jitter)}
    options = {"intercept": True, "x_lags": x_lags, "y_lags": order}
    return Log(seen_x, seen_y, x, y, options, kinds | {"rows": rows, "inputs": "+".join(shapes)})


def run_quietly(x, y, method="or-rls-auto", **options):
    """What `orhorls run` does: the estimator, every row's outliers, and the warnings."""
    estimator, outliers = Estimator(method, **options), []
    estimator.bind(x.shape[1], y.shape[1])
    run = Run(estimator, None)
    names = [[f"{name}{i + 1}" for i in range(part.shape[1])] for name, part in (("x", x), ("y", y))]
    diagnosis = Diagnosis(run, *names)
    run.sinks.append(lambda block, rows: outliers.append(rows.outliers))
    run.feed(Block(np.ascontiguousarray(x), np.ascontiguousarray(y)))
    run.finish()
    watch = CodeDetector(x.shape[1] + y.shape[1], 2000)
    watch.add(x, y)
    codes = {name: own for name, own in zip(names[0] + names[1], watch.codes(), strict=True) if own}
    diagnosis.conclude([about_codes(codes)] if diagnosis.harmful(codes) else [])
    return estimator, np.vstack(outliers), list(diagnosis.news())


def _rms(values):
    return np.sqrt(np.mean(values**2))


def judge(log, method="or-rls-auto", **options):
    """How the run is wrong, if it is, and its warnings."""
    estimator, outliers, warnings = run_quietly(log.x, log.y, method, **log.options, **options)
    layout = Layout(log.x.shape[1], log.y.shape[1], **log.options)
    seen, design = layout.design(log.x, log.y), layout.design(log.true_x, log.true_y)
    inputs_true = (seen == design)[:, : layout.n_exogenous].all(axis=1) & np.isfinite(design).all(axis=1)
    errors = [f"{len(estimator.changes)} changes"] * bool(estimator.changes)
    for i, ours in enumerate(np.column_stack([estimator.system, estimator.intercept])):
        y, moved, flagged = log.y[:, i], np.abs(log.y - log.true_y)[:, i], outliers[:, i] != 0
        good = inputs_true & (moved == 0)
        scaled = design[good] / np.maximum(np.abs(design[good]).max(axis=0), 1e-300)
        least = max(_rms(y[good] - scaled @ np.linalg.lstsq(scaled, y[good])[0]), 1e-9 * _rms(y[good]))
        ratio = _rms(y[good] - design[good] @ ours) / least
        false, gross = flagged[good].mean(), inputs_true & (moved >= 10 * least)
        missed = (gross & ~flagged).sum()
        checks = {
            f"error x{ratio:.2f}": ratio <= 1.1,
            f"false flags {false:.0%}": false <= 0.05,
            f"missed {missed} of {gross.sum()}": missed <= max(2, 0.1 * gross.sum()),
        }
        errors += [name for name, holds in checks.items() if not holds]
    return errors, warnings
