"""`clean` on field logs, against the verdicts of their reviewers. Shared by the tests and the benchmark.

Each cell of NAME.labels.csv is the verdict on one reading. A good reading has an empty cell, `real` (a real event) or
`drift` (its level was corrected later). `?` is not scored, and any other label is a bad reading. Good or bad is the
reviewers' verdict. The kind of a bad run is model-labelled from its shape: `spike`, `short` (up to 8 rows), `long`,
`stuck` or `sentinel` (an error code).
"""

from collections import Counter

import numpy as np
import pandas as pd
from numpy.lib.stride_tricks import sliding_window_view
from support.spikes import RECORDINGS

from orhorls_cli import clean

SETS = {
    "rivers": ("logan_mainstreet", "logan_waterlab", "logan_mendon"),
    "estuary": ("nerrs_catpoint",),
    "weather": ("nerrs_weather",),
}


def field_hampel(table):
    """25 rows and a threshold of 20, with the deviation floored at the column's median step."""
    filled = pd.DataFrame(table).ffill().bfill().to_numpy()
    windows = sliding_window_view(np.pad(filled, ((12, 12), (0, 0)), "reflect"), 25, axis=0)
    middle, steps = np.median(windows, axis=2), np.abs(np.diff(filled, axis=0))
    floor = np.nanmedian(np.where(steps > 0, steps, np.nan), axis=0)
    spread = np.maximum(1.4826 * np.median(np.abs(windows - middle[:, :, None]), axis=2), floor)
    return np.where(np.abs(table - middle) > 20 * spread, middle, table)


def _runs_with(cells, other):
    """How many runs of `cells` there are, and how many of them touch `other`."""
    numbers = np.cumsum(cells & ~np.append(False, cells[:-1]))
    return numbers[-1], len(np.unique(numbers[cells & other]))


def field_scores(name, cleaner=lambda table: clean(table).values):
    counts, moved = Counter(), []
    for file in SETS[name]:
        table = pd.read_csv(RECORDINGS / f"field/{file}.csv", index_col=0).to_numpy(float)
        verdicts = pd.read_csv(RECORDINGS / f"field/{file}.labels.csv", dtype=str, index_col=0).fillna("").to_numpy(str)
        for before, after, verdict in zip(table.T, cleaner(table).T, verdicts.T, strict=True):
            present = np.isfinite(before)
            changed, good = present & (after != before), present & np.isin(verdict, ["", "real", "drift"])
            runs, doubtful = _runs_with(changed, ~good)
            counts.update(right=_runs_with(changed, ~good & (verdict != "?"))[1], wrong=runs - doubtful)
            for kind in ("spike", "short", "sentinel", "stuck"):
                counts.update(dict(zip(("events", "found"), _runs_with(verdict == kind, changed), strict=True)))
            kept = before[present & ~changed & (verdict != "sentinel")]
            counts.update(good=good.sum(), harmed=(good & changed).sum(), codes=(after < -9000).sum())
            counts.update(outside=(changed & ((after < kept.min()) | (after > kept.max()))).sum())
            moved.append(abs(np.nansum(np.abs(after[good])) / np.abs(before[good]).sum() - 1))
    precision, recall = counts["right"] / (counts["right"] + counts["wrong"]), counts["found"] / counts["events"]
    return {
        "F1": 2 * precision * recall / (precision + recall),
        "good cells changed, %": 100 * counts["harmed"] / counts["good"],
        "outside": counts["outside"],
        "codes left": counts["codes"],
        "largest move of a total, %": 100 * max(moved),
    }
