"""Print the accuracy figures of the docs: python tests/benchmarks/accuracy.py [FIRST_SEED] [SEEDS]"""

import sys
from pathlib import Path

import numpy as np

sys.path.insert(0, str(Path(__file__).parents[1]))
from measures import coverage, datasets, error_after_change, errors, fitted, oracle_error
from spikes import RECORDINGS, SPIKE_TESTS, spike_scores

from orhorls_cli.estimators.methods import METHODS


def main(first=5000, count=40):
    seeds = range(first, first + count)
    dense = datasets("dense-20db", seeds)
    print("Mean final NRMSE over the oracle's, and coverage of the 95% intervals, on dense-20db")
    oracle = oracle_error(dense)
    for method in METHODS:
        print(f"  {method:18} {errors(method, dense).mean() / oracle:7.3f}  {coverage(method, dense):.1%}")
    lagged = [errors(method, dense, x_lags=2).mean() for method in ("or-rls-auto-ar", "or-rls-auto")]
    print(f"  with --x-lags 2, or-rls-auto-ar over or-rls-auto: {lagged[0] / lagged[1]:.3f}")

    print("or-rls-auto, over the oracle")
    for scenario, overrides, options in (
        ("dense-10db", {}, {}),
        ("dense-20db", {"outlier_prob": 0.4}, {}),
        ("dense-20db", {"outlier_var": 0.25}, {}),
        ("dense-20db", {"outlier_prob": 0}, {}),
        ("sparse", {}, {"prune": True}),
    ):
        data = datasets(scenario, seeds, **overrides)
        ratio = errors("or-rls-auto", data, **options).mean() / oracle_error(data)
        print(f"  {scenario} {overrides | options}: {ratio:.3f}")

    print("nonstationary: NRMSE 150 samples after the change")
    for method in ("or-rls-auto", "or-rls-auto-ar", "or-ho-rls-fmhsdm", "or-rls-cd-mcp"):
        for forgetting in (0.97, 1.0):
            runs = [
                error_after_change(method, data, 150, forgetting=forgetting, detect_changes=True)
                for data in datasets("nonstationary", seeds)
            ]
            after, right = np.array([error for error, _ in runs]), sum(len(found) == 1 for _, found in runs)
            print(f"  {method:18} forgetting {forgetting}: mean {after.mean():.4f}, worst {after.max():.4f},", end=" ")
            print(f"one change reported in {right} of {count}")
    false = sum(len(fitted("or-rls-auto", *datasets("dense-20db", [seed], samples=100_000)).changes) for seed in seeds)
    print(f"Changes reported in {count} stationary runs of 100,000 samples: {false}")

    deficient = datasets("rank-deficient", seeds)
    for prior in ("none", "l1"):
        median = np.median(errors("or-ho-rls-gist", deficient, prior=prior))
        print(f"rank-deficient, or-ho-rls-gist, prior {prior}: median NRMSE {median:.4f}")

    for name in (name for name in SPIKE_TESTS if (RECORDINGS / name).exists()):
        print(f"Spike test on {name}: unspiked, spiked (mean and worst)")
        for method in ("rls", "or-ho-rls-fmhsdm", "or-rls-cd-mcp", "or-rls-auto", "or-rls-auto-ar"):
            clean, spiked = spike_scores(name, method, seeds)
            print(f"  {method:18} {clean:.3f}  {spiked.mean():.3f}  {spiked.max():.3f}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
