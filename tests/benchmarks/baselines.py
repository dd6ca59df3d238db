"""Print the table of docs/own-method.md, in which every method is tuned: python tests/benchmarks/baselines.py"""

import json
import math
import subprocess
import sys

METHODS = ("or-ho-rls-fmhsdm", "or-ho-rls-gist", "or-rls-auto", "rlm", "rlm-huber", "rrls-ball", "rrls-gain", "rmc")
CONTESTS = (
    "--scenario fir",
    "--scenario fir --impulses stable:1.2",
    "--scenario fir --walk 0.001 --forgetting 0.99",
    "--scenario dense-20db",
    "--scenario nonstationary",
    "--scenario rank-deficient",
)
COMMON = "--tune --trials 20 --seed 5000 --json --quiet"
SHORTER = ["--samples", "3500"]
"""Saves time. The scenario with a change keeps its length, or tuning would favour never following it."""


def results(flags):
    arguments = ["compare", "--methods", ",".join(METHODS), *flags.split(), *COMMON.split()]
    if "nonstationary" not in flags:
        arguments += SHORTER
    done = subprocess.run([sys.executable, "-m", "orhorls_cli", *arguments], capture_output=True, check=True)
    return {row["method"]: row for row in json.loads(done.stdout)["results"]}


def cell(row):
    """The mean misalignment in decibels, and its standard error."""
    if row["failed"]:
        return f"{row['failed']} failed"
    relative_error = row["nrmse_std"] / row["nrmse"] / math.sqrt(row["trials"])
    return f"{20 * math.log10(row['nrmse']):.1f} ± {20 * math.log10(1 + relative_error):.1f}"


if __name__ == "__main__":
    print("| Contest |", " | ".join(f"`{method}`" for method in METHODS), "|")
    print("| --- " * (len(METHODS) + 1) + "|")
    for flags in CONTESTS:
        rows = results(flags)
        print(
            f"| `{flags.removeprefix('--scenario ')}` |",
            " | ".join(cell(rows[each]) for each in METHODS),
            "|",
            flush=True,
        )
