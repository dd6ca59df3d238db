"""The glitch test on real recordings, and a Hampel filter. Shared by the tests and the accuracy benchmark."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view
from support.spikes import RECORDINGS, read_all

from orhorls_cli import Estimator, clean
from orhorls_cli.files.source import Selection

TABLES = {
    "turbine": ("gt_2011.csv", Selection("1-9", "10-11")),
    "air quality": ("AirQualityUCI.csv", Selection("4,7,9,11-15", "3,8,10", ("-200",))),
    "furnace": ("glassfurnace.dat", Selection("2-4", "5-10")),
    "pump": ("skab-anomaly-free.csv", Selection("2-8", "9")),
}
KINDS = ("spikes", "bursts", "small spikes", "dropouts", "stuck")


def recording(name):
    file, selection = TABLES[name]
    return np.hstack(read_all(RECORDINGS / file, selection)[1:])


def spoil(table, kind, seed):
    random, spoilt = np.random.default_rng(seed), table.copy()
    low, high = (0.5, 2) if kind == "small spikes" else (2, 10)
    sizes = random.choice([-1, 1], table.shape) * random.uniform(low, high, table.shape) * np.nanstd(table, axis=0)
    rate, lengths = {"bursts": (0.005, (2, 7)), "dropouts": (0.001, (2, 30)), "stuck": (0.0005, (15, 60))}.get(
        kind, (0.02, (1, 2))
    )
    for n, j in np.argwhere(random.random(table.shape) < rate):
        rows = slice(n, n + random.integers(*lengths))
        spoilt[rows, j] = {"dropouts": 0, "stuck": table[n, j]}.get(kind, table[rows, j] + sizes[n, j])
    return np.where(np.isnan(table), np.nan, np.where(np.isnan(spoilt), table, spoilt))


def score(table, spoilt, cleaned):
    """F1 of the changed cells against the spoilt ones, and the share of the error that is left."""
    bad, changed = np.abs(spoilt - table) > 0, np.abs(cleaned - spoilt) > 0
    left, made = (np.sqrt(np.nanmean(((each - table) / np.nanstd(table, axis=0)) ** 2)) for each in (cleaned, spoilt))
    return 2 * (bad & changed).sum() / (bad.sum() + changed.sum()), left / made


def glitch_test(table, kind, seeds, cleaner=lambda table: clean(table).values):
    return np.mean([score(table, spoilt := spoil(table, kind, seed), cleaner(spoilt)) for seed in seeds], axis=0)


def marked_share(table, kind, seeds):
    """The share of the spoilt cells that are changed or suspect."""
    shares = []
    for seed in seeds:
        spoilt = spoil(table, kind, seed)
        result = clean(spoilt)
        shares.append((result.flagged | result.suspect)[np.abs(spoilt - table) > 0].mean())
    return np.mean(shares)


def hampel(table, half, threshold):
    filled = np.where(np.isnan(table), np.nanmedian(table, axis=0), table)
    windows = sliding_window_view(np.pad(filled, ((half, half), (0, 0)), "reflect"), 2 * half + 1, axis=0)
    middle = np.median(windows, axis=2)
    spread = 1.4826 * np.median(np.abs(windows - middle[:, :, None]), axis=2)
    return np.where(np.abs(table - middle) > threshold * spread, middle, table)


def best_hampel(table, kind, seeds):
    """Its best F1 and its least error, each at the setting that suits it in hindsight."""
    settings = [(half, threshold) for half in (2, 3, 5, 10, 25) for threshold in (2, 3, 4, 6, 9, 14)]
    scores = np.array([glitch_test(table, kind, seeds, lambda each, at=at: hampel(each, *at)) for at in settings])
    return scores[:, 0].max(), scores[:, 1].min()


def clean_then_run(name, seed):
    """The prediction error with every column spiked and cleaned, over that of plain RLS on the unspoilt table."""
    table, random, outputs = recording(name), np.random.default_rng(seed), 2 if name == "turbine" else 3
    spikes = (random.random(table.shape) < 0.02) * random.uniform(-20, 20, table.shape) * np.nanstd(table, axis=0)

    def rmse(method, data):
        step = Estimator(method, intercept=True, forgetting=0.995).update(data[:, :-outputs], data[:, -outputs:])
        return np.sqrt(np.nanmean((step.prediction - table[:, -outputs:]) ** 2, axis=0))

    return np.mean(rmse("or-rls-auto", clean(table + spikes).values) / rmse("rls", table))
